//! Bicubic interpolation through 16 pixels, onto the reference's grid.

use ndarray::{Array2, ArrayView2, Zip, s};
use rayon::prelude::*;

use crate::flags::{ESTIMATED, OUTSIDE};
use crate::frame::{Frame, Slices};
use crate::register::Transform;
use crate::simd::{vectorised, weighted_sum};

/// Weights of the cubic through four equally spaced samples, for `phase` in [0, 1) between
/// the second and the third.
///
/// They sum to one, so flux is conserved. Variance propagates with their squares.
#[inline(always)]
fn cubic_weights(phase: f32) -> [f32; 4] {
    let (a, b, c, d) = (phase + 1.0, phase, phase - 1.0, phase - 2.0);
    [b * c * d * (-1.0 / 6.0), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1.0 / 6.0)]
}

/// The index of the first of the four samples around `position`.
/// A position within rounding of a pixel's centre takes that pixel alone.
#[inline(always)]
fn first_sample(position: f64) -> isize {
    (position + 1e-6).floor().clamp(-1e9, 1e9) as isize - 1
}

fn stencil(position: f64) -> (isize, [f32; 4]) {
    let first = first_sample(position);
    (first, cubic_weights((position - (first + 1) as f64).clamp(0.0, 1.0) as f32))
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

/// Output pixels that are interpolated together.
const LANES: usize = 8;
type Lanes = [f32; LANES];
type Weights = [Lanes; 4];
type Run = Sums<Lanes, [u16; LANES]>;

#[derive(Default)]
struct Sums<V = f32, F = u16> {
    value: V,
    variance: V,
    white: V,
    flags: F,
}

/// The weighted sums of 4 x 4 pixels, or of their `SQUARED` products with the weights.
#[inline(always)]
fn interpolate<const SQUARED: bool>(
    pixels: &[f32],
    width: usize,
    along_x: &Weights,
    along_y: &Weights,
) -> Lanes {
    let mut sums = [0.0; LANES];
    for (j, along_y) in along_y.iter().enumerate() {
        let (line, mut across) = (&pixels[j * width..][..LANES + 3], [0.0; LANES]);
        for (i, along_x) in along_x.iter().enumerate() {
            for lane in 0..LANES {
                let term = along_x[lane] * line[i + lane];
                across[lane] += if SQUARED { term * term } else { term };
            }
        }
        for lane in 0..LANES {
            let weight = along_y[lane];
            sums[lane] += across[lane] * if SQUARED { weight * weight } else { weight };
        }
    }
    sums
}

/// The weights for `positions` whose stencils begin at `first + step * lane`, and for each lane
/// whether its stencil does.
#[inline(always)]
fn lane_weights(positions: &[f64], first: isize, step: f64) -> (Weights, [bool; LANES]) {
    let (mut weights, mut valid, positions) =
        ([[0.0; LANES]; 4], [false; LANES], &positions[..LANES]);
    for lane in 0..LANES {
        let phase = (positions[lane] - (first + 1) as f64 - step * lane as f64) as f32;
        let own = cubic_weights(if phase < 1e-6 { 0.0 } else { phase });
        valid[lane] = (-1e-6..1.0 - 1e-6).contains(&phase);
        for (weights, own) in weights.iter_mut().zip(own) {
            weights[lane] = own;
        }
    }
    (weights, valid)
}

struct Source<'a> {
    data: &'a [f32],
    error: &'a [f32],
    white: &'a [f32],
    mask: &'a [u16],
    dim: (isize, isize),
}

