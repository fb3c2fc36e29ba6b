//! From the tiles' equations to a kernel for the whole frame.

use ndarray::{Array2, Array3, s};
use rayon::prelude::*;

use super::basis::Basis;
use super::kernel::{Kernel, Layout};
use crate::error::{Error, Result};
use crate::numeric::linalg::Solver;
use crate::numeric::polynomial::{monomials, powers, term_count};
use crate::numeric::simd::{add_scaled, dot};
use crate::numeric::stats::median_of;

const FOLDS: usize = 4;
/// With this many tiles for each term of the highest degree, that degree cannot overfit, and
/// cross-validation is skipped.
const PLENTY: usize = 12;
/// Where each tile has its own kernel, this share of the mean equations of all tiles is added to
/// its own. That regularises a tile with few stars.
const LEAN: f64 = 0.01;

/// What holds the single pixels of a kernel near zero, as a share of their mean diagonal entry: the
/// values among which cross-validation chooses. The first leaves only the smooth functions.
const RIDGES: [f64; 6] = [1e6, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7];

/// A tile's equations for one frame.
pub struct Equations {
    pub tile: usize,
    pub position: (f64, f64),
    /// The weighted products of the basis functions and, last, the frame: their lower triangle,
    /// column by column.
    pub products: Vec<f64>,
    /// The chi-square that the frame's noise alone would leave.
    pub noise: f64,
    pub pixels: usize,
}

/// Column `j` of the `products` of `n` functions and the frame, from its diagonal down.
fn column(products: &[f64], n: usize, j: usize) -> &[f64] {
    &products[j * (2 * n + 3 - j) / 2..][..n + 1 - j]
}

/// Kernel coefficients that are polynomials of position: a row of them for each monomial.
struct Surface {
    degree: usize,
    rows: Vec<Vec<f64>>,
}

/// The tiles' products summed with the weight of each monomial, up to twice the degree.
type Moments = Vec<Vec<f64>>;

/// The tiles of one frame, each weighted by the inverse of its own mean squared residual.
///
/// That maximises the likelihood when the variance of each tile is unknown. A tile with a bright
/// variable, an artefact or much noise then gets little weight.
pub struct Problem<'a> {
    tiles: &'a [&'a Equations],
    /// The number of basis functions.
    n: usize,
    /// Those before the single pixels.
    smooth: usize,
    ridge: f64,
    weights: Vec<f64>,
    dim: (usize, usize),
    scale_degree: usize,
}

