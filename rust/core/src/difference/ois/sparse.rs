//! The kernel of a field with few stars, or of a reference that is as noisy as the frame.
//!
//! - A stamp may have a flux of its own, so a variable or a star of odd colour shows the kernel's
//!   shape as well as any other. The flux scale is the median of those fluxes.
//! - The reference's noise adds a matrix `N` to the normal matrix `M`, which blurs the kernel. Rounds
//!   of `M k' = b + N k` take that out wherever the stars outweigh the noise.
//! - The polynomials of the basis end at the order beyond which they would fit noise.

use ndarray::Array2;

use super::basis::Basis;
use super::solve::{Equations, Problem, Shape, Surface, column};
use crate::difference::noise::covariances;
use crate::error::Result;
use crate::numeric::filter::{FWHM_PER_SIGMA, gaussian_taps, smooth};
use crate::numeric::linalg::dot;
use crate::numeric::stats::{median_of, weighted_median};

/// The highest orders that are tried. The first has the shifts and the ellipse.
pub const ORDERS: [usize; 3] = [2, 4, usize::MAX];
/// What a function must gain in chi-square, for uncorrelated pixels. Noise gains one, and Akaike's
/// 2 would let it pass too often.
const PENALTY: f64 = 3.0;
/// Each leaves `N / M` of the bias, and adds to the noise of what the stars do not determine.
const ROUNDS: usize = 3;
/// The prior on a pixel of the kernel, as a share of its sum. It holds down the fine detail that
/// the reference's stars lack, which would only amplify the reference's noise.
const TAP: f64 = 0.1;
/// No source's flux is steadier than this share, so all bright ones have an equal vote.
const STEADIEST: f64 = 0.02;
/// A stamp is a witness of the flux scale if it gives that to this share.
const WITNESS: f64 = 0.05;
/// A source that has changed by more than this factor is no source of both images.
const STRAY: f64 = 5.0;
/// A stamp has a flux of its own if it departs by this share, and by three errors. The second is for
/// a given flux scale, which the first kernel's sum meets only roughly.
const DEPARTURE: (f64, f64) = (0.03, 0.1);

/// The covariances of the basis functions, applied to noise of unit variance.
pub struct Covariances {
    /// That of the reference, which gives `N`.
    noise: Array2<f64>,
    /// The same on the scales that its stars have. On finer ones `M` is all noise, and a small
    /// error of `N` would grow from round to round.
    coarse: Array2<f64>,
    white: Array2<f64>,
}

impl Covariances {
    /// `fwhm` is that of the reference's stars.
    pub fn new(basis: &Basis, smoothing: f32, fwhm: f64) -> Self {
        let (shared, side) = (covariances(smoothing), basis.side());
        let taps: Vec<f32> =
            (-5i32..=5).map(|lag| shared[lag.unsigned_abs() as usize] as f32).collect();
        let blur = gaussian_taps(fwhm / FWHM_PER_SIGMA / std::f64::consts::SQRT_2);
        let matrix = |filter: &dyn Fn(&[f64]) -> Vec<f64>| {
            let filtered: Vec<_> = (0..basis.count()).map(|i| filter(basis.function(i))).collect();
            let count = filtered.len();
            Array2::from_shape_fn((count, count), |(i, j)| dot(&filtered[i], basis.function(j)))
        };
        // Twice a blur less its square passes 80% where a star has a tenth of its power left.
        let coarse = |function: &[f64]| {
            let once = smoothed(&smoothed(function, side, &taps), side, &blur);
            once.iter()
                .zip(smoothed(&once, side, &blur))
                .map(|(once, twice)| 2.0 * once - twice)
                .collect()
        };
        Self {
            noise: matrix(&|function| smoothed(function, side, &taps)),
            coarse: matrix(&coarse),
            white: matrix(&<[f64]>::to_vec),
        }
    }
}

fn smoothed(square: &[f64], side: usize, taps: &[f32]) -> Vec<f64> {
    let square = Array2::from_shape_fn((side, side), |(y, x)| square[y * side + x] as f32);
    smooth(square.view(), taps).iter().map(|&value| value.into()).collect()
}

pub struct Refiner<'a> {
    pub basis: &'a Basis,
    pub covariances: &'a Covariances,
    pub shape: Shape<'a>,
    /// Whether each tile is a stamp around one source.
    pub stamps: bool,
    /// The number of the stamp of a field's only star. It may be the target, so it has no vote.
    pub lone: Option<usize>,
}

