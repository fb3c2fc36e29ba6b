//! Optimal image subtraction: the kernel that turns the reference into a frame, and what is left.

mod basis;
mod convolve;
mod kernel;
mod normal;
mod reference;
mod solve;

pub use basis::Basis;
pub use convolve::convolve;
pub use kernel::{Kernel, Layout};

use ndarray::{Array2, Zip};
use rayon::prelude::*;

use crate::background;
use crate::error::{Error, Result, require, same_shape};
use crate::filter::{gaussian_taps, smooth, spread};
use crate::flags;
use crate::frame::{Frame, Window};
use crate::noise::{self, Texture, model_variance};
use crate::stats::{median, median_and_sigma};
use normal::{Equations, Tile};
use reference::Reference;
use solve::Problem;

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
    /// Residuals of the size of a star and above this many sigma are left out, and the fit repeated.
    pub reject: f32,
    /// Whether only a plane of background is removed, so that extended emission stays.
    pub plane: bool,
}

/// A frame less the convolved reference and the background, in the reference's units.
#[derive(Debug, Clone)]
pub struct Difference<'a> {
    /// Its error holds both frames' noise. Its white error holds the epoch's alone, since the
    /// reference's is the same in every epoch.
    pub frame: Frame<'a>,
    pub kernel: Kernel,
    /// That of the epoch, in the reference's units.
    pub texture: Texture,
    /// The reference's white variance over the epoch's, in the reference's units.
    pub reference_share: f32,
}

/// The side of the cells in which the differential background is measured.
const BACKGROUND_CELL: usize = 48;

/// A reference with its normal matrices, ready to be subtracted from any number of frames.
pub struct Subtractor {
    reference: Reference,
    basis: Basis,
    tiles: Vec<Tile>,
    options: Options,
    noise: f32,
}

impl Subtractor {
    pub fn new(frame: &Frame, basis: Basis, options: Options) -> Result<Self> {
        require(options.tile >= 16, "a tile must be at least 16 px wide")?;
        require(options.max_degree.unwrap_or(0) <= 4, "the kernel's degree can be at most 4")?;
        let reference =
            Reference::new(frame, basis.radius, options.softening, options.max_degree.is_none());
        let tile = |window| Tile::new(window, &reference, &basis);
        let tiles = Window::tiles(frame.dim(), options.tile).into_par_iter().map(tile).collect();
        Ok(Self { reference, basis, tiles, options, noise: frame.typical_error() })
    }

