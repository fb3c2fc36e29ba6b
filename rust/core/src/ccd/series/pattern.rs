//! A pattern that stays in the detector's pixels: bad pixels, errors of the flat, fringes.

use ndarray::Zip;

use super::{CLIP, REAL};
use crate::error::{Result, same_shape};
use crate::flags::{self, DEFECTIVE};
use crate::frame::{Frame, Plane};
use crate::numeric::stats::median;

/// What one fold of frames is corrected with, in units of the amplitudes.
#[derive(Clone)]
pub struct Pattern<'a> {
    /// From pixel to pixel, as of hot pixels and the flat; and on larger scales, as of fringes.
    pub fine: Plane<'a, f32>,
    pub coarse: Plane<'a, f32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Amplitudes {
    pub fine: f32,
    pub coarse: f32,
}

impl Pattern<'_> {
    /// How much of each part `residual` holds, as far as that is significant.
    pub fn left_in(&self, residual: &Frame) -> Result<Amplitudes> {
        let kept =
            |(value, error): (f32, f32)| if value.abs() > REAL * error { value } else { 0.0 };
        let [fine, coarse] = self.fit(residual)?.map(kept);
        Ok(Amplitudes { fine, coarse })
    }

    /// The amplitude of each part in `residual`, with its error.
    pub(super) fn fit(&self, residual: &Frame) -> Result<[(f32, f32); 2]> {
        same_shape(residual.dim(), self.fine.dim())?;
        same_shape(residual.dim(), self.coarse.dim())?;
        let (mut found, pixels) = ([0.0f32; 2], residual.slices());
        let mut errors = [f32::INFINITY; 2];
        let parts = [&self.fine, &self.coarse].map(|part| part.as_standard_layout());
        let parts = parts.each_ref().map(|part| part.as_slice().expect("the layout is standard"));
        // Clipping shortens each step, so it takes a few.
        for _ in 0..3 {
            let (mut sums, mut totals) = ([0.0f64; 2], [0.0f64; 2]);
            let step = 1 + 2 * (pixels.data.len() / 200_000);
            for (i, (fine, coarse)) in parts[0].iter().zip(parts[1]).enumerate().step_by(step) {
                if flags::measured(pixels.mask[i]) {
                    let inverse = pixels.error[i].recip();
                    let left = pixels.data[i] - found[0] * fine - found[1] * coarse;
                    for (part, value) in [fine * inverse, coarse * inverse].into_iter().enumerate()
                    {
                        sums[part] += f64::from(value * (left * inverse).clamp(-CLIP, CLIP));
                        totals[part] += f64::from(value * value);
                    }
                }
            }
            for part in (0..2).filter(|&part| totals[part] > 0.0) {
                found[part] += (sums[part] / totals[part]) as f32;
                errors[part] = totals[part].powf(-0.5) as f32;
            }
        }
        Ok([0, 1].map(|part| (found[part], errors[part])))
    }

    /// The frame without the pattern. `defects` has its error, and the flags of the bad pixels.
    ///
    /// `response` is the fine part's share of a pixel's light above the sky, if it is an error of
    /// the flat; the sky's own part goes with the amplitude.
    pub fn remove<'f>(
        &self,
        mut frame: Frame<'f>,
        defects: &Frame,
        amplitudes: Amplitudes,
        response: f32,
    ) -> Result<Frame<'f>> {
        for dim in [self.fine.dim(), self.coarse.dim(), defects.dim()] {
            same_shape(frame.dim(), dim)?;
        }
        let noise = frame.typical_error();
        let sky = median(&mut frame.sample(frame.data.view(), 5000));
        Zip::from(&mut frame.data).and(&self.fine).and(&self.coarse).par_for_each(
            |value, fine, coarse| {
                // A pixel that is far off is no plain error of the flat.
                let flat =
                    (response * fine).clamp(-0.05, 0.05) * (*value - sky - CLIP * noise).max(0.0);
                *value -= amplitudes.fine * fine + amplitudes.coarse * coarse + flat;
            },
        );
        let size = amplitudes.fine.abs().max(amplitudes.coarse.abs());
        for plane in std::iter::once(&mut frame.error).chain(&mut frame.white) {
            Zip::from(plane).and(&defects.error).par_for_each(|error, added| {
                *error = (*error * *error + (size * added).powi(2)).sqrt();
            });
        }
        frame.mask.zip_mut_with(&defects.mask, |flags, bad| {
            *flags |= if flags::measured(*flags) { bad & DEFECTIVE } else { 0 };
        });
        Ok(frame)
    }
}
