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
    /// The weighted sums of the frame's white variance, and of the reference's.
    pub white: f64,
    pub reference: f64,
    pub pixels: usize,
}

impl Equations {
    /// The weighted sums of model times model, model times frame, and frame times frame.
    pub fn squares(&self, kernel: &[f64]) -> [f64; 3] {
        let (n, mut sums) = (kernel.len(), [0.0; 3]);
        for (j, factor) in kernel.iter().enumerate() {
            let (cross, own) =
                column(&self.products, n, j).split_last().expect("it has a diagonal");
            sums[0] += factor * (2.0 * dot(own, &kernel[j..]) - own[0] * factor);
            sums[1] += factor * cross;
        }
        [sums[0], sums[1], column(&self.products, n, n)[0]]
    }
}

/// Which kernels a fit may give.
#[derive(Debug, Clone, Copy)]
pub struct Shape<'a> {
    /// The frame's.
    pub dim: (usize, usize),
    /// The degree of the flux scale's variation, unless the scale is given.
    pub scale_degree: usize,
    pub flux_scale: Option<f64>,
    /// Functions of a higher [`Basis::orders`] are left out.
    pub order: usize,
    /// Those of a higher one than this are the same all over the frame.
    pub varying_order: usize,
    /// A normal matrix that holds the kernel near zero, and its weight.
    pub prior: Option<(&'a Array2<f64>, f64)>,
}

/// Column `j` of the `products` of `n` functions and the frame, from its diagonal down.
pub fn column(products: &[f64], n: usize, j: usize) -> &[f64] {
    &products[j * (2 * n + 3 - j) / 2..][..n + 1 - j]
}

/// Kernel coefficients that are polynomials of position: a row of them for each monomial.
#[derive(Clone)]
pub struct Surface {
    degree: usize,
    pub rows: Vec<Vec<f64>>,
}

impl Surface {
    pub fn at(&self, (x, y): (f64, f64), dim: (usize, usize)) -> Vec<f64> {
        let mut factors = vec![0.0; self.rows[0].len()];
        for (term, row) in monomials(self.degree, x, y, dim).into_iter().zip(&self.rows) {
            add_scaled(&mut factors, term, row);
        }
        factors
    }

    pub fn times(&self, factor: f64) -> Self {
        let scaled = |row: &Vec<f64>| row.iter().map(|value| factor * value).collect();
        Self { degree: self.degree, rows: self.rows.iter().map(scaled).collect() }
    }

    pub fn kernel(&self, basis: &Basis, dim: (usize, usize)) -> Result<Kernel> {
        Kernel::new(planes(basis, &self.rows), Layout::Polynomial, dim)
    }
}

/// The tiles' products summed with the weight of each monomial, up to twice the degree.
type Moments = Vec<Vec<f64>>;

/// The tiles of one frame, each weighted by the inverse of its own mean squared residual.
///
/// That maximises the likelihood when the variance of each tile is unknown. A tile with a bright
/// variable, an artefact or much noise then gets little weight.
pub struct Problem<'a> {
    tiles: &'a [&'a Equations],
    basis: &'a Basis,
    shape: Shape<'a>,
    ridge: f64,
    weights: Vec<f64>,
}

/// The highest degree, up to `most`, that has three of these many `tiles` for each of its terms.
pub fn supported(most: usize, tiles: usize) -> usize {
    (0..=most).rfind(|&degree| tiles >= 3 * term_count(degree)).unwrap_or(0)
}

