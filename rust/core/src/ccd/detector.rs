//! How the noise of a raw frame rises with its counts, which tells the gain.

use ndarray::Zip;

use crate::ccd::outliers::without_outliers;
use crate::ccd::sky_noise::STEEP;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::{box_taps, noise_gain, smooth, spread};
use crate::numeric::stats::{clipped, median};

const BINS: usize = 12;

/// Pixels of about one level, in ADU.
#[derive(Debug, Clone, Copy)]
pub struct NoiseBin {
    pub level: f64,
    pub variance: f64,
    pub pixels: usize,
}

/// The variance of single pixels against their level, lowest level first.
///
/// It holds in a crowded field too, since only the finest scale is looked at, and the cores of
/// bright stars are left out: white noise passes the sixth finite difference along both axes, and
/// almost none of a well sampled star does. The frame's errors are not used.
pub fn noise_curve(frame: &Frame) -> Vec<NoiseBin> {
    let sky = median(&mut frame.sample(frame.data.view(), 10_000));
    // The filter would spread each hot pixel over 49, so those are replaced and not left out.
    let (data, outliers) = without_outliers((&frame.data - sky).view());
    let norm = noise_gain(STEEP).sqrt();
    let fine = smooth(data.view(), &STEEP.iter().map(|tap| tap / norm).collect::<Vec<_>>());
    let level = smooth(data.view(), &box_taps(2));
    let curvature = smooth(data.view(), &box_taps(1)) - &level;
    let noise = clipped(&mut frame.sample(fine.view(), 50_000), 4.0).sigma as f32;
    let mut spoilt = Zip::from(&frame.mask)
        .and(&curvature)
        .map_collect(|&flags, &curvature| !flags::measured(flags) || curvature.abs() > 6.0 * noise);
    // With two outliers among its neighbours, their median is no replacement for a pixel.
    for ((y, x), _) in outliers.indexed_iter().filter(|&(_, &outlier)| outlier) {
        let beside = [[y - 1, x], [y + 1, x], [y, x - 1], [y, x + 1]];
        spoilt[[y, x]] |= beside.iter().filter(|&&at| outliers[at]).count() >= 2;
    }
    let spoilt = spread(spoilt.view(), 3);

    let (ny, nx) = frame.dim();
    let inner = Window { y: 3..ny.saturating_sub(3), x: 3..nx.saturating_sub(3) };
    let good = inner.pixels().filter(|&at| !spoilt[at]);
    let mut points: Vec<_> = good.map(|at| (level[at], fine[at], outliers[at])).collect();
    let replaced = points.iter().filter(|point| point.2).count() as f64 / points.len() as f64;
    points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut curve = Vec::new();
    for bin in points.chunks(points.len().div_ceil(BINS).max(200)).filter(|bin| bin.len() >= 30) {
        let mean = bin.iter().map(|point| f64::from(point.0)).sum::<f64>() / bin.len() as f64;
        let found = clipped(&mut bin.iter().map(|point| point.1).collect::<Vec<_>>(), 4.0);
        curve.push(NoiseBin {
            level: f64::from(sky) + mean,
            variance: found.sigma.powi(2) / (1.0 - replaced),
            pixels: bin.len(),
        });
    }
    curve
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, random_stars, star_field};

    #[test]
    fn the_noise_is_found_under_a_crowd_of_stars() {
        let stars: Vec<_> =
            random_stars(8000, 300, 1).iter().map(|&[x, y, f]| [x, y, f / 200.0]).collect();
        let curve = noise_curve(&star_field(&stars, 300, 3.0, 2));
        assert!(!curve.is_empty());
        assert!(
            curve.iter().all(
                |bin| (bin.variance / 9.0 - 1.0).abs() < 4.0 * (8.0 / bin.pixels as f64).sqrt()
            ),
            "{curve:?}"
        );
    }

    #[test]
    fn hot_pixels_do_not_raise_the_noise() {
        let mut frame = star_field(&[], 300, 3.0, 1);
        let hot = normal_noise((300, 300), 2).mapv(|value| if value > 1.65 { 200.0 } else { 0.0 });
        frame.data += &hot;
        let curve = noise_curve(&frame);
        let variance = median(&mut curve.iter().map(|bin| bin.variance as f32).collect::<Vec<_>>());
        assert!((variance / 9.0 - 1.0).abs() < 0.1, "{curve:?}");
    }
}
