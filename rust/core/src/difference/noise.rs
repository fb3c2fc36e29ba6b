//! What a frame's error planes say about the nature of its noise.

use ndarray::{Array2, ArrayView2};

use crate::flags;
use crate::frame::Frame;
use crate::numeric::filter::{gaussian_taps, noise_gain, smooth, spread, weighted_mean};
use crate::numeric::stats::median;

/// How fast the variance of a pixel grows with its value: the inverse of the effective gain.
///
/// Neighbours share their sensitivity and read noise, so the ratio of their differences is
/// the slope. It is zero if the errors were not derived from the pixels' own counts.
pub fn variance_slope(frame: &Frame) -> f32 {
    let (ny, nx) = frame.dim();
    let error = frame.white_error();
    let mut slopes: Vec<f32> = (0..ny)
        .step_by(ny.div_ceil(12))
        .flat_map(|y| (2..nx).step_by(1 + nx / 256).map(move |x| ([y, x - 2], [y, x])))
        .filter(|&(a, b)| flags::measured(frame.mask[a] | frame.mask[b]))
        .map(|(a, b)| (error[a].powi(2) - error[b].powi(2)) / (frame.data[a] - frame.data[b]))
        .filter(|slope| slope.is_finite())
        .collect();
    median(&mut slopes).max(0.0)
}

/// How much power interpolation has taken from the finest scale of the noise: 0 for
/// uncorrelated pixels, and nearly 1 after a shift by half a pixel.
///
/// Along each axis the power spectrum is taken as `1 - smoothing * sin^4(k / 2)`, the form that
/// cubic interpolation gives. Its mean, `1 - 3/8 smoothing`, is the error over the white error.
/// Linear interpolation and blurring give values above 1; see [`covariances`].
pub fn smoothing(frame: &Frame) -> f32 {
    if frame.white.is_none() {
        return 0.0;
    }
    let power =
        |plane| frame.sample(plane, 3000).iter().map(|&e| f64::from(e).powi(2)).sum::<f64>();
    let ratio = (power(frame.error.view()) / power(frame.white_error())).sqrt() as f32;
    if ratio < 1.0 { (1.0 - ratio) * 8.0 / 3.0 } else { 0.0 }
}

/// The covariance of pixels 0, 1, 2, ... apart along one axis, for a white error of one.
///
/// No cubic leaves less than 5/8 of the variance. Below that, the spectrum passes over into a
/// Gaussian one, which linear interpolation has all but reached when it doubles the pixels, at 3/8.
/// Both have the power 1 on large scales.
pub fn covariances(smoothing: f32) -> [f64; 6] {
    const GAUSSIAN: f64 = 0.4;
    let cubic = |s: f64| [1.0 - 0.375 * s, 0.25 * s, -0.0625 * s, 0.0, 0.0, 0.0];
    if smoothing <= 1.0 {
        return cubic(smoothing.into());
    }
    let variance = 1.0 - 0.375 * f64::from(smoothing);
    let (own, share) = (variance.min(GAUSSIAN), ((0.625 - variance) / (0.625 - GAUSSIAN)).min(1.0));
    std::array::from_fn(|lag| {
        let gaussian = own * (-std::f64::consts::PI * (own * lag as f64).powi(2)).exp();
        share * gaussian + (1.0 - share) * cubic(1.0)[lag]
    })
}

/// What is known of a frame's noise besides its size.
#[derive(Debug, Clone, Copy, Default)]
pub struct NoiseCorrelation {
    /// See [`variance_slope`].
    pub slope: f32,
    /// See [`smoothing`].
    pub smoothing: f32,
    /// The sigma of a Gaussian that the frame has been smoothed with since, or zero.
    pub blur: f32,
}

impl NoiseCorrelation {
    pub fn of(frame: &Frame) -> Self {
        Self { slope: variance_slope(frame), smoothing: smoothing(frame), blur: 0.0 }
    }

    /// The variance of a sum of pixels with these `weights`, over what white noise would give it.
    pub fn factor(&self, weights: ArrayView2<f32>) -> f64 {
        if self.blur <= 0.0 {
            return correlation_factor(weights, self.smoothing);
        }
        let blurred = smooth(weights, &gaussian_taps(self.blur.into()));
        let power =
            |image: ArrayView2<f32>| image.iter().map(|&v| f64::from(v).powi(2)).sum::<f64>();
        correlation_factor(blurred.view(), self.smoothing) * power(blurred.view()) / power(weights)
    }
}

