//! What a stack or a reference needs besides the mean of its frames.

use crowdia_core::align::register::Transform;
use crowdia_core::coadd::{artefacts, covariance, gaps};
use pyo3::prelude::*;

use crate::convert::{Planes, PyFrame, PyPoints, change, invalid, planes, points};
use crate::memory::{FRAME_PLANES, WORKING_PLANES, require_planes};
use crate::pool::{run, to_python};

#[derive(FromPyObject)]
struct PyMeta {
    flat_error: f64,
    zero_error: f64,
    transform: Option<[Vec<f64>; 2]>,
}

#[derive(FromPyObject)]
struct PyAlignment {
    scale: f64,
    offset: f64,
}

/// A `StackMember`.
#[derive(FromPyObject)]
pub struct PyMember {
    meta: PyMeta,
    alignment: PyAlignment,
}

#[pyfunction]
pub fn add_shared_errors<'py>(
    mean: PyFrame<'py>,
    members: Vec<PyMember>,
    shares: Vec<f64>,
    probes: PyPoints,
    fwhm: f64,
) -> PyResult<Planes<'py>> {
    let (grid, probes) = (mean.unchecked()?.dim(), points(&probes)?);
    let member = |(PyMember { meta, alignment }, share)| {
        let transform = meta.transform.map(|coefficients| Transform::new(coefficients, grid));
        Ok(covariance::Member {
            share,
            flat_error: meta.flat_error,
            zero_error: meta.zero_error * alignment.scale,
            offset: alignment.offset,
            transform: transform.transpose().map_err(to_python)?,
        })
    };
    let members = members.into_iter().zip(shares).map(member).collect::<PyResult<Vec<_>>>()?;
    change(&mean, |mean| covariance::add_shared_errors(mean, &members, &probes, fwhm))
}

#[pyfunction]
pub fn set_aside_artefacts<'py>(
    py: Python<'py>,
    frames: Vec<PyFrame>,
    weights: Vec<f32>,
    widths: Vec<f64>,
    median: PyFrame,
) -> PyResult<Vec<Planes<'py>>> {
    if weights.len() != frames.len() || widths.len() != frames.len() {
        return Err(invalid("each frame needs one weight and one width"));
    }
    let median = median.get()?;
    require_planes(3 * WORKING_PLANES + (FRAME_PLANES + 2) * frames.len(), median.dim())?;
    let member = |(i, frame)| {
        Ok(artefacts::Member { frame: PyFrame::get(frame)?, weight: weights[i], fwhm: widths[i] })
    };
    let members = frames.iter().enumerate().map(member).collect::<PyResult<_>>()?;
    let cleaned = run(py, || artefacts::set_aside(members, &median))?;
    Ok(cleaned.into_iter().map(|frame| planes(py, frame)).collect())
}

#[pyfunction]
pub fn fill_gaps<'py>(frame: PyFrame<'py>, other: PyFrame) -> PyResult<Planes<'py>> {
    let other = other.get()?;
    change(&frame, |frame| gaps::fill(frame, &other))
}

#[pyfunction]
pub fn add_measured<'py>(frame: PyFrame<'py>, correction: PyFrame) -> PyResult<Planes<'py>> {
    let correction = correction.get()?;
    change(&frame, |frame| gaps::add_measured(frame, &correction))
}

#[pyfunction]
pub fn flagged_share(py: Python, frame: PyFrame, flags: u16, step: usize) -> PyResult<f64> {
    let frame = frame.unchecked()?;
    run(py, || Ok(frame.flagged_share(flags, step)))
}
