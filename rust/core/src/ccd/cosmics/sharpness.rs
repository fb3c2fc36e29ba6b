//! How much sharper a pixel is than any sum of stars could make it.
//!
//! The curvature of a pixel is its value less the mean of two opposite neighbours. For a star it is
//! at most a fixed fraction of the pixel's light, which the seeing sets, and a sum of stars obeys
//! the same bound, however crowded. A cubic through two neighbours on each side predicts most of a
//! star's curvature. The rest has a far lower bound where stars are well sampled, and that reveals
//! cosmic rays on top of stars.

use crate::flags::{self, SATURATED};
use crate::frame::Frame;
use crate::numeric::fit::Moffat;
use crate::numeric::simd::vectorised;

const DIRECTIONS: [[isize; 2]; 4] = [[0, 1], [1, 0], [1, 1], [1, -1]];

const AXES: usize = 2;
/// A star beyond the edge may fall to this share from one pixel to the next, however broad it is.
const FLANK: f32 = 0.1;

/// Stars are allowed to be this much narrower than the seeing, for focus varies across a frame.
pub const MARGIN: f64 = 0.87;

pub struct Sharpness {
    /// The bound for each of `DIRECTIONS`.
    bounds: [f32; 4],
    /// The bound on the curvature that is not predicted, along the first `AXES` of them.
    rest_bound: f32,
    /// How far away the sky is read.
    reach: isize,
    floor: f32,
}

impl Sharpness {
    /// `fwhm` is the narrowest width of a star, and `floor` the smallest error.
    pub fn new(fwhm: f64, floor: f32) -> Self {
        let star = Moffat::round(0.0, 1.0, 0.0, 0.0, MARGIN * fwhm, 3.0);
        let bounds = DIRECTIONS.map(|[dy, dx]| 1.0 - star.profile(dx as f64, dy as f64) as f32);
        let [near, far] = [1.0, 2.0].map(|dx| star.profile(dx, 0.0) as f32);
        let rest_bound = bounds[0] - predicted([near; 2], [far; 2]);
        Self { bounds, rest_bound, reach: (1.3 * fwhm).round().clamp(3.0, 20.0) as isize, floor }
    }

