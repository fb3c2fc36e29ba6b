//! PSF photometry: the linear fit of known profiles at known positions.

mod atlas;
mod deblend;
pub mod errors;
mod linear;
pub mod point_flags;
mod sky;
mod softened;

pub use deblend::Flux;

use std::sync::OnceLock;

use ndarray::Array2;
use rayon::prelude::*;

use crate::align::register::{Index, Point, distance};
use crate::align::stars::Extent;
use crate::difference::mismatch::LEAST_REACH;
use crate::difference::noise::{NoiseCorrelation, model_variance};
use crate::difference::ois::{Difference, Kernel, Layout, convolve};
use crate::difference::psf::Psf;
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::simd;
use atlas::Atlas;
use linear::{Linear, pairwise, slopes};
use softened::Flows;

/// Pixels within this many FWHM of a source are fitted.
const FIT_RADIUS: f64 = 2.0;
/// Sources closer than this many FWHM cannot be told apart, and are measured as one.
const RESOLUTION: f64 = 0.6;
/// Light that is under this many sigma high is nowhere misplaced enough to matter.
const FAINT: f32 = 5.0;
/// A shift of the light by up to this many FWHM, as by refraction, is no misfit.
const SMALL_SHIFT: f64 = 0.15;

/// A frame with all that is known of its stars' shape and of its noise.
pub struct Scene<'a, 'f> {
    pub frame: &'a Frame<'f>,
    psf: &'a Psf,
    /// What turns `psf` into the frame's own.
    kernel: Option<&'a Kernel>,
    correlation: NoiseCorrelation,
    floor: f32,
    /// The typical white error.
    noise: f32,
    reference_share: f32,
    /// What tells of the light that was subtracted, if the frame is a difference.
    difference: Option<&'a Difference<'f>>,
    atlas: OnceLock<Atlas>,
    patchiness: OnceLock<f64>,
    /// The major and minor FWHM at the centre.
    pub seeing: (f64, f64),
}

/// A value with its error of one sigma.
#[derive(Debug, Clone, Copy)]
pub struct Estimate {
    pub value: f64,
    pub error: f64,
}

/// The fit of one source in one frame.
#[derive(Debug, Clone, Copy)]
pub struct Measurement {
    pub flux: f64,
    /// From the white error, with the correlation of neighbouring pixels allowed for.
    pub error: f64,
    /// Reduced chi-square within one FWHM.
    pub chi2: f64,
    /// The share of the profile's weight that lies on measured pixels.
    pub coverage: f64,
    /// The flux times the light's offset from the position, in pixels.
    pub shift_x: Estimate,
    pub shift_y: Estimate,
    /// The flux times the fraction by which the light is wider than the profile.
    pub widening: Estimate,
    /// The flags of the pixels within one FWHM.
    pub flags: u16,
}

impl Measurement {
    /// Where there is nothing to fit.
    pub fn missing(flags: u16) -> Self {
        let nan = f64::NAN;
        let [shift_x, shift_y, widening] = [Estimate { value: nan, error: nan }; 3];
        Self { flux: nan, error: nan, chi2: nan, coverage: 0.0, shift_x, shift_y, widening, flags }
    }
}

impl<'a, 'f> Scene<'a, 'f> {
    /// A frame whose own PSF is `psf`.
    pub fn direct(frame: &'a Frame<'f>, psf: &'a Psf) -> Self {
        Self::new(frame, psf, None, NoiseCorrelation::of(frame))
    }

    /// A difference. `psf` is the reference's if `of_reference`, and otherwise the epoch's.
    pub fn difference(difference: &'a Difference<'f>, psf: &'a Psf, of_reference: bool) -> Self {
        let kernel = of_reference.then_some(&difference.kernel);
        let scene = Self::new(&difference.frame, psf, kernel, difference.correlation);
        Self { reference_share: difference.reference_share, difference: Some(difference), ..scene }
    }

