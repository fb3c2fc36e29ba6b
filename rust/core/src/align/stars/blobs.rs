//! The bright sources of a frame as patches of light, with no model of their shape.

use std::collections::BTreeSet;

use ndarray::Array2;

use super::peaks::starlike;
use crate::flags::{self, SATURATED};
use crate::frame::{Frame, Slices, Window};
use crate::numeric::stats::median;

/// A blob is the light above this share of its peak.
const LEVEL: f32 = 0.3;
/// It lies within this many pixels of its peak, as a trail of 12 by 48 px does from its one end.
const LARGEST: usize = 56;
/// The two images of a star that jumped are at most this many pixels apart.
const JUMP: f64 = 24.0;
const MOST: usize = 60;

type Pixel = [usize; 2];

#[derive(Debug, Clone)]
pub struct Blob {
    /// The centre of light.
    pub x: f64,
    pub y: f64,
    pub flux: f64,
    pub sky: f32,
    pub pixels: Vec<Pixel>,
}

/// The blobs of the highest `peaks`, brightest first. The images of one star are one blob.
pub fn blobs(frame: &Frame, peaks: &[(Pixel, f32)]) -> Vec<Blob> {
    let (mut taken, mut blobs) = (Array2::from_elem(frame.dim(), false), Vec::new());
    // A ring has several peaks.
    let summits = peaks.iter().filter_map(|&(corner, _)| starlike(frame, corner)).take(8 * MOST);
    let mut tries = 0;
    for at in summits {
        if !taken[at] {
            blobs.extend(Blob::grown(frame, at, &mut taken));
            tries += 1;
        }
        if tries == MOST {
            break;
        }
    }
    // Beside a bright source, its weaker image may be no peak of the frame's contrast.
    blobs.sort_by(|a, b| b.flux.total_cmp(&a.flux));
    let noise = frame.typical_error();
    let beside: Vec<_> = blobs
        .iter()
        .take(MOST / 4)
        .flat_map(|blob| blob.companions(frame, noise, &taken))
        .collect();
    for at in beside {
        if !taken[at] {
            blobs.extend(Blob::grown(frame, at, &mut taken));
        }
    }
    // A second round joins a third image.
    for _ in 0..2 {
        blobs.sort_by(|a, b| b.flux.total_cmp(&a.flux));
        join_repeats(&mut blobs);
    }
    blobs
}

impl Blob {
    /// The two highest new peaks within a jump that have a tenth of this one's height.
    fn companions(&self, frame: &Frame, noise: f32, taken: &Array2<bool>) -> Vec<Pixel> {
        let (data, at) = (&frame.data, self.pixels[0]);
        let least = self.sky + (0.1 * (data[at] - self.sky)).max(4.0 * noise);
        let is_peak = |&p: &Pixel| {
            data[p] > least
                && Window::around(p, 1, frame.dim()).pixels().all(|q| data[q] <= data[p])
        };
        let near = Window::around(at, JUMP as usize, frame.dim()).pixels();
        let mut found: Vec<_> = near.filter(is_peak).filter(|&p| !taken[p]).collect();
        found.sort_by(|&a, &b| data[b].total_cmp(&data[a]));
        found.into_iter().filter_map(|p| starlike(frame, p)).take(2).collect()
    }

    /// The blob around `at`, unless it is faint, saturated, cut by an edge or the flank of another.
    /// Its pixels are added to those `taken` in any case.
    fn grown(frame: &Frame, at: Pixel, taken: &mut Array2<bool>) -> Option<Self> {
        let sky = sky(frame, at);
        let peak = smoothed(frame, at)? - sky;
        // The smoothing leaves 3/8 of the noise, and the outline must be 3 sigma above the sky.
        if !(LEVEL * peak).gt(&(3.0 * 0.375 * frame.white_error()[at])) {
            return None;
        }
        let (mut pixels, mut next, mut sound) = (vec![at], 0, true);
        let mut seen = Array2::from_elem((2 * LARGEST + 1, 2 * LARGEST + 1), false);
        let mut is_new = |p: Pixel| {
            p != at && !std::mem::replace(&mut seen[[0, 1].map(|i| p[i] + LARGEST - at[i])], true)
        };
        let (mut flux, mut x, mut y, mut above) = (0.0, 0.0, 0.0, 0.0);
        while let Some(&p) = pixels.get(next) {
            next += 1;
            let light = smoothed(frame, p).map(|value| value - sky);
            let near = p[0].abs_diff(at[0]).max(p[1].abs_diff(at[1])) < LARGEST;
            sound = near && frame.mask[p] & SATURATED == 0 && !taken[p];
            let Some(light) = light.filter(|_| sound) else {
                sound = false;
                break;
            };
            // Weights that fall to zero at the outline keep its pixels from moving the centre.
            let weight = f64::from(light - LEVEL * peak);
            (x, y, above) = (x + weight * p[1] as f64, y + weight * p[0] as f64, above + weight);
            flux += f64::from(light);
            let lit =
                |&q: &Pixel| smoothed(frame, q).is_none_or(|value| value - sky > LEVEL * peak);
            let around = Window::around(p, 1, frame.dim()).pixels();
            pixels.extend(around.filter(|&q| is_new(q)).filter(lit));
        }
        pixels.iter().for_each(|&p| taken[p] = true);
        sound.then(|| Self { x: x / above, y: y / above, flux, sky, pixels })
    }
}

