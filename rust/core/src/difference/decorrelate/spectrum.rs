//! The power spectrum of a difference's noise: as predicted, and as its pixels correct that.

use ndarray::{Array2, ArrayView2, Zip, s};

use crate::difference::noise::covariances;
use crate::difference::ois::Difference;
use crate::flags;
use crate::frame::Window;
use crate::numeric::filter::{gaussian_taps, smooth, spread};
use crate::numeric::spectrum::{SIDE, power, stamp_of, transform};
use crate::numeric::stats::{median, median_and_sigma};

/// Frequencies with less than this share of the large-scale power are not restored. So nothing is
/// raised over twentyfold, and the rounding of a compressed difference stays well below the noise.
const LEAST: f64 = 0.0025;
/// The largest radius of a filter, in pixels. A smaller one serves if what it leaves out changes the
/// filter by less than `TAIL` at a typical frequency, and at zero.
const REACH: usize = 24;
const TAIL: f64 = 0.01;
/// Correlations are measured up to this many pixels apart, which is the reach of a Lanczos kernel.
const LAGS: usize = 3;
/// Pixels within `LAGS` of what stands out by this many sigma are sources, and tell nothing of noise.
const SOURCE: f32 = 4.5;
/// The fewest pixels that are measured. They give a variance to 5%.
const FEWEST: f64 = 800.0;

/// What a difference tells of its noise.
pub struct Model<'a, 'f> {
    difference: &'a Difference<'f>,
    /// The frame's power, for a white error of one.
    frame_power: Array2<f64>,
    /// The typical white variance of the reference.
    reference: f64,
}

impl<'a, 'f> Model<'a, 'f> {
    pub fn new(difference: &'a Difference<'f>) -> Self {
        let outer = |taps: &[f64]| {
            Array2::from_shape_fn((taps.len(), taps.len()), |(y, x)| taps[y] * taps[x])
        };
        let shared = covariances(difference.correlation.smoothing);
        let both_ways: Vec<_> = shared.iter().rev().chain(&shared[1..]).copied().collect();
        let [mut frame_power, _] = transform(outer(&both_ways).view());
        frame_power.mapv_inplace(|power| power.max(0.0));
        if difference.correlation.blur > 0.0 {
            let taps = gaussian_taps(difference.correlation.blur.into());
            let taps: Vec<_> = taps.into_iter().map(f64::from).collect();
            frame_power *= &transform(outer(&taps).view())[0].pow2();
        }
        let variance = f64::from(difference.frame.typical_error()).powi(2);
        Self {
            difference,
            frame_power,
            reference: f64::from(difference.reference_share) * variance,
        }
    }

    pub fn spectrum(&self, window: &Window) -> Spectrum {
        let frame = &self.difference.frame;
        let usable: Vec<_> = window.pixels().filter(|&at| flags::usable(frame.mask[at])).collect();
        let variance = |errors: ArrayView2<f32>| {
            f64::from(median(&mut usable.iter().map(|&at| errors[at]).collect::<Vec<_>>())).powi(2)
        };
        let (own, pixel) = (variance(frame.white_error()), variance(frame.error.view()));
        let kernel = self.difference.kernel.at(window.centre().0, window.centre().1);
        let kernel = power((&kernel / kernel.sum()).view());
        // A pixel of the frame has at most its white variance, so the rest is the reference's. That
        // shows where the reference is shallower than usual.
        let reference = self.reference.max((pixel - own) / mean(&kernel));
        let power = &self.frame_power * own + kernel * reference;
        if pixel > 0.0 && power[[0, 0]] > 0.0 && power.iter().all(|power| power.is_finite()) {
            Spectrum { power, pixel, pixels: usable.len() }
        } else {
            Spectrum { power: Array2::ones((SIDE, SIDE)), pixel: 1.0, pixels: 0 }
        }
    }
}

fn mean(spectrum: &Array2<f64>) -> f64 {
    spectrum.sum() / spectrum.len() as f64
}

/// The noise of one block. A `gain` is the factor by which a filter multiplies each power.
pub struct Spectrum {
    power: Array2<f64>,
    /// The variance that the difference states for a typical pixel, and the number of usable ones.
    pixel: f64,
    pub pixels: usize,
}

impl Spectrum {
    /// The filter that makes the noise white. Its sum is one.
    pub fn whitening(&self) -> Array2<f32> {
        let large = self.power[[0, 0]];
        let factors = self.power.mapv(|power| (power / large).hypot(LEAST).sqrt().recip());
        let whole = stamp_of(factors.view(), REACH);
        let part = |radius: usize| {
            let span = REACH - radius..=REACH + radius;
            whole.slice(s![span.clone(), span])
        };
        let (sum, squares) = (whole.sum(), whole.pow2().sum());
        let suffices = |&radius: &usize| {
            (sum - part(radius).sum()).abs() < TAIL
                && squares - part(radius).pow2().sum() < TAIL * TAIL
        };
        let taps = part((0..REACH).find(suffices).unwrap_or(REACH));
        let sum = taps.sum();
        taps.mapv(|tap| (tap / sum) as f32)
    }

    fn variance(&self, gain: &Array2<f64>) -> f64 {
        mean(&(&self.power * gain))
    }

