//! Colour mosaics: four interleaved lattices, with one pixel of each in a cell of 2 x 2.
//!
//! The lattices are numbered as a Bayer pattern is spelt: `2 * (y % 2) + x % 2`.

use ndarray::{Array2, ArrayView2, Zip, s};

use crate::error::{Result, require};
use crate::flags::{self, COSMIC};
use crate::frame::{Frame, Window};
use crate::numeric::filter::local_maxima;
use crate::numeric::stats::{clipped, median, median_and_sigma};

/// The background of a lattice is its median within this many pixels: of 25 to 36 values.
const REACH: usize = 5;
/// A star's light is summed in a Hann window that falls to zero this many pixels from the middle of
/// its brightest cell. The width is even, so the window weighs all lattices alike.
const WINDOW: usize = 4;
/// The most stars that are measured, and their least light in sigma. That leaves a noise of 0.025
/// on each share.
const STARS: usize = 50;
const LEAST_LIGHT: f32 = 20.0;
/// The cells in which the levels are measured. They give each to 0.005 sigma.
const CELLS: usize = 40_000;
/// Next to the peak of the sharpest star, of 1.2 px, a pixel has 12% of its light. The pixels
/// around a hit have less than half of that.
const SPILL: f32 = 0.06;

fn lattice([y, x]: [usize; 2]) -> usize {
    2 * (y % 2) + x % 2
}

/// The median of the usable pixels of each lattice around `at`.
fn backgrounds(frame: &Frame, at: [usize; 2]) -> [f32; 4] {
    let mut values: [Vec<f32>; 4] = Default::default();
    for p in Window::around(at, REACH, frame.dim()).pixels() {
        if flags::usable(frame.mask[p]) {
            values[lattice(p)].push(frame.data[p]);
        }
    }
    values.map(|mut own| median(&mut own))
}

/// How light falls on the four lattices.
#[derive(Debug, Clone)]
pub struct Lattices {
    /// The mean of each lattice's sky, and the standard error of one of those.
    pub levels: [f64; 4],
    pub error: f64,
    /// For each of the brightest stars, the share of its light on each lattice.
    pub shares: Vec<[f64; 4]>,
}

/// None if the frame has no usable cell.
pub fn lattices(frame: &Frame) -> Option<Lattices> {
    let (ny, nx) = (frame.dim().0 / 2, frame.dim().1 / 2);
    let step = (ny * nx / CELLS).isqrt().max(1);
    let (mut means, mut offsets): (Vec<f32>, [Vec<f32>; 4]) = Default::default();
    for (y, x) in (0..ny).step_by(step).flat_map(|y| (0..nx).step_by(step).map(move |x| (y, x))) {
        let cell = [0, 1, 2, 3].map(|k| [2 * y + k / 2, 2 * x + k % 2]);
        if cell.iter().all(|&at| flags::usable(frame.mask[at])) {
            // What a cell's pixels share, such as vignetting or a galaxy, cancels in the offsets.
            let mean = cell.iter().map(|&at| frame.data[at]).sum::<f32>() / 4.0;
            means.push(mean);
            offsets.iter_mut().zip(cell).for_each(|(own, at)| own.push(frame.data[at] - mean));
        }
    }
    if means.is_empty() {
        return None;
    }
    let (cells, sky) = (means.len() as f64, f64::from(median(&mut means)));
    let found = offsets.map(|mut own| clipped(&mut own, 4.0));
    // An offset from the mean of four has 3/4 of a pixel's variance.
    let noise = (found.iter().map(|one| one.sigma.powi(2)).sum::<f64>() / 3.0).sqrt();
    let levels = found.map(|one| sky + one.mean);
    let shares = star_shares(frame, levels.map(|level| level as f32), noise as f32);
    Some(Lattices { levels, error: noise / cells.sqrt(), shares })
}

