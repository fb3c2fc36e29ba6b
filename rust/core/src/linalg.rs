//! Symmetric linear systems, as least squares produces them.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::solvers::{Llt, Solve};
use faer::{Accum, Mat, MatRef, Par, Side};

/// Added to the unit diagonal. It is far above rounding, and far below any term that data
/// determine: it only picks zero for combinations of parameters that have no effect.
const RIDGE: f64 = 1e-12;

/// A factored normal matrix. Only the lower triangle of the matrix is read.
pub struct Solver {
    factor: Llt<f64>,
    scale: Vec<f64>,
}

impl Solver {
    pub fn new(matrix: MatRef<f64>) -> Option<Self> {
        let n = matrix.nrows();
        let scale: Vec<f64> = (0..n)
            .map(|i| if matrix[(i, i)] > 0.0 { matrix[(i, i)].sqrt().recip() } else { 0.0 })
            .collect();
        // Rounding can leave a singular matrix slightly indefinite; a larger ridge mends that.
        let factor = [RIDGE, 1e3 * RIDGE, 1e6 * RIDGE].into_iter().find_map(|ridge| {
            let entry = |i: usize, j: usize| {
                if i == j { 1.0 + ridge } else { matrix[(i, j)] * scale[i] * scale[j] }
            };
            Mat::from_fn(n, n, entry).llt(Side::Lower).ok()
        })?;
        Some(Self { factor, scale })
    }

    pub fn solve(&self, rhs: &[f64]) -> Vec<f64> {
        let mut x = Mat::from_fn(rhs.len(), 1, |i, _| rhs[i] * self.scale[i]);
        self.factor.solve_in_place(&mut x);
        self.scale.iter().enumerate().map(|(i, scale)| x[(i, 0)] * scale).collect()
    }

    /// Column `i` of the inverse, which is the covariance of parameter `i` with each other.
    pub fn covariance(&self, i: usize) -> Vec<f64> {
        let mut unit = vec![0.0; self.scale.len()];
        unit[i] = 1.0;
        self.solve(&unit)
    }
}

/// Adds the transpose of `design` times `design` to the lower triangle of `sums`.
pub fn add_gram(sums: &mut Mat<f64>, design: MatRef<f64>) {
    use BlockStructure::{Rectangular, TriangularLower};
    let lhs = design.transpose();
    matmul(sums, TriangularLower, Accum::Add, lhs, Rectangular, design, Rectangular, 1.0, Par::Seq);
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The normal equations of a small weighted linear fit, built one observation at a time.
pub struct LeastSquares {
    matrix: Mat<f64>,
    pub rhs: Vec<f64>,
}

impl LeastSquares {
    pub fn new(parameters: usize) -> Self {
        Self { matrix: Mat::zeros(parameters, parameters), rhs: vec![0.0; parameters] }
    }

    pub fn add(&mut self, terms: &[f64], value: f64, weight: f64) {
        for (j, &term) in terms.iter().enumerate() {
            let weighted = weight * term;
            self.rhs[j] += weighted * value;
            for (entry, other) in self.matrix.col_as_slice_mut(j)[j..].iter_mut().zip(&terms[j..]) {
                *entry += weighted * other;
            }
        }
    }

    pub fn solver(&self) -> Option<Solver> {
        Solver::new(self.matrix.as_ref())
    }

    pub fn solve(&self) -> Option<Vec<f64>> {
        let solution = self.solver()?.solve(&self.rhs);
        solution.iter().all(|v| v.is_finite()).then_some(solution)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_and_its_textbook_error_are_recovered_beside_an_idle_parameter() {
        let mut fit = LeastSquares::new(3);
        for x in [-1.0, 0.0, 1.0] {
            fit.add(&[1.0, x, 0.0], 2.0 + 3.0 * x, 4.0);
        }
        let solution = fit.solve().unwrap();
        assert!((solution[0] - 2.0).abs() < 1e-9 && (solution[1] - 3.0).abs() < 1e-9);
        assert_eq!(solution[2], 0.0);
        assert!((fit.solver().unwrap().covariance(1)[1] - 1.0 / 8.0).abs() < 1e-9);
    }
}
