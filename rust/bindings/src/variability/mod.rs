//! Sources in one difference, the starlight, and sources near each other.

pub mod curves;
pub mod search;

use crowdia_core::align::register::Index;
use crowdia_core::variability::detect::{self as detection, Smoothing};
use crowdia_core::variability::movers::{self, Flash};
use crowdia_core::variability::series;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::convert::{
    Column, Image, PyDifference, PyFrame, PyPoints, column, invalid, points, with_scene,
};
use crate::pool::run;

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Detections {
    x: Column,
    y: Column,
    significance: Column,
    amplitude: Column,
    major: Column,
    minor: Column,
    beta: Column,
}

#[pyfunction]
#[pyo3(signature = (difference, *, matched, threshold, fwhm, beta))]
pub fn detect(
    py: Python,
    difference: PyDifference,
    matched: bool,
    threshold: f32,
    fwhm: (f64, f64),
    beta: (f64, f64),
) -> PyResult<Detections> {
    let smoothing = if matched { Smoothing::Matched } else { Smoothing::Cross };
    let options = detection::Options { smoothing, threshold, fwhm, beta };
    let found = with_scene(py, &difference, |difference, scene| {
        detection::detect(difference, scene.seeing, &options)
    })?;
    Ok(Detections {
        x: column(py, &found, |one| one.model.x),
        y: column(py, &found, |one| one.model.y),
        significance: column(py, &found, |one| one.significance),
        amplitude: column(py, &found, |one| one.model.amplitude),
        major: column(py, &found, |one| one.model.fwhm().0),
        minor: column(py, &found, |one| one.model.fwhm().1),
        beta: column(py, &found, |one| one.model.beta),
    })
}

#[pyfunction]
#[pyo3(signature = (frame, fwhm, compact = false))]
pub fn starlight<'py>(
    py: Python<'py>,
    frame: PyFrame,
    fwhm: f64,
    compact: bool,
) -> PyResult<Image<'py, f32>> {
    let frame = frame.get()?;
    Ok(run(py, || Ok(series::starlight(&frame, fwhm, compact)))?.into_pyarray(py))
}

#[pyfunction]
pub fn track_chances(
    py: Python,
    positions: PyPoints,
    epoch: Vec<usize>,
    time: Vec<f64>,
    flux: Vec<f64>,
    fwhm: f64,
    area: f64,
) -> PyResult<Vec<f64>> {
    let positions = points(&positions)?;
    if [epoch.len(), time.len(), flux.len()] != [positions.len(); 3] {
        return Err(invalid("each position needs an epoch, a time and a flux"));
    }
    let flash =
        |i: usize| Flash { position: positions[i], epoch: epoch[i], time: time[i], flux: flux[i] };
    let flashes: Vec<_> = (0..positions.len()).map(flash).collect();
    run(py, || Ok(movers::chances(&flashes, fwhm, area)))
}

#[pyfunction]
pub fn pairs(py: Python, positions: PyPoints, radius: f64) -> PyResult<Vec<(usize, usize)>> {
    let positions = points(&positions)?;
    run(py, || {
        let index = Index::new(&positions);
        let near =
            |one: usize| index.within(positions[one], radius).map(move |other| (one, other.1));
        Ok((0..positions.len()).flat_map(near).filter(|pair| pair.0 != pair.1).collect())
    })
}

#[pyfunction]
pub fn nearest(
    py: Python,
    among: PyPoints,
    positions: PyPoints,
    radius: f64,
) -> PyResult<Vec<i64>> {
    let (among, positions) = (points(&among)?, points(&positions)?);
    run(py, || {
        let index = Index::new(&among);
        let closest = |&at| index.within(at, radius).min_by(|a, b| a.0.total_cmp(&b.0));
        Ok(positions.iter().map(closest).map(|one| one.map_or(-1, |one| one.1 as i64)).collect())
    })
}