    /// The excess over the bound in sigma, for the direction where it is largest, if it is over
    /// `least`.
    pub fn excess(&self, frame: &Frame, at: [usize; 2], least: f32) -> Option<f32> {
        let (value, error) = (frame.data[at], frame.error[at].max(self.floor));
        let variance =
            |pair: [[usize; 2]; 2]| pair.map(|p| frame.error[p].powi(2)).iter().sum::<f32>();
        let (mut height, mut light, mut best) = (None, None, None);
        let mut weigh = |curvature: f32, bound: f32, noise: f32| {
            let height = *height.get_or_insert_with(|| (value - self.sky(frame, at)).max(0.0));
            // A cold neighbour gives curvature to a pixel at the sky's level, hence the `min`.
            let excess = |light: f32| (curvature.min(height) - bound * light) / noise;
            let to_beat = best.unwrap_or(least);
            if excess(height) > to_beat {
                let light =
                    *light.get_or_insert_with(|| height.max(value - self.darkest(frame, at)));
                best = Some(excess(light)).filter(|&excess| excess > to_beat).or(best);
            }
        };
        for (i, ([dy, dx], bound)) in DIRECTIONS.into_iter().zip(self.bounds).enumerate() {
            let pair = |n: isize| [n, -n].map(|n| neighbour(frame, at, [n * dy, n * dx]));
            let (near, bound) = match (pair(1), on_edges(frame, at)) {
                ([Some(a), Some(b)], _) => ([a, b], bound),
                ([Some(a), None] | [None, Some(a)], [true, true]) => ([a, a], bound),
                // At an edge the only neighbour may lie on the steep flank of a star beyond it. Two
                // pixels off its centre, a Gaussian falls by `(1 - bound)^5` a pixel.
                ([Some(a), None] | [None, Some(a)], edges) if i < AXES && edges[1 - i] => {
                    ([a, a], 1.0 - (1.0 - bound).powi(5).min(FLANK))
                }
                _ => continue,
            };
            let beside = near.map(|p| frame.data[p]);
            let curvature = value - 0.5 * (beside[0] + beside[1]);
            if curvature <= least * error {
                continue;
            }
            let noise = (((1.0 - bound) * error).powi(2) + 0.25 * variance(near)).sqrt();
            weigh(curvature, bound, noise.max(error));
            // The rim of a clipped top is a kink that no cubic follows.
            let is_whole = |p: &[usize; 2]| frame.mask[*p] & SATURATED == 0;
            if let (true, [Some(c), Some(d)]) = (i < AXES && near[0] != near[1], pair(2))
                && [at, near[0], near[1], c, d].iter().all(is_whole)
            {
                let rest = curvature - predicted(beside, [c, d].map(|p| frame.data[p]));
                let others = (16.0 * variance(near) + variance([c, d])) / 36.0;
                weigh(rest, self.rest_bound, (error * error + others).sqrt());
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
                    for direction in &DIRECTIONS[..AXES] {
                        let [a, b, c, d] =
                            [1, -1, 2, -2].map(|r| &pixels.data[at(*direction, r)..][..n]);
                        let (out, sky) = (&mut out[..n], &second[..n]);
                        for x in 0..n {
                            let rest = values[x]
                                - 0.5 * (a[x] + b[x])
                                - predicted([a[x], b[x]], [c[x], d[x]]);
                            let height = values[x] - sky[x];
                            // The noise of `rest` is 1.4 errors where the light is level.
                            out[x] |= rest.min(height) - self.rest_bound * height
                                > 1.3 * least * errors[x];
                        }
                    }
                },
            );
        }
        (0..nx).filter(|&x| suspect[x]).collect()
    }

    /// The sky on a ring of eight pixels around `at`.
    fn sky(&self, frame: &Frame, at: [usize; 2]) -> f32 {
        let ring = DIRECTIONS
            .into_iter()
            .flat_map(|step| [self.reach, -self.reach].map(|r| step.map(|d| d * r)));
        second_lowest(frame, at, ring).map_or(f32::MAX, |p| frame.data[p])
    }

    /// The sky in the gaps of a crowd, where the ring may lie on other stars and hide their light.
    fn darkest(&self, frame: &Frame, at: [usize; 2]) -> f32 {
        let step = (self.reach + 1) / 2;
        let grid = (-4..=4).flat_map(|dy| (-4..=4).map(move |dx| [dy * step, dx * step]));
        // On a level sky, noise alone puts the second lowest of 81 pixels two sigma down.
        second_lowest(frame, at, grid).map_or(f32::MAX, |p| frame.data[p] + 2.0 * frame.error[p])
    }
}

/// The second lowest of the pixels at `steps` from `at`, so that one cold pixel does not count.
fn second_lowest(
    frame: &Frame,
    at: [usize; 2],
    steps: impl Iterator<Item = [isize; 2]>,
) -> Option<[usize; 2]> {
    let (mut lowest, mut second) = ((f32::MAX, None), (f32::MAX, None));
    for p in steps.filter_map(|step| neighbour(frame, at, step)) {
        let pixel = (frame.data[p], Some(p));
        if pixel.0 < lowest.0 {
            (lowest, second) = (pixel, lowest);
        } else if pixel.0 < second.0 {
            second = pixel;
        }
    }
    second.1.or(lowest.1)
}

/// The curvature of the cubic through the two `near` neighbours of a pixel and the two `far` ones.
/// Only light that falls outwards counts, so that another cosmic ray at `far` adds nothing.
#[inline(always)]
fn predicted(near: [f32; 2], far: [f32; 2]) -> f32 {
    ((near[0] - far[0]).max(0.0) + (near[1] - far[1]).max(0.0)) / 6.0
}

/// Whether a pixel is in an outermost row, and whether in an outermost column.
fn on_edges(frame: &Frame, [y, x]: [usize; 2]) -> [bool; 2] {
    [y == 0 || y + 1 == frame.dim().0, x == 0 || x + 1 == frame.dim().1]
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
