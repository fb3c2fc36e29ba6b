//! Finding variable sources, in one difference or in all epochs at once, and describing their
//! light curves.

pub mod anchor;
pub mod chi2;
pub mod curve;
pub mod detect;
pub mod movers;
pub mod period;
pub mod series;
pub mod signal;
