//! Colour mosaics.

use crowdia_core::ccd::mosaic;
use pyo3::prelude::*;

use crate::convert::{Planes, PyFrame, change};
use crate::pool::run;

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Lattices {
    levels: [f64; 4],
    error: f64,
    shares: Vec<[f64; 4]>,
}

#[pyfunction]
pub fn lattices(py: Python, frame: PyFrame) -> PyResult<Option<Lattices>> {
    let frame = frame.get()?;
    let found = run(py, || Ok(mosaic::lattices(&frame)))?;
    Ok(found.map(|own| Lattices { levels: own.levels, error: own.error, shares: own.shares }))
}

#[pyfunction]
pub fn remove_mosaic_hits(frame: PyFrame, sites: Vec<usize>, threshold: f32) -> PyResult<Planes> {
    change(&frame, |frame| mosaic::remove_hits(frame, &sites, threshold))
}

#[pyfunction]
pub fn sum_of_lattices(frame: PyFrame, sites: Vec<usize>) -> PyResult<Planes> {
    change(&frame, |frame| mosaic::sum_of_lattices(&frame, &sites))
}
