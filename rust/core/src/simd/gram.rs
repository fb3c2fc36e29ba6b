//! The products of every pair of rows: a symmetric rank-k update.

use ndarray::Array2;
use pulp::{Simd, WithSimd};

use super::{ARCH, Real};

/// The sums that stay in registers. With their operands they fill the 16 of AVX2.
const ROWS: usize = 3;
const COLUMNS: usize = 4;

/// Adds the dot product of rows `i` and `j` to `sums[[i, j]]`, for `j >= i`. The rows have `length`
/// values, and begin `stride` apart.
pub fn add_gram(sums: &mut Array2<f64>, rows: &[f64], length: usize, stride: usize) {
    ARCH.dispatch(Gram { sums, rows, length, stride });
}

struct Gram<'a> {
    sums: &'a mut Array2<f64>,
    rows: &'a [f64],
    length: usize,
    stride: usize,
}

impl WithSimd for Gram<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let n = self.sums.nrows();
        // A block that reaches past the matrix repeats its last row.
        let row = |i: usize| &self.rows[i.min(n - 1) * self.stride..][..self.length];
        for i in (0..n).step_by(ROWS) {
            for j in (i..n).step_by(COLUMNS) {
                let left = [row(i), row(i + 1), row(i + 2)];
                let block = block(simd, left, [row(j), row(j + 1), row(j + 2), row(j + 3)]);
                for (i, products) in (i..n).zip(block) {
                    for (j, product) in (j..n).zip(products).filter(|&(j, _)| j >= i) {
                        self.sums[[i, j]] += product;
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn block<S: Simd>(
    simd: S,
    left: [&[f64]; ROWS],
    right: [&[f64]; COLUMNS],
) -> [[f64; COLUMNS]; ROWS] {
    let mut sums = [[simd.splat_f64s(0.0); COLUMNS]; ROWS];
    let vectors = left[0].len() / f64::lanes::<S>();
    for k in 0..vectors {
        for column in 0..COLUMNS {
            let b = f64::load::<S>(right[column], k);
            for row in 0..ROWS {
                let a = f64::load::<S>(left[row], k);
                sums[row][column] = simd.mul_add_e_f64s(a, b, sums[row][column]);
            }
        }
    }
    let (mut out, done) = ([[0.0; COLUMNS]; ROWS], vectors * f64::lanes::<S>());
    for row in 0..ROWS {
        for column in 0..COLUMNS {
            let rest = left[row][done..].iter().zip(&right[column][done..]).map(|(a, b)| a * b);
            out[row][column] = simd.reduce_sum_f64s(sums[row][column]) + rest.sum::<f64>();
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use ndarray::s;

    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn the_upper_triangle_is_ndarrays_matrix_product() {
        for (n, length) in (1..15).flat_map(|n| [0, 3, 8, 29].map(|length| (n, length))) {
            let rows = normal_noise((n, 32), 1).mapv(f64::from);
            let (mut sums, used) = (Array2::ones((n, n)), rows.slice(s![.., ..length]));
            add_gram(&mut sums, rows.as_slice().unwrap(), length, 32);
            for ((i, j), product) in used.dot(&used.t()).indexed_iter() {
                assert!((sums[[i, j]] - 1.0 - product * f64::from(j >= i)).abs() < 1e-12);
            }
        }
    }
}
