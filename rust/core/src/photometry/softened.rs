//! Weights between those of a PSF and those of an aperture, for light that the kernel has misplaced.
//!
//! A flux is a sum of pixels with weights `u`, which gives one for the source's profile and zero for
//! its neighbours'. The best `u` has the least variance from the pixels' noise and from the flows of
//! [`crate::difference::mismatch`] together. Without flows it is the PSF fit's. With large ones it is
//! level wherever there is starlight, as an aperture is.

use super::linear::{Linear, pairwise};
use crate::difference::mismatch::{Borders, Mismatch, deformations};
use crate::numeric::simd::{add_scaled, dot};

/// A source has more flow than its epoch only as far as a deformation is beyond this many sigma.
const UNUSUAL: f64 = 3.0;
/// The weights are improved while the flows, or the last step, make up this share of the variance.
const WORTH: f64 = 0.01;
const MOST_STEPS: usize = 30;

/// The flows in one fit. Fluxes and light are in units of the error that a `weight` of one stands for.
pub struct Flows<'a> {
    linear: &'a Linear<'a>,
    weight: &'a [f32],
    pub borders: Borders,
    /// The square of the epoch's flow, and what the source's own residual shows beyond that.
    usual: f64,
    own: f64,
    /// What the light changes by when it moves by the epoch's RMS, along x and along y.
    moves: [Vec<f32>; 2],
    /// The residual, less what a small shift of the light explains.
    pub unshifted: Vec<f32>,
}

impl<'a> Flows<'a> {
    /// `light` is all that there is on the window, whose rows have this `width`.
    /// `residual` is that of the `linear` fit, and `longest` the shift that is still small.
    pub fn new(
        linear: &'a Linear<'a>,
        weight: &'a [f32],
        (light, width): (&[f32], usize),
        residual: &[f32],
        mismatch: Mismatch,
        longest: f64,
    ) -> Self {
        let (borders, usual) = (Borders::new(light, width), f64::from(mismatch.flow).powi(2));
        let (mut own, mut unshifted) = (0.0f64, residual.to_vec());
        let shapes = deformations(light, width);
        let moves =
            [0, 1].map(|axis| shapes[axis].iter().map(|v| mismatch.shift * v).collect::<Vec<_>>());
        for (number, shape) in shapes.iter().enumerate() {
            let shape = linear.solve(shape).1;
            let weights = pairwise(&shape, weight, |shape, weight| shape * weight);
            let (amount, noise) = (dot(&weights, residual), dot(&weights, &shape));
            if noise > 0.0 {
                let flows = borders.variance(&weights).max(f64::MIN_POSITIVE);
                let moved: f64 = moves.iter().map(|shape| dot(shape, &weights).powi(2)).sum();
                let expected = noise + moved + usual * flows;
                own = own.max((amount * amount - UNUSUAL.powi(2) * expected) / flows);
                if number < 2 && amount * amount > UNUSUAL.powi(2) * noise {
                    let shift = (amount / noise).clamp(-longest, longest);
                    add_scaled(&mut unshifted, -shift as f32, &shape);
                }
            }
        }
        Self { linear, weight, borders, usual, own, moves, unshifted }
    }

    /// The variance that misplaced light gives to a sum with these `weights`. Only this `share` of
    /// the source's own flows counts.
    pub fn variance(&self, weights: &[f32], share: f64) -> f64 {
        let moved: f64 = self.moves.iter().map(|shape| dot(shape, weights).powi(2)).sum();
        (self.usual + share * self.own) * self.borders.variance(weights) + moved
    }

    /// Better weights than `plain`, if there are any. `sky` is the variance of a level under the
    /// source. They are found by conjugate gradients, among those that keep the constraints.
    pub fn soften(&self, plain: &[f32], sky: f64) -> Option<Vec<f32>> {
        let flow = (self.usual + self.own) as f32;
        let covariance = |u: &[f32]| {
            let level = (sky * f64::from(u.iter().sum::<f32>())) as f32;
            let mut sums =
                pairwise(u, self.weight, |u, w| if w > 0.0 { u / w + level } else { 0.0 });
            add_scaled(&mut sums, flow, &self.borders.covariance(u));
            for shape in &self.moves {
                add_scaled(&mut sums, dot(shape, u) as f32, shape);
            }
            sums
        };
        let mut slope = covariance(plain);
        let mut variance = dot(plain, &slope);
        if self.variance(plain, 1.0) < 10.0 * WORTH * variance {
            return None;
        }
        let (mut weights, mut direction) = (plain.to_vec(), vec![0.0; plain.len()]);
        let (mut last, mut small) = (f64::INFINITY, 0);
        for _ in 0..MOST_STEPS {
            slope = self.linear.solve(&slope).1;
            let free = pairwise(&slope, self.weight, |slope, weight| slope * weight);
            let power = dot(&free, &slope);
            let kept = (power / last) as f32;
            direction = pairwise(&direction, &free, |before, free| kept * before - free);
            let response = covariance(&direction);
            let step = power / dot(&direction, &response);
            if !(step > 0.0 && step.is_finite()) {
                break;
            }
            add_scaled(&mut weights, step as f32, &direction);
            add_scaled(&mut slope, step as f32, &response);
            (variance, last) = (variance - step * power, power);
            // Conjugate gradients stall for a step now and then.
            small = if step * power < WORTH * variance { small + 1 } else { 0 };
            if small == 3 {
                break;
            }
        }
        Some(weights)
    }
}