    fn new(
        frame: &'a Frame<'f>,
        psf: &'a Psf,
        kernel: Option<&'a Kernel>,
        correlation: NoiseCorrelation,
    ) -> Self {
        let seeing = psf.moffat().fwhm();
        let mut scene = Self {
            frame,
            psf,
            kernel,
            correlation,
            floor: frame.error_floor(),
            noise: frame.typical_error(),
            reference_share: 0.0,
            difference: None,
            atlas: OnceLock::new(),
            patchiness: OnceLock::new(),
            seeing,
        };
        scene.seeing = scene.central_seeing().unwrap_or(seeing);
        scene
    }

    fn central_seeing(&self) -> Option<(f64, f64)> {
        let at = [self.frame.dim().0 / 2, self.frame.dim().1 / 2];
        let (x, y) = (at[1] as f64, at[0] as f64);
        let reach = (1.5 * self.seeing.0) as usize + self.kernel.map_or(0, Kernel::radius) + 2;
        let window = Window::around(at, reach, self.frame.dim());
        let profile = self.profile([x, y], &window);
        let seeing = Extent::if_gaussian(profile.view(), 0.0)
            .or_else(|| Extent::of(profile.view()).map(|extent| (extent.major, extent.minor)));
        seeing.filter(|&(major, minor)| minor > 0.5 && major < 4.0 * reach as f64)
    }

    pub fn fwhm(&self) -> f64 {
        (self.seeing.0 * self.seeing.1).sqrt()
    }

    /// A source of unit flux on the frame's central pixel, out to `radius` pixels.
    pub fn central_star(&self, radius: usize) -> Array2<f32> {
        let at = [self.frame.dim().0 / 2, self.frame.dim().1 / 2];
        let (origin, side) = (at.map(|i| i as isize - radius as isize), 2 * radius + 1);
        self.convolved([at[1] as f64, at[0] as f64], origin, (side, side))
    }

    /// A source of unit flux at `position`, on the pixels of `window`.
    fn profile(&self, position: Point, window: &Window) -> Array2<f32> {
        match self.atlas.get() {
            Some(atlas) => atlas.profile(position, window),
            None => {
                let origin = [window.y.start, window.x.start].map(|start| start as isize);
                self.convolved(position, origin, window.dim())
            }
        }
    }

    /// As [`Psf::render`], with the kernel applied.
    fn convolved(&self, [x, y]: Point, origin: [isize; 2], shape: (usize, usize)) -> Array2<f32> {
        let border = self.kernel.map_or(0, Kernel::radius);
        let origin = origin.map(|start| start - border as isize);
        let star = self.psf.render(x, y, origin, (shape.0 + 2 * border, shape.1 + 2 * border));
        match self.kernel.map(|kernel| kernel.at(x, y)) {
            Some(kernel) => convolve(star.view(), kernel.view()) / kernel.sum(),
            None => star,
        }
    }

    fn prepare_atlas(&self) {
        // Nine nodes follow a kernel of up to the second degree.
        let smooth =
            |kernel: &Kernel| kernel.layout() == Layout::Polynomial && kernel.planes().dim().0 <= 6;
        if self.fwhm().min(1.2 * self.seeing.1) >= atlas::WELL_SAMPLED
            && self.kernel.is_none_or(smooth)
        {
            self.atlas.get_or_init(|| Atlas::new(self));
        }
    }

    /// The flux at each of `positions`, fitted together with those of `neighbours` that are near.
    pub fn measure(&self, positions: &[Point], neighbours: &[Point]) -> Vec<Measurement> {
        self.prepare_atlas();
        // Found now, since that has parallel work of its own.
        self.patchiness();
        let index = Index::new(neighbours);
        let measure = |&position: &Point| {
            let near = index.within(position, self.radius() + 0.5 * self.fwhm());
            let mut numbers: Vec<usize> = near.map(|(_, number)| number).collect();
            numbers.sort_unstable();
            self.measure_one(position, numbers.into_iter().map(|number| neighbours[number]))
        };
        positions.par_iter().map(measure).collect()
    }

    fn radius(&self) -> f64 {
        (FIT_RADIUS * self.seeing.0).max(LEAST_REACH)
    }

