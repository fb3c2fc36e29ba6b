//! Bicubic interpolation through 16 pixels, onto the reference's grid.

use ndarray::{Array2, ArrayView2, Zip, s};
use num_traits::Float;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use crate::align::average::average;
use crate::align::register::Transform;
use crate::difference::noise::{covariances, smoothing};
use crate::flags::{ESTIMATED, OUTSIDE};
use crate::frame::{Frame, Slices};
use crate::numeric::planes::zeros;
use crate::numeric::simd::{Real, dispatch, weighted_sum};

/// Weights of the cubic through four equally spaced samples, for `phase` in [0, 1) between
/// the second and the third.
///
/// They sum to one, so flux is conserved. Variance propagates with their squares.
#[inline(always)]
pub(crate) fn cubic_weights<T: Float + From<f32>>(phase: T) -> [T; 4] {
    let [one, two, six] = [1.0f32, 2.0, 6.0].map(Into::<T>::into);
    let (half, sixth) = (one / two, one / six);
    let (a, b, c, d) = (phase + one, phase, phase - one, phase - two);
    [b * c * d * -sixth, a * c * d * half, a * b * d * -half, a * b * c * sixth]
}

/// The index of the first of the four samples around `position`, and the phase for their weights.
/// A position within rounding of a pixel's centre takes that pixel alone.
fn stencil(position: f64) -> (isize, f64) {
    let first = (position + 1e-6).floor().clamp(-1e9, 1e9) as isize - 1;
    (first, (position - (first + 1) as f64).clamp(0.0, 1.0))
}

/// The covariance of the values interpolated at `a` and at `b` on a line of independent samples of
/// unit variance: the sum of the products of the weights that they give the same sample.
pub fn overlap(a: f64, b: f64) -> f64 {
    let [(first_a, a), (first_b, b)] =
        [a, b].map(stencil).map(|(first, phase)| (first, cubic_weights(phase)));
    let shared = |(sample, weight): (isize, f64)| {
        Some(weight * b.get(usize::try_from(sample - first_b).ok()?)?)
    };
    (first_a..).zip(a).filter_map(shared).sum()
}

/// `shape` pixels of `image` from position (`x`, `y`) on, with zeros beyond its edge.
pub fn shifted(image: ArrayView2<f32>, x: f64, y: f64, shape: (usize, usize)) -> Array2<f32> {
    let [(x0, along_x), (y0, along_y)] =
        [x, y].map(stencil).map(|(first, phase)| (first, cubic_weights(phase as f32)));
    let (height, width) = (shape.0 + 3, shape.1 + 3);
    let mut source = Array2::zeros((height + 1, width));
    let overlap = |start: isize, n: usize, size: usize| {
        let inside = start.clamp(0, size as isize)..(start + n as isize).clamp(0, size as isize);
        let first = (inside.start - start).clamp(0, n as isize);
        (first..first + inside.len() as isize, inside)
    };
    let (rows, columns) = (overlap(y0, height, image.nrows()), overlap(x0, width, image.ncols()));
    source.slice_mut(s![rows.0, columns.0]).assign(&image.slice(s![rows.1, columns.1]));
    // Both passes treat the image as one long row. Values that mix the end of a row with the start
    // of the next land in extra columns, which are dropped.
    let mut across = vec![0.0; height * width];
    weighted_sum(&mut across, source.as_slice().expect("a new array is row-major"), &along_x, 1);
    let mut down = vec![0.0; shape.0 * width];
    weighted_sum(&mut down, &across, &along_y, width);
    let rows: Vec<&[f32]> = down.chunks(width).map(|row| &row[..shape.1]).collect();
    Array2::from_shape_vec(shape, rows.concat()).expect("the length is that of the shape")
}

/// From this ratio of the pixels' areas on, interpolation would use under half of the signal.
const COARSER: f64 = 1.9;

/// The widest vector has this many lanes. Lines are longer by that, so whole vectors always fit.
const SPARE: usize = 16;

