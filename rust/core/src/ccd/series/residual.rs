//! A frame less its model, in the detector's own pixels.

use ndarray::{Array2, Zip};

use super::{Amplitudes, Pattern, hits};
use crate::align::register::Transform;
use crate::align::resample::resample;
use crate::difference::background::median_level;
use crate::difference::noise::{blur, model_variance, variance_slope};
use crate::difference::ois::Difference;
use crate::error::{Result, same_shape};
use crate::flags::{self, COSMIC, ESTIMATED, UNUSABLE};
use crate::frame::Frame;
use crate::numeric::filter::smooth;
use crate::numeric::planes::{Enlarged, pairwise, zeros};
use crate::numeric::stats::{MEDIAN_CHI2, median};

/// The model of a star is never trusted to better than this share of its light in a pixel.
const LEAST_MISFIT: f32 = 0.01;
/// That share is measured on the pixels whose starlight is this many sigma.
const BRIGHT: f32 = 20.0;

pub struct Residual {
    /// Its error includes that of the model. A pixel without a model is unusable.
    pub frame: Frame<'static>,
    /// The model, above the level around it.
    pub starlight: Array2<f32>,
}

impl Residual {
    /// `aligned` is `frame` after `transform`, and `difference` is that of `aligned`.
    pub fn new(
        frame: &Frame,
        aligned: &Frame,
        difference: &Difference,
        transform: &Transform,
    ) -> Result<Self> {
        same_shape(aligned.dim(), difference.frame.dim())?;
        let sigma = difference.correlation.blur;
        let blurred = (sigma > 0.0).then(|| blur(aligned, sigma));
        let mut model = scale_of(difference);
        Zip::from(&mut model)
            .and(blurred.as_ref().map_or(aligned.data.view(), |frame| frame.data.view()))
            .and(&difference.frame.data)
            .par_for_each(|model, value, left| *model = value - *model * left);
        let mask = difference.frame.mask.mapv(|flags| flags & UNUSABLE);
        let on_grid = Frame {
            data: model.into(),
            error: aligned.error.view().into(),
            mask: mask.into(),
            white: None,
        };
        let model = resample(&on_grid, &transform.inverse(frame.dim())?);

        let data = pairwise(frame.data.view(), model.data.view(), |value, model| value - model);
        let mask = pairwise(frame.mask.view(), model.mask.view(), |own, other| own | other);
        let mut starlight = median_level(&model, model.data.view(), 32);
        starlight.zip_mut_with(&model.data, |level, model| *level = (model - *level).max(0.0));
        // An error of a star's peak spreads to the pixels beside it.
        let around = smooth(starlight.mapv(|light| light * light).view(), &[0.2, 0.6, 0.2]);
        let (slope, floor) = (variance_slope(frame), frame.error_floor());
        let reference = difference.reference_share * frame.typical_error().powi(2);
        let mut error = pairwise(frame.error.view(), data.view(), |error, left| {
            model_variance(error.max(floor), left, slope) + REFERENCE_NOISE * reference
        });
        let mut misfits = Vec::new();
        Zip::from(&data).and(&error).and(&around).and(&mask).for_each(
            |left, noise, &light, &flags| {
                if light > BRIGHT * BRIGHT * noise && flags::measured(flags) {
                    misfits.push((left * left / MEDIAN_CHI2 as f32 - noise) / light);
                }
            },
        );
        let misfit = median(&mut misfits).max(LEAST_MISFIT * LEAST_MISFIT);
        error.zip_mut_with(&around, |variance, light| {
            *variance = (*variance + misfit * light).sqrt()
        });
        Ok(Self { frame: Frame::from_planes(data, error, mask), starlight })
    }

    /// Flags what is too sharp for a change of a star whose FWHM is at least `fwhm`. Gives those
    /// pixels, each with what must be added to it to replace it by its model.
    pub fn remove_hits(&mut self, fwhm: f64, threshold: f32) -> Vec<([usize; 2], f32)> {
        let found = hits::find(&self.frame, fwhm, threshold);
        for &(at, change) in &found {
            self.frame.data[at] += change;
            self.frame.mask[at] |= COSMIC;
        }
        found
    }

    /// What must be added to the frame to remove its hits and the rest of a `pattern`, as a frame
    /// that has only the new flags; and the number of the hits. None if there is nothing to do.
    pub fn correction(
        mut self,
        pattern: Option<&Pattern>,
        hits: Option<(f64, f32)>,
    ) -> Result<Option<(Frame<'static>, usize)>> {
        let (mut data, mut mask) = (zeros(self.frame.dim()), zeros(self.frame.dim()));
        let rest = pattern.map(|pattern| pattern.left_in(&self.frame)).transpose()?;
        let rest = rest.filter(|rest| *rest != Amplitudes::default());
        if let Some((pattern, rest)) = pattern.zip(rest) {
            data = pairwise(pattern.fine.view(), pattern.coarse.view(), |fine, coarse| {
                -rest.fine * fine - rest.coarse * coarse
            });
            self.frame.data += &data;
        }
        let found = hits.map_or(Vec::new(), |(fwhm, threshold)| self.remove_hits(fwhm, threshold));
        for &(at, change) in &found {
            (data[at], mask[at]) = (data[at] + change, COSMIC);
        }
        let change = Frame::from_planes(data, zeros(self.frame.dim()), mask);
        Ok((rest.is_some() || !found.is_empty()).then_some((change, found.len())))
    }
}

/// The share of the reference's variance that is left in a pixel after the kernel and two
/// interpolations, at most.
const REFERENCE_NOISE: f32 = 0.5;

/// The flux scale at each pixel.
fn scale_of(difference: &Difference) -> Array2<f32> {
    let (dim, scale) = (difference.frame.dim(), difference.kernel.flux_scale() as f32);
    let Some(map) = &difference.transparency else { return Array2::from_elem(dim, scale) };
    let mut plane = zeros(dim);
    Enlarged::covering(map.0.index_axis(ndarray::Axis(0), 0), dim).add_to(&mut plane, scale);
    plane
}

/// The frame plus a resampled `change` from [`Residual::correction`], with its flags. If the
/// frame is that of a `difference`, the change is first scaled and smoothed as the frame was.
pub fn corrected<'a>(
    mut frame: Frame<'a>,
    change: &Frame,
    difference: Option<&Difference>,
) -> Result<Frame<'a>> {
    same_shape(frame.dim(), change.dim())?;
    let sigma = difference.map_or(0.0, |one| one.correlation.blur);
    let mut values = change.data.to_owned();
    if sigma > 0.0 {
        values = blur(change, sigma).data.into_owned();
    }
    difference.inspect(|difference| values /= &scale_of(difference));
    frame.data += &values;
    frame.mask.zip_mut_with(&change.mask, |flags, new| *flags |= new & ESTIMATED);
    Ok(frame)
}
