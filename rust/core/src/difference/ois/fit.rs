//! The rounds of a kernel's fit: solve, leave out what is not in both images, and solve again.

use rayon::prelude::*;

use super::Subtractor;
use super::kernel::Kernel;
use super::normal::Site;
use super::reject::{Leniency, clear_pixels};
use super::solve::{Equations, Problem, Shape, supported};
use super::sparse::{Covariances, ORDERS, Refiner};
use crate::align::register::Point;
use crate::error::{Error, Result};
use crate::frame::{Frame, nearest_pixel};

/// The rounds of rejection in stamps. The first kernels are rough, and a transient may have bent
/// them: what they leave of a star or of the host must not be taken for an intruder.
const ROUNDS: [Leniency; 3] = [
    Leniency { light: 0.1, highest: 0.2 },
    Leniency { light: 0.03, highest: 0.0 },
    Leniency { light: 0.0, highest: 0.0 },
];
/// The stars alone give the first kernel if it is good to this share of a flux.
const PLAIN: f64 = 0.02;
/// The reference's noise is corrected for if it has this many times the variance of the frame's.
const NOISY: f64 = 2.0;

pub struct Fit {
    pub kernel: Kernel,
    /// Of stamps; see [`super::sparse::Refined`] and [`Refiner::variances`].
    fluxes: Vec<(usize, f64)>,
    pub witnesses: Option<usize>,
    pub variances: [f64; 2],
}

impl Subtractor {
    pub(super) fn fit(&self, frame: &Frame, fwhm: f64, max_degree: Option<usize>) -> Result<Fit> {
        let site = |tile| Site { tile, reference: &self.reference, basis: &self.basis };
        let (sums, whole): (Vec<_>, Vec<_>) = (self.tiles.par_iter().zip(&self.matrices))
            .map(|(tile, matrix)| {
                let sums = site(tile).sums(matrix, frame);
                let equations = site(tile).equations(&sums, frame);
                (sums, equations)
            })
            .unzip();
        // A transient lies on a galaxy, so the stars' stamps alone give the first kernel.
        let starry: Vec<_> = self.stars.iter().filter_map(|&star| self.stamp_of(star)).collect();
        let on_stars = whole.iter().flatten().filter(|one| starry.contains(&one.tile)).collect();
        let first = self.solve(on_stars, max_degree, false).ok();
        let mut fit = match first.filter(|fit| fit.variances[0] < PLAIN * PLAIN) {
            Some(fit) => fit,
            None => self.solve(whole.iter().flatten().collect(), max_degree, false)?,
        };
        let rounds = if self.has_stamps() { &ROUNDS[..] } else { &ROUNDS[ROUNDS.len() - 1..] };
        for (round, &leniency) in rounds.iter().enumerate() {
            let (model, options) = ((&fit.kernel, &fit.fluxes[..]), &self.options);
            let clear =
                clear_pixels(&self.tiles, &self.reference, frame, model, fwhm, options, leniency);
            let changed: Vec<_> = (self.tiles.par_iter().zip(clear).zip(&sums))
                .map(|((tile, clear), sums)| {
                    let (clear, site, mut sums) = (clear?, site(tile), sums.clone());
                    site.keep(&mut sums, clear.view()).then(|| site.equations(&sums, frame))
                })
                .collect();
            if self.has_stamps() || changed.iter().any(Option::is_some) {
                let kept = changed.iter().zip(&whole).map(|(new, old)| new.as_ref().unwrap_or(old));
                // If rejection has left too little, the kernel before is the best there is.
                fit = self.solve(kept.flatten().collect(), max_degree, round > 0).unwrap_or(fit);
            }
        }
        Ok(fit)
    }

    fn has_stamps(&self) -> bool {
        self.tiles.first().is_some_and(|tile| tile.stamp)
    }

    /// Until it is `flexible`, the kernel of stamps has too few terms to take up a transient.
    fn solve(
        &self,
        tiles: Vec<&Equations>,
        max_degree: Option<usize>,
        flexible: bool,
    ) -> Result<Fit> {
        let (found, needed) = (tiles.iter().map(|tile| tile.pixels).sum(), 3 * self.basis.smooth);
        if found < needed {
            return Err(Error::TooFewPixels { found, needed });
        }
        let (basis, dim, stamps) = (&self.basis, self.reference.dim, self.has_stamps());
        let shape = Shape {
            dim,
            scale_degree: if stamps { 0 } else { self.options.scale_degree },
            flux_scale: self.options.flux_scale,
            order: usize::MAX,
            varying_order: if stamps { ORDERS[0] } else { usize::MAX },
            prior: None,
        };
        let plain =
            |kernel| Fit { kernel, fluxes: Vec::new(), witnesses: None, variances: [0.0; 2] };
        let Some(most) = max_degree else {
            return Problem::new(&tiles, basis, shape)?.tiled_kernel(self.options.tile).map(plain);
        };
        let refiner = || {
            let covariances = self.covariances.get_or_init(|| {
                Covariances::new(basis, self.reference.smoothing, self.options.fwhm)
            });
            let lone = if let [star] = self.stars[..] { self.stamp_of(star) } else { None };
            Refiner { basis, covariances, shape, stamps, lone }
        };
        if !stamps {
            let mut problem = Problem::new(&tiles, basis, shape)?;
            let surface = problem.surface(problem.best_degree(most))?;
            let kernel = surface.kernel(basis, dim)?;
            let (middle, scale) = (tiles[tiles.len() / 2], kernel.flux_scale());
            if scale * scale * middle.reference < NOISY * middle.white {
                return Ok(plain(kernel));
            }
        }
        let refiner = refiner();
        // Only stars show how a kernel varies. It would follow the colours of galaxies instead.
        let starry = |tile: &&&Equations| {
            self.stars.iter().any(|&star| self.stamp_of(star) == Some(tile.tile))
        };
        let most = if stamps { supported(most, tiles.iter().filter(starry).count()) } else { most };
        let (orders, most) = match (stamps && !basis.has_pixels(), flexible) {
            (false, _) => (&ORDERS[ORDERS.len() - 1..], most),
            (true, false) => (&ORDERS[..1], 0),
            (true, true) => (&ORDERS[..], most),
        };
        let refined = refiner.best(&tiles, orders, most)?;
        Ok(Fit {
            kernel: refined.surface.kernel(basis, dim)?,
            witnesses: stamps.then_some(refined.witnesses),
            variances: refiner.variances(&refined, self.options.fwhm)?,
            fluxes: refined.fluxes,
        })
    }

    /// The number of the stamp around a position, if there are stamps.
    fn stamp_of(&self, [x, y]: Point) -> Option<usize> {
        let [y, x] = nearest_pixel(x, y, self.reference.dim).filter(|_| self.has_stamps())?;
        let apart = |tile: &&super::Tile| {
            let (u, v) = tile.window.centre();
            (u - x as f64).hypot(v - y as f64)
        };
        let holds = |tile: &&super::Tile| tile.window.y.contains(&y) && tile.window.x.contains(&x);
        let nearest = self.tiles.iter().filter(holds).min_by(|a, b| apart(a).total_cmp(&apart(b)));
        nearest.map(|tile| tile.number)
    }
}
