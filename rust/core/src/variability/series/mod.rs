//! The search for variability in all epochs at once.
//!
//! Each difference is filtered with its PSF, which gives a flux and an error at every pixel. A tile
//! of those maps is then tested pixel by pixel. What is found is subtracted, and the rest is
//! searched again.

mod cube;
mod map;
mod null;
mod search;
mod source;

pub use cube::{Cube, Noise};
pub use map::{Map, decode};
pub use search::{FAINTEST, Found, Peak, SAME, search};

use ndarray::{Array2, Zip};

use crate::difference::background::median_level;
use crate::flags::{self, SATURATED};
use crate::frame::Frame;
use crate::numeric::filter::{FWHM_PER_SIGMA, gaussian_taps, smooth};

/// The starlight of a reference, spread out somewhat, and scaled so that a star's peak is its flux.
///
/// Errors of the kernel, the flat and the alignment leave residuals in proportion to it.
/// If it is only the `compact` light, the smooth part of a galaxy is left out.
pub fn starlight(frame: &Frame, fwhm: f64, compact: bool) -> Array2<f32> {
    let sky = median_level(frame, frame.data.view(), 32);
    let mut light =
        Zip::from(&frame.data).and(&frame.mask).and(&sky).map_collect(|&value, &flags, &sky| {
            if flags::usable(flags & !SATURATED) { value - sky } else { 0.0 }
        });
    let sigma = fwhm.clamp(1.0, 30.0) / FWHM_PER_SIGMA;
    let area = (std::f64::consts::TAU * 3.25 * sigma * sigma) as f32;
    if compact {
        // A Gaussian star keeps 0.535 of its flux in the positive part.
        let [near, far] =
            [1.0, 3.0].map(|width| smooth(light.view(), &gaussian_taps(width * sigma)));
        light = (near - far).mapv_into(|light| light.max(0.0) / 0.535);
    }
    smooth(light.view(), &gaussian_taps(1.5 * sigma)).mapv_into(|v| area * v.max(0.0))
}
