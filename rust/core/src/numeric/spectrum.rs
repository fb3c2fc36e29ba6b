//! Fourier transforms of small stamps, on one fixed grid of frequencies.
//!
//! A stamp is a square of odd side about its middle pixel. Each transform is four matrix products.

use std::f64::consts::TAU;
use std::sync::LazyLock;

use ndarray::{Array2, ArrayView2};

/// The frequencies along each axis, which are `2 pi i / SIDE`. A stamp that is made from a spectrum
/// repeats after as many pixels.
pub const SIDE: usize = 64;

/// The cosine and the sine of each frequency times each offset from `-radius` to `radius`.
fn waves(radius: usize) -> [Array2<f64>; 2] {
    static TURN: LazyLock<[(f64, f64); SIDE]> =
        LazyLock::new(|| std::array::from_fn(|i| (TAU * i as f64 / SIDE as f64).sin_cos()));
    let wave = |(k, i): (usize, usize)| TURN[k * (i + (SIDE - 1) * radius) % SIDE];
    let dim = (SIDE, 2 * radius + 1);
    [Array2::from_shape_fn(dim, |at| wave(at).1), Array2::from_shape_fn(dim, |at| wave(at).0)]
}

/// The real and the imaginary part of a stamp's transform.
pub fn transform(stamp: ArrayView2<f64>) -> [Array2<f64>; 2] {
    let [cos, sin] = waves(stamp.nrows() / 2);
    let (even, odd) = (cos.dot(&stamp), sin.dot(&stamp));
    [even.dot(&cos.t()) - odd.dot(&sin.t()), -(odd.dot(&cos.t()) + even.dot(&sin.t()))]
}

/// The factor by which convolving with a stamp multiplies the power at each frequency.
pub fn power(stamp: ArrayView2<f32>) -> Array2<f64> {
    let [real, imaginary] = transform(stamp.mapv(f64::from).view());
    &real * &real + &imaginary * &imaginary
}

/// The stamp of this `radius` whose transform is a real and even `spectrum`.
pub fn stamp_of(spectrum: ArrayView2<f64>, radius: usize) -> Array2<f64> {
    let [cos, sin] = waves(radius);
    (cos.t().dot(&spectrum).dot(&cos) - sin.t().dot(&spectrum).dot(&sin)) / (SIDE * SIDE) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use ndarray::array;

    #[test]
    fn the_power_of_a_stamp_is_the_transform_of_its_autocorrelation() {
        let stamp = array![[0.0, 0.0, 1.0], [0.0, 2.0, 0.0], [0.0, 3.0, 0.0]];
        let found = stamp_of(power(stamp.view()).view(), 2);
        let mut expected = Array2::zeros((5, 5));
        for ((dy, dx), value) in [((0, 0), 14.0), ((1, 0), 6.0), ((1, -1), 2.0), ((2, -1), 3.0)] {
            for sign in [-1isize, 1] {
                expected[[(2 + sign * dy) as usize, (2 + sign * dx) as usize]] = value;
            }
        }
        assert!((found - expected).iter().all(|miss: &f64| miss.abs() < 1e-12));
    }
}
