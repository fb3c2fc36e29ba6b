//! Resampling onto a coarser grid, by averages. Interpolation would skip pixels, and so alias both
//! the noise and the stars.
//!
//! The weight of a pixel is its share of an output pixel's square, after a Gaussian blur. Those
//! shares sum to one over the output pixels, so flux is conserved.

use ndarray::{Array2, Zip};

use crate::align::register::Transform;
use crate::difference::noise::{covariances, smoothing};
use crate::flags::{ESTIMATED, OUTSIDE};
use crate::frame::Frame;

/// The least sigma of the blur, in the frame's pixels. Then the weights of an output pixel sum to
/// the same within 0.1%, wherever it lies on them.
const LEAST_BLUR: f64 = 0.6;
/// The blur is followed to this many sigma, and tabulated in this many steps.
const REACH: f64 = 3.5;
const STEPS: usize = 1024;
/// Flags pass to an output pixel from those with this share of the highest weight.
const FLAGGING: f32 = 0.03;

/// The frame on the reference's grid, blurred by a sigma of at least `blur` of the grid's pixels.
pub fn average(frame: &Frame, transform: &Transform, blur: f64) -> Frame<'static> {
    let (grid, area, (ny, nx)) = (transform.grid(), transform.pixel_area(), frame.dim());
    let sigma = blur.max(LEAST_BLUR / area.sqrt());
    let reach = 0.5 + REACH * sigma;
    let share = |step: usize| {
        let below = |edge: f64| {
            let offset = edge - reach * step as f64 / STEPS as f64;
            0.5 * libm::erf(offset / (sigma * std::f64::consts::SQRT_2))
        };
        (below(0.5) - below(-0.5)) as f32
    };
    let shares: Vec<f32> = (0..=STEPS).map(share).collect();
    let weight = |offset: f64| {
        shares.get((offset.abs() / reach * STEPS as f64 + 0.5) as usize).copied().unwrap_or(0.0)
    };
    let flagging = FLAGGING * shares[0] * shares[0];
    let gain = correlated_gain(smoothing(frame), area * (sigma * sigma + 1.0 / 12.0));
    let pixels = frame.slices();

    let [mut data, mut error, mut white] = [(); 3].map(|()| Array2::zeros(grid));
    let mut mask = Array2::from_elem(grid, OUTSIDE);
    let out = Zip::indexed(&mut data).and(&mut error).and(&mut white).and(&mut mask);
    out.par_for_each(|(row, column), data, error, white, mask| {
        let point = [column as f64, row as f64];
        let ([x0, y0], [[a, b], [c, d]]) = (transform.to_frame(point), transform.jacobian(point));
        if !((0.0..nx as f64).contains(&x0) && (0.0..ny as f64).contains(&y0)) {
            return;
        }
        let span = |centre: f64, side: f64, n: usize| {
            let half = (reach * side).min(n as f64);
            (centre - half).ceil() as isize..=(centre + half).floor() as isize
        };
        let inverse = (a * d - b * c).recip();
        let (mut total, mut value, mut variance, mut power, mut flags) = (0.0, 0.0, 0.0, 0.0, 0);
        for y in span(y0, c.abs() + d.abs(), ny) {
            for x in span(x0, a.abs() + b.abs(), nx) {
                let (dx, dy) = ((x as f64 - x0) * inverse, (y as f64 - y0) * inverse);
                let own = weight(d * dx - b * dy) * weight(a * dy - c * dx);
                let within = (0..nx as isize).contains(&x) && (0..ny as isize).contains(&y);
                let i = if within { y as usize * nx + x as usize } else { 0 };
                let bits = if within { pixels.mask[i] } else { OUTSIDE };
                flags |= if own > flagging { bits & !ESTIMATED } else { 0 };
                if crate::flags::usable(bits & !crate::flags::SATURATED) {
                    let (own, square) = (f64::from(own), f64::from(pixels.white[i]).powi(2));
                    (total, value) = (total + own, value + own * f64::from(pixels.data[i]));
                    (variance, power) = (variance + own * own * square, power + own * square);
                }
            }
        }
        *mask = flags;
        if total > 0.0 {
            *data = (area * value / total) as f32;
            *white = (area * power / total).sqrt() as f32;
            *error = ((area * gain * variance.sqrt() / total) as f32).min(*white);
        }
    });
    Frame::correlated([data, error, white], mask)
}

/// The error of a mean whose weights have this `variance` along each axis, over that for white
/// noise of the same power. The weights are taken as a Gaussian.
fn correlated_gain(smoothing: f32, variance: f64) -> f64 {
    let shared = covariances(smoothing).into_iter().enumerate().map(|(lag, covariance)| {
        let both = if lag == 0 { 1.0 } else { 2.0 };
        both * covariance * (-((lag * lag) as f64) / (4.0 * variance)).exp()
    });
    shared.sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::align::resample::resample;
    use crate::testing::{normal_noise, rms, star_field, with_error};

    fn turned(size: usize) -> Transform {
        Transform::affine(
            |[x, y]| [2.0 * x - 1.14 * y + 250.3, 1.14 * x + 2.0 * y + 9.6],
            (size, size),
        )
    }

    #[test]
    fn a_sharp_star_keeps_its_flux_and_its_place_at_any_phase() {
        for step in 0..5 {
            let (x, y) = (10.0 + 0.21 * f64::from(step), 10.0 + 0.13 * f64::from(step));
            let [u, v] = turned(21).to_frame([x, y]);
            let mut frame = star_field(&[[u, v, 1e9]], 320, 2.0, 1);
            frame.data -= 100.0;
            let out = average(&frame, &turned(21), 0.5).data;
            let moment: f32 = out.indexed_iter().map(|((_, i), light)| light * i as f32).sum();
            assert!((out.sum() / 1e9 - 1.0).abs() < 1e-3, "{}", out.sum());
            assert!((f64::from(moment / out.sum()) - x).abs() < 2e-3);
        }
    }

    #[test]
    fn errors_match_the_scatter_of_pixels_and_of_their_sums() {
        let plain = with_error(normal_noise((700, 700), 1), 1.0);
        let correlated = resample(&plain, &Transform::shift(2.5, 2.5, (690, 690)));
        for (frame, blur) in [(&plain, 0.0), (&correlated, 0.0), (&correlated, 0.7)] {
            let out = average(frame, &turned(200), blur);
            assert!(out.mask.iter().all(|&flags| flags == 0));
            assert!((rms(out.error.iter()) / rms(out.data.iter()) - 1.0).abs() < 0.03);
            // An output pixel holds the noise of 5.3 independent ones.
            assert!((rms(out.white_error().iter()) / 5.3f64.sqrt() - 1.0).abs() < 1e-3);
        }
    }
}
