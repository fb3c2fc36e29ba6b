//! Stars, and the alignment of frames in position and in flux.

pub mod average;
pub mod register;
pub mod resample;
pub mod scale;
pub mod stars;
