//! Finding the detector's [`Pattern`] in the residuals of many frames.
//!
//! A frame's residual is `a A + s B`. `A` is fixed on the detector, and `a` is the frame's own
//! amplitude. `B` is fixed on the sky, as the reference's noise and its copies of `A` are, and `s` is
//! the flux scale. `B`, `a` and `A` are fitted in turn. The frames fall into folds, and each gets the
//! `A` of the other folds, so none takes away its own noise or its own variables.

use ndarray::{Array2, Zip};

use super::bands::{Mean, shrunk, signal};
use super::flicker::Flicker;
use super::{Amplitudes, CLIP, Pattern, REAL, Residual};
use crate::align::register::Transform;
use crate::align::resample::resample;
use crate::difference::background::median_level;
use crate::error::{Result, require, same_shape};
use crate::flags::{self, INVALID, UNUSABLE};
use crate::frame::Frame;
use crate::numeric::filter::{gaussian_taps, noise_gain, smooth, spread};
use crate::numeric::planes::{pairwise, zeros};
use crate::numeric::stats::median_and_sigma;

/// A frame's amplitude is taken to lie within this share of what its sky lets one expect.
const EXPECTED: f32 = 0.5;
/// What is this many sigma high when smoothed with a star is a source, and is left out.
const SOURCE: f32 = 5.0;
/// The sigma of that star, and of the one whose flux [`Estimate::excess`] is for, in pixels.
const STAR: f64 = 1.5;

/// The sums over the residuals of one camera's frames. Each round goes over them twice: with
/// [`Survey::add_to_sky`], and then with [`Survey::add_to_detector`].
pub struct Survey {
    /// The sums of `B` while they are being made, and the last `B` that is complete.
    sky: Option<Mean>,
    on_sky: Array2<f32>,
    folds: Vec<Mean>,
    /// The last round's `A`: as measured, without its noise, and as each fold gets it.
    measured: Array2<f32>,
    pattern: Pattern<'static>,
    patterns: Vec<Pattern<'static>>,
    flicker: Flicker,
    /// The sums of a straight line through zero, for [`Estimate::response`].
    response: [f64; 2],
    /// The frames of this round, and the sum of their squared amplitudes over their variances.
    frames: usize,
    power: f32,
}

/// What a [`Survey`] has found.
pub struct Estimate {
    /// The whole pattern, with its error and its defective pixels.
    pub whole: Frame<'static>,
    /// For each fold, what the others give.
    pub folds: Vec<Pattern<'static>>,
    /// See [`Pattern::remove`].
    pub response: f32,
    /// The variance that the pattern gives to a faint star's flux, over that from the noise.
    pub excess: f32,
}

impl Survey {
    /// The planes that a survey holds at most.
    pub fn planes(folds: usize) -> usize {
        18 + 6 * folds.min(8)
    }

    pub fn new(detector: (usize, usize), grid: (usize, usize), folds: usize) -> Result<Self> {
        require((2..=8).contains(&folds), "a survey needs 2 to 8 folds")?;
        require(detector.0.min(detector.1).min(grid.0).min(grid.1) > 0, "a survey needs pixels")?;
        Ok(Self {
            sky: None,
            on_sky: zeros(grid),
            folds: vec![Mean::new(detector); folds],
            measured: zeros(detector),
            pattern: Pattern { fine: zeros(detector).into(), coarse: zeros(detector).into() },
            patterns: Vec::new(),
            flicker: Flicker::new(detector),
            response: [0.0; 2],
            frames: 0,
            power: 0.0,
        })
    }

