//! What the reference's stars have left in a difference.

use std::f64::consts::LN_2;

use ndarray::ArrayView2;
use rayon::prelude::*;

use super::mismatch::{Borders, LEAST_REACH, Mismatch, aliasing, deformations};
use super::transparency::Ratio;
use crate::align::register::{Point, distance};
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::simd::dot;
use crate::numeric::stats::{MEDIAN_CHI2, median_and_sigma, median_of, quantile};

/// A star's pixels are those within this many FWHM.
const RADIUS: f64 = 1.6;
/// They reach at least this far, and to [`LEAST_REACH`] if the [`aliasing`] is above `ALIASED`.
const LEAST_RADIUS: f64 = 3.0;
const ALIASED: f32 = 0.03;
/// A pixel has half weight in a star's aperture where its starlight is this many sigma.
const KNEE: f32 = 3.0;
/// Shapes are judged on the brightest stars, of those whose peak is this many sigma high.
const BRIGHTEST: usize = 40;
const BRIGHT: f32 = 20.0;
/// A median needs this many stars to say what they have in common.
const FEWEST: usize = 5;
/// A common residual is sought this far from the stars, in pixels.
const FARTHEST: usize = 24;
/// It counts where it is this many of its errors high, and matters if its RMS is this share of
/// a star's, and if a typical bright star shows it by this many sigma.
const SURE: f32 = 5.0;
const MATTERS: f32 = 0.03;

/// One star, on a square of pixels. Values are in units of its peak.
struct Star {
    at: [usize; 2],
    width: usize,
    peak: f32,
    /// Above the level around it.
    light: Vec<f32>,
    /// The difference, less its part that a change of flux and of the sky explain.
    rest: Vec<f32>,
    /// The inverse variance, and zero for a pixel that does not count.
    weight: Vec<f32>,
    /// The noise of a pixel of the sky.
    noise: f32,
    ratio: Ratio,
}

pub struct Residuals<'a, 'f> {
    difference: &'a Frame<'f>,
    /// Brightest first.
    stars: Vec<Star>,
}

impl<'a, 'f> Residuals<'a, 'f> {
    /// `model` is what was subtracted. Of `positions` that share pixels, the first counts.
    pub fn new(
        difference: &'a Frame<'f>,
        model: ArrayView2<f32>,
        positions: &[Point],
        fwhm: f64,
    ) -> Self {
        let radius = Self::radius(fwhm);
        let mut apart: Vec<Point> = Vec::new();
        for &position in positions {
            if apart.iter().all(|&other| distance(position, other) > 1.5 * radius) {
                apart.push(position);
            }
        }
        let floor = difference.error_floor();
        let star = |&position| Star::new(difference, model, position, radius, floor);
        let mut stars: Vec<Star> = apart.par_iter().filter_map(star).collect();
        stars.sort_by(|a, b| a.noise.total_cmp(&b.noise));
        Self { difference, stars }
    }

    /// How far a star's pixels reach.
    pub fn radius(fwhm: f64) -> f64 {
        let least = if aliasing(fwhm) > ALIASED { LEAST_REACH } else { LEAST_RADIUS };
        (RADIUS * fwhm).max(least) + 0.5
    }

    pub fn ratios(&self) -> Vec<Ratio> {
        self.stars.iter().map(|star| star.ratio).collect()
    }

    fn bright(&self) -> &[Star] {
        let count = self.stars.partition_point(|star| BRIGHT * star.noise < 1.0);
        &self.stars[..count.min(BRIGHTEST)]
    }

