//! Subtraction, and the PSF.

pub mod decorrelate;
pub mod inspection;
pub mod variables;

use crowdia_core::difference::{ois, psf, trails};
use crowdia_core::numeric::fit::{self, Moffat, Shape};
use numpy::{IntoPyArray, PyArray2, PyArray3, PyReadonlyArray2, PyReadonlyArray3, ToPyArray};
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::convert::{
    Column, Image, MismatchFields, Planes, PyDifference, PyFrame, PyKernel, PyMoffat, PyNoise,
    PyPoints, PyPsf, PySeeing, PyStars, Record, change, column, invalid, planes, points,
    seeing_record, table, with_scene,
};
use crate::pool::run;

#[derive(FromPyObject)]
pub struct PyComponent {
    family: String,
    width: f64,
    degree: usize,
}

#[derive(FromPyObject)]
pub struct PyBasis {
    radius: usize,
    components: Vec<PyComponent>,
}

impl PyBasis {
    fn get(&self) -> crowdia_core::Result<ois::Basis> {
        let components: Vec<_> = (self.components.iter())
            .map(|one| ois::Component { family: &one.family, width: one.width, degree: one.degree })
            .collect();
        ois::Basis::new(self.radius, &components)
    }
}

/// The core's `ois::Options`.
#[derive(FromPyObject)]
pub struct PyKernelFit {
    tile: usize,
    max_degree: Option<usize>,
    scale_degree: usize,
    softening: f32,
    fwhm: f64,
    least_error: f32,
    reject: f32,
    plane: bool,
    local_scale: bool,
    flux_scale: Option<f64>,
    few_stars: bool,
    template: bool,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Subtracted {
    planes: Py<PyAny>,
    kernel_planes: Py<PyArray3<f32>>,
    flux_scale: f64,
    noise: Py<PyAny>,
    mismatch: Py<PyAny>,
    common_reach: Option<usize>,
    ratios: Py<PyArray2<f64>>,
    witnesses: Option<usize>,
}

#[pyclass(frozen, module = "crowdia._core")]
pub struct Subtractor(ois::Subtractor);

#[pymethods]
impl Subtractor {
    #[new]
    fn new(
        py: Python,
        reference: PyFrame,
        stars: PyPoints,
        basis: PyBasis,
        fit: PyKernelFit,
    ) -> PyResult<Self> {
        let options = ois::Options {
            tile: fit.tile,
            max_degree: fit.max_degree,
            scale_degree: fit.scale_degree,
            softening: fit.softening,
            fwhm: fit.fwhm,
            least_error: fit.least_error,
            reject: fit.reject,
            plane: fit.plane,
            local_scale: fit.local_scale,
            flux_scale: fit.flux_scale,
            few_stars: fit.few_stars,
            template: fit.template,
        };
        let (reference, stars) = (reference.get()?, points(&stars)?);
        run(py, || ois::Subtractor::new(&reference, stars, basis.get()?, options)).map(Self)
    }

    fn subtract(&self, py: Python, frame: PyFrame, fwhm: f64, blur: f32) -> PyResult<Subtracted> {
        let frame = frame.get()?;
        let ois::Subtracted { difference, common_reach, ratios, witnesses } =
            run(py, || self.0.subtract(&frame, fwhm, blur))?;
        let ois::Difference {
            frame,
            kernel,
            correlation,
            reference_share,
            mismatch,
            starlight,
            transparency,
        } = difference;
        let mismatch = starlight.map(|starlight| MismatchFields {
            flow: mismatch.flow,
            shift: mismatch.shift,
            pixel: mismatch.pixel,
            psf_error: mismatch.psf_error,
            sum_error: mismatch.sum_error,
            starlight: starlight.codes.into_owned().into_pyarray(py),
            unit: starlight.unit,
            transparency: transparency.map(|map| map.0.into_pyarray(py)),
        });
        let noise = PyNoise {
            slope: correlation.slope,
            smoothing: correlation.smoothing,
            blur: correlation.blur,
            reference_share,
        };
        let rows = ratios.iter().map(|r| [r.position[0], r.position[1], r.logarithm, r.variance]);
        Ok(Subtracted {
            planes: planes(py, frame).into_py_any(py)?,
            kernel_planes: kernel.planes().to_pyarray(py).unbind(),
            flux_scale: kernel.flux_scale(),
            noise: Record("DifferenceNoise", noise).into_py_any(py)?,
            mismatch: mismatch.map(|fields| Record("Mismatch", fields)).into_py_any(py)?,
            common_reach,
            ratios: table(py, rows).unbind(),
            witnesses,
        })
    }
}

#[pyfunction]
pub fn smoothing(py: Python, frame: PyFrame) -> PyResult<f32> {
    let frame = frame.get()?;
    run(py, || Ok(crowdia_core::difference::noise::smoothing(&frame)))
}

#[pyfunction]
pub fn anchor<'py>(
    py: Python<'py>,
    template: PyFrame,
    difference: PyDifference,
    fwhm: f64,
) -> PyResult<Planes<'py>> {
    let (template, difference) = (template.get()?, difference.get()?);
    let empty = || crowdia_core::variability::anchor::anchor(&template, &difference, fwhm);
    Ok(planes(py, run(py, empty)?))
}

