//! What the pixels tell of their noise and their clipping, and the errors that follow.

use crowdia_core::ccd::{clipping, detector, sky_noise as measured, variance};
use pyo3::prelude::*;

use crate::convert::{Column, Planes, PyFrame, change, column};
use crate::pool::run;

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct NoiseCurve {
    level: Column,
    variance: Column,
    pixels: Column,
}

#[pyfunction]
pub fn noise_curve(py: Python, frame: PyFrame) -> PyResult<NoiseCurve> {
    let frame = frame.get()?;
    let bins = run(py, || Ok(detector::noise_curve(&frame)))?;
    Ok(NoiseCurve {
        level: column(py, &bins, |bin| bin.level),
        variance: column(py, &bins, |bin| bin.variance),
        pixels: column(py, &bins, |bin| bin.pixels as f64),
    })
}

#[pyfunction]
pub fn clip_level(py: Python, frame: PyFrame) -> PyResult<Option<f32>> {
    let frame = frame.get()?;
    run(py, || Ok(clipping::clip_level(&frame)))
}

#[pyfunction]
pub fn peak_level(py: Python, frame: PyFrame) -> PyResult<f32> {
    let frame = frame.get()?;
    run(py, || Ok(clipping::peak(&frame)))
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct SkyNoise {
    pixel: f64,
    white: f64,
    uncertainty: f64,
    level: f64,
    below_zero: f64,
    stated: f64,
}

#[pyfunction]
pub fn sky_noise(py: Python, frame: PyFrame, tiles: usize) -> PyResult<Option<SkyNoise>> {
    let frame = frame.unchecked()?;
    let found = run(py, || Ok(measured::sky_noise(&frame, tiles)))?;
    Ok(found.map(|measured::SkyNoise { pixel, white, uncertainty, level, below_zero, stated }| {
        SkyNoise { pixel, white, uncertainty, level, below_zero, stated }
    }))
}

#[pyfunction]
pub fn add_noise(frame: PyFrame, gain: f32, read_noise: f32) -> PyResult<Planes> {
    change(&frame, |frame| variance::add_noise(frame, gain, read_noise))
}

#[pyfunction]
#[pyo3(signature = (frame, *, scale, constant, slope, least, sky, pixel_share))]
pub fn correct_errors(
    frame: PyFrame,
    scale: f32,
    constant: f32,
    slope: f32,
    least: f32,
    sky: f32,
    pixel_share: f32,
) -> PyResult<Planes> {
    let by = variance::Correction { scale, constant, slope, least, sky, pixel_share };
    change(&frame, |frame| Ok(variance::correct_errors(frame, by)))
}
