//! What one frame of a stack has that the others lack.
//!
//! Clipping single pixels would leave the wings of such a thing behind, and would change the
//! profile of a variable star. These functions set a whole patch aside instead.

use ndarray::{Array2, Zip};

use crate::difference::background::{self, median_level};
use crate::error::{Result, same_shape};
use crate::flags::{self, SET_ASIDE};
use crate::frame::{Frame, Window};
use crate::numeric::filter::{box_taps, noise_gain, smooth, spread};
use crate::numeric::stats::median_and_sigma;

/// The side of the cells in which a frame's level is compared with the stack's.
const CELL: usize = 64;

fn set_aside<'a>(mut frame: Frame<'a>, excess: Array2<bool>, grow: usize) -> Frame<'a> {
    let patches = spread(excess.view(), grow);
    frame.mask.zip_mut_with(&patches, |flags, &set| *flags |= if set { SET_ASIDE } else { 0 });
    frame
}

/// A unit flat with the illumination of `master`, and with its stars set aside out to `grow`
/// pixels beyond where they can be seen.
pub fn stars_of_flat<'a>(mut flat: Frame<'a>, master: &Frame, grow: usize) -> Result<Frame<'a>> {
    same_shape(flat.dim(), master.dim())?;
    let ratio = Zip::from(&flat.data)
        .and(&master.data)
        .map_collect(|&own, &all| if all > 0.0 { own / all } else { 1.0 });
    let illumination = median_level(&flat, ratio.view(), CELL).mapv_into(|v| v.clamp(0.1, 10.0));
    flat.data /= &illumination;
    flat.error /= &illumination;

    let floor = flat.error_floor();
    // Capped, so that one cosmic ray is left to the clipping and does not blank its surroundings.
    let deviation =
        Zip::from(&flat.data).and(&flat.error).and(&flat.mask).and(&master.data).map_collect(
            |&value, &error, &flags, &centre| {
                let pull = ((value - centre) / error.max(floor)).clamp(-5.0, 5.0);
                if flags::usable(flags) { pull } else { 0.0 }
            },
        );
    let taps = box_taps(2);
    let excess = smooth(deviation.view(), &taps);
    let scatter = median_and_sigma(&mut flat.sample(excess.view(), 10_000)).1;
    let limit = 5.0 * scatter.max(noise_gain(&taps));
    Ok(set_aside(flat, excess.mapv(|excess| excess > limit), grow))
}

/// `frame` less `centre`, and less the smooth sky by which they differ.
fn level_residual(frame: &Frame, centre: &Frame) -> Array2<f32> {
    // A mesh of medians is level beyond its outer cells, so a gradient goes first.
    let mut residual = &frame.data - &centre.data;
    let weight = Zip::from(&frame.mask)
        .and(&centre.mask)
        .map_collect(|&own, &other| f32::from(flags::usable(own | other)));
    background::remove(&mut residual, weight, 4.0, background::Model::Plane);
    residual -= &median_level(frame, residual.view(), 2 * CELL);
    residual
}

/// The smooth sky that `frame` has beyond that of `centre`.
pub(super) fn relative_sky(frame: &Frame, centre: &Frame) -> Array2<f32> {
    &frame.data - &centre.data - level_residual(frame, centre)
}

/// A science frame with the sky of `centre`, the median of its stack, and with what stands five
/// sigma above that set aside out to `grow` pixels.
///
/// The limit is raised by `slack` times the range of `centre` within two pixels, so that stars
/// survive in frames of unequal seeing.
pub fn intruders<'a>(
    mut frame: Frame<'a>,
    centre: &Frame,
    slack: f32,
    grow: usize,
) -> Result<Frame<'a>> {
    same_shape(frame.dim(), centre.dim())?;
    frame.data = (level_residual(&frame, centre) + &centre.data).into();
    let range = |at: [usize; 2]| {
        let values = centre.data.slice(Window::around(at, 2, centre.dim()).slice());
        let (low, high) =
            values.fold((f32::MAX, f32::MIN), |(low, high), &v| (low.min(v), high.max(v)));
        high - low
    };
    let excess = Zip::indexed(&frame.data)
        .and(&frame.error)
        .and(&frame.mask)
        .and(&centre.data)
        .par_map_collect(|(y, x), &value, &error, &flags, &level| {
            let above = value - level - 5.0 * error;
            above > 0.0 && flags::usable(flags) && above > slack * range([y, x])
        });
    Ok(set_aside(frame, excess, grow))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{random_stars, star_field};

    #[test]
    fn a_cosmic_ray_is_set_aside_and_sharper_stars_and_a_gradient_are_not() {
        let stars = random_stars(40, 128, 1);
        let mut frame = star_field(&stars, 128, 2.7, 2);
        frame.data[[5, 60]] += 400.0;
        frame.data.indexed_iter_mut().for_each(|((y, x), value)| *value += (2 * x + y) as f32);
        let out = intruders(frame, &star_field(&stars, 128, 3.0, 3), 0.5, 2).unwrap();
        assert_eq!(out.mask[[7, 62]], SET_ASIDE);
        assert!(out.mask.iter().filter(|&&flags| flags != 0).count() <= 4 * 25);
    }
}