    fn measure_one(&self, position: Point, neighbours: impl Iterator<Item = Point>) -> Measurement {
        let Some(at) = nearest_pixel(position[0], position[1], self.frame.dim()) else {
            return Measurement::missing(flags::OUTSIDE);
        };
        let (fwhm, radius) = (self.fwhm(), self.radius());
        let mut sources = vec![position];
        for other in neighbours {
            if sources.iter().all(|&source| distance(source, other) > RESOLUTION * fwhm) {
                sources.push(other);
            }
        }
        // A neighbour's core is fitted too, or only its wing would fix its flux.
        let reach = if sources.len() > 1 { radius + fwhm } else { radius };
        let window = Window::around(at, reach.ceil() as usize, self.frame.dim());
        let terms: Vec<Vec<f32>> = sources
            .iter()
            .map(|&source| self.profile(source, &window).into_raw_vec_and_offset().0)
            .collect();

        let (frame, nx) = (self.frame.slices(), self.frame.dim().1);
        let mut pixels = Pixels::new(window.dim());
        let (mut core_flags, width) = (0, window.x.len());
        for (row, y) in window.y.clone().enumerate() {
            // The columns of the window that lie within `reach` of a `centre`.
            let chord = |centre: Point, reach: f64| {
                let half = (reach * reach - (y as f64 - centre[1]).powi(2)).sqrt();
                let column = |x: f64| (x - window.x.start as f64).clamp(0.0, width as f64) as usize;
                column(centre[0] - half + 1.0 - 1e-9)..column(centre[0] + half + 1.0)
            };
            let (own, at) = (row * width, y * nx + window.x.start);
            let first = (window.x.start as f64 - position[0]) as f32;
            (0..).zip(&mut pixels.dx[own..own + width]).for_each(|(i, dx)| *dx = first + i as f32);
            pixels.dy[own..own + width].fill((y as f64 - position[1]) as f32);
            let others = sources[1..].iter().map(|&other| chord(other, 0.7 * fwhm));
            for span in others.chain([chord(position, radius)]) {
                for i in span.filter(|i| flags::measured(frame.mask[at + i])) {
                    pixels.value[own + i] = frame.data[at + i];
                    pixels.error[own + i] = frame.white[at + i].max(self.floor);
                }
            }
            for i in chord(position, fwhm.max(1.6)) {
                core_flags |= frame.mask[at + i];
                let inverse = 1.0 / frame.error[at + i].max(self.floor);
                pixels.core[own + i] =
                    if flags::measured(frame.mask[at + i]) { inverse } else { 0.0 };
            }
        }
        let seen = pairwise(
            &terms[0],
            &pixels.error,
            |value, error| if error > 0.0 { value } else { 0.0 },
        );
        let measured_power = simd::dot(&seen, &seen);
        // The window stops at the frame's edge, and the profile's weight beyond it is lost too.
        let inside = |axis: usize, n: usize| {
            let margin = (position[axis] + 0.5).min(n as f64 - 0.5 - position[axis]);
            0.5 + 0.5 * libm::erf(margin * crate::numeric::filter::FWHM_PER_SIGMA / fwhm)
        };
        let coverage = measured_power / simd::dot(&terms[0], &terms[0])
            * inside(0, nx)
            * inside(1, self.frame.dim().0);
        pixels.starlight =
            self.difference.and_then(|one| Some(one.starlight.as_ref()?.on(&window)));
        match (coverage > 0.02).then(|| self.fit(at, &pixels, &terms)).flatten() {
            Some(fit) => Measurement { coverage, flags: core_flags | fit.flags, ..fit },
            None => Measurement::missing(core_flags),
        }
    }

