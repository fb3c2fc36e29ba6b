//! Which of a frame's fitted sources are its stars.

use std::f64::consts::LN_2;

use super::Star;
use super::galaxies::{ROUND, is_plain};
use crate::numeric::fit::Shape;
use crate::numeric::stats::median_of;

/// A source with the ellipse of its Gaussian.
pub type Source = (Star, Shape);

/// Sources of a smaller FWHM than this, in pixels, may be cosmic rays. They count as stars only if
/// most such sources have the same shape.
const UNDERSAMPLED: f64 = 1.7;
/// The widths of a frame's stars agree to this share,
pub const ALIKE: f64 = 0.15;
/// and those of narrow ones to this many pixels, since they depend on the phase within the pixel.
const PHASE: f64 = 0.35;

pub struct Widths {
    /// The major and minor FWHM of the stars.
    pub stars: (f64, f64),
    /// The major FWHM of the usual source. It is more than the stars' if most sources are blends.
    pub usual: f64,
}

/// Those of the largest group of bright sources that look alike, unless a
/// brighter group is sharper. Among `few` sources, one or two may be such a group. In a frame that
/// is expected to be `undersampled`, narrow sources are stars even if their shapes differ.
pub fn seeing(sources: &[Source], few: bool, undersampled: bool) -> Option<Widths> {
    let sources = &sources[..sources.len().min(200)];
    let is_narrow = |source: &&Source| source.0.minor < UNDERSAMPLED;
    let spans: Vec<[f64; 4]> = sources.iter().map(|source| spans(&source.1)).collect();
    // Cosmic rays point anywhere, while a frame's stars are all drawn out the same way.
    let alike = |i: usize, j: usize, narrow: bool| {
        let (a, b) = (&sources[i].0, &sources[j].0);
        if narrow {
            spans[i].iter().zip(spans[j]).all(|(a, b)| (a - b).abs() < PHASE.max(ALIKE * a))
        } else {
            (a.major / b.major).ln().abs() < ALIKE && (a.minor / b.minor).ln().abs() < ALIKE
        }
    };
    let groups = |narrow: bool| -> Vec<_> {
        let group = |i: usize| -> Vec<&Star> {
            (0..sources.len()).filter(|&j| alike(i, j, narrow)).map(|j| &sources[j].0).collect()
        };
        let leaders = (0..sources.len()).rev().filter(|&i| is_narrow(&&sources[i]) == narrow);
        leaders.map(group).collect()
    };
    let widths = |group: &[&Star]| {
        (median_of(group.iter().map(|s| s.major)), median_of(group.iter().map(|s| s.minor)))
    };
    let third = |group: &[&Star]| group.get(2).map_or(0.0, |star| star.flux);
    let narrow = groups(true).into_iter().max_by_key(Vec::len).unwrap_or_default();
    let others = groups(false);
    let largest = others.iter().max_by_key(|group| group.len()).cloned().unwrap_or_default();
    // Blends of unresolved stars can outnumber the real ones, but are longer and fainter.
    let (length, flux) = (widths(&largest).0, third(&largest));
    // A cosmic ray is long for its width, or far narrower than a group of sources.
    let could_be_stars = |group: &[&Star]| {
        let ((major, minor), breadth) = (widths(group), widths(&largest).1);
        let least = if largest.len() < 3 { 0.0 } else { 0.5 * breadth };
        minor > least
            && major / minor < ALIKE.exp() * (length / breadth).min(ROUND)
            && is_plain(group[0])
    };
    let brightness = |group: &[&Star]| match group {
        [first, ..] if few && group.len() < 3 && could_be_stars(group) => first.flux,
        _ => third(group),
    };
    let outshines =
        |group: &Vec<&Star>| brightness(group) > flux && widths(group).0 < length * (-ALIKE).exp();
    let wide = (others.iter().filter(|group| outshines(group)))
        .max_by(|a, b| brightness(a).total_cmp(&brightness(b)))
        .unwrap_or(&largest)
        .clone();
    let all_narrow = sources.iter().filter(is_narrow).count();
    // Cosmic rays can outnumber the stars of a long exposure, but they are faint. So the narrow
    // group is taken for stars only if its third brightest outshines that of the wide group, which
    // would then be galaxies.
    let prevails = narrow.len() > wide.len() && third(&narrow) > third(&wide);
    if prevails && (undersampled || 2 * narrow.len() > all_narrow) {
        return Some(Widths { stars: widths(&narrow), usual: widths(&narrow).0 });
    }
    // Among many cosmic rays a few are always just above the limit of width. So the wide group must
    // be clearly wider than that, or over a quarter as large as the narrow sources together.
    (!wide.is_empty() && (widths(&wide).1 > 1.2 * UNDERSAMPLED || 4 * wide.len() > all_narrow))
        .then(|| Widths { stars: widths(&wide), usual: length })
}

/// The FWHM of a Gaussian's projection on x, on y and on the two diagonals.
fn spans(&Shape { xx, xy, yy }: &Shape) -> [f64; 4] {
    let mean = 0.5 * (xx + yy);
    [yy, xx, mean - xy, mean + xy].map(|term| 2.0 * (LN_2 * term / (xx * yy - xy * xy)).sqrt())
}