    /// Each of its numbers is that at which half of the bright stars depart by more than the median
    /// of a chi-square. The flow is from their changes of width, since those bias a flux.
    pub fn mismatch(&self) -> Mismatch {
        let (mut flows, mut shifts, mut pixels) = (Vec::new(), Vec::new(), Vec::new());
        for star in self.bright() {
            let borders = Borders::new(&star.light, star.width);
            let mut moved = 0.0;
            for (number, shape) in deformations(&star.light, star.width).iter().enumerate() {
                let weights = product(shape, &star.weight);
                let (amount, noise) = (dot(&weights, &star.rest), dot(&weights, shape));
                let excess = |median: f64| amount * amount / median - noise;
                match number {
                    // The median of the mean of two squared normal variables is ln 2.
                    0 | 1 => moved += 0.5 * excess(LN_2) / (noise * noise),
                    _ => flows.push(excess(MEDIAN_CHI2) / borders.variance(&weights)),
                }
            }
            shifts.push(moved);
            let around = borders.around();
            let excess = |(&rest, &weight): (&f32, &f32)| match weight > 0.0 {
                true => rest * rest - weight.recip(),
                false => 0.0,
            };
            let excess: Vec<f32> = star.rest.iter().zip(&star.weight).map(excess).collect();
            pixels.push(dot(&excess, &around) / dot(&around, &around));
        }
        // Each of a handful of stars may be the worst one, so the larger half counts for more.
        let rank = (0.5 + 1.0 / self.bright().len().max(1) as f64).min(0.8);
        let typical = |mut values: Vec<f64>| {
            values.retain(|value| value.is_finite());
            quantile(&mut values, rank).max(0.0).sqrt() as f32
        };
        Mismatch {
            flow: typical(flows),
            shift: typical(shifts),
            pixel: typical(pixels),
            ..Default::default()
        }
    }

    /// How far from their centres the bright stars all leave the same residual, if they do. The
    /// kernel's basis then lacks a shape, such as a trail or a second image.
    pub fn common_reach(&self) -> Option<usize> {
        let (stars, frame) = (self.bright(), self.difference);
        if stars.len() < FEWEST {
            return None;
        }
        let noise = stars[stars.len() / 2].noise;
        let reach = FARTHEST as isize;
        let in_row = |dy: isize| {
            let mut values = Vec::with_capacity(stars.len());
            let common = move |dx: isize| {
                values.clear();
                values.extend(stars.iter().filter_map(|star| star.left_at(frame, dy, dx)));
                let (middle, scatter) = median_and_sigma(&mut values);
                // The error of a median of n normal values is 1.25 sigma / sqrt(n).
                let error = 1.25 * scatter.max(noise) / (values.len() as f32).sqrt();
                (values.len() >= FEWEST && middle.abs() > SURE * error)
                    .then(|| (dx.abs().max(dy.abs()) as usize, middle))
            };
            (-reach..=reach).filter_map(common).collect::<Vec<_>>()
        };
        let found: Vec<(usize, f32)> = (-reach..=reach).into_par_iter().flat_map(in_row).collect();
        let size = found.iter().map(|pixel| pixel.1.powi(2)).sum::<f32>().sqrt();
        let whole = median_of(stars.iter().map(|star| dot(&star.light, &star.light).sqrt())) as f32;
        let highest = found.iter().fold(0.0f32, |a, pixel| a.max(pixel.1.abs()));
        let visible = found.iter().filter(|pixel| pixel.1.abs() > 0.03 * highest);
        (size > MATTERS * whole && size > SURE * noise)
            .then(|| visible.map(|pixel| pixel.0).max())
            .flatten()
    }
}

