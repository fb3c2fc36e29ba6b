//! Stars of any shape, found by correlation with their template and centred by fits of it.
//!
//! A ring or a pair correlates with itself at other offsets too. So the stars are fitted brightest
//! first, and each is subtracted before the next.

use ndarray::{Array2, Zip, s};

use super::Star;
use super::peaks::{THRESHOLD, spread_out};
use super::template::Template;
use crate::align::resample::shifted;
use crate::flags::{self, SATURATED};
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::filter::{box_taps, local_maxima, smooth};
use crate::numeric::linalg::Solver;
use crate::numeric::planes::{binned, build, pairwise, row};
use crate::numeric::simd::{self, weighted_sum};

/// The template must explain this share of the variance that is not noise, at first. One image of
/// a pair, fitted by the other, explains 0.25.
const BLENDED: f64 = 0.4;
/// The same once all neighbours are subtracted.
const ALONE: f64 = 0.7;

/// Up to `most` stars, brightest first.
pub fn find(frame: &Frame, template: &Template, most: usize) -> Vec<Star> {
    let moved = |dx: f64, dy: f64| shifted(template.image.view(), -dx, -dy, template.image.dim());
    let slopes = [[0.25, 0.0], [0.0, 0.25]].map(|[dx, dy]| (moved(dx, dy) - moved(-dx, -dy)) * 2.0);
    let mut field =
        Field { frame, template, slopes, left: without_spikes(frame), floor: frame.error_floor() };
    // Half of the candidates may be other offsets of the same stars.
    let (all, tries) = (field.candidates().into_iter(), most.max(50).saturating_mul(2));
    let mut candidates = spread_out(all, frame.dim(), tries, |at, height| Some((at, height)));
    candidates.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut found = Vec::new();
    for ([y, x], _) in candidates {
        if let Some(star) = field.fit(x as f64 + 0.5, y as f64 + 0.5, BLENDED) {
            field.add(&star, -1.0);
            found.push(star);
        }
    }
    let mut stars = Vec::new();
    for first in found {
        field.add(&first, 1.0);
        let again = field.fit(first.x, first.y, ALONE);
        field.add(&again.unwrap_or(first), -1.0);
        stars.extend(again.filter(|star| field.is_whole(star)));
    }
    stars.sort_by(|a, b| b.flux.total_cmp(&a.flux));
    let places = stars.into_iter().map(|star| ([star.y as usize, star.x as usize], star));
    let mut stars = spread_out(places, frame.dim(), most, |_, star| Some(star));
    stars.sort_by(|a, b| b.flux.total_cmp(&a.flux));
    stars
}

/// The frame's values, each cut to what its neighbours allow a star of 1.2 px: they have 12% of it.
fn without_spikes(frame: &Frame) -> Array2<f32> {
    let (ny, nx) = frame.dim();
    build((ny, nx), |y, out| {
        let line = |y: usize| row(frame.data.view(), y);
        out.copy_from_slice(line(y));
        if y < 2 || y + 2 >= ny {
            return;
        }
        let ([a, b, own, c, d], error) =
            ([y - 2, y - 1, y, y + 1, y + 2].map(line), row(frame.error.view(), y));
        for x in 2..nx.saturating_sub(2) {
            let sky = a[x].min(d[x]).min(own[x - 2]).min(own[x + 2]);
            let beside = 0.5 * (b[x] + c[x]).min(own[x - 1] + own[x + 1]);
            if own[x] - sky > (beside - sky).max(0.0) / 0.12 + 5.0 * error[x] {
                out[x] = beside;
            }
        }
    })
}

fn flat(image: &Array2<f32>) -> &[f32] {
    image.as_slice().expect("new arrays are row-major")
}

struct Field<'a, 'f> {
    frame: &'a Frame<'f>,
    template: &'a Template,
    /// The frame less the stars that were found.
    left: Array2<f32>,
    /// How the template changes as it moves in x and in y.
    slopes: [Array2<f32>; 2],
    floor: f32,
}

impl Field<'_, '_> {
    fn radius(&self) -> usize {
        self.template.image.nrows() / 2
    }

    /// The maxima of the correlation and their significance, highest first. They are sought in
    /// squares of 2 x 2 pixels, with a template of zero mean, which ignores the sky.
    fn candidates(&self) -> Vec<([usize; 2], f32)> {
        let sum = |counting: bool| {
            binned(self.frame.dim(), 2, |y, sums| {
                let pixels = row(self.left.view(), y).iter().zip(row(self.frame.mask.view(), y));
                for (sum, (&value, &flags)) in sums.iter_mut().zip(pixels) {
                    if flags::usable(flags & !SATURATED) {
                        *sum += if counting { 1.0 } else { value };
                    }
                }
            })
        };
        let (light, count, half) = (sum(false), sum(true), self.radius().div_ceil(2));
        let [near, total] = [&light, &count].map(|plane| smooth(plane.view(), &box_taps(2 * half)));
        let level = pairwise(near.view(), total.view(), |light, count| light / count.max(1e-3));
        let ((ny, nx), side) = (light.dim(), 2 * half + 1);
        let mut padded = Array2::zeros((ny + side, nx + side));
        padded.slice_mut(s![half..half + ny, half..half + nx]).assign(&(light - level * count));

        let corner = self.radius() as f64 - (2 * half) as f64 - 0.5;
        let fine = shifted(self.template.image.view(), corner, corner, (2 * side, 2 * side));
        let square = |(y, x)| fine.slice(s![2 * y..2 * y + 2, 2 * x..2 * x + 2]).sum();
        let mut filter = Array2::from_shape_fn((side, side), |at: (usize, usize)| square(at));
        filter -= filter.mean().unwrap_or(0.0);
        filter /= 2.0 * self.frame.typical_error() * filter.mapv(|tap| tap * tap).sum().sqrt();
        let map = build((ny, nx), |y, out| {
            let mut line = vec![0.0; nx];
            for i in 0..side {
                weighted_sum(&mut line, row(padded.view(), y + i), row(filter.view(), i), 1);
                out.iter_mut().zip(&line).for_each(|(out, term)| *out += term);
            }
        });
        let found = local_maxima(map.view(), THRESHOLD).into_iter();
        let mut peaks: Vec<_> = found.map(|at| (at.map(|i| 2 * i), map[at])).collect();
        peaks.sort_by(|a, b| b.1.total_cmp(&a.1));
        peaks
    }