/// The frame smoothed with a Gaussian of `sigma`. Its white error stays as it is.
pub fn blur(frame: &Frame, sigma: f32) -> Frame<'static> {
    let taps = gaussian_taps(sigma.into());
    let usable = frame.indicator(flags::usable);
    let kernel = Array2::from_shape_fn((taps.len(), taps.len()), |(y, x)| taps[y] * taps[x]);
    let gain =
        noise_gain(&taps) * correlation_factor(kernel.view(), smoothing(frame)).sqrt() as f32;
    let mean = |plane: ArrayView2<f32>| weighted_mean(plane, usable.view(), &taps);
    let white = mean(frame.white_error().mapv(|e| e * e).view()).mapv_into(f32::sqrt);
    let unusable = frame.mask.mapv(|flags| flags & flags::UNUSABLE);
    Frame {
        data: mean(frame.data.view()).into(),
        error: (&white * gain).into(),
        mask: (spread(unusable.view(), (2.0 * sigma).ceil() as usize) | &frame.mask).into(),
        white: Some(white.into()),
    }
}

/// [`NoiseCorrelation::factor`] of a frame without blur.
pub fn correlation_factor(weights: ArrayView2<f32>, smoothing: f32) -> f64 {
    let (weights, (ny, nx)) = (weights.as_standard_layout(), weights.dim());
    let weights = weights.as_slice().expect("the layout is standard");
    let power = crate::numeric::simd::dot(weights, weights);
    let shared = covariances(smoothing);
    let along = |step: usize| {
        let lags = shared.iter().enumerate().skip(1).filter(|&(_, &covariance)| covariance != 0.0);
        let terms = lags.map(|(lag, covariance)| {
            let other = &weights[(lag * step).min(ny * nx)..];
            covariance * crate::numeric::simd::dot(&weights[..other.len()], other)
        });
        shared[0] + 2.0 * terms.sum::<f64>() / power
    };
    along(1) * along(nx)
}

/// The variance of a pixel whose counts had been `residual` lower, which is what a model
/// predicts. Weights from a pixel's own counts would favour the pixels that fell low.
#[inline]
pub fn model_variance(error: f32, residual: f32, slope: f32) -> f32 {
    let variance = error * error;
    (variance - slope * residual).max(0.5 * variance).min(2.0 * variance)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::align::register::Transform;
    use crate::align::resample::resample;
    use crate::ccd::variance::add_noise;
    use crate::testing::{normal_noise, rms, with_error};

    #[test]
    fn the_variance_slope_is_the_inverse_gain() {
        let sky = with_error(normal_noise((64, 64), 1) * 20.0 + 1000.0, 0.0);
        assert!((variance_slope(&add_noise(sky, 2.5, 4.0).unwrap()) - 0.4).abs() < 1e-3);
    }

    #[test]
    fn the_noise_of_a_star_sized_sum_is_predicted_after_resampling() {
        let taps = crate::numeric::filter::gaussian_taps(0.9);
        let weights = Array2::from_shape_fn((taps.len(), taps.len()), |(y, x)| taps[y] * taps[x]);
        for shift in [0.0, 0.25, 0.5] {
            let transform = Transform::shift(shift, shift, (600, 600));
            let frame = resample(&with_error(normal_noise((610, 610), 1), 1.0), &transform);
            let scatter = rms(smooth(frame.data.view(), &taps).iter());
            let factor = correlation_factor(weights.view(), smoothing(&frame));
            let predicted = f64::from(crate::numeric::filter::noise_gain(&taps)) * factor.sqrt();
            assert!((predicted / scatter - 1.0).abs() < 0.015, "{shift}: {predicted} {scatter}");
        }
    }

    #[test]
    fn the_noise_is_predicted_after_linear_interpolation_and_resampling() {
        let taps = crate::numeric::filter::gaussian_taps(1.3);
        let weights = Array2::from_shape_fn((taps.len(), taps.len()), |(y, x)| taps[y] * taps[x]);
        for linear in [[0.0, 0.5, 0.5], [0.25, 0.5, 0.25]] {
            let data = smooth(normal_noise((610, 610), 1).view(), &linear);
            let mut frame = with_error(data, noise_gain(&linear));
            frame.white = Some(Array2::ones((610, 610)).into());
            let frame = resample(&frame, &Transform::shift(3.5, 3.3, (600, 600)));
            assert!((rms(frame.error.iter()) / rms(frame.data.iter()) - 1.0).abs() < 0.04);
            let factor = correlation_factor(weights.view(), smoothing(&frame));
            let predicted = f64::from(noise_gain(&taps)) * factor.sqrt();
            let scatter = rms(smooth(frame.data.view(), &taps).iter());
            assert!((predicted / scatter - 1.0).abs() < 0.04, "{predicted} {scatter}");
        }
    }
}