    /// Counts the hits of a frame if they were sought, among stars of this `fwhm`. Gives its residual
    /// as the rounds take it: without the largest scales and the sources, and with its starlight in
    /// the plane of the white error.
    pub fn admit(&mut self, residual: Residual, fwhm: Option<f64>) -> Result<Frame<'static>> {
        let Residual { mut frame, starlight } = residual;
        same_shape(frame.dim(), self.measured.dim())?;
        let level = median_level(&frame, frame.data.view(), 64);
        frame.data -= &level;
        fwhm.inspect(|&fwhm| self.flicker.add(&frame, fwhm));
        // A variable stays near the same pixels in many frames, and would leave its mark there.
        let mut pulls = pairwise(frame.data.view(), frame.error.view(), |left, error| left / error);
        pulls.zip_mut_with(&frame.mask, |pull, &flags| {
            *pull = if flags::measured(flags) { *pull } else { 0.0 }
        });
        let pulls = smooth(pulls.view(), &gaussian_taps(STAR));
        let limit = SOURCE * median_and_sigma(&mut frame.sample(pulls.view(), 5000)).1;
        let sources = spread(pulls.mapv(|pull| pull.abs() > limit).view(), (3.0 * STAR) as usize);
        frame.mask.zip_mut_with(&sources, |flags, &set| *flags |= if set { INVALID } else { 0 });
        Ok(Frame { white: Some(starlight.into()), ..frame })
    }

    pub fn add_to_sky(
        &mut self,
        residual: &Frame,
        transform: &Transform,
        scale: f32,
        amplitudes: Amplitudes,
    ) -> Result<()> {
        same_shape(residual.dim(), self.measured.dim())?;
        same_shape(transform.grid(), self.on_sky.dim())?;
        let mut rest = residual.data.to_owned();
        rest.scaled_add(-amplitudes.fine, &self.pattern.fine);
        rest.scaled_add(-amplitudes.coarse, &self.pattern.coarse);
        let mut moved =
            resample(&Frame { data: rest.into(), white: None, ..residual.view() }, transform);
        moved.error = moved.white.take().expect("a resampled frame has a white error");
        let sky = self.sky.get_or_insert_with(|| Mean::new(transform.grid()));
        sky.add(&moved, scale, self.on_sky.view());
        Ok(())
    }

    /// Gives the frame's amplitudes, which are `expected` until a pattern is known.
    pub fn add_to_detector(
        &mut self,
        residual: &Frame,
        transform: &Transform,
        scale: f32,
        fold: usize,
        expected: f32,
    ) -> Result<Amplitudes> {
        require(fold < self.folds.len(), "there is no such fold")?;
        same_shape(residual.dim(), self.measured.dim())?;
        same_shape(transform.grid(), self.on_sky.dim())?;
        if let Some(sky) = self.sky.take() {
            self.on_sky = sky.value();
        }
        let (sky, flags) = (self.on_sky.view(), zeros(self.on_sky.dim()));
        let mut rest = resample(
            &Frame::unchecked(sky, sky, flags.view(), None)?,
            &transform.inverse(residual.dim())?,
        );
        rest.data.zip_mut_with(&residual.data, |sky, value| *sky = value - scale * *sky);
        rest.mask.zip_mut_with(&residual.mask, |flags, own| *flags = *flags & UNUSABLE | own);
        let rest = Frame {
            data: rest.data,
            error: residual.error.view().into(),
            mask: rest.mask,
            white: None,
        };

        let prior = (EXPECTED * expected).powi(-2);
        let fitted = self.patterns.get(fold).map(|pattern| pattern.fit(&rest)).transpose()?;
        let [fine, coarse] = fitted.unwrap_or([(0.0, f32::INFINITY); 2]).map(|(value, error)| {
            let weight = error.powi(-2);
            ((value * weight + expected * prior) / (weight + prior), weight + prior)
        });
        let amplitudes = Amplitudes { fine: fine.0, coarse: coarse.0 };
        if let Some(pattern) = self.patterns.get(fold) {
            let pixels =
                Zip::from(&rest.data).and(&rest.error).and(&rest.mask).and(residual.white_error());
            pixels.and(&pattern.fine).and(&pattern.coarse).for_each(
                |value, error, &flags, light, fine, coarse| {
                    if *light > CLIP * error && flags::measured(flags) {
                        let pull =
                            (value - amplitudes.fine * fine - amplitudes.coarse * coarse) / error;
                        let term = f64::from(fine * light / error);
                        self.response[0] += term * f64::from(pull.clamp(-CLIP, CLIP));
                        self.response[1] += term * term;
                    }
                },
            );
        }
        // The part that is seen best sets the frame's weight in both.
        let amplitude = (fine.0 * fine.1 + coarse.0 * coarse.1) / (fine.1 + coarse.1);
        self.folds[fold].add(&rest, amplitude, self.measured.view());
        self.frames += 1;
        self.power += (amplitude / rest.typical_error()).powi(2);
        Ok(amplitudes)
    }

    pub fn end_round(&mut self) -> Estimate {
        let (dim, count) = (self.measured.dim(), self.folds.len());
        let (signal, all) = (signal(&self.folds), Mean::joined(self.folds.iter()));
        let others = |fold| {
            (self.folds.iter().enumerate()).filter(move |one| one.0 != fold).map(|one| one.1)
        };
        self.patterns.clear();
        self.patterns =
            (0..count).map(|fold| shrunk(&Mean::joined(others(fold)), &signal).0).collect();
        let (pattern, variance) = shrunk(&all, &signal);
        // A fold's pattern lacks the fold's own frames.
        let error =
            variance.mapv_into(|variance| (variance * count as f32 / (count - 1) as f32).sqrt());
        let mask = self.flicker.defects();
        let whole = Frame::from_planes(&pattern.fine + &pattern.coarse, error, mask);

        let taps = gaussian_taps(STAR);
        let seen = smooth(whole.data.view(), &taps).fold(0.0, |sum, &v| sum + f64::from(v * v));
        let excess = seen as f32 / (dim.0 * dim.1) as f32 / noise_gain(&taps).powi(2) * self.power
            / self.frames.max(1) as f32;
        let [sum, total] = std::mem::take(&mut self.response);
        let response =
            if sum > f64::from(REAL) * total.sqrt() { (sum / total) as f32 } else { 0.0 };
        (self.measured, self.pattern, self.frames, self.power) = (all.value(), pattern, 0, 0.0);
        self.folds.fill(Mean::new(dim));
        Estimate { whole, folds: self.patterns.clone(), response, excess }
    }
}
