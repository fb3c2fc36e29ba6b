//! What the series tells of the detector.

use crowdia_core::align::resample::resample;
use crowdia_core::ccd::series::{self, Amplitudes, Pattern, Residual};
use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::convert::{Planes, PyDifference, PyFrame, PyWarp, Record, change, planes};
use crate::pool::run;

/// The fields of `Pattern`, with the arrays as they go out or come in.
#[derive(FromPyObject, IntoPyObject)]
pub struct PatternFields<Part> {
    fine: Part,
    coarse: Part,
}

type PyPattern<'py> = PatternFields<PyReadonlyArray2<'py, f32>>;

impl PyPattern<'_> {
    fn get(&self) -> Pattern<'_> {
        Pattern { fine: self.fine.as_array().into(), coarse: self.coarse.as_array().into() }
    }
}

#[derive(FromPyObject, IntoPyObject)]
pub struct PyAmplitudes {
    fine: f32,
    coarse: f32,
}

impl PyAmplitudes {
    fn get(&self) -> Amplitudes {
        Amplitudes { fine: self.fine, coarse: self.coarse }
    }
}

/// A `Comparison`.
#[derive(FromPyObject)]
pub struct PyComparison<'py> {
    frame: PyFrame<'py>,
    aligned: PyFrame<'py>,
    difference: PyDifference<'py>,
    warp: PyWarp,
    fwhm: f64,
    threshold: Option<f32>,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Corrected {
    aligned: Py<PyAny>,
    difference: Py<PyAny>,
    hits: usize,
}

#[pyfunction]
pub fn correct(
    py: Python,
    of: PyComparison,
    pattern: Option<PyPattern>,
) -> PyResult<Option<Corrected>> {
    let (frame, aligned, difference) = (of.frame.get()?, of.aligned.get()?, of.difference.get()?);
    let (transform, pattern) = (of.warp.get()?, pattern.as_ref().map(PyPattern::get));
    let hits = of.threshold.map(|threshold| (of.fwhm, threshold));
    let found = run(py, || {
        let residual = Residual::new(&frame, &aligned, &difference, &transform)?;
        let Some((change, hits)) = residual.correction(pattern.as_ref(), hits)? else {
            return Ok(None);
        };
        let change = resample(&change, &transform);
        let left = series::corrected(difference.frame.view(), &change, Some(&difference))?;
        Ok(Some((series::corrected(aligned.view(), &change, None)?, left, hits)))
    })?;
    let convert = |(aligned, difference, hits)| {
        Ok(Corrected {
            aligned: planes(py, aligned).into_py_any(py)?,
            difference: planes(py, difference).into_py_any(py)?,
            hits,
        })
    };
    found.map(convert).transpose()
}

#[pyfunction]
pub fn remove_pattern<'py>(
    frame: PyFrame<'py>,
    pattern: PyPattern,
    whole: PyFrame,
    amplitudes: PyAmplitudes,
    response: f32,
) -> PyResult<Planes<'py>> {
    let (pattern, whole) = (pattern.get(), whole.get()?);
    change(&frame, |frame| pattern.remove(frame, &whole, amplitudes.get(), response))
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct SurveyRound {
    whole: Py<PyAny>,
    folds: Vec<Py<PyAny>>,
    response: f32,
    excess: f32,
}

#[pyclass(module = "crowdia._core")]
pub struct Survey(series::Survey);

#[pymethods]
impl Survey {
    #[new]
    fn new(
        py: Python,
        detector: (usize, usize),
        grid: (usize, usize),
        folds: usize,
    ) -> PyResult<Self> {
        crate::memory::require_planes(series::Survey::planes(folds), detector.max(grid))?;
        run(py, || series::Survey::new(detector, grid, folds)).map(Self)
    }

    fn admit<'py>(&mut self, py: Python<'py>, of: PyComparison) -> PyResult<Planes<'py>> {
        let (frame, aligned, difference) =
            (of.frame.get()?, of.aligned.get()?, of.difference.get()?);
        let (transform, fwhm, threshold) = (of.warp.get()?, of.fwhm, of.threshold);
        let admitted = run(py, || {
            let mut residual = Residual::new(&frame, &aligned, &difference, &transform)?;
            threshold.map(|threshold| residual.remove_hits(fwhm, threshold));
            self.0.admit(residual, threshold.and(Some(fwhm)))
        })?;
        Ok(planes(py, admitted))
    }

    fn add_to_sky(
        &mut self,
        py: Python,
        residual: PyFrame,
        warp: PyWarp,
        scale: f32,
        amplitudes: PyAmplitudes,
    ) -> PyResult<()> {
        let (residual, transform) = (residual.get()?, warp.get()?);
        run(py, || self.0.add_to_sky(&residual, &transform, scale, amplitudes.get()))
    }

    fn add_to_detector(
        &mut self,
        py: Python,
        residual: PyFrame,
        warp: PyWarp,
        scale: f32,
        fold: usize,
        expected: f32,
    ) -> PyResult<Record<PyAmplitudes>> {
        let (residual, transform) = (residual.get()?, warp.get()?);
        let Amplitudes { fine, coarse } =
            run(py, || self.0.add_to_detector(&residual, &transform, scale, fold, expected))?;
        Ok(Record("Amplitudes", PyAmplitudes { fine, coarse }))
    }

    fn end_round(&mut self, py: Python) -> PyResult<SurveyRound> {
        let series::Estimate { whole, folds, response, excess } =
            run(py, || Ok(self.0.end_round()))?;
        let fold = |Pattern { fine, coarse }: Pattern| {
            let [fine, coarse] = [fine, coarse].map(|part| part.into_owned().into_pyarray(py));
            Record("Pattern", PatternFields { fine, coarse }).into_py_any(py)
        };
        let folds = folds.into_iter().map(fold).collect::<PyResult<_>>()?;
        Ok(SurveyRound { whole: planes(py, whole).into_py_any(py)?, folds, response, excess })
    }
}