impl<'a> Problem<'a> {
    /// There must be at least one tile.
    pub fn new(tiles: &'a [&'a Equations], basis: &'a Basis, shape: Shape<'a>) -> Result<Self> {
        let weights = vec![1.0; tiles.len()];
        let mut problem = Self { tiles, basis, shape, ridge: RIDGES[3], weights };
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
        let [model, cross, own] = tile.squares(&surface.at(tile.position, self.shape.dim));
        let least = 0.5 * tile.noise + 1e-12 * own + 1e-30;
        (model - 2.0 * cross + own).max(least) / tile.pixels as f64
    }

    fn reweight(&mut self, surface: &Surface) {
        let tiles = self.tiles.par_iter().with_min_len(32);
        self.weights = tiles.map(|tile| self.variance(tile, surface).recip()).collect();
    }

    fn moments(&self, degree: usize, keep: impl Fn(usize) -> bool + Sync) -> Moments {
        let terms =
            |t: &&Equations| monomials(2 * degree, t.position.0, t.position.1, self.shape.dim);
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

    /// The first unknown of a monomial. The unknowns run through the functions for each monomial in
    /// turn, and only the first monomial has the single pixels.
    fn start(&self, a: usize) -> usize {
        if a == 0 { 0 } else { self.basis.count() + (a - 1) * self.basis.smooth }
    }

    /// The factored matrix and the right-hand side. An unknown without a diagonal entry stays zero.
    fn system(
        &self,
        moments: &[Vec<f64>],
        degree: usize,
        ridge: f64,
    ) -> Result<(Solver, Vec<f64>)> {
        let (n, powers) = (self.basis.count(), powers(degree).collect::<Vec<_>>());
        let start = |a: usize| self.start(a);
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
        let pixels = self.basis.smooth..n;
        let mean = pixels.clone().map(|i| matrix[(i, i)]).sum::<f64>() / pixels.len() as f64;
        pixels.for_each(|i| matrix[(i, i)] += ridge * mean);
        let Shape { scale_degree, flux_scale, order, varying_order, prior, .. } = self.shape;
        for (a, (prior, weight)) in (0..powers.len()).filter_map(|a| Some((a, prior?))) {
            let (own, count) = (start(a)..start(a + 1), start(a + 1) - start(a));
            matrix
                .slice_mut(s![own.clone(), own])
                .scaled_add(weight, &prior.slice(s![..count, ..count]));
        }
        // Function 0 is the flux scale.
        let scales = if flux_scale.is_some() { 0 } else { term_count(scale_degree) };
        if let Some(scale) = flux_scale {
            rhs.iter_mut().zip(matrix.row(0)).for_each(|(sum, entry)| *sum -= scale * entry);
        }
        for a in 0..powers.len() {
            for (i, &own) in (start(a)..start(a + 1)).zip(&self.basis.orders) {
                if own > order || (a > 0 && own > varying_order) || (i == start(a) && a >= scales) {
                    matrix[(i, i)] = 0.0;
                }
            }
        }
        Ok((Solver::new(matrix.view()).ok_or(Error::Degenerate("the kernel"))?, rhs))
    }

    fn solve(&self, moments: &[Vec<f64>], degree: usize, ridge: f64) -> Result<Surface> {
        let (solver, rhs) = self.system(moments, degree, ridge)?;
        let mut solution = solver.solve(&rhs);
        solution[0] = self.shape.flux_scale.unwrap_or(solution[0]);
        let row = |a: usize| {
            let mut row = solution[self.start(a)..self.start(a + 1)].to_vec();
            row.resize(self.basis.count(), 0.0);
            row
        };
        Ok(Surface { degree, rows: (0..term_count(degree)).map(row).collect() })
    }

    /// The normal matrix of a kernel that does not vary. Its inverse is the covariance.
    pub fn constant_solver(&self) -> Result<Solver> {
        Ok(self.system(&self.moments(0, |_| true), 0, self.ridge)?.0)
    }

    fn fit(&self, degree: usize) -> Result<Surface> {
        self.solve(&self.moments(degree, |_| true), degree, self.ridge)
    }

    /// The degree, up to `most`, whose kernel best predicts tiles that it was not fitted to: k-fold
    /// cross-validation.
    pub fn best_degree(&self, most: usize) -> usize {
        let most = supported(most, self.tiles.len());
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
            let loss = |surface| self.loss(held_out().map(|(_, tile)| *tile), &surface);
            let solve = |&(degree, ridge): &(usize, f64)| self.solve(&moments, degree, ridge);
            choices.iter().map(|choice| solve(choice).map_or(f64::INFINITY, loss)).collect()
        };
        let losses: Vec<Vec<f64>> = (0..FOLDS).into_par_iter().map(losses).collect();
        let total = |choice: usize| losses.iter().map(|fold| fold[choice]).sum::<f64>();
        choices[(0..choices.len()).min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or(0)]
    }

    /// Coefficients that are polynomials of `degree`.
    pub fn surface(&mut self, degree: usize) -> Result<Surface> {
        if degree > 0 {
            self.reweight(&self.fit(1)?);
        }
        self.fit(degree)
    }

    /// Minus twice the logarithm of the likelihood, but for a constant.
    pub fn loss<'t>(&self, tiles: impl Iterator<Item = &'t Equations>, surface: &Surface) -> f64 {
        tiles.map(|tile| tile.pixels as f64 * self.variance(tile, surface).ln()).sum()
    }

    /// A kernel of its own for each tile of about `size`. A tile with few stars leans on the rest.
    pub fn tiled_kernel(self, size: usize) -> Result<Kernel> {
        let moments = self.moments(0, |_| true);
        let (rows, columns) = crate::frame::Window::tile_counts(self.shape.dim, size);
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
        Kernel::new(planes(self.basis, &rows), Layout::Tiles(size), self.shape.dim)
    }
}

fn planes(basis: &Basis, rows: &[Vec<f64>]) -> Array3<f32> {
    let mut planes = Array3::zeros((rows.len(), basis.side(), basis.side()));
    planes.outer_iter_mut().zip(rows).for_each(|(mut plane, row)| plane.assign(&basis.kernel(row)));
    planes
}
