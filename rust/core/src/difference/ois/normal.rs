//! The normal equations of one tile: the kernel's basis, and a plane of background.
//!
//! The matrix depends on the reference alone and is built once. For each frame it loses the
//! pixels that the frame cannot supply, and gains a right-hand side.

use ndarray::{Array2, ArrayView2, Zip, s};

use super::basis::Basis;
use super::reference::Reference;
use super::solve::Equations;
use super::tiles::Tile;
use crate::flags;
use crate::frame::Frame;
use crate::numeric::linalg::Solver;
use crate::numeric::planes::{flat_mut, row};
use crate::numeric::simd::{add_gram, cross_correlate, dot, vectorised};

/// The background's terms: 1, x and y.
const PLANE: usize = 3;
/// The rows of the design matrix that are held at once, so that they stay in the cache.
const HELD: usize = 384;

/// A tile with all that its sums are made from.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub tile: &'a Tile,
    pub reference: &'a Reference,
    pub basis: &'a Basis,
}

/// The sums of one tile in one frame.
#[derive(Clone)]
pub struct Sums {
    /// The upper triangle of the weighted products of the basis, the plane and the frame.
    matrix: Array2<f64>,
    weight: Array2<f32>,
    /// The frame less its mean, which the plane would absorb. That avoids cancellation.
    values: Array2<f64>,
}