impl Star {
    fn new(
        difference: &Frame,
        model: ArrayView2<f32>,
        position: Point,
        radius: f64,
        floor: f32,
    ) -> Option<Self> {
        let at = nearest_pixel(position[0], position[1], difference.dim())?;
        let window = Window::around(at, radius as usize, difference.dim());
        let width = 2 * radius as usize + 1;
        let within = |[y, x]: [usize; 2], reach: f64| {
            (x as f64 - position[0]).powi(2) + (y as f64 - position[1]).powi(2) < reach * reach
        };
        let spoilt = |p| within(p, 0.6 * radius) && !flags::usable(difference.mask[p]);
        if window.dim() != (width, width) || window.pixels().any(spoilt) {
            return None;
        }
        let usable = |p: &[usize; 2]| flags::usable(difference.mask[*p]);
        let lower_quartile = |plane: ArrayView2<f32>| {
            quantile(
                &mut window.pixels().filter(usable).map(|p| plane[p]).collect::<Vec<_>>(),
                0.25,
            )
        };
        let level = lower_quartile(model);
        let plane = |f: &dyn Fn([usize; 2]) -> f32| window.pixels().map(f).collect::<Vec<_>>();
        let light = plane(&|p| if usable(&p) { model[p] - level } else { 0.0 });
        let peak = light.iter().fold(0.0f32, |a, &b| a.max(b));
        let noise = lower_quartile(difference.white_error()).max(floor) / peak;
        let light: Vec<f32> = light.into_iter().map(|light| light / peak).collect();
        let values = plane(&|p| difference.data[p] / peak);
        // The white error lacks the reference's noise, and the error what resampling has smoothed.
        let error = |p| difference.error[p].max(difference.white_error()[p]).max(floor) / peak;
        let counts = |p| within(p, radius) && flags::measured(difference.mask[p]);
        let weight = plane(&|p| if counts(p) { error(p).powi(-2) } else { 0.0 });

        // A soft aperture, less its mean so that the sky's level does not count.
        let seen: Vec<f32> = weight.iter().map(|&weight| f32::from(weight > 0.0)).collect();
        let count = dot(&seen, &seen);
        let soft = |light: f32| light.max(0.0) / (light.max(0.0) + KNEE * noise);
        let wider = grown(&light, width).into_iter().map(soft);
        let mut aperture = product(&wider.collect::<Vec<_>>(), &seen);
        let mean = (dot(&aperture, &seen) / count) as f32;
        aperture.iter_mut().zip(&seen).for_each(|(share, seen)| *share -= mean * seen);
        let whole = dot(&aperture, &light);
        let change = dot(&aperture, &values) / whole;
        let shares = aperture.iter().zip(&weight).filter(|pixel| *pixel.1 > 0.0);
        let variance = shares.map(|(u, w)| f64::from(u * u / w)).sum::<f64>() / (whole * whole);
        let ratio = Ratio::new(position, 1.0 + change, variance).filter(|_| whole > 0.0)?;

        let sky = ((dot(&values, &seen) - change * dot(&light, &seen)) / count) as f32;
        let rest = values.iter().zip(&light).map(|(v, l)| v - change as f32 * l - sky).collect();
        Some(Self { at, width, peak, light, rest, weight, noise, ratio })
    }

    /// The difference at an offset from the star, if it was measured there.
    fn left_at(&self, difference: &Frame, dy: isize, dx: isize) -> Option<f32> {
        let at = [self.at[0].wrapping_add_signed(dy), self.at[1].wrapping_add_signed(dx)];
        let half = (self.width / 2) as isize;
        difference.mask.get(at).filter(|&&flags| flags::measured(flags))?;
        Some(match dx.abs().max(dy.abs()) <= half {
            true => self.rest[((dy + half) * self.width as isize + dx + half) as usize],
            false => difference.data[at] / self.peak,
        })
    }
}

/// `light` with each pixel raised to half of its highest neighbour. Interpolation carries a sharp
/// star's light that far.
fn grown(light: &[f32], width: usize) -> Vec<f32> {
    let mut out = light.to_vec();
    for (out, row) in out.chunks_mut(width).zip(light.chunks(width)) {
        out.iter_mut().zip(&row[1..]).for_each(|(out, next)| *out = out.max(0.5 * next));
        out[1..].iter_mut().zip(row).for_each(|(out, last)| *out = out.max(0.5 * last));
    }
    out.iter_mut().zip(&light[width..]).for_each(|(out, next)| *out = out.max(0.5 * next));
    out[width..].iter_mut().zip(light).for_each(|(out, last)| *out = out.max(0.5 * last));
    out
}

fn product(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}
