//! The detector: its noise, its corrections, flats, cosmic rays and repair.

pub mod calibrate;
pub mod clipping;
pub mod control;
pub mod cosmics;
pub mod detector;
pub mod flat;
pub mod mosaic;
pub mod noise_image;
pub mod outliers;
pub mod padding;
pub mod repair;
pub mod series;
pub mod sky_noise;
pub mod variance;
pub mod zero;
