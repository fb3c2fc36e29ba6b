//! What only one frame of a stack shows, such as a particle's track, and no star could have made.
//!
//! Each frame is compared with the mean of the others. Stars differ from that too, by their seeing
//! and because they vary, so an excess is traced uphill to the frame's own peak. If any other frame
//! has a source there, the excess is that source's, and only pixels too sharp for a star go.

use ndarray::{Array2, ArrayView2, Zip};

use super::outliers::relative_sky;
use crate::error::{Result, require, same_shape};
use crate::flags::{self, SATURATED, SET_ASIDE};
use crate::frame::{Frame, Window};
use crate::numeric::filter::{FWHM_PER_SIGMA, gaussian_taps, noise_gain, spread, weighted_mean};
use crate::numeric::stats::median_and_sigma;

/// An artefact reaches this many sigma, as noise does in one pixel of three million. It extends over
/// the connected pixels that reach half as many.
const THRESHOLD: f32 = 5.0;
/// The sigmas that confirm something at a place that is known: a source, or a sharp pixel.
const CONFIRMED: f32 = 4.0;
/// The sigma of the Gaussian that faint artefacts are sought with: the width of a resampled track.
const SMOOTHING: f64 = 1.0;
/// The pixels around an artefact that go with it, as a cubic interpolation spreads it so far.
const MARGIN: usize = 2;
/// A star may be this much narrower than the seeing, for focus varies across a frame.
const NARROWEST: f64 = 0.8;
/// Sharpness is judged only by neighbours to which a star gives this share of its peak. It is well
/// above the ringing of an interpolation.
const LEAST_SHARE: f32 = 0.2;
/// Unequal seeing changes a pixel by less than this share of the range within one FWHM.
const SLACK: f32 = 0.5;

/// A frame of a stack, on the fluxes of the others.
pub struct Member<'a> {
    pub frame: Frame<'a>,
    pub weight: f32,
    /// The minor FWHM of its stars.
    pub fwhm: f64,
}

/// The frames with their artefacts flagged [`SET_ASIDE`]. `median` is their median.
///
/// Where only two frames have a pixel, neither outvotes the other, and an artefact must be too sharp
/// for a star. Under an artefact all frames get their mean sky, so its patch leaves no step.
pub fn set_aside<'a>(members: Vec<Member<'a>>, median: &Frame) -> Result<Vec<Frame<'a>>> {
    members.iter().try_for_each(|one| same_shape(median.dim(), one.frame.dim()))?;
    let sound = |one: &Member| one.weight >= 0.0 && one.fwhm > 0.0;
    require(members.iter().all(sound), "each frame needs a weight and a seeing")?;
    let skies: Vec<_> = members.iter().map(|one| relative_sky(&one.frame, median)).collect();
    let sums = Sums::of(&members, &skies);
    let found: Vec<_> = (0..members.len())
        .map(|i| Comparison::new(&members, i, skies[i].view(), &sums, median).artefacts())
        .collect();
    let patches: Vec<_> = found.iter().map(|found| spread(found.view(), MARGIN)).collect();
    let mut any = Array2::from_elem(median.dim(), false);
    patches.iter().for_each(|patch| any |= patch);
    let changed = members.into_iter().enumerate().map(|(i, Member { mut frame, .. })| {
        for (at, _) in any.indexed_iter().filter(|&(at, &any)| any && sums.weight[at] > 0.0) {
            frame.data[at] += (sums.sky[at] / sums.weight[at]) as f32 - skies[i][at];
            if patches[i][at] {
                frame.mask[at] |= SET_ASIDE;
            }
            if found[i][at] {
                // A hit that saturates says nothing of the other frames.
                frame.mask[at] &= !SATURATED;
            }
        }
        frame
    });
    Ok(changed.collect())
}

/// A saturated pixel's value is too low, but still shows where the light is.
fn has_value(flags: u16) -> bool {
    flags::usable(flags & !SATURATED)
}

/// Over the frames that have each pixel. One frame is taken out again, which needs `f64`.
struct Sums {
    count: Array2<u32>,
    weight: Array2<f64>,
    /// Weighted: the values less their relative sky, that sky, and the white variance.
    value: Array2<f64>,
    sky: Array2<f64>,
    variance: Array2<f64>,
}

impl Sums {
    fn of(members: &[Member], skies: &[Array2<f32>]) -> Self {
        let dim = skies.first().map_or((0, 0), Array2::dim);
        let [weight, value, sky, variance] = [(); 4].map(|()| Array2::zeros(dim));
        let mut sums = Self { count: Array2::zeros(dim), weight, value, sky, variance };
        for (Member { frame, weight, .. }, sky) in members.iter().zip(skies) {
            let (weight, error) = (f64::from(*weight), frame.white_error());
            for (at, _) in frame.mask.indexed_iter().filter(|&(_, &flags)| has_value(flags)) {
                sums.count[at] += 1;
                sums.weight[at] += weight;
                sums.value[at] += weight * f64::from(frame.data[at] - sky[at]);
                sums.sky[at] += weight * f64::from(sky[at]);
                sums.variance[at] += (weight * f64::from(error[at])).powi(2);
            }
        }
        sums
    }
}

