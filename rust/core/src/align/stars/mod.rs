//! Finding the stars of a frame, and its seeing.
//!
//! The brightest sources that look alike show the shape of the frame's stars. Where a Gaussian
//! describes it, each star is fitted by one. Rings, long trails and doubled stars are found and
//! centred with that shape itself, the template.

mod blobs;
mod extent;
mod galaxies;
mod gaussians;
mod growth;
mod matching;
mod peaks;
mod seeing;
mod template;

pub use extent::Extent;
pub use galaxies::{FEW, point_sources};
pub use gaussians::sharper_by;
pub(crate) use peaks::peaks;
pub(crate) use template::Template;

use crate::frame::Frame;

#[derive(Debug, Clone, Copy)]
pub struct Star {
    pub x: f64,
    pub y: f64,
    /// The flux of the fit, times what an aperture adds to that of the brightest stars.
    pub flux: f64,
    /// One sigma of either coordinate.
    pub position_error: f64,
    /// Full widths at half maximum.
    pub major: f64,
    pub minor: f64,
}

/// The stars of a frame, brightest first, and the widths that they share.
#[derive(Debug, Clone, Default)]
pub struct StarList {
    pub stars: Vec<Star>,
    /// The typical major and minor FWHM, if there are stars.
    pub seeing: Option<(f64, f64)>,
}

impl StarList {
    pub fn fwhm(&self) -> Option<f64> {
        self.seeing.map(|(major, minor)| (major * minor).sqrt())
    }
}

/// Centres up to about `most` stars.
///
/// Hot pixels, cosmic rays and saturated stars are left out.
pub fn find(frame: &Frame, most: usize) -> StarList {
    find_in(frame, most, false)
}

/// As [`find`]. In a frame that is expected to be `undersampled`, sharp sources are more readily stars.
pub fn find_in(frame: &Frame, most: usize, undersampled: bool) -> StarList {
    let peaks = peaks(frame);
    let by_template = Template::learn(frame, &peaks)
        .map(|template| (matching::find(frame, &template, most), template.extent))
        .filter(|(stars, _)| !stars.is_empty());
    let (mut stars, extent) = match by_template {
        Some(found) => found,
        None => match gaussians::find(frame, &peaks, most, undersampled) {
            StarList { stars, seeing: Some(seeing) } => (stars, Extent::of_gaussian(seeing)),
            none => return none,
        },
    };
    let correction = growth::aperture_correction(frame, &stars, &extent);
    stars.iter_mut().for_each(|star| star.flux *= correction);
    StarList { stars, seeing: Some((extent.major, extent.minor)) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{random_stars, star_field};

    #[test]
    fn positions_and_seeing_are_recovered_among_hot_pixels() {
        for fwhm in [1.4, 2.5, 8.0] {
            // A blend has no centre to recover.
            let all = random_stars(36, 400, 1);
            let near = |a: &[f64; 3]| {
                all.iter().filter(|b| (a[0] - b[0]).hypot(a[1] - b[1]) < 2.5 * fwhm).count()
            };
            let truth: Vec<_> = all.iter().copied().filter(|star| near(star) == 1).collect();
            let mut frame = star_field(&truth, 400, fwhm, 2);
            for [x, y, flux] in random_stars(300, 400, 3) {
                frame.data[[y as usize, x as usize]] += flux as f32;
            }
            let found = find(&frame, 100);
            assert!(
                (found.fwhm().unwrap() / fwhm - 1.0).abs() < 0.03,
                "{fwhm}: {:?}",
                found.seeing
            );
            let is_true = |s: &&Star| truth.iter().any(|t| (t[0] - s.x).hypot(t[1] - s.y) < 0.3);
            let right = found.stars.iter().filter(is_true).count();
            assert!(
                right >= 15 && found.stars.len() - right <= 2,
                "{fwhm}: {right} of {}",
                found.stars.len()
            );
        }
    }

    #[test]
    fn an_empty_sky_has_no_seeing() {
        assert!(find(&star_field(&[], 100, 3.0, 1), 100).seeing.is_none());
    }
}
