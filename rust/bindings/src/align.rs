//! Stars, and the alignment of frames in position and in flux.

use crowdia_core::align::average as averaging;
use crowdia_core::align::scale::{self, Alignment};
use crowdia_core::align::stars;
use pyo3::prelude::*;

use crate::convert::{
    Column, Image, Planes, PyFrame, PyPoints, PySeeing, PyStars, PyWarp, Record, column, planes,
    points, seeing_record, table,
};
use crate::memory::{WORKING_PLANES, require_planes};
use crate::pool::run;

#[derive(IntoPyObject)]
pub struct StarFields {
    x: Column,
    y: Column,
    flux: Column,
    position_error: Column,
    major: Column,
    minor: Column,
    seeing: Option<Record<PySeeing>>,
    shape: (usize, usize),
}

#[pyfunction]
#[pyo3(signature = (frame, most, undersampled = false))]
pub fn find_stars(
    py: Python,
    frame: PyFrame,
    most: usize,
    undersampled: bool,
) -> PyResult<Record<StarFields>> {
    let frame = frame.get()?;
    Ok(stars_record(py, run(py, || Ok(stars::find_in(&frame, most, undersampled)))?, frame.dim()))
}

#[pyfunction]
pub fn point_sources(py: Python, frame: PyFrame, among: PyStars) -> PyResult<Record<StarFields>> {
    let (frame, stars::StarList { stars, seeing }) = (frame.get()?, among.get()?);
    let points = |seeing| stars::point_sources(&frame, &stars, seeing);
    let stars = run(py, || Ok(seeing.map(points).unwrap_or_default()))?;
    Ok(stars_record(py, stars::StarList { stars, seeing }, frame.dim()))
}

#[pyfunction]
pub fn sharper_by(
    py: Python,
    frame: PyFrame,
    reference: PyFrame,
    positions: PyPoints,
) -> PyResult<Option<(f64, f64)>> {
    let (frame, reference, positions) = (frame.get()?, reference.get()?, points(&positions)?);
    run(py, || Ok(stars::sharper_by(&frame, &reference, &positions)))
}

fn stars_record(py: Python, list: stars::StarList, shape: (usize, usize)) -> Record<StarFields> {
    let stars::StarList { stars, seeing } = list;
    let fields = StarFields {
        x: column(py, &stars, |star| star.x),
        y: column(py, &stars, |star| star.y),
        flux: column(py, &stars, |star| star.flux),
        position_error: column(py, &stars, |star| star.position_error),
        major: column(py, &stars, |star| star.major),
        minor: column(py, &stars, |star| star.minor),
        seeing: seeing.map(seeing_record),
        shape,
    };
    Record("Stars", fields)
}

#[derive(IntoPyObject)]
pub struct WarpFields {
    coefficients: [Vec<f64>; 2],
    shape: (usize, usize),
    stars: usize,
    residual: f64,
    flux_ratio: f64,
}

#[pyfunction]
pub fn register(
    py: Python,
    frame: PyStars,
    reference: PyStars,
    max_degree: usize,
    hint: Option<PyWarp>,
) -> PyResult<Record<WarpFields>> {
    let (stars, shape, known, grid) =
        (frame.get()?, frame.shape, reference.get()?, reference.shape);
    let hint = hint.map(PyWarp::get).transpose()?;
    let fit = run(py, || {
        crowdia_core::align::register::register(
            &stars.stars,
            shape,
            &known.stars,
            grid,
            max_degree,
            hint.as_ref(),
        )
    })?;
    let fields = WarpFields {
        coefficients: fit.transform.coefficients().clone(),
        shape: grid,
        stars: fit.stars,
        residual: fit.residual,
        flux_ratio: fit.flux_ratio,
    };
    Ok(Record("Warp", fields))
}

#[pyfunction]
pub fn map_points<'py>(
    py: Python<'py>,
    warp: PyWarp,
    positions: PyPoints,
    to_reference: bool,
) -> PyResult<Image<'py, f64>> {
    let (transform, positions) = (warp.get()?, points(&positions)?);
    let map = |point| {
        if to_reference { transform.to_reference(point) } else { transform.to_frame(point) }
    };
    Ok(table(py, run(py, || Ok(positions.into_iter().map(map).collect::<Vec<_>>()))?))
}

#[pyfunction]
pub fn resample<'py>(py: Python<'py>, frame: PyFrame, warp: PyWarp) -> PyResult<Planes<'py>> {
    require_planes(WORKING_PLANES, warp.shape)?;
    let (frame, transform) = (frame.get()?, warp.get()?);
    Ok(planes(py, run(py, || Ok(crowdia_core::align::resample::resample(&frame, &transform)))?))
}

#[pyfunction]
pub fn average<'py>(
    py: Python<'py>,
    frame: PyFrame,
    warp: PyWarp,
    blur: f64,
) -> PyResult<Planes<'py>> {
    require_planes(WORKING_PLANES, warp.shape)?;
    let (frame, transform) = (frame.get()?, warp.get()?);
    Ok(planes(py, run(py, || Ok(averaging::average(&frame, &transform, blur)))?))
}

#[derive(IntoPyObject)]
pub struct AlignmentFields {
    scale: f64,
    scale_error: f64,
    offset: f64,
    offset_error: f64,
}

fn alignment_record(found: Alignment) -> Record<AlignmentFields> {
    let Alignment { scale, scale_error, offset, offset_error } = found;
    Record("Alignment", AlignmentFields { scale, scale_error, offset, offset_error })
}

#[pyfunction]
pub fn scale_by_medians(
    py: Python,
    frame: PyFrame,
    standard: PyFrame,
) -> PyResult<Record<AlignmentFields>> {
    let (frame, standard) = (frame.get()?, standard.get()?);
    run(py, || scale::by_medians(&frame, &standard)).map(alignment_record)
}

#[pyfunction]
pub fn scale_by_stars(
    py: Python,
    frame: PyFrame,
    standard: PyFrame,
    positions: PyPoints,
    radius: f64,
) -> PyResult<Record<AlignmentFields>> {
    let (frame, standard, positions) = (frame.get()?, standard.get()?, points(&positions)?);
    run(py, || scale::by_stars(&frame, &standard, &positions, radius)).map(alignment_record)
}
