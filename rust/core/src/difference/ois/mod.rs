//! Optimal image subtraction: the kernel that turns the reference into a frame, and what is left.

mod basis;
mod convolve;
mod fit;
mod kernel;
mod normal;
mod profiles;
mod reference;
mod reject;
mod rescale;
mod solve;
mod sparse;
mod tiles;

pub use basis::Basis;
pub use convolve::convolve;
pub use kernel::{Kernel, Layout};
pub use profiles::Component;
pub use rescale::divide_stars;

use std::sync::OnceLock;

use ndarray::Array2;
use rayon::prelude::*;

use crate::align::register::Point;
use crate::difference::background::{self, Halo, Model};
use crate::difference::mismatch::Mismatch;
use crate::difference::noise::{self, NoiseCorrelation};
use crate::difference::residuals::Residuals;
use crate::difference::starlight::Starlight;
use crate::difference::transparency::{Ratio, Scale, Transparency};
use crate::error::{Result, require, same_shape};
use crate::frame::{Frame, nearest_pixel};
use fit::Fit;
use normal::Site;
use reference::Reference;
use tiles::Tile;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The side of the tiles whose normal equations are kept apart.
    pub tile: usize,
    /// The highest degree of the kernel's variation across the frame; the data choose within it.
    /// With `None` each tile has a kernel of its own, fitted to all its pixels.
    pub max_degree: Option<usize>,
    /// The degree of the flux scale's variation, where the kernel's own is as high.
    pub scale_degree: usize,
    /// The fraction of a star's light that is added to its error in the fit's weights.
    pub softening: f32,
    /// That of the reference's stars. A residual within their aliasing is no outlier.
    pub fwhm: f64,
    /// The least error in those weights. It stands for the frames' noise where the reference has
    /// next to none.
    pub least_error: f32,
    /// Residuals of the size of a star and above this many sigma are left out, and the fit repeated.
    pub reject: f32,
    /// Whether only a plane of background is removed, so that extended emission stays.
    pub plane: bool,
    /// Whether the stars' fluxes correct the kernel's scale, and let it vary across the frame.
    pub local_scale: bool,
    /// The frame's flux over the reference's, if it is known.
    pub flux_scale: Option<f64>,
    /// Whether stars are so few that a smooth kernel is fitted to stamps; see [`sparse`].
    pub few_stars: bool,
    /// Whether the reference is from another telescope, and so perhaps of another band.
    pub template: bool,
}

/// A scale that varies by more than this across the frame has disturbed the kernel's fit.
const DISTURBING: f32 = 0.05;

/// A frame less the convolved reference and the background, in the reference's units.
#[derive(Debug, Clone)]
pub struct Difference<'a> {
    /// Its error holds both frames' noise. Its white error holds the epoch's alone, since the
    /// reference's is the same in every epoch.
    pub frame: Frame<'a>,
    pub kernel: Kernel,
    /// That of the epoch, in the reference's units.
    pub correlation: NoiseCorrelation,
    /// The reference's white variance over the epoch's, in the reference's units.
    pub reference_share: f32,
    pub mismatch: Mismatch,
    pub starlight: Option<Starlight<'a>>,
    /// The local flux scale, which the frame has been divided by.
    pub transparency: Option<Transparency>,
}

pub struct Subtracted {
    pub difference: Difference<'static>,
    /// See [`Residuals::common_reach`].
    pub common_reach: Option<usize>,
    /// Those of the reference's stars, with neither the kernel's sum nor the local scale taken out.
    pub ratios: Vec<Ratio>,
    /// Where stars are few: the sources that give the flux scale, apart from a lone star.
    pub witnesses: Option<usize>,
}

/// A reference with its normal matrices, ready to be subtracted from any number of frames.
pub struct Subtractor {
    reference: Reference,
    basis: Basis,
    tiles: Vec<Tile>,
    /// One for each tile.
    matrices: Vec<Array2<f64>>,
    covariances: OnceLock<sparse::Covariances>,
    options: Options,
    noise: f32,
    stars: Vec<Point>,
}

impl Subtractor {
    /// `stars` are the reference's, brightest first. What they leave tells how well it went.
    pub fn new(frame: &Frame, stars: Vec<Point>, basis: Basis, options: Options) -> Result<Self> {
        require(options.tile >= 16, "a tile must be at least 16 px wide")?;
        require(options.max_degree.unwrap_or(0) <= 4, "the kernel's degree can be at most 4")?;
        let sky = background::median_level(frame, frame.data.view(), 32);
        let reference = Reference::new(frame, sky.view(), basis.radius);
        let tiles = tiles::choose(frame, sky.view(), &reference, &options, basis.has_pixels());
        let matrix = |tile| Site { tile, reference: &reference, basis: &basis }.matrix();
        let matrices = tiles.par_iter().map(matrix).collect();
        let (noise, covariances) = (frame.typical_error(), OnceLock::new());
        Ok(Self { reference, basis, tiles, matrices, covariances, options, noise, stars })
    }