    /// `fwhm` is roughly the frame's seeing; it sets the size of what is rejected.
    /// A frame that is sharper than the reference is first smoothed by a Gaussian of sigma `blur`.
    pub fn subtract(&self, frame: &Frame, fwhm: f64, blur: f32) -> Result<Difference<'static>> {
        same_shape(self.reference.dim(), frame.dim())?;
        require((0.0..30.0).contains(&blur), "the smoothing must be from 0 to 30 px")?;
        let texture = Texture { blur, ..Texture::of(frame) };
        let blurred = (blur > 0.0).then(|| noise::blur(frame, blur));
        self.fit(blurred.as_ref().map_or(frame.view(), Frame::view), fwhm, texture)
    }

    fn fit(&self, frame: Frame, fwhm: f64, texture: Texture) -> Result<Difference<'static>> {
        let frame = &frame;
        let mut allowed = frame.mask.mapv(flags::measured);
        let mut equations = self.equations(frame, &allowed, |_| true);
        let mut kernel = self.solve(&equations)?;
        let mut residual = &frame.data - &convolve::image(&self.reference, &kernel);

        let outliers = self.outliers(frame, &residual, kernel.flux_scale() as f32, fwhm);
        allowed.zip_mut_with(&outliers, |allowed, &outlier| *allowed &= !outlier);
        let touched: Vec<bool> = self
            .tiles
            .iter()
            .map(|tile| outliers.slice(tile.window.slice()).iter().any(|&outlier| outlier))
            .collect();
        if touched.contains(&true) {
            equations.retain(|tile| !touched[tile.tile]);
            equations.extend(self.equations(frame, &allowed, |number| touched[number]));
            equations.sort_by_key(|tile| tile.tile);
            // If rejection has left too little, the first kernel is the best there is.
            if let Ok(better) = self.solve(&equations) {
                kernel = better;
                residual = &frame.data - &convolve::image(&self.reference, &kernel);
            }
        }
        Ok(self.finish(frame, kernel, residual, &allowed, texture))
    }

    fn equations(
        &self,
        frame: &Frame,
        allowed: &Array2<bool>,
        wanted: impl Fn(usize) -> bool + Sync,
    ) -> Vec<Equations> {
        (self.tiles.par_iter().enumerate())
            .filter(|&(number, _)| wanted(number))
            .filter_map(|(number, tile)| {
                tile.equations(number, &self.reference, &self.basis, frame, allowed.view())
            })
            .collect()
    }

    fn solve(&self, equations: &[Equations]) -> Result<Kernel> {
        let (found, needed) =
            (equations.iter().map(|tile| tile.pixels).sum(), 3 * self.basis.count());
        if found < needed {
            return Err(Error::TooFewPixels { found, needed });
        }
        let problem = Problem::new(equations, self.reference.dim(), self.options.scale_degree)?;
        match self.options.max_degree {
            Some(most) => {
                let degree = problem.best_degree(most);
                problem.smooth_kernel(&self.basis, degree)
            }
            None => problem.tiled_kernel(&self.basis, self.options.tile, self.tiles.len()),
        }
    }

    /// The pixels in and around significant residuals: variables, moving objects and artefacts.
    fn outliers(
        &self,
        frame: &Frame,
        residual: &Array2<f32>,
        scale: f32,
        fwhm: f64,
    ) -> Array2<bool> {
        let (softening, floor) = (scale * self.options.softening, frame.error_floor());
        let mut deviation =
            residual - &background::median_level(frame, residual.view(), BACKGROUND_CELL);
        Zip::from(&mut deviation)
            .and(frame.white_error())
            .and(&frame.mask)
            .and(&self.reference.starlight)
            .and(&self.reference.nearby)
            .for_each(|deviation, &error, &flags, &light, &nearby| {
                let error = (error.max(floor).powi(2) + (softening * light).powi(2)).sqrt();
                *deviation =
                    if flags::measured(flags) && nearby == 0 { *deviation / error } else { 0.0 };
            });
        let fwhm = fwhm.clamp(1.5, 20.0);
        let taps = gaussian_taps(fwhm / crate::filter::FWHM_PER_SIGMA);
        let smoothed = smooth(deviation.view(), &taps);
        let scatter = median_and_sigma(&mut frame.sample(smoothed.view(), 20_000)).1;
        let limit = self.options.reject * scatter.max(crate::filter::noise_gain(&taps));
        spread(smoothed.mapv(|value| value.abs() > limit).view(), (0.7 * fwhm).ceil() as usize)
    }

    /// Takes the background out of `residual`, adds errors and flags, and converts the units.
    fn finish(
        &self,
        frame: &Frame,
        kernel: Kernel,
        mut residual: Array2<f32>,
        allowed: &Array2<bool>,
        texture: Texture,
    ) -> Difference<'static> {
        let mask = convolve::flags(&self.reference, &kernel) | &frame.mask;
        let variance = convolve::variance(&self.reference, &kernel);
        let (slope, floor) = (texture.slope, frame.error_floor());
        let level = background::median_level(frame, residual.view(), BACKGROUND_CELL);
        let mut weight =
            Zip::from(frame.white_error()).and(&residual).and(&level).and(&variance).map_collect(
                |&error, &residual, &level, &variance| {
                    (model_variance(error.max(floor), residual - level, slope) + variance).recip()
                },
            );
        Zip::from(&mut weight).and(allowed).and(&self.reference.nearby).for_each(
            |weight, &allowed, &nearby| {
                *weight *= f32::from(allowed && nearby == 0);
            },
        );
        if weight.iter().all(|&weight| weight == 0.0) {
            residual -= &level;
        } else {
            residual -= &background::estimate(
                residual.view(),
                weight.view(),
                BACKGROUND_CELL,
                self.options.plane,
            );
        }

        let to_reference = convolve::by_blocks(&kernel, frame.dim(), |window, kernel| {
            Array2::from_elem(window.dim(), kernel.sum().recip())
        });
        let error = Zip::from(&frame.error).and(&variance).and(&to_reference).map_collect(
            |&error, &variance, &factor| factor * (error * error + variance.max(0.0)).sqrt(),
        );
        let white = &frame.white_error() * &to_reference;
        let mut out = Frame {
            data: (residual * &to_reference).into(),
            error: error.into(),
            mask: mask.into(),
            white: Some(white.into()),
        };
        out.clear_invalid();
        let own_noise = median(&mut out.sample(out.white_error(), 10_000)).max(floor);
        Difference {
            texture: Texture { slope: slope / kernel.flux_scale() as f32, ..texture },
            reference_share: (self.noise / own_noise).powi(2),
            frame: out,
            kernel,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::calibrate::rescale;
    use crate::testing::{random_stars, star_field};

    fn subtractor(reference: &Frame, max_degree: Option<usize>) -> Subtractor {
        let basis = Basis::new(10, &[(1.0, 6), (3.0, 4), (9.0, 2)]).unwrap();
        let options = Options {
            tile: 64,
            max_degree,
            scale_degree: 0,
            softening: 0.01,
            reject: 5.0,
            plane: false,
        };
        Subtractor::new(reference, basis, options).unwrap()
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
            let difference = subtractor(&reference, max_degree).subtract(&frame, 4.0, 0.0).unwrap();
            assert!((difference.kernel.flux_scale() - 0.7).abs() < 1e-3);
            assert!((pull(&difference) - 1.0).abs() < 0.02, "{}", pull(&difference));
            let variance = (16.0 - 2.4f32.powi(2)) / (8.0 * 2f32.ln());
            let peak = 0.7 / (std::f32::consts::TAU * variance);
            for ((v, u), found) in difference.kernel.at(100.0, 100.0).indexed_iter() {
                let r2 = (u as f32 - 10.4).powi(2) + (v as f32 - 10.0).powi(2);
                assert!((found - peak * (-0.5 * r2 / variance).exp()).abs() < 0.03 * peak);
            }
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
            .unwrap();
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
