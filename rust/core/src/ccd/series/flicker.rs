//! Pixels that are off in more frames than chance allows.

use std::collections::BTreeMap;

use ndarray::Array2;

use super::hits;
use crate::flags::{COSMIC, DEFECTIVE};
use crate::frame::{Frame, Window};
use crate::numeric::planes::zeros;

/// A spike is this many sigma high. A pixel's spikes together must be as many sigma too sharp.
const SPIKE: f32 = 4.0;

pub struct Flicker {
    /// In how many frames each pixel was a hit.
    hits: Array2<u16>,
    /// The number of a pixel's weaker spikes, and the sum of their sharpness.
    spikes: BTreeMap<[usize; 2], (u16, f32)>,
}

impl Flicker {
    pub fn new(dim: (usize, usize)) -> Self {
        Self { hits: zeros(dim), spikes: BTreeMap::new() }
    }

    /// The `residual` has its hits flagged, and stars of at least this `fwhm`.
    pub fn add(&mut self, residual: &Frame, fwhm: f64) {
        self.hits
            .zip_mut_with(&residual.mask, |hits, flags| *hits += u16::from(flags & COSMIC != 0));
        for (at, sharpness) in hits::spikes(residual, fwhm, SPIKE) {
            let (count, sum) = self.spikes.entry(at).or_default();
            (*count, *sum) = (*count + 1, *sum + sharpness);
        }
    }

    /// The flags of the pixels.
    pub fn defects(&self) -> Array2<u16> {
        let mut counts = self.hits.clone();
        for (&at, &(spikes, sum)) in &self.spikes {
            let (hits, all) = (f32::from(counts[at]), counts[at] + spikes);
            if sum + SPIKE * hits > SPIKE * f32::from(all).sqrt() {
                counts[at] = all;
            }
        }
        let least = defective_from(&counts);
        // A hit takes in a neighbour now and then, which says nothing about that neighbour.
        let own = |at: [usize; 2]| {
            Window::around(at, 1, counts.dim()).pixels().all(|p| counts[p] / 2 < counts[at])
        };
        let is_defective = |at: [usize; 2]| counts[at] >= least && own(at);
        Array2::from_shape_fn(
            counts.dim(),
            |(y, x)| if is_defective([y, x]) { DEFECTIVE } else { 0 },
        )
    }
}

/// The number of hits that marks a pixel as defective. The rate of chance is that of the others.
fn defective_from(hits: &Array2<u16>) -> u16 {
    let mut least = u16::MAX;
    loop {
        let sum = hits.iter().filter(|&&own| own < least).map(|&own| f64::from(own)).sum::<f64>();
        match least_hits(sum / hits.len() as f64, hits.len()) {
            fewer if fewer < least => least = fewer,
            _ => return least,
        }
    }
}

/// The number of hits that chance gives to less than one of so many `pixels`, if each expects
/// `rate`; and at least two.
fn least_hits(rate: f64, pixels: usize) -> u16 {
    // The Poisson chance of n or more is at most rate^n / n!.
    let mut expected = pixels as f64 * rate;
    let rare = |hits: &u16| {
        expected *= rate / f64::from(*hits);
        expected < 1.0
    };
    (2..u16::MAX).find(rare).unwrap_or(u16::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::star_field;

    #[test]
    fn a_weak_pixel_that_flickers_is_defective_and_a_star_that_does_is_not() {
        let mut flicker = Flicker::new((100, 100));
        for seed in 0..16 {
            let on = f64::from(u8::from(seed % 2 == 0));
            let mut frame = star_field(&[[30.0, 30.0, 200.0 * on]], 100, 2.1, seed);
            frame.data -= 100.0;
            frame.data[[70, 70]] += 6.0 * frame.error[[70, 70]] * on as f32;
            assert!(on == 0.0 || frame.data[[30, 30]] > SPIKE * frame.error[[30, 30]]);
            flicker.add(&frame, 2.1);
        }
        let defects = flicker.defects();
        let found: Vec<_> = defects.indexed_iter().filter(|one| *one.1 != 0).collect();
        assert_eq!(found, [((70, 70), &DEFECTIVE)]);
    }
}
