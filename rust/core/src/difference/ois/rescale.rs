//! Dividing the stars of a frame by a local flux scale. The sky stays, since clouds do not dim it.

use ndarray::{Array2, ArrayView2, Zip};

use crate::difference::background::median_level;
use crate::error::{Result, require};
use crate::flags::OUTSIDE;
use crate::frame::Frame;
use crate::numeric::planes::{Enlarged, pairwise};
use crate::numeric::stats::quantile;

/// The side of the cells whose medians are the level under the stars.
const CELL: usize = 32;

/// What has been subtracted from `frame`, in the reference's units.
pub fn model(frame: &Frame, difference: &Frame, scale: f32) -> Array2<f32> {
    pairwise(frame.data.view(), difference.data.view(), |value, left| value / scale - left)
}

/// The `model` less its sky.
pub fn starlight(mut model: Array2<f32>, difference: &Frame) -> Array2<f32> {
    model -= &median_level(difference, model.view(), CELL);
    model.zip_mut_with(&difference.mask, |light, &flags| {
        *light = if flags & OUTSIDE == 0 { *light } else { 0.0 };
    });
    model
}

pub fn frame<'f>(frame: &Frame, factors: ArrayView2<f32>) -> Frame<'f> {
    // A galaxy is dimmed as stars are, so the sky is the level of the darker parts.
    let sky = quantile(&mut frame.sample(frame.data.view(), 5000), 0.25);
    let data = pairwise(frame.data.view(), factors, |value, factor| sky + (value - sky) / factor);
    let divided = |plane: ArrayView2<f32>| pairwise(plane, factors, |error, factor| error / factor);
    Frame {
        data: data.into(),
        error: divided(frame.error.view()).into(),
        mask: frame.mask.to_owned().into(),
        white: frame.white.as_ref().map(|white| divided(white.view()).into()),
    }
}

/// [`frame`] with factors that are given in equal `cells`, and interpolated between their centres.
pub fn divide_stars<'f>(stars: Frame<'f>, cells: ArrayView2<f32>) -> Result<Frame<'f>> {
    let sound = !cells.is_empty() && cells.iter().all(|&factor| factor > 0.0 && factor.is_finite());
    require(sound, "the factors must be above zero")?;
    let mut factors = Array2::zeros(stars.dim());
    Enlarged::covering(cells, stars.dim()).add_to(&mut factors, 1.0);
    Ok(frame(&stars, factors.view()))
}

/// The difference that [`frame`] would have given with the same kernel.
pub fn difference(difference: &mut Frame, light: ArrayView2<f32>, factors: ArrayView2<f32>) {
    Zip::from(&mut difference.data).and(light).and(factors).par_for_each(|left, light, factor| {
        *left = (*left + light) / factor - light;
    });
    for plane in std::iter::once(&mut difference.error).chain(&mut difference.white) {
        Zip::from(plane).and(factors).par_for_each(|error, factor| *error /= factor);
    }
}
