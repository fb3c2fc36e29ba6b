//! PSF photometry: the linear fit of known profiles at known positions.

use ndarray::{Array2, Zip};
use rayon::prelude::*;

use crate::background::median_level;
use crate::fit::{Gaussian, Sample, least_squares};
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::linalg::{LeastSquares, dot};
use crate::noise::{self, correlation_factor, model_variance};
use crate::ois::{Difference, Kernel, convolve};
use crate::psf::Psf;
use crate::register::Point;

/// Pixels within this many FWHM of a source are fitted.
const FIT_RADIUS: f64 = 2.0;
/// Sources closer than this many FWHM cannot be told apart, and are measured as one.
const RESOLUTION: f64 = 0.6;

/// A frame with all that is known of its stars' shape and of its noise.
pub struct Scene<'a, 'f> {
    pub frame: &'a Frame<'f>,
    psf: &'a Psf,
    /// What turns `psf` into the frame's own.
    kernel: Option<&'a Kernel>,
    slope: f32,
    smoothing: f32,
    /// Whether a plane of sky is fitted under each source.
    has_sky: bool,
    floor: f32,
    /// The major and minor FWHM at the centre.
    pub seeing: (f64, f64),
}

#[derive(Debug, Clone, Copy)]
pub struct Measurement {
    pub flux: f64,
    /// From the white error, with the correlation of neighbouring pixels allowed for.
    pub error: f64,
    /// Reduced chi-square within one FWHM, and its degrees of freedom.
    pub chi2: f64,
    pub freedom: f64,
    /// The share of the profile's weight that lies on measured pixels.
    pub coverage: f64,
    /// The step in x and y towards the best position, and its inverse variance.
    pub step: Point,
    pub step_weight: f64,
    /// The flags of the pixels within one FWHM.
    pub flags: u16,
}

impl Measurement {
    fn missing(flags: u16) -> Self {
        let nan = f64::NAN;
        Self {
            flux: nan,
            error: nan,
            chi2: nan,
            freedom: 0.0,
            coverage: 0.0,
            step: [0.0; 2],
            step_weight: 0.0,
            flags,
        }
    }
}

impl<'a, 'f> Scene<'a, 'f> {
    /// A frame with a sky, whose own PSF is `psf`.
    pub fn direct(frame: &'a Frame<'f>, psf: &'a Psf) -> Self {
        Self::new(frame, psf, None, (noise::variance_slope(frame), noise::smoothing(frame)), true)
    }

    /// A difference. `psf` is the reference's if `of_reference`, and otherwise the epoch's.
    pub fn difference(difference: &'a Difference<'f>, psf: &'a Psf, of_reference: bool) -> Self {
        let kernel = of_reference.then_some(&difference.kernel);
        Self::new(&difference.frame, psf, kernel, (difference.slope, difference.smoothing), false)
    }

    fn new(
        frame: &'a Frame<'f>,
        psf: &'a Psf,
        kernel: Option<&'a Kernel>,
        (slope, smoothing): (f32, f32),
        has_sky: bool,
    ) -> Self {
        let seeing = psf.moffat().fwhm();
        let mut scene = Self {
            frame,
            psf,
            kernel,
            slope,
            smoothing,
            has_sky,
            floor: frame.error_floor(),
            seeing,
        };
        scene.seeing = scene.central_seeing().unwrap_or(seeing);
        scene
    }

    fn central_seeing(&self) -> Option<(f64, f64)> {
        let at = [self.frame.dim().0 / 2, self.frame.dim().1 / 2];
        let (x, y) = (at[1] as f64, at[0] as f64);
        let reach = (1.5 * self.seeing.0) as usize + self.kernel.map_or(0, Kernel::radius) / 2 + 2;
        let window = Window::around(at, reach, self.frame.dim());
        let profile = self.profile([x, y], &window);
        let peak = profile.fold(0.0f32, |a, &b| a.max(b));
        let sample = |([y, x], &value): ([usize; 2], &f32)| Sample {
            x: x as f64,
            y: y as f64,
            value: (value / peak).into(),
            weight: 1e4,
        };
        let core: Vec<_> =
            window.pixels().zip(&profile).map(sample).filter(|p| p.value > 0.05).collect();
        let fit =
            least_squares(Gaussian::round(0.0, 1.0, x, y, self.seeing.0), Gaussian::ALL, &core)?;
        Some(fit.model.fwhm()).filter(|&(major, minor)| minor > 0.5 && major < 4.0 * reach as f64)
    }

    pub fn fwhm(&self) -> f64 {
        (self.seeing.0 * self.seeing.1).sqrt()
    }

    /// A source of unit flux at `position`, on the pixels of `window`.
    pub fn profile(&self, [x, y]: Point, window: &Window) -> Array2<f32> {
        let border = self.kernel.map_or(0, Kernel::radius);
        let origin = [window.y.start, window.x.start].map(|start| start as isize - border as isize);
        let star = self.psf.render(
            x,
            y,
            origin,
            (window.y.len() + 2 * border, window.x.len() + 2 * border),
        );
        match self.kernel.map(|kernel| kernel.at(x, y)) {
            Some(kernel) => convolve(star.view(), kernel.view()) / kernel.sum(),
            None => star,
        }
    }

