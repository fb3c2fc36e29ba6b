//! Nonlinear fits of stellar profiles to pixels.

mod gaussian;
mod lm;
mod moffat;
mod shape;

pub use gaussian::Gaussian;
pub use lm::{Fit, Model, Sample, least_squares};
pub use moffat::Moffat;
pub use shape::Shape;

use crate::flags;
use crate::frame::{Frame, Window};

/// The measured pixels of `window`, weighted by their errors, which count as at least `floor`.
pub fn samples(frame: &Frame, window: &Window, floor: f32) -> Vec<Sample> {
    let sample = |at: [usize; 2]| Sample {
        x: at[1] as f64,
        y: at[0] as f64,
        value: frame.data[at].into(),
        weight: f64::from(frame.error[at].max(floor)).powi(-2),
    };
    window.pixels().filter(|&at| flags::measured(frame.mask[at])).map(sample).collect()
}
