//! Light curves: a row for each source, and a column for each epoch.

use std::sync::Arc;

use crowdia_core::photometry::Estimate;
use crowdia_core::photometry::errors::ErrorModel;
use crowdia_core::variability::curve::{self, Curve, Epoch, Mode};
use crowdia_core::variability::period::Finder;
use numpy::{Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use rayon::prelude::*;

use crate::convert::{Column, column, invalid, table};
use crate::photometry::measurements::PyMeasurements;
use crate::pool::run;

type Values<T> = Py<PyArray1<T>>;
type Matrix<T> = Py<PyArray2<T>>;

#[derive(FromPyObject)]
pub struct PyEpochs<'py> {
    band: Vec<usize>,
    mjd: Vec<f64>,
    fwhm: Vec<f64>,
    poor: PyReadonlyArray1<'py, bool>,
    error: Vec<f64>,
    added: Vec<f64>,
    fraction: Vec<f64>,
    anchors: usize,
}

#[pyclass(frozen, module = "crowdia._core")]
pub struct Tests(pub Arc<curve::Epochs>);

#[pymethods]
impl Tests {
    #[new]
    fn new(py: Python, epochs: PyEpochs) -> PyResult<Self> {
        let PyEpochs { band, mjd, fwhm, poor, error, added, fraction, anchors } = epochs;
        let poor = poor.as_array();
        let lengths = [&mjd, &fwhm, &error, &added, &fraction].map(Vec::len);
        if lengths != [band.len(); 5] || poor.len() != band.len() {
            return Err(invalid("the epochs' fields differ in length"));
        }
        let epoch = |i: usize| Epoch {
            band: band[i],
            mjd: mjd[i],
            fwhm: fwhm[i],
            poor: poor[i],
            error: error[i],
            errors: ErrorModel { added: added[i], fraction: fraction[i] },
            anchor: i + anchors >= band.len(),
        };
        let list = (0..band.len()).map(epoch).collect();
        run(py, || Ok(Self(Arc::new(curve::Epochs::new(list)?))))
    }
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct WeightedCurves {
    flags: Matrix<i16>,
    flux_err: Matrix<f64>,
    weight: Matrix<f64>,
    change: Matrix<f64>,
    denoised: Matrix<f64>,
    degrees_of_freedom: Values<i64>,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Vetting {
    shift: Column,
    widening: Column,
    widening_err: Column,
    deformation: Column,
    seeing_share: Column,
    modulation: Column,
    starlike: Column,
    confirmation: Column,
    brevity: Column,
    negative: Column,
    saturated: Column,
    usable: Column,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct CurveStatistics {
    points: Values<i64>,
    chi2: Column,
    band: Values<i64>,
    rms: Column,
    amplitude: Column,
    von_neumann: Column,
    peak_epoch: Values<i64>,
    peak_mjd: Column,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Scatter {
    points: Values<i64>,
    scatter: Column,
    flux_err: Column,
    photon_err: Column,
    rms: Column,
}

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Periods {
    period: Column,
    false_alarm_probability: Column,
}

#[pyclass(frozen, module = "crowdia._core")]
pub struct Curves {
    curves: Vec<Curve>,
    epochs: usize,
    bands: usize,
}

fn counts<T>(py: Python, items: &[T], field: impl Fn(&T) -> usize) -> Values<i64> {
    PyArray1::from_iter(py, items.iter().map(|item| field(item) as i64)).unbind()
}

impl Curves {
    fn each<T: Send>(&self, py: Python, work: impl Fn(&Curve) -> T + Sync) -> PyResult<Vec<T>> {
        run(py, || Ok(self.curves.par_iter().map(&work).collect()))
    }

    fn matrix<T: Element>(
        &self,
        py: Python,
        rows: impl Iterator<Item = impl IntoIterator<Item = T>>,
    ) -> PyResult<Matrix<T>> {
        let mut values = Vec::with_capacity(self.curves.len() * self.epochs);
        rows.for_each(|row| values.extend(row));
        Ok(PyArray1::from_vec(py, values).reshape([self.curves.len(), self.epochs])?.unbind())
    }
}

#[pymethods]
impl Curves {
    #[new]
    fn new(
        py: Python,
        points: PyMeasurements,
        tests: &Tests,
        starlight: PyReadonlyArray2<f64>,
    ) -> PyResult<Self> {
        let (epochs, starlight) = (&tests.0, starlight.as_array());
        let count = epochs.bank.epochs();
        if points.shape() != [starlight.nrows(), count] {
            return Err(invalid(
                "the points need a row for each source and a column for each epoch",
            ));
        }
        let points = points.get()?;
        let rows = points.chunks(count).zip(starlight.rows());
        let sources = rows.map(|(own, light)| (own.to_vec(), light.to_vec())).collect();
        let curves = run(py, || Curve::all(epochs, sources))?;
        Ok(Self { curves, epochs: count, bands: starlight.ncols() })
    }

    fn weighted(&self, py: Python) -> PyResult<WeightedCurves> {
        let curves = || self.curves.iter();
        Ok(WeightedCurves {
            flags: self.matrix(py, curves().map(|curve| curve.flags.iter().copied()))?,
            flux_err: self.matrix(py, curves().map(Curve::flux_err))?,
            weight: self.matrix(py, curves().map(|curve| curve.tested.weight.iter().copied()))?,
            change: self.matrix(py, curves().map(|curve| curve.tested.change.iter().copied()))?,
            denoised: self.matrix(py, curves().map(|curve| curve.denoised.iter().copied()))?,
            degrees_of_freedom: counts(py, &self.curves, Curve::degrees_of_freedom),
        })
    }

    fn significance(&self, py: Python, scale: Vec<f64>) -> PyResult<Column> {
        if scale.len() != self.curves.len() {
            return Err(invalid("each curve needs the scale of its noise"));
        }
        let found = self.curves.iter().zip(scale).map(|(curve, scale)| curve.significance(scale));
        Ok(PyArray1::from_iter(py, found).unbind())
    }

    fn offsets(&self, py: Python) -> PyResult<Matrix<f64>> {
        let slopes = |curve: &Curve| {
            let [x, y] = [Mode::ShiftX, Mode::ShiftY].map(|one| curve.fit_mode(one).slope);
            [x.value, y.value, x.error.max(y.error)]
        };
        Ok(table(py, self.each(py, slopes)?).unbind())
    }

    fn vetting(
        &self,
        py: Python,
        flux: PyReadonlyArray2<f64>,
        error: PyReadonlyArray2<f64>,
    ) -> PyResult<Vetting> {
        let (flux, error) = (flux.as_array(), error.as_array());
        if flux.dim() != (self.curves.len(), self.bands) || error.dim() != flux.dim() {
            return Err(invalid("each curve needs its reference flux in each filter"));
        }
        let vetted = |(row, curve): (usize, &Curve)| {
            let both = flux.row(row).into_iter().zip(error.row(row));
            curve.vetting(
                &both.map(|(&value, &error)| Estimate { value, error }).collect::<Vec<_>>(),
            )
        };
        let found: Vec<_> =
            run(py, || Ok(self.curves.par_iter().enumerate().map(vetted).collect()))?;
        Ok(Vetting {
            shift: column(py, &found, |one| one.shift),
            widening: column(py, &found, |one| one.widening.value),
            widening_err: column(py, &found, |one| one.widening.error),
            deformation: column(py, &found, |one| one.deformation),
            seeing_share: column(py, &found, |one| one.seeing_share),
            modulation: column(py, &found, |one| one.modulation),
            starlike: column(py, &found, |one| one.starlike),
            confirmation: column(py, &found, |one| one.confirmation),
            brevity: column(py, &found, |one| one.brevity),
            negative: column(py, &found, |one| one.negative),
            saturated: column(py, &found, |one| one.saturated),
            usable: column(py, &found, |one| one.usable),
        })
    }

    fn brightened(&self, py: Python, recent: PyReadonlyArray1<bool>) -> PyResult<Values<bool>> {
        let recent = recent.as_array().to_vec();
        if recent.len() != self.epochs {
            return Err(invalid("each epoch must be recent or not"));
        }
        Ok(PyArray1::from_vec(py, self.each(py, |curve| curve.brightened(&recent))?).unbind())
    }

    fn statistics(&self, py: Python) -> PyResult<CurveStatistics> {
        let found = self.each(py, Curve::statistics)?;
        Ok(CurveStatistics {
            points: counts(py, &found, |one| one.points),
            chi2: column(py, &found, |one| one.chi2),
            band: counts(py, &found, |one| one.band),
            rms: column(py, &found, |one| one.rms),
            amplitude: column(py, &found, |one| one.amplitude),
            von_neumann: column(py, &found, |one| one.von_neumann),
            peak_epoch: counts(py, &found, |one| one.peak_epoch),
            peak_mjd: column(py, &found, |one| one.peak_mjd),
        })
    }

    fn scatter(&self, py: Python, band: usize) -> PyResult<Scatter> {
        let found = self.each(py, |curve| curve.scatter(band))?;
        Ok(Scatter {
            points: counts(py, &found, |one| one.points),
            scatter: column(py, &found, |one| one.scatter),
            flux_err: column(py, &found, |one| one.flux_err),
            photon_err: column(py, &found, |one| one.photon_err),
            rms: column(py, &found, |one| one.rms),
        })
    }

    fn periods(&self, py: Python, time: Vec<f64>) -> PyResult<Periods> {
        if time.len() != self.epochs {
            return Err(invalid("each epoch needs a time"));
        }
        let period = |finder: &mut Finder, curve: &Curve| curve.period(&time, finder);
        let found: Vec<_> =
            run(py, || Ok(self.curves.par_iter().map_with(Finder::default(), period).collect()))?;
        Ok(Periods {
            period: column(py, &found, |one| one.map_or(f64::NAN, |one| one.days)),
            false_alarm_probability: column(py, &found, |one| {
                one.map_or(f64::NAN, |one| one.false_alarm_probability)
            }),
        })
    }
}