#[derive(Default)]
struct Sums {
    value: f32,
    variance: f32,
    white: f32,
    flags: u16,
}

/// Where the pixels of one output row lie along one axis of the frame.
struct Places {
    /// For output pixel `i`, the floor of its position less `step * i`. That is constant as long as
    /// consecutive output pixels read consecutive pixels of the frame.
    pixel: Vec<f32>,
    phase: Vec<f32>,
}

impl Places {
    #[inline(always)]
    fn new(positions: &[f64], step: f32) -> Self {
        let [mut pixel, mut phase] = [(); 2].map(|()| vec![0.0; positions.len() + SPARE]);
        for (i, ((pixel, phase), position)) in
            (0i32..).zip(pixel.iter_mut().zip(&mut phase).zip(positions))
        {
            let whole = (position + 1e-6).floor();
            let part = (position - whole) as f32;
            *pixel = whole as f32 - step * i as f32;
            *phase = if part < 1e-6 { 0.0 } else { part };
        }
        Self { pixel, phase }
    }
}

/// Consecutive pixels of an output row whose 4 x 4 stencils are consecutive in the frame too, so
/// that they can be interpolated in vector lanes.
struct Run<'a> {
    /// The data, the error and, if the frame has one, the white error. Each begins at the corner of
    /// the first stencil.
    planes: &'a [&'a [f32]],
    width: usize,
    length: usize,
    phases: [&'a [f32]; 2],
    /// The value, the variance and the white variance. Up to [`SPARE`] values after the run are
    /// overwritten.
    sums: [&'a mut [f32]; 3],
}

impl Run<'_> {
    #[inline(always)]
    fn interpolate<S: Simd>(self, simd: S) {
        for i in (0..self.length).step_by(f32::lanes::<S>()) {
            let along_x = vector_weights(simd, f32::load::<S>(&self.phases[0][i..], 0));
            let along_y = vector_weights(simd, f32::load::<S>(&self.phases[1][i..], 0));
            for (number, plane) in self.planes.iter().enumerate() {
                let mut sum = simd.splat_f32s(0.0);
                for (row, &weight_y) in along_y.iter().enumerate() {
                    let line = &plane[row * self.width + i..][..f32::lanes::<S>() + 3];
                    let mut across = simd.splat_f32s(0.0);
                    for (column, &weight_x) in along_x.iter().enumerate() {
                        let pixels = f32::load::<S>(&line[column..], 0);
                        across = if number == 0 {
                            simd.mul_add_e_f32s(weight_x, pixels, across)
                        } else {
                            let term = simd.mul_f32s(weight_x, pixels);
                            simd.mul_add_e_f32s(term, term, across)
                        };
                    }
                    let weight =
                        if number == 0 { weight_y } else { simd.mul_f32s(weight_y, weight_y) };
                    sum = simd.mul_add_e_f32s(weight, across, sum);
                }
                f32::store::<S>(&mut self.sums[number][i..], &[sum]);
                if number == 1 {
                    f32::store::<S>(&mut self.sums[2][i..], &[sum]);
                }
            }
        }
    }
}

/// [`cubic_weights`] for a vector of phases.
#[inline(always)]
fn vector_weights<S: Simd>(simd: S, b: S::f32s) -> [S::f32s; 4] {
    let a = simd.add_f32s(b, simd.splat_f32s(1.0));
    let (c, d) = (simd.sub_f32s(b, simd.splat_f32s(1.0)), simd.sub_f32s(b, simd.splat_f32s(2.0)));
    let (low, high) = (simd.mul_f32s(a, b), simd.mul_f32s(c, d));
    [
        simd.mul_f32s(simd.mul_f32s(b, high), simd.splat_f32s(-1.0 / 6.0)),
        simd.mul_f32s(simd.mul_f32s(a, high), simd.splat_f32s(0.5)),
        simd.mul_f32s(simd.mul_f32s(low, d), simd.splat_f32s(-0.5)),
        simd.mul_f32s(simd.mul_f32s(low, c), simd.splat_f32s(1.0 / 6.0)),
    ]
}

