//! The inner loops that all filters, convolutions and profiles share.
//!
//! Each is compiled for several instruction sets and chosen at run time. A block of sums
//! stays in vector registers while the taps stream past.

use multiversion::{multiversion, target::target_cfg_f};
use ndarray::{Array2, ArrayView2, s};
use num_traits::Float;

/// `a * b + c`, fused only where the processor can do so without a library call.
#[inline(always)]
fn multiply_add<T: Float>(a: T, b: T, c: T, fused: bool) -> T {
    if fused { a.mul_add(b, c) } else { a * b + c }
}

/// `out[i] = sum over t of taps[t] * source[i + t * step]`.
#[multiversion(targets("x86_64+avx512f+avx512vl+avx2+fma", "x86_64+avx2+fma"))]
pub fn weighted_sum<T: Float>(out: &mut [T], source: &[T], taps: &[T], step: usize) {
    const LANES: usize = 32;
    let fused = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    let n = out.len();
    if n < LANES {
        for (i, value) in out.iter_mut().enumerate() {
            *value = (taps.iter().enumerate()).fold(T::zero(), |sum, (t, &tap)| {
                multiply_add(tap, source[i + t * step], sum, fused)
            });
        }
        return;
    }
    // The last block is moved back to end with the output, and repeats a few sums.
    for start in (0..n).step_by(LANES).map(|start| start.min(n - LANES)) {
        let mut sums = [T::zero(); LANES];
        for (t, &tap) in taps.iter().enumerate() {
            let values = &source[start + t * step..][..LANES];
            for lane in 0..LANES {
                sums[lane] = multiply_add(tap, values[lane], sums[lane], fused);
            }
        }
        out[start..start + LANES].copy_from_slice(&sums);
    }
}

/// The sum of the products. Sixteen partial sums keep `f32` good to about one part in a million.
#[multiversion(targets("x86_64+avx512f+avx512vl+avx2+fma", "x86_64+avx2+fma"))]
pub fn dot(a: &[f32], b: &[f32]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0f32; 16];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..16 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b);
    sums.into_iter().chain(rest).map(f64::from).sum()
}

/// The natural logarithm of a positive normal number, to 1e-7, in operations that vectorise.
#[inline(always)]
pub fn ln(x: f32) -> f32 {
    // Split off the power of two that leaves a factor between 0.71 and 1.41.
    let exponent = (x.to_bits() as i32 - 0x3f35_04f3) >> 23;
    let factor = f32::from_bits((x.to_bits() as i32 - (exponent << 23)) as u32);
    let s = (factor - 1.0) / (factor + 1.0);
    let s2 = s * s;
    let series = 2.0 + s2 * (2.0 / 3.0 + s2 * (2.0 / 5.0 + s2 * (2.0 / 7.0 + s2 * (2.0 / 9.0))));
    s * series + exponent as f32 * std::f32::consts::LN_2
}

/// The exponential of a number that is not positive, in operations that vectorise.
/// It stops falling at 1e-15, so that its powers never become slow subnormal numbers.
#[inline(always)]
pub fn decay(x: f32) -> f32 {
    // Adding this leaves the nearest integer in the lowest bits.
    const ROUND: f32 = 12_582_912.0;
    let x = if x > -34.0 { x } else { -34.0 };
    let shifted = x * std::f32::consts::LOG2_E + ROUND;
    let r = x - (shifted - ROUND) * std::f32::consts::LN_2;
    let tail = 1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0));
    let series = 1.0 + r * (1.0 + r * (0.5 + r * (1.0 / 6.0 + r * tail)));
    f32::from_bits(series.to_bits().wrapping_add(shifted.to_bits() << 23))
}

