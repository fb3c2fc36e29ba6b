//! Cosmic rays: finding them in a single frame, and replacing them.
//!
//! A pixel that is too sharp for a star is a candidate. A local maximum is a cosmic ray if a
//! Gaussian fitted to it is narrow and significant. Tracks and blots, which no Gaussian describes,
//! are cosmic rays on their sharpness alone and are followed outwards. The search repeats around
//! each cosmic ray. All that rests on the seeing, so last, whatever a star of any other shape could
//! be is put back.

mod proof;
mod sharpness;

use ndarray::Array2;
use rayon::prelude::*;

use crate::ccd::repair::estimate;
use crate::flags::{self, COSMIC, INVALID, SATURATED};
use crate::frame::{Frame, Window};
use crate::numeric::fit::{Gaussian, Model, Sample, least_squares};
use crate::numeric::stats::{median, quantile};
use sharpness::{Sharpness, has_value};

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The major and minor FWHM of the stars.
    pub seeing: (f64, f64),
    /// A cosmic ray is narrower than this FWHM along one axis.
    pub max_fwhm: f64,
    /// A cosmic ray's amplitude exceeds this many errors of its central pixel.
    pub threshold: f64,
    /// The sharpness, in sigma, at which a pixel is a cosmic ray whatever its shape. `None` turns
    /// it off.
    pub track_threshold: Option<f32>,
    /// Electrons per ADU, for the photon noise under a cosmic ray; otherwise the neighbours' errors
    /// serve.
    pub gain: Option<f64>,
}

/// The sharpness, in sigma, at which a local maximum is worth a fit.
const CANDIDATE: f32 = 3.0;
/// A track is broad beside a pixel if it covers this many of the 5 x 5 pixels around that one.
const BROAD: usize = 7;
const MAX_PASSES: usize = 12;
/// A saturated patch of more pixels than this, blooming included, is a star.
const MAX_SATURATED: usize = 14;

/// A pixel of a cosmic ray, with its new value and error if the fit gave trustworthy ones.
type Struck = ([usize; 2], Option<(f32, f32)>);

/// The frame with its cosmic rays replaced and flagged. No other pixel changes.
pub fn remove<'a>(mut frame: Frame<'a>, options: &Options) -> Frame<'a> {
    let floor = frame.error_floor();
    let mut struck = search(frame.view(), options, floor);
    let spared = proof::spared(&frame, &struck.iter().map(|one| one.0).collect(), options.seeing);
    struck.retain(|(at, _)| !spared.contains(at));
    let mut open = Array2::from_elem(frame.dim(), false);
    replace(&mut frame, &struck, &mut open, floor);
    frame
}

/// The pixels that are too sharp for the seeing. Each that is replaced may reveal the next.
fn search(mut frame: Frame, options: &Options, floor: f32) -> Vec<Struck> {
    let search = Search { sharpness: Sharpness::new(options.seeing.1, floor), options, floor };
    let (ny, nx) = frame.dim();
    let mut struck: Vec<Struck> = (0..ny)
        .into_par_iter()
        .flat_map_iter(|y| {
            let suspects = search.sharpness.suspects(&frame, y, CANDIDATE).into_iter();
            suspects.map(move |x| [y, x]).flat_map(|at| search.examine(&frame, at))
        })
        .collect();
    let mut flagged = Array2::from_elem((ny, nx), false);
    let (mut open, mut all) = (flagged.clone(), Vec::new());
    for _ in 0..MAX_PASSES {
        struck.retain(|&(at, _)| !std::mem::replace(&mut flagged[at], true));
        if struck.is_empty() {
            break;
        }
        replace(&mut frame, &struck, &mut open, floor);
        let near = around(&struck, 1, &flagged, false);
        all.append(&mut struck);
        struck =
            near.par_iter().flat_map_iter(|&at| search.examine_neighbour(&frame, at)).collect();
    }
    if options.track_threshold.is_some() {
        // Only once, or the halo would grow along any star that the track crosses.
        let near = around(&all, 1, &flagged, false).into_iter();
        let halo = near.filter(|&at| search.is_halo(&frame, &flagged, at));
        all.extend(halo.map(|at| (at, None)));
    }
    all
}