    /// The factor from the difference's errors to those of the filtered pixels.
    pub fn error_factor(&self, gain: &Array2<f64>) -> f32 {
        (self.variance(gain) / self.pixel).sqrt() as f32
    }

    /// The power of the filtered pixels on large scales, over their variance.
    pub fn large_scale_share(&self, gain: &Array2<f64>) -> f32 {
        (self.power[[0, 0]] / self.variance(gain)) as f32
    }

    /// The variance of the filtered pixels after a `second` gain, over what white ones would have.
    pub fn filtered_share(&self, gain: &Array2<f64>, second: &Array2<f64>) -> f32 {
        (self.variance(&(gain * second)) / (self.variance(gain) * mean(second))) as f32
    }

    /// The correlations that the filtered pixels should have.
    pub fn correlations(&self, gain: &Array2<f64>) -> Array2<f64> {
        stamp_of((&self.power * gain).view(), LAGS) / self.variance(gain)
    }

    /// Adds the power that an `excess` of the filtered pixels stands for, in units of their variance.
    pub fn correct(&mut self, excess: &Array2<f64>, gain: &Array2<f64>) {
        // A few lags cannot follow a narrow dip, and overshoot beside it.
        const STEP: f64 = 4.0;
        let (variance, least) = (self.variance(gain), LEAST * self.power[[0, 0]]);
        Zip::from(&mut self.power).and(excess).and(gain).for_each(|power, excess, gain| {
            *power =
                (*power + variance * excess / gain).min(STEP * (*power + least)).max(*power / STEP);
        });
    }
}

/// Measured on the pixels of a region that hold only noise.
pub struct Correlations {
    /// A stamp of the lags.
    lags: Array2<f64>,
    pub variance: f64,
    pixels: f64,
}

impl Correlations {
    /// Of the `pulls`, which are values over their errors. None if there are too few.
    pub fn of(mut pulls: Array2<f32>, mask: ArrayView2<u16>) -> Option<Self> {
        let bad = Zip::from(&pulls).and(mask).map_collect(|pull, &flags| {
            !(flags::measured(flags) && pull.abs() < crate::frame::LARGEST)
        });
        pulls.zip_mut_with(&bad, |pull, &bad| *pull = if bad { 0.0 } else { *pull });
        let mut taken = bad.clone();
        for image in [pulls.clone(), smooth(pulls.view(), &gaussian_taps(0.5 * LAGS as f64))] {
            let good = image.iter().zip(&bad).filter(|&(_, &bad)| !bad).map(|(&value, _)| value);
            let (centre, sigma) = median_and_sigma(&mut good.collect::<Vec<_>>());
            taken.zip_mut_with(&image, |taken, value| {
                *taken |= (value - centre).abs() > SOURCE * sigma
            });
        }
        let weights = spread(taken.view(), LAGS).mapv(|taken| f32::from(!taken));
        let pixels = f64::from(weights.sum());
        if pixels < FEWEST {
            return None;
        }
        let level = (&pulls * &weights).sum() / pixels as f32;
        let [products, pairs] = [(pulls - level) * &weights, weights].map(autocorrelation);
        let lags = products / pairs;
        let variance = lags[[LAGS, LAGS]];
        let sound = variance > 0.0 && lags.iter().all(|lag| lag.is_finite());
        sound.then(|| Self { lags: lags / variance, variance, pixels })
    }

    /// The spectrum of what they have beyond the `expected` ones of blocks of so many pixels. None
    /// if that is within three sigma of chance.
    pub fn beyond(&self, expected: &[(Array2<f64>, usize)]) -> Option<Array2<f64>> {
        let total = expected.iter().map(|&(_, pixels)| pixels).sum::<usize>() as f64;
        let mut usual = Array2::zeros(self.lags.dim());
        expected.iter().for_each(|(lags, pixels)| usual.scaled_add(*pixels as f64 / total, lags));
        let excess = &self.lags - &usual;
        // Each lag is there twice. Its variance is Bartlett's: the sum of the squared correlations.
        let chi2 = 0.5 * excess.pow2().sum() * self.pixels / usual.pow2().sum();
        let freedom = (self.lags.len() / 2) as f64;
        let [spectrum, _] = transform(excess.view());
        (chi2 > freedom + 3.0 * (2.0 * freedom).sqrt()).then_some(spectrum)
    }
}

/// The sums of the products of pixels up to `LAGS` apart.
fn autocorrelation(image: Array2<f32>) -> Array2<f64> {
    // With zeros after each row, an offset along the row is one in the flat array.
    let (ny, width) = (image.nrows() + LAGS + 1, image.ncols() + LAGS);
    let mut padded = Array2::zeros((ny, width));
    padded.slice_mut(s![..image.nrows(), ..image.ncols()]).assign(&image);
    let (flat, length) = (padded.as_slice().expect("it is row-major"), image.nrows() * width);
    Array2::from_shape_fn((2 * LAGS + 1, 2 * LAGS + 1), |(y, x)| {
        let offset = (y * width + x).abs_diff(LAGS * width + LAGS);
        crate::numeric::simd::dot(&flat[..length], &flat[offset..offset + length])
    })
}
