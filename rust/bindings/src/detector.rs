//! Calibration, combining, cosmics and repair.

use crowdia_core::{calibrate, cosmics, stats};
use ndarray::Axis;
use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use crate::convert::{Planes, PyFrame, change, planes};
use crate::pool::run;

#[pyfunction]
pub fn sanitise(frame: PyFrame) -> PyResult<Planes> {
    change(&frame, Ok)
}

#[pyfunction]
pub fn clipped_stats(
    py: Python,
    values: PyReadonlyArray1<f32>,
    kappa: f64,
) -> PyResult<(f64, f64, usize)> {
    let mut values = values.as_array().to_vec();
    let found = run(py, || Ok(stats::clipped(&mut values, kappa)))?;
    Ok((found.mean, found.sigma, found.count))
}

#[pyfunction]
pub fn from_raw(frame: PyFrame, saturation: f32, level: f32, error: f32) -> PyResult<Planes> {
    change(&frame, |frame| Ok(calibrate::from_raw(frame, saturation, level, error)))
}

#[pyfunction]
pub fn flag_blooming(frame: PyFrame, along_y: bool, along_x: bool) -> PyResult<Planes> {
    let axes: Vec<_> =
        [along_y.then_some(Axis(0)), along_x.then_some(Axis(1))].into_iter().flatten().collect();
    change(&frame, |frame| Ok(calibrate::flag_blooming(frame, &axes)))
}

#[pyfunction]
pub fn add_noise(frame: PyFrame, gain: f32, read_noise: f32) -> PyResult<Planes> {
    change(&frame, |frame| calibrate::add_noise(frame, gain, read_noise))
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

#[pyfunction]
#[pyo3(signature = (frames, *, kappa, slack, grow, keep_saturated))]
pub fn combine<'py>(
    py: Python<'py>,
    frames: Vec<PyFrame>,
    kappa: f32,
    slack: f32,
    grow: usize,
    keep_saturated: bool,
) -> PyResult<Planes<'py>> {
    use crowdia_core::combine::{Options, combine};
    let frames = frames.iter().map(PyFrame::get).collect::<PyResult<Vec<_>>>()?;
    Ok(planes(py, run(py, || combine(&frames, &Options { kappa, slack, grow, keep_saturated }))?))
}

#[pyfunction]
#[pyo3(signature = (frame, *, seeing, max_fwhm, threshold, track_threshold, gain))]
pub fn remove_cosmics(
    frame: PyFrame,
    seeing: f64,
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
    change(&frame, |frame| Ok(crowdia_core::repair::repair(frame, max_radius)))
}
