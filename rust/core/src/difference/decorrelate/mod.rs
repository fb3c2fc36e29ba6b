//! A difference with white noise, its PSF, and the significance of a star at each pixel.
//!
//! The noise of a difference has the power spectrum `S(k)`: the frame's, plus the reference's times
//! that of the kernel. Convolving with `W(k) = sqrt(S(0) / S(k))` makes it white and keeps all
//! fluxes. That is the "afterburner" of LSST's note DMTN-021, and gives the proper difference of
//! Zackay, Ofek & Gal-Yam (2016) up to a constant.
//!
//! `S` is predicted for each block, and then corrected by the correlations that are left in its
//! region: no model knows another program's resampling, or the noise that a frame shares with a
//! reference that it is part of.

mod filter;
mod spectrum;

use ndarray::{Array2, Array4, ArrayView2, Zip, s};
use rayon::prelude::*;

use crate::difference::ois::{Difference, convolve};
use crate::difference::psf::Psf;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::simd::correlate;
use crate::numeric::spectrum::power;
use filter::{cut, whitened};
use spectrum::{Correlations, Model, Spectrum};

/// The side of the blocks that have one filter, and of the regions in which the noise is measured.
/// A region gives each correlation to 0.4%.
const BLOCK: usize = 64;
const REGION: usize = 256;
/// The most times that a region is filtered and measured.
const ROUNDS: usize = 4;
/// The matched filter reaches this many FWHM. The PSF reaches as far as a flux is counted.
const MATCHED: f64 = 2.0;
const PSF_REACH: f64 = 6.0;
const WIDEST_PSF: usize = 100;
/// The PSF is given at the centres of this many equal parts along each axis. The count is odd.
pub const PLACES: usize = 3;
/// Noise counts as white while its large-scale variance is within this factor of a pixel's.
const WHITE: f32 = 1.2;

pub struct Decorrelated {
    /// It has a white error only if the finest scales had too little power to be restored.
    pub frame: Frame<'static>,
    /// The flux of a star at each pixel, over its error; zero where the pixel is unusable.
    pub significance: Array2<f32>,
    /// By row and column of the places. Each sums to one.
    pub psf: Array4<f32>,
}

/// A part of the frame, with the filter that whitens it.
struct Block {
    window: Window,
    taps: Array2<f32>,
    data: Array2<f32>,
    /// The factor from the difference's errors to those of `data`.
    error: f32,
    /// The large-scale variance of `data`, over that of a pixel.
    white: f32,
    /// The matched filter, and the factor by which correlation raises the error of its sum.
    matched: Array2<f32>,
    matched_error: f32,
}

/// The shape of a source in the difference.
struct Profile<'a, 'f> {
    difference: &'a Difference<'f>,
    psf: &'a Psf,
    of_reference: bool,
    fwhm: f64,
}

impl Profile<'_, '_> {
    /// At the pixel nearest to (`x`, `y`), after `taps`, and out to this many FWHM. Its sum is one.
    fn after(&self, taps: ArrayView2<f32>, (x, y): (f64, f64), reach: f64) -> Array2<f32> {
        let (x, y, kernel) = (x.round(), y.round(), &self.difference.kernel);
        let radius = ((reach * self.fwhm).ceil() as usize).clamp(2, WIDEST_PSF) + taps.nrows() / 2;
        let radius = radius + if self.of_reference { kernel.radius() } else { 0 };
        let origin = [y, x].map(|centre| centre as isize - radius as isize);
        let mut star = self.psf.render(x, y, origin, (2 * radius + 1, 2 * radius + 1));
        if self.of_reference {
            star = convolve(star.view(), kernel.at(x, y).view());
        }
        let star = convolve(star.view(), taps);
        &star / star.sum()
    }
}

/// `psf` is the reference's if `of_reference`, and otherwise the epoch's. `fwhm` is the major one of
/// a source in the difference.
pub fn decorrelate(
    difference: &Difference,
    psf: &Psf,
    of_reference: bool,
    fwhm: f64,
) -> Decorrelated {
    let (frame, model) = (&difference.frame, Model::new(difference));
    let (dim, profile) = (frame.dim(), Profile { difference, psf, of_reference, fwhm });
    let regions = Window::tiles(dim, REGION);
    let blocks: Vec<_> =
        regions.par_iter().flat_map_iter(|region| whiten(region, &model, &profile)).collect();

    let [mut data, mut error, mut white] = [(); 3].map(|()| Array2::zeros(dim));
    for block in &blocks {
        let (at, errors) = (block.window.slice(), &frame.error.slice(block.window.slice()));
        data.slice_mut(&at).assign(&block.data);
        error.slice_mut(&at).assign(&(errors * block.error));
        white.slice_mut(&at).assign(&(errors * (block.error * block.white.sqrt())));
    }
    let mask = frame.mask.to_owned();
    let frame = if blocks.iter().any(|block| block.white > WHITE) {
        Frame::correlated([data, error, white], mask)
    } else {
        Frame::from_planes(data, error, mask)
    };
    let parts: Vec<_> = blocks.par_iter().map(|block| significance(&frame, block)).collect();
    let mut significance = Array2::zeros(dim);
    for (block, part) in blocks.iter().zip(parts) {
        significance.slice_mut(block.window.slice()).assign(&part);
    }
    Decorrelated { frame, significance, psf: psfs(&blocks, &profile) }
}

