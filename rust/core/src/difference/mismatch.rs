//! What a kernel leaves of a constant star: its light is all there, but not on the right pixels.
//!
//! Undersampling, refraction, motion and errors of the kernel all do that. The model is that a
//! random flux `flow * L` crosses each border between two pixels, where `L` is the starlight there.
//! A weighted sum of pixels then gains the variance `flow^2 sum(L^2 (u_i - u_j)^2)` over the borders.
//! That is large for the weights `u` of a PSF, and zero for those of an aperture.

use crate::numeric::filter::FWHM_PER_SIGMA;

/// The misplaced light of an undersampled star reaches this far: two pixels for the star, and two
/// for the interpolation.
pub const LEAST_REACH: f64 = 4.0;

/// The share of a star's light that no model can place, since it depends on the star's phase in its
/// pixel. It is half the amplitude of a Gaussian star's spectrum at the Nyquist frequency.
pub fn aliasing(fwhm: f64) -> f32 {
    (0.5 * (-0.5 * (std::f64::consts::PI * fwhm / FWHM_PER_SIGMA).powi(2)).exp()) as f32
}

/// How far the stars of one epoch depart from the convolved reference.
#[derive(Debug, Clone, Copy, Default)]
pub struct Mismatch {
    /// As above.
    pub flow: f32,
    /// The RMS by which whole stars have moved along either axis, as by refraction, in pixels.
    pub shift: f32,
    /// The RMS error of a single pixel, over the root of [`Borders::around`].
    pub pixel: f32,
    /// The share of a flux by which the PSF may misjudge it, where no star has shown it.
    pub psf_error: f32,
    /// The relative error of the kernel's sum, which is that of smooth light. A few stars give it
    /// far less well than the flux of a point source.
    pub sum_error: f32,
}

/// The variance of the flux that crosses the border to the right of each pixel of a window, and of
/// that which crosses the border below it.
pub struct Borders {
    right: Vec<f32>,
    below: Vec<f32>,
    width: usize,
}

impl Borders {
    /// For a flow of one. `light` has rows of this `width`.
    pub fn new(light: &[f32], width: usize) -> Self {
        let across = |step: usize| {
            let mut variance = vec![0.0; light.len()];
            let pairs = light.iter().zip(light.get(step..).unwrap_or_default());
            variance.iter_mut().zip(pairs).for_each(|(out, (a, b))| *out = 0.5 * (a * a + b * b));
            variance
        };
        let mut right = across(1);
        right.iter_mut().skip(width - 1).step_by(width).for_each(|variance| *variance = 0.0);
        Self { right, below: across(width), width }
    }

    /// The covariance of each pixel with the sum that has these `weights`.
    pub fn covariance(&self, weights: &[f32]) -> Vec<f32> {
        let mut out = vec![0.0; weights.len()];
        let mut flux = vec![0.0; weights.len()];
        for (variance, step) in [(&self.right, 1), (&self.below, self.width)] {
            let n = weights.len().saturating_sub(step);
            let pairs = weights[..n].iter().zip(&weights[weights.len() - n..]);
            for ((flux, variance), (a, b)) in flux.iter_mut().zip(variance).zip(pairs) {
                *flux = variance * (a - b);
            }
            out[..n].iter_mut().zip(&flux).for_each(|(out, flux)| *out += flux);
            out[weights.len() - n..].iter_mut().zip(&flux).for_each(|(out, flux)| *out -= flux);
        }
        out
    }

    /// The variance of the sum that has these `weights`.
    pub fn variance(&self, weights: &[f32]) -> f64 {
        crate::numeric::simd::dot(weights, &self.covariance(weights)).max(0.0)
    }

    /// The mean square of the light at the four borders of each pixel.
    pub fn around(&self) -> Vec<f32> {
        let before = |plane: &[f32], i: usize, step| i.checked_sub(step).map_or(0.0, |j| plane[j]);
        let sum = |i| {
            self.right[i]
                + self.below[i]
                + before(&self.right, i, 1)
                + before(&self.below, i, self.width)
        };
        (0..self.right.len()).map(|i| 0.25 * sum(i)).collect()
    }
}

/// How `light` changes as it moves along x and y, and as it spreads along x, y and a diagonal.
pub fn deformations(light: &[f32], width: usize) -> [Vec<f32>; 5] {
    let mut shapes = [(); 5].map(|()| vec![0.0; light.len()]);
    for row in 1..(light.len() / width).saturating_sub(1) {
        for i in row * width + 1..(row + 1) * width - 1 {
            let [left, right, up, down] = [i - 1, i + 1, i - width, i + width].map(|j| light[j]);
            let [falling, rising] = [width + 1, width - 1].map(|s| light[i - s] + light[i + s]);
            shapes[0][i] = 0.5 * (left - right);
            shapes[1][i] = 0.5 * (up - down);
            shapes[2][i] = left + right - 2.0 * light[i];
            shapes[3][i] = up + down - 2.0 * light[i];
            shapes[4][i] = 0.25 * (falling - rising);
        }
    }
    shapes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn the_variance_is_that_of_random_flows_and_an_aperture_has_none() {
        let (light, weights) = ([0.0, 1.0, 0.0, 2.0, 5.0, 1.0], [0.1, 0.4, 0.0, 0.3, 1.0, 0.2]);
        let pairs = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)];
        let sum = |draws: ndarray::ArrayView1<f32>| -> f32 {
            let flow = |(&(i, j), draw): (&(usize, usize), &f32)| {
                let size: f32 = 0.5 * (light[i] * light[i] + light[j] * light[j]);
                draw * size.sqrt() * (weights[i] - weights[j])
            };
            pairs.iter().zip(draws).map(flow).sum()
        };
        let sums: Vec<f32> = normal_noise((20_000, 7), 1).outer_iter().map(sum).collect();
        let borders = Borders::new(&light, 3);
        let ratio = crate::testing::rms(sums.iter()).powi(2) / borders.variance(&weights);
        assert!((ratio - 1.0).abs() < 4.0 * (2.0f64 / 20_000.0).sqrt(), "{ratio}");
        assert_eq!(borders.variance(&[1.0; 6]), 0.0);
    }
}
