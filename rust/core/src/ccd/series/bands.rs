//! The mean of many residuals, and how much of it is real on each scale.

use ndarray::{Array2, ArrayView2, Zip};

use super::{CLIP, Pattern, REAL};
use crate::flags;
use crate::frame::Frame;
use crate::numeric::filter::{gaussian_taps, noise_gain, smooth};
use crate::numeric::planes::{pairwise, zeros};
use crate::numeric::stats::{median, median_and_sigma};

/// The sigmas of the Gaussians that part a pattern into bands. What is finer than the first is its
/// fine part. What is coarser than the last is left to the background of each difference.
const SCALES: [f64; 5] = [0.8, 1.6, 3.2, 6.4, 12.8];
/// A single pixel is real from this many sigma on.
const REAL_PIXEL: f32 = 5.0;

/// A weighted mean in each pixel, while its frames arrive.
#[derive(Clone)]
pub struct Mean {
    sum: Array2<f32>,
    weight: Array2<f32>,
}

impl Mean {
    pub fn new(dim: (usize, usize)) -> Self {
        Self { sum: zeros(dim), weight: zeros(dim) }
    }

    /// Adds `frame` as a measurement of `amplitude` times the mean. It is clipped about `expected`.
    pub fn add(&mut self, frame: &Frame, amplitude: f32, expected: ArrayView2<f32>) {
        let own = Zip::from(&mut self.sum).and(&mut self.weight).and(expected);
        own.and(&frame.data).and(&frame.error).and(&frame.mask).par_for_each(
            |sum, weight, expected, value, error, &flags| {
                if flags::measured(flags) && *error > 0.0 {
                    let (expected, inverse) = (amplitude * expected, amplitude / (error * error));
                    *sum += inverse
                        * (expected + (value - expected).clamp(-CLIP * error, CLIP * error));
                    *weight += inverse * amplitude;
                }
            },
        );
    }

    pub fn value(&self) -> Array2<f32> {
        pairwise(self.sum.view(), self.weight.view(), |sum, w| if w > 0.0 { sum / w } else { 0.0 })
    }

    pub fn joined<'a>(mut means: impl Iterator<Item = &'a Self>) -> Self {
        let mut all = means.next().expect("there is a fold").clone();
        for mean in means {
            all.sum += &mean.sum;
            all.weight += &mean.weight;
        }
        all
    }

    /// Calls `visit` with each band in turn, finest first, and with the variance of its pixels.
    fn bands(&self, mut visit: impl FnMut(usize, Array2<f32>, Array2<f32>)) {
        let (mut finer, mut last) = (self.value(), vec![1.0f32]);
        let variance =
            self.weight.mapv(|weight| if weight > 0.0 { weight.recip() } else { f32::INFINITY });
        for (band, sigma) in SCALES.into_iter().enumerate() {
            let taps = gaussian_taps(sigma);
            let weight = smooth(self.weight.view(), &taps);
            let coarser =
                Self { sum: smooth(self.sum.view(), &taps), weight: weight.clone() }.value();
            let middle = &taps[(taps.len() - last.len()) / 2..];
            let overlap: f32 = last.iter().zip(middle).map(|(a, b)| a * b).sum();
            let gain =
                noise_gain(&last).powi(2) + noise_gain(&taps).powi(2) - 2.0 * overlap * overlap;
            let noise =
                if band == 0 { &variance * gain } else { weight.mapv(|weight| gain / weight) };
            visit(band, finer - &coarser, noise);
            (finer, last) = (coarser, taps);
        }
    }
}

/// The variance of the real pattern in each band: the mean product of two different folds.
pub fn signal(folds: &[Mean]) -> [f32; SCALES.len()] {
    let (ny, nx) = folds[0].sum.dim();
    let mut samples = [(); SCALES.len()].map(|()| Vec::new());
    for fold in folds {
        fold.bands(|band, values, noise| {
            // Places that are two sigma apart are nearly independent.
            let step = (2.0 * SCALES[band]).max(((ny * nx) as f64 / 1e5).sqrt()).round() as usize;
            let at = || ndarray::s![..;step, ..;step];
            let pairs = values.slice(at()).into_iter().zip(noise.slice(at()));
            samples[band].push(pairs.map(|(&value, &noise)| (value, noise)).collect::<Vec<_>>());
        });
    }
    samples.map(|folds| {
        let usual = median(&mut folds.concat().into_iter().map(|one| one.1).collect::<Vec<_>>());
        // Clipped, so that a few bad pixels or stars do not pass for a pattern in all pixels.
        let known = folds.concat().into_iter().filter(|one| one.1 < 2.0 * usual).map(|one| one.0);
        let limit = CLIP * median_and_sigma(&mut known.collect::<Vec<_>>()).1;
        let (mut sum, mut squares, mut count) = (0.0, 0.0, 0.0f64);
        for (i, first) in folds.iter().enumerate() {
            for (a, b) in folds[..i].iter().flat_map(|second| first.iter().zip(second)) {
                if a.1.max(b.1) < 2.0 * usual {
                    let product =
                        f64::from(a.0.min(limit).max(-limit) * b.0.min(limit).max(-limit));
                    (sum, squares, count) =
                        (sum + product, squares + product * product, count + 1.0);
                }
            }
        }
        if sum > f64::from(REAL) * squares.sqrt() { (sum / count) as f32 } else { 0.0 }
    })
}

/// A Wiener filter: each band times `signal / (signal + noise)`. A single pixel that stands out of
/// both is kept whole. Also gives the variance of white noise that adds as much to a star's flux.
pub fn shrunk(mean: &Mean, signal: &[f32; SCALES.len()]) -> (Pattern<'static>, Array2<f32>) {
    let dim = mean.sum.dim();
    let (mut parts, mut kept) = ([zeros::<f32>(dim), zeros(dim)], zeros::<f32>(dim));
    let (mut mean, mut single) = (mean.clone(), zeros::<f32>(dim));
    let level = Mean {
        sum: smooth(mean.sum.view(), &gaussian_taps(SCALES[1])),
        weight: smooth(mean.weight.view(), &gaussian_taps(SCALES[1])),
    }
    .value();
    Zip::from(&mut single).and(&mut mean.sum).and(&mean.weight).and(&level).par_for_each(
        |single, sum, &weight, level| {
            let above = if weight > 0.0 { *sum / weight - level } else { 0.0 };
            if above * above > REAL_PIXEL * REAL_PIXEL * (weight.recip() + signal[0] + signal[1]) {
                (*single, *sum) = (above, level * weight);
            }
        },
    );
    mean.bands(|band, values, noise| {
        let part = Zip::from(&mut parts[band.min(1)]).and(&mut kept).and(&values).and(&noise);
        part.par_for_each(|part, kept, value, noise| {
            let share =
                if signal[band] > 0.0 { signal[band] / (signal[band] + noise) } else { 0.0 };
            *part += share * value;
            // Stars have their power in the three bands after the finest.
            *kept += if (1..4).contains(&band) { share / 3.0 } else { 0.0 };
        });
    });
    let weight = smooth(mean.weight.view(), &gaussian_taps(SCALES[1]));
    kept.zip_mut_with(&weight, |kept, &weight| {
        *kept = if weight > 0.0 { *kept / weight } else { 0.0 }
    });
    let [fine, coarse] = parts;
    (Pattern { fine: (fine + single).into(), coarse: coarse.into() }, kept)
}