impl<'a> Problem<'a> {
    /// There must be at least one tile.
    pub fn new(
        tiles: &'a [&'a Equations],
        basis: &Basis,
        dim: (usize, usize),
        scale_degree: usize,
    ) -> Result<Self> {
        let (n, smooth, weights) = (basis.count(), basis.smooth, vec![1.0; tiles.len()]);
        let mut problem = Self { tiles, n, smooth, ridge: RIDGES[3], weights, dim, scale_degree };
        for _ in 0..3 {
            problem.reweight(&problem.fit(0)?);
        }
        if basis.has_pixels() {
            problem.ridge = problem.best_of(0, &RIDGES.map(|ridge| (0, ridge))).1;
        }
        Ok(problem)
    }

    /// The mean squared residual of a tile. The floor keeps a perfect tile from taking over.
    fn variance(&self, tile: &Equations, surface: &Surface) -> f64 {
        let terms = monomials(surface.degree, tile.position.0, tile.position.1, self.dim);
        let mut factors = vec![0.0; self.n + 1];
        terms
            .iter()
            .zip(&surface.rows)
            .for_each(|(&term, row)| add_scaled(&mut factors, term, row));
        factors[self.n] = -1.0;
        let share = |j: usize| {
            let column = column(&tile.products, self.n, j);
            factors[j] * (2.0 * dot(column, &factors[j..]) - column[0] * factors[j])
        };
        let least = 0.5 * tile.noise + 1e-12 * column(&tile.products, self.n, self.n)[0] + 1e-30;
        (0..=self.n).map(share).sum::<f64>().max(least) / tile.pixels as f64
    }

    fn reweight(&mut self, surface: &Surface) {
        let tiles = self.tiles.par_iter().with_min_len(32);
        self.weights = tiles.map(|tile| self.variance(tile, surface).recip()).collect();
    }

    fn moments(&self, degree: usize, keep: impl Fn(usize) -> bool + Sync) -> Moments {
        let terms = |t: &&Equations| monomials(2 * degree, t.position.0, t.position.1, self.dim);
        let terms: Vec<_> = self.tiles.iter().map(terms).collect();
        let moment = |term: usize| {
            let mut sums = vec![0.0; self.tiles[0].products.len()];
            for (i, tile) in self.tiles.iter().enumerate().filter(|&(i, _)| keep(i)) {
                add_scaled(&mut sums, self.weights[i] * terms[i][term], &tile.products);
            }
            sums
        };
        (0..term_count(2 * degree)).into_par_iter().map(moment).collect()
    }

    fn solve(&self, moments: &[Vec<f64>], degree: usize, ridge: f64) -> Result<Surface> {
        // The unknowns run through the functions for each monomial in turn. Only the first monomial
        // has the single pixels.
        let (n, powers) = (self.n, powers(degree).collect::<Vec<_>>());
        let start = |a: usize| if a == 0 { 0 } else { n + (a - 1) * self.smooth };
        let mut matrix = Array2::zeros((start(powers.len()), start(powers.len())));
        let mut rhs = Vec::new();
        for (b, q) in powers.iter().enumerate() {
            rhs.extend((0..start(b + 1) - start(b)).map(|j| column(&moments[b], n, j)[n - j]));
            for (a, p) in powers.iter().enumerate().skip(b) {
                let total = p.0 + p.1 + q.0 + q.1;
                let products = &moments[total * (total + 1) / 2 + p.1 + q.1];
                let mut block =
                    matrix.slice_mut(s![start(b)..start(b + 1), start(a)..start(a + 1)]);
                let (rows, columns) = block.dim();
                for j in 0..columns {
                    for (i, &product) in (j..rows).zip(column(products, n, j)) {
                        block[(i, j)] = product;
                        if i < columns {
                            block[(j, i)] = product;
                        }
                    }
                }
            }
        }
        let pixels = self.smooth..n;
        let mean = pixels.clone().map(|i| matrix[(i, i)]).sum::<f64>() / pixels.len() as f64;
        pixels.for_each(|i| matrix[(i, i)] += ridge * mean);
        // Function 0 is the flux scale. An unknown without a diagonal entry stays zero.
        (term_count(self.scale_degree)..powers.len())
            .for_each(|a| matrix[(start(a), start(a))] = 0.0);
        let solver = Solver::new(matrix.view()).ok_or(Error::Degenerate("the kernel"))?;
        let solution = solver.solve(&rhs);
        let row = |a: usize| {
            let mut row = solution[start(a)..start(a + 1)].to_vec();
            row.resize(n, 0.0);
            row
        };
        Ok(Surface { degree, rows: (0..powers.len()).map(row).collect() })
    }

    fn fit(&self, degree: usize) -> Result<Surface> {
        self.solve(&self.moments(degree, |_| true), degree, self.ridge)
    }

    /// The degree, up to `most`, whose kernel best predicts tiles that it was not fitted to: k-fold
    /// cross-validation.
    pub fn best_degree(&self, most: usize) -> usize {
        let most =
            (0..=most).rfind(|&degree| self.tiles.len() >= 3 * term_count(degree)).unwrap_or(0);
        if most == 0 || self.tiles.len() >= PLENTY * term_count(most) {
            return most;
        }
        self.best_of(most, &(0..=most).map(|degree| (degree, self.ridge)).collect::<Vec<_>>()).0
    }

    /// The best of these pairs of a degree, up to `most`, and a ridge; and the first of equals.
    fn best_of(&self, most: usize, choices: &[(usize, f64)]) -> (usize, f64) {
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
            let solve = |&(degree, ridge): &(usize, f64)| self.solve(&moments, degree, ridge);
            choices.iter().map(|choice| solve(choice).map_or(f64::INFINITY, loss)).collect()
        };
        let losses: Vec<Vec<f64>> = (0..FOLDS).into_par_iter().map(losses).collect();
        let total = |choice: usize| losses.iter().map(|fold| fold[choice]).sum::<f64>();
        choices[(0..choices.len()).min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or(0)]
    }

    /// A kernel whose coefficients are polynomials of `degree`.
    pub fn smooth_kernel(mut self, basis: &Basis, degree: usize) -> Result<Kernel> {
        if degree > 0 {
            self.reweight(&self.fit(1)?);
        }
        Kernel::new(planes(basis, &self.fit(degree)?.rows), Layout::Polynomial, self.dim)
    }

    /// A kernel of its own for each tile of about `size`. A tile with few stars leans on the rest.
    pub fn tiled_kernel(self, basis: &Basis, size: usize) -> Result<Kernel> {
        let moments = self.moments(0, |_| true);
        let (rows, columns) = crate::frame::Window::tile_counts(self.dim, size);
        let mut rows = vec![self.solve(&moments, 0, self.ridge)?.rows.remove(0); rows * columns];
        let typical = median_of(self.weights.iter().copied());
        for (tile, weight) in self.tiles.iter().zip(&self.weights) {
            let mut products = vec![0.0; tile.products.len()];
            add_scaled(&mut products, weight.min(typical), &tile.products);
            add_scaled(&mut products, LEAN / self.tiles.len() as f64, &moments[0]);
            if let Ok(mut own) = self.solve(&[products], 0, self.ridge) {
                rows[tile.tile] = own.rows.remove(0);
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
