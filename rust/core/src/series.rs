//! The search for variability in all epochs at once.
//!
//! Each difference is filtered with its PSF, which gives a flux and an error at every pixel.
//! Their sums over the epochs give chi-square about the mean flux. The reference's noise and
//! its blemishes are the same in every epoch, so they drop out with that mean.

use ndarray::{Array2, Array3, ArrayView2, ArrayView3, Axis, Zip};

use crate::background::median_level;
use crate::detect::Matched;
use crate::error::{Result, require, same_shape};
use crate::filter::{FWHM_PER_SIGMA, gaussian_taps, local_maxima, smooth};
use crate::flags::{self, SATURATED};
use crate::frame::Frame;
use crate::ois::Difference;
use crate::stats::{median, median_and_sigma};

/// The starlight of a reference, spread out somewhat, and scaled so that a star's peak is its flux.
///
/// Errors of the kernel, the flat and the alignment leave residuals in proportion to it.
pub fn starlight(frame: &Frame, fwhm: f64) -> Array2<f32> {
    let sky = median_level(frame, frame.data.view(), 32);
    let light =
        Zip::from(&frame.data).and(&frame.mask).and(&sky).map_collect(|&value, &flags, &sky| {
            if flags::usable(flags & !SATURATED) { value - sky } else { 0.0 }
        });
    let sigma = fwhm.clamp(1.0, 30.0) / FWHM_PER_SIGMA;
    let area = (std::f64::consts::TAU * 3.25 * sigma * sigma) as f32;
    smooth(light.view(), &gaussian_taps(1.5 * sigma)).mapv_into(|v| area * v.max(0.0))
}

/// How far an epoch scatters beyond its errors: `variance = (factor * error)^2 + (fraction * starlight)^2`.
#[derive(Debug, Clone, Copy)]
pub struct Excess {
    pub factor: f32,
    pub fraction: f32,
}

/// The stars from which [`Excess::fraction`] is measured.
const BRIGHT_STARS: usize = 40;

/// Sums over a run of epochs, as planes: the count, weight, weight * flux, weight * flux^2,
/// and the largest squared flux over its error.
pub struct Sums {
    pub planes: Array3<f32>,
    starlight: Array2<f32>,
    /// The peaks of `starlight`, brightest first.
    stars: Vec<[usize; 2]>,
}

const PLANES: usize = 5;

impl Sums {
    pub fn new(starlight: Array2<f32>) -> Self {
        let mut stars = local_maxima(starlight.view(), 0.0);
        stars.sort_by(|&a, &b| starlight[b].total_cmp(&starlight[a]));
        let (ny, nx) = starlight.dim();
        Self { planes: Array3::zeros((PLANES, ny, nx)), starlight, stars }
    }

    /// Adds an epoch whose stars have this `fwhm`, with its errors widened by its own excess.
    pub fn add(&mut self, difference: &Difference, fwhm: f64) -> Result<Excess> {
        same_shape(self.starlight.dim(), difference.frame.dim())?;
        let map = Matched::new(difference, fwhm);
        let excess = self.excess(&map, difference);
        let factor = excess.factor.max(1.0).powi(2);
        let mut planes = self.planes.outer_iter_mut().map(|plane| plane.into_slice());
        let [count, total, first, second, peak] =
            [(); PLANES].map(|()| planes.next().flatten().expect("the planes are row-major"));
        let pixels = map.flux.iter().zip(&map.weight).zip(&self.starlight);
        for (i, ((&flux, &weight), &light)) in pixels.enumerate() {
            let weight = weight / (factor + weight * (excess.fraction * light).powi(2));
            count[i] += f32::from(weight > 0.0);
            total[i] += weight;
            first[i] += weight * flux;
            second[i] += weight * flux * flux;
            peak[i] = peak[i].max(weight * flux * flux);
        }
        Ok(excess)
    }

    fn excess(&self, map: &Matched, difference: &Difference) -> Excess {
        let measured = |at: &[usize; 2]| map.weight[*at] > 0.0;
        let pull = |at: [usize; 2]| map.flux[at] * map.weight[at].sqrt();
        let strength = |at: [usize; 2]| self.starlight[at] * map.weight[at].sqrt();
        let mut faint: Vec<_> = difference.frame.thinned(8_000).filter(measured).collect();
        let limit = median(&mut faint.iter().map(|&at| strength(at)).collect::<Vec<_>>());
        faint.retain(|&at| strength(at) <= limit.max(10.0));
        let scatter = median_and_sigma(&mut faint.into_iter().map(pull).collect::<Vec<_>>()).1;
        let base = scatter.max(1.0).powi(2);

        let bright = self.stars.iter().copied().filter(measured).take(BRIGHT_STARS);
        // For each star, the squared fraction at which its pull would be the median one.
        let mut needed: Vec<f32> = bright
            .filter(|&at| strength(at) > 20.0)
            .map(|at| (pull(at).powi(2) / 0.455 - base) / strength(at).powi(2))
            .collect();
        // One standard error below the median, so that noise alone seldom makes an excess.
        let rank = 0.5 - 0.5 / (needed.len().max(1) as f64).sqrt();
        Excess {
            factor: (scatter * scatter - difference.reference_share).max(0.0).sqrt(),
            fraction: crate::stats::quantile(&mut needed, rank).max(0.0).sqrt(),
        }
    }
}

