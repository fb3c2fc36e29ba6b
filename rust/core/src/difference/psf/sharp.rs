//! The Moffat of undersampled stars.
//!
//! A table of whole pixels cannot hold what changes with a star's phase in its pixel, so the Moffat
//! must. It is fitted to the stars' own pixels together with a table, which takes the smooth rest.

use super::stamps::Stamp;
use crate::align::resample::cubic_weights;
use crate::numeric::fit::{Model, Moffat};
use crate::numeric::linalg::{LeastSquares, dot};

/// Stars narrower than this FWHM have over a percent of their peak beyond the pixels' Nyquist limit.
pub const UNDERSAMPLED: f64 = 2.2;
/// The first guess: a pixel's own width makes a core nearly Gaussian.
pub const BETA: f64 = 10.0;
/// This many stars show all phases.
pub const FEWEST: usize = 10;
/// The pixels within this distance are fitted.
const REACH: usize = 2;
const SIDE: usize = 2 * REACH + 3;
/// The amplitude, the shape, and 1 / beta, in which the profile is nearly linear.
const FREE: usize = 5;
/// The table is expected to stay within this share of the peak.
const TABLE: f64 = 0.2;

/// `moffat` with the shape that leaves the smoothest table.
pub fn refined(mut moffat: Moffat, stamps: &[Stamp]) -> Option<Moffat> {
    if stamps.len() < FEWEST {
        return None;
    }
    let samples = stamps.iter().flat_map(|stamp| &stamp.core);
    let samples: Vec<_> = samples.filter(|p| p.x.abs().max(p.y.abs()) < REACH as f64).collect();
    let mut table = vec![0.0; SIDE * SIDE];
    for round in 0..6 {
        let mut linear = LeastSquares::new(FREE + table.len());
        for p in &samples {
            let (value, [_, amplitude, _, _, xx, xy, yy, beta]) = moffat.evaluate(p.x, p.y);
            let mut terms = vec![0.0; FREE + table.len()];
            terms[..FREE].copy_from_slice(&[amplitude, xx, xy, yy, -beta * moffat.beta.powi(2)]);
            let [(x0, along_x), (y0, along_y)] = [p.x, p.y].map(|v| {
                ((v.floor() + REACH as f64) as usize, cubic_weights((v - v.floor()) as f32))
            });
            for (i, j) in (0..16).map(|n| (n / 4, n % 4)) {
                terms[FREE + (y0 + i) * SIDE + x0 + j] = f64::from(along_y[i] * along_x[j]);
            }
            // Cauchy's weights, once there is a table to measure outliers from.
            let pull = (p.value - value - dot(&terms[FREE..], &table)).powi(2) * p.weight;
            let weight = if round == 0 { p.weight } else { p.weight / (1.0 + pull / 9.0) };
            linear.add(&terms, p.value - value, weight);
        }
        for i in 0..table.len() {
            let unit: Vec<f64> =
                (0..FREE + table.len()).map(|j| f64::from(j == FREE + i)).collect();
            linear.add(&unit, 0.0, TABLE.powi(-2));
        }
        // Steps in 1 / beta are kept small, since the table can stand in for most of one.
        let unit: Vec<f64> = (0..FREE + table.len()).map(|j| f64::from(j == 4)).collect();
        linear.add(&unit, 0.0, 0.05f64.powi(-2));
        let mut step = linear.solve()?;
        let lowest = Moffat::BETA.1.recip() - moffat.beta.recip();
        if step[4] < lowest {
            // Held at its limit, beta lets the rest settle.
            linear.add(&unit, lowest, 1e12);
            step = linear.solve()?;
        }
        let mut parameters = moffat.parameters();
        [1, 4, 5, 6].into_iter().zip(&step).for_each(|(i, step)| parameters[i] += step);
        parameters[7] = (moffat.beta.recip() + step[4]).recip();
        (moffat, table) = (Moffat::from_parameters(parameters)?, step[FREE..].to_vec());
    }
    (moffat.amplitude > 0.0 && moffat.fwhm().1 > 0.7 && moffat.fwhm().0 < 4.0).then_some(moffat)
}
