//! The smooth level under the sources of an image.

use ndarray::{Array2, ArrayView2, Zip};
use rayon::prelude::*;

use crate::filter::window_median;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::linalg::{LeastSquares, dot};
use crate::polynomial::{monomials, term_count};
use crate::stats::{median, median_of};

/// The weighted mean of one cell of the mesh.
struct Cell {
    index: usize,
    terms: Vec<f64>,
    level: f64,
    variance: f64,
}

/// The background of `image`, from cells of about `size` pixels a side.
///
/// `weight` is the inverse variance, and zero on sources. The result is a quadratic surface
/// plus as much of each cell's departure from it as is not noise, so a smooth sky costs no
/// precision and a fringed one is followed. With `plane` it is only a plane.
pub fn estimate(
    image: ArrayView2<f32>,
    weight: ArrayView2<f32>,
    size: usize,
    plane: bool,
) -> Array2<f32> {
    let dim = image.dim();
    let windows = Window::tiles(dim, size);
    let counts = Window::tile_counts(dim, size);
    let degree = (counts.0.min(counts.1) / 2).min(if plane { 1 } else { 2 });
    let measure = |(index, window): (usize, &Window)| {
        let (sum, total) = Zip::from(image.slice(window.slice()))
            .and(weight.slice(window.slice()))
            .fold((0.0, 0.0), |(sum, total), &v, &w| {
                (sum + f64::from(w) * f64::from(v), total + f64::from(w))
            });
        let (x, y) = window.centre();
        let terms = monomials(degree, x, y, dim);
        (total > 0.0).then(|| Cell { index, terms, level: sum / total, variance: total.recip() })
    };
    let cells: Vec<Cell> = windows.par_iter().enumerate().filter_map(measure).collect();

    let mut fit = LeastSquares::new(term_count(degree));
    cells.iter().for_each(|cell| fit.add(&cell.terms, cell.level, cell.variance.recip()));
    let Some(surface) = fit.solve() else { return Array2::zeros(dim) };
    let departure = |cell: &Cell| cell.level - dot(&surface, &cell.terms);
    // The median of a squared unit normal variable is 0.455.
    let structure =
        median_of(cells.iter().map(|cell| departure(cell).powi(2) / 0.455 - cell.variance))
            .max(0.0);

    let mut mesh = Array2::zeros(counts);
    for cell in cells.iter().filter(|_| !plane) {
        let real = departure(cell) * structure / (structure + cell.variance);
        mesh[[cell.index / counts.1, cell.index % counts.1]] = real as f32;
    }
    let mut out = enlarge(mesh.view(), dim);
    add_surface(&mut out, &surface, degree);
    out
}

/// Adds a polynomial of at most the second degree, which three points of each row fix.
fn add_surface(image: &mut Array2<f32>, surface: &[f64], degree: usize) {
    let dim = image.dim();
    for (y, mut row) in image.outer_iter_mut().enumerate() {
        let [left, level, right] =
            [-1.0, 0.0, 1.0].map(|x| dot(surface, &monomials(degree, x, y as f64, dim)));
        let (slope, curve) = (0.5 * (right - left), 0.5 * (right + left) - level);
        for (x, value) in row.iter_mut().enumerate() {
            *value += (level + x as f64 * (slope + x as f64 * curve)) as f32;
        }
    }
}

/// A quick level for a frame that has sources: the median of each cell, interpolated.
pub fn median_level(frame: &Frame, image: ArrayView2<f32>, size: usize) -> Array2<f32> {
    let overall = median(&mut frame.sample(image, 10_000));
    let level = |window: &Window| {
        let kept = |[y, x]: [usize; 2]| (x + 2 * y) % 5 == 0 && flags::usable(frame.mask[[y, x]]);
        [window_median(image, window, kept), overall]
            .into_iter()
            .find(|v| !v.is_nan())
            .unwrap_or(0.0)
    };
    let levels = Window::tiles(frame.dim(), size).par_iter().map(level).collect();
    let mesh = Array2::from_shape_vec(Window::tile_counts(frame.dim(), size), levels);
    enlarge(mesh.expect("there is one level for each tile").view(), frame.dim())
}

/// Interpolates linearly between the centres of a mesh of cells that covers a frame of shape `dim`.
fn enlarge(mesh: ArrayView2<f32>, dim: (usize, usize)) -> Array2<f32> {
    let between = |i: usize, cells: usize, n: usize| {
        let position = ((i as f32 + 0.5) * cells as f32 / n as f32 - 0.5).max(0.0);
        let low = (position as usize).min(cells - 1);
        (low, (low + 1).min(cells - 1), position - low as f32)
    };
    let columns: Vec<_> = (0..dim.1).map(|x| between(x, mesh.ncols(), dim.1)).collect();
    let wide = Array2::from_shape_fn((mesh.nrows(), dim.1), |(row, x)| {
        let (low, high, phase) = columns[x];
        mesh[[row, low]] + phase * (mesh[[row, high]] - mesh[[row, low]])
    });
    let mut out = Array2::zeros(dim);
    for (y, row) in out.outer_iter_mut().enumerate() {
        let (low, high, phase) = between(y, mesh.nrows(), dim.0);
        Zip::from(row).and(wide.row(low)).and(wide.row(high)).for_each(|out, &a, &b| {
            *out = a + phase * (b - a);
        });
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, rms};

    fn misfit(sky: impl Fn(f32, f32) -> f32) -> f64 {
        let truth = Array2::from_shape_fn((512, 512), |(y, x)| sky(x as f32, y as f32));
        let image = &truth + &normal_noise(truth.dim(), 1);
        rms((estimate(image.view(), Array2::ones(truth.dim()).view(), 32, false) - truth).iter())
    }

    #[test]
    fn a_smooth_sky_is_found_far_below_the_noise_of_one_cell() {
        assert!(misfit(|x, y| 5.0 + 0.01 * x - 2e-5 * x * y) < 0.5 / 32.0);
    }

    #[test]
    fn fringes_are_followed() {
        assert!(misfit(|x, y| ((x + y) / 80.0).sin()) < 0.1);
    }
}
