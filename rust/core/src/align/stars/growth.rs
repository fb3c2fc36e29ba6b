//! From the flux of a fit to that of the whole star.

use super::{Extent, Star};
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::stats::{median, weighted_median};

const STARS: usize = 15;
/// In steps of [`Extent::edge`]: the body is summed to 1, the wings to `WINGS`, and the next is sky.
/// For round stars these are 1.15 and 3.1 FWHM. A Moffat profile of beta 2.5 has 2% beyond that.
const WINGS: usize = 4;

/// The flux in a wide aperture over the fitted flux, for the first of the `stars`.
///
/// A fit misses a share of the wings that depends on the seeing, so that its fluxes alone would not
/// compare between frames.
pub fn aperture_correction(frame: &Frame, stars: &[Star], extent: &Extent) -> f64 {
    let extent = Extent { edge: extent.edge.max(1.0), ..*extent };
    let (body, outer) = (extent.reach(1.0), extent.reach(WINGS as f64 + 1.0));
    let ratio = |star: &Star| {
        let at = nearest_pixel(star.x, star.y, frame.dim())?;
        let window = Window::around(at, outer as usize, frame.dim());
        let (mut rings, mut areas) = (vec![Vec::new(); WINGS + 1], [0.0; WINGS + 1]);
        for p in window.pixels() {
            let distance = ((p[1] as f64 - star.x).powi(2) + (p[0] as f64 - star.y).powi(2)).sqrt();
            let ring = ((distance - body) / extent.edge).ceil().max(0.0) as usize;
            if ring <= WINGS {
                areas[ring] += 1.0;
                rings[ring].extend(flags::usable(frame.mask[p]).then(|| frame.data[p]));
            }
        }
        let sky = median(&mut rings[WINGS]);
        let mut flux: f64 = rings[0].iter().map(|&value| f64::from(value - sky)).sum();
        // The median of a ring ignores the neighbours in it.
        for ring in 1..WINGS {
            flux += areas[ring] * f64::from(median(&mut rings[ring]) - sky);
        }
        let whole = rings[0].len() as f64 > 0.95 * areas[0];
        (whole && flux > 0.0).then(|| (flux / star.flux, star.flux.sqrt()))
    };
    let ratios: Vec<_> = stars.iter().filter_map(ratio).take(STARS).collect();
    if ratios.is_empty() { 1.0 } else { weighted_median(ratios) }
}
