//! The table of a PSF, fitted pixel by pixel across its stars.

use ndarray::{Array2, Array3, ArrayView2, ArrayViewMut2, Axis, Zip};

use super::stamps::Stamp;
use crate::numeric::linalg::{LeastSquares, dot};
use crate::numeric::polynomial::{monomials, term_count};
use crate::numeric::stats::{MEDIAN_CHI2, median_of, weighted_median};

/// What the stamps have in common, as far as it is not noise. It varies across the frame within
/// `core` pixels of its centre.
pub fn tabulate(
    stamps: &mut [Stamp],
    degree: usize,
    core: f32,
    dim: (usize, usize),
) -> Array3<f32> {
    let (mut table, variance) = regress(stamps, degree, dim);
    table.outer_iter_mut().skip(1).for_each(|plane| keep_core(plane, core));
    shrink(&mut table, &variance);
    // The constant term is fitted again, as the mean of the stamps less that variation. The first
    // fit's is the PSF at the frame's centre, where there may be no good star.
    for stamp in stamps.iter_mut() {
        let terms = monomials(degree, stamp.position.0, stamp.position.1, dim);
        for (plane, term) in table.outer_iter().zip(terms).skip(1) {
            stamp.extra.scaled_add(-term as f32, &plane);
        }
    }
    let (mut constant, variance) = regress(stamps, 0, dim);
    // Wings below the noise of single pixels still hold percents of the flux, so the mean of each
    // ring is exempt from the shrinking.
    let (rings, plateau) = ring_means(constant.index_axis(Axis(0), 0));
    constant -= &rings;
    shrink(&mut constant, &variance);
    // The level of the outermost rings is the light of neighbours, and is subtracted.
    constant += &rings.mapv(|mean| if mean == 0.0 { 0.0 } else { mean - plateau });
    table.index_axis_mut(Axis(0), 0).assign(&constant.index_axis(Axis(0), 0));
    table
}

/// For each pixel of the stamps, a polynomial of the stars' positions: its coefficients, and
/// their variances.
pub fn regress(stamps: &[Stamp], degree: usize, dim: (usize, usize)) -> (Array3<f32>, Array3<f32>) {
    let terms: Vec<_> = stamps
        .iter()
        .map(|stamp| monomials(degree, stamp.position.0, stamp.position.1, dim))
        .collect();
    let (count, side) = (term_count(degree), stamps[0].extra.nrows());
    let (mut table, mut variance) =
        (Array3::zeros((count, side, side)), Array3::zeros((count, side, side)));
    let along = Axis(0);
    Zip::indexed(table.lanes_mut(along)).and(variance.lanes_mut(along)).par_for_each(
        |(row, column), mut table, mut variance| {
            let points: Vec<(&[f64], f64, f64)> = (stamps.iter().zip(&terms))
                .map(|(stamp, terms)| {
                    (
                        &terms[..],
                        stamp.extra[[row, column]].into(),
                        stamp.weight[[row, column]].into(),
                    )
                })
                .filter(|point| point.2 > 0.0)
                .collect();
            variance.fill(1.0);
            let mut coefficients = vec![0.0; count];
            coefficients[0] =
                weighted_median(points.iter().map(|point| (point.1, point.2.sqrt())).collect());
            for _ in 0..2 {
                let pulls: Vec<f64> = points
                    .iter()
                    .map(|(terms, value, weight)| {
                        (value - dot(terms, &coefficients)).powi(2) * weight
                    })
                    .collect();
                let scale = (median_of(pulls.iter().copied()) / MEDIAN_CHI2).max(1.0);
                let mut fit = LeastSquares::new(count);
                for ((terms, value, weight), pull) in points.iter().zip(pulls) {
                    // Tukey's biweight, which reaches zero at four sigma.
                    fit.add(
                        terms,
                        *value,
                        weight / scale * (1.0 - pull / (16.0 * scale)).max(0.0).powi(2),
                    );
                }
                let Some(solver) = fit.solver().filter(|_| points.len() >= count) else { return };
                coefficients = solver.solve(&fit.rhs);
                for i in 0..count {
                    (table[i], variance[i]) =
                        (coefficients[i] as f32, solver.covariance(i)[i] as f32);
                }
            }
        },
    );
    (table, variance)
}

/// Sets one term of the PSF's variation to zero outside the core, and subtracts the level at the
/// core's rim inside. Further out, the curvature of a galaxy would be taken for wings, and would
/// make fluxes depend on position.
fn keep_core(mut plane: ArrayViewMut2<f32>, core: f32) {
    let radius = plane.nrows() / 2;
    let distance =
        |(y, x): (usize, usize)| (y.abs_diff(radius) as f32).hypot(x.abs_diff(radius) as f32);
    let rim =
        plane.indexed_iter().filter(|&(at, _)| (0.85 * core..1.2 * core).contains(&distance(at)));
    let level = median_of(rim.map(|(_, &value)| value.into())) as f32;
    for (at, value) in plane.indexed_iter_mut() {
        *value = if distance(at) < core && level.is_finite() { *value - level } else { 0.0 };
    }
}

/// The mean of `plane` at each pixel's distance from the centre, and zero in the corners.
/// Also the mean of the outermost rings.
fn ring_means(plane: ArrayView2<f32>) -> (Array2<f32>, f32) {
    let radius = plane.nrows() / 2;
    let ring = |(y, x): (usize, usize)| {
        (y.abs_diff(radius) as f32).hypot(x.abs_diff(radius) as f32).round() as usize
    };
    let mut sums = vec![(0.0, 0.0); 2 * radius + 1];
    for (at, value) in plane.indexed_iter() {
        let (sum, count) = &mut sums[ring(at)];
        (*sum, *count) = (*sum + value, *count + 1.0);
    }
    let means: Vec<f32> = sums[..radius].iter().map(|(sum, count)| sum / count).collect();
    let outermost = &means[radius - radius.div_ceil(5)..];
    let rings =
        Array2::from_shape_fn(plane.dim(), |at| means.get(ring(at)).copied().unwrap_or(0.0));
    (rings, outermost.iter().sum::<f32>() / outermost.len() as f32)
}

/// Scales each ring of each plane by the share of its power that is not noise, with a margin,
/// so that a PSF which is a Moffat, or does not vary, gains no noise from the table.
fn shrink(table: &mut Array3<f32>, variance: &Array3<f32>) {
    let radius = table.dim().1 / 2;
    let ring = |(row, column): (usize, usize)| {
        (row.abs_diff(radius) as f64).hypot(column.abs_diff(radius) as f64) as usize / 2
    };
    for (mut plane, variance) in table.outer_iter_mut().zip(variance.outer_iter()) {
        let mut sums = vec![(0.0, 0.0); radius + 1];
        for (at, value) in plane.indexed_iter() {
            let (power, count) = &mut sums[ring(at)];
            (*power, *count) = (*power + value * value / variance[at].max(1e-20), *count + 1.0);
        }
        for (at, value) in plane.indexed_iter_mut() {
            let (power, count) = sums[ring(at)];
            *value *=
                if 2 * ring(at) < radius { (1.0 - 1.5 * count / power).max(0.0) } else { 0.0 };
        }
    }
}