    /// `fwhm` is roughly the frame's seeing; it sets the size of what is rejected.
    /// A frame that is sharper than the reference is first smoothed by a Gaussian of sigma `blur`.
    pub fn subtract(&self, frame: &Frame, fwhm: f64, blur: f32) -> Result<Subtracted> {
        same_shape(self.reference.dim, frame.dim())?;
        require((0.0..30.0).contains(&blur), "the smoothing must be from 0 to 30 px")?;
        let (correlation, fwhm) =
            (NoiseCorrelation { blur, ..NoiseCorrelation::of(frame) }, fwhm.clamp(1.5, 20.0));
        let blurred = (blur > 0.0).then(|| noise::blur(frame, blur));
        let frame = blurred.as_ref().map_or(frame.view(), Frame::view);
        let attempt = |frame: &Frame, max_degree: Option<usize>| -> Result<_> {
            let fit = self.fit(frame, fwhm, max_degree)?;
            let kernel = &fit.kernel;
            let halo = Halo {
                reference: self.reference.unpadded(),
                flux_scale: kernel.flux_scale() as f32,
                radius: kernel.radius(),
            };
            let sky = if self.options.plane { Model::Plane } else { Model::Mesh(halo) };
            let background = |image: &mut _, weight| background::remove(image, weight, fwhm, sky);
            let left =
                convolve::difference(&self.reference, frame, kernel, correlation.slope, background);
            let model = rescale::model(frame, &left, kernel.flux_scale() as f32);
            let residuals = Residuals::new(&left, model.view(), &self.stars, fwhm);
            let found = (residuals.ratios(), residuals.mismatch(), residuals.common_reach());
            Ok((fit, left, model, found))
        };
        let (dim, radius, degree) = (frame.dim(), Residuals::radius(fwhm), self.options.max_degree);
        let (mut fit, mut left, mut model, mut found) = attempt(&frame, degree)?;
        let local = self.options.local_scale && self.options.flux_scale.is_none();
        // Of two stars neither outvotes the other, but galaxies may have.
        let outvoted = found.0.len() < 3 && fit.witnesses.is_some_and(|count| count >= 3);
        let mut scale = Scale::fit(&found.0, dim).filter(|_| local && !outvoted);
        if self.options.template && scale.as_ref().is_some_and(|scale| scale.map.range() == 0.0) {
            scale = Scale::of_colours(&found.0, dim).or(scale);
        }
        let mut first = None;
        if scale.as_ref().is_some_and(|scale| scale.map.range() > DISTURBING) {
            // A kernel that varies has hidden part of the cloud, by moving light into its wings.
            let (.., rigid) = attempt(&frame, degree.map(|_| 0))?;
            first = Scale::fit(&rigid.0, dim).as_ref().map(Scale::smooth_plane);
        }
        if let Some(first) = &first {
            (fit, left, model, found) = attempt(&rescale::frame(&frame, first.view()), degree)?;
            for ratio in &mut found.0 {
                let at = nearest_pixel(ratio.position[0], ratio.position[1], dim);
                ratio.logarithm += at.map_or(0.0, |at| f64::from(first[at]).ln());
            }
            scale = Scale::fit(&found.0, dim).or(scale);
        }
        let Fit { mut kernel, variances, witnesses, .. } = fit;
        let [flux_error, sum_error] = variances.map(|variance| variance.sqrt() as f32);
        for ratio in &mut found.0 {
            let sum = kernel.at(ratio.position[0], ratio.position[1]).sum();
            ratio.logarithm += f64::from(sum.max(f32::MIN_POSITIVE)).ln();
        }
        let light = rescale::starlight(model, &left);
        if let Some(scale) = &scale {
            let mut factors = scale.plane(radius);
            first.inspect(|first| factors /= first);
            rescale::difference(&mut left, light.view(), factors.view());
            kernel = kernel.times(scale.typical as f32);
        }
        let reference_share = (self.noise / left.typical_error()).powi(2);
        let mut transparency = scale.map(|scale| scale.map);
        if flux_error > 0.0 {
            transparency = Some(Transparency::at_least(transparency, flux_error));
        }
        let difference = Difference {
            correlation: NoiseCorrelation {
                slope: correlation.slope / kernel.flux_scale() as f32,
                ..correlation
            },
            reference_share,
            starlight: Some(Starlight::new(light.view(), left.typical_error())),
            frame: left,
            kernel,
            mismatch: Mismatch { sum_error, ..found.1 },
            transparency,
        };
        Ok(Subtracted { difference, common_reach: found.2, ratios: found.0, witnesses })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ccd::calibrate::rescale;
    use crate::error::Error;
    use crate::flags;
    use crate::frame::Window;
    use crate::testing::{random_stars, star_field};

    pub fn papers_basis() -> Basis {
        let gaussians = [(1.0, 6), (3.0, 4), (9.0, 2)];
        Basis::new(10, &gaussians.map(|(sigma, degree)| Component::gaussian(sigma, degree)))
            .unwrap()
    }

    pub fn options(max_degree: Option<usize>) -> Options {
        Options {
            tile: 64,
            max_degree,
            scale_degree: 0,
            softening: 0.005,
            fwhm: 2.4,
            least_error: 0.0,
            reject: 5.0,
            plane: false,
            local_scale: true,
            flux_scale: None,
            few_stars: false,
            template: false,
        }
    }

    fn subtractor(reference: &Frame, max_degree: Option<usize>) -> Subtractor {
        let basis = papers_basis();
        let stars = crate::align::stars::find(reference, 200).stars;
        let stars = stars.iter().map(|star| [star.x, star.y]).collect();
        Subtractor::new(reference, stars, basis, options(max_degree)).unwrap()
    }

    fn pull(difference: &Difference) -> f32 {
        let frame = &difference.frame;
        let pulls = frame.sample((&frame.data / &frame.error).view(), usize::MAX);
        crate::testing::rms(pulls.iter()) as f32
    }

    #[test]
    fn the_kernel_between_two_gaussians_is_the_analytic_one() {
        let stars = random_stars(300, 256, 1);
        let moved: Vec<_> = stars.iter().map(|&[x, y, flux]| [x + 0.4, y, flux]).collect();
        let reference = star_field(&stars, 256, 2.4, 2);
        let frame = rescale(star_field(&moved, 256, 4.0, 3), 0.7, 55.0);
        for max_degree in [Some(2), None] {
            let difference =
                subtractor(&reference, max_degree).subtract(&frame, 4.0, 0.0).unwrap().difference;
            assert!((difference.kernel.flux_scale() - 0.7).abs() < 1e-3);
            assert!((pull(&difference) - 1.0).abs() < 0.02, "{}", pull(&difference));
            // The stars fix the kernel only at the scales that they have, so it is applied to one.
            let star = |side: usize, dx: f32, fwhm: f32| {
                let (middle, variance) = ((side / 2) as f32, fwhm * fwhm / (8.0 * 2f32.ln()));
                ndarray::Array2::from_shape_fn((side, side), |(y, x)| {
                    let r2 = (x as f32 - middle - dx).powi(2) + (y as f32 - middle).powi(2);
                    (-0.5 * r2 / variance).exp() / variance
                })
            };
            let found =
                convolve(star(41, 0.0, 2.4).view(), difference.kernel.at(100.0, 100.0).view());
            let expected = star(21, 0.4, 4.0) * 0.7;
            assert!((found - &expected).iter().all(|miss| miss.abs() < 0.003 * expected[[10, 10]]));
        }
    }

    #[test]
    fn the_brightest_star_may_vary() {
        let mut stars = random_stars(40, 256, 1);
        stars.push([130.2, 120.7, 1e6]);
        let reference = star_field(&stars, 256, 2.4, 2);
        stars[40][2] = 1.3e6;
        let difference = subtractor(&reference, Some(2))
            .subtract(&star_field(&stars, 256, 3.0, 3), 3.0, 0.0)
            .unwrap()
            .difference;
        let light =
            difference.frame.data.slice(Window::around([121, 130], 6, (256, 256)).slice()).sum();
        assert!((light / 3e5 - 1.0).abs() < 0.01, "{light}");
    }

    #[test]
    fn a_frame_without_pixels_is_refused() {
        let reference = star_field(&random_stars(40, 100, 1), 100, 2.4, 2);
        let mut frame = reference.clone();
        frame.mask.fill(flags::OUTSIDE);
        assert!(matches!(
            subtractor(&reference, Some(2)).subtract(&frame, 3.0, 0.0),
            Err(Error::TooFewPixels { .. })
        ));
    }
}
