//! The noise of a frame's sky, also where interpolation has correlated its pixels.
//!
//! Faint stars correlate neighbours just as interpolation does. But stars are round and smooth,
//! so a high-pass filter along one axis removes them, while interpolation acts on each axis by
//! itself. So the frame filtered along y has the noise's own correlation along x, and vice versa.
//! With `V(a, b)` the variance after the filters `a` along x and `b` along y, and `h` the high-pass,
//!
//! ```text
//! V(a, b) = V(a, h) V(h, b) / V(h, h)
//! ```
//!
//! No filter gives the variance of a pixel, and a sum over the lags the power on large scales.
//! Noise that does not part so, as in the green of a colour camera, is bounded by the unfiltered
//! frame's, to which stars can only add.

use ndarray::{Array2, ArrayView2, Axis, Zip, s};

use crate::ccd::outliers::without_outliers;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::{box_taps, spread, weighted_mean};
use crate::numeric::stats::{median_of, quantile};

/// The second and the sixth finite difference. The steeper one passes less of the stars, but
/// carries the noise over from further away in frequency, so it is used only in a crowd.
const GENTLE: &[f32] = &[1.0, -2.0, 1.0];
pub(crate) const STEEP: &[f32] = &[1.0, -6.0, 15.0, -20.0, 15.0, -6.0, 1.0];
/// A crowd is where stars add this share to the variance of even the faint pixels.
const CROWD: f64 = 0.5;
/// The weights of the covariances at lags from 1 on, in their sum. They taper, since those of a
/// Lanczos kernel alternate in sign.
const LAGS: [f64; 4] = [1.0, 1.0, 0.75, 0.25];
/// At these lags no interpolation correlates pixels. What they still share, such as the offset of
/// a row, is background.
const FAR: std::ops::Range<usize> = 5..10;
/// Stars that the filter passes give neighbours up to this correlation, summed over both axes.
const LEAK: f64 = 0.1;
/// Noise is normal, with a kurtosis of 3, or a mixture: 7 where the pixels have been doubled.
/// What is left of the stars of a frame without noise has longer tails.
const KURTOSIS: f64 = 10.0;
const TILE: usize = 64;
/// The fewest pixels that are measured. They give a variance to 20%.
const FEWEST: f64 = 200.0;

/// Of the faint pixels of a frame, in its units.
#[derive(Debug, Clone, Copy)]
pub struct SkyNoise {
    /// The variance of single pixels.
    pub pixel: f64,
    /// The variance of uncorrelated noise with the same power on large scales. It equals `pixel`
    /// unless neighbours are significantly correlated.
    pub white: f64,
    /// The standard error of `white`, as a fraction of it.
    pub uncertainty: f64,
    /// The means of the same pixels' values, of those values up to zero, and of the squares of
    /// their white errors.
    pub level: f64,
    pub below_zero: f64,
    pub stated: f64,
}

/// From at most `tiles` squares of 64 px, spread over the frame. None if the frame has too few
/// usable pixels, or no noise beyond the rounding of its values. It may be
/// [unchecked](Frame::unchecked).
pub fn sky_noise(frame: &Frame, tiles: usize) -> Option<SkyNoise> {
    let tiles = quiet_tiles(frame, tiles);
    let mut found = Separated::of(&tiles, GENTLE)?;
    let mean = |value: &dyn Fn([usize; 2]) -> f32| {
        let faint = tiles.iter().flat_map(|tile| tile.window.pixels().zip(&tile.faint));
        let mut mean = Mean::default();
        faint.filter(|&(_, &faint)| faint).for_each(|(at, _)| mean.add(value(at).into(), 1.0));
        mean.value()
    };
    let (level, white_error) = (mean(&|at| frame.data[at]), frame.white_error());
    let (mut pixel, mut white, mut uncertainty) = (found.fine, found.fine, found.error(2.8));
    if found.neighbours > LEAK + 3.0 * found.error(3.0) {
        let (most_pixel, most_white) = unfiltered(&tiles);
        if most_pixel > (1.0 + CROWD) * found.pixel {
            found = Separated::of(&tiles, STEEP).unwrap_or(found);
        }
        if found.neighbours > LEAK {
            pixel = found.pixel.min(most_pixel);
            (white, uncertainty) = (found.white.min(most_white).max(pixel), found.error(9.0));
        }
    }
    let integers = mean(&|at| frame.data[at].fract().abs()) == 0.0;
    let step = if integers { 1.0 } else { f64::from(f32::EPSILON) * level.abs() };
    // Rounding has a variance of step^2 / 12, and arithmetic before it rounds a few times more.
    let is_noise = pixel > (step * step / 3.0).max(f32::MIN_POSITIVE.into())
        && found.kurtosis < KURTOSIS
        && white.is_finite();
    is_noise.then(|| SkyNoise {
        pixel,
        white,
        uncertainty,
        level,
        below_zero: mean(&|at| frame.data[at].min(0.0)),
        stated: mean(&|at| white_error[at].powi(2)),
    })
}

