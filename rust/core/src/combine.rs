//! The mean of a stack of frames, clipped about its median.

use ndarray::{Array2, ArrayView2, Zip};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;

use crate::error::{Result, require, same_shape};
use crate::filter::{box_taps, noise_gain, smooth, spread};
use crate::flags::{self, SATURATED};
use crate::frame::{Frame, Window};
use crate::stats::{median, median_and_sigma};

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// Values further than this many of their own errors from the median are left out.
    pub kappa: f32,
    /// Widens that limit by this fraction of the range of the median image within two pixels,
    /// so that stars survive in frames of unequal seeing.
    pub slack: f32,
    /// Also leave out extended excesses and this many pixels around them: stars in sky flats.
    pub grow: usize,
    /// Whether a pixel that is saturated in one frame is saturated in the result.
    /// Otherwise only the frames of poorer seeing would make up a bright star's core.
    pub keep_saturated: bool,
}

impl Options {
    pub fn clipping_at(kappa: f32) -> Self {
        Self { kappa, slack: 0.0, grow: 0, keep_saturated: false }
    }
}

/// One weight for each frame: the inverse of its typical variance.
///
/// Weights from each pixel's own counts would favour low values, and would give the stars of
/// a stack a profile that depends on their brightness.
pub fn weights(frames: &[Frame]) -> Vec<f64> {
    frames.iter().map(|frame| f64::from(frame.typical_error()).powi(-2)).collect()
}

/// The weighted mean of the values that lie near each pixel's median, with its error.
pub fn combine(frames: &[Frame], options: &Options) -> Result<Frame<'static>> {
    require(!frames.is_empty(), "there are no frames to combine")?;
    require(options.kappa >= 0.5, "kappa must be at least 0.5")?;
    let dim = frames[0].dim();
    frames.iter().try_for_each(|frame| same_shape(dim, frame.dim()))?;

    let centre = median_image(frames);
    let stack = Stack {
        frames,
        weights: weights(frames),
        excluded: match options.grow {
            0 => Vec::new(),
            grow => frames.par_iter().map(|frame| excesses(frame, centre.view(), grow)).collect(),
        },
        corrections: (0..=frames.len()).map(|_| Default::default()).collect(),
        options,
    };
    let pixels = Zip::indexed(&centre).par_map_collect(|(y, x), &level| {
        let slack =
            if options.slack > 0.0 { options.slack * range(centre.view(), [y, x]) } else { 0.0 };
        stack.mean([y, x], level, slack)
    });
    let mut out = Frame::from_planes(
        pixels.map(|p| p.value),
        pixels.map(|p| p.error),
        pixels.map(|p| p.flags),
    );
    if frames.iter().any(|frame| frame.white.is_some()) {
        out.white = Some(pixels.map(|p| p.white).into());
    }
    Ok(out)
}

/// The flags that rule a frame out at pixel `at`: estimates count only where nothing was measured.
fn forbidden(frames: &[Frame], at: [usize; 2]) -> u16 {
    let any = |test: fn(u16) -> bool| frames.iter().any(|frame| test(frame.mask[at]));
    if any(flags::measured) {
        flags::UNUSABLE | flags::ESTIMATED
    } else if any(flags::usable) {
        flags::UNUSABLE
    } else {
        0
    }
}

fn median_image(frames: &[Frame]) -> Array2<f32> {
    let mut out = Array2::zeros(frames[0].dim());
    Zip::indexed(out.rows_mut()).par_for_each(|y, mut row| {
        let mut values = Vec::with_capacity(frames.len());
        for (x, centre) in row.iter_mut().enumerate() {
            let forbidden = forbidden(frames, [y, x]);
            let allowed = frames.iter().filter(|frame| frame.mask[[y, x]] & forbidden == 0);
            values.clear();
            values.extend(allowed.map(|frame| frame.data[[y, x]]));
            *centre = median(&mut values);
        }
    });
    out
}

fn range(image: ArrayView2<f32>, at: [usize; 2]) -> f32 {
    let values = image.slice_move(Window::around(at, 2, image.dim()).slice());
    let (low, high) =
        values.fold((f32::MAX, f32::MIN), |(low, high), &v| (low.min(v), high.max(v)));
    high - low
}

/// Where `frame` stands above `centre` over several pixels, widened by `grow`.
fn excesses(frame: &Frame, centre: ArrayView2<f32>, grow: usize) -> Array2<bool> {
    let floor = frame.error_floor();
    // Capped, so that one cosmic hit is left to the clipping and does not blank its surroundings.
    let deviation =
        Zip::from(&frame.data).and(&frame.error).and(&frame.mask).and(centre).map_collect(
            |&value, &error, &flags, &centre| {
                if flags::usable(flags) {
                    ((value - centre) / error.max(floor)).clamp(-5.0, 5.0)
                } else {
                    0.0
                }
            },
        );
    let taps = box_taps(2);
    // A difference in illumination is no star: measure the excess against the wider surroundings.
    let excess = smooth(deviation.view(), &taps) - smooth(deviation.view(), &box_taps(20));
    let scatter = median_and_sigma(&mut frame.sample(excess.view(), 10_000)).1;
    let limit = 5.0 * scatter.max(noise_gain(&taps));
    spread(excess.mapv(|excess| excess > limit).view(), grow)
}

