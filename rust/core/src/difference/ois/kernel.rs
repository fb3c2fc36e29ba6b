//! A convolution kernel that changes across a frame.

use std::ops::Range;

use ndarray::{Array2, Array3, Axis};

use crate::error::{Error, Result, require};
use crate::frame::Window;
use crate::numeric::polynomial::{degree_of, monomials};

/// What the planes of a [`Kernel`] stand for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Layout {
    /// The coefficients of 1, x, y, x^2, xy, y^2, ..., with x and y from -1 to 1 across the frame.
    Polynomial,
    /// The kernels of [`Window::tiles`] of this size.
    Tiles(usize),
}

/// The side of the blocks within which a smooth kernel is held constant when it is applied.
const BLOCK: usize = 32;

#[derive(Debug, Clone)]
pub struct Kernel {
    planes: Array3<f32>,
    layout: Layout,
    dim: (usize, usize),
}

impl Kernel {
    /// `dim` is the shape of the frame that the kernel belongs to.
    pub fn new(planes: Array3<f32>, layout: Layout, dim: (usize, usize)) -> Result<Self> {
        let (count, height, width) = planes.dim();
        let complete = match layout {
            Layout::Polynomial => degree_of(count).is_some(),
            Layout::Tiles(size) => count == Window::tiles(dim, size).len(),
        };
        require(
            complete && height == width && width % 2 == 1,
            "the kernel's planes do not fit its layout",
        )?;
        let kernel = Self { planes, layout, dim };
        let sound = kernel.planes.iter().all(|v| v.is_finite()) && kernel.flux_scale() > 0.0;
        if sound { Ok(kernel) } else { Err(Error::Degenerate("a kernel of positive flux")) }
    }

    pub fn times(mut self, factor: f32) -> Self {
        self.planes *= factor;
        self
    }

    pub fn planes(&self) -> &Array3<f32> {
        &self.planes
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn radius(&self) -> usize {
        self.planes.dim().1 / 2
    }

    /// The kernel at pixel (`x`, `y`). Convolving the reference with it gives the frame there.
    pub fn at(&self, x: f64, y: f64) -> Array2<f32> {
        match self.layout {
            Layout::Polynomial => {
                let degree =
                    degree_of(self.planes.dim().0).expect("checked when the kernel was made");
                let mut kernel = Array2::zeros((self.planes.dim().1, self.planes.dim().2));
                for (plane, term) in self.planes.outer_iter().zip(monomials(degree, x, y, self.dim))
                {
                    kernel.scaled_add(term as f32, &plane);
                }
                kernel
            }
            Layout::Tiles(size) => {
                let (rows, columns) = Window::tile_counts(self.dim, size);
                let index = |v: f64, count: usize, n: usize| {
                    (((v.round() as usize).min(n - 1) + 1) * count - 1) / n
                };
                let tile = index(y, rows, self.dim.0) * columns + index(x, columns, self.dim.1);
                self.planes.index_axis(Axis(0), tile).to_owned()
            }
        }
    }

    /// The frame's flux over the reference's: at the centre, or the median of the tiles.
    pub fn flux_scale(&self) -> f64 {
        let planes = if self.layout == Layout::Polynomial { 1 } else { self.planes.dim().0 };
        crate::numeric::stats::median_of(
            self.planes.outer_iter().take(planes).map(|plane| plane.sum().into()),
        )
    }

    /// The rows and the columns of blocks that cover the frame, in each of which one kernel serves.
    pub fn spans(&self) -> (Vec<Range<usize>>, Vec<Range<usize>>) {
        let spans = |n: usize| match self.layout {
            Layout::Tiles(size) => Window::tiles((1, n), size).into_iter().map(|w| w.x).collect(),
            Layout::Polynomial => (0..n).step_by(BLOCK).map(|i| i..n.min(i + BLOCK)).collect(),
        };
        (spans(self.dim.0), spans(self.dim.1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_pixel_gets_the_kernel_of_its_tile() {
        let (dim, size) = ((101, 70), 30);
        let tiles = Window::tiles(dim, size);
        let planes = Array3::from_shape_fn((tiles.len(), 1, 1), |(i, _, _)| 1.0 + i as f32);
        let kernel = Kernel::new(planes, Layout::Tiles(size), dim).unwrap();
        for (i, tile) in tiles.iter().enumerate() {
            assert!(
                tile.pixels().all(|[y, x]| kernel.at(x as f64, y as f64)[[0, 0]] == 1.0 + i as f32)
            );
        }
    }
}