struct Tile {
    window: Window,
    /// Less its median.
    data: Array2<f32>,
    /// The pixels that are flagged or outliers.
    bad: Array2<bool>,
    /// The others away from any star that stands out, and the fainter part of those. Only a
    /// high-pass filter is blind to the second choice.
    empty: Array2<bool>,
    faint: Array2<bool>,
    /// Of the means over 3 x 3 pixels.
    scatter: f32,
}

impl Tile {
    fn new(frame: &Frame, window: Window) -> Option<Self> {
        let data = frame.data.slice(window.slice());
        let unusable = Zip::from(data)
            .and(frame.mask.slice(window.slice()))
            .map_collect(|value, &flags| !(flags::measured(flags) && value.abs() < 1e18));
        let ranked = |image: ArrayView2<f32>, skip: &Array2<bool>, fraction: f64| {
            let pixels = image.iter().zip(skip).filter(|&(_, &skip)| !skip);
            quantile(&mut pixels.map(|(&value, _)| value).collect::<Vec<_>>(), fraction)
        };
        let sky = ranked(data, &unusable, 0.5);
        let data =
            Zip::from(data).and(&unusable).map_collect(|&v, &bad| if bad { 0.0 } else { v - sky });
        let (data, outliers) = without_outliers(data.view());
        let bad = unusable | outliers;
        let weight = bad.mapv(|bad| if bad { 0.0 } else { 1.0 });
        let [near, wide] = [1, 2].map(|r| weighted_mean(data.view(), weight.view(), &box_taps(r)));
        // Stars only add light, so the scatter is taken from below the median.
        let middle = ranked(near.view(), &bad, 0.5);
        let scatter = middle - ranked(near.view(), &bad, 0.16);
        let taken =
            spread(near.mapv(|value| (value - middle).abs() > 3.5 * scatter).view(), 2) | &bad;
        let limit = ranked(wide.view(), &taken, 0.8);
        let faint = Zip::from(&wide).and(&taken).map_collect(|&v, &taken| !taken && v <= limit);
        (scatter > 0.0).then(|| Self { window, data, bad, empty: !taken, faint, scatter })
    }

    /// The variance of its faint pixels after a high-pass filter along one axis.
    fn roughness(&self) -> f64 {
        let weights = self.weights(GENTLE.len() / 2);
        let rough = high_pass(&self.data, GENTLE, Axis(0)) * &weights;
        rough.fold(0.0, |sum, &value| sum + f64::from(value).powi(2)) / f64::from(weights.sum())
    }

    /// One where a faint pixel has only good ones within `radius`, and zero elsewhere.
    fn weights(&self, radius: usize) -> Array2<f32> {
        let (spoilt, (ny, nx)) = (spread(self.bad.view(), radius), self.data.dim());
        Array2::from_shape_fn((ny, nx), |(y, x)| {
            // Outliers are not looked for on the edge.
            let inside = y.min(x) > radius && y + radius + 1 < ny && x + radius + 1 < nx;
            if inside && self.faint[[y, x]] && !spoilt[[y, x]] { 1.0 } else { 0.0 }
        })
    }
}

/// Up to `most` tiles with sky in them, without those that a galaxy, a bright star or a flaw fills.
fn quiet_tiles(frame: &Frame, most: usize) -> Vec<Tile> {
    // Multiples of the golden ratio fall evenly, and in step with no row of tiles.
    let mut windows: Vec<_> = (0u32..).zip(Window::tiles(frame.dim(), TILE)).collect();
    windows.sort_by_key(|(number, _)| number.wrapping_mul(0x9E37_79B9).wrapping_add(1 << 31));
    let tiles: Vec<_> = (windows.into_iter().map(|(_, window)| window))
        .filter(|window| window.y.len().min(window.x.len()) > FAR.end)
        .filter_map(|window| Tile::new(frame, window))
        .map(|tile| (tile.roughness(), tile))
        .filter(|(roughness, _)| roughness.is_finite())
        .take(most)
        .collect();
    // The phase of a rotated frame changes the roughness by up to twice its median.
    let limit = 3.0 * median_of(tiles.iter().map(|&(roughness, _)| roughness));
    let widest = 2.0 * median_of(tiles.iter().map(|(_, tile)| tile.scatter.into()));
    let quiet =
        |(roughness, tile): &(f64, Tile)| *roughness <= limit && tile.scatter <= widest as f32;
    tiles.into_iter().filter(quiet).map(|(_, tile)| tile).collect()
}