/// One frame beside the others.
struct Comparison<'c, 'a> {
    members: &'c [Member<'a>],
    number: usize,
    count: ArrayView2<'c, u32>,
    /// The frame on the stack's sky, and the mean of the others.
    own: Frame<'c>,
    others: Frame<'static>,
    /// The frame smoothed, and its smoothed excess over the others.
    smoothed: Array2<f32>,
    excess: Array2<f32>,
    /// That excess or the pixel's own, whichever is further from zero, in sigma.
    pull: Array2<f32>,
}

impl<'c, 'a> Comparison<'c, 'a> {
    fn new(
        members: &'c [Member<'a>],
        number: usize,
        sky: ArrayView2<f32>,
        sums: &'c Sums,
        median: &Frame,
    ) -> Self {
        let (mut own, weight) = (members[number].frame.view(), f64::from(members[number].weight));
        own.data = (&own.data - &sky).into();
        let (dim, error) = (own.dim(), own.white_error());
        let share = |at| if has_value(own.mask[at]) { weight } else { 0.0 };
        let mean = |at| {
            (sums.value[at] - share(at) * f64::from(own.data[at])) / (sums.weight[at] - share(at))
        };
        let sigma = |at| {
            let variance = sums.variance[at] - (share(at) * f64::from(error[at])).powi(2);
            variance.max(0.0).sqrt() / (sums.weight[at] - share(at))
        };
        // Where there is no other frame the mean is not finite, and so it is flagged.
        let others = Frame::from_planes(
            Array2::from_shape_fn(dim, |at| mean(at) as f32),
            Array2::from_shape_fn(dim, |at| sigma(at) as f32),
            Array2::zeros(dim),
        );
        let (taps, known) = (gaussian_taps(SMOOTHING), own.indicator(has_value));
        let both = &known * &others.indicator(flags::usable);
        let floor = own.error_floor();
        let variance = Zip::from(error).and(&others.error).map_collect(|a, b| a * a + b * b);
        let (residual, above_median) = (&own.data - &others.data, &own.data - &median.data);
        let pulls = |residual: &Array2<f32>,
                     above: &Array2<f32>,
                     variance: &Array2<f32>,
                     gain: f32| {
            let mut pull = Zip::from(residual).and(variance).and(&both).map_collect(
                |residual, variance, both| both * residual / (gain * variance.sqrt()).max(floor),
            );
            // Errors that are too small, or patterns of the sky, would make artefacts everywhere.
            let mut sample = own.sample(pull.view(), 10_000);
            sample.retain(|&pull| pull != 0.0);
            pull /= median_and_sigma(&mut sample).1.max(1.0);
            // An artefact of another frame moves the mean, but not the median.
            Zip::from(&mut pull).and(residual).and(above).and(&sums.count).for_each(
                |pull, residual, above, &count| {
                    if count > 2 && above / residual < 0.5 {
                        *pull = 0.0;
                    }
                },
            );
            pull
        };
        let [excess, above, around] = [&residual, &above_median, &variance]
            .map(|plane| weighted_mean(plane.view(), both.view(), &taps));
        let mut pull = pulls(&residual, &above_median, &variance, 1.0);
        // Beside an edge or a gap, fewer pixels are averaged.
        let cover = crate::numeric::filter::smooth(both.view(), &taps);
        let smooth_pull = pulls(&excess, &above, &(around / cover), noise_gain(&taps));
        pull.zip_mut_with(&smooth_pull, |a, &b| *a = if b.abs() > a.abs() { b } else { *a });
        let smoothed = weighted_mean(own.data.view(), known.view(), &taps);
        Self { members, number, count: sums.count.view(), own, others, smoothed, excess, pull }
    }

    fn fwhm(&self) -> f64 {
        self.members[self.number].fwhm
    }

    /// The pixels within this many FWHM.
    fn around(&self, at: [usize; 2], widths: f64) -> Window {
        Window::around(at, (widths * self.fwhm()).ceil().max(2.0) as usize, self.own.dim())
    }

    fn artefacts(&self) -> Array2<bool> {
        let dim = self.own.dim();
        let mut judged = Array2::from_elem(dim, None);
        let mut is_foreign = |at| {
            let peak = self.peak_above(at);
            !*judged[peak].get_or_insert_with(|| self.is_source(peak))
        };
        let (mut found, mut new) = (Array2::from_elem(dim, false), Vec::new());
        for ((y, x), &pull) in self.pull.indexed_iter().filter(|(_, pull)| pull.abs() > THRESHOLD) {
            let (at, outvoted) = ([y, x], self.count[[y, x]] > 2);
            if pull < 0.0 {
                found[at] = outvoted && self.is_hole(at);
            } else if (outvoted && is_foreign(at)) || self.is_too_sharp(at) {
                found[at] = true;
                new.push(at);
            }
        }
        while let Some(at) = new.pop() {
            for at in Window::around(at, 1, dim).pixels() {
                if !found[at] && self.pull[at] > 0.5 * THRESHOLD && is_foreign(at) {
                    found[at] = true;
                    new.push(at);
                }
            }
        }
        found
    }

    /// Where the steepest way up the smoothed frame ends.
    fn peak_above(&self, mut at: [usize; 2]) -> [usize; 2] {
        loop {
            let higher = |a, b| if self.smoothed[b] > self.smoothed[a] { b } else { a };
            match Window::around(at, 1, self.own.dim()).pixels().fold(at, higher) {
                next if next == at => return at,
                next => at = next,
            }
        }
    }

    /// The lowest and the highest value of the others within one FWHM.
    fn range(&self, at: [usize; 2]) -> (f32, f32) {
        let known = self.around(at, 1.0).pixels().filter(|&p| flags::usable(self.others.mask[p]));
        let values = known.map(|p| self.others.data[p]);
        values.fold((f32::MAX, f32::MIN), |(low, high), v| (low.min(v), high.max(v)))
    }

    /// Whether the frame's `peak` is a source that others have too, or that their seeing blends.
    fn is_source(&self, peak: [usize; 2]) -> bool {
        let (low, high) = self.range(peak);
        // Noise alone has a range of about five sigma there.
        let structure = high - low - THRESHOLD * self.others.error[peak];
        let others = self.members.iter().enumerate().filter(|&(i, _)| i != self.number);
        !flags::usable(self.others.mask[peak])
            || (structure > 0.0 && self.excess[peak] < SLACK * structure)
            || self.star_in(&self.others, peak) > CONFIRMED
            || others.into_iter().any(|(_, one)| self.star_in(&one.frame, peak) > THRESHOLD)
    }

    /// The significance of a Gaussian star `at` a place, fitted with a level sky.
    fn star_in(&self, frame: &Frame, at: [usize; 2]) -> f32 {
        let (variance, error) = ((self.fwhm() / FWHM_PER_SIGMA).powi(2), frame.white_error());
        let pixels = self.around(at, 1.5).pixels().filter(|&p| has_value(frame.mask[p]));
        let profile = |p: [usize; 2]| {
            let distance = p[0].abs_diff(at[0]).pow(2) + p[1].abs_diff(at[1]).pow(2);
            (p, (-0.5 * distance as f64 / variance).exp())
        };
        let star: Vec<_> = pixels.map(profile).collect();
        let mean = star.iter().map(|(_, value)| value).sum::<f64>() / star.len() as f64;
        let (sum, noise) = star.iter().fold((0.0, 0.0), |(sum, noise), &(p, value)| {
            let weight = value - mean;
            (
                sum + weight * f64::from(frame.data[p]),
                noise + (weight * f64::from(error[p])).powi(2),
            )
        });
        (sum / noise.sqrt()) as f32
    }

    /// Whether the frame lies below all that the others have nearby, as no star that fades does.
    fn is_hole(&self, at: [usize; 2]) -> bool {
        let (low, high) = self.range(at);
        let structure = (high - low - THRESHOLD * self.others.error[at]).max(0.0);
        self.own.data[at] < low - SLACK * structure - 0.5 * THRESHOLD * self.own.error[at]
    }

    fn is_too_sharp(&self, at: [usize; 2]) -> bool {
        let known = self.around(at, 2.0).pixels().filter(|&p| has_value(self.own.mask[p]));
        let sky = known.map(|p| self.smoothed[p]).fold(f32::MAX, f32::min);
        // If the others are as sharp, the seeing was mistaken.
        self.sharpness(&self.own, at, sky) > CONFIRMED
            && self.sharpness(&self.others, at, sky) < CONFIRMED
    }

    /// The sigmas by which a pixel's neighbours along some line hold less than stars would give them.
    ///
    /// For any sum of Gaussians of one `sigma`, the mean of the two values at a distance `d` is at
    /// least `exp(-d^2 / 2 sigma^2)` of the value between them.
    fn sharpness(&self, frame: &Frame, at: [usize; 2], sky: f32) -> f32 {
        const LINES: [[isize; 2]; 4] = [[0, 1], [1, 0], [1, 1], [1, -1]];
        let sigma = NARROWEST * self.fwhm() / FWHM_PER_SIGMA;
        let pixel = |dy: isize, dx: isize| {
            let p = [at[0].checked_add_signed(dy)?, at[1].checked_add_signed(dx)?];
            flags::usable(*frame.mask.get(p)?).then(|| (frame.data[p] - sky, frame.error[p]))
        };
        let along = |[dy, dx]: [isize; 2]| {
            let share = (-0.5 * (dy * dy + dx * dx) as f64 / (sigma * sigma)).exp() as f32;
            let (centre, one, other) = (pixel(0, 0)?, pixel(dy, dx)?, pixel(-dy, -dx)?);
            let error = (share * centre.1).hypot(0.5 * one.1.hypot(other.1));
            (share >= LEAST_SHARE).then(|| (share * centre.0 - 0.5 * (one.0 + other.0)) / error)
        };
        let steps = [1, 2].into_iter().flat_map(|n| LINES.map(|line| line.map(|step| n * step)));
        steps.filter_map(along).fold(0.0, f32::max)
    }
}