    /// The flux at each of `positions`, fitted together with those of `neighbours` that are near.
    pub fn measure(&self, positions: &[Point], neighbours: &[Point]) -> Vec<Measurement> {
        positions.par_iter().map(|&position| self.measure_one(position, neighbours)).collect()
    }

    fn measure_one(&self, position: Point, neighbours: &[Point]) -> Measurement {
        let Some(at) = nearest_pixel(position[0], position[1], self.frame.dim()) else {
            return Measurement::missing(flags::OUTSIDE);
        };
        let (fwhm, radius) = (self.fwhm(), (FIT_RADIUS * self.seeing.0).max(3.0));
        let apart = |a: Point, b: Point| ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt();
        let mut sources = vec![position];
        for &other in
            neighbours.iter().filter(|&&other| apart(other, position) < radius + 0.5 * fwhm)
        {
            if sources.iter().all(|&source| apart(source, other) > RESOLUTION * fwhm) {
                sources.push(other);
            }
        }
        // A neighbour's core is fitted too, or only its wing would fix its flux.
        let reach = if sources.len() > 1 { radius + fwhm } else { radius };
        let window = Window::around(at, reach.ceil() as usize, self.frame.dim());
        let profiles: Vec<_> =
            sources.iter().map(|&source| self.profile(source, &window)).collect();

        let white = self.frame.white_error();
        let mut pixels = Vec::new();
        let (mut core_flags, mut power, mut measured_power) = (0, 0.0, 0.0);
        for (p, &own) in window.pixels().zip(&profiles[0]) {
            let here = [p[1] as f64, p[0] as f64];
            let r = apart(here, position);
            core_flags |= if r <= fwhm { self.frame.mask[p] } else { 0 };
            power += f64::from(own).powi(2);
            let wanted =
                r <= radius || sources[1..].iter().any(|&other| apart(here, other) < 0.7 * fwhm);
            if wanted && flags::measured(self.frame.mask[p]) {
                measured_power += f64::from(own).powi(2);
                let local = [p[0] - window.y.start, p[1] - window.x.start];
                let mut terms: Vec<f64> =
                    profiles.iter().map(|profile| profile[local].into()).collect();
                terms.extend(
                    self.has_sky
                        .then(|| [1.0, here[0] - position[0], here[1] - position[1]])
                        .into_iter()
                        .flatten(),
                );
                let error = white[p].max(self.floor);
                pixels.push(Pixel {
                    at: p,
                    local,
                    terms,
                    in_core: r <= fwhm.max(1.6),
                    error,
                    variance: f64::from(error).powi(2),
                });
            }
        }
        // The window stops at the frame's edge, and the profile's weight beyond it is lost too.
        let inside = |axis: usize, n: usize| {
            let margin = (position[axis] + 0.5).min(n as f64 - 0.5 - position[axis]);
            0.5 + 0.5 * libm::erf(margin * crate::filter::FWHM_PER_SIGMA / fwhm)
        };
        let coverage =
            measured_power / power * inside(0, self.frame.dim().1) * inside(1, self.frame.dim().0);
        match (coverage > 0.02).then(|| self.fit(&mut pixels, &profiles[0])).flatten() {
            Some(fit) => Measurement { coverage, flags: core_flags, ..fit },
            None => Measurement::missing(core_flags),
        }
    }

    fn fit(&self, pixels: &mut [Pixel], profile: &Array2<f32>) -> Option<Measurement> {
        let count = pixels.first()?.terms.len();
        let value = |pixel: &Pixel| f64::from(self.frame.data[pixel.at]);
        let solve = |pixels: &[Pixel]| {
            let mut fit = LeastSquares::new(count);
            pixels
                .iter()
                .for_each(|pixel| fit.add(&pixel.terms, value(pixel), pixel.variance.recip()));
            let solver = fit.solver().filter(|_| pixels.len() > count)?;
            Some((solver.solve(&fit.rhs), solver.covariance(0)))
        };
        let (first, _) = solve(pixels)?;
        for pixel in pixels.iter_mut() {
            let residual = value(pixel) - dot(&pixel.terms, &first);
            pixel.variance = model_variance(pixel.error, residual as f32, self.slope).into();
        }
        let (solution, covariance) = solve(pixels)?;
        let flux = solution[0];

        // The flux is a weighted sum of pixels. These are its weights, each times the pixel's error.
        let mut influence = Array2::zeros(profile.dim());
        let (mut chi2, mut freedom, mut pull, mut stiffness) = (0.0, -1.0, [0.0; 2], [0.0; 2]);
        for pixel in pixels.iter() {
            influence[pixel.local] =
                (dot(&pixel.terms, &covariance) / pixel.variance.sqrt()) as f32;
            let residual = value(pixel) - dot(&pixel.terms, &solution);
            if pixel.in_core {
                chi2 += (residual / f64::from(self.frame.error[pixel.at].max(self.floor))).powi(2);
                freedom += 1.0;
            }
            for (axis, slope) in gradient(profile, pixel.local).into_iter().enumerate() {
                pull[axis] -= residual * flux * slope / pixel.variance;
                stiffness[axis] += (flux * slope).powi(2) / pixel.variance;
            }
        }
        Some(Measurement {
            flux,
            error: (covariance[0] * correlation_factor(influence.view(), self.smoothing)).sqrt(),
            chi2: chi2 / f64::max(freedom, 1.0),
            freedom,
            step: [0, 1].map(|axis| pull[axis] / stiffness[axis].max(f64::MIN_POSITIVE)),
            step_weight: 0.5 * (stiffness[0] + stiffness[1]),
            ..Measurement::missing(0)
        })
    }
}

