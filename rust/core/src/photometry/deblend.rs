//! The flux of a source in a frame that has all its other stars too.

use ndarray::{Array2, s};
use rayon::prelude::*;

use super::linear::{Linear, pairwise, slopes};
use super::{RESOLUTION, Scene};
use crate::align::register::Point;
use crate::align::stars::Extent;
use crate::flags;
use crate::frame::{Window, nearest_pixel};
use crate::numeric::filter::{FWHM_PER_SIGMA, gaussian_taps, local_maxima, noise_gain, smooth};
use crate::numeric::planes::{flat_mut, row};
use crate::numeric::simd::{dot, weighted_sum};

/// The pixels within this many FWHM are fitted.
const REACH: f64 = 3.5;
/// Each round adds the neighbours that the last one left, and moves the earlier ones.
const ROUNDS: usize = 6;
/// A neighbour on a pixel that touches a star's own cannot be told from a misfit of the PSF.
const ADJACENT: f64 = 1.5;
const MOST_STARS: usize = 36;
/// A neighbour is added if it is this many sigma high. The errors for that include `PSF_ERROR`
/// times the light, so that the misfit of a bright star is not taken for neighbours.
const THRESHOLD: f32 = 4.0;
const PSF_ERROR: f32 = 0.01;

/// The flux of a star, and one sigma of it.
#[derive(Debug, Clone, Copy)]
pub struct Flux {
    pub flux: f64,
    pub error: f64,
}

/// What is needed to find stars that are rings, trails or pairs.
struct OwnShape {
    /// The star with zero mean and a unit sum of squares.
    filter: Array2<f32>,
    /// The FWHM of the Gaussian that is as steep. It sets how close two stars can be told apart.
    detail: f64,
    /// The pixels within this distance are fitted, which holds any neighbour that overlaps.
    reach: f64,
}

impl OwnShape {
    /// The significance of a star at each of the `pulls`.
    fn correlate(&self, pulls: &Array2<f32>) -> Array2<f32> {
        let ((ny, nx), side) = (pulls.dim(), self.filter.nrows());
        let mut padded = Array2::zeros((ny + side, nx + side));
        padded.slice_mut(s![side / 2..side / 2 + ny, side / 2..side / 2 + nx]).assign(pulls);
        let (mut map, mut line) = (Array2::zeros((ny, nx)), vec![0.0; nx]);
        for (y, out) in flat_mut(&mut map).chunks_mut(nx).enumerate() {
            for i in 0..side {
                weighted_sum(&mut line, row(padded.view(), y + i), row(self.filter.view(), i), 1);
                out.iter_mut().zip(&line).for_each(|(out, term)| *out += term);
            }
        }
        map
    }
}

impl Scene<'_, '_> {
    /// The flux and its error at each position, fitted with a plane of sky and with all stars that
    /// can be found around it. NaN where the frame has no measured pixel.
    pub fn deblend(&self, positions: &[Point]) -> Vec<Flux> {
        self.prepare_atlas();
        let shape = self.own_shape();
        let missing = Flux { flux: f64::NAN, error: f64::NAN };
        positions
            .par_iter()
            .map(|&at| self.deblend_one(at, shape.as_ref()).unwrap_or(missing))
            .collect()
    }

    /// The shape of stars at the frame's centre, unless a Gaussian describes it.
    fn own_shape(&self) -> Option<OwnShape> {
        let at = [self.frame.dim().0 / 2, self.frame.dim().1 / 2];
        let image = |radius: usize| {
            let (position, side) = ([at[1] as f64, at[0] as f64], 2 * radius + 1);
            self.convolved(position, at.map(|i| i as isize - radius as isize), (side, side))
        };
        let star = image(self.seeing.0 as usize + 3);
        // A star that a few pixels hold has no shape to correlate with.
        if self.seeing.0 < 2.0 * ADJACENT || Extent::if_gaussian(star.view(), 0.0).is_some() {
            return None;
        }
        let (extent, flat) = (Extent::of(star.view())?, star.as_slice()?);
        // A Gaussian's squared gradient sums to its square over sigma squared.
        let steepness: f64 = slopes(flat, star.ncols()).iter().map(|slope| dot(slope, slope)).sum();
        let detail = FWHM_PER_SIGMA * (dot(flat, flat) / steepness).sqrt();
        let mut filter = image(extent.reach(1.0).ceil() as usize);
        filter -= filter.mean()?;
        filter /= filter.mapv(|tap| tap * tap).sum().sqrt();
        let reach = 2.0 * extent.radius + 3.8 * extent.edge;
        Some(OwnShape {
            filter,
            detail: detail.min(self.fwhm()),
            reach: reach.max(REACH * detail.min(self.fwhm())),
        })
    }

