//! Detector corrections: arithmetic between frames, and the flags that the detector causes.

use ndarray::{Array2, ArrayView2, Axis, Zip};

use crate::error::{Result, same_shape};
use crate::flags::{self, DEFECTIVE, LOW_COUNTS, SATURATED};
use crate::frame::{Frame, Window};
use crate::numeric::filter::{box_taps, weighted_mean, window_median};
use crate::numeric::stats::{median, pairwise_sum};

/// A raw frame less its bias `level`, with one `error` for all pixels and saturation flagged.
pub fn from_raw(raw: Frame<'_>, saturation: f32, level: f32, error: f32) -> Frame<'_> {
    let mut frame = flag_where(raw, SATURATED, |value| value >= saturation);
    frame.data -= level;
    frame.error.fill(error);
    frame
}

/// One sigma of each pixel, from its variance or from the `inverse` of that.
pub fn error_from_variance(values: ArrayView2<f64>, inverse: bool) -> Array2<f32> {
    values.mapv(|value| if inverse { value.powf(-0.5) } else { value.sqrt() } as f32)
}

/// The flags of a frame, with those of its `defects` replaced. So a saturated defect will not
/// bloom. The frame may be [unchecked](Frame::unchecked).
pub fn flag_defects(frame: &Frame, defects: ArrayView2<bool>) -> Result<Array2<u16>> {
    same_shape(frame.dim(), defects.dim())?;
    let flag = |&flags: &u16, &defect: &bool| if defect { DEFECTIVE } else { flags };
    Ok(Zip::from(&frame.mask).and(defects).map_collect(flag))
}

/// Flags the neighbours of saturated pixels along each of `axes`, as charge may have spilt there.
pub fn flag_blooming<'a>(mut frame: Frame<'a>, axes: &[Axis]) -> Frame<'a> {
    let saturated = frame.mask.mapv(|flags| flags & SATURATED);
    for &axis in axes {
        let n = saturated.len_of(axis);
        for (to, from) in [(1..n, 0..n - 1), (0..n - 1, 1..n)] {
            let mut target = frame.mask.slice_axis_mut(axis, to.into());
            target |= &saturated.slice_axis(axis, from.into());
        }
    }
    frame
}

/// A pixel that is unusable in a master frame is a defect, whatever the exposure put into it.
fn inherit(own: u16, master: u16) -> u16 {
    if flags::usable(master) { own } else { (own & !SATURATED) | DEFECTIVE }
}

/// `frame - factor * master`.
pub fn subtract<'a>(mut frame: Frame<'a>, master: &Frame, factor: f32) -> Result<Frame<'a>> {
    same_shape(frame.dim(), master.dim())?;
    frame.data.scaled_add(-factor, &master.data);
    for error in std::iter::once(&mut frame.error).chain(&mut frame.white) {
        error.zip_mut_with(&master.error, |e, &m| *e = (*e * *e + (factor * m).powi(2)).sqrt());
    }
    frame.mask.zip_mut_with(&master.mask, |own, &master| *own = inherit(*own, master));
    frame.clear_invalid();
    Ok(frame)
}

/// `frame / flat`. Where the flat is not positive the pixel is flagged and keeps its value.
pub fn divide<'a>(mut frame: Frame<'a>, flat: &Frame) -> Result<Frame<'a>> {
    same_shape(frame.dim(), flat.dim())?;
    let divided = |error: f32, quotient: f32, response: f32, uncertainty: f32| {
        (error * error + (quotient * uncertainty).powi(2)).sqrt() / response
    };
    if let Some(white) = &mut frame.white {
        Zip::from(white).and(&frame.data).and(&flat.data).and(&flat.error).for_each(
            |white, &value, &response, &uncertainty| {
                if response > 0.0 {
                    *white = divided(*white, value / response, response, uncertainty);
                }
            },
        );
    }
    Zip::from(&mut frame.data)
        .and(&mut frame.error)
        .and(&mut frame.mask)
        .and(&flat.data)
        .and(&flat.error)
        .and(&flat.mask)
        .for_each(|value, error, flags, &response, &uncertainty, &flat_flags| {
            *flags = inherit(*flags, if response > 0.0 { flat_flags } else { DEFECTIVE });
            if response > 0.0 {
                *value /= response;
                *error = divided(*error, *value, response, uncertainty);
            }
        });
    frame.clear_invalid();
    Ok(frame)
}

/// The typical error of a flat over its value, from a grid of at most 128 pixels a side.
///
/// It is the RMS, since clipping leaves a few pixels with much larger errors than the median one.
/// Each is capped at three times the median, so that a shadowed corner does not dominate. It is
/// zero without a usable pixel. The flat may be [unchecked](Frame::unchecked).
pub fn relative_error(flat: &Frame) -> f64 {
    let (ny, nx) = flat.dim();
    let along = |n: usize| (0..n).step_by(1 + n / 128);
    let errors: Vec<f64> = (along(ny).flat_map(|y| along(nx).map(move |x| [y, x])))
        .filter(|&at| flags::usable(flat.mask[at]) && flat.data[at] > 0.0)
        .map(|at| f64::from(flat.error[at]) / f64::from(flat.data[at]))
        .collect();
    if errors.is_empty() {
        return 0.0;
    }
    let (mut sorted, n) = (errors.clone(), errors.len());
    let mut ranked = |rank| *sorted.select_nth_unstable_by(rank, f64::total_cmp).1;
    let cap = 3.0 * (0.5 * (ranked((n - 1) / 2) + ranked(n / 2)));
    (pairwise_sum(&errors, |error| error.min(cap).powi(2)) / n as f64).sqrt()
}

