//! The kernel's basis: Gaussians times polynomials, after Alard & Lupton (1998).

use faer::Mat;
use ndarray::{Array2, ArrayView2};

use crate::error::{Result, require};
use crate::linalg::dot;
use crate::polynomial::powers;
use crate::simd::weighted_sum;

/// Separable functions on a square of `2 * radius + 1` pixels.
///
/// The first sums to one and all others to zero, so the flux scale is the first coefficient.
#[derive(Debug, Clone)]
pub struct Basis {
    pub radius: usize,
    /// One-dimensional profiles. Those of one Gaussian are orthonormal, which spans the same
    /// functions as plain powers do and is far better conditioned.
    profiles: Vec<Vec<f64>>,
    /// The profile along x and the profile along y of each function.
    pairs: Vec<(usize, usize)>,
    /// The sum of each product of profiles.
    sums: Vec<f64>,
    /// A column for each function, holding its pixels row by row.
    pub(super) functions: Mat<f64>,
}

impl Basis {
    /// `gaussians` holds the sigma in pixels, and the polynomial's degree, of each Gaussian.
    pub fn new(radius: usize, gaussians: &[(f64, usize)]) -> Result<Self> {
        require((1..=64).contains(&radius), "the kernel's radius must be from 1 to 64 px")?;
        require(
            !gaussians.is_empty()
                && gaussians
                    .iter()
                    .all(|&(sigma, degree)| sigma >= 0.3 && degree <= (2 * radius).min(10)),
            "each of the kernel's Gaussians needs a sigma of at least 0.3 px, and a degree of at most 10 and at most twice the radius",
        )?;
        let (mut profiles, mut pairs) = (Vec::new(), Vec::new());
        for &(sigma, degree) in gaussians {
            pairs.extend(powers(degree).map(|(i, j)| (profiles.len() + i, profiles.len() + j)));
            profiles.extend(orthonormal_profiles(radius, sigma, degree));
        }
        let total = |i: usize| profiles[i].iter().sum::<f64>();
        let sums: Vec<f64> = pairs.iter().map(|&(x, y)| total(x) * total(y)).collect();
        let side = 2 * radius + 1;
        let mut functions = Mat::from_fn(side * side, pairs.len(), |pixel, i| {
            profiles[pairs[i].0][pixel % side] * profiles[pairs[i].1][pixel / side]
        });
        separate_flux(&mut functions, &sums);
        Ok(Self { radius, profiles, pairs, sums, functions })
    }

    pub fn count(&self) -> usize {
        self.pairs.len()
    }

    pub fn side(&self) -> usize {
        2 * self.radius + 1
    }

    /// The convolution kernel with these coefficients.
    pub(super) fn kernel(&self, coefficients: &[f64]) -> Array2<f32> {
        let (side, last) = (self.side(), self.functions.nrows() - 1);
        // The functions are applied as correlations, so the kernel is their mirror image.
        Array2::from_shape_fn((side, side), |(v, u)| {
            let row = self.functions.row(last - (v * side + u));
            row.iter().zip(coefficients).map(|(f, c)| f * c).sum::<f64>() as f32
        })
    }

    /// `source` correlated with each function: a column for each, and `spare` columns of zeros.
    ///
    /// The rows are the pixels, row by row, that lie `radius` inside the edge of `source`.
    pub(super) fn apply(&self, source: ArrayView2<f32>, spare: usize) -> Mat<f64> {
        let (height, width) = (source.nrows() - 2 * self.radius, source.ncols() - 2 * self.radius);
        let pixels: Vec<f64> = source.iter().map(|&v| v.into()).collect();
        let mut out = Mat::zeros(height * width, self.count() + spare);
        let mut across = vec![0.0; source.nrows() * width];
        for (number, profile) in self.profiles.iter().enumerate() {
            for (out, row) in across.chunks_mut(width).zip(pixels.chunks(source.ncols())) {
                weighted_sum(out, row, profile, 1);
            }
            for (i, &(_, along_y)) in
                self.pairs.iter().enumerate().filter(|(_, pair)| pair.0 == number)
            {
                weighted_sum(out.col_as_slice_mut(i), &across, &self.profiles[along_y], width);
            }
        }
        separate_flux(&mut out, &self.sums);
        out
    }
}

fn orthonormal_profiles(radius: usize, sigma: f64, degree: usize) -> Vec<Vec<f64>> {
    let offsets = || (0..=2 * radius).map(|i| (i as f64 - radius as f64) / sigma);
    let mut profiles: Vec<Vec<f64>> = Vec::new();
    for power in 0..=degree as i32 {
        let mut profile: Vec<f64> =
            offsets().map(|u| u.powi(power) * (-0.5 * u * u).exp()).collect();
        for earlier in &profiles {
            let overlap = dot(&profile, earlier);
            profile.iter_mut().zip(earlier).for_each(|(value, other)| *value -= overlap * other);
        }
        let norm = dot(&profile, &profile).sqrt().max(f64::MIN_POSITIVE);
        profiles.push(profile.into_iter().map(|value| value / norm).collect());
    }
    profiles
}

/// Scales the first column to stand for a unit sum, and takes the others' sums out with it.
fn separate_flux(columns: &mut Mat<f64>, sums: &[f64]) {
    columns.col_as_slice_mut(0).iter_mut().for_each(|value| *value /= sums[0]);
    let first = columns.col_as_slice(0).to_vec();
    for (i, &sum) in sums.iter().enumerate().skip(1).filter(|(_, sum)| sum.abs() > 1e-14) {
        columns
            .col_as_slice_mut(i)
            .iter_mut()
            .zip(&first)
            .for_each(|(value, first)| *value -= sum * first);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn the_papers_basis_has_49_functions_of_which_one_carries_flux() {
        let basis = Basis::new(10, &[(1.0, 6), (3.0, 4), (9.0, 2)]).unwrap();
        assert_eq!(basis.count(), 49);
        for i in 0..49 {
            let sum: f64 = basis.functions.col_as_slice(i).iter().sum();
            assert!((sum - f64::from(i == 0)).abs() < 1e-12);
        }
    }

    #[test]
    fn the_separable_passes_equal_the_plain_correlation() {
        let basis = Basis::new(3, &[(0.8, 3), (2.0, 2)]).unwrap();
        let source = normal_noise((12, 50), 1);
        let applied = basis.apply(source.view(), 0);
        for (pixel, patch) in source.windows((7, 7)).into_iter().enumerate() {
            let patch: Vec<f64> = patch.iter().map(|&v| v.into()).collect();
            for i in 0..basis.count() {
                assert!(
                    (applied[(pixel, i)] - dot(&patch, basis.functions.col_as_slice(i))).abs()
                        < 1e-12
                );
            }
        }
    }
}
