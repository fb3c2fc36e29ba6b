//! The point spread function: a Moffat profile, and a table of what real stars add to it.

mod build;

pub use build::measure;

use ndarray::{Array2, Array3};

use crate::error::{Result, require};
use crate::fit::Moffat;
use crate::polynomial::{degree_of, monomials};
use crate::resample::interpolate;

/// Fluxes are the light within this many FWHM. A Moffat's own integral is unstable at low beta.
const APERTURE: f64 = 6.0;

#[derive(Debug, Clone)]
pub struct Psf {
    /// Of unit amplitude, at the origin.
    moffat: Moffat,
    /// Squares of pixels centred on the star, in units of the Moffat's peak. They are the
    /// coefficients of 1, x, y, x^2, ..., with x and y from -1 to 1 across the frame.
    table: Array3<f32>,
    dim: (usize, usize),
    moffat_flux: f64,
}

impl Psf {
    /// Only the shape and beta of `moffat` count. `dim` is the shape of the frame.
    pub fn new(moffat: Moffat, table: Array3<f32>, dim: (usize, usize)) -> Result<Self> {
        let (terms, height, width) = table.dim();
        require(
            degree_of(terms).is_some() && height == width && width % 2 == 1,
            "the PSF's table has a wrong shape",
        )?;
        let (major, minor) = moffat.fwhm();
        require(minor > 0.3 && major < 200.0, "the PSF's FWHM must be from 0.3 to 200 px")?;
        let radius = APERTURE * (major * minor).sqrt();
        let offsets = || (-(radius as i32)..=radius as i32).map(f64::from);
        let moffat_flux = (offsets().flat_map(|dy| offsets().map(move |dx| (dx, dy))))
            .filter(|(dx, dy)| dx.hypot(*dy) <= radius)
            .map(|(dx, dy)| moffat.profile(dx, dy))
            .sum();
        let moffat = Moffat { sky: 0.0, amplitude: 1.0, x: 0.0, y: 0.0, ..moffat };
        Ok(Self { moffat, table, dim, moffat_flux })
    }

    pub fn from_moffat(moffat: Moffat, dim: (usize, usize)) -> Result<Self> {
        Self::new(moffat, Array3::zeros((1, 1, 1)), dim)
    }

    pub fn moffat(&self) -> &Moffat {
        &self.moffat
    }

    pub fn table(&self) -> &Array3<f32> {
        &self.table
    }

    fn table_at(&self, x: f64, y: f64) -> Array2<f32> {
        let (terms, height, width) = self.table.dim();
        let degree = degree_of(terms).expect("checked when the PSF was made");
        let mut table = Array2::zeros((height, width));
        for (plane, term) in self.table.outer_iter().zip(monomials(degree, x, y, self.dim)) {
            table.scaled_add(term as f32, &plane);
        }
        table
    }

    /// A star of unit flux at (`x`, `y`), on `shape` pixels of which the first is `[y, x]` `origin`.
    pub fn render(&self, x: f64, y: f64, origin: [isize; 2], shape: (usize, usize)) -> Array2<f32> {
        let table = self.table_at(x, y);
        let (flux, middle) =
            (self.moffat_flux + f64::from(table.sum()), (table.nrows() / 2) as f64);
        Array2::from_shape_fn(shape, |(row, column)| {
            let (dx, dy) =
                ((origin[1] + column as isize) as f64 - x, (origin[0] + row as isize) as f64 - y);
            let in_table = dx.abs().max(dy.abs()) < middle + 2.0;
            let extra =
                if in_table { interpolate(table.view(), middle + dx, middle + dy) } else { 0.0 };
            ((self.moffat.profile(dx, dy) + f64::from(extra)) / flux) as f32
        })
    }
}
