//! Bicubic interpolation through 16 pixels, onto the reference's grid.

use ndarray::{Array2, ArrayView2, Zip, s};

use crate::flags::{ESTIMATED, OUTSIDE};
use crate::frame::{Frame, Slices};
use crate::register::Transform;
use crate::simd::weighted_sum;

/// Weights of the cubic through four equally spaced samples, for `phase` in [0, 1) between
/// the second and the third.
///
/// They sum to one, so flux is conserved. Variance propagates with their squares.
#[inline]
fn cubic_weights(phase: f32) -> [f32; 4] {
    let (a, b, c, d) = (phase + 1.0, phase, phase - 1.0, phase - 2.0);
    [b * c * d * (-1.0 / 6.0), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1.0 / 6.0)]
}

/// The index of the first of the four samples around `position`, and their weights.
/// A position within rounding of a pixel's centre takes that pixel alone.
#[inline]
pub(crate) fn stencil(position: f64) -> (isize, [f32; 4]) {
    let base = (position + 1e-6).floor().clamp(-1e9, 1e9);
    let phase = (position - base) as f32;
    (base as isize - 1, if phase < 1e-6 { [0.0, 1.0, 0.0, 0.0] } else { cubic_weights(phase) })
}

/// `shape` pixels of `image` from position (`x`, `y`) on, with zeros beyond its edge.
pub fn shifted(image: ArrayView2<f32>, x: f64, y: f64, shape: (usize, usize)) -> Array2<f32> {
    let ((x0, along_x), (y0, along_y)) = (stencil(x), stencil(y));
    let (height, width) = (shape.0 + 3, shape.1 + 3);
    let mut source = Array2::zeros((height + 1, width));
    let overlap = |start: isize, n: usize, size: usize| {
        let inside = start.clamp(0, size as isize)..(start + n as isize).clamp(0, size as isize);
        let first = (inside.start - start).clamp(0, n as isize);
        (first..first + inside.len() as isize, inside)
    };
    let (rows, columns) = (overlap(y0, height, image.nrows()), overlap(x0, width, image.ncols()));
    source.slice_mut(s![rows.0, columns.0]).assign(&image.slice(s![rows.1, columns.1]));
    // Both passes run through the rows as one line; what wraps around falls in the spare columns.
    let mut across = vec![0.0; height * width];
    weighted_sum(&mut across, source.as_slice().expect("a new array is row-major"), &along_x, 1);
    let mut down = vec![0.0; shape.0 * width];
    weighted_sum(&mut down, &across, &along_y, width);
    let rows: Vec<&[f32]> = down.chunks(width).map(|row| &row[..shape.1]).collect();
    Array2::from_shape_vec(shape, rows.concat()).expect("the length is that of the shape")
}

#[derive(Default)]
struct Sums {
    value: f32,
    variance: f32,
    white: f32,
    flags: u16,
}

struct Source<'a> {
    data: &'a [f32],
    error: &'a [f32],
    white: &'a [f32],
    mask: &'a [u16],
    dim: (isize, isize),
}

impl Source<'_> {
    /// The sums for a stencil that lies inside the frame and has no flag, as nearly all do.
    #[inline]
    fn clean(&self, x0: isize, y0: isize, along_x: [f32; 4], along_y: [f32; 4]) -> Option<Sums> {
        if x0 < 0 || y0 < 0 || x0 + 4 > self.dim.1 || y0 + 4 > self.dim.0 {
            return None;
        }
        let (mut value, mut variance, mut white, mut flags) =
            ([0.0; 4], [0.0; 4], [0.0; 4], [0; 4]);
        for (j, weight) in along_y.into_iter().enumerate() {
            let start = ((y0 + j as isize) * self.dim.1 + x0) as usize;
            let [data, error, white_error] =
                [self.data, self.error, self.white].map(|p| &p[start..start + 4]);
            let mask = &self.mask[start..start + 4];
            for i in 0..4 {
                value[i] += weight * data[i];
                variance[i] += (weight * error[i]).powi(2);
                white[i] += (weight * white_error[i]).powi(2);
                flags[i] |= mask[i];
            }
        }
        let across =
            |column: [f32; 4], power: i32| (0..4).map(|i| along_x[i].powi(power) * column[i]).sum();
        (flags == [0; 4]).then(|| Sums {
            value: across(value, 1),
            variance: across(variance, 2),
            white: across(white, 2),
            flags: 0,
        })
    }

    /// A flag that forbids use spreads to every pixel that has any weight on it. One that tells
    /// history spreads only where the weight is large: the error covers the rest.
    fn flagged(&self, x0: isize, y0: isize, along_x: [f32; 4], along_y: [f32; 4]) -> Sums {
        let mut sums = Sums::default();
        for (y, weight_y) in (y0..).zip(along_y) {
            for (x, weight) in (x0..).zip(along_x.map(|weight| weight * weight_y)) {
                if weight == 0.0 {
                    continue;
                }
                if x < 0 || y < 0 || x >= self.dim.1 || y >= self.dim.0 {
                    return Sums { flags: OUTSIDE, ..Sums::default() };
                }
                let i = (y * self.dim.1 + x) as usize;
                sums.value += weight * self.data[i];
                sums.variance += (weight * self.error[i]).powi(2);
                sums.white += (weight * self.white[i]).powi(2);
                sums.flags |=
                    if weight.abs() > 0.1 { self.mask[i] } else { self.mask[i] & !ESTIMATED };
            }
        }
        sums
    }
}

