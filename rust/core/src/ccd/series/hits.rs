//! Cosmic rays and bad pixels, as what the reference lacks and no change of a star could be.
//!
//! Along any line, the two neighbours of a star's pixel hold a share of its light that the seeing
//! sets. In a residual the sky is zero and the stars are gone, so that test sees hits on stars, and
//! dips as well as peaks.

use ndarray::Array2;
use rayon::prelude::*;

use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::FWHM_PER_SIGMA;
use crate::numeric::planes::{least_rows, row};
use crate::numeric::stats::median_and_sigma;

/// A star may be this much narrower than the seeing, for focus varies across a frame.
const MARGIN: f64 = 0.8;
/// A hit stands this many robust sigma out of the 5 x 5 pixels around it. The lobes of a star that
/// has moved are as sharp as a hit, but do not.
const ALONE: f32 = 3.0;
/// A pixel beside a hit is part of it from this many sigma on.
const BESIDE: f32 = 3.0;
const MOST_PASSES: usize = 8;

/// The pixels of hits, each with what brings it to the level around it.
pub fn find(residual: &Frame, fwhm: f64, threshold: f32) -> Vec<([usize; 2], f32)> {
    let (mut search, (ny, nx)) = (Search::new(residual, fwhm), residual.dim());
    let mut new = search.high(threshold);
    new.retain(|&at| search.sharpness(at).0 > threshold - 1.0 && search.stands_alone(at));
    let mut all = Vec::new();
    for _ in 0..MOST_PASSES {
        new.iter().for_each(|&at| search.struck[at] = true);
        let around = new.iter().flat_map(|&at| Window::around(at, 1, (ny, nx)).pixels());
        let mut around: Vec<_> = around.filter(|&at| search.joins(at)).collect();
        around.sort_unstable();
        around.dedup();
        all.append(&mut std::mem::replace(&mut new, around));
    }
    all.into_iter().map(|at| (at, search.around(at, 1).0 - residual.data[at])).collect()
}

/// The pixels above `threshold`, each with the sigmas by which it is too sharp for a star. One frame
/// may not tell a weak spike from a star, but several do.
pub fn spikes(residual: &Frame, fwhm: f64, threshold: f32) -> Vec<([usize; 2], f32)> {
    let search = Search::new(residual, fwhm);
    search
        .high(threshold)
        .into_iter()
        .filter_map(|at| Some((at, search.sharpness(at).1?)))
        .collect()
}

struct Search<'a, 'f> {
    residual: &'a Frame<'f>,
    /// The least that a star puts into the pixels beside its peak, over that peak.
    share: f32,
    struck: Array2<bool>,
}

impl<'a, 'f> Search<'a, 'f> {
    fn new(residual: &'a Frame<'f>, fwhm: f64) -> Self {
        let share = (-0.5 * (FWHM_PER_SIGMA / (MARGIN * fwhm)).powi(2)).exp() as f32;
        Self { residual, share, struck: Array2::from_elem(residual.dim(), false) }
    }

    /// The measured pixels that are beyond this many sigma.
    fn high(&self, threshold: f32) -> Vec<[usize; 2]> {
        let (Frame { data, error, mask, .. }, (ny, nx)) = (self.residual, self.residual.dim());
        let in_row = |y: usize| {
            let pixels = row(data.view(), y).iter().zip(row(error.view(), y)).enumerate();
            let high = pixels.filter(|(_, (value, error))| value.abs() > threshold * **error);
            high.map(move |(x, _)| [y, x]).filter(|&at| flags::measured(mask[at]))
        };
        (0..ny).into_par_iter().with_min_len(least_rows(nx)).flat_map_iter(in_row).collect()
    }

