//! A frame's stars, each with its neighbours subtracted, as departures from a PSF.

use ndarray::{Array2, Zip};
use rayon::prelude::*;

use super::Psf;
use crate::align::resample::shifted;
use crate::align::stars::Star;
use crate::flags;
use crate::frame::{Frame, Window, nearest_pixel};
use crate::numeric::filter::spread;
use crate::numeric::fit::Sample;
use crate::numeric::linalg::LeastSquares;
use crate::numeric::stats::{median_and_sigma, median_of};

/// The fit of the PSF to one star.
#[derive(Clone, Copy)]
pub struct Placement {
    pub x: f64,
    pub y: f64,
    pub flux: f64,
    sky: f32,
    /// The scatter of the sky around it, from noise and from faint neighbours.
    crowding: f32,
}

/// One star less the Moffat, centred, in units of the Moffat's peak.
pub struct Stamp {
    pub position: (f64, f64),
    pub extra: Array2<f32>,
    pub weight: Array2<f32>,
    /// The core as it was measured, with no interpolation, at its offsets from the centre.
    pub core: Vec<Sample>,
    /// Reduced chi-square of the core about the PSF, from the pixels' errors.
    pub chi2: f64,
    /// The mean weighted square of the core's residual about the PSF.
    misfit: f64,
}

pub struct Field<'a, 'f> {
    pub frame: &'a Frame<'f>,
    stars: &'a [Star],
    /// One for each of the `stars`.
    pub placements: Vec<Placement>,
    /// The frame less all its stars.
    pub left: Array2<f32>,
    /// Whether a star's flux is from the sum of its core. A fitted flux would hide the errors of an
    /// undersampled PSF that change with the phase.
    pub by_sum: bool,
    /// The radius of a stamp, and of the core that is fitted.
    radius: usize,
    core: f64,
}

impl<'a, 'f> Field<'a, 'f> {
    pub fn new(frame: &'a Frame<'f>, stars: &'a [Star], radius: usize, core: f64) -> Self {
        let start =
            |&Star { x, y, flux, .. }: &Star| Placement { x, y, flux, sky: 0.0, crowding: 0.0 };
        let placements = stars.iter().map(start).collect();
        Self { frame, stars, placements, left: frame.data.to_owned(), by_sum: false, radius, core }
    }

    /// The pixels of a star's stamp, and its light there.
    fn model(&self, psf: &Psf, star: &Placement) -> Option<(Window, Array2<f32>)> {
        let at = nearest_pixel(star.x, star.y, self.frame.dim())?;
        let window = Window::around(at, self.radius + 3, self.frame.dim());
        let light = render(psf, star.x, star.y, &window) * star.flux as f32;
        Some((window, light))
    }

    /// Sets `left` to the frame less all stars, with this PSF.
    pub fn subtract(&mut self, psf: &Psf) {
        self.left.assign(&self.frame.data);
        for some in self.placements.chunks(64) {
            let models: Vec<_> = some.par_iter().filter_map(|star| self.model(psf, star)).collect();
            for (window, light) in models {
                self.left.slice_mut(window.slice()).scaled_add(-1.0, &light);
            }
        }
    }

    /// The stamps of the first `most` stars that `psf` can be fitted to. If `anchored`, their
    /// centres agree on the whole with those of the stars' list, and not with the PSF's.
    pub fn observe(&mut self, psf: &Psf, most: usize, anchored: bool) -> Vec<Stamp> {
        self.subtract(psf);
        let (mut fits, mut next) = (Vec::new(), 0);
        while fits.len() < most && next < self.stars.len() {
            let some = next..self.stars.len().min(next + most - fits.len());
            next = some.end;
            fits.par_extend(some.into_par_iter().filter_map(|i| Some((i, self.fit(psf, i)?))));
        }
        if anchored {
            let dx = median_of(fits.iter().map(|(i, fit)| self.stars[*i].x - fit.x));
            let dy = median_of(fits.iter().map(|(i, fit)| self.stars[*i].y - fit.y));
            fits.iter_mut().for_each(|(_, fit)| (fit.x, fit.y) = (fit.x + dx, fit.y + dy));
        }
        let mut stamps: Vec<_> =
            fits.par_iter().filter_map(|(i, fit)| self.stamp(psf, *i, fit)).collect();
        let scale = median_of(fits.iter().map(|(i, fit)| fit.flux / self.stars[*i].flux));
        if scale.is_finite() {
            self.placements
                .iter_mut()
                .zip(self.stars)
                .for_each(|(one, star)| one.flux = scale * star.flux);
        }
        fits.into_iter().for_each(|(i, fit)| self.placements[i] = fit);
        let typical = median_of(stamps.iter().map(|stamp| stamp.misfit)).max(1.0);
        // A blend or a galaxy fits worse than the others, and gets less weight.
        for stamp in &mut stamps {
            let factor = (stamp.misfit / typical).max(1.0).powi(-2);
            stamp.weight *= factor as f32;
            stamp.core.iter_mut().for_each(|sample| sample.weight *= factor);
        }
        stamps
    }