fn star_shares(frame: &Frame, levels: [f32; 4], noise: f32) -> Vec<[f64; 4]> {
    let (ny, nx) = frame.dim();
    // The faintest pixel of each cell, which no hot pixel raises.
    let cells = Array2::from_shape_fn((ny / 2, nx / 2), |(y, x)| {
        let above = |k: usize| frame.data[[2 * y + k / 2, 2 * x + k % 2]] - levels[k];
        (0..4).map(above).fold(f32::INFINITY, f32::min)
    });
    let mut peaks = local_maxima(cells.view(), 2.0 * noise);
    peaks.sort_by(|&a, &b| cells[b].total_cmp(&cells[a]));
    let hann = |pixel: usize, cell: usize| {
        let offset = (pixel as f32 - cell as f32 - 0.5).abs() / WINDOW as f32;
        (std::f32::consts::FRAC_PI_2 * offset.min(1.0)).cos().powi(2)
    };
    // The squares of the window sum to 3/4 of its half-width along each axis.
    let least = LEAST_LIGHT * noise * 0.75 * WINDOW as f32;
    let shares = |&[y, x]: &[usize; 2]| {
        let at = [2 * y, 2 * x];
        let window = Window::around(at, WINDOW, frame.dim());
        let whole = window.dim() == (2 * WINDOW + 1, 2 * WINDOW + 1);
        if !whole || window.pixels().any(|p| !flags::usable(frame.mask[p])) {
            return None;
        }
        // One background for all lattices: their own medians would hold unlike parts of the star.
        let above = |p: [usize; 2]| frame.data[p] - levels[lattice(p)];
        let mut around: Vec<f32> =
            Window::around(at, REACH, frame.dim()).pixels().map(above).collect();
        let (sky, mut light) = (median(&mut around), [0.0; 4]);
        for p in window.pixels() {
            let weight = hann(p[0], at[0]) * hann(p[1], at[1]);
            light[lattice(p)] += weight * (above(p) - sky);
        }
        let total: f32 = light.iter().sum();
        (total > least).then(|| light.map(|own| f64::from(own / total)))
    };
    // Bright stars may be saturated, and the top of a galaxy has many peaks.
    peaks.iter().take(10 * STARS).filter_map(shares).take(STARS).collect()
}

/// Replaces the pixels of the lattices `sites` that no star could have made, and flags them.
///
/// In one lattice a star may be as sharp as a hot pixel, but it lights the other colours around it.
/// So a hit stands `threshold` sigma above its lattice, while its nearest neighbours, those at its
/// corners and the next of its own lattice all lack that light. A pixel that lies as far below both
/// its lattice's sky and those next ones is replaced too.
pub fn remove_hits<'a>(mut frame: Frame<'a>, sites: &[usize], threshold: f32) -> Result<Frame<'a>> {
    let (ny, nx) = frame.dim();
    require(sites.iter().all(|&site| site < 4), "a mosaic has four lattices")?;
    if ny.min(nx) <= 2 * REACH {
        return Ok(frame);
    }
    let mut hits = Vec::new();
    for &site in sites {
        let own = frame.data.slice(s![site / 2..;2, site % 2..;2]);
        let step = (own.len() / CELLS).isqrt().max(1) as isize;
        let mut some: Vec<f32> = own.slice(s![..;step, ..;step]).iter().copied().collect();
        // The errors have not been checked against the noise yet, and may be too small.
        let (sky, scatter) = median_and_sigma(&mut some);
        for y in (2 + site / 2..ny - 2).step_by(2) {
            for x in (2 + site % 2..nx - 2).step_by(2) {
                let next = [[y - 2, x], [y + 2, x], [y, x - 2], [y, x + 2]];
                let value = frame.data[[y, x]];
                let step = value - next.iter().map(|&p| frame.data[p]).sum::<f32>() / 4.0;
                if step.abs() <= threshold * scatter || !flags::usable(frame.mask[[y, x]]) {
                    continue;
                }
                let (level, error) = (backgrounds(&frame, [y, x]), next.map(|p| frame.error[p]));
                let error = median(&mut error.to_vec());
                let (excess, limit) = (value - level[site], threshold * error.max(scatter));
                let is_dark = |ring: [[usize; 2]; 4]| {
                    let light = ring.map(|p| frame.data[p] - level[lattice(p)]);
                    light.iter().sum::<f32>() / 4.0 < SPILL * excess
                };
                let nearest = [[y - 1, x], [y + 1, x], [y, x - 1], [y, x + 1]];
                let corners = [[y - 1, x - 1], [y - 1, x + 1], [y + 1, x - 1], [y + 1, x + 1]];
                let peak = excess > limit && [nearest, corners, next].into_iter().all(is_dark);
                if peak || step.max(excess).max(value - sky) < -limit {
                    hits.push(([y, x], level[site], error));
                }
            }
        }
    }
    for (at, value, error) in hits {
        (frame.data[at], frame.error[at]) = (value, error);
        frame.mask[at] |= COSMIC;
    }
    Ok(frame)
}