    /// The fit of `terms`, of which the first is the source's own profile.
    fn fit(&self, at: [usize; 2], pixels: &Pixels, terms: &[Vec<f32>]) -> Option<Measurement> {
        if pixels.error.iter().filter(|&&error| error > 0.0).count() <= terms.len() {
            return None;
        }
        // Errors are taken in units of the largest, so that no product leaves the range of `f32`.
        let unit = pixels.error.iter().fold(0.0f32, |a, &b| a.max(b));
        let weights = |residual: &[f32]| {
            pairwise(&pixels.error, residual, |error, residual| {
                let variance = model_variance(error, residual, self.correlation.slope);
                if error > 0.0 { unit * unit / variance } else { 0.0 }
            })
        };
        let first = Linear::new(terms, &weights(&vec![0.0; pixels.value.len()]), 0.0)?;
        let weight = weights(&first.solve(&pixels.value).1);
        let linear = Linear::new(terms, &weight, 0.0)?;
        let sky = self.patchiness() * (f64::from(self.noise) / f64::from(unit)).powi(2);
        let (fluxes, residual) = if sky > 0.0 {
            let terms = [terms, &[vec![1.0; weight.len()]]].concat();
            Linear::new(&terms, &weight, sky.recip())?.solve(&pixels.value)
        } else {
            linear.solve(&pixels.value)
        };
        let residual: Vec<f32> = residual.into_iter().map(|residual| residual / unit).collect();
        // The flux is a sum of pixels with these weights.
        let mut sum = pairwise(&linear.model(&linear.solver.covariance(0)), &weight, |a, w| a * w);
        let mut flux = fluxes[0];

        let mismatch = self.difference.map(|one| one.mismatch).unwrap_or_default();
        let highest = |light: &[f32]| light.iter().fold(0.0f32, |a, &b| a.max(b));
        let light = pixels.starlight.as_ref().map(|starlight| {
            pairwise(starlight, &terms[0], |light, own| (light + flux.abs() as f32 * own) / unit)
        });
        let bright = light.as_ref().filter(|light| highest(light) * unit > FAINT * self.noise);
        let flows = bright.map(|light| {
            let (light, longest) = ((&light[..], pixels.dim.1), SMALL_SHIFT * self.fwhm());
            Flows::new(&linear, &weight, light, &residual, mismatch, longest)
        });
        if let Some(softer) = flows.as_ref().and_then(|flows| flows.soften(&sum, sky)) {
            (flux, sum) = (simd::dot(&softer, &pixels.value), softer);
        }

        let influence = pairwise(&sum, &weight, |u, w| if w > 0.0 { u / w.sqrt() } else { 0.0 });
        let noise = simd::dot(&influence, &influence)
            * self.correlation.factor(Array2::from_shape_vec(pixels.dim, influence).ok()?.view());
        let misplaced = flows.as_ref().map_or(0.0, |flows| flows.variance(&sum, 1.0));
        let (mut of_scale, mut flags) = (0.0, 0);
        if let Some(map) = self.difference.and_then(|one| one.transparency.as_ref()) {
            let under = pixels.starlight.as_ref().map_or(0.0, |light| simd::dot(&sum, light));
            let error = f64::from(map.error(at, self.frame.dim()) / unit);
            of_scale = (error * (under + flux)).powi(2);
            if of_scale > noise && map.spoils(at, self.frame.dim()) {
                flags = flags::UNSURE_SCALE;
            }
        }

        let of_psf = (f64::from(mismatch.psf_error / unit) * flux).powi(2);
        let host = pixels.starlight.as_ref().filter(|_| mismatch.sum_error > 0.0);
        let host = host.map_or(0.0, |light| {
            light.iter().sum::<f32>() / light.len() as f32 * sum.iter().sum::<f32>()
        });
        let of_host = f64::from(mismatch.sum_error * host / unit).powi(2);

        let mut inverse = pairwise(&pixels.core, &pixels.core, |a, b| a * unit * b * unit);
        if let Some(flows) = &flows {
            inverse = pairwise(&inverse, &flows.borders.around(), |inverse, around| {
                inverse / (1.0 + inverse * around * mismatch.pixel.powi(2))
            });
        }
        let rest = flows.as_ref().map_or(&residual, |flows| &flows.unshifted);
        let degrees_of_freedom = inverse.iter().filter(|&&one| one > 0.0).count() as f64 - 1.0;
        // A source's own flows excuse its shape only as far as they are those of a star beneath it.
        let beneath = (pixels.starlight.as_ref().zip(bright))
            .map_or(0.0, |(star, all)| f64::from(highest(star) / unit / highest(all)));
        let mode = |shape: Vec<f32>| {
            let shape = linear.solve(&shape).1;
            let weighted = pairwise(&shape, &weight, |shape, weight| shape * weight);
            let stiffness = simd::dot(&weighted, &shape);
            let misplaced =
                flows.as_ref().map_or(0.0, |flows| flows.variance(&weighted, beneath * beneath));
            Estimate {
                value: f64::from(unit) * simd::dot(&weighted, &residual) / stiffness,
                error: f64::from(unit) * (stiffness + misplaced).sqrt() / stiffness,
            }
        };
        let [shift_x, shift_y, widening] = pixels.deformations(&terms[0]).map(mode);
        Some(Measurement {
            flux,
            error: f64::from(unit) * (noise + misplaced + of_scale + of_psf + of_host).sqrt(),
            chi2: simd::dot(&pairwise(rest, &inverse, |rest, inverse| rest * inverse), rest)
                / degrees_of_freedom.max(1.0),
            shift_x,
            shift_y,
            widening,
            ..Measurement::missing(flags)
        })
    }
}