    fn deblend_one(&self, position: Point, shape: Option<&OwnShape>) -> Option<Flux> {
        let (frame, fwhm) = (self.frame, shape.map_or(self.fwhm(), |shape| shape.detail));
        let reach = shape.map_or(REACH * fwhm, |shape| shape.reach);
        let at = nearest_pixel(position[0], position[1], frame.dim())?;
        let core = Window::around(at, (0.5 * fwhm) as usize, frame.dim());
        core.pixels().find(|&p| flags::measured(frame.mask[p]))?;
        let window = Window::around(at, reach.ceil() as usize, frame.dim());
        let plane = |f: &dyn Fn([usize; 2]) -> f32| window.pixels().map(f).collect::<Vec<_>>();
        // Errors are taken in units of the central one, so that no product leaves `f32`.
        let (values, unit) = (plane(&|p| frame.data[p]), frame.white_error()[at].max(self.floor));
        let errors = plane(&|p| match flags::measured(frame.mask[p]) {
            true => frame.white_error()[p].max(self.floor),
            false => f32::INFINITY,
        });
        let lowest = crate::numeric::stats::quantile(&mut values.clone(), 0.1);
        let weight = pairwise(&errors, &values, |error, value| {
            ((error / unit).powi(2) + (PSF_ERROR * (value - lowest) / unit).powi(2)).recip()
        });
        let [ys, xs] = [0, 1].map(|axis| plane(&|p| p[axis] as f32 - at[axis] as f32));

        let (mut stars, mut found) = (vec![position], None);
        let rounds = if shape.is_some() { 2 * ROUNDS } else { ROUNDS };
        for round in 0..rounds {
            // Each star has three terms: its profile, and the derivatives of that by x and by y.
            let mut terms = Vec::new();
            for &star in &stars {
                let profile: Vec<f32> = self.profile(star, &window).into_raw_vec_and_offset().0;
                let moves = slopes(&profile, window.x.len());
                terms.push(profile);
                terms.extend(moves);
            }
            terms.extend([vec![1.0; xs.len()], xs.clone(), ys.clone()]);
            let linear = Linear::new(&terms, &weight, 0.0)?;
            let (fitted, residual) = linear.solve(&values);
            let influence =
                pairwise(&linear.model(&linear.solver.covariance(0)), &weight, |a, w| a * w);
            let noise =
                pairwise(&influence, &errors, |a, error| if a == 0.0 { 0.0 } else { a * error });
            found = Some(Flux { flux: fitted[0], error: dot(&noise, &noise).sqrt() });

            let mut next = vec![position];
            let mut add = |star: Point| {
                let apart = |other: &Point| (other[0] - star[0]).hypot(other[1] - star[1]);
                if next.len() < MOST_STARS
                    && next.iter().all(|other| apart(other) > (RESOLUTION * fwhm).max(ADJACENT))
                {
                    next.push(star);
                }
            };
            for (star, fit) in stars.iter().zip(fitted.chunks(3)).skip(1).filter(|s| s.1[0] > 0.0) {
                let step = |axis: usize| (fit[1 + axis] / fit[0]).clamp(-0.3 * fwhm, 0.3 * fwhm);
                add([star[0] + step(0), star[1] + step(1)]);
            }
            // The last round only settles the stars that there are.
            if round + 2 < rounds {
                let pulls = pairwise(&residual, &weight, |residual, w| residual * w.sqrt() / unit);
                let pulls = Array2::from_shape_vec(window.dim(), pulls).ok()?;
                let taps = gaussian_taps(0.6 * fwhm / FWHM_PER_SIGMA);
                let (map, least) = match shape.map(|shape| shape.correlate(&pulls)) {
                    // A pair correlates with itself at other offsets too, at up to half its height.
                    Some(map) => {
                        let highest = map.fold(0.0f32, |a, &b| a.max(b));
                        (map, THRESHOLD.max(0.55 * highest))
                    }
                    None => (smooth(pulls.view(), &taps), THRESHOLD * noise_gain(&taps)),
                };
                let mut peaks = local_maxima(map.view(), least);
                peaks.sort_by(|&a, &b| map[b].total_cmp(&map[a]));
                for [y, x] in peaks {
                    add([(window.x.start + x) as f64, (window.y.start + y) as f64]);
                }
            }
            if next == stars {
                break;
            }
            stars = next;
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::difference::psf::Psf;
    use crate::numeric::fit::Moffat;
    use crate::testing::star_field;

    #[test]
    fn unknown_neighbours_are_found_and_leave_the_flux_alone() {
        let stars = [
            [30.2, 30.4, 5e3],
            [33.6, 31.1, 2e4],
            [27.0, 27.5, 8e3],
            [29.0, 35.0, 1e5],
            [41.0, 30.0, 5e4],
        ];
        let frame = star_field(&stars, 60, 3.0, 1);
        let psf = Psf::from_moffat(Moffat::round(0.0, 1.0, 0.0, 0.0, 3.0, 50.0), (60, 60)).unwrap();
        let found = Scene::direct(&frame, &psf).deblend(&stars.map(|[x, y, _]| [x, y]));
        for (Flux { flux, error }, star) in found.into_iter().zip(stars) {
            // A Moffat of this beta is within a percent of the stars' Gaussian.
            assert!((flux - star[2]).abs() < 4.0 * error + 0.02 * star[2], "{flux} {error}");
        }
    }
}
