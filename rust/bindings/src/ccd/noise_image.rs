//! A noise image that comes with a frame.

use crowdia_core::ccd::noise_image::{Reading, cells, with_errors};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use crate::convert::{Column, Planes, PyFrame, change, column};
use crate::pool::run;

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct NoiseCells {
    value: Column,
    roughness: Column,
    rise: Column,
    expected_rise: Column,
}

#[pyfunction]
pub fn noise_cells(
    py: Python,
    frame: PyFrame,
    image: PyReadonlyArray2<f32>,
) -> PyResult<NoiseCells> {
    let (frame, image) = (frame.get()?, image.as_array());
    let cells = run(py, || cells(&frame, image))?;
    Ok(NoiseCells {
        value: column(py, &cells, |cell| cell.value),
        roughness: column(py, &cells, |cell| cell.roughness),
        rise: column(py, &cells, |cell| cell.rise),
        expected_rise: column(py, &cells, |cell| cell.expected_rise),
    })
}

#[pyfunction]
#[pyo3(signature = (frame, image, *, power, scale, sky, pixel_share))]
pub fn errors_from_image<'py>(
    frame: PyFrame<'py>,
    image: PyReadonlyArray2<f32>,
    power: i32,
    scale: f64,
    sky: Option<f32>,
    pixel_share: f32,
) -> PyResult<Planes<'py>> {
    let image = image.as_array();
    change(&frame, |frame| with_errors(frame, image, Reading { power, scale, sky, pixel_share }))
}
