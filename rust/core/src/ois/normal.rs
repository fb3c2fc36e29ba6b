//! The normal equations of one tile: the kernel's basis, and a plane of background.
//!
//! The matrix depends on the reference alone and is built once. For each frame it loses the
//! pixels that the frame cannot supply, and gains a right-hand side.

use faer::{Accum, Mat, Par};
use ndarray::{Array2, ArrayView2, Zip, s};

use super::basis::Basis;
use super::reference::Reference;
use crate::frame::{Frame, Window};
use crate::linalg::{Solver, dot, gram};
use crate::simd::correlate;

/// The background's terms: 1, x and y.
const PLANE: usize = 3;

pub struct Tile {
    pub window: Window,
    /// The mean position of the tile's starlight, which is where its kernel is measured.
    pub position: (f64, f64),
    /// `None` if no pixel of the tile has weight.
    matrix: Option<Mat<f64>>,
}

/// A tile's equations for one frame, with the background eliminated.
#[derive(Clone)]
pub struct Equations {
    pub tile: usize,
    pub position: (f64, f64),
    pub matrix: Mat<f64>,
    pub rhs: Vec<f64>,
    /// Chi-square of a kernel of zeros.
    pub total: f64,
    /// The chi-square that the frame's noise alone would leave.
    pub noise: f64,
    pub pixels: usize,
}

impl Equations {
    pub fn chi2(&self, coefficients: &[f64]) -> f64 {
        let term = |(i, c): (usize, &f64)| {
            c * (dot(self.matrix.col_as_slice(i), coefficients) - 2.0 * self.rhs[i])
        };
        self.total + coefficients.iter().enumerate().map(term).sum::<f64>()
    }
}

impl Tile {
    pub fn new(window: Window, reference: &Reference, basis: &Basis) -> Self {
        let weight = reference.weight.slice(window.slice());
        let (mut total, mut x, mut y) = (0.0, 0.0, 0.0);
        for at in window.pixels() {
            let information =
                f64::from(reference.weight[at]) * f64::from(reference.starlight[at]).powi(2);
            (total, x, y) = (
                total + information,
                x + information * at[1] as f64,
                y + information * at[0] as f64,
            );
        }
        let position = if total > 0.0 { (x / total, y / total) } else { window.centre() };
        let mut tile = Self { window, position, matrix: None };
        tile.matrix =
            weight.iter().any(|&w| w > 0.0).then(|| tile.accumulate(reference, basis, weight));
        tile
    }

    fn plane_terms(&self, y: usize, x: usize) -> [f64; PLANE] {
        let (height, width) = self.window.dim();
        [1.0, x as f64 / width as f64 - 0.5, y as f64 / height as f64 - 0.5]
    }

    /// The normal matrix of the whole tile with these weights.
    fn accumulate(
        &self,
        reference: &Reference,
        basis: &Basis,
        weight: ArrayView2<f32>,
    ) -> Mat<f64> {
        let mut design = basis.apply(reference.under(&reference.image, &self.window), PLANE);
        let pixels = weight.indexed_iter().map(|((y, x), &weight)| (y, x, weight));
        self.finish(&mut design, pixels)
    }

    /// The normal matrix of a few pixels, given as (y, x, weight) within the tile.
    fn accumulate_few(
        &self,
        reference: &Reference,
        basis: &Basis,
        pixels: &[(usize, usize, f32)],
    ) -> Mat<f64> {
        let (source, side) = (reference.under(&reference.image, &self.window), basis.side());
        let mut patches = Mat::zeros(side * side, pixels.len());
        for (i, &(y, x, _)) in pixels.iter().enumerate() {
            let patch = source.slice(s![y..y + side, x..x + side]);
            for (out, row) in patches.col_as_slice_mut(i).chunks_mut(side).zip(patch.rows()) {
                out.iter_mut().zip(row).for_each(|(out, &value)| *out = f64::from(value));
            }
        }
        let mut design = Mat::zeros(pixels.len(), basis.count() + PLANE);
        let kernel_part = design.subcols_mut(0, basis.count());
        faer::linalg::matmul::matmul(
            kernel_part,
            Accum::Replace,
            patches.transpose(),
            &basis.functions,
            1.0,
            Par::Seq,
        );
        self.finish(&mut design, pixels.iter().copied())
    }

    /// Fills in the background's columns of `design`, weights its rows and multiplies out.
    fn finish(
        &self,
        design: &mut Mat<f64>,
        pixels: impl Iterator<Item = (usize, usize, f32)>,
    ) -> Mat<f64> {
        let first = design.ncols() - PLANE;
        let mut roots = Vec::with_capacity(design.nrows());
        for (row, (y, x, weight)) in pixels.enumerate() {
            roots.push(f64::from(weight).sqrt());
            for (i, term) in self.plane_terms(y, x).into_iter().enumerate() {
                design[(row, first + i)] = term;
            }
        }
        for i in 0..design.ncols() {
            design
                .col_as_slice_mut(i)
                .iter_mut()
                .zip(&roots)
                .for_each(|(value, root)| *value *= root);
        }
        gram(design.as_ref())
    }