/// The frame on the reference's grid, scaled by the ratio of the pixel areas so that flux is kept.
///
/// The ratio is that at the centre: a flat field has already evened out the areas within a frame.
pub fn resample(frame: &Frame, transform: &Transform) -> Frame<'static> {
    let Slices { data, error, white, mask } = frame.slices();
    let dim = (frame.dim().0 as isize, frame.dim().1 as isize);
    let source = Source { data, error, white, mask, dim };
    let (grid, area) = (transform.grid(), transform.pixel_area() as f32);
    let [mut data, mut error, mut white] = [(); 3].map(|()| Array2::zeros(grid));
    let mut mask = Array2::zeros(grid);
    Zip::indexed(data.rows_mut())
        .and(error.rows_mut())
        .and(white.rows_mut())
        .and(mask.rows_mut())
        .par_for_each(|row, mut data, mut error, mut white, mut mask| {
            for (i, [x, y]) in transform.row(row).enumerate() {
                let ((x0, along_x), (y0, along_y)) = (stencil(x), stencil(y));
                let sums = (source.clean(x0, y0, along_x, along_y))
                    .unwrap_or_else(|| source.flagged(x0, y0, along_x, along_y));
                let power = |weights: [f32; 4]| weights.iter().map(|w| w * w).sum::<f32>();
                let own = area * sums.variance.sqrt();
                // An output pixel stands for `area` input pixels, whose variances would add.
                let large_scale = (area * sums.white / (power(along_x) * power(along_y))).sqrt();
                (data[i], error[i], white[i], mask[i]) =
                    (area * sums.value, own, large_scale.max(own), sums.flags);
            }
        });
    let mut out = Frame {
        data: data.into(),
        error: error.into(),
        mask: mask.into(),
        white: Some(white.into()),
    };
    out.clear_invalid();
    out
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flags::INVALID;
    use crate::testing::{normal_noise, rms, with_error};

    #[test]
    fn a_cubic_surface_is_reproduced() {
        let surface = |x: f64, y: f64| 1e-3 * x.powi(3) - 2e-3 * x * y * y + 0.5 * y;
        let frame = with_error(
            Array2::from_shape_fn((30, 30), |(y, x)| surface(x as f64, y as f64) as f32),
            1.0,
        );
        let map = |[x, y]: [f64; 2]| [0.8 * x - 0.6 * y + 12.3, 0.6 * x + 0.8 * y + 4.6];
        let out = resample(&frame, &Transform::affine(map, (10, 10)));
        for ((y, x), &value) in out.data.indexed_iter() {
            let [x, y] = map([x as f64, y as f64]);
            assert!((f64::from(value) - surface(x, y)).abs() < 1e-4);
        }
    }

    #[test]
    fn errors_match_the_scatter_at_every_shift() {
        let frame = with_error(normal_noise((310, 310), 1), 1.0);
        for shift in [1.0, 1.1, 1.25, 1.5, 1.9] {
            let out = resample(&frame, &Transform::shift(shift, shift, (300, 300)));
            assert!((rms(out.error.iter()) / rms(out.data.iter()) - 1.0).abs() < 0.01);
            assert!((rms(out.white_error().iter()) - 1.0).abs() < 1e-5);
        }
    }

    #[test]
    fn a_bad_pixel_spoils_only_its_footprint() {
        let mut frame = with_error(Array2::ones((20, 20)), 1.0);
        frame.mask[[9, 9]] = INVALID;
        for (shift, footprint, outside) in [(0.0, 1, 0), (0.5, 16, 400 - 17 * 17)] {
            let out = resample(&frame, &Transform::shift(shift, shift, (20, 20)));
            let count = |flag| out.mask.iter().filter(|&&flags| flags == flag).count();
            assert_eq!((count(INVALID), count(OUTSIDE)), (footprint, outside));
        }
    }
}