/// `out[y, x] = sum over v, u of taps[v, u] * source[y + v, x + u]`, wherever the taps fit.
///
/// `LANES` columns are summed at once; 64 bytes' worth fills one AVX-512 register.
pub fn correlate<T: Float, const LANES: usize>(
    source: ArrayView2<T>,
    taps: ArrayView2<T>,
) -> Array2<T> {
    let (rows, columns) = (source.nrows() + 1 - taps.nrows(), source.ncols() + 1 - taps.ncols());
    let whole = (rows.next_multiple_of(ROWS), columns.next_multiple_of(LANES));
    let mut padded = Array2::zeros((whole.0 + taps.nrows() - 1, whole.1 + taps.ncols() - 1));
    padded.slice_mut(s![..source.nrows(), ..source.ncols()]).assign(&source);

    // For each source row and column offset, the tap that each of the ROWS output rows needs.
    let mut staggered = vec![[T::zero(); ROWS]; (taps.nrows() + ROWS - 1) * taps.ncols()];
    for ((v, u), &tap) in taps.indexed_iter() {
        for row in 0..ROWS {
            staggered[(v + row) * taps.ncols() + u][row] = tap;
        }
    }
    let mut out = Array2::zeros(whole);
    correlate_blocks::<T, LANES>(
        out.as_slice_mut().expect("a new array is row-major"),
        whole.1,
        padded.as_slice().expect("a new array is row-major"),
        &staggered,
        taps.ncols(),
    );
    out.slice_move(s![..rows, ..columns])
}

/// Output rows that share each load from the source.
const ROWS: usize = 4;

#[multiversion(targets("x86_64+avx512f+avx512vl+avx2+fma", "x86_64+avx2+fma"))]
fn correlate_blocks<T: Float, const LANES: usize>(
    out: &mut [T],
    width: usize,
    source: &[T],
    staggered: &[[T; ROWS]],
    tap_columns: usize,
) {
    let fused = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    let stride = width + tap_columns - 1;
    for (band, out) in out.chunks_exact_mut(ROWS * width).enumerate() {
        for x in (0..width).step_by(LANES) {
            let mut sums = [[T::zero(); LANES]; ROWS];
            for (v, taps) in staggered.chunks_exact(tap_columns).enumerate() {
                let line = &source[(band * ROWS + v) * stride + x..][..LANES + tap_columns - 1];
                for (taps, values) in taps.iter().zip(line.windows(LANES)) {
                    for row in 0..ROWS {
                        for lane in 0..LANES {
                            sums[row][lane] =
                                multiply_add(taps[row], values[lane], sums[row][lane], fused);
                        }
                    }
                }
            }
            for (row, sums) in sums.iter().enumerate() {
                out[row * width + x..][..LANES].copy_from_slice(sums);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn correlation_matches_the_plain_sum() {
        for (source, taps) in [((40, 71), (7, 5)), ((3, 3), (3, 3)), ((9, 20), (1, 4))] {
            let source = normal_noise(source, 1).mapv(f64::from);
            let taps = normal_noise(taps, 2).mapv(f64::from);
            let out = correlate::<f64, 16>(source.view(), taps.view());
            assert_eq!(out.len(), source.windows(taps.dim()).into_iter().count());
            for (found, window) in out.iter().zip(source.windows(taps.dim())) {
                assert!((found - (&window * &taps).sum()).abs() < 1e-12);
            }
        }
    }

    #[test]
    fn the_logarithm_and_the_exponential_match_the_standard_ones() {
        for x in (0..3000).map(|i| i as f32 / 100.0) {
            assert!((decay(-x) / (-x).exp() - 1.0).abs() < 3e-6);
            assert!((ln(1.0 + x * x) - (x * x).ln_1p()).abs() < 1e-6);
        }
    }

    #[test]
    fn weighted_sum_matches_the_plain_sum() {
        let source: Vec<f64> = normal_noise((1, 200), 3).iter().map(|&v| v.into()).collect();
        for n in [1, 31, 32, 77] {
            let mut out = vec![0.0; n];
            weighted_sum(&mut out, &source, &[2.0, -1.0, 0.5], 9);
            for (i, found) in out.iter().enumerate() {
                let expected = 2.0 * source[i] - source[i + 9] + 0.5 * source[i + 18];
                assert!((found - expected).abs() < 1e-12);
            }
        }
    }
}
