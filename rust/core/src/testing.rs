//! Synthetic images for the unit tests and the benches.

use ndarray::{Array2, Array3};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rand_distr::StandardNormal;

use crate::difference::ois::{Difference, Kernel, Layout};
use crate::frame::{Frame, Window};
use crate::numeric::filter::FWHM_PER_SIGMA;
use crate::photometry::{Estimate, Measurement};

pub fn normal_noise(dim: (usize, usize), seed: u64) -> Array2<f32> {
    let mut rng = SmallRng::seed_from_u64(seed);
    Array2::from_shape_simple_fn(dim, || rng.sample(StandardNormal))
}

pub fn with_error(data: Array2<f32>, error: f32) -> Frame<'static> {
    let dim = data.dim();
    Frame::from_planes(data, Array2::from_elem(dim, error), Array2::zeros(dim))
}

/// A frame of [`star_field`] as a difference from a reference that has only the sky.
pub fn plain_difference(mut frame: Frame<'static>) -> Difference<'static> {
    frame.data -= 100.0;
    let kernel = Kernel::new(Array3::ones((1, 1, 1)), Layout::Polynomial, frame.dim()).unwrap();
    Difference {
        frame,
        kernel,
        correlation: Default::default(),
        reference_share: 0.0,
        mismatch: Default::default(),
        starlight: None,
        transparency: None,
    }
}

pub fn rms<'a>(values: impl Iterator<Item = &'a f32>) -> f64 {
    let (count, sum) =
        values.fold((0.0, 0.0), |(n, sum), &v| (n + 1.0, sum + f64::from(v).powi(2)));
    (sum / count).sqrt()
}

/// Stars as `[x, y, flux]`, scattered evenly, with fluxes from 1e3 to 1e5.
pub fn random_stars(count: usize, size: usize, seed: u64) -> Vec<[f64; 3]> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut uniform = |high: f64| rng.random_range(0.0..high);
    (0..count)
        .map(|_| [uniform(size as f64), uniform(size as f64), 10f64.powf(3.0 + uniform(2.0))])
        .collect()
}

/// Gaussian stars on a sky of 100, with a noise of 3.
pub fn star_field(stars: &[[f64; 3]], size: usize, fwhm: f64, seed: u64) -> Frame<'static> {
    let variance = (fwhm / FWHM_PER_SIGMA).powi(2);
    let mut data = normal_noise((size, size), seed) * 3.0 + 100.0;
    for &[x, y, flux] in stars {
        for at in Window::around([y as usize, x as usize], 4 * fwhm as usize, (size, size)).pixels()
        {
            let r2 = (at[1] as f64 - x).powi(2) + (at[0] as f64 - y).powi(2);
            data[at] +=
                (flux * (-0.5 * r2 / variance).exp() / (std::f64::consts::TAU * variance)) as f32;
        }
    }
    with_error(data, 3.0)
}

/// A flawless measurement of a source that has the shape of the PSF.
pub fn measurement(flux: f64, error: f64) -> Measurement {
    let [shift_x, shift_y, widening] = [Estimate { value: 0.0, error }; 3];
    Measurement { flux, error, chi2: 1.0, coverage: 1.0, shift_x, shift_y, widening, flags: 0 }
}
