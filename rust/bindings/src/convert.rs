//! The records of `crowdia.records`, to and from the core's types. Fields go by their names.

use crowdia_core::align::register::{Point, Transform};
use crowdia_core::align::stars::{Star, StarList};
use crowdia_core::difference::mismatch::Mismatch;
use crowdia_core::difference::noise::NoiseCorrelation;
use crowdia_core::difference::ois::{Difference, Kernel, Layout};
use crowdia_core::difference::psf::Psf;
use crowdia_core::difference::starlight::Starlight;
use crowdia_core::difference::transparency::Transparency;
use crowdia_core::numeric::fit::{Model, Moffat};
use crowdia_core::photometry::Scene;
use crowdia_core::{Error, Frame};
use ndarray::Array2;
use numpy::{
    IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArray3,
    PyUntypedArrayMethods,
};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::memory::{FRAME_PLANES, WORKING_PLANES, require_planes};
use crate::pool::{run, to_python};

/// Becomes the class of `crowdia.records` that it names, called with the fields as keywords.
pub struct Record<Fields>(pub &'static str, pub Fields);

impl<'py, Fields> IntoPyObject<'py> for Record<Fields>
where
    Fields: IntoPyObject<'py, Output = Bound<'py, PyDict>, Error = PyErr>,
{
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let Self(class, fields) = self;
        py.import("crowdia.records")?.getattr(class)?.call((), Some(&fields.into_pyobject(py)?))
    }
}

/// A `Frame` or its `Planes`.
#[derive(FromPyObject)]
pub struct PyFrame<'py> {
    data: PyReadonlyArray2<'py, f32>,
    error: PyReadonlyArray2<'py, f32>,
    mask: PyReadonlyArray2<'py, u16>,
    white_error: Option<PyReadonlyArray2<'py, f32>>,
}

impl PyFrame<'_> {
    pub fn unchecked(&self) -> PyResult<Frame<'_>> {
        let white = self.white_error.as_ref().map(|white| white.as_array());
        if !(self.data.is_c_contiguous() && self.error.is_c_contiguous()) {
            // Such planes are copied.
            require_planes(FRAME_PLANES, self.data.as_array().dim())?;
        }
        Frame::unchecked(self.data.as_array(), self.error.as_array(), self.mask.as_array(), white)
            .map_err(to_python)
    }

    /// The frame with only finite numbers, if there is room to work on it.
    pub fn get(&self) -> PyResult<Frame<'_>> {
        require_planes(WORKING_PLANES, self.data.as_array().dim())?;
        let mut frame = self.unchecked()?;
        run(self.data.py(), || {
            frame.clear_invalid();
            Ok(frame)
        })
    }
}

pub type Image<'py, T> = Bound<'py, PyArray2<T>>;

#[derive(IntoPyObject)]
pub struct PlaneFields<'py> {
    data: Image<'py, f32>,
    error: Image<'py, f32>,
    mask: Image<'py, u16>,
    white_error: Option<Image<'py, f32>>,
}

pub type Planes<'py> = Record<PlaneFields<'py>>;

/// Planes that are still borrowed are copied, so a result never shares memory with its input.
pub fn planes<'py>(py: Python<'py>, frame: Frame) -> Planes<'py> {
    let fields = PlaneFields {
        data: frame.data.into_owned().into_pyarray(py),
        error: frame.error.into_owned().into_pyarray(py),
        mask: frame.mask.into_owned().into_pyarray(py),
        white_error: frame.white.map(|white| white.into_owned().into_pyarray(py)),
    };
    Record("Planes", fields)
}

/// Runs `work` on `frame`, and hands back the planes of the result.
pub fn change<'py, 'f>(
    frame: &'f PyFrame<'py>,
    work: impl FnOnce(Frame<'f>) -> crowdia_core::Result<Frame<'f>> + Send,
) -> PyResult<Planes<'py>> {
    let (py, frame) = (frame.data.py(), frame.get()?);
    Ok(planes(py, run(py, || work(frame))?))
}

pub fn table<'py, const N: usize>(
    py: Python<'py>,
    rows: impl IntoIterator<Item = [f64; N]>,
) -> Image<'py, f64> {
    let rows: Vec<_> = rows.into_iter().collect();
    Array2::from_shape_fn((rows.len(), N), |(i, j)| rows[i][j]).into_pyarray(py)
}

/// One field of a list of items, with a value for each.
pub type Column = Py<PyArray1<f64>>;

pub fn column<T>(py: Python, items: &[T], field: impl Fn(&T) -> f64) -> Column {
    PyArray1::from_iter(py, items.iter().map(field)).unbind()
}

pub fn invalid(cause: &str) -> PyErr {
    to_python(Error::Invalid(cause.into()))
}

/// Rows of x and y.
pub type PyPoints<'py> = PyReadonlyArray2<'py, f64>;

pub fn points(table: &PyPoints) -> PyResult<Vec<Point>> {
    let table = table.as_array();
    if table.ncols() != 2 {
        return Err(invalid(&format!("expected 2 columns, found {}", table.ncols())));
    }
    Ok(table.outer_iter().map(|row| [row[0], row[1]]).collect())
}

#[derive(FromPyObject, IntoPyObject)]
pub struct PySeeing {
    major: f64,
    minor: f64,
}

pub fn seeing_record((major, minor): (f64, f64)) -> Record<PySeeing> {
    Record("Seeing", PySeeing { major, minor })
}