#[pyfunction]
pub fn divide_stars<'py>(
    frame: PyFrame<'py>,
    cells: PyReadonlyArray2<f32>,
) -> PyResult<Planes<'py>> {
    let cells = cells.as_array();
    change(&frame, |frame| ois::divide_stars(frame, cells))
}

#[pyfunction]
pub fn kernel_at<'py>(
    py: Python<'py>,
    kernel: PyKernel,
    x: f64,
    y: f64,
) -> PyResult<Image<'py, f32>> {
    let kernel = kernel.get()?;
    Ok(run(py, || Ok(kernel.at(x, y)))?.into_pyarray(py))
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Trails {
    planes: Py<PyAny>,
    count: usize,
}

#[pyfunction]
pub fn flag_trails(py: Python, frame: PyFrame) -> PyResult<Trails> {
    let frame = frame.get()?;
    let (frame, count) = run(py, || Ok(trails::flag(frame)))?;
    Ok(Trails { planes: planes(py, frame).into_py_any(py)?, count })
}

fn moffat_record(moffat: &Moffat) -> Record<PyMoffat> {
    let Shape { xx, xy, yy } = moffat.shape;
    Record("Moffat", PyMoffat { xx, xy, yy, beta: moffat.beta })
}

#[pyfunction]
pub fn round_moffat(fwhm: f64, beta: f64) -> Record<PyMoffat> {
    moffat_record(&Moffat::round(0.0, 1.0, 0.0, 0.0, fwhm, beta))
}

#[derive(IntoPyObject)]
pub struct PsfFields<'py> {
    moffat: Record<PyMoffat>,
    table: Bound<'py, PyArray3<f32>>,
    shape: (usize, usize),
    of_reference: bool,
    chi2: f64,
}

fn psf_record<'py>(
    py: Python<'py>,
    psf: &psf::Psf,
    of_reference: bool,
    chi2: f64,
) -> Record<PsfFields<'py>> {
    let (moffat, table) = (moffat_record(psf.moffat()), psf.table().to_pyarray(py));
    Record("Psf", PsfFields { moffat, table, shape: psf.dim(), of_reference, chi2 })
}

#[pyfunction]
pub fn measure_psf<'py>(
    py: Python<'py>,
    frame: PyFrame,
    stars: PyStars,
    table_degree: Option<usize>,
    of_reference: bool,
) -> PyResult<Record<PsfFields<'py>>> {
    let (frame, stars) = (frame.get()?, stars.get()?);
    let (psf, chi2) = run(py, || psf::measure(&frame, &stars, table_degree))?;
    Ok(psf_record(py, &psf, of_reference, chi2))
}

#[pyfunction]
pub fn seeing(py: Python, difference: PyDifference) -> PyResult<Record<PySeeing>> {
    with_scene(py, &difference, |_, scene| scene.seeing).map(seeing_record)
}

#[pyfunction]
pub fn add_stars<'py>(
    frame: PyFrame<'py>,
    psf: PyPsf,
    positions: PyPoints,
    fluxes: Vec<f64>,
    seed: u64,
) -> PyResult<Planes<'py>> {
    let (psf, positions) = (psf.get()?, points(&positions)?);
    if positions.len() != fluxes.len() {
        return Err(invalid("give one flux for each position"));
    }
    let stars: Vec<_> = positions.iter().zip(fluxes).map(|(&[x, y], flux)| [x, y, flux]).collect();
    change(&frame, |frame| Ok(psf.add_stars(frame, &stars, seed)))
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct MoffatFits {
    sky: Column,
    amplitude: Column,
    x: Column,
    y: Column,
    xx: Column,
    xy: Column,
    yy: Column,
    beta: Column,
}

#[pyfunction]
pub fn fit_moffats(
    py: Python,
    stamps: PyReadonlyArray3<f32>,
    errors: PyReadonlyArray3<f32>,
    fwhm: f64,
) -> PyResult<MoffatFits> {
    let (stamps, errors) = (stamps.as_array(), errors.as_array());
    let fits = run(py, || Ok(fit::moffats(stamps, errors, fwhm)))?;
    let each = |field: fn(&Moffat) -> f64| {
        column(py, &fits, |fit| fit.as_ref().map_or(f64::NAN, |fit| field(&fit.model)))
    };
    Ok(MoffatFits {
        sky: each(|model| model.sky),
        amplitude: each(|model| model.amplitude),
        x: each(|model| model.x),
        y: each(|model| model.y),
        xx: each(|model| model.shape.xx),
        xy: each(|model| model.shape.xy),
        yy: each(|model| model.shape.yy),
        beta: each(|model| model.beta),
    })
}