/// The number of sigma that is as unlikely as `chi2` with `freedom` degrees of freedom.
#[inline]
pub fn sigmas(chi2: f32, freedom: f32) -> f32 {
    if freedom < 1.0 || chi2 <= freedom {
        return 0.0;
    }
    (chi2 - freedom - freedom * (chi2 / freedom).ln()).max(0.0).sqrt()
}

/// The sums of the filter that is being added.
#[derive(Clone, Copy, Default)]
struct Level {
    count: f32,
    total: f32,
    mean: f32,
    peak: f32,
}

impl Level {
    /// The highest epoch in sigma, less what an offset common to all epochs would give it.
    fn highest(&self) -> f32 {
        self.peak.sqrt() - self.mean.abs() * (self.total / self.count.max(1.0)).sqrt()
    }
}

#[derive(Clone, Copy, Default)]
struct Pixel {
    level: Level,
    /// Chi-square and its degrees of freedom: of all epochs, and of the means of the runs.
    all: (f32, f32),
    runs: (f32, f32),
    /// [`Level::highest`] of the earlier filters.
    highest: f32,
}

/// The [`Sums`] of all runs and filters of a field, merged.
pub struct Search(Array2<Pixel>);

impl Search {
    pub fn new(dim: (usize, usize)) -> Self {
        Self(Array2::default(dim))
    }

    /// Each filter has a mean flux of its own.
    pub fn start_filter(&mut self) {
        self.0.map_inplace(|pixel| {
            pixel.highest = pixel.highest.max(std::mem::take(&mut pixel.level).highest())
        });
    }

    pub fn add(&mut self, sums: ArrayView3<f32>) -> Result<()> {
        require(sums.dim().0 == PLANES, "the sums of a search have five planes")?;
        same_shape(self.0.dim(), (sums.dim().1, sums.dim().2))?;
        Zip::from(&mut self.0).and(sums.lanes(Axis(0))).par_for_each(|pixel, sums| {
            let [count, total, first, second, peak] = std::array::from_fn(|i| sums[i]);
            if total > 0.0 {
                let level = &mut pixel.level;
                level.count += count;
                let (mean, share) = (first / total, total / (level.total + total));
                let between = level.total * share * (mean - level.mean).powi(2);
                let step = f32::from(level.total > 0.0);
                let within = (second - mean * first).max(0.0);
                pixel.all = (pixel.all.0 + within + between, pixel.all.1 + count - 1.0 + step);
                pixel.runs = (pixel.runs.0 + between, pixel.runs.1 + step);
                level.mean += share * (mean - level.mean);
                (level.total, level.peak) = (level.total + total, level.peak.max(peak));
            }
        });
        Ok(())
    }

    /// The peaks of significance above `threshold` as `[x, y, significance]`, highest first.
    ///
    /// It is the largest of three: the scatter of all epochs, that of the runs' means, which
    /// finds slow variables, and the highest single epoch, which finds transients.
    pub fn peaks(&self, threshold: f32) -> Vec<[f64; 3]> {
        let map = Zip::from(&self.0).par_map_collect(|&Pixel { level, all, runs, highest }| {
            let highest = highest.max(level.highest());
            let single = (highest * highest - 2.0 * (all.1 + 1.0).ln()).max(0.0).sqrt();
            sigmas(all.0, all.1).max(sigmas(runs.0, runs.1)).max(single)
        });
        let refine = |at: [usize; 2]| {
            let [dx, dy] = [[0, 1], [1, 0]].map(|step| vertex(map.view(), at, step));
            [at[1] as f64 + dx, at[0] as f64 + dy, map[at].into()]
        };
        let mut peaks: Vec<_> =
            local_maxima(map.view(), threshold).into_iter().map(refine).collect();
        peaks.sort_by(|a, b| b[2].total_cmp(&a[2]));
        peaks
    }
}

/// The offset of the top of the parabola through a local maximum and its two neighbours.
fn vertex(map: ArrayView2<f32>, [y, x]: [usize; 2], [dy, dx]: [usize; 2]) -> f64 {
    let sides = map.get([y.wrapping_sub(dy), x.wrapping_sub(dx)]).zip(map.get([y + dy, x + dx]));
    let Some((&before, &after)) = sides else { return 0.0 };
    let curvature = 2.0 * map[[y, x]] - before - after;
    if curvature > 0.0 { f64::from(0.5 * (after - before) / curvature) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{plain_difference, star_field};

    #[test]
    fn a_faint_variable_and_a_transient_are_found_and_a_constant_offset_is_not() {
        // The error of a flux is 13.5.
        let mut search = Search::new((100, 100));
        for run in 0..3 {
            let mut sums = Sums::new(Array2::zeros((100, 100)));
            for epoch in 16 * run..16 * run + 16 {
                let stars = [
                    [20.3, 30.0, if epoch % 2 == 0 { 30.0 } else { -30.0 }],
                    [70.0, 60.0, if epoch == 7 { 120.0 } else { 0.0 }],
                    [50.0, 80.0, 500.0],
                ];
                let excess = sums.add(&plain_difference(star_field(&stars, 100, 3.0, epoch)), 3.0);
                assert!((excess.unwrap().factor - 1.0).abs() < 0.15);
            }
            search.add(sums.planes.view()).unwrap();
        }
        let peaks = search.peaks(5.0);
        assert_eq!(peaks.len(), 2, "{peaks:?}");
        assert!((peaks[0][0] - 20.3).hypot(peaks[0][1] - 30.0) < 0.5);
        assert!((peaks[1][0] - 70.0).hypot(peaks[1][1] - 60.0) < 1.0);
    }
}