/// The binomial mean of 3 x 3 pixels, where the frame has them.
fn smoothed(frame: &Frame, at: Pixel) -> Option<f32> {
    let ((ny, nx), Slices { data, mask, .. }) = (frame.dim(), frame.slices());
    if at[0] == 0 || at[1] == 0 || at[0] + 1 == ny || at[1] + 1 == nx {
        return None;
    }
    let (mut sum, mut total) = (0.0, 0.0);
    for (dy, weights) in [[1.0, 2.0, 1.0], [2.0, 4.0, 2.0], [1.0, 2.0, 1.0]].iter().enumerate() {
        for (i, weight) in ((at[0] + dy - 1) * nx + at[1] - 1..).zip(weights) {
            if flags::usable(mask[i] & !SATURATED) {
                (sum, total) = (sum + weight * data[i], total + weight);
            }
        }
    }
    (total > 0.0).then(|| sum / total)
}

/// The median of a coarse grid of pixels, which is wider than any star.
fn sky(frame: &Frame, at: Pixel) -> f32 {
    let Window { y, x } = Window::around(at, 2 * LARGEST / 3, frame.dim());
    let grid = y.step_by(7).flat_map(|y| x.clone().step_by(7).map(move |x| [y, x]));
    let usable = grid.filter(|&p| flags::usable(frame.mask[p]));
    median(&mut usable.map(|p| frame.data[p]).collect::<Vec<_>>())
}

/// Joins the two images of each star, if most bright blobs have a companion at the same offset and
/// with the same share of their light.
fn join_repeats(blobs: &mut Vec<Blob>) {
    let link = |(i, j): (usize, usize)| {
        let (a, b) = (&blobs[i], &blobs[j]);
        let step = [b.x - a.x, b.y - a.y, (b.flux / a.flux).ln()];
        (i != j && step[0].powi(2) + step[1].powi(2) < JUMP * JUMP).then_some((i, j, step))
    };
    let count = blobs.len();
    let links: Vec<_> =
        (0..count * count).map(|n| (n / count, n % count)).filter_map(link).collect();
    let like = |[x, y, ratio]: [f64; 3]| {
        let same = |[a, b, c]: [f64; 3]| {
            (a - x).abs().max((b - y).abs()) < 0.7 && (c - ratio).abs() < 0.25
        };
        links.iter().filter(|link| same(link.2)).map(|link| (link.0, link.1)).collect::<Vec<_>>()
    };
    let Some(pairs) = links.iter().map(|link| like(link.2)).max_by_key(Vec::len) else { return };
    let members: BTreeSet<usize> = pairs.iter().flat_map(|&(i, j)| [i, j]).collect();
    // Stars on a lattice form chains, not pairs. And the companions of faint blobs are not known.
    let faintest = pairs.iter().map(|&(i, j)| i.min(j)).max().unwrap_or(0);
    let paired = members.range(..=faintest).count();
    if pairs.len() < 3 || members.len() < 2 * pairs.len() || 2 * paired <= faintest + 1 {
        return;
    }
    for &(i, j) in &pairs {
        let (other, own) = (blobs[j].clone(), &mut blobs[i]);
        own.flux += other.flux;
        own.x += (other.x - own.x) * other.flux / own.flux;
        own.y += (other.y - own.y) * other.flux / own.flux;
        own.pixels.extend(other.pixels);
    }
    // What is left alone is no whole star.
    *blobs = pairs.iter().map(|&(i, _)| blobs[i].clone()).collect();
    blobs.sort_by(|a, b| b.flux.total_cmp(&a.flux));
}