impl Site<'_> {
    /// The reference under the tile and its border.
    fn source(&self) -> ArrayView2<'_, f32> {
        let (window, border) = (&self.tile.window, 2 * self.basis.radius);
        let (rows, columns) =
            (window.y.start..window.y.end + border, window.x.start..window.x.end + border);
        self.reference.image.slice(s![rows, columns])
    }

    fn plane_terms(&self, y: usize, x: usize) -> [f64; PLANE] {
        let (height, width) = self.tile.window.dim();
        [1.0, x as f64 / width as f64 - 0.5, y as f64 / height as f64 - 0.5]
    }

    /// The matrix of all the tile's pixels, for a frame of zeros.
    pub fn matrix(&self) -> Array2<f64> {
        self.products(self.tile.weight.view(), Array2::zeros(self.tile.window.dim()).view())
    }

    /// The matrix of the pixels that have a `weight`, for a frame with these `values`.
    fn products(&self, weight: ArrayView2<f32>, values: ArrayView2<f64>) -> Array2<f64> {
        let (n, source) = (self.basis.count(), widened(self.source()));
        let (columns, height) = (n + PLANE + 1, HELD + weight.ncols().next_multiple_of(16) + 8);
        let (mut design, mut filled) = (vec![0.0; columns * height], 0);
        let mut matrix = Array2::zeros((columns, columns));
        let mut flush = |design: &[f64], filled: usize| {
            let parts: Vec<_> = design.chunks(height).map(|column| &column[..filled]).collect();
            add_gram(&mut matrix, &parts, &parts);
        };
        let mut roots = Vec::new();
        for y in 0..weight.nrows() {
            let (weight, values) = (row(weight, y), row(values, y));
            let mut next = 0;
            while let Some(skipped) = weight[next..].iter().position(|&weight| weight > 0.0) {
                // A run of pixels continues across short gaps, which cost less than starting
                // another run.
                let (start, mut end) = (next + skipped, next + skipped + 1);
                while let Some(gap) =
                    weight[end..].iter().take(self.basis.radius).position(|&weight| weight > 0.0)
                {
                    end += gap + 1;
                }
                roots.clear();
                roots.extend(weight[start..end].iter().map(|&weight| f64::from(weight).sqrt()));
                self.basis.apply(source.view(), [y, start], &roots, &mut design[filled..], height);
                for (i, (x, root)) in (start..end).zip(&roots).enumerate() {
                    let [a, b, c] = self.plane_terms(y, x);
                    for (column, term) in (n..).zip([a, b, c, values[x]]) {
                        design[column * height + filled + i] = root * term;
                    }
                }
                (filled, next) = (filled + roots.len(), end);
                if filled >= HELD {
                    flush(&design, std::mem::take(&mut filled));
                }
            }
        }
        flush(&design, filled);
        matrix
    }

    /// The sums over the measured pixels of `frame`. `whole` is [`Site::matrix`].
    pub fn sums(&self, whole: &Array2<f64>, frame: &Frame) -> Sums {
        let (window, n) = (&self.tile.window, self.basis.count());
        let measured = frame.mask.slice(window.slice()).mapv(flags::measured);
        let mut sums = Sums {
            matrix: whole.clone(),
            weight: self.tile.weight.clone(),
            values: Array2::zeros(window.dim()),
        };
        self.keep(&mut sums, measured.view());

        let weight = sums.weight.mapv(f64::from);
        sums.values = widened(frame.data.slice(window.slice()));
        let mut weighted = &weight * &sums.values;
        sums.values -= weighted.sum() / weight.sum().max(f64::MIN_POSITIVE);
        vectorised(
            #[inline(always)]
            || {
                Zip::from(&mut weighted)
                    .and(&weight)
                    .and(&sums.values)
                    .for_each(|p, w, v| *p = w * v)
            },
        );
        // Every basis function's right-hand side follows from this one cross-correlation.
        let mut cross = cross_correlate(self.source(), weighted.view());
        let mut rhs: Vec<f64> =
            (0..n).map(|i| dot(self.basis.function(i), flat_mut(&mut cross))).collect();
        let xs: Vec<f64> = (0..window.x.len()).map(|x| self.plane_terms(0, x)[1]).collect();
        rhs.resize(n + PLANE + 1, 0.0);
        for y in 0..window.y.len() {
            let (line, total) = (row(weighted.view(), y), weighted.row(y).sum());
            let squares = dot(line, row(sums.values.view(), y));
            let terms = [total, dot(line, &xs), total * self.plane_terms(y, 0)[2], squares];
            rhs[n..].iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        }
        rhs.into_iter().enumerate().for_each(|(i, value)| sums.matrix[[i, n + PLANE]] = value);
        sums
    }

    /// Takes the pixels that are not `kept` out of `sums`. Returns whether there were any.
    pub fn keep(&self, sums: &mut Sums, kept: ArrayView2<bool>) -> bool {
        if kept.fold(true, |all, &kept| all & kept) {
            return false;
        }
        let lost =
            Zip::from(&sums.weight).and(kept).map_collect(|&w, &kept| if kept { 0.0 } else { w });
        sums.weight -= &lost;
        match (count(&lost), count(&sums.weight)) {
            (0, _) => return false,
            (gone, left) if gone < left => {
                sums.matrix -= &self.products(lost.view(), sums.values.view())
            }
            _ => sums.matrix = self.products(sums.weight.view(), sums.values.view()),
        }
        true
    }

    /// The equations with the background eliminated, if they have enough pixels.
    pub fn equations(&self, sums: &Sums, frame: &Frame) -> Option<Equations> {
        let (n, matrix, pixels) = (self.basis.count(), &sums.matrix, count(&sums.weight));
        let plane =
            Solver::new(matrix.slice(s![n..n + PLANE, n..n + PLANE])).filter(|_| pixels >= 30)?;
        let inverse: [_; PLANE] = std::array::from_fn(|i| plane.covariance(i));
        // The frame takes the place after the last basis function.
        let coupling = |i: usize| -> [f64; PLANE] {
            std::array::from_fn(
                |k| if i < n { matrix[[i, n + k]] } else { matrix[[n + k, n + PLANE]] },
            )
        };
        let couplings: Vec<_> = (0..=n).map(coupling).collect();
        let mut products = Vec::with_capacity((n + 1) * (n + 2) / 2);
        for (j, own) in couplings.iter().enumerate() {
            let response = inverse.each_ref().map(|row| crate::numeric::linalg::dot(row, own));
            let column = row(matrix.view(), if j < n { j } else { n + PLANE });
            let entries = column[j..n].iter().chain(column.last());
            products.extend(entries.zip(&couplings[j..]).map(|(entry, other)| {
                entry - (response[0] * other[0] + response[1] * other[1] + response[2] * other[2])
            }));
        }
        let [noise, white] = [frame.error.view(), frame.white_error()].map(|error| {
            let error = error.slice(self.tile.window.slice());
            f64::from(Zip::from(&sums.weight).and(error).map_collect(|w, e| w * e * e).sum())
        });
        let (window, border) = (&self.tile.window, self.basis.radius);
        let [rows, columns] =
            [&window.y, &window.x].map(|own| own.start + border..own.end + border);
        let variance = self.reference.variance.slice(s![rows, columns]);
        let reference = Zip::from(&sums.weight).and(variance).fold(0.0, |sum, w, v| sum + w * v);
        Some(Equations {
            tile: self.tile.number,
            position: self.tile.position,
            products,
            noise,
            white,
            reference: reference.into(),
            pixels,
        })
    }
}

