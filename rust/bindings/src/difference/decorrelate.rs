//! A difference with white noise.

use crowdia_core::difference::decorrelate;
use numpy::{IntoPyArray, PyArray4};
use pyo3::prelude::*;

use crate::convert::{Image, Planes, PyDifference, planes};
use crate::pool::run;

#[pyfunction]
#[pyo3(name = "decorrelate")]
pub fn decorrelated<'py>(
    py: Python<'py>,
    difference: PyDifference,
    fwhm: f64,
) -> PyResult<(Planes<'py>, Image<'py, f32>, Bound<'py, PyArray4<f32>>)> {
    let (psf, of_reference) = (difference.psf.get()?, difference.psf.of_reference);
    let difference = difference.get()?;
    let found = run(py, || Ok(decorrelate::decorrelate(&difference, &psf, of_reference, fwhm)))?;
    Ok((planes(py, found.frame), found.significance.into_pyarray(py), found.psf.into_pyarray(py)))
}
