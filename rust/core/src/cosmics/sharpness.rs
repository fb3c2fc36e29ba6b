//! How much sharper a pixel is than any sum of stars could make it.
//!
//! A star stands above the mean of two opposite neighbours by at most a fixed fraction of its
//! own light, which the seeing sets. A sum of stars obeys the same bound, however crowded.

use crate::fit::Moffat;
use crate::flags::{self, SATURATED};
use crate::frame::Frame;
use crate::simd::vectorised;

const DIRECTIONS: [[isize; 2]; 4] = [[0, 1], [1, 0], [1, 1], [1, -1]];

/// Stars are allowed to be this much narrower than the seeing, for focus varies across a frame.
const MARGIN: f64 = 0.87;

pub struct Sharpness {
    /// The bound for each of `DIRECTIONS`.
    bounds: [f32; 4],
    /// How far away the sky is read.
    reach: isize,
    floor: f32,
}

impl Sharpness {
    /// `fwhm` is the narrowest width of a star, and `floor` the smallest error.
    pub fn new(fwhm: f64, floor: f32) -> Self {
        let star = Moffat::round(0.0, 1.0, 0.0, 0.0, MARGIN * fwhm, 3.0);
        let bounds = DIRECTIONS.map(|[dy, dx]| 1.0 - star.profile(dx as f64, dy as f64) as f32);
        Self { bounds, reach: (1.3 * fwhm).round().clamp(3.0, 20.0) as isize, floor }
    }

    /// The excess over the bound in sigma, for the direction where it is largest, if it is over `least`.
    pub fn excess(&self, frame: &Frame, at: [usize; 2], least: f32) -> Option<f32> {
        let (value, error) = (frame.data[at], frame.error[at].max(self.floor));
        let mut height = None;
        let mut best = None;
        for ([dy, dx], bound) in DIRECTIONS.into_iter().zip(self.bounds) {
            let (a, b) = match (neighbour(frame, at, [dy, dx]), neighbour(frame, at, [-dy, -dx])) {
                (Some(a), Some(b)) => (a, b),
                // Beside an edge a star's flank can be steep, but it is not also a peak along the edge.
                (Some(a), None) | (None, Some(a)) if is_corner(frame, at) => (a, a),
                _ => continue,
            };
            let curvature = value - 0.5 * (frame.data[a] + frame.data[b]);
            if curvature <= least * error {
                continue;
            }
            let height = *height.get_or_insert_with(|| (value - self.sky(frame, at)).max(0.0));
            let noise = (((1.0 - bound) * error).powi(2)
                + 0.25 * (frame.error[a].powi(2) + frame.error[b].powi(2)))
            .sqrt();
            // A cold neighbour makes curvature without height.
            let excess = (curvature.min(height) - bound * height) / noise.max(error);
            if excess > best.unwrap_or(least) {
                best = Some(excess);
            }
        }
        best
    }

    /// The columns of row `y` whose [`Sharpness::excess`] may be over `least`, by a quick test.
    pub fn suspects(&self, frame: &Frame, y: usize, least: f32) -> Vec<usize> {
        let ((ny, nx), reach) = (frame.dim(), self.reach as usize);
        let mut suspect = vec![true; nx];
        if y >= reach && y + reach < ny && nx > 2 * reach {
            let (pixels, start, n) = (frame.slices(), y * nx + reach, nx - 2 * reach);
            let at = |[dy, dx]: [isize; 2], r: isize| {
                start.wrapping_add_signed(r * (dy * nx as isize + dx))
            };
            let (values, errors) = (&pixels.data[start..][..n], &pixels.error[start..][..n]);
            let (mut lowest, mut second) = (vec![f32::MAX; n], vec![f32::MAX; n]);
            let out = &mut suspect[reach..][..n];
            vectorised(
                #[inline(always)]
                || {
                    for i in
                        DIRECTIONS.into_iter().flat_map(|d| [at(d, self.reach), at(d, -self.reach)])
                    {
                        let ring = pixels.data[i..].iter().zip(&pixels.mask[i..]);
                        for ((lowest, second), (&value, &flags)) in
                            lowest.iter_mut().zip(&mut second).zip(ring)
                        {
                            let value = if has_value(flags) { value } else { f32::MAX };
                            *second = second.min(lowest.max(value));
                            *lowest = lowest.min(value);
                        }
                    }
                    out.iter_mut().zip(&second).for_each(|(out, &sky)| *out = sky == f32::MAX);
                    for (direction, bound) in DIRECTIONS.into_iter().zip(self.bounds) {
                        let (a, b) = (
                            &pixels.data[at(direction, 1)..][..n],
                            &pixels.data[at(direction, -1)..][..n],
                        );
                        let (out, sky) = (&mut out[..n], &second[..n]);
                        for x in 0..n {
                            let (curvature, height) =
                                (values[x] - 0.5 * (a[x] + b[x]), values[x] - sky[x]);
                            out[x] |= curvature.min(height) - bound * height > least * errors[x];
                        }
                    }
                },
            );
        }
        (0..nx).filter(|&x| suspect[x]).collect()
    }

    /// The second lowest of eight pixels around `at`, so that one cold pixel does not count.
    fn sky(&self, frame: &Frame, at: [usize; 2]) -> f32 {
        let ring = DIRECTIONS
            .into_iter()
            .flat_map(|step| [self.reach, -self.reach].map(|r| step.map(|d| d * r)));
        let values = ring.filter_map(|step| neighbour(frame, at, step)).map(|p| frame.data[p]);
        let (lowest, second) =
            values.fold((f32::MAX, f32::MAX), |(a, b), v| (a.min(v), b.min(a.max(v))));
        if second < f32::MAX { second } else { lowest }
    }
}

fn is_corner(frame: &Frame, [y, x]: [usize; 2]) -> bool {
    (y == 0 || y + 1 == frame.dim().0) && (x == 0 || x + 1 == frame.dim().1)
}

/// Whether a pixel's value says something of the light there. A saturated one gives a lower limit.
#[inline]
pub fn has_value(flags: u16) -> bool {
    flags::usable(flags & !SATURATED)
}

#[inline]
fn neighbour(frame: &Frame, at: [usize; 2], step: [isize; 2]) -> Option<[usize; 2]> {
    let other = [at[0].wrapping_add_signed(step[0]), at[1].wrapping_add_signed(step[1])];
    frame.mask.get(other).is_some_and(|&flags| has_value(flags)).then_some(other)
}
