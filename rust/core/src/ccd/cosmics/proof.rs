//! Which of the pixels that are too sharp for the frame's seeing no star at all could have lit.
//!
//! The seeing may be wrong or unknown, and it describes neither a sharp core on a halo nor the edge
//! of a ring. But no star is narrower than about 1.2 px. Along a row or a column, a Gaussian of that
//! FWHM puts a share `q = 2^(-4 / FWHM^2)` of any pixel's light into the mean of its two neighbours,
//! and more at other phases. Wider stars, trails, rings and blends are sums of such Gaussians, so
//! they all do. A pixel whose neighbours lack that light is proven to be no star's.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::sharpness::{MARGIN, has_value};
use crate::align::stars::{Template, peaks};
use crate::frame::{Frame, Window};
use crate::numeric::filter::FWHM_PER_SIGMA;
use crate::numeric::linalg::{Solver, dot};
use crate::numeric::stats::{median, median_and_sigma, quantile};

/// The FWHM of the narrowest star, in pixels: 1.2, less a margin.
const NARROWEST: f64 = 1.15;
/// The same where the frame's stars confirm its seeing: the paper's limit for a cosmic ray.
const NARROWEST_CONFIRMED: f64 = 1.5;
/// This many of the brightest sources confirm the seeing, if at most a tenth of them are doubtful.
const WITNESSES: usize = 30;
/// Where the frame's own stars are nearly as narrow, this share of their FWHM counts instead.
const FOCUS: f64 = 0.65;
/// By how many sigma the neighbours must lack a star's light.
const PROOF: f64 = 4.0;
/// A lack of less than this many sigma says nothing.
const HINT: f64 = 0.7;
/// The background is read within this many pixels.
const REACH: usize = 3;
/// It takes this many pixels, which is as many as the corner of a frame has.
const FEWEST: usize = 12;
/// A narrow star that is trailed to 4:1 is shorter than this many pixels.
const LONGEST: f64 = 8.0;
/// The effective width of a track, in pixels. A Gaussian ridge has 1.5 times its FWHM.
const WIDEST: f64 = 2.5;

type Pixel = [usize; 2];

/// The pixels among those `struck` that may hold a star's light. `frame` still has them all, and
/// `seeing` is the major and minor FWHM of its stars.
pub fn spared(frame: &Frame, struck: &BTreeSet<Pixel>, seeing: (f64, f64)) -> BTreeSet<Pixel> {
    let patches = patches(struck, frame.dim());
    let judge = |narrowest: f64, confirmed: bool| {
        let share = (-4.0 / narrowest.min(FOCUS * seeing.1).powi(2)).exp2();
        Judge { frame, struck, share, seeing, confirmed, floor: frame.error_floor() }
    };
    let spared_by = |judge: &Judge| -> BTreeSet<Pixel> {
        patches.par_iter().flat_map_iter(|patch| judge.spared(patch)).collect()
    };
    let strict = judge(NARROWEST, false);
    let doubtful = spared_by(&strict);
    if doubtful.is_empty() || !strict.confirms(&doubtful) {
        return doubtful;
    }
    &spared_by(&judge(NARROWEST_CONFIRMED, true)) & &doubtful
}

struct Judge<'a, 'f> {
    frame: &'a Frame<'f>,
    struck: &'a BTreeSet<Pixel>,
    /// The least share `q`.
    share: f64,
    seeing: (f64, f64),
    /// Whether the stars confirm the seeing, so that only their cores need a proof.
    confirmed: bool,
    floor: f32,
}

impl Judge<'_, '_> {
    /// The pixels of a connected `patch` that may hold a star's light.
    fn spared(&self, patch: &[Pixel]) -> Vec<Pixel> {
        let skies: Vec<f64> = patch.iter().map(|&at| self.sky(at)).collect();
        if self.is_track(patch, &skies) {
            return Vec::new();
        }
        let doubtful: Vec<(Pixel, f64)> = (patch.iter().copied().zip(skies))
            .filter(|&(at, sky)| !self.proven_on_sky(at, sky) && !self.proven_on_stars(at, sky))
            .collect();
        // What touches a proven pixel belongs to the same cosmic ray, unless a star lies there.
        let unproven = doubtful.len() == patch.len();
        let cores: Vec<Pixel> = (doubtful.iter())
            .filter(|&&(at, sky)| {
                self.is_core(at, sky, 0.0) && (!self.confirmed || self.is_peak(at))
            })
            .map(|pixel| pixel.0)
            .collect();
        let all = unproven && !(self.confirmed && cores.is_empty());
        let stays = |at: &Pixel| all || cores.iter().any(|&core| touch(core, *at));
        doubtful.iter().map(|pixel| pixel.0).filter(stays).collect()
    }

