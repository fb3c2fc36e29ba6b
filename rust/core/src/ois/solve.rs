//! From the tiles' equations to a kernel for the whole frame.

use faer::Mat;
use ndarray::Array3;
use rayon::prelude::*;

use super::basis::Basis;
use super::kernel::{Kernel, Layout};
use super::normal::Equations;
use crate::error::{Error, Result};
use crate::linalg::Solver;
use crate::polynomial::{monomials, powers, term_count};
use crate::stats::median_of;

const FOLDS: usize = 4;
/// The share of the whole frame's mean tile that is added to each free tile.
const LEAN: f64 = 0.01;

/// Kernel coefficients that are polynomials of position: a row of them for each monomial.
struct Surface {
    degree: usize,
    rows: Vec<Vec<f64>>,
}

/// The tiles' equations summed with the weight of each monomial, up to twice the degree.
#[derive(Clone)]
struct Moments {
    matrices: Vec<Mat<f64>>,
    rhs: Vec<Vec<f64>>,
}

/// The tiles of one frame, each weighted by the inverse of its own mean squared residual.
///
/// That is the likelihood when the variance of a tile is unknown. A tile with a bright variable
/// or an artefact then loses its say, and so does one where the frame's noise is large.
pub struct Problem<'a> {
    tiles: &'a [Equations],
    weights: Vec<f64>,
    dim: (usize, usize),
    scale_degree: usize,
}

impl<'a> Problem<'a> {
    pub fn new(tiles: &'a [Equations], dim: (usize, usize), scale_degree: usize) -> Result<Self> {
        let weights = tiles.iter().map(|_| 1.0).collect();
        let mut problem = Self { tiles, weights, dim, scale_degree };
        for _ in 0..4 {
            problem.reweight(&problem.fit(0)?);
        }
        Ok(problem)
    }

    /// The mean squared residual of a tile. The floor keeps a perfect tile from taking over.
    fn variance(&self, tile: &Equations, surface: &Surface) -> f64 {
        let terms = monomials(surface.degree, tile.position.0, tile.position.1, self.dim);
        let coefficients: Vec<f64> = (0..tile.rhs.len())
            .map(|i| terms.iter().zip(&surface.rows).map(|(term, row)| term * row[i]).sum())
            .collect();
        tile.chi2(&coefficients).max(0.5 * tile.noise + 1e-12 * tile.total + 1e-30)
            / tile.pixels as f64
    }

    fn reweight(&mut self, surface: &Surface) {
        self.weights = self.tiles.iter().map(|tile| self.variance(tile, surface).recip()).collect();
    }

    fn moments(&self, degree: usize, keep: impl Fn(usize) -> bool + Sync) -> Moments {
        let n = self.tiles[0].rhs.len();
        let terms: Vec<_> = self
            .tiles
            .iter()
            .map(|t| monomials(2 * degree, t.position.0, t.position.1, self.dim))
            .collect();
        let moment = |term: usize| {
            let (mut matrix, mut rhs) = (Mat::zeros(n, n), vec![0.0; n]);
            for (number, tile) in self.tiles.iter().enumerate().filter(|&(number, _)| keep(number))
            {
                let factor = self.weights[number] * terms[number][term];
                let add = |sums: &mut [f64], values: &[f64]| {
                    sums.iter_mut().zip(values).for_each(|(s, v)| *s += factor * v)
                };
                (0..n).for_each(|i| add(matrix.col_as_slice_mut(i), tile.matrix.col_as_slice(i)));
                add(&mut rhs, &tile.rhs);
            }
            (matrix, rhs)
        };
        let (matrices, rhs) = (0..term_count(2 * degree)).into_par_iter().map(moment).unzip();
        Moments { matrices, rhs }
    }