#[derive(Debug, Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: f64,
}

impl Mean {
    fn add(&mut self, sum: f64, count: f64) {
        (self.sum, self.count) = (self.sum + sum, self.count + count);
    }

    fn value(self) -> f64 {
        self.sum / self.count
    }

    /// Adds half the squared difference of each pair of pixels that lie `dy` rows and `dx`
    /// columns apart. Its mean is the variance less their covariance.
    fn add_pairs(&mut self, image: &Array2<f32>, weights: &Array2<f32>, dy: usize, dx: isize) {
        let ((ny, nx), left, right) = (image.dim(), (-dx).max(0) as usize, dx.max(0) as usize);
        let (one, other) = (s![..ny - dy, left..nx - right], s![dy.., right..nx - left]);
        Zip::from(image.slice(one))
            .and(image.slice(other))
            .and(weights.slice(one))
            .and(weights.slice(other))
            .for_each(|&a, &b, &u, &v| {
                self.add(0.5 * f64::from(u * v * (a - b)).powi(2), (u * v).into());
            });
    }
}

/// The sums over some tiles from which the formula at the top is worked out.
#[derive(Clone, Copy, Default)]
struct Moments {
    /// Of the squares after filtering along both axes.
    fine: Mean,
    /// Of the squares and the fourth powers after filtering along one.
    squares: Mean,
    fourth: Mean,
    /// For x and for y, the pairs at each lag after filtering along the other axis.
    lags: [[Mean; FAR.end]; 2],
}

impl Moments {
    fn of(tile: &Tile, filter: &[f32]) -> Self {
        let weights = tile.weights(filter.len() / 2);
        let [along_y, along_x] = [0, 1].map(|axis| high_pass(&tile.data, filter, Axis(axis)));
        let mean = |image: &Array2<f32>, power: i32| {
            let terms = image.iter().zip(&weights).map(|(value, weight)| f64::from(value * weight));
            Mean { sum: terms.map(|term| term.powi(power)).sum(), count: weights.sum().into() }
        };
        let mut lags = [[Mean::default(); FAR.end]; 2];
        let [of_x, of_y] = &mut lags;
        for (lag, (of_x, of_y)) in of_x.iter_mut().zip(of_y).enumerate().skip(1) {
            of_x.add_pairs(&along_y, &weights, 0, lag as isize);
            of_y.add_pairs(&along_x, &weights, lag, 0);
        }
        let fine = mean(&high_pass(&along_y, filter, Axis(1)), 2);
        Self { fine, squares: mean(&along_y, 2), fourth: mean(&along_y, 4), lags }
    }

    fn joined(mut self, other: &Self) -> Self {
        let own = [&mut self.fine, &mut self.squares, &mut self.fourth];
        let others = [&other.fine, &other.squares, &other.fourth];
        let pairs = own.into_iter().zip(others);
        let lags = self.lags.as_flattened_mut().iter_mut().zip(other.lags.as_flattened());
        pairs.chain(lags).for_each(|(own, other)| own.add(other.sum, other.count));
        self
    }

    /// For each axis the variance, the power on large scales, and the correlation of neighbours.
    fn axes(&self) -> [[f64; 3]; 2] {
        self.lags.map(|lags| {
            let variance = lags[FAR].iter().map(|lag| lag.value()).sum::<f64>() / FAR.len() as f64;
            let shared = |(lag, weight): (&Mean, f64)| weight * (variance - lag.value());
            let white = variance + 2.0 * lags[1..].iter().zip(LAGS).map(shared).sum::<f64>();
            [variance, white, 1.0 - lags[1].value() / variance]
        })
    }
}

/// What the formula at the top gives.
struct Separated {
    pixel: f64,
    white: f64,
    /// `V(h, h)`, which is the variance of uncorrelated pixels.
    fine: f64,
    /// The correlations of neighbours along x and along y, added. It is the median of the tiles,
    /// since interpolation acts on all of them, and a cluster or a trail on a few.
    neighbours: f64,
    /// Of the frame filtered along one axis.
    kurtosis: f64,
    pixels: f64,
}

