//! The light curve of one source: its flags, errors and weights, and what they say.
//!
//! The reference's noise is the same in every epoch of a filter, so all statistics are of the
//! change from that filter's weighted mean.

mod regression;
mod significance;
mod statistics;
mod vetting;

pub use regression::{Mode, ModeFit};
pub use statistics::{Scatter, Statistics};
pub use vetting::Vetting;

use std::sync::Arc;

use rayon::prelude::*;

use crate::error::{Result, require};
use crate::photometry::errors::ErrorModel;
use crate::photometry::{Measurement, point_flags};
use crate::variability::chi2::Chi2;
use crate::variability::period::{self, Period};
use crate::variability::signal::{Bank, Series, Signal, Test};

/// The curves that are tested together.
const BATCH: usize = 64;

/// What all sources of an epoch share.
#[derive(Debug, Clone, Copy, Default)]
pub struct Epoch {
    /// The number of the filter.
    pub band: usize,
    /// NaN if unknown.
    pub mjd: f64,
    pub fwhm: f64,
    /// Whether its subtraction left residuals all over.
    pub poor: bool,
    /// The error of a faint source.
    pub error: f64,
    pub errors: ErrorModel,
    /// Whether it stands for a template, which says that the flux was once zero. It is tested with
    /// the others, and is no point of the light curve.
    pub anchor: bool,
}

/// A field's epochs in order of time, with the tests that they allow.
pub struct Epochs {
    list: Vec<Epoch>,
    pub bank: Bank,
}

impl Epochs {
    /// Whether a template is among them.
    pub fn is_anchored(&self) -> bool {
        self.list.iter().any(|epoch| epoch.anchor)
    }

    pub fn new(list: Vec<Epoch>) -> Result<Self> {
        let (band, time): (Vec<_>, Vec<_>) = list.iter().map(|one| (one.band, one.mjd)).unzip();
        let error: Vec<f64> =
            list.iter().map(|one| if one.poor { f64::NAN } else { one.error }).collect();
        Ok(Self { bank: Bank::new(&band, &time, &error)?, list })
    }
}

/// Values of a light curve, one for each epoch, as changes from the mean of their filter.
#[derive(Debug, Clone)]
pub struct Changes {
    /// Zero where the weight is zero.
    pub change: Vec<f64>,
    /// The inverse variance, and zero for a point that does not count.
    pub weight: Vec<f64>,
}

impl Changes {
    /// Each point's share of chi-square: `weight change^2`.
    pub fn power(&self) -> impl Iterator<Item = f64> {
        self.weight.iter().zip(&self.change).map(|(weight, change)| weight * change.powi(2))
    }

    pub fn chi2(&self) -> f64 {
        self.power().sum()
    }

    pub fn total_weight(&self) -> f64 {
        self.weight.iter().sum()
    }

    /// The points that count.
    pub fn count(&self) -> usize {
        self.weight.iter().filter(|&&weight| weight > 0.0).count()
    }
}

#[derive(Clone)]
pub struct Curve {
    epochs: Arc<Epochs>,
    points: Vec<Measurement>,
    /// The reference's starlight at the source, for each filter.
    starlight: Vec<f64>,
    /// The [`point_flags`] of each point.
    pub flags: Vec<i16>,
    /// The fluxes that the tests use. A misfit is one, since its shape is what reveals an artefact.
    pub tested: Changes,
    /// The best of the tests, and the changes with less noise that it gives.
    signal: Signal,
    pub denoised: Vec<f64>,
}

impl Curve {
    /// A curve for each of `sources`: its points, and its starlight in each filter.
    pub fn all(
        epochs: &Arc<Epochs>,
        sources: Vec<(Vec<Measurement>, Vec<f64>)>,
    ) -> Result<Vec<Self>> {
        let untested =
            sources.into_par_iter().map(|(points, light)| Self::new(epochs.clone(), points, light));
        let (mut curves, bank) = (untested.collect::<Result<Vec<_>>>()?, &epochs.bank);
        curves.par_chunks_mut(BATCH).for_each(|curves| {
            let series: Vec<_> = curves.iter().map(|curve| curve.series(&curve.tested)).collect();
            for ((curve, signal), series) in
                curves.iter_mut().zip(bank.best(&series, |_| true)).zip(&series)
            {
                let pulls = bank.denoised(signal.test, series);
                for ((&epoch, pull), &root) in bank.order.iter().zip(pulls).zip(&series.root) {
                    curve.denoised[epoch] = ratio(pull.into(), root.into()).unwrap_or(0.0);
                }
                curve.signal = signal;
            }
        });
        Ok(curves)
    }