    /// The sigmas by which a pixel's neighbours lack a star's light: the most of all tests, and
    /// those of its nearest four.
    fn sharpness(&self, at: [usize; 2]) -> (f32, Option<f32>) {
        let Frame { data, error, mask, .. } = self.residual;
        // For a line: the share, the mean of the two neighbours, and the variance of that mean.
        let along = |[dy, dx]: [isize; 2]| {
            let pair = [1, -1].map(|n| {
                let other = [at[0].wrapping_add_signed(n * dy), at[1].wrapping_add_signed(n * dx)];
                mask.get(other).is_some_and(|&flags| flags::usable(flags)).then_some(other)
            });
            let [Some(a), Some(b)] = pair else { return None };
            let variance = 0.25 * (error[a].powi(2) + error[b].powi(2));
            Some((self.share.powi((dy * dy + dx * dx) as i32), 0.5 * (data[a] + data[b]), variance))
        };
        let sigmas = |(share, mean, variance): (f32, f32, f32)| {
            let lacking = (share * data[at] - mean) * data[at].signum();
            let noise = (share * error[at]).hypot(variance.sqrt());
            // A pixel beside a hit of the other sign lacks much too, but not what it could have.
            lacking.min(2.0 * share * data[at].abs()) / noise
        };
        let lines = [[0, 1], [1, 0], [1, 1], [1, -1]].map(along);
        // A single pixel shows best against its row and its column together.
        let both =
            lines[0].zip(lines[1]).map(|(a, b)| (a.0, 0.5 * (a.1 + b.1), 0.25 * (a.2 + b.2)));
        let both = both.map(sigmas);
        (lines.into_iter().flatten().map(sigmas).chain(both).fold(0.0, f32::max), both)
    }

    fn stands_alone(&self, at: [usize; 2]) -> bool {
        let (level, scatter) = self.around(at, 2);
        (self.residual.data[at] - level).abs() > ALONE * scatter
    }

    fn joins(&self, at: [usize; 2]) -> bool {
        let Frame { data, error, mask, .. } = self.residual;
        let (level, scatter) = self.around(at, 1);
        !self.struck[at]
            && flags::measured(mask[at])
            && data[at].abs() > BESIDE * error[at]
            && self.stands_alone(at)
            // The core of a star that varies is high too, but so are its other neighbours.
            && (level * data[at].signum() < 0.5 * self.share * data[at].abs() || scatter > level.abs())
    }

    /// The median and the robust sigma of the other pixels within `radius` that are no hits.
    fn around(&self, at: [usize; 2], radius: usize) -> (f32, f32) {
        let Frame { data, mask, .. } = self.residual;
        let others = Window::around(at, radius, data.dim()).pixels();
        let others = others.filter(|&p| p != at && !self.struck[p] && flags::usable(mask[p]));
        let mut values: Vec<f32> = others.map(|p| data[p]).collect();
        if values.is_empty() { (0.0, 0.0) } else { median_and_sigma(&mut values) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{random_stars, star_field};

    fn changes(stars: &[[f64; 3]], fwhm: f64) -> Frame<'static> {
        let mut frame = star_field(stars, 200, fwhm, 1);
        frame.data -= 100.0;
        frame
    }

    #[test]
    fn no_change_of_a_star_is_a_hit() {
        let mut stars = random_stars(60, 200, 2);
        stars.iter_mut().step_by(2).for_each(|star| star[2] *= -1.0);
        let apart = |a: &&[f64; 3]| {
            stars.iter().filter(|b| (a[0] - b[0]).hypot(a[1] - b[1]) < 12.0).count() == 1
        };
        let stars: Vec<_> = stars.iter().filter(apart).copied().collect();
        for fwhm in [1.2, 2.1, 4.0] {
            assert_eq!(find(&changes(&stars, fwhm), fwhm, 5.0), [], "{fwhm}");
        }
    }

    #[test]
    fn peaks_dips_and_tracks_are_brought_to_the_level_around_them() {
        let mut frame = changes(&[], 3.0);
        let mut struck = vec![([20, 20], 60.0), ([50, 50], -60.0)];
        struck.extend((100..130).flat_map(|x| [0, 1].map(|dy| ([90 + dy + x / 4, x], 80.0))));
        struck.iter().for_each(|&(at, charge)| frame.data[at] += charge);
        let found = find(&frame, 3.0, 5.0);
        assert!(struck.iter().all(|one| found.iter().any(|other| other.0 == one.0)));
        assert!(found.len() <= struck.len() + 3);
        assert!(found.iter().all(|&(at, change)| (frame.data[at] + change).abs() < 9.0));
    }
}
