//! Telling stars from galaxies where there are too few stars to outvote them.

use super::Star;
use super::seeing::ALIKE;
use crate::align::register::Point;
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::stats::median;

/// With fewer sources than this, each is looked at. It is also too few for a PSF that varies.
pub const FEW: usize = 30;
/// Two rings around a source, in its FWHM. From the inner to the outer, a Moffat profile falls by
/// 1.9% of its peak for the usual beta of 2.5, and by 3.8% for the heaviest wings, of beta 1.5.
const RINGS: [(f64, f64); 2] = [(1.5, 2.0), (3.0, 4.0)];
const HALO: f32 = 0.05;
/// A source that no other bears out is a star only with ordinary wings, and if it is no longer than
/// this many times its width.
const LONE_HALO: f32 = 0.027;
pub const ROUND: f64 = 1.2;
/// A halo counts beyond this many of its errors.
const SURE: f32 = 3.0;
/// A star shows a PSF if its position is known to this share of its FWHM: a flux of 20 sigma.
const PLAIN: f64 = 0.03;

/// Whether the light around a source of this FWHM falls more slowly than any star's. The medians of
/// rings are blind to neighbours, and to the slope of a galaxy under a star.
pub fn has_halo(frame: &Frame, position: Point, fwhm: f64) -> bool {
    halo(frame, position, fwhm) > HALO
}

/// The least share of its peak by which its light falls between the rings.
fn halo(frame: &Frame, [x, y]: Point, fwhm: f64) -> f32 {
    let Some(at) = nearest_pixel(x, y, frame.dim()) else { return 0.0 };
    let [(inner, error), (outer, _)] = RINGS.map(|(from, to)| {
        let ring = |p: &[usize; 2]| {
            let apart = (p[1] as f64 - x).hypot(p[0] as f64 - y) / fwhm;
            (from..to).contains(&apart) && flags::usable(frame.mask[*p])
        };
        let pixels = Window::around(at, (to * fwhm) as usize, frame.dim()).pixels();
        let mut values: Vec<f32> = pixels.filter(ring).map(|p| frame.data[p]).collect();
        // A median is 1.25 times as noisy as a mean.
        let error = 1.25 * frame.white_error()[at] / (values.len() as f32).sqrt();
        (median(&mut values), error)
    });
    (inner - outer - SURE * error) / (frame.data[at] - outer).max(f32::MIN_POSITIVE)
}

/// Whether it is bright enough to show its shape.
pub fn is_plain(star: &Star) -> bool {
    star.position_error < PLAIN * star.minor
}

/// Whether it has ordinary wings, and is at most `longest` times as long as it is wide.
pub fn is_starlike_alone(frame: &Frame, star: &Star, longest: f64) -> bool {
    star.major < longest * star.minor && halo(frame, [star.x, star.y], star.major) < LONE_HALO
}

/// Those of the `stars` that are as wide as the `seeing`, and have no halo. None if all of them are
/// too faint to tell.
pub fn point_sources(frame: &Frame, stars: &[Star], (major, minor): (f64, f64)) -> Vec<Star> {
    let is_point = |star: &&Star| {
        star.major < (1.0 + ALIKE) * major
            && star.minor < (1.0 + ALIKE) * minor
            && !has_halo(frame, [star.x, star.y], star.major)
    };
    let found: Vec<Star> = stars.iter().filter(is_point).copied().collect();
    let plain: Vec<&Star> = found.iter().filter(|star| is_plain(star)).collect();
    let sure = match plain[..] {
        [lone] => is_starlike_alone(frame, lone, ROUND),
        _ => !plain.is_empty(),
    };
    if sure { found } else { Vec::new() }
}