#[derive(FromPyObject)]
pub struct PyStars<'py> {
    x: PyReadonlyArray1<'py, f64>,
    y: PyReadonlyArray1<'py, f64>,
    flux: PyReadonlyArray1<'py, f64>,
    position_error: PyReadonlyArray1<'py, f64>,
    major: PyReadonlyArray1<'py, f64>,
    minor: PyReadonlyArray1<'py, f64>,
    seeing: Option<PySeeing>,
    pub shape: (usize, usize),
}

impl PyStars<'_> {
    pub fn get(&self) -> PyResult<StarList> {
        let columns =
            [&self.x, &self.y, &self.flux, &self.position_error, &self.major, &self.minor]
                .map(|column| column.as_array());
        let count = columns[0].len();
        if columns.iter().any(|column| column.len() != count) {
            return Err(invalid("the stars' fields differ in length"));
        }
        let star = |i: usize| {
            let [x, y, flux, position_error, major, minor] = columns.map(|column| column[i]);
            Star { x, y, flux, position_error, major, minor }
        };
        Ok(StarList {
            stars: (0..count).map(star).collect(),
            seeing: self.seeing.as_ref().map(|seeing| (seeing.major, seeing.minor)),
        })
    }
}

#[derive(FromPyObject)]
pub struct PyWarp {
    coefficients: [Vec<f64>; 2],
    pub shape: (usize, usize),
}

impl PyWarp {
    pub fn get(self) -> PyResult<Transform> {
        Transform::new(self.coefficients, self.shape).map_err(to_python)
    }
}

#[derive(FromPyObject)]
pub struct PyKernel<'py> {
    planes: PyReadonlyArray3<'py, f32>,
    tile: Option<usize>,
    shape: (usize, usize),
}

impl PyKernel<'_> {
    pub fn get(&self) -> PyResult<Kernel> {
        let layout = self.tile.map_or(Layout::Polynomial, Layout::Tiles);
        Kernel::new(self.planes.as_array().to_owned(), layout, self.shape).map_err(to_python)
    }
}

#[derive(FromPyObject, IntoPyObject)]
pub struct PyMoffat {
    pub xx: f64,
    pub xy: f64,
    pub yy: f64,
    pub beta: f64,
}

#[derive(FromPyObject)]
pub struct PyPsf<'py> {
    moffat: PyMoffat,
    table: PyReadonlyArray3<'py, f32>,
    shape: (usize, usize),
    pub of_reference: bool,
}

impl PyPsf<'_> {
    pub fn get(&self) -> PyResult<Psf> {
        let PyMoffat { xx, xy, yy, beta } = self.moffat;
        Moffat::from_parameters([0.0, 1.0, 0.0, 0.0, xx, xy, yy, beta])
            .ok_or(Error::Invalid("the PSF's shape is no ellipse".into()))
            .and_then(|moffat| Psf::new(moffat, self.table.as_array().to_owned(), self.shape))
            .map_err(to_python)
    }
}

#[derive(FromPyObject, IntoPyObject)]
pub struct PyNoise {
    pub slope: f32,
    pub smoothing: f32,
    pub blur: f32,
    pub reference_share: f32,
}

/// The fields of `Mismatch`, with the arrays as they go out or come in.
#[derive(FromPyObject, IntoPyObject)]
pub struct MismatchFields<Codes, Cells> {
    pub flow: f32,
    pub shift: f32,
    pub pixel: f32,
    pub starlight: Codes,
    pub unit: f32,
    pub transparency: Option<Cells>,
    pub psf_error: f32,
    pub sum_error: f32,
}

/// A `DifferenceRecord`.
#[derive(FromPyObject)]
pub struct PyDifference<'py> {
    planes: PyFrame<'py>,
    kernel: PyKernel<'py>,
    noise: PyNoise,
    pub psf: PyPsf<'py>,
    mismatch: Option<MismatchFields<PyReadonlyArray2<'py, u8>, PyReadonlyArray3<'py, f32>>>,
}

impl PyDifference<'_> {
    pub fn get(&self) -> PyResult<Difference<'_>> {
        let PyNoise { slope, smoothing, blur, reference_share } = self.noise;
        let (frame, known) = (self.planes.get()?, self.mismatch.as_ref());
        if known.is_some_and(|one| one.starlight.as_array().dim() != frame.dim()) {
            return Err(invalid("the difference has another shape than it was made with"));
        }
        Ok(Difference {
            frame,
            kernel: self.kernel.get()?,
            correlation: NoiseCorrelation { slope, smoothing, blur },
            reference_share,
            mismatch: known
                .map(|one| Mismatch {
                    flow: one.flow,
                    shift: one.shift,
                    pixel: one.pixel,
                    psf_error: one.psf_error,
                    sum_error: one.sum_error,
                })
                .unwrap_or_default(),
            starlight: known
                .map(|one| Starlight { codes: one.starlight.as_array().into(), unit: one.unit }),
            transparency: (known.and_then(|one| one.transparency.as_ref()))
                .map(|cells| Transparency::new(cells.as_array()).map_err(to_python))
                .transpose()?,
        })
    }
}

/// Runs `work` on a difference, and on its PSF and noise as photometry sees them.
pub fn with_scene<T: Send>(
    py: Python,
    from: &PyDifference,
    work: impl FnOnce(&Difference, Scene) -> T + Send,
) -> PyResult<T> {
    let (difference, psf, of_reference) = (from.get()?, from.psf.get()?, from.psf.of_reference);
    run(py, || Ok(work(&difference, Scene::difference(&difference, &psf, of_reference))))
}
