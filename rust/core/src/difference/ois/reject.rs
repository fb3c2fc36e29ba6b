//! The pixels in and around significant residuals: variables, moving objects and artefacts.

use ndarray::{Array2, Zip};
use rayon::prelude::*;

use super::kernel::Kernel;
use super::reference::Reference;
use super::tiles::Tile;
use super::{Options, convolve};
use crate::difference::mismatch::aliasing;
use crate::flags;
use crate::frame::Frame;
use crate::numeric::filter::{FWHM_PER_SIGMA, gaussian_taps, noise_gain, smooth, spread};
use crate::numeric::stats::{median, median_and_sigma};

/// What a round of rejection spares.
#[derive(Clone, Copy)]
pub struct Leniency {
    /// The share of the reference's light that joins the errors, at least.
    pub light: f32,
    /// Residuals below this share of a tile's highest.
    pub highest: f32,
}

/// For each tile that has significant residuals of the size `fwhm`, the pixels clear of them.
/// Tiles may have `fluxes` of their own.
pub fn clear_pixels(
    tiles: &[Tile],
    reference: &Reference,
    frame: &Frame,
    (kernel, fluxes): (&Kernel, &[(usize, f64)]),
    fwhm: f64,
    options: &Options,
    Leniency { light, highest }: Leniency,
) -> Vec<Option<Array2<bool>>> {
    let (scale, floor) = (kernel.flux_scale() as f32, frame.error_floor());
    let (sigmas, share) =
        (options.reject, options.softening.hypot(aliasing(options.fwhm)).max(light));
    let taps = gaussian_taps(fwhm / FWHM_PER_SIGMA);
    let smoothed_pulls = |tile: &Tile| {
        let flux = fluxes.iter().find(|own| own.0 == tile.number).map_or(1.0, |own| own.1 as f32);
        let (at, own) =
            (|| tile.window.slice(), kernel.at(tile.position.0, tile.position.1) * flux);
        let mut rest = convolve::part(reference, &reference.image, &tile.window, own.view());
        rest.zip_mut_with(&frame.data.slice(at()), |model, value| *model = value - *model);
        let inverse = Zip::from(frame.white_error().slice(at()))
            .and(frame.mask.slice(at()))
            .and(&tile.light)
            .map_collect(|error, &flags, light| {
                let variance = error.max(floor).powi(2) + (scale * (share * light)).powi(2);
                if flags::measured(flags) && light.is_finite() {
                    1.0 / variance.sqrt()
                } else {
                    0.0
                }
            });
        let level = median(&mut sample(&rest, &inverse));
        rest.zip_mut_with(&inverse, |value, inverse| *value = (*value - level) * inverse);
        let pulls = smooth(rest.view(), &taps);
        (sample(&pulls, &inverse), pulls)
    };
    let (samples, pulls): (Vec<_>, Vec<_>) = tiles.par_iter().map(smoothed_pulls).unzip();
    let mut some: Vec<f32> = samples.concat().into_iter().step_by(1 + tiles.len() / 32).collect();
    let limit = sigmas * median_and_sigma(&mut some).1.max(noise_gain(&taps));
    // A stamp has few pixels, and the wings of a transient would bend its kernel.
    let growth = if tiles.first().is_some_and(|tile| tile.stamp) { 1.2 } else { 0.7 };
    let clear = |pulls: Array2<f32>| {
        let peak = pulls.fold(0.0f32, |peak, pull| peak.max(pull.abs()));
        let high =
            (peak > limit).then(|| pulls.mapv(|pull| pull.abs() > limit.max(highest * peak)))?;
        Some(!spread(high.view(), (growth * fwhm).ceil() as usize))
    };
    pulls.into_par_iter().map(clear).collect()
}

/// Some of the values whose `weight` is not zero.
fn sample(values: &Array2<f32>, weight: &Array2<f32>) -> Vec<f32> {
    let [values, weight] = [values, weight].map(|a| a.as_slice().expect("planes are row-major"));
    let pixels = values.iter().step_by(13).zip(weight.iter().step_by(13));
    pixels.filter(|pixel| *pixel.1 > 0.0).map(|pixel| *pixel.0).collect()
}