    fn new(epochs: Arc<Epochs>, points: Vec<Measurement>, starlight: Vec<f64>) -> Result<Self> {
        require(points.len() == epochs.list.len(), "a light curve needs one point for each epoch")?;
        let known = epochs.list.iter().all(|epoch| epoch.band < starlight.len());
        require(known, "a light curve needs the starlight in each filter")?;
        let flags_of = |(point, epoch): (&Measurement, &Epoch)| {
            let own = point_flags::of(point, starlight[epoch.band]);
            if epoch.poor { own | point_flags::POOR_EPOCH } else { own }
        };
        let flags: Vec<i16> = points.iter().zip(&epochs.list).map(flags_of).collect();
        let tested = Changes { change: Vec::new(), weight: Vec::new() };
        let (signal, denoised) =
            (Signal { test: Test::Scatter, chi2: Chi2::sum(0.0, 0.0) }, vec![0.0; points.len()]);
        let curve = Self { epochs, points, starlight, flags, tested, signal, denoised };
        Ok(Self { tested: curve.flux_changes(curve.weights(|point| point.error)), ..curve })
    }

    /// The tested fluxes, if the `excluded` points do not count.
    fn changes_without(&self, excluded: &[bool]) -> Changes {
        let kept = |(&weight, &excluded): (&f64, &bool)| if excluded { 0.0 } else { weight };
        self.flux_changes(self.tested.weight.iter().zip(excluded).map(kept).collect())
    }

    /// As the tests take them.
    fn series(&self, changes: &Changes) -> Series {
        let pair = |&i: &usize| {
            let root = changes.weight[i].sqrt();
            ((changes.change[i] * root) as f32, root as f32)
        };
        let (pull, root) = self.epochs.bank.order.iter().map(pair).unzip();
        Series { pull, root }
    }

    /// The first of the epochs with the largest share of the tested chi-square.
    fn peak_epoch(&self) -> usize {
        first_highest(self.tested.power())
    }

    /// The same among the points of the light curve. With an anchor, it is their distance from that.
    fn peak_point(&self) -> usize {
        let (Changes { change, weight }, list) = (&self.tested, &self.epochs.list);
        let power = |i: usize| match self.anchor_of(list[i].band) {
            Some(anchor) if anchor == i => 0.0,
            Some(anchor) => weight[i] * (change[i] - change[anchor]).powi(2),
            None => weight[i] * change[i].powi(2),
        };
        first_highest((0..list.len()).map(power))
    }

    /// Anchors are the last of the epochs.
    fn anchor_of(&self, band: usize) -> Option<usize> {
        let last = self.epochs.list.iter().enumerate().rev();
        last.take_while(|one| one.1.anchor).find(|one| one.1.band == band).map(|one| one.0)
    }

    /// The error of each point.
    pub fn flux_err(&self) -> impl Iterator<Item = f64> {
        let pairs = self.points.iter().zip(self.epochs.list.iter());
        pairs.map(|(point, epoch)| epoch.errors.flux_err(point.error, self.starlight[epoch.band]))
    }

    /// The fluxes as a user has them: those without a flag, weighted by [`Curve::flux_err`].
    pub fn quoted(&self) -> Changes {
        let weight = |((error, &flags), epoch): ((f64, &i16), &Epoch)| {
            if flags == 0 && !epoch.anchor { error.powi(-2) } else { 0.0 }
        };
        let points = self.flux_err().zip(&self.flags).zip(&self.epochs.list);
        self.flux_changes(points.map(weight).collect())
    }

    /// The period of the quoted fluxes, with each filter's in units of its own scatter.
    pub fn period(&self, time: &[f64], finder: &mut period::Finder) -> Option<Period> {
        let (quoted, list) = (self.quoted(), &self.epochs.list);
        let scatter: Vec<f64> = (0..self.bands())
            .map(|band| self.in_band(&quoted, band))
            .map(|own| ratio(own.chi2(), own.total_weight()).map_or(0.0, f64::sqrt))
            .collect();
        let scaled = |i: usize| {
            let unit = scatter[list[i].band];
            (ratio(quoted.change[i], unit).unwrap_or(0.0), quoted.weight[i] * unit * unit)
        };
        let (change, weight): (Vec<_>, Vec<_>) = (0..list.len()).map(scaled).unzip();
        finder.find(time, &change, &weight)
    }

    /// The tested points, less one for the mean of each filter that has any.
    pub fn degrees_of_freedom(&self) -> usize {
        self.freedom_of(&self.tested)
    }

    fn freedom_of(&self, changes: &Changes) -> usize {
        (0..self.bands()).map(|band| self.in_band(changes, band).count().saturating_sub(1)).sum()
    }

    /// The points of one filter that count.
    fn in_band(&self, changes: &Changes, band: usize) -> Changes {
        let counts = |&i: &usize| self.epochs.list[i].band == band && changes.weight[i] > 0.0;
        let (change, weight) = (0..self.points.len())
            .filter(counts)
            .map(|i| (changes.change[i], changes.weight[i]))
            .unzip();
        Changes { change, weight }
    }

