//! The search through all epochs: each one's map, and a tile of them all.

use crowdia_core::variability::series::{self, Cube, Noise, Peak};
use ndarray::{Array2, Zip};
use numpy::{IntoPyArray, PyArray2, PyReadonlyArray2, PyReadonlyArray3};
use pyo3::prelude::*;

use super::curves::Tests;
use crate::convert::{Image, PyDifference, PyPoints, invalid, points, table, with_scene};
use crate::memory::require_planes;
use crate::pool::run;

/// A response beyond this radius is no star's.
const WIDEST: usize = 500;
/// The planes of floats that a search holds for each epoch.
const PLANES: usize = 3;

#[pyclass(frozen, get_all, module = "crowdia._core")]
pub struct Map {
    pull: Py<PyArray2<i16>>,
    root: Py<PyArray2<u8>>,
    unit: f32,
    response: Py<PyArray2<f32>>,
}

#[pyfunction]
pub fn filtered_map(py: Python, difference: PyDifference, radius: usize) -> PyResult<Map> {
    let series::Map { pull, root, unit, response } = with_scene(py, &difference, |one, scene| {
        series::Map::new(one, &scene, radius.min(WIDEST))
    })?;
    Ok(Map {
        pull: pull.into_pyarray(py).unbind(),
        root: root.into_pyarray(py).unbind(),
        unit,
        response: response.into_pyarray(py).unbind(),
    })
}

#[pyfunction]
pub fn decode_maps<'py>(
    py: Python<'py>,
    pull: PyReadonlyArray2<i16>,
    root: PyReadonlyArray2<u8>,
    unit: Vec<f32>,
) -> PyResult<(Image<'py, f32>, Image<'py, f32>)> {
    let (pull, root) = (pull.as_array(), root.as_array());
    if pull.dim() != root.dim() || pull.ncols() != unit.len() {
        return Err(invalid("the codes need a column for each unit"));
    }
    let both: Array2<_> = Zip::indexed(pull)
        .and(root)
        .map_collect(|(_, t), &pull, &root| series::decode(pull, root, unit[t]));
    Ok((both.mapv(|one| one.0).into_pyarray(py), both.mapv(|one| one.1).into_pyarray(py)))
}

#[derive(FromPyObject)]
pub struct PyTile<'py> {
    pull: PyReadonlyArray3<'py, i16>,
    root: PyReadonlyArray3<'py, u8>,
    unit: Vec<f32>,
    factor: Vec<f32>,
    fraction: Vec<f32>,
    starlight: PyReadonlyArray3<'py, f32>,
    response: PyReadonlyArray3<'py, f32>,
    fwhm: f64,
    added_at: PyPoints<'py>,
    added_flux: PyReadonlyArray2<'py, f32>,
}

#[pyfunction]
pub fn search_tile<'py>(
    py: Python<'py>,
    tile: PyTile,
    tests: &Tests,
    floor: f32,
    seed: Option<u64>,
) -> PyResult<(Image<'py, f64>, Image<'py, f64>)> {
    let (codes, fwhm) = ((tile.pull.as_array(), tile.root.as_array()), tile.fwhm);
    let (starlight, response) = (tile.starlight.as_array(), tile.response.as_array());
    let (added_at, added_flux) = (points(&tile.added_at)?, tile.added_flux.as_array());
    let (ny, nx, epochs) = codes.0.dim();
    if [&tile.unit, &tile.factor, &tile.fraction].map(Vec::len) != [epochs; 3]
        || added_flux.nrows() != added_at.len()
    {
        return Err(invalid("each epoch needs its noise, and each added source its fluxes"));
    }
    require_planes(PLANES * epochs, (ny, nx))?;
    let noise: Vec<_> = (0..epochs)
        .map(|t| Noise { unit: tile.unit[t], factor: tile.factor[t], fraction: tile.fraction[t] })
        .collect();
    let found = run(py, || {
        let mut cube = Cube::new(&tests.0.bank, codes, &noise, starlight, response, fwhm)?;
        for (&position, flux) in added_at.iter().zip(added_flux.rows()) {
            cube.inject(position, &flux.to_vec())?;
        }
        Ok(series::search(cube, floor, seed, &added_at, tests.0.is_anchored()))
    })?;
    let row = |peak: Peak| {
        [
            peak.position[0],
            peak.position[1],
            peak.contrast.into(),
            peak.epoch.map_or(-1.0, |epoch| epoch as f64),
        ]
    };
    Ok((table(py, found.peaks.into_iter().map(row)), table(py, found.null.into_iter().map(row))))
}
