//! The level at which a frame's stars are cut off.

use std::collections::HashSet;
use std::f64::consts::TAU;

use ndarray::{Array2, ArrayView2, Zip, s};

use crate::frame::{Frame, Window};
use crate::numeric::filter::local_maxima;
use crate::numeric::stats::{median_and_sigma, median_of};

/// A star is followed this far from its peak, in pixels.
const REACH: usize = 40;
/// The stars of one brightness that are looked at.
const PEERS: usize = 9;
/// Stars are compared by their area above this share of their peak.
const SHOULDER: f32 = 0.8;
/// A Gaussian that would reach `f` times the clip has `1 + ln f / ln 1.25` times that area, and a
/// ring or a trail the root of that. So this is reached from `f` = 1.1, or 1.3.
const SWOLLEN: f64 = 1.5;

/// The least of each square of four pixels, which no hot pixel or column can raise.
fn squares(data: ArrayView2<f32>) -> Array2<f32> {
    let (ny, nx) = data.dim();
    let corner = |dy: usize, dx: usize| data.slice(s![dy..ny - 1 + dy, dx..nx - 1 + dx]);
    Zip::from(corner(0, 0))
        .and(corner(0, 1))
        .and(corner(1, 0))
        .and(corner(1, 1))
        .map_collect(|&a, &b, &c, &d| a.min(b).min(c.min(d)))
}

/// The highest level that four adjacent pixels reach, and at least zero.
pub fn peak(frame: &Frame) -> f32 {
    squares(frame.data.view()).fold(0.0, |a, &b| a.max(b))
}

/// The level at which the brightest stars are cut off, if any are.
///
/// An ADC leaves several pixels at one highest value. A full well, or a clipped frame that has
/// since been divided by a flat, leaves a top that is far too level for a star. A ring or a trail
/// has a level top too, but then fainter stars are as large.
pub fn clip_level(frame: &Frame) -> Option<f32> {
    let data = frame.data.view();
    let (sky, noise) = median_and_sigma(&mut frame.sample(data, 10_000));
    let squares = squares(data);
    let top = squares.fold(f32::MIN, |a, &b| a.max(b));
    let floor = sky + 10.0 * noise;
    let stands_out = |level: f32| noise > 0.0 && level > floor;
    let level = |fraction: f32| sky + fraction * (top - sky);
    let count =
        |star: &[[usize; 2]], level: f32| star.iter().filter(|&&at| data[at] > level).count();
    // In integers, noise repeats values on a wide top too, but puts more pixels above them.
    let is_cut = |star: &[[usize; 2]]| {
        let equal = star.iter().filter(|&&at| data[at] == top).count();
        equal >= 4 && equal > 2 * count(star, top)
    };
    let is_swollen = |star: &[[usize; 2]]| {
        // Of the pixels of a Gaussian that are above half its peak, ln(0.95) / ln(0.5) = 7% are
        // above 95% of it. Over 20% mark a flat top.
        let plateau: Vec<_> = star.iter().copied().filter(|&at| data[at] > level(0.95)).collect();
        if plateau.len() < 7 || 5 * plateau.len() <= star.len() || count(star, level(1.08)) > 0 {
            return false;
        }
        let area =
            |peak: f32, star: &[[usize; 2]]| count(star, sky + SHOULDER * (peak - sky)) as f64;
        let peers = stars(data, squares.view(), sky, floor..level(0.7));
        if peers.is_empty() {
            return is_disc(&plateau);
        }
        area(top, star) > SWOLLEN * median_of(peers.iter().map(|(peak, star)| area(*peak, star)))
    };
    if stands_out(top) {
        let at_top = stars(data, squares.view(), sky, level(0.97)..f32::INFINITY);
        if at_top.iter().any(|(_, star)| is_cut(star)) {
            return Some(top);
        }
        if at_top.iter().any(|(_, star)| is_swollen(star)) {
            return Some(level(0.93));
        }
    }
    let highest = data.fold(f32::MIN, |a, &b| a.max(b));
    let repeats = |level: f32| data.iter().filter(|&&value| value == level).count();
    (stands_out(highest) && repeats(highest) >= 3).then_some(highest)
}

