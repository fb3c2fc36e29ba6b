//! Image subtraction, and the background, noise, trails and PSF of its result.

pub mod background;
pub mod decorrelate;
pub mod mismatch;
pub mod noise;
pub mod ois;
pub mod psf;
pub mod quality;
pub mod residuals;
pub mod stamps;
pub mod starlight;
pub mod trails;
pub mod transparency;