/// Flags and replaces pixels. Those without a fitted value are marked in `open`: they are
/// interpolated from their neighbours, and again whenever one of those is flagged too.
fn replace(frame: &mut Frame, struck: &[Struck], open: &mut Array2<bool>, floor: f32) {
    for &(at, replacement) in struck {
        frame.mask[at] = (frame.mask[at] & !SATURATED) | COSMIC;
        match replacement {
            Some(replacement) => set(frame, at, replacement),
            None => open[at] = true,
        }
    }
    fill(frame, &around(struck, 3, open, true), floor);
}

/// The values of the measured pixels within two of `at`.
fn untouched(frame: &Frame, at: [usize; 2]) -> Vec<f32> {
    let others = Window::around(at, 2, frame.dim()).pixels();
    let mut values = Vec::with_capacity(24);
    values.extend(
        others.filter(|&p| p != at && flags::measured(frame.mask[p])).map(|p| frame.data[p]),
    );
    values
}

/// The pixels within `radius` of those `struck` at which `plane` is as `wanted`, each once.
fn around(struck: &[Struck], radius: usize, plane: &Array2<bool>, wanted: bool) -> Vec<[usize; 2]> {
    let mut pixels: Vec<_> = (struck.iter())
        .flat_map(|&(at, _)| Window::around(at, radius, plane.dim()).pixels())
        .filter(|&at| plane[at] == wanted)
        .collect();
    pixels.sort_unstable_by_key(|&[y, x]| y * plane.ncols() + x);
    pixels.dedup();
    pixels
}

fn set(frame: &mut Frame, at: [usize; 2], (value, error): (f32, f32)) {
    (frame.data[at], frame.error[at]) = (value, error);
    if let Some(white) = &mut frame.white {
        white[at] = error;
    }
}

/// Replaces `pixels` by planes through their neighbours. One with too few stays unusable.
fn fill(frame: &mut Frame, pixels: &[[usize; 2]], floor: f32) {
    pixels.iter().for_each(|&at| frame.mask[at] |= INVALID);
    let estimates: Vec<_> = pixels.par_iter().map(|&at| estimate(frame, at, 10, floor)).collect();
    for (&at, estimate) in pixels.iter().zip(estimates) {
        if let Some(estimate) = estimate {
            set(frame, at, estimate);
            frame.mask[at] &= !INVALID;
        }
    }
}

struct Search<'a> {
    sharpness: Sharpness,
    options: &'a Options,
    floor: f32,
}

