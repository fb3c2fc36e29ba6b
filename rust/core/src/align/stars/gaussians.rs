//! Stars that a Gaussian describes, each fitted with seven parameters.

use ndarray::Array2;
use rayon::prelude::*;

use super::galaxies::{FEW, has_halo, is_plain, is_starlike_alone};
use super::peaks::{spread_out, starlike};
use super::seeing::{ALIKE, Source, Widths, seeing};
use super::{Star, StarList};
use crate::align::register::Point;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::fit::{Gaussian, Shape, least_squares, samples};
use crate::numeric::stats::{median_of, weighted_median};

/// The range of the FWHM that cameras are built for, in pixels.
const SAMPLED: (f64, f64) = (2.0, 3.4);
/// A lone source that is longer than this many times its width gives no seeing.
const TRAILED: f64 = 1.4;

/// Up to about `most` of the `peaks`, as far as they are as wide as the seeing.
pub fn find(
    frame: &Frame,
    peaks: &[([usize; 2], f32)],
    most: usize,
    undersampled: bool,
) -> StarList {
    let floor = frame.error_floor();
    let peaks = spread_out(peaks.iter().copied(), frame.dim(), most, |at, _| starlike(frame, at));
    let mut sources: Vec<Source> =
        peaks.par_iter().filter_map(|&at| centre(frame, at, floor)).collect();
    sources.sort_by(|a, b| b.0.flux.total_cmp(&a.0.flux));
    let Some(Widths { stars: (major, minor), usual }) = widths(frame, &sources, undersampled)
    else {
        return StarList::default();
    };
    let mut kept: Vec<Star> = Vec::with_capacity(sources.len());
    let mut taken = Array2::from_elem(frame.dim(), false);
    for (star, _) in sources {
        let at = [star.y.round() as usize, star.x.round() as usize];
        // Blends are kept, since frames of few stars are aligned by them.
        if star.minor > 0.7 * minor && star.major < 2.0 * usual && !taken[at] {
            // Noise can put two peaks on one broad star.
            taken
                .slice_mut(Window::around(at, (0.5 * minor) as usize, frame.dim()).slice())
                .fill(true);
            // A blend's centre moves between its stars as the seeing changes.
            let blended = 0.5 * (star.major - (1.0 + ALIKE) * major).max(0.0);
            kept.push(Star { position_error: star.position_error.hypot(blended), ..star });
        }
    }
    StarList { stars: kept, seeing: Some((major, minor)) }
}

/// Among few sources, a galaxy has no vote. Without a star the seeing is unknown, and is taken as
/// half of the sharpest galaxy's width, within [`SAMPLED`]: then no star is mistaken for a cosmic ray.
fn widths(frame: &Frame, sources: &[Source], undersampled: bool) -> Option<Widths> {
    if sources.len() >= FEW {
        return seeing(sources, false, undersampled);
    }
    let (galaxies, others): (Vec<Source>, Vec<Source>) =
        sources.iter().partition(|(star, _)| has_halo(frame, [star.x, star.y], star.major));
    let plain: Vec<&Star> = others.iter().map(|one| &one.0).filter(|star| is_plain(star)).collect();
    let doubted = matches!(plain[..], [lone] if !is_starlike_alone(frame, lone, TRAILED));
    seeing(&others, true, undersampled).filter(|_| !doubted).or_else(|| {
        let galaxies = if doubted { sources } else { &galaxies[..] };
        let Widths { usual, .. } = seeing(galaxies, true, undersampled)?;
        let plain = galaxies.iter().filter(|(star, _)| is_plain(star));
        let sharpest = plain.map(|(star, _)| star.minor).fold(usual, f64::min);
        let guess = (0.5 * sharpest).clamp(sharpest.min(SAMPLED.0), SAMPLED.1);
        Some(Widths { stars: (guess, guess), usual })
    })
}