/// Row by row, which is several times faster than `mapv` on a part of an image.
fn widened(part: ArrayView2<f32>) -> Array2<f64> {
    Zip::from(part).map_collect(|&value| f64::from(value))
}

fn count(weight: &Array2<f32>) -> usize {
    weight.fold(0u32, |count, &weight| count + u32::from(weight > 0.0)) as usize
}

#[cfg(test)]
mod tests {
    use super::super::{
        solve::{Problem, Shape},
        tests::{options, papers_basis},
        tiles,
    };
    use super::*;
    use crate::numeric::linalg::LeastSquares;
    use crate::testing::{random_stars, star_field};

    /// The corrected and reduced equations give what a plain fit of all 52 terms gives.
    #[test]
    fn the_solution_equals_that_of_the_plain_design_matrix() {
        let stars = random_stars(60, 80, 1);
        let (first, sky) = (star_field(&stars, 80, 2.4, 2), Array2::from_elem((80, 80), 100.0));
        let reference = Reference::new(&first, sky.view(), 10);
        let basis = papers_basis();
        let tile = tiles::choose(&first, sky.view(), &reference, &options(None), false).remove(0);
        let site = Site { tile: &tile, reference: &reference, basis: &basis };
        for (every, gap) in [(usize::MAX, 0), (50, 1), (3, 2)] {
            let mut frame = star_field(&stars, 80, 3.2, 3);
            frame.mask.iter_mut().step_by(every).for_each(|flags| *flags = flags::COSMIC);
            let kept = Array2::from_shape_fn((80, 80), |(y, _)| y % 3 >= gap);
            let mut sums = site.sums(&site.matrix(), &frame);
            site.keep(&mut sums, kept.view());
            let equations = [&site.equations(&sums, &frame).unwrap()];
            let shape = Shape {
                dim: (80, 80),
                scale_degree: 0,
                flux_scale: None,
                order: 6,
                varying_order: 6,
                prior: None,
            };
            let found = Problem::new(&equations, &basis, shape).unwrap().surface(0).unwrap();
            let found = found.kernel(&basis, (80, 80));

            let mut plain = LeastSquares::new(52);
            for [y, x] in tile.window.pixels().filter(|&at| kept[at] && frame.mask[at] == 0) {
                let mut patch = reference.image.slice(s![y..y + 21, x..x + 21]).mapv(f64::from);
                let mut terms: Vec<f64> =
                    (0..49).map(|i| dot(flat_mut(&mut patch), basis.function(i))).collect();
                terms.extend([1.0, x as f64 - 40.0, y as f64 - 40.0]);
                plain.add(&terms, frame.data[[y, x]].into(), tile.weight[[y, x]].into());
            }
            let difference =
                found.unwrap().at(0.0, 0.0) - basis.kernel(&plain.solve().unwrap()[..49]);
            assert!(difference.iter().all(|d| d.abs() < 1e-5), "every {every}");
        }
    }
}