    /// Whether the frame's own stars confirm the seeing. If it were wrong for their shape or for a
    /// part of the frame, many of the brightest would have `doubtful` pixels in their cores. The width
    /// of a ring or a pair says nothing of how sharp it is.
    fn confirms(&self, doubtful: &BTreeSet<Pixel>) -> bool {
        // In a crowd any pixel has light around it, so a core must stand out from the confusion.
        let step =
            |[y, x]: Pixel| Some(self.frame.data.get([y, x + REACH])? - self.frame.data[[y, x]]);
        let mut steps: Vec<f32> = self.frame.thinned(1000).filter_map(step).collect();
        let confusion = f64::from(median_and_sigma(&mut steps).1) / 2f64.sqrt();
        let is_core = |at| self.is_core(at, self.sky(at), confusion);
        let testimony = |(at, _): (Pixel, f32)| {
            let near = || Window::around(at, REACH, self.frame.dim()).pixels();
            let against = near().any(|p| doubtful.contains(&p) && is_core(p));
            (against || !near().any(|p| self.struck.contains(&p))).then_some(against)
        };
        let peaks = peaks(self.frame);
        let all: Vec<bool> = peaks.iter().copied().filter_map(testimony).take(WITNESSES).collect();
        all.len() == WITNESSES
            && 10 * all.iter().filter(|&&against| against).count() <= WITNESSES
            && Template::learn(self.frame, &peaks).is_none()
    }

    fn is_peak(&self, at: Pixel) -> bool {
        (Window::around(at, 1, self.frame.dim()).pixels())
            .all(|p| self.value(p) <= self.value(at) || !has_value(self.frame.mask[p]))
    }

    fn value(&self, at: Pixel) -> f64 {
        self.frame.data[at].into()
    }

    fn variance(&self, at: Pixel) -> f64 {
        f64::from(self.frame.error[at].max(self.floor)).powi(2)
    }

    /// The pixels around `at` that show the background: neither struck nor its neighbours.
    fn background(&self, at: Pixel, reach: usize) -> Vec<Pixel> {
        (Window::around(at, reach, self.frame.dim()).pixels())
            .filter(|p| !touch(*p, at))
            .filter(|p| has_value(self.frame.mask[*p]) && !self.struck.contains(p))
            .collect()
    }

    /// A level that is under the light of any stars around `at`. On an empty sky it is the median.
    fn sky(&self, at: Pixel) -> f64 {
        let mut windows = [1, 2, 4].into_iter().map(|times| self.background(at, times * REACH));
        let pixels = windows.find(|pixels| pixels.len() >= FEWEST).unwrap_or_default();
        let [mut values, mut errors] = [&self.frame.data, &self.frame.error]
            .map(|plane| pixels.iter().map(|&p| plane[p]).collect::<Vec<_>>());
        // The lower quartile of normal noise lies 0.67 sigma below its median.
        let low = quantile(&mut values, 0.25) + 0.67 * quantile(&mut errors, 0.25);
        median(&mut values).min(low).into()
    }

    /// Whether a patch is longer than any star, and thin. Its length is that of the even line with
    /// the same second moment, which for a thin ring or a pair is 1.73 times the major FWHM.
    fn is_track(&self, patch: &[Pixel], skies: &[f64]) -> bool {
        let lights: Vec<f64> =
            patch.iter().zip(skies).map(|(&at, sky)| (self.value(at) - sky).max(0.0)).collect();
        let total: f64 = lights.iter().sum();
        let mean = |term: &dyn Fn(f64, f64) -> f64| {
            let terms = patch.iter().map(|at| term(at[1] as f64, at[0] as f64));
            terms.zip(&lights).map(|(term, light)| term * light).sum::<f64>() / total
        };
        let (x0, y0) = (mean(&|x, _| x), mean(&|_, y| y));
        let length = (12.0 * mean(&|x, y| (x - x0).powi(2) + (y - y0).powi(2))).sqrt();
        let area = total * total / dot(&lights, &lights);
        length > LONGEST.max(2.0 * self.seeing.0) && area < WIDEST * length
    }

    /// The neighbours of `at` along each axis on which none is bad. The frame's edge leaves one.
    fn pairs(&self, [y, x]: Pixel) -> impl Iterator<Item = Vec<Pixel>> {
        let mask = &self.frame.mask;
        [[[y, x.wrapping_sub(1)], [y, x + 1]], [[y.wrapping_sub(1), x], [y + 1, x]]]
            .into_iter()
            .map(|pair| pair.into_iter().filter(|&p| mask.get(p).is_some()).collect::<Vec<_>>())
            .filter(|pair| !pair.is_empty() && pair.iter().all(|&p| has_value(mask[p])))
    }

    /// Whether the neighbours of `at`, which would have the `least` light of a star but show only
    /// `beside`, lack it. At a peak that is too faint for certainty, the likelier explanation wins.
    fn lacks(&self, at: Pixel, least: f64, beside: f64, noise: f64) -> bool {
        let needed = (0.5 * least).max(HINT * noise).min(PROOF * noise);
        least - beside.max(0.0) > if self.is_peak(at) { needed } else { PROOF * noise }
    }