/// The sum of the lattices `sites`, with a pixel for each whole cell and the flags of its parts.
pub fn sum_of_lattices<'a>(frame: &Frame, sites: &[usize]) -> Result<Frame<'a>> {
    let (ny, nx) = (frame.dim().0 / 2, frame.dim().1 / 2);
    require(ny > 0 && nx > 0, "the mosaic has no whole cell of 2 x 2 pixels")?;
    require(sites.iter().all(|&site| site < 4), "a mosaic has four lattices")?;
    let (mut data, mut variance) = (Array2::zeros((ny, nx)), Array2::<f32>::zeros((ny, nx)));
    let mut mask = Array2::zeros((ny, nx));
    for &site in sites {
        let part = s![site / 2..2 * ny;2, site % 2..2 * nx;2];
        let error: ArrayView2<f32> = frame.error.slice(part);
        data += &frame.data.slice(part);
        mask |= &frame.mask.slice(part);
        Zip::from(&mut variance).and(error).for_each(|sum, &error| *sum += error * error);
    }
    Ok(Frame::from_planes(data, variance.mapv_into(f32::sqrt), mask))
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;
    use crate::testing::{normal_noise, with_error};

    /// An RGGB mosaic with unit noise, and stars of FWHM 1.6 px at every phase.
    fn mosaic(response: [f32; 4]) -> Array2<f32> {
        let light = |(y, x): (usize, usize)| {
            let star = |n: usize| {
                let (dy, dx) = (y as f32 - 20.0 - 0.3 * n as f32, x as f32 - 12.2 * (n + 1) as f32);
                900.0 * (-(dx * dx + dy * dy) / (2.0 * 0.68 * 0.68)).exp()
            };
            response[lattice([y, x])] * (100.0 + (0..9).map(star).sum::<f32>())
        };
        Array2::from_shape_fn((64, 128), light) + normal_noise((64, 128), 1)
    }

    #[test]
    fn sky_and_stars_show_the_response_of_each_lattice() {
        let response = [0.7, 1.0, 1.0, 0.3];
        let found = lattices(&with_error(mosaic(response), 1.0)).unwrap();
        for (level, response) in found.levels.iter().zip(response) {
            assert!((level - f64::from(100.0 * response)).abs() < 0.2);
        }
        assert_eq!(found.shares.len(), 9);
        let green: f64 = found.shares.iter().map(|own| own[1] + own[2]).sum::<f64>() / 9.0;
        assert!((green - 2.0 / 3.0).abs() < 0.05);
    }

    #[test]
    fn hot_and_dead_pixels_go_and_red_stars_stay() {
        let mut data = mosaic([1.0, 0.4, 0.4, 0.2]);
        (data[[40, 40]], data[[51, 70]]) = (160.0, 0.0);
        let frame = remove_hits(with_error(data, 1.0), &[0, 1, 2, 3], 8.0).unwrap();
        assert_eq!((frame.mask[[40, 40]], frame.mask[[51, 70]]), (COSMIC, COSMIC));
        assert_eq!(frame.mask.sum(), 2 * COSMIC);
        assert!((frame.data[[40, 40]] - 100.0).abs() < 1.0);
    }

    #[test]
    fn two_greens_add_with_their_variances_and_flags() {
        let data = array![[1.0, 2.0, 9.0], [3.0, 4.0, 9.0], [9.0, 9.0, 9.0]];
        let mut frame = with_error(data, 2.0);
        (frame.mask[[1, 0]], frame.mask[[0, 0]]) = (COSMIC, flags::SATURATED);
        let green = sum_of_lattices(&frame, &[1, 2]).unwrap();
        assert_eq!(green.data, array![[5.0]]);
        assert_eq!((green.error[[0, 0]], green.mask[[0, 0]]), (8f32.sqrt(), COSMIC));
    }
}