    /// The equations for `frame`, from the pixels where `allowed` holds, if there are enough.
    pub fn equations(
        &self,
        number: usize,
        reference: &Reference,
        basis: &Basis,
        frame: &Frame,
        allowed: ArrayView2<bool>,
    ) -> Option<Equations> {
        let whole = self.matrix.as_ref()?;
        let mut weight = reference.weight.slice(self.window.slice()).to_owned();
        let mut lost = Vec::new();
        Zip::indexed(&mut weight).and(allowed.slice(self.window.slice())).for_each(
            |(y, x), weight, &allowed| {
                if !allowed && *weight > 0.0 {
                    lost.push((y, x, std::mem::take(weight)));
                }
            },
        );
        let pixels = weight.iter().filter(|&&w| w > 0.0).count();
        if pixels < 30 {
            return None;
        }
        // A single pixel costs about eight times as much as one among all, whose passes are separable.
        let matrix = match lost.len() {
            0 => whole.clone(),
            n if 8 * n < weight.len() && n < pixels => {
                whole - self.accumulate_few(reference, basis, &lost)
            }
            _ => self.accumulate(reference, basis, weight.view()),
        };

        let (data, error) =
            (frame.data.slice(self.window.slice()), frame.error.slice(self.window.slice()));
        let weighted_sum = |plane: ArrayView2<f32>, f: fn(f64) -> f64| {
            Zip::from(&weight).and(plane).fold(0.0, |sum, &w, &v| sum + f64::from(w) * f(v.into()))
        };
        // The plane absorbs the mean. Taking it out first keeps chi-square free of cancellation.
        let mean = weighted_sum(data, |v| v) / weighted_sum(data, |_| 1.0);
        let (mut total, mut plane_rhs) = (0.0, [0.0; PLANE]);
        let weighted = Array2::from_shape_fn(weight.dim(), |(y, x)| {
            let value = f64::from(data[[y, x]]) - mean;
            let weighted = f64::from(weight[[y, x]]) * value;
            total += weighted * value;
            plane_rhs
                .iter_mut()
                .zip(self.plane_terms(y, x))
                .for_each(|(sum, term)| *sum += weighted * term);
            weighted
        });
        // Every basis function's right-hand side follows from this one cross-correlation.
        let source = reference.under(&reference.image, &self.window).mapv(f64::from);
        let cross: Vec<f64> =
            correlate::<f64, 8>(source.view(), weighted.view()).iter().copied().collect();
        let n = basis.count();
        let rhs = |i: usize| dot(basis.functions.col_as_slice(i), &cross);

        let plane = Solver::new(matrix.submatrix(n, n, PLANE, PLANE))?;
        let coupling = |i: usize| &matrix.col_as_slice(i)[n..];
        let response: Vec<Vec<f64>> = (0..n).map(|i| plane.solve(coupling(i))).collect();
        Some(Equations {
            tile: number,
            position: self.position,
            matrix: Mat::from_fn(n, n, |i, j| matrix[(i, j)] - dot(coupling(i), &response[j])),
            rhs: (0..n).map(|i| rhs(i) - dot(&response[i], &plane_rhs)).collect(),
            total: total - dot(&plane.solve(&plane_rhs), &plane_rhs),
            noise: weighted_sum(error, |e| e * e),
            pixels,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::LeastSquares;
    use crate::testing::{random_stars, star_field};

    /// The corrected and reduced equations give what a plain fit of all 52 terms gives.
    #[test]
    fn the_solution_equals_that_of_the_plain_design_matrix() {
        let stars = random_stars(60, 80, 1);
        let reference = Reference::new(&star_field(&stars, 80, 2.4, 2), 10, 0.0, true);
        let frame = star_field(&stars, 80, 3.2, 3);
        let basis = Basis::new(10, &[(1.0, 6), (3.0, 4), (9.0, 2)]).unwrap();
        let tile = Tile::new(Window { y: 5..70, x: 12..70 }, &reference, &basis);
        for every in [usize::MAX, 50, 3] {
            let allowed = Array2::from_shape_fn((80, 80), |(y, x)| (y * 80 + x + 1) % every != 0);
            let equations = tile.equations(0, &reference, &basis, &frame, allowed.view()).unwrap();
            let found = Solver::new(equations.matrix.as_ref()).unwrap().solve(&equations.rhs);

            let mut plain = LeastSquares::new(52);
            for [y, x] in tile.window.pixels().filter(|&at| allowed[at]) {
                let patch: Vec<f64> = reference
                    .image
                    .slice(s![y..y + 21, x..x + 21])
                    .iter()
                    .map(|&v| v.into())
                    .collect();
                let mut terms: Vec<f64> =
                    (0..49).map(|i| dot(&patch, basis.functions.col_as_slice(i))).collect();
                terms.extend([1.0, x as f64 - 40.0, y as f64 - 40.0]);
                plain.add(&terms, frame.data[[y, x]].into(), reference.weight[[y, x]].into());
            }
            let expected = plain.solve().unwrap();
            let difference = basis.kernel(&found) - basis.kernel(&expected[..49]);
            assert!(difference.iter().all(|d| d.abs() < 1e-5), "every {every}");
            assert!((equations.chi2(&found) / equations.noise - 1.0).abs() < 0.2);
        }
    }
}
