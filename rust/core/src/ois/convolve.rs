//! A frame less the convolved reference, with its errors and flags.

use ndarray::{Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;

use super::kernel::Kernel;
use super::reference::Reference;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::noise::correlation_factor;
use crate::planes::row;
use crate::simd::{correlate, correlate_into, vectorised};

/// `source` convolved with `kernel`, wherever the kernel fits inside it.
pub fn convolve(source: ArrayView2<f32>, kernel: ArrayView2<f32>) -> Array2<f32> {
    correlate(source, mirrored(kernel).view())
}

fn mirrored(kernel: ArrayView2<f32>) -> Array2<f32> {
    let kernel = kernel.as_standard_layout();
    let taps = kernel.as_slice().expect("the layout is standard").iter().rev().copied().collect();
    Array2::from_shape_vec(kernel.dim(), taps).expect("the length is that of the kernel")
}

/// The pixels of `window` in one of the reference's planes, convolved with `kernel`.
pub fn part(
    reference: &Reference,
    plane: &Array2<f32>,
    window: &Window,
    kernel: ArrayView2<f32>,
) -> Array2<f32> {
    let (mut out, source) =
        (Array2::zeros(window.dim()), reference.from(plane, window, kernel.nrows() / 2));
    correlate_into(&mut out, source, plane.ncols(), mirrored(kernel).view());
    out
}

fn centre(kernel: &Array2<f32>, radius: usize) -> ArrayView2<'_, f32> {
    let span = kernel.nrows() / 2 - radius..=kernel.nrows() / 2 + radius;
    kernel.slice(s![span.clone(), span])
}

/// The difference in the reference's units, without its background. `slope` is the frame's
/// [`crate::noise::variance_slope`], and `background` takes the background out of an image whose
/// inverse variance it is given.
pub fn difference(
    reference: &Reference,
    frame: &Frame,
    kernel: &Kernel,
    slope: f32,
    background: impl FnOnce(&mut Array2<f32>, Array2<f32>),
) -> Frame<'static> {
    let (ny, nx) = frame.dim();
    let middle = kernel.at(0.5 * nx as f64, 0.5 * ny as f64);
    let (correlation, squares) =
        (correlation_factor(middle.view(), reference.smoothing) as f32, &middle * &middle);
    // The squared kernel is much narrower, and only its core needs applying.
    let core = (1..kernel.radius())
        .find(|&radius| centre(&squares, radius).sum() > 0.97 * squares.sum())
        .unwrap_or(kernel.radius());
    let mut mask = frame.mask.to_owned();
    reference.flag(&mut mask, (2 * core + 1).min(kernel.radius()));

    let sky_variance = frame.typical_error().powi(2);
    let (rows, columns) = kernel.spans();
    let mut planes = [(); 4].map(|()| Array2::<f32>::zeros((ny, nx)));
    let subtract = |(y, mut planes): (&std::ops::Range<usize>, [ArrayViewMut2<f32>; 4])| {
        let mut factors = Vec::new();
        for x in &columns {
            let window = Window { y: y.clone(), x: x.clone() };
            let (own, n) = (kernel.at(window.centre().0, window.centre().1), x.len());
            let (model, squares) =
                (part(reference, &reference.image, &window, own.view()), &own * &own);
            let scale = correlation * squares.sum() / centre(&squares, core).sum().max(1e-30);
            let taps = &centre(&squares, core) * scale;
            let variance = part(reference, &reference.variance, &window, taps.view());
            let factor = own.sum().recip();
            factors.push(factor);
            for (i, y) in y.clone().enumerate() {
                let [data, error, white, weight] = planes.each_mut().map(|plane| {
                    &mut plane.as_slice_mut().expect("planes are row-major")[i * nx + x.start..]
                        [..n]
                });
                let [model, variance] = [&model, &variance].map(|block| &row(block.view(), i)[..n]);
                let [values, errors, whites] =
                    [frame.data.view(), frame.error.view(), frame.white_error()]
                        .map(|plane| &row(plane, y)[x.start..][..n]);
                let mask = &row(mask.view(), y)[x.start..][..n];
                vectorised(
                    #[inline(always)]
                    || {
                        for k in 0..n {
                            data[k] = values[k] - model[k];
                            error[k] = factor * (errors[k] * errors[k] + variance[k]).sqrt();
                            white[k] = factor * whites[k];
                            // Weights from a pixel's own counts would favour those that fell low.
                            let expected = sky_variance + variance[k] + slope * model[k].max(0.0);
                            weight[k] = f32::from(flags::measured(mask[k])) / expected;
                        }
                    },
                );
            }
        }
        factors
    };
    let mut rest = planes.each_mut().map(|plane| Some(plane.view_mut()));
    let split = |y: &std::ops::Range<usize>| {
        rest.each_mut().map(|rest| {
            let (band, below) = rest.take().expect("put back below").split_at(Axis(0), y.len());
            *rest = Some(below);
            band
        })
    };
    let bands: Vec<_> = rows.iter().map(split).collect();
    let factors: Vec<Vec<f32>> = rows.par_iter().zip(bands).map(subtract).collect();

    let [mut data, error, white, weight] = planes;
    background(&mut data, weight);
    crate::planes::update(&mut data, |y, line| {
        let band = rows.partition_point(|band| band.end <= y);
        for (x, factor) in columns.iter().zip(&factors[band]) {
            line[x.clone()].iter_mut().for_each(|value| *value *= factor);
        }
    });
    Frame::correlated([data, error, white], mask)
}