impl Source<'_> {
    /// The sums for the stencils from (`x0`, `y0`) and the next pixels along the row, if they lie
    /// inside the frame. Nearly all have no flag; the others need [`Source::flagged`].
    #[inline(always)]
    fn run(&self, x0: isize, y0: isize, along_x: &Weights, along_y: &Weights) -> Option<Run> {
        if x0 < 0 || y0 < 0 || x0 + (LANES + 3) as isize > self.dim.1 || y0 + 4 > self.dim.0 {
            return None;
        }
        let (start, width) = ((y0 * self.dim.1 + x0) as usize, self.dim.1 as usize);
        let mut flags = [0; LANES];
        for j in 0..4 {
            let line = &self.mask[start + j * width..][..LANES + 3];
            for lane in 0..LANES {
                flags[lane] |= line[lane] | line[lane + 1] | line[lane + 2] | line[lane + 3];
            }
        }
        let value = interpolate::<false>(&self.data[start..], width, along_x, along_y);
        let variance = interpolate::<true>(&self.error[start..], width, along_x, along_y);
        let white = match std::ptr::eq(self.white, self.error) {
            true => variance,
            false => interpolate::<true>(&self.white[start..], width, along_x, along_y),
        };
        Some(Sums { value, variance, white, flags })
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

    /// One row of the output: its data, error and white error, and its flags.
    #[inline(always)]
    fn row(
        &self,
        mut places: [Vec<f64>; 2],
        area: f32,
        mut out: [&mut [f32]; 3],
        mask: &mut [u16],
    ) {
        // The lanes read the frame from left to right, so a mirrored row is done backwards.
        let n = mask.len();
        let backwards = places[0][0] > places[0][n - 1];
        for axis in &mut places {
            if backwards {
                axis.reverse();
            }
            axis.resize(n + LANES, f64::NAN);
        }
        let mut i = 0;
        while i < n {
            let (x0, y0) = (first_sample(places[0][i]), first_sample(places[1][i]));
            if x0 < -4 || y0 < -4 || x0 > self.dim.1 || y0 > self.dim.0 {
                mask[i] = OUTSIDE;
                out.iter_mut().for_each(|plane| plane[i] = 0.0);
                i += 1;
                continue;
            }
            let (along_x, in_step) = lane_weights(&places[0][i..], x0, 1.0);
            let (along_y, in_row) = lane_weights(&places[1][i..], y0, 0.0);
            let count = (1..LANES).find(|&lane| !(in_step[lane] & in_row[lane])).unwrap_or(LANES);
            let mut run = (self.run(x0, y0, &along_x, &along_y))
                .unwrap_or(Sums { flags: [OUTSIDE; LANES], ..Sums::default() });
            if run.flags != [0; LANES] {
                for lane in 0..count {
                    if run.flags[lane] != 0 {
                        let [along_x, along_y] = [along_x, along_y].map(|w| w.map(|w| w[lane]));
                        let own = self.flagged(x0 + lane as isize, y0, along_x, along_y);
                        (run.value[lane], run.variance[lane]) = (own.value, own.variance);
                        (run.white[lane], run.flags[lane]) = (own.white, own.flags);
                    }
                }
            }
            let mut results = [[0.0; LANES]; 3];
            for lane in 0..LANES {
                let power = |w: &Weights| {
                    w[0][lane].powi(2)
                        + w[1][lane].powi(2)
                        + w[2][lane].powi(2)
                        + w[3][lane].powi(2)
                };
                let own = area * run.variance[lane].sqrt();
                // An output pixel stands for `area` input pixels, whose variances would add.
                let white = (area * run.white[lane] / (power(&along_x) * power(&along_y))).sqrt();
                (results[0][lane], results[1][lane]) = (area * run.value[lane], own);
                results[2][lane] = if white > own { white } else { own };
            }
            // The lanes beyond `count` are wrong, and the next run overwrites them.
            for (plane, results) in out.iter_mut().zip(&results) {
                put(&mut plane[i..], results);
            }
            put(&mut mask[i..], &run.flags);
            i += count;
        }
        if backwards {
            out.iter_mut().for_each(|plane| plane.reverse());
            mask.reverse();
        }
    }
}

/// Copies as many of the `lanes` as `out` has room for.
#[inline(always)]
fn put<T: Copy>(out: &mut [T], lanes: &[T; LANES]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = *lanes,
        None => out.copy_from_slice(&lanes[..out.len()]),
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
    let rows = Zip::indexed(data.rows_mut()).and(error.rows_mut()).and(white.rows_mut());
    rows.and(mask.rows_mut()).into_par_iter().for_each(|(row, data, error, white, mask)| {
        const ROW_MAJOR: &str = "a new array is row-major";
        let planes = [data, error, white].map(|plane| plane.into_slice().expect(ROW_MAJOR));
        let mask = mask.into_slice().expect(ROW_MAJOR);
        vectorised(
            #[inline(always)]
            || source.row(transform.row(row), area, planes, mask),
        );
    });
    Frame::correlated([data, error, white], mask)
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