struct Source<'a> {
    data: &'a [f32],
    error: &'a [f32],
    white: &'a [f32],
    mask: &'a [u16],
    dim: (isize, isize),
}

impl Source<'_> {
    /// A flag that makes a pixel unusable spreads to every output pixel that it has any weight in.
    /// One that marks an estimated value spreads only where the weight is large, since elsewhere
    /// the larger error is enough.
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

    /// The value, variance and white variance of each place, and its flags into `mask`.
    #[inline(always)]
    fn sums<S: Simd>(&self, simd: S, [x, y]: &[Places; 2], mask: &mut [u16]) -> [Vec<f32>; 3] {
        let (n, width) = (mask.len(), self.dim.1 as usize);
        let mut sums = [(); 3].map(|()| vec![0.0; n + SPARE]);
        let planes = if std::ptr::eq(self.white, self.error) { 2 } else { 3 };
        let mut start = 0;
        while start < n {
            let (shift, row) = (x.pixel[start], y.pixel[start]);
            let later = x.pixel[start + 1..n].iter().zip(&y.pixel[start + 1..n]);
            let end = start + 1 + later.take_while(|&(&x, &y)| x == shift && y == row).count();
            // The stencil of pixel `i` begins at column `x0 + i`.
            let [x0, y0] = [shift, row].map(|v| v.clamp(-1e9, 1e9) as isize - 1);
            let within = |i: isize| i.clamp(start as isize, end as isize) as usize;
            let room = (self.dim.0 - y0 - 3) * self.dim.1 - (SPARE + 3) as isize;
            let first = within(-x0);
            let last =
                if y0 < 0 { first } else { within(room.min(self.dim.1 - 3) - x0).max(first) };

            // The pixels from `first` to `last` have whole stencils, and few have a flag in them.
            mask[start..end].fill(OUTSIDE);
            if first < last {
                let corner = (y0 * self.dim.1 + x0 + first as isize) as usize;
                let run = Run {
                    planes: &[self.data, self.error, self.white].map(|p| &p[corner..])[..planes],
                    width,
                    length: last - first,
                    phases: [&x.phase[first..], &y.phase[first..]],
                    sums: sums.each_mut().map(|line| &mut line[first..]),
                };
                run.interpolate(simd);
                let flags = &mut mask[first..last];
                flags.fill(0);
                for row in 0..4 {
                    let line = &self.mask[corner + row * width..][..flags.len() + 3];
                    if line.iter().fold(0, |all, flags| all | flags) != 0 {
                        for (flags, four) in flags.iter_mut().zip(line.windows(4)) {
                            *flags |= four[0] | four[1] | four[2] | four[3];
                        }
                    }
                }
            }
            if mask[start..end].iter().fold(0, |all, flags| all | flags) != 0 {
                for i in start..end {
                    if mask[i] != 0 {
                        let [along_x, along_y] = [x, y].map(|axis| cubic_weights(axis.phase[i]));
                        let own = self.flagged(x0 + i as isize, y0, along_x, along_y);
                        (sums[0][i], sums[1][i], sums[2][i]) = (own.value, own.variance, own.white);
                        mask[i] = own.flags;
                    }
                }
            }
            start = end;
        }
        sums
    }
}

/// One row of the output: its data, error and white error, and its flags.
struct Row<'a> {
    source: &'a Source<'a>,
    transform: &'a Transform,
    y: usize,
    area: f32,
    /// See [`correlated_gain`].
    gain: f32,
    planes: [&'a mut [f32]; 3],
    mask: &'a mut [u16],
}