/// `scale * frame + offset`. Both numbers are common to all pixels, so they add no error.
pub fn rescale(mut frame: Frame<'_>, scale: f32, offset: f32) -> Frame<'_> {
    frame.data.mapv_inplace(|v| scale * v + offset);
    for error in std::iter::once(&mut frame.error).chain(&mut frame.white) {
        error.mapv_inplace(|e| scale.abs() * e);
    }
    frame.clear_invalid();
    frame
}

fn flag_where<'a>(mut frame: Frame<'a>, flag: u16, test: impl Fn(f32) -> bool) -> Frame<'a> {
    frame.mask.zip_mut_with(&frame.data, |flags, &v| *flags |= if test(v) { flag } else { 0 });
    frame
}

pub fn flag_low_counts(frame: Frame<'_>, level: f32) -> Frame<'_> {
    flag_where(frame, LOW_COUNTS, |value| value < level)
}

/// Flags the pixels of a master dark that exceed its median by `threshold` typical errors.
pub fn flag_hot(dark: Frame<'_>, threshold: f32) -> Frame<'_> {
    let typical = |plane: ArrayView2<f32>| median(&mut dark.sample(plane, 100_000));
    let limit = typical(dark.data.view()) + threshold * typical(dark.error.view());
    flag_where(dark, DEFECTIVE, |value| value > limit)
}

/// Flags the pixels of a unit master flat that depart from the median of the 7 x 7 around them
/// by more than the fraction `tolerance`, and those whose response is below `least`.
pub fn flag_cold(mut flat: Frame<'_>, tolerance: f32, least: f32) -> Frame<'_> {
    let data = flat.data.view();
    // A pixel close to the mean around it cannot be far from the median, which is slow to find.
    let mean = weighted_mean(data, flat.indicator(flags::usable).view(), &box_taps(3));
    Zip::indexed(&mut flat.mask).and(data).and(&mean).par_for_each(
        |(y, x), flags, &value, &mean| {
            let departs = |level: f32, by: f32| (value - level).abs() > by * level;
            let window = Window::around([y, x], 3, data.dim());
            if value < least
                || departs(mean, 0.3 * tolerance)
                    && departs(window_median(data, &window, |_| true), tolerance)
            {
                *flags |= DEFECTIVE;
            }
        },
    );
    flat
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ccd::variance::add_noise;
    use crate::testing::with_error;
    use ndarray::array;

    #[test]
    fn counts_below_the_bias_keep_the_read_noise() {
        let raw = with_error(array![[990.0, 1400.0, 65000.0]], 0.0);
        let frame = add_noise(from_raw(raw, 65000.0, 1000.0, 0.0), 4.0, 3.0).unwrap();
        assert_eq!((frame.data[[0, 0]], frame.error[[0, 0]]), (-10.0, 3.0));
        assert_eq!(frame.error[[0, 1]], 109f32.sqrt());
        assert_eq!(frame.mask, array![[0, 0, SATURATED]]);
    }

    #[test]
    fn blooming_follows_the_chosen_axes() {
        let mut frame = with_error(Array2::zeros((3, 3)), 1.0);
        frame.mask[[1, 1]] = SATURATED;
        assert_eq!(
            flag_blooming(frame.clone(), &[Axis(0)]).mask,
            array![[0, 1, 0], [0, 1, 0], [0, 1, 0]]
        );
        assert_eq!(flag_blooming(frame, &[Axis(0), Axis(1)]).mask.sum(), 5);
    }

    #[test]
    fn a_variance_and_its_inverse_give_the_error() {
        assert_eq!(error_from_variance(array![[4.0, 0.25]].view(), false), array![[2.0, 0.5]]);
        assert_eq!(error_from_variance(array![[4.0, 0.25]].view(), true), array![[0.5, 2.0]]);
    }

    #[test]
    fn a_defect_loses_its_other_flags() {
        let mut frame = with_error(Array2::zeros((1, 2)), 1.0);
        frame.mask.fill(SATURATED);
        let mask = flag_defects(&frame, array![[true, false]].view()).unwrap();
        assert_eq!(mask, array![[DEFECTIVE, SATURATED]]);
        assert!(flag_defects(&frame, array![[true]].view()).is_err());
    }

    #[test]
    fn a_shadowed_pixel_counts_as_three_times_the_median_error_of_a_flat() {
        let flat = with_error(array![[1.0, 1.0, 1.0, 1e-3, 0.0]], 0.25);
        assert!((relative_error(&flat) - 0.25 * (12f64 / 4.0).sqrt()).abs() < 1e-12);
        assert_eq!(relative_error(&with_error(array![[0.0]], 0.25)), 0.0);
    }

    #[test]
    fn relative_errors_add_in_a_division() {
        let flat = with_error(array![[0.5, 0.0]], 0.02);
        let out = divide(with_error(array![[100.0, 100.0]], 3.0), &flat).unwrap();
        assert_eq!(out.data[[0, 0]], 200.0);
        assert!((out.error[[0, 0]] - 200.0 * 0.05).abs() < 1e-5);
        assert_eq!(out.mask, array![[0, DEFECTIVE]]);
    }
}
