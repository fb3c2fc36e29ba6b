//! The flux of a source in a frame that has all its other stars too.

use ndarray::{Array2, s};
use rayon::prelude::*;

use super::linear::{Linear, pairwise, slopes};
use super::softened::Flows;
use super::{RESOLUTION, Scene};
use crate::align::register::{Point, distance};
use crate::align::stars::Extent;
use crate::difference::mismatch::{Borders, Mismatch, aliasing, deformations};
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

/// A star that is alone within `ALONE` FWHM may lie `ASTRAY` FWHM from the position, and be smeared
/// by a sigma of `SMEAR` FWHM, as one is that moves evenly by `RESOLUTION`. In a blend, that freedom
/// would take in the neighbours.
const ALONE: f64 = 1.5;
const ASTRAY: f64 = 0.5 * RESOLUTION;
const SMEAR: f64 = 0.29 * RESOLUTION;
/// It is given where it lowers the chi-square by this, which is five sigma for its five terms.
const SURE: f64 = 37.0;
/// Such a star is centred in this many rounds, before neighbours are sought.
const CENTRING: usize = 2;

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
        let patch = Patch::new(self, position, shape)?;
        let plain = patch.fit(&[position], false)?;
        patch.alone(&plain).or_else(|| patch.settle(vec![position], plain, false))
    }
}

/// The pixels around a position, row by row.
struct Patch<'p, 'f> {
    scene: &'p Scene<'p, 'f>,
    shape: Option<&'p OwnShape>,
    position: Point,
    window: Window,
    fwhm: f64,
    /// The central error. The other planes are in units of it, so that no product leaves `f32`.
    unit: f32,
    values: Vec<f32>,
    errors: Vec<f32>,
    weight: Vec<f32>,
    /// The terms of a plane of sky.
    sky: [Vec<f32>; 3],
    /// The stars' [`aliasing`].
    flow: f32,
}

struct Fit {
    /// Of the first star.
    flux: Flux,
    /// For each star its flux, and that times its step along x and y.
    stars: Vec<[f64; 3]>,
    /// The largest variance along any direction by which the first is wider or narrower than the PSF.
    smear: f64,
    residual: Vec<f32>,
    light: Vec<f32>,
}

impl<'p, 'f> Patch<'p, 'f> {
    fn new(scene: &'p Scene<'p, 'f>, position: Point, shape: Option<&'p OwnShape>) -> Option<Self> {
        let (frame, fwhm) = (scene.frame, shape.map_or(scene.fwhm(), |shape| shape.detail));
        let reach = shape.map_or(REACH * fwhm, |shape| shape.reach);
        let at = nearest_pixel(position[0], position[1], frame.dim())?;
        let core = Window::around(at, (0.5 * fwhm) as usize, frame.dim());
        core.pixels().find(|&p| flags::measured(frame.mask[p]))?;
        let window = Window::around(at, reach.ceil() as usize, frame.dim());
        let plane = |f: &dyn Fn([usize; 2]) -> f32| window.pixels().map(f).collect::<Vec<_>>();
        let unit = frame.white_error()[at].max(scene.floor);
        let values = plane(&|p| frame.data[p] / unit);
        let errors = plane(&|p| match flags::measured(frame.mask[p]) {
            true => frame.white_error()[p].max(scene.floor) / unit,
            false => f32::INFINITY,
        });
        let lowest = crate::numeric::stats::quantile(&mut values.clone(), 0.1);
        let weight = pairwise(&errors, &values, |error, value| {
            (error * error + (PSF_ERROR * (value - lowest)).powi(2)).recip()
        });
        let [ys, xs] = [0, 1].map(|axis| plane(&|p| p[axis] as f32 - at[axis] as f32));
        let (sky, flow) = ([vec![1.0; xs.len()], xs, ys], aliasing(scene.seeing.1));
        Some(Self { scene, shape, position, window, fwhm, unit, values, errors, weight, sky, flow })
    }

    /// With `free`, the first star has its own width.
    fn fit(&self, stars: &[Point], free: bool) -> Option<Fit> {
        let (mut terms, width) = (Vec::new(), self.window.x.len());
        for &star in stars {
            let profile = self.scene.profile(star, &self.window).into_raw_vec_and_offset().0;
            let moves = slopes(&profile, width);
            terms.push(profile);
            terms.extend(moves);
        }
        if free {
            let [.., along_x, along_y, across] = deformations(&terms[0], width);
            terms.extend([along_x, along_y, across]);
        }
        let of_stars = terms.len();
        terms.extend(self.sky.iter().cloned());
        let linear = Linear::new(&terms, &self.weight, 0.0)?;
        let (fitted, residual) = linear.solve(&self.values);
        let light = linear.model(&fitted[..of_stars]);
        let mut sum =
            pairwise(&linear.model(&linear.solver.covariance(0)), &self.weight, |a, w| a * w);
        let mut flux = fitted[0];
        if self.flow > PSF_ERROR {
            let mismatch = Mismatch { flow: self.flow, ..Mismatch::default() };
            let flows =
                Flows::new(&linear, &self.weight, (&light, width), &residual, mismatch, 0.0);
            if let Some(softer) = flows.soften(&sum, 0.0) {
                (flux, sum) = (dot(&softer, &self.values), softer);
            }
        }
        let noise = pairwise(&sum, &self.errors, |a, error| if a == 0.0 { 0.0 } else { a * error });
        let smear = match fitted[3 * stars.len()..of_stars] {
            [xx, yy, xy] => ((xx + yy).abs() + (xx - yy).hypot(xy)) / fitted[0].abs(),
            _ => 0.0,
        };
        let unit = f64::from(self.unit);
        Some(Fit {
            flux: Flux { flux: unit * flux, error: unit * dot(&noise, &noise).sqrt() },
            stars: fitted.chunks(3).take(stars.len()).map(|fit| [fit[0], fit[1], fit[2]]).collect(),
            smear,
            residual,
            light,
        })
    }