    fn solve(&self, moments: &Moments, degree: usize) -> Result<Surface> {
        let n = moments.rhs[0].len();
        // The unknowns as (monomial, its powers, basis function). Function 0 is the flux scale.
        let unknowns: Vec<_> = (powers(degree).enumerate())
            .flat_map(|(term, power)| {
                (usize::from(term >= term_count(self.scale_degree))..n)
                    .map(move |i| (term, power, i))
            })
            .collect();
        let matrix = Mat::from_fn(unknowns.len(), unknowns.len(), |a, b| {
            let ((_, p, i), (_, q, j)) = (unknowns[a], unknowns[b]);
            let total = p.0 + p.1 + q.0 + q.1;
            moments.matrices[total * (total + 1) / 2 + p.1 + q.1][(i, j)]
        });
        let rhs: Vec<f64> = unknowns.iter().map(|&(term, _, i)| moments.rhs[term][i]).collect();
        let solution =
            Solver::new(matrix.as_ref()).ok_or(Error::Degenerate("the kernel"))?.solve(&rhs);
        let mut rows = vec![vec![0.0; n]; term_count(degree)];
        unknowns.iter().zip(solution).for_each(|(&(term, _, i), value)| rows[term][i] = value);
        Ok(Surface { degree, rows })
    }

    fn fit(&self, degree: usize) -> Result<Surface> {
        self.solve(&self.moments(degree, |_| true), degree)
    }

    /// The degree, up to `most`, whose kernel best predicts tiles that it was not fitted to.
    pub fn best_degree(&self, most: usize) -> usize {
        let most =
            (0..=most).rfind(|&degree| self.tiles.len() >= 3 * term_count(degree)).unwrap_or(0);
        if most == 0 {
            return 0;
        }
        // Hashed, so that a fold is never a stripe of the frame.
        let fold_of =
            |number: usize| (number + (number / FOLDS).wrapping_mul(2_654_435_761) / 128) % FOLDS;
        let losses = |fold: usize| -> Vec<f64> {
            let moments = self.moments(most, |number| fold_of(number) != fold);
            let held_out =
                || self.tiles.iter().enumerate().filter(|&(number, _)| fold_of(number) == fold);
            let loss = |surface| {
                held_out().map(|(_, t)| t.pixels as f64 * self.variance(t, &surface).ln()).sum()
            };
            (0..=most)
                .map(|degree| self.solve(&moments, degree).map_or(f64::INFINITY, loss))
                .collect()
        };
        let losses: Vec<Vec<f64>> = (0..FOLDS).into_par_iter().map(losses).collect();
        let total = |degree: usize| losses.iter().map(|fold| fold[degree]).sum::<f64>();
        (0..=most).min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or(0)
    }

    /// A kernel whose coefficients are polynomials of `degree`.
    pub fn smooth_kernel(mut self, basis: &Basis, degree: usize) -> Result<Kernel> {
        if degree > 0 {
            self.reweight(&self.fit(degree)?);
        }
        Kernel::new(planes(basis, &self.fit(degree)?.rows), Layout::Polynomial, self.dim)
    }

    /// A kernel of its own for each tile of about `size`. A tile with few stars leans on the rest.
    pub fn tiled_kernel(self, basis: &Basis, size: usize, count: usize) -> Result<Kernel> {
        let moments = self.moments(0, |_| true);
        let mut rows = vec![self.solve(&moments, 0)?.rows.remove(0); count];
        let typical = median_of(self.weights.iter().copied());
        let share = LEAN / self.tiles.len() as f64;
        for (tile, weight) in self.tiles.iter().zip(&self.weights) {
            let weight = weight.min(typical);
            let matrix =
                faer::Scale(weight) * &tile.matrix + faer::Scale(share) * &moments.matrices[0];
            let rhs: Vec<f64> = tile
                .rhs
                .iter()
                .zip(&moments.rhs[0])
                .map(|(own, all)| weight * own + share * all)
                .collect();
            if let Some(solver) = Solver::new(matrix.as_ref()) {
                rows[tile.tile] = solver.solve(&rhs);
            }
        }
        Kernel::new(planes(basis, &rows), Layout::Tiles(size), self.dim)
    }
}

fn planes(basis: &Basis, rows: &[Vec<f64>]) -> Array3<f32> {
    let mut planes = Array3::zeros((rows.len(), basis.side(), basis.side()));
    planes.outer_iter_mut().zip(rows).for_each(|(mut plane, row)| plane.assign(&basis.kernel(row)));
    planes
}
