//! A noise image that comes with a frame: a power of each pixel's variance, times a constant.

use ndarray::{ArrayView2, Zip};

use crate::difference::noise::variance_slope;
use crate::error::{Result, same_shape};
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::stats::median_of;

/// The side of a cell. It gives a variance to about 30%.
const CELL: usize = 16;
/// The most cells that are looked at.
const MOST: usize = 4096;
/// No pixel has less than this share of the variance of its sky, as in [`super::variance`].
const LEAST: f64 = 0.5;

/// What a small square of a frame tells of how a noise image follows the noise.
#[derive(Debug, Clone, Copy)]
pub struct Cell {
    /// The median of the noise image.
    pub value: f64,
    /// The median square of the frame's second difference along both axes. It is proportional to
    /// the variance of the noise, and stars add little to it.
    pub roughness: f64,
    /// The noise image at the brightest pixel, over its median.
    pub rise: f64,
    /// The same ratio for the frame's own variance.
    pub expected_rise: f64,
}

/// The cells of which at least half is measured. `image` must be positive on such pixels.
pub fn cells(frame: &Frame, image: ArrayView2<f32>) -> Result<Vec<Cell>> {
    same_shape(frame.dim(), image.dim())?;
    let (data, error) = (&frame.data, frame.white_error());
    let cell = |window: &Window| {
        let around = |at| Window::around(at, 1, frame.dim());
        let clear =
            |at: &_| around(*at).pixels().filter(|&p| flags::measured(frame.mask[p])).count() == 9;
        let pixels: Vec<_> = window.pixels().filter(clear).collect();
        let peak = *pixels.iter().max_by(|&&a, &&b| data[a].total_cmp(&data[b]))?;
        let median =
            |value: &dyn Fn([usize; 2]) -> f32| median_of(pixels.iter().map(|&p| value(p).into()));
        let along = |y: usize, x: usize| data[[y, x - 1]] - 2.0 * data[[y, x]] + data[[y, x + 1]];
        let curvature = |[y, x]: [usize; 2]| along(y - 1, x) - 2.0 * along(y, x) + along(y + 1, x);
        let value = median(&|at| image[at]);
        (2 * pixels.len() >= CELL * CELL).then(|| Cell {
            value,
            roughness: median(&|at| curvature(at).abs()).powi(2),
            rise: f64::from(image[peak]) / value,
            expected_rise: (f64::from(error[peak]) / median(&|at| error[at])).powi(2),
        })
    };
    let windows = Window::tiles(frame.dim(), CELL);
    Ok(windows.iter().step_by(windows.len().div_ceil(MOST)).filter_map(cell).collect())
}

/// How a noise image's value `v` gives the white variance `scale v^power`.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub power: i32,
    pub scale: f64,
    /// The level of the sky, if the image holds only its noise. The photon noise of the light above
    /// it is then taken from the frame's own errors.
    pub sky: Option<f32>,
    /// The variance of a single pixel over the white one; 1 for uncorrelated pixels.
    pub pixel_share: f32,
}

/// The frame with the errors of `image`. A pixel whose value there is not positive keeps its own.
pub fn with_errors<'a>(
    mut frame: Frame<'a>,
    image: ArrayView2<f32>,
    by: Reading,
) -> Result<Frame<'a>> {
    same_shape(frame.dim(), image.dim())?;
    let (sky, slope) = by.sky.map_or((0.0, 0.0), |sky| (sky, variance_slope(&frame)));
    let white = Zip::from(image).and(&frame.data).and(frame.white_error()).map_collect(
        |&value, &counts, &own| {
            let stated = by.scale * f64::from(value).powi(by.power);
            let variance = (stated + f64::from(slope * (counts - sky))).max(LEAST * stated);
            if value > 0.0 { variance.sqrt() as f32 } else { own }
        },
    );
    frame.error = (&white * by.pixel_share.sqrt()).into();
    frame.white = (by.pixel_share < 1.0).then(|| white.into());
    frame.clear_invalid();
    Ok(frame)
}