    fn chi2(&self, fit: &Fit) -> f64 {
        dot(&pairwise(&fit.residual, &self.weight, |rest, weight| rest * weight), &fit.residual)
    }

    /// The flux of a star that departs from its `plain` fit, but not for a neighbour's sake.
    fn alone(&self, plain: &Fit) -> Option<Flux> {
        let (mut star, mut fit) = (self.position, self.fit(&[self.position], true)?);
        for _ in 0..CENTRING {
            let [flux, x, y] = Some(fit.stars[0]).filter(|own| own[0] > 0.0)?;
            star = [star[0] + x / flux, star[1] + y / flux];
            (distance(star, self.position) < ASTRAY * self.fwhm).then_some(())?;
            fit = self.fit(&[star], true)?;
        }
        let departs = self.chi2(plain) - self.chi2(&fit) > SURE;
        (departs && fit.smear < (SMEAR * self.fwhm).powi(2)).then_some(())?;
        self.settle(vec![star], fit, true)
    }

    /// The flux of the first of the `stars`, once its neighbours are found. `fit` is theirs.
    /// None if it is `free`, and turns out not to be alone.
    fn settle(&self, mut stars: Vec<Point>, mut fit: Fit, free: bool) -> Option<Flux> {
        let (rounds, fwhm) = (if self.shape.is_some() { 2 * ROUNDS } else { ROUNDS }, self.fwhm);
        for round in 1..rounds {
            let mut next = vec![stars[0]];
            let mut add = |star: Point| {
                let apart =
                    |&other: &Point| distance(other, star) > (RESOLUTION * fwhm).max(ADJACENT);
                if next.len() < MOST_STARS && next.iter().all(apart) {
                    next.push(star);
                }
            };
            for (star, own) in stars.iter().zip(&fit.stars).skip(1).filter(|one| one.1[0] > 0.0) {
                let step = |axis: usize| (own[1 + axis] / own[0]).clamp(-0.3 * fwhm, 0.3 * fwhm);
                add([star[0] + step(0), star[1] + step(1)]);
            }
            // The last round only settles the stars that there are.
            if round + 1 < rounds {
                self.peaks(&fit)?.into_iter().for_each(&mut add);
            }
            if free && next[1..].iter().any(|&other| distance(other, next[0]) < ALONE * fwhm) {
                return None;
            }
            if next == stars {
                break;
            }
            (fit, stars) = (self.fit(&next, free)?, next);
        }
        Some(fit.flux)
    }

    /// Where a fit has left a star, the highest first.
    fn peaks(&self, fit: &Fit) -> Option<Vec<Point>> {
        // A pixel gains or loses a flow at each of its four borders.
        let around = Borders::new(&fit.light, self.window.x.len()).around();
        let inverse = pairwise(&self.weight, &around, |weight, light| {
            (weight / (1.0 + 4.0 * weight * self.flow * self.flow * light)).sqrt()
        });
        let pulls = pairwise(&fit.residual, &inverse, |rest, inverse| rest * inverse);
        let pulls = Array2::from_shape_vec(self.window.dim(), pulls).ok()?;
        let taps = gaussian_taps(0.6 * self.fwhm / FWHM_PER_SIGMA);
        let (map, least) = match self.shape.map(|shape| shape.correlate(&pulls)) {
            // A pair correlates with itself at other offsets too, at up to half its height.
            Some(map) => {
                let highest = map.fold(0.0f32, |a, &b| a.max(b));
                (map, THRESHOLD.max(0.55 * highest))
            }
            None => (smooth(pulls.view(), &taps), THRESHOLD * noise_gain(&taps)),
        };
        let mut peaks = local_maxima(map.view(), least);
        peaks.sort_by(|&a, &b| map[b].total_cmp(&map[a]));
        let Window { y: rows, x: columns } = &self.window;
        Some(
            peaks
                .iter()
                .map(|[y, x]| [(columns.start + x) as f64, (rows.start + y) as f64])
                .collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::difference::psf::Psf;
    use crate::numeric::fit::Moffat;
    use crate::testing::star_field;

    #[test]
    fn a_star_that_has_moved_while_the_frame_was_stacked_keeps_its_flux() {
        let steps: Vec<_> = (0..10).map(|i| [30.2 + 0.15 * f64::from(i), 30.4, 1e4]).collect();
        let frame = star_field(&steps, 60, 3.0, 1);
        let psf = Psf::from_moffat(Moffat::round(0.0, 1.0, 0.0, 0.0, 3.0, 50.0), (60, 60)).unwrap();
        let Flux { flux, error } = Scene::direct(&frame, &psf).deblend(&[[30.2, 30.4]])[0];
        assert!((flux - 1e5).abs() < 4.0 * error + 0.02 * 1e5, "{flux} {error}");
    }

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