    fn bands(&self) -> usize {
        self.starlight.len()
    }

    /// The weights of the tested points, for a quantity whose fit has this `error`. It gains the
    /// epoch's excess in the same proportion as the flux's.
    fn weights(&self, error: impl Fn(&Measurement) -> f64) -> Vec<f64> {
        let weight = |((point, flux_err), flags): ((&Measurement, f64), &i16)| {
            let weight = (error(point) * (flux_err / point.error)).powi(-2);
            if flags & !point_flags::MISFIT == 0 && weight.is_finite() { weight } else { 0.0 }
        };
        self.points.iter().zip(self.flux_err()).zip(&self.flags).map(weight).collect()
    }

    fn flux_changes(&self, weight: Vec<f64>) -> Changes {
        self.changes(self.points.iter().map(|point| point.flux), weight)
    }

    /// `values` less the weighted mean of their filter.
    fn changes(&self, values: impl Iterator<Item = f64>, weight: Vec<f64>) -> Changes {
        let mut change: Vec<f64> = values.collect();
        let (mut sums, mut totals) = (vec![0.0; self.bands()], vec![0.0; self.bands()]);
        for ((value, &weight), epoch) in change.iter().zip(&weight).zip(self.epochs.list.iter()) {
            if weight > 0.0 {
                sums[epoch.band] += weight * value;
                totals[epoch.band] += weight;
            }
        }
        for ((value, &weight), epoch) in change.iter_mut().zip(&weight).zip(self.epochs.list.iter())
        {
            let mean = sums[epoch.band] / totals[epoch.band];
            *value = if weight > 0.0 { *value - mean } else { 0.0 };
        }
        Changes { change, weight }
    }
}

fn first_highest(values: impl Iterator<Item = f64>) -> usize {
    let higher = |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 { next } else { best };
    values.enumerate().fold((0, 0.0), higher).0
}

/// `top / bottom`, if `bottom` is positive.
fn ratio(top: f64, bottom: f64) -> Option<f64> {
    (bottom > 0.0).then(|| top / bottom)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{measurement, normal_noise};

    pub fn daily(count: usize) -> Vec<Epoch> {
        (0..count)
            .map(|day| Epoch { mjd: day as f64, fwhm: 3.0, error: 1.0, ..Default::default() })
            .collect()
    }

    /// Fluxes with an error of one, in two filters at most.
    pub fn curve_of(epochs: Vec<Epoch>, fluxes: impl IntoIterator<Item = f64>) -> Curve {
        let points = fluxes.into_iter().map(|flux| measurement(flux, 1.0)).collect();
        curve_from(epochs, points, vec![0.0; 2]).unwrap()
    }

    pub fn curve_from(
        epochs: Vec<Epoch>,
        points: Vec<Measurement>,
        light: Vec<f64>,
    ) -> Result<Curve> {
        Ok(Curve::all(&Arc::new(Epochs::new(epochs)?), vec![(points, light)])?.remove(0))
    }

    /// `signal` at each of `count` days, with a noise of one.
    pub fn noisy(count: usize, seed: u64, signal: impl Fn(usize) -> f64) -> Curve {
        let noise = normal_noise((1, count), seed).into_iter().enumerate();
        curve_of(daily(count), noise.map(|(day, noise)| signal(day) + f64::from(noise)))
    }

    #[test]
    fn each_filter_has_its_own_mean_and_bad_points_have_no_say() {
        let mut epochs = daily(6);
        (epochs[1].band, epochs[3].band, epochs[5].poor) = (1, 1, true);
        let curve = curve_of(epochs, [1.0, 100.0, 3.0, 106.0, f64::NAN, 1e6]);
        assert_eq!(curve.flags[3..], [0, point_flags::NO_DATA, point_flags::POOR_EPOCH]);
        assert_eq!(curve.tested.change, [-1.0, -3.0, 1.0, 3.0, 0.0, 0.0]);
        assert_eq!((curve.tested.chi2(), curve.degrees_of_freedom()), (20.0, 2));
        let rest = curve.changes_without(&[false, true, false, false, false, false]);
        assert_eq!((rest.chi2(), curve.freedom_of(&rest)), (2.0, 1));
    }

    #[test]
    fn a_misfit_is_tested_but_not_quoted() {
        let mut points = vec![measurement(0.0, 1.0); 3];
        points[2].chi2 = 50.0;
        let curve = curve_from(daily(3), points, vec![0.0]).unwrap();
        assert_eq!((curve.tested.count(), curve.quoted().count()), (3, 2));
    }

    #[test]
    fn points_and_starlight_must_fit_the_epochs() {
        let points = vec![measurement(0.0, 1.0); 2];
        assert!(curve_from(daily(3), points.clone(), vec![0.0]).is_err());
        assert!(curve_from(daily(2), points, vec![]).is_err());
    }
}
