//! The size and the character of a variation, from the points and errors that a user sees.

use super::{Changes, Curve, ratio};

/// The columns of the catalogue. One that the points do not determine is NaN.
#[derive(Debug, Clone, Copy)]
pub struct Statistics {
    /// The `n` points without a flag.
    pub points: usize,
    /// `sum((change / flux_err)^2)` over its degrees of freedom.
    pub chi2: f64,
    /// The next three are of the filter with the highest chi-square beyond its noise.
    pub band: usize,
    /// `sqrt(sum(change^2) / (n - 1))`.
    pub rms: f64,
    /// The highest change less the lowest. With a template, a flux of zero is among them.
    pub amplitude: f64,
    /// The sum of the squared steps between points over `sum(change^2)`: two for white noise, and
    /// less for a smooth curve (von Neumann 1941).
    pub von_neumann: f64,
    /// The first of the epochs with the largest share of the tested chi-square, and its time.
    pub peak_epoch: usize,
    pub peak_mjd: f64,
}

/// How a comparison star scatters in one filter. Too few points give zeros.
#[derive(Debug, Clone, Copy)]
pub struct Scatter {
    /// The `n` points without a flag.
    pub points: usize,
    /// The scatter in units of the quoted errors: `sqrt(chi2 / (n - 1))`.
    pub scatter: f64,
    /// The typical quoted error: `sqrt(n / sum(weight))`.
    pub flux_err: f64,
    /// The typical error without the epochs' excess: the weighted root mean square of the fit's.
    pub photon_err: f64,
    /// The weighted scatter as a flux: `scatter flux_err`.
    pub rms: f64,
}

impl Curve {
    pub fn statistics(&self) -> Statistics {
        let quoted = self.quoted();
        let bands = (0..self.bands()).rev().map(|band| (band, self.in_band(&quoted, band)));
        let beyond = |(band, own): &(usize, Changes)| {
            let anchored = self.anchor_of(*band).map(|_| self.in_band(&self.tested, *band));
            let own = anchored.as_ref().unwrap_or(own);
            if own.count() > 1 { own.chi2() - own.count() as f64 } else { f64::MIN }
        };
        let strongest = bands.max_by(|a, b| beyond(a).total_cmp(&beyond(b)));
        let (band, change) = strongest.map_or((0, Vec::new()), |(band, own)| (band, own.change));
        let squares: f64 = change.iter().map(|change| change * change).sum();
        let steps: f64 = change.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        let counts = |&i: &usize| quoted.weight[i] > 0.0 && self.epochs.list[i].band == band;
        let first = self.anchor_of(band).and((0..self.points.len()).find(counts));
        let zero = first.map_or(0.0, |i| quoted.change[i] - self.points[i].flux);
        let extreme = |pick: fn(f64, f64) -> f64| change.iter().copied().fold(zero, pick);
        let peak_epoch = self.peak_point();
        let degrees_of_freedom = change.len() as f64 - 1.0;
        Statistics {
            points: quoted.count(),
            chi2: ratio(quoted.chi2(), self.freedom_of(&quoted) as f64).unwrap_or(f64::NAN),
            band,
            rms: ratio(squares, degrees_of_freedom).map_or(f64::NAN, f64::sqrt),
            amplitude: extreme(f64::max) - extreme(f64::min),
            // One point differs from its own mean only by rounding.
            von_neumann: ratio(steps, squares).filter(|_| change.len() > 1).unwrap_or(f64::NAN),
            peak_epoch,
            peak_mjd: self.epochs.list[peak_epoch].mjd,
        }
    }

    pub fn scatter(&self, band: usize) -> Scatter {
        let mut quoted = self.quoted();
        let mut photon_share = 0.0;
        for ((weight, epoch), point) in
            quoted.weight.iter_mut().zip(self.epochs.list.iter()).zip(&self.points)
        {
            if epoch.band != band {
                *weight = 0.0;
            } else if *weight > 0.0 {
                photon_share += *weight * point.error.powi(2);
            }
        }
        let points = quoted.count();
        let root = |top: f64, bottom: f64| ratio(top, bottom).map_or(0.0, f64::sqrt);
        let scatter = root(quoted.chi2(), points as f64 - 1.0);
        let flux_err = root(points as f64, quoted.total_weight());
        let photon_err = root(photon_share, quoted.total_weight());
        Scatter { points, scatter, flux_err, photon_err, rms: scatter * flux_err }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{curve_of, daily, noisy};

    #[test]
    fn a_short_curve_gives_what_is_worked_out_by_hand() {
        let found = curve_of(daily(4), [1.0, f64::NAN, 2.0, 6.0]).statistics();
        assert_eq!((found.points, found.peak_epoch, found.peak_mjd), (3, 3, 3.0));
        assert_eq!((found.chi2, found.rms, found.amplitude), (7.0, 7.0f64.sqrt(), 5.0));
        assert_eq!(found.von_neumann, 17.0 / 14.0);
        let single = curve_of(daily(1), [1.0]).statistics();
        assert!(single.chi2.is_nan() && single.rms.is_nan() && single.von_neumann.is_nan());
    }

    #[test]
    fn filters_are_not_mixed() {
        let mut epochs = daily(6);
        epochs.iter_mut().step_by(2).for_each(|epoch| epoch.band = 1);
        let found = curve_of(epochs, [10.0, 501.0, 20.0, 500.0, 30.0, 499.0]).statistics();
        assert_eq!(
            (found.band, found.rms, found.amplitude, found.von_neumann),
            (1, 10.0, 20.0, 1.0)
        );
        assert_eq!((found.points, found.chi2), (6, 202.0 / 4.0));
    }

    #[test]
    fn white_noise_has_a_chi_square_of_one_and_a_von_neumann_ratio_of_two() {
        // The standard errors are 0.014 and 0.02.
        let found = noisy(10_000, 1, |_| 50.0).statistics();
        assert!((found.chi2 - 1.0).abs() < 0.05 && (found.von_neumann - 2.0).abs() < 0.07);
    }

    #[test]
    fn the_scatter_is_of_one_filter_and_sets_the_excess_apart() {
        let mut epochs = daily(4);
        epochs.iter_mut().for_each(|epoch| epoch.errors.added = 3.0f64.sqrt());
        epochs[3].band = 1;
        let found = curve_of(epochs, [-6.0, 0.0, 6.0, 99.0]).scatter(0);
        let values = [found.scatter, found.flux_err, found.photon_err, found.rms];
        assert_eq!(found.points, 3);
        assert!(values.iter().zip([3.0, 2.0, 1.0, 6.0]).all(|(a, b)| (a - b).abs() < 1e-12));
    }
}
