//! The peaks of a frame, and which of them are worth a fit.

use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::{box_taps, local_maxima, noise_gain, smooth};
use crate::numeric::planes::{binned, pairwise, row};
use crate::numeric::stats::quantile;

/// Significance that a peak needs to be fitted.
pub const THRESHOLD: f32 = 6.0;

/// The peaks of a frame with their significance, highest first. They are sought in squares of
/// 2 x 2 pixels, as how far their close surroundings stand above their wider ones.
pub fn peaks(frame: &Frame) -> Vec<([usize; 2], f32)> {
    let sum = |counting: bool| {
        binned(
            frame.dim(),
            2,
            #[inline(always)]
            |y, sums| {
                let pixels = row(frame.data.view(), y).iter().zip(row(frame.mask.view(), y));
                for (sum, (&value, &flags)) in sums.iter_mut().zip(pixels) {
                    let value = if counting { 1.0 } else { value };
                    *sum += if flags::usable(flags) { value } else { 0.0 };
                }
            },
        )
    };
    let (light, count, close) = (sum(false), sum(true), [0.2, 0.6, 0.2]);
    let mean = |taps: &[f32]| {
        let [light, count] = [&light, &count].map(|plane| smooth(plane.view(), taps));
        pairwise(light.view(), count.view(), |light, count| light / count.max(1e-3))
    };
    let noise = 0.5 * frame.typical_error() * noise_gain(&close);
    let mut contrast =
        pairwise(mean(&close).view(), mean(&box_taps(4)).view(), |a, b| (a - b) / noise);
    contrast.zip_mut_with(&count, |contrast, &count| *contrast *= count.min(1.0));
    let found = local_maxima(contrast.view(), THRESHOLD).into_iter();
    let mut peaks: Vec<_> = found.map(|at| (at.map(|i| 2 * i), contrast[at])).collect();
    peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
    peaks
}

/// The pixel in or beside the square from `corner` that, with its neighbours, has the most light.
fn summit(frame: &Frame, corner: [usize; 2]) -> [usize; 2] {
    let (ny, nx) = frame.dim();
    let span = |i: usize, n: usize| i.max(2) - 1..(i + 3).min(n - 1);
    let light = |&[y, x]: &[usize; 2]| {
        let data = &frame.data;
        2.0 * data[[y, x]]
            + data[[y - 1, x]]
            + data[[y + 1, x]]
            + data[[y, x - 1]]
            + data[[y, x + 1]]
    };
    let near = Window { y: span(corner[0], ny), x: span(corner[1], nx) };
    near.pixels().max_by(|a, b| light(a).total_cmp(&light(b))).unwrap_or(corner)
}

/// Whether the light at `at` is all usable and spreads to neighbours along both axes.
fn is_extended(frame: &Frame, at: [usize; 2]) -> bool {
    let core = Window::around(at, 1, frame.dim());
    if core.dim() != (3, 3) || !core.pixels().all(|p| flags::usable(frame.mask[p])) {
        return false;
    }
    let data = &frame.data;
    let [y, x] = at;
    let mut around: Vec<f32> =
        Window::around(at, 3, frame.dim()).pixels().map(|p| data[p]).collect();
    let sky = quantile(&mut around, 0.25);
    let beside = (data[[y, x - 1]] + data[[y, x + 1]]).min(data[[y - 1, x]] + data[[y + 1, x]]);
    // A star of FWHM 1.2 px still puts 15% of its peak into each neighbour. Beside a hot pixel on
    // a broad star there is light too, but it falls off no further.
    let further = |dy: usize, dx: usize| {
        let pair =
            data.get([y + dy, x + dx]).zip(data.get([y.wrapping_sub(dy), x.wrapping_sub(dx)]));
        pair.map_or(0.0, |(a, b)| 0.5 * (a + b) - sky)
    };
    let (peak, beside) = (data[at] - sky, 0.5 * beside - sky);
    let spike = beside < 0.5 * peak && further(0, 2).min(further(2, 0)) > 0.7 * beside;
    beside > 0.12 * peak && !spike
}

/// The brightest pixel of the peak in the square from `corner`, unless that is no star.
pub fn starlike(frame: &Frame, corner: [usize; 2]) -> Option<[usize; 2]> {
    Some(summit(frame, corner)).filter(|&at| is_extended(frame, at))
}

/// What `keep` makes of the first `most / 2` of the `places` that it keeps, then of the best of the
/// rest from each part of the frame in turn. A cluster would otherwise take every place, and leave
/// the corners without a star.
pub fn spread_out<T, U>(
    mut places: impl Iterator<Item = ([usize; 2], T)>,
    (ny, nx): (usize, usize),
    most: usize,
    keep: impl Fn([usize; 2], T) -> Option<U>,
) -> Vec<U> {
    const PARTS: usize = 6;
    let first = places.by_ref().filter_map(|(at, item)| keep(at, item));
    let mut chosen: Vec<_> = first.take(most / 2).collect();
    let (mut ranks, mut ranked) = ([[0; PARTS]; PARTS], Vec::new());
    for (at, item) in places {
        let rank = &mut ranks[at[0] * PARTS / ny][at[1] * PARTS / nx];
        *rank += 1;
        ranked.push((*rank, at, item));
    }
    ranked.sort_by_key(|one| one.0);
    let rest = ranked.into_iter().filter_map(|(_, at, item)| keep(at, item));
    chosen.extend(rest.take(most - most / 2));
    chosen
}