pub struct Refined<'a> {
    pub surface: Surface,
    /// The flux in each tile over what the kernel gives, with the tile's number.
    pub fluxes: Vec<(usize, f64)>,
    /// The stamps that give the flux scale.
    pub witnesses: usize,
    /// The variance of their median, as a share of it.
    variance: f64,
    /// The noise's power on large scales over the variance of single pixels.
    correlation: f64,
    adjusted: Vec<Equations>,
    shape: Shape<'a>,
    functions: usize,
    loss: f64,
}

/// A tile's sums for one kernel.
struct Sums {
    /// `N k`, and `k N k`.
    pull: Vec<f64>,
    noise: f64,
    flux: f64,
    variance: f64,
    correlation: f64,
}

impl Sums {
    fn relative_variance(&self) -> f64 {
        self.variance / (self.flux * self.flux)
    }
}

impl<'a> Refiner<'a> {
    /// The best of the kernels with these highest `orders`, varying up to `max_degree`.
    pub fn best(
        &self,
        tiles: &[&Equations],
        orders: &[usize],
        max_degree: usize,
    ) -> Result<Refined<'a>> {
        let mut best = self.refine(tiles, orders[0], 0)?;
        for &order in &orders[1..] {
            let next = self.refine(tiles, order, 0).ok();
            let cost = |next: &Refined| {
                PENALTY * best.correlation * (next.functions - best.functions) as f64
            };
            best = next.filter(|next| next.loss + cost(next) < best.loss).unwrap_or(best);
        }
        let adjusted: Vec<_> = best.adjusted.iter().collect();
        match Problem::new(&adjusted, self.basis, best.shape)?.best_degree(max_degree) {
            0 => Ok(best),
            degree => self.refine(tiles, best.shape.order, degree),
        }
    }

    fn refine(&self, tiles: &[&Equations], order: usize, degree: usize) -> Result<Refined<'a>> {
        let mut shape = Shape { order, ..self.shape };
        let free = Shape { flux_scale: shape.flux_scale.filter(|_| !self.stamps), ..shape };
        let mut surface = Problem::new(tiles, self.basis, free)?.surface(degree)?;
        let mut found = None;
        for _ in 0..ROUNDS {
            if let Some(scale) = shape.flux_scale {
                surface = surface.times(scale / surface.rows[0][0]);
            }
            let sums: Vec<Sums> = tiles.iter().map(|tile| self.sums(tile, &surface)).collect();
            let (typical, witnesses, variance) = self.vote(tiles, &sums);
            shape.prior =
                Some((&self.covariances.white, (TAP * typical * surface.rows[0][0]).powi(-2)));
            let own = |sums: &Sums| {
                let flux = sums.flux / typical;
                let share = if shape.flux_scale.is_some() { DEPARTURE.1 } else { DEPARTURE.0 };
                let known = (flux - 1.0).powi(2) < share * share + 9.0 * sums.relative_variance();
                if self.stamps && !known { flux.clamp(STRAY.recip(), STRAY) } else { 1.0 }
            };
            let pairs = || tiles.iter().zip(&sums);
            let adjusted: Vec<_> = pairs().map(|(t, s)| adjust(t, s, typical, own(s))).collect();
            let all: Vec<_> = adjusted.iter().collect();
            let mut problem = Problem::new(&all, self.basis, shape)?;
            surface = problem.surface(degree)?;
            // The scatter is in the frame's units, whatever a stamp was divided by.
            let units = pairs().map(|(tile, sums)| 2.0 * tile.pixels as f64 * own(sums).ln());
            let correlation = median_of(sums.iter().map(|sums| sums.correlation));
            let functions = self.basis.orders.iter().filter(|&&own| own <= order).count();
            let loss = problem.loss(adjusted.iter(), &surface) + units.sum::<f64>();
            let fluxes = pairs().map(|(tile, sums)| (tile.tile, own(sums))).collect();
            let surface = surface.clone();
            found = Some(Refined {
                surface,
                fluxes,
                witnesses,
                variance,
                correlation,
                functions,
                adjusted,
                shape,
                loss,
            });
        }
        // The prior and what is left of the noise's bias both lower the kernel's sum.
        let sums: Vec<Sums> = tiles.iter().map(|tile| self.sums(tile, &surface)).collect();
        let surface = surface.times(self.vote(tiles, &sums).0);
        Ok(Refined { surface, ..found.expect("there is a round") })
    }

    /// Only as much of `N` counts as the residuals show, since a frame may share that noise.
    fn sums(&self, tile: &Equations, surface: &Surface) -> Sums {
        let kernel = surface.at(tile.position, self.shape.dim);
        let [model, cross, own] = tile.squares(&kernel);
        let Covariances { noise, coarse, .. } = self.covariances;
        let [all, pull] = [noise, coarse]
            .map(|matrix| (matrix.dot(&ndarray::aview1(&kernel)) * tile.reference).to_vec());
        let (noise, passed, flux) = (dot(&all, &kernel), dot(&pull, &kernel), cross / model);
        let left = (own - flux * cross).max(0.0);
        let share = (left / (tile.noise + flux * flux * noise)).min(1.0);
        let signal = (model - share * passed).max(0.1 * model);
        let white = tile.white + share * (flux * kernel[0]).powi(2) * tile.reference;
        let correlation = (white / (tile.noise + share * flux * flux * noise)).max(1.0);
        Sums {
            pull: pull.into_iter().map(|entry| share * entry).collect(),
            noise: share * passed,
            flux: cross / signal,
            variance: left.max(tile.noise) / tile.pixels as f64 * correlation * model
                / (signal * signal),
            correlation,
        }
    }

    /// The median flux of the stamps, their number, and its relative variance.
    fn vote(&self, tiles: &[&Equations], sums: &[Sums]) -> (f64, usize, f64) {
        let share = Sums::relative_variance;
        let all = || tiles.iter().zip(sums).filter(|(_, sums)| sums.flux > 0.0);
        let others = || all().filter(|(tile, _)| Some(tile.tile) != self.lone).map(|one| one.1);
        let witnesses = others().filter(|sums| share(sums) < WITNESS * WITNESS).count();
        let voters: Vec<&Sums> =
            if witnesses > 0 { others().collect() } else { all().map(|one| one.1).collect() };
        if !self.stamps || self.shape.flux_scale.is_some() || voters.is_empty() {
            return (1.0, witnesses, 0.0);
        }
        let vote = |sums: &&Sums| (sums.flux, (share(sums) + STEADIEST * STEADIEST).recip());
        let typical = weighted_median(voters.iter().map(vote).collect());
        // Those that agree with the median give it their mean.
        let agrees = |sums: &&&Sums| (sums.flux / typical - 1.0).powi(2) < 9.0 / vote(sums).1;
        let weighted = voters.iter().filter(agrees).map(|sums| (sums.flux, share(sums).recip()));
        let (sum, total) = weighted.fold((0.0, 0.0), |(s, t), (flux, w)| (s + w * flux, t + w));
        (sum / total, witnesses, total.recip())
    }

    /// The relative variances that the errors of the kernel and of its scale give to the flux of a
    /// point source, and to smooth light. `fwhm` is the reference's.
    ///
    /// With `A` the autocorrelation of its PSF, a change `d` of the kernel `k` changes a fitted flux
    /// by `d . (k * A) / k . (k * A)`.
    pub fn variances(&self, refined: &Refined, fwhm: f64) -> Result<[f64; 2]> {
        let (basis, sigma) = (self.basis, std::f64::consts::SQRT_2 * fwhm / FWHM_PER_SIGMA);
        let kernel = basis.sum_of(&refined.surface.rows[0]);
        let spread = smoothed(&kernel, basis.side(), &gaussian_taps(sigma));
        let whole = dot(&kernel, &spread);
        let slopes: Vec<f64> =
            (0..basis.count()).map(|i| dot(basis.function(i), &spread) / whole).collect();
        let tiles: Vec<_> = refined.adjusted.iter().collect();
        let mut sum = vec![0.0; basis.count()];
        sum[0] = refined.surface.rows[0][0].recip();
        let solver = Problem::new(&tiles, basis, refined.shape)?.constant_solver()?;
        let variance =
            |slopes: Vec<f64>| refined.correlation * dot(&slopes, &solver.solve(&slopes));
        Ok([slopes, sum].map(|slopes| variance(slopes).max(refined.variance)))
    }
}

/// The equations of a tile whose frame is divided by its own `flux`, and is given `N k`. The
/// kernel `k` of its `sums` is to grow by the factor `typical`.
fn adjust(tile: &Equations, sums: &Sums, typical: f64, flux: f64) -> Equations {
    let (n, mut products) = (sums.pull.len(), Vec::with_capacity(tile.products.len()));
    for j in 0..n {
        let (cross, own) = column(&tile.products, n, j).split_last().expect("it has a diagonal");
        products.extend(own.iter().chain([&(cross / flux + typical * sums.pull[j])]));
    }
    // That leaves the residual of `k` as it was.
    let squares = column(&tile.products, n, n)[0];
    products.push(squares / (flux * flux) + 2.0 * typical * typical * sums.noise);
    let [noise, white] = [tile.noise, tile.white].map(|sum| sum / (flux * flux));
    Equations { products, noise, white, ..*tile }
}