    /// The pixels around a position, and a star of unit flux there.
    fn model(&self, x: f64, y: f64) -> Option<(Window, Array2<f32>)> {
        let at = nearest_pixel(x, y, self.frame.dim())?;
        let window = Window::around(at, self.radius(), self.frame.dim());
        let image = self.placed(&self.template.image, x, y, &window);
        Some((window, image))
    }

    fn placed(&self, image: &Array2<f32>, x: f64, y: f64, window: &Window) -> Array2<f32> {
        let corner = |start: usize, centre: f64| (self.radius() + start) as f64 - centre;
        let (x, y) = (corner(window.x.start, x), corner(window.y.start, y));
        shifted(image.view(), x, y, window.dim())
    }

    fn add(&mut self, star: &Star, sign: f32) {
        if let Some((window, image)) = self.model(star.x, star.y) {
            self.left.slice_mut(window.slice()).scaled_add(sign * star.flux as f32, &image);
        }
    }

    /// Whether nine tenths of the star's light are on usable pixels, and none of it is saturated.
    fn is_whole(&self, star: &Star) -> bool {
        let Some((window, image)) = self.model(star.x, star.y) else { return false };
        let (mut seen, mut clipped) = (0.0, 0.0);
        Zip::from(&image).and(self.frame.mask.slice(window.slice())).for_each(|&light, &flags| {
            seen += if flags::usable(flags) { light } else { 0.0 };
            clipped += if flags & SATURATED != 0 { light } else { 0.0 };
        });
        seen > 0.9 && clipped < 0.01
    }

    /// The star near (`x`, `y`), if the template explains this `least` share of the light there.
    ///
    /// Each step is a linear fit of the template, its two slopes and the sky. Equal weights give
    /// bright and faint stars the same centre.
    fn fit(&self, mut x: f64, mut y: f64, least: f64) -> Option<Star> {
        let (start, extent) = ([x, y], self.template.extent);
        let window =
            Window::around(nearest_pixel(x, y, self.frame.dim())?, self.radius(), self.frame.dim());
        let usable =
            self.frame.mask.slice(window.slice()).mapv(|own| f32::from(flags::usable(own)));
        let values = &self.left.slice(window.slice()) * &usable;
        let dot = |a: &Array2<f32>, b: &Array2<f32>| simd::dot(flat(a), flat(b));
        for _ in 0..8 {
            let [own, along_x, along_y] = [&self.template.image, &self.slopes[0], &self.slopes[1]]
                .map(|image| self.placed(image, x, y, &window) * &usable);
            let terms = [&own, &along_x, &along_y, &usable];
            let matrix = Array2::from_shape_fn((4, 4), |(i, j)| dot(terms[i], terms[j]));
            let solver = Solver::new(matrix.view())?;
            let fitted = solver.solve(&terms.map(|term| dot(term, &values)));
            let [flux, along_x, along_y, sky] = fitted[..] else { return None };
            let step = [along_x, along_y].map(|along| (along / flux).clamp(-1.0, 1.0));
            (x, y) = (x + step[0], y + step[1]);
            if !(flux > 0.0 && (x - start[0]).hypot(y - start[1]) < 3.0) {
                return None;
            }
            if step[0].hypot(step[1]) > 0.05 {
                continue;
            }
            let (mut misfit, mut signal, mut variance, mut before) = (0.0, 0.0, 0.0, 0.0);
            let body = 0.02 * own.fold(0.0f32, |a, &b| a.max(b));
            for (p, &light) in window.pixels().zip(&own).filter(|pixel| *pixel.1 > body) {
                let light = f64::from(light);
                let noise = f64::from(self.frame.error[p].max(self.floor)).powi(2);
                misfit += (f64::from(self.left[p]) - sky - flux * light).powi(2) - noise;
                before += light * f64::from(self.frame.data[p] - self.left[p]);
                (signal, variance) = (signal + light * light, variance + noise * light * light);
            }
            let (noise, power) = ((variance / signal).sqrt(), flux * flux * signal);
            let error = |term: usize| noise * solver.covariance(term)[term].sqrt();
            // What is under a tenth of the light that was subtracted there is a misfit of that.
            let sound = flux > f64::from(THRESHOLD) * error(0)
                && power > least * (power + misfit)
                && flux * signal > 0.1 * before
                && nearest_pixel(x, y, self.frame.dim()).is_some();
            let position_error = error(1).hypot(error(2)) / (flux * 2f64.sqrt());
            let (major, minor) = (extent.major, extent.minor);
            return sound.then_some(Star { x, y, flux, position_error, major, minor });
        }
        None
    }
}
