//! The per-pixel work of crowdia. Nothing here knows of Python or of files.
//!
//! Arrays are indexed `[[y, x]]`, and position (0, 0) is the centre of the first pixel.
//! Pixels are `f32`; sums and solves are `f64`. Parallel work is split in ways that do not
//! depend on the number of threads, so neither do the results.

pub mod background;
pub mod calibrate;
pub mod codec;
pub mod combine;
pub mod cosmics;
pub mod detect;
pub mod detector;
pub mod error;
pub mod filter;
pub mod fit;
pub mod flags;
pub mod flat;
pub mod frame;
mod linalg;
pub mod noise;
pub mod ois;
pub mod outliers;
pub mod photometry;
mod planes;
mod polynomial;
pub mod psf;
pub mod register;
pub mod repair;
pub mod resample;
pub mod scale;
pub mod series;
mod simd;
pub mod stars;
pub mod stats;
#[doc(hidden)]
pub mod testing;
pub mod trails;

pub use error::{Error, Result};
pub use frame::Frame;