struct Pixel {
    at: [usize; 2],
    /// The index within the window.
    local: [usize; 2],
    terms: Vec<f64>,
    in_core: bool,
    error: f32,
    variance: f64,
}

/// The slope of `image` along x and y, from five pixels each: three would flatten a sharp star's.
fn gradient(image: &Array2<f32>, [y, x]: [usize; 2]) -> Point {
    [[0, 1], [1, 0]].map(|[dy, dx]: [isize; 2]| {
        let at = |step: isize| {
            image
                .get([y.wrapping_add_signed(step * dy), x.wrapping_add_signed(step * dx)])
                .map_or(0.0, |&v| f64::from(v))
        };
        (8.0 * (at(1) - at(-1)) - (at(2) - at(-2))) / 12.0
    })
}

/// The starlight around each position, under a Gaussian whose sigma is `fwhm`.
///
/// Errors of the kernel leave residuals in proportion to it.
pub fn starlight(frame: &Frame, positions: &[Point], fwhm: f64) -> Vec<f64> {
    let sky = median_level(frame, frame.data.view(), 32);
    let light = |&[x, y]: &Point| {
        let Some(at) = nearest_pixel(x, y, frame.dim()) else { return 0.0 };
        let window = Window::around(at, (3.0 * fwhm) as usize, frame.dim());
        let (y0, x0) = (window.y.start, window.x.start);
        Zip::indexed(frame.data.slice(window.slice())).and(sky.slice(window.slice())).fold(
            0.0,
            |sum, (row, column), &value, &sky| {
                let r2 = ((x0 + column) as f64 - x).powi(2) + ((y0 + row) as f64 - y).powi(2);
                sum + f64::from((value - sky).max(0.0)) * (-0.5 * r2 / (fwhm * fwhm)).exp()
            },
        )
    };
    positions.par_iter().map(light).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fit::Moffat;
    use crate::register::Transform;
    use crate::resample::resample;
    use crate::testing::star_field;

    /// Pairs of blended stars, resampled by half a pixel, where pixel errors alone give 0.65.
    #[test]
    fn errors_match_the_scatter_of_blended_stars_in_correlated_noise() {
        let pair = |i: usize| {
            let (x, y) = (20.3 + 30.0 * (i % 25) as f64, 20.0 + 30.1 * (i / 25) as f64);
            [[x, y, 300.0], [x + 4.0, y + 1.0, 900.0]]
        };
        let stars: Vec<_> = (0..625).flat_map(pair).collect();
        let frame =
            resample(&star_field(&stars, 790, 3.5, 1), &Transform::shift(0.5, 0.5, (780, 780)));
        let psf =
            Psf::from_moffat(Moffat::round(0.0, 1.0, 0.0, 0.0, 3.5, 50.0), frame.dim()).unwrap();
        let positions: Vec<Point> = stars.iter().map(|&[x, y, _]| [x - 0.5, y - 0.5]).collect();
        let found = Scene::direct(&frame, &psf).measure(&positions, &positions);
        let pulls: Vec<f64> = found
            .iter()
            .zip(&stars)
            .step_by(2)
            .map(|(m, star)| (m.flux - star[2]) / m.error)
            .collect();
        let (mean, power) = (pulls.iter().sum::<f64>() / 625.0, dot(&pulls, &pulls) / 625.0);
        assert!(
            mean.abs() < 0.2 && ((power - mean * mean).sqrt() - 1.0).abs() < 0.09,
            "{mean} {power}"
        );
    }

    #[test]
    fn the_step_leads_to_the_star_and_a_position_outside_has_no_flux() {
        let frame = star_field(&[[20.2, 19.9, 1e5]], 40, 3.0, 1);
        let psf =
            Psf::from_moffat(Moffat::round(0.0, 1.0, 0.0, 0.0, 3.0, 50.0), frame.dim()).unwrap();
        let found =
            Scene::direct(&frame, &psf).measure(&[[20.0, 20.0], [-3.0, 5.0], [f64::NAN, 1.0]], &[]);
        assert!((found[0].step[0] - 0.2).hypot(found[0].step[1] + 0.1) < 0.03, "{:?}", found[0]);
        assert!(found[1..].iter().all(|m| m.flux.is_nan() && m.flags == flags::OUTSIDE));
    }
}