    /// Linear fits of the PSF and its two slopes to the core of star `i`, until it stops moving.
    fn fit(&self, psf: &Psf, i: usize) -> Option<Placement> {
        let (mut star, frame) = (self.placements[i], self.frame);
        let (window, own) = self.model(psf, &star)?;
        let at = nearest_pixel(star.x, star.y, frame.dim())?;
        let within = |p: [usize; 2], radius: f64| {
            (p[1] as f64 - star.x).powi(2) + (p[0] as f64 - star.y).powi(2) < radius * radius
        };
        let measured = |p: &[usize; 2]| flags::measured(frame.mask[*p]);
        let near = Window::around(at, self.core.ceil() as usize, frame.dim());
        let core: Vec<_> =
            near.pixels().filter(measured).filter(|&p| within(p, self.core)).collect();
        let whole = Window::around(at, 1, frame.dim()).pixels().all(|p| measured(&p));
        if !whole || (core.len() as f64) < 2.6 * self.core * self.core {
            return None;
        }
        let ring =
            window.pixels().filter(measured).filter(|&p| !within(p, self.radius as f64 - 1.0));
        (star.sky, star.crowding) =
            median_and_sigma(&mut ring.map(|p| self.left[p]).collect::<Vec<_>>());
        let index = |p: [usize; 2], of: &Window| [p[0] - of.y.start, p[1] - of.x.start];
        for _ in 0..5 {
            const STEP: f64 = 0.01;
            let [here, right, above] = [[0.0, 0.0], [STEP, 0.0], [0.0, STEP]]
                .map(|[dx, dy]| render(psf, star.x + dx, star.y + dy, &near));
            // Equal weights give a bright star and a faint one the same amplitude for their flux.
            let (mut linear, mut sums) = (LeastSquares::new(3), [0.0; 2]);
            for &p in &core {
                let [here, right, above] =
                    [&here, &right, &above].map(|one| f64::from(one[index(p, &near)]));
                let value = self.left[p] + own[index(p, &window)] - star.sky;
                sums = [sums[0] + f64::from(value), sums[1] + here];
                linear.add(
                    &[here, (right - here) / STEP, (above - here) / STEP],
                    value.into(),
                    1.0,
                );
            }
            let [flux, along_x, along_y] = linear.solve()?[..] else { return None };
            let [dx, dy] = [along_x, along_y].map(|along| (along / flux).clamp(-0.5, 0.5));
            let flux = if self.by_sum { sums[0] / sums[1] } else { flux };
            (star.flux, star.x, star.y) = (flux, star.x + dx, star.y + dy);
            if !flux.gt(&0.0) || dx.hypot(dy) < 0.01 {
                break;
            }
        }
        let moved = (star.x - self.stars[i].x).hypot(star.y - self.stars[i].y);
        (star.flux > 0.0 && moved < 1.0).then_some(star)
    }

    /// The stamp of star `i`, whose new fit is `star`.
    fn stamp(&self, psf: &Psf, i: usize, star: &Placement) -> Option<Stamp> {
        let (frame, radius) = (self.frame, self.radius);
        let (window, before) = self.model(psf, &self.placements[i])?;
        let table = psf.table_at(star.x, star.y);
        let amplitude = star.flux as f32 / (psf.moffat_flux as f32 + table.sum());
        let light = (before + self.left.slice(window.slice()) - star.sky) / amplitude;
        let left = &light - render(psf, star.x, star.y, &window) * (star.flux as f32 / amplitude);

        let (side, middle) = (2 * radius + 1, (table.nrows() / 2) as f64 - radius as f64);
        let (y0, x0) = (window.y.start, window.x.start);
        let corner = |centre: f64, start: usize| centre - (radius + start) as f64;
        let centred = shifted(left.view(), corner(star.x, x0), corner(star.y, y0), (side, side));
        let known = shifted(table.view(), middle, middle, (side, side));
        let whole = psf.moffat_on(-(radius as f64), -(radius as f64), (side, side)) + &known;
        let peak = whole.fold(0.0f32, |a, &b| a.max(b));
        // A floor on the errors: real stars differ by a percent of a pixel's light, or 1e-4 of their
        // peak.
        let weigh = |p: [usize; 2], light: f32| {
            let noise = frame.error[p].max(star.crowding) / amplitude;
            (noise.powi(2) + (0.01 * light).powi(2) + (1e-4 * peak).powi(2)).recip()
        };
        let usable = spread(frame.mask.slice(window.slice()), 2).mapv(flags::usable);
        let (mut extra, mut weight) = (Array2::zeros((side, side)), Array2::zeros((side, side)));
        let (mut misfit, mut count) = (0.0, 0.0);
        Zip::indexed(&mut extra).and(&mut weight).for_each(|at, extra, weight| {
            let (dx, dy) = (at.1 as f64 - radius as f64, at.0 as f64 - radius as f64);
            let (x, y) = (star.x + dx - x0 as f64, star.y + dy - y0 as f64);
            let Some(p) = nearest_pixel(x, y, window.dim()).filter(|&p| usable[p]) else { return };
            (*extra, *weight) = (centred[at] + known[at], weigh([y0 + p[0], x0 + p[1]], whole[at]));
            if dx * dx + dy * dy < self.core * self.core {
                (misfit, count) = (misfit + f64::from(*weight * centred[at].powi(2)), count + 1.0);
            }
        });

        let (mut core, mut chi2) = (Vec::new(), 0.0);
        for (p, (&value, &miss)) in window.pixels().zip(light.iter().zip(&left)) {
            let (x, y) = (p[1] as f64 - star.x, p[0] as f64 - star.y);
            if x * x + y * y < self.core * self.core && flags::measured(frame.mask[p]) {
                core.push(Sample {
                    x,
                    y,
                    value: value.into(),
                    weight: weigh(p, value - miss).into(),
                });
                chi2 += f64::from(miss / (frame.error[p] / amplitude).max(1e-7 * peak)).powi(2);
            }
        }
        let chi2 = chi2 / (core.len() as f64 - 3.0).max(1.0);
        let position = (star.x, star.y);
        (count > 0.0).then(|| Stamp { position, extra, weight, core, chi2, misfit: misfit / count })
    }
}

fn render(psf: &Psf, x: f64, y: f64, window: &Window) -> Array2<f32> {
    psf.render(x, y, [window.y.start as isize, window.x.start as isize], window.dim())
}
