//! Sums of products along one axis.

use pulp::{Simd, WithSimd};

use super::{ARCH, Real, vectorised};

/// `out[i] = sum over t of taps[t] * source[i + t * step]`.
pub fn weighted_sum<T: Real>(out: &mut [T], source: &[T], taps: &[T], step: usize) {
    ARCH.dispatch(WeightedSum { out, source, taps, step });
}

struct WeightedSum<'a, T> {
    out: &'a mut [T],
    source: &'a [T],
    taps: &'a [T],
    step: usize,
}

impl<T: Real> WeightedSum<'_, T> {
    /// `VECTORS` sums from `start` on, which stay in registers while the taps stream past.
    #[inline(always)]
    fn block<S: Simd, const VECTORS: usize>(&mut self, simd: S, start: usize) -> usize {
        let width = VECTORS * T::lanes::<S>();
        let mut sums = [T::zero().splat(simd); VECTORS];
        for (t, tap) in self.taps.iter().enumerate() {
            let (tap, values) = (tap.splat(simd), &self.source[start + t * self.step..][..width]);
            for (i, sum) in sums.iter_mut().enumerate() {
                *sum = T::fused(simd, [tap, T::load::<S>(values, i), *sum]);
            }
        }
        T::store::<S>(&mut self.out[start..], &sums);
        start + width
    }
}

impl<T: Real> WithSimd for WeightedSum<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (n, lanes) = (self.out.len(), T::lanes::<S>());
        let mut done = 0;
        // A last block is moved back to end with the output, and repeats a few sums.
        while done < n {
            let fits = |vectors: usize| n >= vectors * lanes && 2 * (n - done) > vectors * lanes;
            done = if fits(8) {
                self.block::<S, 8>(simd, done.min(n - 8 * lanes))
            } else if fits(4) {
                self.block::<S, 4>(simd, done.min(n - 4 * lanes))
            } else if fits(2) {
                self.block::<S, 2>(simd, done.min(n - 2 * lanes))
            } else if n >= lanes {
                self.block::<S, 1>(simd, done.min(n - lanes))
            } else {
                self.block::<_, 1>(pulp::Scalar::new(), done)
            };
        }
    }
}

pub fn add_scaled<T: Real>(sums: &mut [T], factor: T, values: &[T]) {
    vectorised(
        #[inline(always)]
        || sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum = *sum + factor * value),
    );
}

/// The sum of the products. Partial sums keep `f32` good to about one part in a million.
pub fn dot<T: Real + Into<f64>>(a: &[T], b: &[T]) -> f64 {
    vectorised(
        #[inline(always)]
        || {
            let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b[..a.len()].as_chunks::<16>());
            let mut sums = [T::zero(); 16];
            for (a, b) in a.iter().zip(b) {
                for lane in 0..16 {
                    sums[lane] = sums[lane] + a[lane] * b[lane];
                }
            }
            let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| (a * b).into()).sum::<f64>();
            sums.into_iter().map(Into::into).sum::<f64>() + rest
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn weighted_sum_matches_the_plain_sum() {
        let source: Vec<f64> = normal_noise((1, 200), 3).iter().map(|&v| v.into()).collect();
        for n in 0..150 {
            let mut out = vec![0.0; n];
            weighted_sum(&mut out, &source, &[2.0, -1.0, 0.5], 9);
            for (i, found) in out.iter().enumerate() {
                let expected = 2.0 * source[i] - source[i + 9] + 0.5 * source[i + 18];
                assert!((found - expected).abs() < 1e-12);
            }
        }
    }
}
