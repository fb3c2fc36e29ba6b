//! The map between a frame's pixels and the reference's.

use crate::error::{Result, require};
use crate::numeric::linalg::{LeastSquares, dot};
use crate::numeric::polynomial::{degree_of, monomials, powers, term_count, unit_coordinate};

/// A position as `[x, y]`.
pub type Point = [f64; 2];

/// Two polynomials that give the frame's x and y for a reference pixel, as resampling needs them.
#[derive(Debug, Clone)]
pub struct Transform {
    coefficients: [Vec<f64>; 2],
    degree: usize,
    grid: (usize, usize),
}

impl Transform {
    /// The coefficients are those of 1, x, y, x^2, xy, y^2, ..., with x and y running from
    /// -1 to 1 between the outer edges of the reference, whose shape is `grid`.
    pub fn new(coefficients: [Vec<f64>; 2], grid: (usize, usize)) -> Result<Self> {
        let degree = degree_of(coefficients[0].len()).unwrap_or(0);
        require(
            degree > 0
                && coefficients[1].len() == coefficients[0].len()
                && coefficients.iter().flatten().all(|c| c.is_finite())
                && grid.0.min(grid.1) > 0,
            "a transform needs a grid, and 3, 6, 10, ... finite coefficients for each axis",
        )?;
        Ok(Self { coefficients, degree, grid })
    }

    /// The transform of an affine `map` from reference pixels to frame pixels.
    pub fn affine(map: impl Fn(Point) -> Point, grid: (usize, usize)) -> Self {
        let (half_x, half_y) = (0.5 * grid.1 as f64, 0.5 * grid.0 as f64);
        let [centre, right, top] = [[0.0, 0.0], [half_x, 0.0], [0.0, half_y]]
            .map(|[x, y]| map([half_x - 0.5 + x, half_y - 0.5 + y]));
        let coefficients =
            [0, 1].map(|i| vec![centre[i], right[i] - centre[i], top[i] - centre[i]]);
        Self { coefficients, degree: 1, grid }
    }

    /// Reference pixel (x, y) lies at (x + `dx`, y + `dy`) in the frame.
    pub fn shift(dx: f64, dy: f64, grid: (usize, usize)) -> Self {
        Self::affine(|[x, y]| [x + dx, y + dy], grid)
    }

    /// The same, with every frame position moved by (`dx`, `dy`).
    pub fn moved(&self, dx: f64, dy: f64) -> Self {
        let mut moved = self.clone();
        moved.coefficients[0][0] += dx;
        moved.coefficients[1][0] += dy;
        moved
    }

    pub fn coefficients(&self) -> &[Vec<f64>; 2] {
        &self.coefficients
    }

    pub fn grid(&self) -> (usize, usize) {
        self.grid
    }

    pub fn to_frame(&self, [x, y]: Point) -> Point {
        let terms = monomials(self.degree, x, y, self.grid);
        [dot(&self.coefficients[0], &terms), dot(&self.coefficients[1], &terms)]
    }

    /// The inverse of [`Transform::to_frame`], by Newton's method from the centre.
    pub fn to_reference(&self, target: Point) -> Point {
        let mut point = self.centre();
        for _ in 0..20 {
            let ([[a, b], [c, d]], reached) = (self.jacobian(point), self.to_frame(point));
            let (dx, dy, determinant) =
                (target[0] - reached[0], target[1] - reached[1], a * d - b * c);
            point = [
                point[0] + (d * dx - b * dy) / determinant,
                point[1] + (a * dy - c * dx) / determinant,
            ];
            if self.degree == 1 || dx.hypot(dy) < 1e-7 {
                break;
            }
        }
        point
    }

    /// The transform that takes the reference onto a frame of shape `dim`.
    pub fn inverse(&self, dim: (usize, usize)) -> Result<Self> {
        // The inverse of a polynomial is none, but two more degrees follow it to a tiny fraction of
        // a distortion that is itself small.
        const NODES: usize = 12;
        let degree = if self.degree == 1 { 1 } else { self.degree + 2 };
        let mut fits = [(); 2].map(|()| LeastSquares::new(term_count(degree)));
        for node in 0..NODES * NODES {
            let place = |i: usize, n: usize| (i as f64 + 0.5) / NODES as f64 * n as f64 - 0.5;
            let point = [node % NODES, node / NODES];
            let point = [place(point[0], self.grid.1), place(point[1], self.grid.0)];
            let [x, y] = self.to_frame(point);
            let terms = monomials(degree, x, y, dim);
            fits.iter_mut().zip(point).for_each(|(fit, value)| fit.add(&terms, value, 1.0));
        }
        Self::new(fits.map(|fit| fit.solve().unwrap_or_default()), dim)
    }

    /// The area of the central reference pixel, in frame pixels.
    pub fn pixel_area(&self) -> f64 {
        let [[a, b], [c, d]] = self.jacobian(self.centre());
        (a * d - b * c).abs()
    }

    /// The frame's x, and its y, for each pixel of reference row `y`.
    #[inline(always)]
    pub fn row(&self, y: usize) -> [Vec<f64>; 2] {
        let (v, nx) = (unit_coordinate(y as f64, self.grid.0), self.grid.1);
        let (first, step) = (unit_coordinate(0.0, nx), 2.0 / nx as f64);
        let mut places = [Vec::with_capacity(nx + 16), Vec::with_capacity(nx + 16)];
        for (places, coefficients) in places.iter_mut().zip(&self.coefficients) {
            let mut by_power = vec![0.0; self.degree + 1];
            for ((i, j), coefficient) in powers(self.degree).zip(coefficients) {
                by_power[i] += coefficient * v.powi(j as i32);
            }
            places.resize(nx, by_power[self.degree]);
            for coefficient in by_power.iter().rev().skip(1) {
                for (x, place) in (0..nx as i32).zip(places.iter_mut()) {
                    *place = *place * (first + step * f64::from(x)) + coefficient;
                }
            }
        }
        places
    }

    fn centre(&self) -> Point {
        [0.5 * (self.grid.1 as f64 - 1.0), 0.5 * (self.grid.0 as f64 - 1.0)]
    }

    /// The derivatives of the frame's x, and of its y, by the reference's x and y.
    pub fn jacobian(&self, [x, y]: Point) -> [[f64; 2]; 2] {
        let [right, left, top, bottom] =
            [[x + 0.5, y], [x - 0.5, y], [x, y + 0.5], [x, y - 0.5]].map(|p| self.to_frame(p));
        [0, 1].map(|i| [right[i] - left[i], top[i] - bottom[i]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_and_the_inverse_agree_with_the_polynomial() {
        let x = vec![90.0, 5.0, 100.0, 2.0, -1.0, 0.5];
        let y = vec![160.0, 150.0, -4.0, 0.3, 1.5, -2.0];
        let transform = Transform::new([x, y], (200, 300)).unwrap();
        let ([xs, ys], inverse) = (transform.row(17), transform.inverse((320, 200)).unwrap());
        for x in 0..300 {
            let back = transform.to_reference([xs[x], ys[x]]);
            assert!((back[0] - x as f64).hypot(back[1] - 17.0) < 1e-6);
            let back = inverse.to_frame([xs[x], ys[x]]);
            assert!((back[0] - x as f64).hypot(back[1] - 17.0) < 0.01);
        }
    }
}