    /// Whether the neighbours along an axis lack a star's light above a level sky.
    fn proven_on_sky(&self, at: Pixel, sky: f64) -> bool {
        self.pairs(at).any(|pair| {
            let beside = 0.5 * pair.iter().map(|&p| self.value(p) - sky).sum::<f64>();
            let noise = 0.5 * pair.iter().map(|&p| self.variance(p)).sum::<f64>().sqrt();
            self.lacks(at, self.share * (self.value(at) - sky), beside, noise)
        })
    }

    /// As [`Judge::proven_on_sky`], above the light of other stars. That is interpolated from the
    /// pixels around, as a Gaussian process with the correlation that the seeing gives it. Where it
    /// is rougher than that, as on the edge of a ring, nothing is proven.
    fn proven_on_stars(&self, at: Pixel, sky: f64) -> bool {
        let known = self.background(at, REACH);
        if known.len() < FEWEST {
            return false;
        }
        let count = known.len() as f64;
        let level = known.iter().map(|&p| self.value(p)).sum::<f64>() / count;
        let values: Vec<f64> = known.iter().map(|&p| self.value(p) - level).collect();
        let (power, sigma) =
            (dot(&values, &values) / count, MARGIN * self.seeing.1 / FWHM_PER_SIGMA);
        let falls: [f64; 2 * REACH + 1] =
            std::array::from_fn(|step| (-(0.5 * step as f64 / sigma).powi(2)).exp());
        // The constant term stands for the unknown level.
        let covariance = |a: Pixel, b: Pixel| {
            power * (1.0 + falls[a[0].abs_diff(b[0])] * falls[a[1].abs_diff(b[1])])
        };
        let matrix = ndarray::Array2::from_shape_fn((known.len(), known.len()), |(i, j)| {
            covariance(known[i], known[j]) + if i == j { self.variance(known[i]) } else { 0.0 }
        });
        let Some(solver) = Solver::new(matrix.view()) else { return false };
        let weights = solver.solve(&values);
        let roughness = (dot(&weights, &values) / count).max(1.0);
        if roughness > 2.0 {
            return false;
        }
        // The sum of these pixels times their factors, less the background's; and its error.
        let excess = |terms: &[(Pixel, f64)]| {
            let shared = |p: Pixel| terms.iter().map(|&(q, f)| f * covariance(p, q)).sum::<f64>();
            let links: Vec<f64> = known.iter().map(|&p| shared(p)).collect();
            let (mut sum, mut variance) = (0.0, 0.0);
            for &(p, factor) in terms {
                sum += factor * (self.value(p) - level);
                variance += factor * (shared(p) + factor * self.variance(p));
            }
            // Beside a bright star the difference is of large numbers, but never below the noise.
            let least: f64 =
                terms.iter().map(|&(p, factor)| factor * factor * self.variance(p)).sum();
            let variance = (variance - dot(&links, &solver.solve(&links))).max(least);
            (sum - dot(&links, &weights), (roughness * variance).sqrt())
        };
        // The wings of a narrow star raise the interpolation, so less of the share shows.
        let share = 0.8 * self.share;
        let least = share * excess(&[(at, 1.0)]).0.min(self.value(at) - sky);
        self.pairs(at).filter(|pair| pair.len() == 2).any(|pair| {
            let (lack, noise) = excess(&[(at, share), (pair[0], -0.5), (pair[1], -0.5)]);
            self.lacks(at, least, least - lack, noise)
        })
    }

    /// Whether there is light on all four sides of `at`, as there is around a star's core at any
    /// phase, and around no pixel of a track that is up to two pixels wide.
    fn is_core(&self, at: Pixel, sky: f64, least_noise: f64) -> bool {
        let least = self.share.powi(2) * (self.value(at) - sky);
        (self.pairs(at).flatten()).all(|p| {
            self.value(p) - sky > least.max(3.0 * self.variance(p).sqrt().max(least_noise))
        })
    }
}

fn touch(a: Pixel, b: Pixel) -> bool {
    a[0].abs_diff(b[0]) <= 1 && a[1].abs_diff(b[1]) <= 1
}

/// The `pixels` in patches that touch by sides or corners.
fn patches(pixels: &BTreeSet<Pixel>, dim: (usize, usize)) -> Vec<Vec<Pixel>> {
    let (mut left, mut patches) = (pixels.clone(), Vec::new());
    while let Some(first) = left.pop_first() {
        let (mut patch, mut next) = (vec![first], 0);
        while let Some(&at) = patch.get(next) {
            patch.extend(Window::around(at, 1, dim).pixels().filter(|p| left.remove(p)));
            next += 1;
        }
        patches.push(patch);
    }
    patches
}
