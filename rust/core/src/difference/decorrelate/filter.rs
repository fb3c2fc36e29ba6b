//! Convolving a frame that has gaps with a filter that raises the finest scales.
//!
//! Any value in a gap that does not continue the noise around it would ring. So gaps get the values
//! that make the filtered frame smallest, which are the likeliest ones under that noise.

use ndarray::{Array2, ArrayView2, s};

use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::spread;
use crate::numeric::simd::{add_scaled, correlate, dot};

/// Gaps are filled this far from their border, in pixels. Further in, zero is as likely as any value.
const DEPTH: usize = 4;
/// Sweeps end when no pixel's step changes the filtered frame by this share of its scatter, or after
/// `SWEEPS` of them. The finest scales, which are those that ring, settle first.
const SETTLED: f64 = 0.02;
const SWEEPS: usize = 40;

/// The pixels of `plane` in `window` and a `margin` around it; zero where the frame has none to use.
pub fn cut(frame: &Frame, plane: ArrayView2<f32>, window: &Window, margin: usize) -> Array2<f32> {
    around(frame, window, margin, |at| at.map_or(0.0, |at| plane[at]))
}

/// `value` of the index of each pixel in `window` and a `margin` around it, if it is usable.
fn around<T>(
    frame: &Frame,
    window: &Window,
    margin: usize,
    value: impl Fn(Option<[usize; 2]>) -> T,
) -> Array2<T> {
    let (ny, nx) = window.dim();
    Array2::from_shape_fn((ny + 2 * margin, nx + 2 * margin), |(y, x)| {
        let at = [window.y.start + y, window.x.start + x].map(|i| i.wrapping_sub(margin));
        value(frame.mask.get(at).is_some_and(|&flags| flags::usable(flags)).then_some(at))
    })
}

/// The pixels of `window` after the symmetric `taps`. Those that are unusable are zero.
pub fn whitened(frame: &Frame, window: &Window, taps: ArrayView2<f32>) -> Array2<f32> {
    let ((ny, nx), radius) = (window.dim(), taps.nrows() / 2);
    let gaps = around(frame, window, radius, |at| at.is_none());
    if !gaps.iter().any(|&gap| gap) {
        return correlate(cut(frame, frame.data.view(), window, radius).view(), taps);
    }
    let mut out = correlate(cut(frame, frame.data.view(), window, 2 * radius).view(), taps);
    fill(&mut out, &gaps, taps);
    out.zip_mut_with(&gaps, |value, &gap| *value = if gap { 0.0 } else { *value });
    out.slice(s![radius..radius + ny, radius..radius + nx]).to_owned()
}

/// Adds to `out` the `taps` at each gap, in the amounts that leave the least sum of squares. Those
/// are found one gap at a time, by the method of Gauss and Seidel.
fn fill(out: &mut Array2<f32>, gaps: &Array2<bool>, taps: ArrayView2<f32>) {
    const ROW_MAJOR: &str = "the arrays are row-major";
    let (dim, side) = (out.dim(), taps.nrows());
    let (out, taps) = (out.as_slice_mut().expect(ROW_MAJOR), taps.to_slice().expect(ROW_MAJOR));
    let near = spread(gaps.mapv(|gap| !gap).view(), DEPTH);
    let unknown: Vec<_> = gaps.indexed_iter().filter(|&(at, &gap)| gap && near[at]).collect();
    // Each row of the taps that lies on `out`, with the index there at which it begins.
    let rows = |(y, x): (usize, usize)| {
        let Window { y: rows, x: columns } = Window::around([y, x], side / 2, dim);
        rows.map(move |row| {
            let first = (row + side / 2 - y) * side + columns.start + side / 2 - x;
            (row * dim.1 + columns.start, &taps[first..first + columns.len()])
        })
    };
    // The whole filter's norm only shortens the steps at the border.
    let (norm, variance) = (dot(taps, taps), dot(out, out) / out.len() as f64);
    for _ in 0..SWEEPS {
        let mut largest = 0.0f64;
        for &(at, _) in &unknown {
            let overlap: f64 = rows(at).map(|(i, taps)| dot(&out[i..i + taps.len()], taps)).sum();
            let amount = (-overlap / norm) as f32;
            rows(at).for_each(|(i, taps)| add_scaled(&mut out[i..i + taps.len()], amount, taps));
            largest = largest.max(overlap * overlap / norm);
        }
        if largest <= SETTLED * SETTLED * variance {
            return;
        }
    }
}
