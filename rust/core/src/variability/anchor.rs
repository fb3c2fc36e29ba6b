//! A template as one more epoch: a difference of zeros, with the template's noise.
//!
//! Halos, spikes and seams belong to the telescope, so a template leaves them in every difference.
//! Its errors are raised wherever a difference scatters more than they say.

use ndarray::{Array2, Axis, Zip, s};

use super::detect::Matched;
use crate::difference::ois::Difference;
use crate::error::{Result, same_shape};
use crate::frame::{Frame, Window};
use crate::numeric::planes::Enlarged;
use crate::numeric::stats::robust_scale;
use crate::photometry::point_flags::LEAST_COVERAGE;

/// In FWHM: the distance of the places whose scatter is taken, how far they are taken from, and the
/// distance of the nodes that this is done for. No star fills half of that area.
const SPACING: f64 = 1.3;
const REACH: f64 = 7.0;
const NODES: f64 = 4.0;
/// A seam, or the half-lit edge of a field, is too thin for that. It shows in this many places along
/// a row or a column, whose [`robust_scale`] noise takes to `STRIPED` once in a thousand times.
const RUN: usize = 22;
const STRIPED: f32 = 1.23;

/// `difference` is one that the `template` has been subtracted in, and `fwhm` is its seeing.
pub fn anchor(template: &Frame, difference: &Difference, fwhm: f64) -> Result<Frame<'static>> {
    let (dim, share, fwhm) = (template.dim(), difference.reference_share, fwhm.clamp(1.0, 50.0));
    same_shape(dim, difference.frame.dim())?;
    let Matched { flux, weight } = Matched::new(difference, fwhm, LEAST_COVERAGE as f32);
    let pulls = Zip::from(&flux).and(&weight).map_collect(|f, w| f * (w / (1.0 + share)).sqrt());
    // All of the excess is the template's.
    let raised =
        |scale: f32| (1.0 + (scale * scale - 1.0) * (1.0 + share) / share.max(1e-6)).sqrt();
    let step = (SPACING * fwhm).ceil() as usize;
    let counts = [dim.0, dim.1].map(|n| (n as f64 / (NODES * fwhm)).ceil() as usize);
    let mut nodes = Array2::zeros(counts);
    Zip::indexed(&mut nodes).par_for_each(|(row, column), factor| {
        let at =
            [(2 * row + 1) * dim.0 / (2 * counts[0]), (2 * column + 1) * dim.1 / (2 * counts[1])];
        let Window { y, x } = Window::around(at, (REACH * fwhm) as usize, dim);
        let places = y.step_by(step).flat_map(|y| x.clone().step_by(step).map(move |x| [y, x]));
        *factor = raised(robust_scale(places.map(|p| pulls[p])));
    });
    let mut factors = Array2::zeros(dim);
    Enlarged::covering(nodes.view(), dim).add_to(&mut factors, 1.0);
    for axis in [Axis(0), Axis(1)] {
        Zip::from(factors.lanes_mut(axis)).and(pulls.lanes(axis)).par_for_each(|mut own, pulls| {
            let runs = pulls.len() / (RUN * step);
            for run in (0..runs).map(|i| i * pulls.len() / runs..(i + 1) * pulls.len() / runs) {
                let scale = robust_scale(run.clone().step_by(step).map(|i| pulls[i]));
                if scale > STRIPED {
                    own.slice_mut(s![run]).mapv_inplace(|factor| factor.max(raised(scale)));
                }
            }
        });
    }
    let planes =
        [Array2::zeros(dim), &template.error * &factors, &template.white_error() * &factors];
    Ok(Frame::correlated(planes, template.mask.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{plain_difference, star_field};

    #[test]
    fn errors_rise_along_a_seam_and_not_on_a_star() {
        let mut frame = star_field(&[[100.0, 150.0, 3000.0]], 200, 3.0, 1);
        frame.data.row_mut(60).mapv_inplace(|value| value + 20.0);
        let difference = Difference { reference_share: 1.0, ..plain_difference(frame) };
        let errors = anchor(&star_field(&[], 200, 3.0, 2), &difference, 3.0).unwrap().error;
        assert!(errors.row(60).iter().all(|&error| error > 6.0));
        assert_eq!(errors[[150, 100]], 3.0);
    }
}
