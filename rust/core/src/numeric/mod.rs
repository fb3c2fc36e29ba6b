//! Arithmetic that knows no astronomy.

pub mod filter;
pub mod fit;
pub(crate) mod linalg;
pub(crate) mod planes;
pub(crate) mod polynomial;
pub(crate) mod simd;
pub(crate) mod spectrum;
pub mod stats;