#[derive(Default)]
struct Pixel {
    value: f32,
    error: f32,
    white: f32,
    flags: u16,
}

struct Stack<'a, 'f> {
    frames: &'a [Frame<'f>],
    weights: Vec<f64>,
    excluded: Vec<Array2<bool>>,
    /// [`clipping_correction`] for each number of values, found when first needed.
    corrections: Vec<std::sync::OnceLock<f64>>,
    options: &'a Options,
}

impl Stack<'_, '_> {
    fn mean(&self, at: [usize; 2], centre: f32, slack: f32) -> Pixel {
        let forbidden = forbidden(self.frames, at);
        let allowed = |i: &usize| self.frames[*i].mask[at] & forbidden == 0;
        let clear = |i: &usize| self.excluded.get(*i).is_none_or(|excluded| !excluded[at]);
        let any_clear = (0..self.frames.len()).filter(allowed).any(|i| clear(&i));
        let offered = || (0..self.frames.len()).filter(allowed).filter(|i| !any_clear || clear(i));
        let distance = |i: usize| (self.frames[i].data[at] - centre).abs();
        // The nearest values always stay, so that a pixel is never left with none.
        let nearest = 1.0001 * offered().map(distance).fold(f32::MAX, f32::min);

        let (mut count, mut total, mut sum, mut variance, mut white) = (0, 0.0, 0.0, 0.0, 0.0);
        let mut flags = 0;
        for i in offered() {
            count += 1;
            let (frame, weight) = (&self.frames[i], self.weights[i]);
            if distance(i) > nearest && distance(i) > self.options.kappa * frame.error[at] + slack {
                continue;
            }
            total += weight;
            sum += weight * f64::from(frame.data[at]);
            variance += (weight * f64::from(frame.error[at])).powi(2);
            white += (weight * f64::from(frame.white.as_ref().unwrap_or(&frame.error)[at])).powi(2);
            flags |= frame.mask[at];
        }
        if self.options.keep_saturated {
            flags |= self.frames.iter().fold(0, |all, frame| all | frame.mask[at]) & SATURATED;
        }
        let correction =
            self.corrections[count].get_or_init(|| clipping_correction(count, self.options.kappa));
        Pixel {
            value: (sum / total) as f32,
            error: (correction * variance.sqrt() / total) as f32,
            white: (correction * white.sqrt() / total) as f32,
            flags,
        }
    }
}

/// The true scatter of the clipped mean of `n` normal values, over the error that is propagated
/// from the surviving ones. Survivors crowd around the median, so they are not independent.
///
/// The plain mean is independent of the clipped mean's offset from it. Only the variance of
/// that offset has to be simulated, and a few thousand seeded trials fix the ratio to 0.5%.
fn clipping_correction(n: usize, kappa: f32) -> f64 {
    if n < 3 || kappa >= 5.0 {
        return 1.0;
    }
    const TRIALS: usize = 8192;
    // The ratio has reached its limit for large samples by this size.
    let n = n.min(64);
    let mut rng = SmallRng::seed_from_u64(n as u64);
    let (mut offsets, mut propagated) = (0.0, 0.0);
    let mut values = vec![0.0f32; n];
    for _ in 0..TRIALS {
        values.fill_with(|| rng.sample(StandardNormal));
        let centre = median(&mut values);
        let nearest = values.iter().map(|v| (v - centre).abs()).fold(f32::MAX, f32::min);
        let kept = values.iter().filter(|&v| (v - centre).abs() <= kappa.max(1.0001 * nearest));
        let (count, sum) = kept.fold((0.0, 0.0), |(count, sum), v| (count + 1.0, sum + v));
        offsets += f64::from(sum / count - values.iter().sum::<f32>() / n as f32).powi(2);
        propagated += f64::from(1.0 / count);
    }
    ((TRIALS as f64 / n as f64 + offsets) / propagated).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, rms, with_error};

    #[test]
    fn the_error_matches_the_scatter_for_each_n_and_kappa() {
        for n in [2, 3, 4, 5, 12] {
            let frames: Vec<_> =
                (0..n).map(|i| with_error(normal_noise((300, 300), i), 1.0)).collect();
            for kappa in [1.0, 2.0, 3.0] {
                let out = combine(&frames, &Options::clipping_at(kappa)).unwrap();
                let ratio = rms(out.error.iter()) / rms(out.data.iter());
                assert!((ratio - 1.0).abs() < 0.015, "n {n}, kappa {kappa}: {ratio}");
            }
        }
    }

    #[test]
    fn outliers_and_flagged_pixels_are_left_out() {
        let mut frames = vec![with_error(Array2::ones((2, 2)), 0.1); 3];
        frames[0].data[[0, 0]] = 50.0;
        (frames[1].data[[1, 1]], frames[1].mask[[1, 1]]) = (1.2, flags::DEFECTIVE);
        frames.iter_mut().for_each(|frame| frame.mask[[0, 1]] = SATURATED);
        let out = combine(&frames, &Options::clipping_at(3.0)).unwrap();
        assert_eq!(out.data, Array2::<f32>::ones((2, 2)));
        assert_eq!(out.mask, ndarray::array![[0, SATURATED], [0, 0]]);
    }
}
