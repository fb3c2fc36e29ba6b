//! The ways in which the core can fail.

/// A failure, with the numbers that explain it.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the shapes differ: {0:?} and {1:?} (rows, columns); resample or trim to one grid")]
    Shape((usize, usize), (usize, usize)),
    #[error("{0}")]
    Invalid(String),
    #[error("found {found} stars, need {needed}")]
    TooFewStars { found: usize, needed: usize },
    #[error("no pattern common to its {frame} stars and the reference's {reference}")]
    NoMatch { frame: usize, reference: usize },
    #[error("{found} pixels are usable in both frames, need {needed}")]
    TooFewPixels { found: usize, needed: usize },
    #[error("{0} is not determined by the data")]
    Degenerate(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Fails with `message` unless `condition` holds.
pub(crate) fn require(condition: bool, message: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid(message.into())) }
}

pub(crate) fn same_shape(a: (usize, usize), b: (usize, usize)) -> Result<()> {
    if a == b { Ok(()) } else { Err(Error::Shape(a, b)) }
}
