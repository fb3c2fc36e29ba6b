//! The starlight that was subtracted from a frame, in one byte for each pixel.
//!
//! Photometry needs it only for weights and errors, where a few percent do not matter.

use ndarray::ArrayView2;

use crate::frame::{Plane, Window};
use crate::numeric::planes::{build, row};
use crate::numeric::simd::ln;

/// The codes for each factor of e. The last code then stands for 340 000 units.
const STEPS: f32 = 20.0;

/// A code `c` stands for `unit * (exp(c / 20) - 1)` above the sky, in the reference's units.
#[derive(Debug, Clone)]
pub struct Starlight<'a> {
    pub codes: Plane<'a, u8>,
    pub unit: f32,
}

impl Starlight<'_> {
    /// `unit` is the noise of a pixel. What is below the sky counts as zero.
    pub fn new(light: ArrayView2<f32>, unit: f32) -> Self {
        let codes = build(
            light.dim(),
            #[inline(always)]
            |y, out: &mut [u8]| {
                for (code, value) in out.iter_mut().zip(row(light, y)) {
                    *code = (STEPS * ln(f64::from(1.0 + value.max(0.0) / unit)) as f32 + 0.5) as u8;
                }
            },
        );
        Self { codes: codes.into(), unit }
    }

    /// The light on the pixels of `window`, row by row.
    pub fn on(&self, window: &Window) -> Vec<f32> {
        static VALUES: std::sync::LazyLock<[f32; 256]> =
            std::sync::LazyLock::new(|| std::array::from_fn(|c| (c as f32 / STEPS).exp_m1()));
        let (values, codes) = (&*VALUES, self.codes.slice(window.slice()));
        codes.iter().map(|&code| self.unit * values[usize::from(code)]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn light_comes_back_within_half_a_step() {
        let light = ndarray::array![[-50.0, 0.0, 7.0, 900.0, 2e6]];
        let back = Starlight::new(light.view(), 10.0).on(&Window { y: 0..1, x: 0..5 });
        for (back, light) in back.into_iter().zip(light.mapv(|light| light.max(0.0))) {
            assert!((back - light).abs() <= 0.026 * (light + 10.0), "{back}");
        }
    }
}
