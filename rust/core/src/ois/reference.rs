//! The reference as the kernel fit sees it: filled, padded and weighted.

use ndarray::{Array2, ArrayView2, Zip, s};

use crate::background::median_level;
use crate::filter::{local_maxima, smooth, spread};
use crate::flags::{self, OUTSIDE};
use crate::frame::{Frame, Window};
use crate::stars::contrast;
use crate::stats::median;

/// Pixels beside a source of this significance say more about the kernel than their noise costs.
const INFORMATIVE: f32 = 20.0;
/// The limit is lowered until the fit has this many sources, but not below `FAINTEST`.
const ENOUGH_SOURCES: usize = 40;
const FAINTEST: f32 = 6.0;

/// Planes named as padded have a border as wide as the kernel's radius.
pub struct Reference {
    pub radius: usize,
    /// Padded, and less its median. Unusable pixels hold the local sky.
    pub image: Array2<f32>,
    /// Padded white variance.
    pub variance: Array2<f32>,
    /// Padded flags.
    pub mask: Array2<u16>,
    /// The flags that forbid use anywhere under the kernel at each pixel.
    pub nearby: Array2<u16>,
    /// The light of stars, above the local sky and smoothed over the nearest pixels.
    pub starlight: Array2<f32>,
    /// The weight of each pixel in the kernel fit.
    pub weight: Array2<f32>,
    pub smoothing: f32,
}

impl Reference {
    /// `softening` is the fraction of a star's light that is added to its error in the weights.
    /// Without it the brightest star would decide the kernel, and hide its own variability.
    /// With `everywhere`, empty sky is fitted too.
    pub fn new(frame: &Frame, radius: usize, softening: f32, everywhere: bool) -> Self {
        let sky = median_level(frame, frame.data.view(), 32);
        let filled = Zip::from(&frame.data).and(&frame.mask).and(&sky).map_collect(
            |&value, &flags, &sky| {
                if flags::usable(flags & !flags::SATURATED) { value } else { sky }
            },
        );
        let starlight =
            smooth((&filled - &sky).view(), &[0.25, 0.5, 0.25]).mapv_into(|v| v.max(0.0));
        let level = median(&mut frame.sample(filled.view(), 10_000));
        let floor = frame.error_floor();
        let variance = frame.white_error().mapv(|error| error.max(floor).powi(2));
        let mask = pad(frame.mask.view(), radius, |_| OUTSIDE);
        let (ny, nx) = frame.dim();
        let nearby = spread(mask.mapv(|flags| flags & flags::UNUSABLE).view(), radius)
            .slice(s![radius..radius + ny, radius..radius + nx])
            .to_owned();

        let mut weight = Zip::from(&variance).and(&starlight).and(&nearby).map_collect(
            |&variance, &light, &nearby| {
                if nearby == 0 { (variance + (softening * light).powi(2)).recip() } else { 0.0 }
            },
        );
        if let Some(near) =
            (!everywhere).then(|| near_sources(frame, weight.view(), radius)).flatten()
        {
            weight.zip_mut_with(&near, |weight, &near| *weight *= f32::from(near));
        }
        Self {
            radius,
            image: pad(filled.view(), radius, |edge| sky[edge]).mapv_into(|v| v - level),
            variance: pad(variance.view(), radius, |edge| variance[edge]),
            mask,
            nearby,
            starlight,
            weight,
            smoothing: crate::noise::smoothing(frame),
        }
    }

    pub fn dim(&self) -> (usize, usize) {
        self.weight.dim()
    }

    /// The part of a padded plane that the kernel reads for the pixels of `window`.
    pub fn under<'a, T>(&self, plane: &'a Array2<T>, window: &Window) -> ArrayView2<'a, T> {
        let border = 2 * self.radius;
        plane
            .slice(s![window.y.start..window.y.end + border, window.x.start..window.x.end + border])
    }
}

/// The pixels around bright sources, if there are any.
///
/// On empty sky the best kernel is the one that smooths the reference's noise away. A sparse
/// field has so much sky that it would blur the kernel and leave rings on the stars.
fn near_sources(frame: &Frame, weight: ArrayView2<f32>, radius: usize) -> Option<Array2<bool>> {
    let contrast = contrast(frame);
    let mut peaks = local_maxima(contrast.view(), FAINTEST);
    peaks.retain(|&at| weight[at] > 0.0);
    peaks.sort_by(|&a, &b| contrast[b].total_cmp(&contrast[a]));
    let mut sources = Array2::from_elem(frame.dim(), false);
    for (rank, &at) in peaks.iter().enumerate() {
        sources[at] = rank < ENOUGH_SOURCES || contrast[at] > INFORMATIVE;
    }
    (!peaks.is_empty()).then(|| spread(sources.view(), radius + 2))
}

/// `image` with a border, whose values `border` gives from the index of the nearest pixel.
fn pad<T: Copy>(
    image: ArrayView2<T>,
    radius: usize,
    border: impl Fn([usize; 2]) -> T,
) -> Array2<T> {
    let (ny, nx) = image.dim();
    Array2::from_shape_fn((ny + 2 * radius, nx + 2 * radius), |(y, x)| {
        let nearest = [y.saturating_sub(radius).min(ny - 1), x.saturating_sub(radius).min(nx - 1)];
        if nearest == [y.wrapping_sub(radius), x.wrapping_sub(radius)] {
            image[nearest]
        } else {
            border(nearest)
        }
    })
}
