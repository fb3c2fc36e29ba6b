//! How far the light of a star reaches, from an image of it.

use std::f64::consts::{PI, TAU};

use ndarray::ArrayView2;

use crate::numeric::fit::{Gaussian, Model, Sample, least_squares};
use crate::numeric::stats::median_of;

/// Light above this share of the peak belongs to a star's body, and the rest to its wings.
pub const BODY: f32 = 0.15;
/// A Gaussian describes a star if it misses no pixel by more than this share of the peak. It misses
/// a Moffat profile of beta 2 by 0.04, and an even trail of 2:1 by 0.05.
const MISFIT: f64 = 0.08;
const DIRECTIONS: usize = 36;

/// Lengths in pixels.
#[derive(Debug, Clone, Copy)]
pub struct Extent {
    /// The FWHM of an ellipse; the outer diameter of a ring at half its height; the length and the
    /// width of a trail or a pair.
    pub major: f64,
    pub minor: f64,
    /// How much wider the star is at `BODY` than at half its height. It is the scale of its wings.
    pub edge: f64,
    /// From the centre of light to the furthest end. It is half of `major` for a symmetric star.
    pub radius: f64,
}

impl Extent {
    pub fn of_gaussian((major, minor): (f64, f64)) -> Self {
        Self {
            major,
            minor,
            edge: minor * (f64::from(-BODY.log2()).sqrt() - 1.0),
            radius: 0.5 * major,
        }
    }

    /// Of a star without sky, whose centre of light is near the middle of `image`.
    pub fn of(image: ArrayView2<f32>) -> Option<Self> {
        let peak = image.fold(0.0f32, |a, &b| a.max(b));
        let body = outline(image, BODY * peak);
        let half = outline(image, 0.5 * ring_height(image, peak).unwrap_or(peak));
        let angles = (0..DIRECTIONS).map(|i| PI * i as f64 / DIRECTIONS as f64);
        let along = angles.max_by(|&a, &b| span(&body, a).total_cmp(&span(&body, b)))?;
        let minor = span(&half, along + 0.5 * PI);
        let edge = span(&body, along + 0.5 * PI) - minor;
        // Taken at `BODY`, the length includes a faint tail or the weaker of two images.
        let major = span(&body, along) - edge;
        let middle = [image.ncols() / 2, image.nrows() / 2].map(|i| i as f64);
        let ends = body.iter().map(|[x, y]| (x - middle[0]).hypot(y - middle[1]));
        let radius = ends.fold(0.0, f64::max) - 0.5 * edge;
        (minor > 0.0 && edge > 0.0).then(|| Self { major: major.max(minor), minor, edge, radius })
    }

    /// The radius that holds the star's body and this many `edges` of its wings.
    pub fn reach(&self, edges: f64) -> f64 {
        self.radius + edges * self.edge
    }

    /// The FWHM of the Gaussian that fits a star without sky, if one does, beyond the `noise` of
    /// the pixels.
    pub fn if_gaussian(image: ArrayView2<f32>, noise: f32) -> Option<(f64, f64)> {
        let peak = image.fold(0.0f32, |a, &b| a.max(b));
        let sample = |((y, x), &value): ((usize, usize), &f32)| Sample {
            x: x as f64,
            y: y as f64,
            value: (value / peak).into(),
            weight: 1e4,
        };
        let all: Vec<Sample> = image.indexed_iter().map(sample).collect();
        let area = all.iter().filter(|p| p.value > 0.5).count() as f64;
        let top = all.iter().find(|p| p.value >= 1.0)?;
        let start = Gaussian::round(0.0, 1.0, top.x, top.y, 2.0 * (area / PI).sqrt());
        let mut core: Vec<_> = all.iter().copied().filter(|p| p.value > 0.05).collect();
        if core.len() < 16 {
            let near = |p: &Sample| (p.x - top.x).hypot(p.y - top.y) < 2.5;
            core = all.iter().copied().filter(near).collect();
        }
        let model = least_squares(start, Gaussian::ALL, &core)?.model;
        let misses = || core.iter().map(|p| (p.value - model.evaluate(p.x, p.y).0).abs());
        // In a noisy image, the RMS shows what no single pixel does. It is about half the worst.
        let (noise, count) = (f64::from(noise / peak), core.len() as f64);
        let by_chance = noise * noise * (1.0 + 4.0 * (2.0 / count).sqrt());
        let fits = misses().all(|miss| miss < MISFIT + 4.0 * noise)
            && misses().map(|miss| miss * miss).sum::<f64>() / count
                < 0.25 * MISFIT * MISFIT + by_chance;
        (fits && model.amplitude < 2.0).then(|| model.fwhm())
    }
}

/// The typical height of the crest, if the light rises in all directions from the middle.
fn ring_height(image: ArrayView2<f32>, peak: f32) -> Option<f32> {
    let middle = [image.nrows() / 2, image.ncols() / 2];
    let crest = |i: usize| {
        let (sin, cos) = (TAU * i as f64 / DIRECTIONS as f64).sin_cos();
        let ray = (0..middle[0].min(middle[1])).map(|r| {
            let step = |from: usize, share: f64| (from as f64 + r as f64 * share).round() as usize;
            image[[step(middle[0], sin), step(middle[1], cos)]]
        });
        ray.fold(0.0, f32::max)
    };
    let crests: Vec<f32> = (0..DIRECTIONS).map(crest).collect();
    let is_ring = crests.iter().all(|&crest| crest > (1.1 * image[middle]).max(BODY * peak));
    is_ring.then(|| median_of(crests.into_iter().map(f64::from)) as f32)
}

/// The points `[x, y]` between neighbouring pixels at which the light passes `level`.
fn outline(image: ArrayView2<f32>, level: f32) -> Vec<[f64; 2]> {
    let mut points = Vec::new();
    for ((y, x), &own) in image.indexed_iter() {
        for [dy, dx] in [[0, 1], [1, 0]] {
            let Some(&next) = image.get([y + dy, x + dx]) else { continue };
            if (own > level) != (next > level) {
                let share = f64::from((level - own) / (next - own));
                points.push([x as f64 + share * dx as f64, y as f64 + share * dy as f64]);
            }
        }
    }
    points
}

/// The length of the points' projection on the direction of `angle`.
fn span(points: &[[f64; 2]], angle: f64) -> f64 {
    let (sin, cos) = angle.sin_cos();
    let along = points.iter().map(|[x, y]| x * cos + y * sin);
    along.clone().fold(f64::MIN, f64::max) - along.fold(f64::MAX, f64::min)
}
