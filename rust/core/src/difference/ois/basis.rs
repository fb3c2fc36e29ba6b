//! The kernel's basis: any set of separable functions, and their correlation with an image.
//!
//! Which functions those are is decided in [`super::profiles`].

use ndarray::{Array2, ArrayView2};

use super::profiles::{Component, Profiles};
use crate::error::{Result, require};
use crate::numeric::planes::row;
use crate::numeric::simd::{add_scaled, vectorised, weighted_sums};

/// Separable functions on a square of `2 * radius + 1` pixels.
///
/// The first sums to one and all others to zero, so the flux scale is the first coefficient.
#[derive(Debug, Clone)]
pub struct Basis {
    pub radius: usize,
    /// The number of functions before those that are single pixels; see [`Profiles::pixels`].
    pub smooth: usize,
    /// The order of each function's polynomial. Single pixels have the highest there is.
    pub orders: Vec<usize>,
    /// One-dimensional profiles, each as long as the square's side.
    profiles: Vec<Vec<f64>>,
    /// The profile along x and the profile along y of each function.
    pairs: Vec<(usize, usize)>,
    /// For each profile, the functions that have it along y.
    users: Vec<Vec<usize>>,
    /// The sum of each product of profiles.
    sums: Vec<f64>,
    /// A row for each function, holding its pixels row by row.
    functions: Array2<f64>,
}

impl Basis {
    /// The functions of all `components`, in their order.
    pub fn new(radius: usize, components: &[Component]) -> Result<Self> {
        require((1..=64).contains(&radius), "the kernel's radius must be from 1 to 64 px")?;
        let parts = components.iter().map(|component| component.profiles(radius));
        Self::from_profiles(radius, parts.collect::<Result<_>>()?)
    }

    fn from_profiles(radius: usize, parts: Vec<Profiles>) -> Result<Self> {
        let (mut profiles, mut pairs) = (Vec::new(), Vec::new());
        let (mut smooth, mut orders) = (0, Vec::new());
        for part in parts {
            require(part.pixels || smooth == pairs.len(), "a kernel's pixels must come last")?;
            smooth += if part.pixels { 0 } else { part.pairs.len() };
            orders.extend(
                part.pairs.iter().map(|(x, y)| if part.pixels { usize::MAX } else { x + y }),
            );
            pairs.extend(part.pairs.iter().map(|(x, y)| (profiles.len() + x, profiles.len() + y)));
            profiles.extend(part.profiles);
        }
        let total = |i: usize| profiles[i].iter().sum::<f64>();
        let sums: Vec<f64> = pairs.iter().map(|&(x, y)| total(x) * total(y)).collect();
        require(
            smooth > 0 && sums[0] != 0.0,
            "the kernel's basis must begin with a smooth function that carries flux",
        )?;
        let side = 2 * radius + 1;
        let product = |pixel: usize, i: usize| {
            profiles[pairs[i].0][pixel % side] * profiles[pairs[i].1][pixel / side]
        };
        let functions = Array2::from_shape_fn((pairs.len(), side * side), |(i, pixel)| {
            let unit = product(pixel, 0) / sums[0];
            if i == 0 { unit } else { product(pixel, i) - sums[i] * unit }
        });
        let users = |profile| (0..pairs.len()).filter(|&i| pairs[i].1 == profile).collect();
        let users = (0..profiles.len()).map(users).collect();
        Ok(Self { radius, smooth, orders, profiles, pairs, users, sums, functions })
    }

    pub fn count(&self) -> usize {
        self.pairs.len()
    }

    pub fn has_pixels(&self) -> bool {
        self.smooth < self.count()
    }

    pub fn side(&self) -> usize {
        2 * self.radius + 1
    }

    pub(super) fn function(&self, i: usize) -> &[f64] {
        row(self.functions.view(), i)
    }

    /// The sum of the functions with these coefficients, row by row.
    pub(super) fn sum_of(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.functions.ncols()];
        for (i, coefficient) in coefficients.iter().enumerate() {
            add_scaled(&mut sums, *coefficient, self.function(i));
        }
        sums
    }

    /// The convolution kernel with these coefficients.
    pub(super) fn kernel(&self, coefficients: &[f64]) -> Array2<f32> {
        let sums = self.sum_of(coefficients);
        // The functions are applied as correlations, so the kernel is their mirror image.
        let taps = sums.into_iter().rev().map(|tap| tap as f32).collect();
        Array2::from_shape_vec((self.side(), self.side()), taps).expect("a function is a square")
    }

    /// `source` correlated with each function and multiplied by `factors`, for consecutive pixels
    /// of a row. The first pixel's square has its corner at `[y, x]`. Function `i` goes to `out[i *
    /// stride..]`, and up to 7 values after it are overwritten.
    pub(super) fn apply(
        &self,
        source: ArrayView2<f64>,
        [y, x]: [usize; 2],
        factors: &[f64],
        out: &mut [f64],
        stride: usize,
    ) {
        let (n, width) = (factors.len(), source.ncols());
        let source = &source.to_slice().expect("the source is row-major")[y * width + x..];
        let whole_vectors = n.next_multiple_of(8);
        let length = whole_vectors + 2 * self.radius;
        let mut lines = vec![0.0; self.profiles.len() * length];
        let mut taps: Vec<_> =
            self.profiles.iter().enumerate().map(|(i, own)| (i * length, &own[..])).collect();
        weighted_sums(&mut lines, n + 2 * self.radius, source, &taps, width);
        for (line, users) in lines.chunks(length).zip(&self.users) {
            taps.clear();
            taps.extend(users.iter().map(|&i| (i * stride, &self.profiles[self.pairs[i].0][..])));
            weighted_sums(out, whole_vectors, line, &taps, 1);
        }
        vectorised(
            #[inline(always)]
            || {
                let ((unit, others), scale) = (out.split_at_mut(stride), self.sums[0].recip());
                unit.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor * scale);
                for (run, sum) in others.chunks_mut(stride).zip(&self.sums[1..]) {
                    for ((value, factor), unit) in run.iter_mut().zip(factors).zip(&*unit) {
                        *value = *value * factor - sum * unit;
                    }
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::papers_basis;
    use super::*;
    use crate::numeric::linalg::dot;
    use crate::testing::normal_noise;

    #[test]
    fn the_papers_basis_has_49_functions_of_which_one_carries_flux() {
        let basis = papers_basis();
        assert_eq!(basis.count(), 49);
        for i in 0..49 {
            let sum: f64 = basis.function(i).iter().sum();
            assert!((sum - f64::from(i == 0)).abs() < 1e-12);
        }
    }

    #[test]
    fn the_separable_passes_equal_the_plain_correlation() {
        let basis =
            Basis::new(3, &[Component::gaussian(0.8, 3), Component::gaussian(2.0, 2)]).unwrap();
        let source = normal_noise((7, 50), 1).mapv(f64::from);
        let mut applied = vec![0.0; 48 * basis.count()];
        basis.apply(source.view(), [0, 0], &[2.0; 44], &mut applied, 48);
        for (pixel, patch) in source.windows((7, 7)).into_iter().enumerate() {
            let patch: Vec<f64> = patch.iter().copied().collect();
            for i in 0..basis.count() {
                let expected = 2.0 * dot(&patch, basis.function(i));
                assert!((applied[48 * i + pixel] - expected).abs() < 1e-12);
            }
        }
    }
}
