//! What the series tells of the detector. The sky moves and the detector does not, so a difference
//! that is taken back to the detector's pixels shows what happened in them, and what stays in them.

mod bands;
mod flicker;
mod hits;
mod pattern;
mod residual;
mod survey;

pub use pattern::{Amplitudes, Pattern};
pub use residual::{Residual, corrected};
pub use survey::{Estimate, Survey};

/// A residual counts up to this many sigma from what is expected.
const CLIP: f32 = 3.0;
/// A band of a pattern, or an amplitude, is real from this many sigma on.
const REAL: f32 = 4.0;