impl Search<'_> {
    /// The pixels of the cosmic ray at `at`, if there is one.
    fn examine(&self, frame: &Frame, at: [usize; 2]) -> Vec<Struck> {
        if !flags::measured(frame.mask[at] & !SATURATED) {
            return Vec::new();
        }
        let Some(excess) = self.sharpness.excess(frame, at, CANDIDATE) else { return Vec::new() };
        let saturated = |radius| {
            Window::around(at, radius, frame.dim())
                .pixels()
                .filter(|&p| frame.mask[p] & SATURATED != 0)
        };
        // Blooming makes sharp edges, and so does the clipped top of a star.
        if saturated(1).next().is_some() && saturated(4).count() > MAX_SATURATED {
            return Vec::new();
        }
        let is_peak = Window::around(at, 1, frame.dim())
            .pixels()
            .all(|p| frame.data[p] <= frame.data[at] || !has_value(frame.mask[p]));
        let mut struck = if is_peak { self.fit(frame, at).unwrap_or_default() } else { Vec::new() };
        if struck.is_empty()
            && self.options.track_threshold.is_some_and(|threshold| excess > threshold)
        {
            struck.push((at, None));
        }
        if !struck.is_empty() && frame.mask[at] & SATURATED != 0 {
            struck.extend(saturated(2).map(|p| (p, None)));
        }
        struck
    }

    /// The footprint of a Gaussian fitted to the 7 x 7 pixels around `at`, if it is a cosmic ray.
    fn fit(&self, frame: &Frame, at: [usize; 2]) -> Option<Vec<Struck>> {
        let error = |p: [usize; 2]| f64::from(frame.error[p].max(self.floor));
        let pixels: Vec<_> = Window::around(at, 3, frame.dim())
            .pixels()
            .filter(|&p| has_value(frame.mask[p]))
            .collect();
        let sample = |&p: &[usize; 2]| Sample {
            x: p[1] as f64,
            y: p[0] as f64,
            value: frame.data[p].into(),
            weight: error(p).powi(-2),
        };
        let samples: Vec<Sample> = pixels.iter().map(sample).collect();
        let typical = |plane: &crate::frame::Plane<f32>| {
            f64::from(median(&mut pixels.iter().map(|&p| plane[p]).collect::<Vec<_>>()))
        };
        let sky = typical(&frame.data);
        // A fitted amplitude is near the height of the central pixel, so a low one needs no fit.
        if f64::from(frame.data[at]) - sky < 0.6 * self.options.threshold * error(at) {
            return None;
        }
        let start =
            Gaussian::round(sky, f64::from(frame.data[at]) - sky, at[1] as f64, at[0] as f64, 1.2);
        // The brightest pixel of a saturated cosmic ray is not known, so its centre is fitted too.
        let free = if frame.mask[at] & SATURATED == 0 { Gaussian::CENTRED } else { Gaussian::ALL };
        let fit = least_squares(start, free, &samples)?;
        let spike = fit.model;
        if spike.amplitude <= self.options.threshold * error(at)
            || spike.fwhm().1 >= self.options.max_fwhm
        {
            return None;
        }
        let variance = match self.options.gain {
            Some(gain) if spike.sky > 0.0 => spike.sky / gain,
            _ => typical(&frame.error).powi(2),
        };
        // A pixel belongs to the cosmic ray if it is two sigma above the sky. The box's errors set
        // a floor, as photon noise misses the read noise and any sky that was subtracted.
        let level = spike.sky + 2.0 * variance.sqrt().max(typical(&frame.error));
        // A reduced chi-square near one means a flat sky, whose fitted level can replace the
        // pixels.
        let is_level = fit.reduced_chi2 < 2.0;
        let replacement = |p| {
            is_level.then(|| {
                (spike.sky as f32, (error(p).powi(2) + fit.reduced_chi2 * variance).sqrt() as f32)
            })
        };
        // A poor fit may stretch over a star, so its pixels also have to be sharp themselves.
        let mut rest: Vec<_> = (pixels.iter().zip(&samples))
            .filter(|&(&p, s)| p != at && spike.evaluate(s.x, s.y).0.min(s.value) > level)
            .map(|(&p, _)| p)
            .filter(|&p| is_level || self.sharpness.excess(frame, p, CANDIDATE).is_some())
            .collect();
        let (mut joined, mut next) = (vec![at], 0);
        while let Some(&[y, x]) = joined.get(next) {
            let touches = |p: &[usize; 2]| p[0].abs_diff(y) <= 1 && p[1].abs_diff(x) <= 1;
            joined.extend(rest.iter().copied().filter(touches));
            rest.retain(|p| !touches(p));
            next += 1;
        }
        Some(joined.into_iter().map(|p| (p, replacement(p))).collect())
    }

    /// Charge diffuses from a broad track, so any light beside one may be the track's.
    fn is_halo(&self, frame: &Frame, flagged: &Array2<bool>, at: [usize; 2]) -> bool {
        let lit = |low: f32| frame.data[at] > low + 3.0 * frame.error[at].max(self.floor);
        flags::measured(frame.mask[at])
            && Window::around(at, 2, frame.dim()).pixels().filter(|&p| flagged[p]).count() >= BROAD
            && lit(quantile(&mut untouched(frame, at), 0.25))
    }

    /// A pixel beside a cosmic ray joins it if it is above Tukey's fence, `Q3 + 1.5 (Q3 - Q1)`, of
    /// the unflagged pixels around, and the light drops steeply beside it. On the flank of a star
    /// the fence is high, and in its core there is no steep drop, so stars are kept.
    fn examine_neighbour(&self, frame: &Frame, at: [usize; 2]) -> Vec<Struck> {
        let struck = self.examine(frame, at);
        if !struck.is_empty()
            || self.options.track_threshold.is_none()
            || !flags::measured(frame.mask[at])
        {
            return struck;
        }
        let mut values = untouched(frame, at);
        let clear = frame.data[at] - 3.5 * frame.error[at].max(self.floor);
        if 2 * values.iter().filter(|&&value| value < clear).count() <= values.len() {
            return Vec::new();
        }
        let [low, high] = [0.25, 0.75].map(|fraction| quantile(&mut values, fraction));
        let fence = high + 1.5 * (high - low);
        let lowest_beside = Window::around(at, 1, frame.dim())
            .pixels()
            .filter(|&p| (p[0] == at[0]) != (p[1] == at[1]) && flags::measured(frame.mask[p]))
            .map(|p| frame.data[p])
            .reduce(f32::min);
        let is_edge =
            lowest_beside.is_none_or(|beside| beside - low < 0.25 * (frame.data[at] - low));
        if frame.data[at] > fence && is_edge { vec![(at, None)] } else { Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, random_stars, star_field};

    const OPTIONS: Options = Options {
        seeing: (2.6, 2.6),
        max_fwhm: 1.5,
        threshold: 8.0,
        track_threshold: Some(6.0),
        gain: None,
    };

    fn flagged(frame: &Frame) -> Vec<[usize; 2]> {
        frame
            .mask
            .indexed_iter()
            .filter(|&(_, &flags)| flags == COSMIC)
            .map(|((y, x), _)| [y, x])
            .collect()
    }

    #[test]
    fn one_cosmic_ray_is_replaced_and_nothing_else_changes() {
        for at in [[0, 0], [0, 17], [20, 20], [39, 39]] {
            let mut frame = star_field(&[], 40, 2.6, 1);
            frame.data[at] += 500.0;
            let out = remove(frame.clone(), &OPTIONS);
            assert_eq!(flagged(&out), [at]);
            assert!((out.data[at] - 100.0).abs() < 3.0 * out.error[at]);
            frame.data[at] = out.data[at];
            assert_eq!(out.data, frame.data);
        }
    }

    #[test]
    fn a_crowded_field_is_left_alone() {
        let mut frame = star_field(&random_stars(3000, 200, 1), 200, 2.6, 2);
        // The photon noise of the stars, at a gain of 3.
        let photons = frame.data.mapv(|value| ((value - 100.0).max(0.0) / 3.0).sqrt());
        frame.data += &(normal_noise((200, 200), 3) * &photons);
        frame.error.zip_mut_with(&photons, |error, &photons| *error = error.hypot(photons));
        assert_eq!(flagged(&remove(frame, &OPTIONS)), [[0; 2]; 0]);
    }

    #[test]
    fn a_cosmic_ray_on_a_broad_star_is_found() {
        // The star's peak is 2450, and its curvature alone could hide a cosmic ray of 250.
        let mut frame = star_field(&[[20.0, 20.0, 1e5]], 40, 6.0, 1);
        frame.data[[20, 21]] += 200.0;
        assert_eq!(flagged(&remove(frame, &Options { seeing: (6.0, 6.0), ..OPTIONS })), [[20, 21]]);
    }

    #[test]
    fn a_curved_track_goes_whole() {
        let mut frame = star_field(&[], 60, 2.6, 1);
        let track: Vec<_> =
            (5..55).flat_map(|x| [0, 1].map(|dy| [10 + dy + x * x / 100, x])).collect();
        track.iter().for_each(|&at| frame.data[at] += 300.0 + 5.0 * at[1] as f32);
        let found = flagged(&remove(frame, &OPTIONS));
        let missed: Vec<_> = track.iter().filter(|at| !found.contains(at)).collect();
        assert!(missed.is_empty() && found.len() < track.len() + 10, "{missed:?} {}", found.len());
    }
}