/// Along the direction in which the frame is most sharper than the reference: the variance of a
/// Gaussian that it lacks, and the ratio of their widths. Variances add, so any source will do.
/// None if none could be fitted.
pub fn sharper_by(frame: &Frame, reference: &Frame, positions: &[Point]) -> Option<(f64, f64)> {
    const MOST: usize = 15;
    let images = [frame.view(), reference.view()].map(|image| (image.error_floor(), image));
    let both = |&[x, y]: &Point| {
        let [own, other] = images.each_ref().map(|(floor, image)| {
            let at = nearest_pixel(x, y, image.dim())?;
            let (star, Shape { xx, xy, yy }) = centre(image, at, *floor)?;
            let covariance = [yy, -xy, xx].map(|term| 0.5 * term / (xx * yy - xy * xy));
            Some((covariance, star.position_error.powi(2)))
        });
        let ((own, first), (other, second)) = (own?, other?);
        Some((own, other, (first + second + 1e-4).recip()))
    };
    let pairs: Vec<_> = positions.iter().filter_map(both).take(MOST).collect();
    let [own, other] = [0, 1].map(|side| {
        let term = |i: usize| pairs.iter().map(|p| ([p.0, p.1][side][i], p.2)).collect();
        [0, 1, 2].map(|i| weighted_median(term(i)))
    });
    let gained = |i: usize| weighted_median(pairs.iter().map(|p| (p.0[i] - p.1[i], p.2)).collect());
    let [xx, xy, yy] = [0, 1, 2].map(gained);
    let lack = (0.5 * (xx - yy)).hypot(xy) - 0.5 * (xx + yy);
    let (sin, cos) = (0.5 * (-2.0 * xy).atan2(yy - xx)).sin_cos();
    let along = |[xx, xy, yy]: [f64; 3]| xx * cos * cos + 2.0 * xy * sin * cos + yy * sin * sin;
    lack.is_finite().then(|| (lack.max(0.0), (along(own) / along(other)).sqrt()))
}

fn centre(frame: &Frame, at: [usize; 2], floor: f32) -> Option<Source> {
    let (sky, width) = rough_profile(frame, at);
    let radius = (width.round() as usize).clamp(3, 14);
    let mut pixels = samples(frame, &Window::around(at, radius, frame.dim()), floor);
    let (x, y) = (at[1] as f64, at[0] as f64);
    pixels.retain(|p| (p.x - x).hypot(p.y - y) < radius as f64 + 0.5);
    if width >= 3.0 {
        pixels.retain(|p| !is_spike(frame, [p.y as usize, p.x as usize], sky as f32));
    }
    // No star is a Gaussian. Equal weights keep the fit on the core, and make the width the
    // same for bright and faint stars.
    let weight = f64::from(frame.error[at].max(floor)).powi(-2);
    pixels.iter_mut().for_each(|pixel| pixel.weight = weight);
    let start = Gaussian::round(sky, f64::from(frame.data[at]) - sky, x, y, width);
    let fit = least_squares(start, Gaussian::ALL, &pixels)?;
    let (star, (major, minor)) = (fit.model, fit.model.fwhm());
    let sound = star.amplitude > 3.0 * fit.errors[1]
        && (star.x - x).hypot(star.y - y) < 1.0 + 0.25 * width
        && nearest_pixel(star.x, star.y, frame.dim()).is_some()
        && major < 3.0 * radius as f64
        && major < 4.0 * minor;
    let position_error = fit.errors[2].hypot(fit.errors[3]) / 2f64.sqrt();
    let Gaussian { x, y, shape, .. } = star;
    sound.then(|| (Star { x, y, flux: star.flux(), position_error, major, minor }, shape))
}

/// Whether a pixel has over twice the light of each neighbour, which no pixel of a well sampled
/// star has.
fn is_spike(frame: &Frame, [y, x]: [usize; 2], sky: f32) -> bool {
    let limit = 0.5 * (frame.data[[y, x]] + sky - 5.0 * frame.error[[y, x]]);
    let beside = [[y, x + 1], [y, x.wrapping_sub(1)], [y + 1, x], [y.wrapping_sub(1), x]];
    beside.into_iter().all(|at| frame.data.get(at).is_none_or(|&value| value < limit))
}

/// The sky and the FWHM, from how far the light reaches along the four half axes.
fn rough_profile(frame: &Frame, at: [usize; 2]) -> (f64, f64) {
    let ray = |(dy, dx): (isize, isize)| {
        (1..=16).map_while(move |step| {
            let p = [at[0].checked_add_signed(dy * step)?, at[1].checked_add_signed(dx * step)?];
            frame.data.get(p).map(|&value| f64::from(value))
        })
    };
    let rays = [(0, 1), (0, -1), (1, 0), (-1, 0)].map(ray);
    let sky = median_of(rays.clone().map(|ray| ray.fold(f64::MAX, f64::min)));
    let half = 0.5 * (sky + f64::from(frame.data[at]));
    let reach = median_of(rays.map(|ray| ray.take_while(|&value| value > half).count() as f64));
    (sky, (2.0 * reach + 1.0).max(1.5))
}
