//! The error of each pixel: from its counts, and as a measurement of the noise corrects it.

use ndarray::{Zip, s};

use crate::error::{Result, require};
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::window_median;
use crate::numeric::planes::row;
use crate::numeric::stats::{MAD_TO_SIGMA, quantile};

/// No pixel has less than this share of the variance of the sky around it. A fit takes the
/// variance at its model's counts, but at most doubles a pixel's own for that.
const LEAST: f32 = 0.5;
/// The sky is the lower quartile of every third row and column in tiles of this side.
const TILE: usize = 48;
/// A pixel this many sigma below the sky is no draw of its noise.
const KAPPA: f32 = 4.0;

/// Adds the photon noise of each pixel's counts, and the read noise (in ADU), to its error.
///
/// A pixel that has fallen low has still had the light of the sky, and keeps its noise.
pub fn add_noise(mut frame: Frame<'_>, gain: f32, read_noise: f32) -> Result<Frame<'_>> {
    require(gain > 0.0 && gain.is_finite(), "the gain must be positive")?;
    let (data, mask) = (frame.data.view(), frame.mask.view());
    let mut error = frame.error.view_mut();
    for tile in Window::tiles(data.dim(), TILE) {
        let (sky, scatter) = sky_of(&tile, |at| flags::usable(mask[at]).then(|| data[at]));
        for y in tile.y.clone() {
            let counts = &row(data, y)[tile.x.clone()];
            let mut line = error.slice_mut(s![y, tile.x.clone()]);
            let errors = line.as_slice_mut().expect("the planes of a frame are row-major");
            let variance = |error: f32, counts: f32| {
                error * error + read_noise * read_noise + counts.max(0.0) / gain
            };
            // Only counts below that share of the sky's can have too little variance.
            if counts.iter().fold(true, |all, &counts| all & (counts >= LEAST * sky)) {
                errors.iter_mut().zip(counts).for_each(|(e, &c)| *e = variance(*e, c).sqrt());
                continue;
            }
            for ((x, error), &counts) in tile.x.clone().zip(errors).zip(counts) {
                let (own, least) = (variance(*error, counts), LEAST * variance(*error, sky));
                let floor = if own < least && sky - counts > KAPPA * scatter {
                    // It is dead, or lies in a shadow with its neighbours.
                    let around = Window::around([y, x], 3, data.dim());
                    variance(*error, window_median(data, &around, |_| true))
                } else {
                    least
                };
                *error = own.max(floor).sqrt();
            }
        }
    }
    frame.clear_invalid();
    Ok(frame)
}

/// The lower quartile of a tile, which stars hardly raise, and the sigma that the median's
/// distance from it implies. Both are zero for a tile with too few pixels to have a sky.
fn sky_of(tile: &Window, value: impl Fn([usize; 2]) -> Option<f32>) -> (f32, f32) {
    let rows = tile.y.clone().step_by(3);
    let places = rows.flat_map(|y| tile.x.clone().step_by(3).map(move |x| [y, x]));
    let mut values: Vec<f32> = places.filter_map(value).collect();
    if values.len() < 16 {
        return (0.0, 0.0);
    }
    let low = quantile(&mut values, 0.25);
    (low, MAD_TO_SIGMA * (quantile(&mut values, 0.5) - low))
}

/// A change of each pixel's white variance `v` into `scale v + constant + slope min(counts, 0)`.
///
/// The last term is for a sky that has been subtracted: the variance goes on falling with the
/// counts below zero.
#[derive(Debug, Clone, Copy)]
pub struct Correction {
    pub scale: f32,
    pub constant: f32,
    pub slope: f32,
    /// A pixel that would have no more variance than `least` gets that of the `sky`.
    pub least: f32,
    pub sky: f32,
    /// The variance of a single pixel over the white one; 1 for uncorrelated pixels.
    pub pixel_share: f32,
}

pub fn correct_errors(mut frame: Frame<'_>, by: Correction) -> Frame<'_> {
    let white = Zip::from(frame.white_error()).and(&frame.data).map_collect(|&error, &counts| {
        let variance = by.scale * error * error + by.constant + by.slope * counts.min(0.0);
        if variance > by.least { variance } else { by.sky }.sqrt()
    });
    if by.pixel_share < 1.0 {
        frame.error = (&white * by.pixel_share.sqrt()).into();
        frame.white = Some(white.into());
    } else {
        (frame.error, frame.white) = (white.into(), None);
    }
    frame.clear_invalid();
    frame
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, with_error};

    #[test]
    fn a_dead_pixel_has_the_error_of_the_sky_and_a_shadow_has_its_own() {
        let mut sky = normal_noise((96, 96), 1) * 30.0 + 900.0;
        sky[[20, 20]] = 0.0;
        sky.slice_mut(s![60..72, 60..72]).fill(100.0);
        let frame = add_noise(with_error(sky, 0.0), 1.0, 0.0).unwrap();
        assert!((frame.error[[20, 20]] - 30.0).abs() < 0.5);
        assert_eq!(frame.error[[66, 66]], 10.0);
        assert_eq!(frame.error[[40, 40]], frame.data[[40, 40]].sqrt());
    }
}