fn whiten(region: &Window, model: &Model, profile: &Profile) -> Vec<Block> {
    let frame = &profile.difference.frame;
    let moved = |Window { y, x }| Window {
        y: region.y.start + y.start..region.y.start + y.end,
        x: region.x.start + x.start..region.x.start + x.end,
    };
    let parts = Window::tiles(region.dim(), BLOCK);
    let windows: Vec<_> = parts.iter().cloned().map(moved).collect();
    let mut spectra: Vec<_> = windows.par_iter().map(|window| model.spectrum(window)).collect();
    let (mut filtered, mut level) = (Vec::new(), 1.0);
    for _ in 0..ROUNDS {
        let filter = |(spectrum, window): (&Spectrum, &Window)| {
            let taps = spectrum.whitening();
            (whitened(frame, window, taps.view()), power(taps.view()), taps)
        };
        filtered = spectra.par_iter().zip(&windows).map(filter).collect();
        let (mut pulls, mut expected) = (Array2::zeros(region.dim()), Vec::new());
        for (((data, gain, _), spectrum), (part, window)) in
            filtered.iter().zip(&spectra).zip(parts.iter().zip(&windows))
        {
            let errors = &frame.error.slice(window.slice()) * spectrum.error_factor(gain);
            pulls.slice_mut(part.slice()).assign(&(data / errors));
            expected.push((spectrum.correlations(gain), spectrum.pixels));
        }
        let Some(found) = Correlations::of(pulls, frame.mask.slice(region.slice())) else { break };
        level = found.variance;
        let Some(excess) = found.beyond(&expected) else { break };
        spectra
            .iter_mut()
            .zip(&filtered)
            .for_each(|(own, (_, gain, _))| own.correct(&excess, gain));
    }
    let block = |((data, gain, taps), (spectrum, window)): (_, (Spectrum, Window))| {
        let (taps, gain): (Array2<f32>, Array2<f64>) = (taps, gain);
        let matched = profile.after(taps.view(), window.centre(), MATCHED);
        Block {
            error: spectrum.error_factor(&gain) * level.sqrt() as f32,
            white: spectrum.large_scale_share(&gain),
            matched_error: spectrum.filtered_share(&gain, &power(matched.view())).sqrt(),
            window,
            taps,
            data,
            matched,
        }
    };
    filtered.into_par_iter().zip(spectra.into_par_iter().zip(windows)).map(block).collect()
}

/// `sum(P D) / sqrt(sum(P^2 sigma^2))` over the usable pixels. Weights from each pixel's own error
/// would favour those that fell low.
fn significance(frame: &Frame, block: &Block) -> Array2<f32> {
    let (window, taps) = (&block.window, &block.matched);
    let [data, error] =
        [&frame.data, &frame.error].map(|plane| cut(frame, plane.view(), window, taps.nrows() / 2));
    let sum = correlate(data.view(), taps.view());
    let variance = correlate((&error * &error).view(), (taps * taps).view());
    Zip::from(&sum).and(&variance).and(frame.mask.slice(window.slice())).map_collect(
        |sum, variance, &flags| {
            let ratio = sum / (block.matched_error * variance.sqrt());
            if flags::usable(flags) && ratio.is_finite() { ratio } else { 0.0 }
        },
    )
}

fn psfs(blocks: &[Block], profile: &Profile) -> Array4<f32> {
    let (ny, nx) = profile.difference.frame.dim();
    let at = |number: usize| {
        let centre = |i: usize, n: usize| (2 * i + 1) * n / (2 * PLACES);
        let (y, x) = (centre(number / PLACES, ny), centre(number % PLACES, nx));
        let holds = |block: &&Block| block.window.y.contains(&y) && block.window.x.contains(&x);
        let block = blocks.iter().find(holds).expect("the blocks cover the frame");
        profile.after(block.taps.view(), (x as f64, y as f64), PSF_REACH)
    };
    let stamps: Vec<_> = (0..PLACES * PLACES).into_par_iter().map(at).collect();
    let mut grid = Array4::zeros((PLACES, PLACES, stamps[0].nrows(), stamps[0].ncols()));
    for (number, stamp) in stamps.iter().enumerate() {
        grid.slice_mut(s![number / PLACES, number % PLACES, .., ..]).assign(stamp);
    }
    grid
}