impl WithSimd for Row<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { source, transform, y, area, gain, planes: [data, error, white], mask } = self;
        let ([mut xs, mut ys], n) = (transform.row(y), mask.len());
        // Vectors read the frame from left to right, so a mirrored row is done backwards.
        let backwards = xs[0] > xs[n - 1];
        if backwards {
            xs.reverse();
            ys.reverse();
        }
        let places = [Places::new(&xs, 1.0), Places::new(&ys, 0.0)];
        let sums = source.sums(simd, &places, mask);
        let [values, variances, whites] = sums.each_ref().map(|line| &line[..n]);
        let [along_x, along_y] = places.each_ref().map(|axis| &axis.phase[..n]);
        let (data, error, white) = (&mut data[..n], &mut error[..n], &mut white[..n]);
        for i in 0..n {
            let own = gain * area * variances[i].sqrt();
            // An output pixel stands for `area` input pixels, whose variances would add.
            let plain = (area * whites[i] / (power(along_x[i]) * power(along_y[i]))).sqrt();
            (data[i], error[i]) = (area * values[i], own);
            white[i] = if plain > own { plain } else { own };
        }
        if backwards {
            [data, error, white].into_iter().for_each(<[f32]>::reverse);
            mask.reverse();
        }
    }
}

/// The sum of the squared weights.
#[inline(always)]
fn power(phase: f32) -> f32 {
    let [a, b, c, d] = cubic_weights(phase);
    a * a + b * b + c * c + d * d
}

/// The error of an interpolated pixel over what it would be if its samples were independent.
///
/// A frame that has been interpolated before loses less of its noise the second time. The factor
/// is a mean over the phases at 8 x 8 places.
fn correlated_gain(smoothing: f32, transform: &Transform) -> f32 {
    if smoothing == 0.0 {
        return 1.0;
    }
    let (shared, (ny, nx)) = (covariances(smoothing), transform.grid());
    let (mut correlated, mut independent) = (0.0, 0.0);
    for place in 0..64 {
        let at = [(place % 8 * nx / 8) as f64, (place / 8 * ny / 8) as f64];
        let weights = transform.to_frame(at).map(|position| cubic_weights(stencil(position).1));
        let variance = |w: [f64; 4], reach: usize| -> f64 {
            let pairs = (0..16usize).map(|k| (k / 4, k % 4)).filter(|p| p.0.abs_diff(p.1) <= reach);
            pairs.map(|(i, j)| w[i] * w[j] * shared[i.abs_diff(j)]).sum()
        };
        correlated += variance(weights[0], 3) * variance(weights[1], 3);
        independent += variance(weights[0], 0) * variance(weights[1], 0);
    }
    let gain = (correlated / independent).sqrt() as f32;
    if gain.is_finite() { gain } else { 1.0 }
}

/// The frame on the reference's grid, scaled by the ratio of the pixel areas so that flux is kept.
///
/// The ratio is that at the centre: a flat field has already evened out the areas within a frame.
/// Onto a much coarser grid it is an [`average`].
pub fn resample(frame: &Frame, transform: &Transform) -> Frame<'static> {
    if transform.pixel_area() > COARSER {
        return average(frame, transform, 0.0);
    }
    let Slices { data, error, white, mask } = frame.slices();
    let dim = (frame.dim().0 as isize, frame.dim().1 as isize);
    let source = Source { data, error, white, mask, dim };
    let (grid, area) = (transform.grid(), transform.pixel_area() as f32);
    let gain = correlated_gain(smoothing(frame), transform);
    let [mut data, mut error, mut white] = [(); 3].map(|()| zeros(grid));
    let mut mask = zeros(grid);
    let rows = Zip::indexed(data.rows_mut()).and(error.rows_mut()).and(white.rows_mut());
    rows.and(mask.rows_mut()).into_par_iter().for_each(|(row, data, error, white, mask)| {
        const ROW_MAJOR: &str = "a new array is row-major";
        let planes = [data, error, white].map(|plane| plane.into_slice().expect(ROW_MAJOR));
        let mask = mask.into_slice().expect(ROW_MAJOR);
        dispatch(Row { source: &source, transform, y: row, area, gain, planes, mask });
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