impl Separated {
    fn of(tiles: &[Tile], filter: &[f32]) -> Option<Self> {
        let each: Vec<_> = tiles.iter().map(|tile| Moments::of(tile, filter)).collect();
        let neighbours = each.iter().map(Moments::axes).map(|[x, y]| x[2] + y[2]);
        let all = each.iter().fold(Moments::default(), Moments::joined);
        let ([x, y], pixels, fine) = (all.axes(), all.fine.count, all.fine.value());
        (pixels >= FEWEST && fine > 0.0).then(|| Self {
            pixel: x[0] * y[0] / fine,
            white: x[1] * y[1] / fine,
            fine,
            neighbours: median_of(neighbours.filter(|sum| sum.is_finite())),
            kurtosis: all.fourth.value() / all.squares.value().powi(2),
            pixels,
        })
    }

    /// The standard error of a quantity to which one pixel would give this one. A filtered pixel
    /// is not independent of its neighbours, so that is 2.8 for `fine`, 3 for `neighbours`, and
    /// 9 for the sums over the lags in `white`.
    fn error(&self, of_one: f64) -> f64 {
        of_one / self.pixels.sqrt()
    }
}

/// The image after `filter` along `axis`, scaled so that white noise keeps its variance.
fn high_pass(image: &Array2<f32>, filter: &[f32], axis: Axis) -> Array2<f32> {
    let norm = filter.iter().map(|tap| tap * tap).sum::<f32>().sqrt();
    let (radius, length) = (filter.len() / 2, image.len_of(axis) + 1 - filter.len());
    let mut out = Array2::zeros(image.dim());
    for (i, tap) in filter.iter().enumerate() {
        out.slice_axis_mut(axis, (radius..radius + length).into())
            .scaled_add(tap / norm, &image.slice_axis(axis, (i..i + length).into()));
    }
    out
}

/// The variance of the pixels between the stars, and its power on large scales.
fn unfiltered(tiles: &[Tile]) -> (f64, f64) {
    const WEIGHTS: [f64; 4] = [1.0, 1.0, 1.0, 0.5];
    const REACH: isize = 5;
    let lags = (0..=REACH).flat_map(|dy| (-REACH..=REACH).map(move |dx| (dy, dx)));
    let weights: Vec<_> =
        tiles.iter().map(|tile| tile.empty.mapv(|empty| if empty { 1.0 } else { 0.0 })).collect();
    let (mut near, mut far) = (Vec::new(), Mean::default());
    for (dy, dx) in lags.filter(|&lag| lag > (0, 0)) {
        let mut mean = Mean::default();
        for (tile, weights) in tiles.iter().zip(&weights) {
            mean.add_pairs(&tile.data, weights, dy as usize, dx);
        }
        match [dy, dx].map(|lag| WEIGHTS.get(lag.unsigned_abs())) {
            [Some(y), Some(x)] => near.push((y * x, mean.value())),
            _ => far.add(mean.sum, mean.count),
        }
    }
    let variance = far.value();
    let shared: f64 = near.iter().map(|(weight, apart)| weight * (variance - apart)).sum();
    (variance, variance + 2.0 * shared)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::filter::smooth;
    use crate::testing::{normal_noise, random_stars, star_field, with_error};

    #[test]
    fn smoothing_is_told_from_a_crowd_of_stars() {
        let stars: Vec<_> =
            random_stars(6000, 300, 1).iter().map(|&[x, y, f]| [x, y, f / 200.0]).collect();
        let crowd = star_field(&stars, 300, 3.0, 2);
        let plain = sky_noise(&crowd, 64).unwrap();
        assert_eq!(plain.pixel, plain.white);
        assert!((plain.white / 9.0 - 1.0).abs() < 4.0 * plain.uncertainty, "{plain:?}");
        // Linear interpolation by half a pixel halves the variance along each axis.
        let shifted = with_error(smooth(crowd.data.view(), &[0.0, 0.5, 0.5]), 3.0);
        let found = sky_noise(&shifted, 64).unwrap();
        assert!((found.pixel / 2.25 - 1.0).abs() < 2.0 * found.uncertainty, "{found:?}");
        assert!((found.white / 9.0 - 1.0).abs() < 4.0 * found.uncertainty, "{found:?}");
    }

    #[test]
    fn offsets_of_rows_are_no_correlation() {
        let banded = normal_noise((200, 200), 1) + normal_noise((200, 1), 2);
        let found = sky_noise(&with_error(banded, 1.0), 64).unwrap();
        assert!((found.white - 1.0).abs() < 4.0 * found.uncertainty, "{found:?}");
    }

    #[test]
    fn small_and_level_frames_tell_nothing() {
        for dim in [(1, 1), (1, 400), (3, 3), (11, 11)] {
            assert!(sky_noise(&with_error(normal_noise(dim, 1), 1.0), 9).is_none());
        }
        assert!(sky_noise(&with_error(Array2::ones((99, 99)), 1.0), 9).is_none());
    }
}
