//! Calibration, cosmic rays and repair.

pub mod masters;
pub mod mosaic;
pub mod noise;
pub mod noise_image;
pub mod series;

use crowdia_core::ccd::{calibrate, cosmics, flat, padding};
use crowdia_core::numeric::stats;
use ndarray::Axis;
use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::convert::{Image, Planes, PyFrame, change};
use crate::pool::run;

#[pyfunction]
pub fn sanitise(frame: PyFrame) -> PyResult<Planes> {
    change(&frame, Ok)
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct ClippedStats {
    mean: f64,
    sigma: f64,
    count: usize,
}

#[pyfunction]
pub fn clipped_stats(
    py: Python,
    values: PyReadonlyArray1<f32>,
    kappa: f64,
) -> PyResult<ClippedStats> {
    let mut values = values.as_array().to_vec();
    let found = run(py, || Ok(stats::clipped(&mut values, kappa)))?;
    Ok(ClippedStats { mean: found.mean, sigma: found.sigma, count: found.count })
}

#[pyfunction]
pub fn from_raw(frame: PyFrame, saturation: f32, level: f32, error: f32) -> PyResult<Planes> {
    change(&frame, |frame| Ok(calibrate::from_raw(frame, saturation, level, error)))
}

#[pyfunction]
pub fn error_from_variance<'py>(
    values: PyReadonlyArray2<'py, f64>,
    inverse: bool,
) -> PyResult<Image<'py, f32>> {
    let (py, values) = (values.py(), values.as_array());
    Ok(run(py, || Ok(calibrate::error_from_variance(values, inverse)))?.into_pyarray(py))
}

#[pyfunction]
pub fn flag_padding<'py>(py: Python<'py>, frame: PyFrame) -> PyResult<Option<Image<'py, u16>>> {
    let frame = frame.unchecked()?;
    Ok(run(py, || Ok(padding::flag_padding(&frame)))?.map(|mask| mask.into_pyarray(py)))
}

#[pyfunction]
pub fn flag_defects<'py>(
    py: Python<'py>,
    frame: PyFrame,
    defects: PyReadonlyArray2<bool>,
) -> PyResult<Image<'py, u16>> {
    let (frame, defects) = (frame.unchecked()?, defects.as_array());
    Ok(run(py, || calibrate::flag_defects(&frame, defects))?.into_pyarray(py))
}

#[pyfunction]
pub fn relative_error(py: Python, flat: PyFrame) -> PyResult<f64> {
    let flat = flat.unchecked()?;
    run(py, || Ok(calibrate::relative_error(&flat)))
}

#[pyfunction]
pub fn flag_blooming(frame: PyFrame, along_y: bool, along_x: bool) -> PyResult<Planes> {
    let axes: Vec<_> =
        [along_y.then_some(Axis(0)), along_x.then_some(Axis(1))].into_iter().flatten().collect();
    change(&frame, |frame| Ok(calibrate::flag_blooming(frame, &axes)))
}

#[pyfunction]
pub fn subtract_master<'py>(
    frame: PyFrame<'py>,
    master: PyFrame,
    factor: f32,
) -> PyResult<Planes<'py>> {
    let master = master.get()?;
    change(&frame, |frame| calibrate::subtract(frame, &master, factor))
}

#[pyfunction]
pub fn divide<'py>(frame: PyFrame<'py>, flat: PyFrame) -> PyResult<Planes<'py>> {
    let flat = flat.get()?;
    change(&frame, |frame| calibrate::divide(frame, &flat))
}

#[pyfunction]
pub fn rescale(frame: PyFrame, scale: f32, offset: f32) -> PyResult<Planes> {
    change(&frame, |frame| Ok(calibrate::rescale(frame, scale, offset)))
}

#[pyfunction]
pub fn flag_low_counts(frame: PyFrame, level: f32) -> PyResult<Planes> {
    change(&frame, |frame| Ok(calibrate::flag_low_counts(frame, level)))
}

#[pyfunction]
pub fn flag_hot(dark: PyFrame, threshold: f32) -> PyResult<Planes> {
    change(&dark, |dark| Ok(calibrate::flag_hot(dark, threshold)))
}

#[pyfunction]
pub fn flag_cold(flat: PyFrame, tolerance: f32, least: f32) -> PyResult<Planes> {
    change(&flat, |flat| Ok(calibrate::flag_cold(flat, tolerance, least)))
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Levels {
    median: f32,
    scatter: f32,
    error: f32,
}

#[pyfunction]
pub fn levels(frame: PyFrame) -> PyResult<Levels> {
    let frame = frame.unchecked()?;
    let (median, scatter) = stats::median_and_sigma(&mut frame.sample(frame.data.view(), 20_000));
    Ok(Levels { median, scatter, error: frame.typical_error() })
}

#[pyfunction]
pub fn typical_error(frame: PyFrame) -> PyResult<f32> {
    Ok(frame.unchecked()?.typical_error())
}

#[pyfunction]
pub fn pixel_response(flat: PyFrame, radius: usize) -> PyResult<Planes> {
    change(&flat, |flat| flat::pixel_response(flat, radius))
}

#[pyfunction]
pub fn enhance<'py>(flat: PyFrame<'py>, response: PyFrame, radius: usize) -> PyResult<Planes<'py>> {
    let response = response.get()?;
    change(&flat, |flat| flat::enhance(flat, &response, radius))
}

#[pyfunction]
#[pyo3(signature = (frame, *, seeing, max_fwhm, threshold, track_threshold, gain))]
pub fn remove_cosmics(
    frame: PyFrame,
    seeing: (f64, f64),
    max_fwhm: f64,
    threshold: f64,
    track_threshold: Option<f32>,
    gain: Option<f64>,
) -> PyResult<Planes> {
    let options = cosmics::Options { seeing, max_fwhm, threshold, track_threshold, gain };
    change(&frame, |frame| Ok(cosmics::remove(frame, &options)))
}

#[pyfunction]
pub fn repair(frame: PyFrame, max_radius: usize) -> PyResult<Planes> {
    change(&frame, |frame| Ok(crowdia_core::ccd::repair::repair(frame, max_radius)))
}