/// A window's pixels, row by row. Those that are not fitted have an error of zero.
struct Pixels {
    dim: (usize, usize),
    value: Vec<f32>,
    /// The white error.
    error: Vec<f32>,
    /// The inverse of the full error within the core, and zero elsewhere.
    core: Vec<f32>,
    /// The offsets from the source.
    dx: Vec<f32>,
    dy: Vec<f32>,
    /// What has been subtracted, if that is known.
    starlight: Option<Vec<f32>>,
}

impl Pixels {
    fn new(dim: (usize, usize)) -> Self {
        let [value, error, core, dx, dy] = [(); 5].map(|()| vec![0.0; dim.0 * dim.1]);
        Self { dim, value, error, core, dx, dy, starlight: None }
    }

    /// The change of `profile` as it moves in x, moves in y, and widens.
    fn deformations(&self, profile: &[f32]) -> [Vec<f32>; 3] {
        let [along_x, along_y] = slopes(profile, self.dim.1);
        let outwards = self.dx.iter().zip(&along_x).zip(self.dy.iter().zip(&along_y));
        let widening =
            outwards.zip(profile).map(|(((x, a), (y, b)), p)| x * a + y * b - 2.0 * p).collect();
        [along_x, along_y, widening]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::align::register::Transform;
    use crate::align::resample::resample;
    use crate::numeric::fit::Moffat;
    use crate::numeric::linalg::dot;
    use crate::testing::star_field;

    /// Pairs of blended stars, resampled by half a pixel, where pixel errors alone give 0.65.
    #[test]
    fn errors_match_the_scatter_of_blended_stars_in_correlated_noise() {
        let pair = |i: usize| {
            let (x, y) = (20.3 + 30.0 * (i % 25) as f64, 20.0 + 30.1 * (i / 25) as f64);
            [[x, y, 300.0], [x + 4.0, y + 1.0, 900.0]]
        };
        let stars: Vec<_> = (0..625).flat_map(pair).collect();
        let mut frame =
            resample(&star_field(&stars, 790, 3.5, 1), &Transform::shift(0.5, 0.5, (780, 780)));
        frame.data -= 100.0;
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
        let mut frame = star_field(&[[20.2, 19.9, 1e5]], 40, 3.0, 1);
        frame.data -= 100.0;
        let psf =
            Psf::from_moffat(Moffat::round(0.0, 1.0, 0.0, 0.0, 3.0, 50.0), frame.dim()).unwrap();
        let found =
            Scene::direct(&frame, &psf).measure(&[[20.0, 20.0], [-3.0, 5.0], [f64::NAN, 1.0]], &[]);
        let [dx, dy] =
            [found[0].shift_x, found[0].shift_y].map(|shift| shift.value / found[0].flux);
        assert!((dx - 0.2).hypot(dy + 0.1) < 0.03, "{:?}", found[0]);
        assert!(found[1..].iter().all(|m| m.flux.is_nan() && m.flags == flags::OUTSIDE));
    }
}