/// The pixels above `level` that hang together with `start`.
fn connected(data: ArrayView2<f32>, start: [usize; 2], level: f32) -> Vec<[usize; 2]> {
    let near = |at: [usize; 2]| at[0].abs_diff(start[0]).max(at[1].abs_diff(start[1])) <= REACH;
    let (mut found, mut seen, mut next) = (vec![start], HashSet::from([start]), 0);
    while let Some(&from) = found.get(next) {
        let around = Window::around(from, 1, data.dim()).pixels();
        found.extend(around.filter(|&at| data[at] > level && near(at) && seen.insert(at)));
        next += 1;
    }
    found
}

/// The brightest stars that peak within `levels`: each peak, and the pixels above half of it.
fn stars(
    data: ArrayView2<f32>,
    squares: ArrayView2<f32>,
    sky: f32,
    levels: std::ops::Range<f32>,
) -> Vec<(f32, Vec<[usize; 2]>)> {
    let mut peaks = local_maxima(squares, levels.start);
    peaks.retain(|&at| squares[at] < levels.end);
    peaks.sort_by(|&a, &b| squares[b].total_cmp(&squares[a]));
    let (mut found, mut taken) = (Vec::new(), HashSet::new());
    for at in peaks {
        if found.len() == PEERS {
            break;
        }
        if taken.contains(&at) {
            continue;
        }
        let star = connected(data, at, 0.5 * (sky + squares[at]));
        taken.extend(star.iter().copied());
        // A bump on the flank of a brighter star is none of its own.
        if star.iter().all(|&at| squares.get(at).is_none_or(|&value| value < levels.end)) {
            found.push((squares[at], star));
        }
    }
    found
}

/// Whether the pixels fill a round patch. A disc of area `A` has a mean squared radius of
/// `A / 2 pi`, and a ring or a line several times that.
fn is_disc(pixels: &[[usize; 2]]) -> bool {
    let count = pixels.len() as f64;
    let variance = |axis: usize| {
        let mean = pixels.iter().map(|at| at[axis] as f64).sum::<f64>() / count;
        pixels.iter().map(|at| (at[axis] as f64 - mean).powi(2)).sum::<f64>() / count
    };
    variance(0) + variance(1) < 1.5 * count / TAU
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, star_field};

    #[test]
    fn hard_and_soft_clipping_are_found_and_whole_stars_are_not() {
        for (fwhm, count) in [(2.5, 1), (4.0, 1), (9.0, 1), (2.5, 2), (9.0, 2)] {
            let stars = [[50.3, 40.6, 3e4 * fwhm * fwhm], [20.0, 80.0, 1e3 * fwhm * fwhm]];
            let mut frame = star_field(&stars[..count], 100, fwhm, 1);
            assert_eq!(clip_level(&frame), None);
            frame.data.mapv_inplace(|value| value.min(4095.0));
            assert_eq!(clip_level(&frame), Some(4095.0));
            frame.data *= &(normal_noise((100, 100), 2) * 0.01 + 1.0);
            assert!((3600.0..4000.0).contains(&clip_level(&frame).unwrap()));
        }
    }

    #[test]
    fn rings_and_trails_are_not_clipped() {
        let ring = |t: f64| [10.0 * (TAU * t).cos(), 10.0 * (TAU * t).sin()];
        let trail = |t: f64| [25.0 * t - 12.0, 8.0 * t];
        for shape in [&ring as &dyn Fn(f64) -> [f64; 2], &trail] {
            for count in [1, 2] {
                let smeared = |&[x, y, flux]: &[f64; 3]| {
                    (0..100)
                        .map(move |i| shape(f64::from(i) / 100.0))
                        .map(move |[dx, dy]| [x + dx, y + dy, flux])
                };
                let stars = [[30.3, 30.6, 2e3], [70.0, 70.0, 6e2]];
                let points: Vec<_> = stars[..count].iter().flat_map(smeared).collect();
                let mut frame = star_field(&points, 100, 3.0, 1);
                frame.data.mapv_inplace(f32::round);
                assert_eq!(clip_level(&frame), None);
            }
        }
    }
}
