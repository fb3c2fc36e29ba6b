//! Sums of frames on one grid.

pub mod artefacts;
pub mod combine;
pub mod covariance;
pub mod gaps;
pub mod outliers;
