//! The flux scale at each place of a frame, from what its stars have left in a difference.
//!
//! Its logarithm is a constant plus Gaussian bumps on a grid, whose heights have a normal prior. The
//! grid and the prior are those that best predict each star from the others, so a variable makes no
//! bump. On each star the prediction from the others is used, so none takes away its own change.

use ndarray::{Array2, Array3, ArrayView3, Axis};

use crate::align::register::Point;
use crate::frame::{Window, nearest_pixel};
use crate::numeric::linalg::{LeastSquares, Solver, dot};
use crate::numeric::planes::Enlarged;
use crate::numeric::stats::{MEDIAN_CHI2, median_of};

/// The bumps along each axis, and the RMS of their heights, that are tried.
const GRIDS: [usize; 4] = [3, 5, 8, 12];
const HEIGHTS: [f64; 3] = [0.003, 0.015, 0.07];
/// A single cloud: the RMS height of its bumps, and the sigma, as a share of the frame, with which
/// they fade from its centre.
const CLOUD: (f64, f64) = (0.2, 0.18);
/// Bumps are used if they raise the logarithm of the predictions' likelihood by this. That is a
/// chance of one in some thousands, for the dozen that are tried.
const EVIDENCE: f64 = 8.0;
/// The degrees of freedom of Student's t, which the stars' departures are taken to follow.
const TAILS: f64 = 4.0;
/// The [`likelihood`] if one star in ten varies, evenly over half its flux: `ln(0.2 / 0.375)`, where
/// 0.375 is the peak of that t.
const VARIABLE: f64 = -0.63;
/// The sigma of a bump, over their distance.
const WIDTH: f64 = 0.75;
/// No star's flux is steadier than this fraction, and one that is less sure than this tells nothing.
const STEADIEST: f64 = 0.001;
const FAINTEST: f64 = 0.1;
/// The share by which the median of a few stars may be off.
const ROUGH: f64 = 0.02;
/// The cells of the stored map along each axis.
const CELLS: usize = 32;
/// Under clouds, a scale with this error may be off by 3%.
const SPOILT: f32 = 0.015;

/// A star's flux in the frame over that in the model: its logarithm, and the variance of that.
#[derive(Debug, Clone, Copy)]
pub struct Ratio {
    pub position: Point,
    pub logarithm: f64,
    pub variance: f64,
}

impl Ratio {
    pub fn new(position: Point, ratio: f64, variance: f64) -> Option<Self> {
        let variance = variance / ratio.min(1.0).powi(2);
        (ratio > 0.0 && ratio.is_finite() && variance < FAINTEST * FAINTEST).then(|| Self {
            position,
            logarithm: ratio.ln(),
            variance,
        })
    }
}

/// Two planes of equal cells that cover a frame: the local flux scale over the frame's, and the
/// relative error of the local scale.
#[derive(Debug, Clone)]
pub struct Transparency(pub Array3<f32>);

impl Transparency {
    pub fn new(cells: ArrayView3<f32>) -> crate::Result<Self> {
        let sound = cells.dim().0 == 2 && !cells.is_empty() && cells.iter().all(|v| v.is_finite());
        crate::error::require(sound, "the map of the flux scale needs two planes of numbers")?;
        Ok(Self(cells.to_owned()))
    }

    /// The `map`, or an even one, with at least this `error` everywhere.
    pub fn at_least(map: Option<Self>, error: f32) -> Self {
        let mut map = map.unwrap_or_else(|| Self(ndarray::array![[[1.0]], [[0.0]]]));
        map.0.index_axis_mut(Axis(0), 1).mapv_inplace(|own| own.max(error));
        map
    }

    /// The relative error of the scale at a pixel of a frame of shape `dim`.
    pub fn error(&self, [y, x]: [usize; 2], dim: (usize, usize)) -> f32 {
        let (_, rows, columns) = self.0.dim();
        self.0[[1, y * rows / dim.0, x * columns / dim.1]]
    }

    /// The highest scale less the lowest.
    pub fn range(&self) -> f32 {
        let scales = self.0.index_axis(Axis(0), 0);
        scales.fold(f32::MIN, |a, &b| a.max(b)) - scales.fold(f32::MAX, |a, &b| a.min(b))
    }

    /// Whether the scale varies, and the stars around a pixel do not tell it.
    pub fn spoils(&self, at: [usize; 2], dim: (usize, usize)) -> bool {
        self.error(at, dim) > SPOILT && self.range() > 2.0 * SPOILT
    }
}

/// What the stars of one difference say of its scale.
pub struct Scale {
    /// The median of the local scale, and the map in units of that.
    pub typical: f64,
    pub map: Transparency,
    /// Each star's position, and its prediction from the others over the map's value there.
    stars: Vec<(Point, f32)>,
    dim: (usize, usize),
}

impl Scale {
    /// None with fewer than two stars.
    pub fn fit(ratios: &[Ratio], dim: (usize, usize)) -> Option<Self> {
        let constant = Fit::new(ratios, Bumps { side: 0, dim, around: None }, 1.0)?;
        let Some(centre) = agreement(ratios, &constant, dim) else {
            return Some(constant.into_scale(ratios, dim));
        };
        let (mut best, mut idle) = (None::<Fit>, 0);
        // A bump needs stars to be seen, and a fine grid is tried only if a coarser one has gained.
        for side in GRIDS.into_iter().filter(|side| side * side <= 2 * ratios.len()) {
            let to_beat = best.as_ref().map_or(constant.score + 0.5 * EVIDENCE, |fit| fit.score);
            // Bumps all over blur the predictions of a clear sky too, so one cloud is tried alone.
            let kinds = HEIGHTS.map(|height| (height, None)).into_iter();
            let fits = (kinds.chain([(CLOUD.0, Some(centre))])).filter_map(|(height, around)| {
                Fit::new(ratios, Bumps { side, dim, around }, height)
            });
            match fits.max_by(|a, b| a.score.total_cmp(&b.score)) {
                Some(fit) if fit.score > to_beat => best = Some(fit),
                _ => idle += 1,
            }
            if idle == 2 || (idle == 1 && best.is_some() && side > GRIDS[1]) {
                break;
            }
        }
        let best = best.filter(|fit| fit.score > constant.score + EVIDENCE);
        Some(best.unwrap_or(constant).into_scale(ratios, dim))
    }

    /// If the stars scatter as their colours make them against another band: their mean, without
    /// the outermost. A robust fit would settle on those of one colour, and on others in the next
    /// frame. Colours are the same in every epoch, so they add nothing to the error.
    pub fn of_colours(ratios: &[Ratio], dim: (usize, usize)) -> Option<Self> {
        const FEWEST: usize = 5;
        let mut plain: Vec<&Ratio> =
            ratios.iter().filter(|one| one.variance < 0.25 * FAINTEST * FAINTEST).collect();
        plain.sort_by(|a, b| a.logarithm.total_cmp(&b.logarithm));
        let middle = plain.get(plain.len() / 2).filter(|_| plain.len() >= FEWEST)?.logarithm;
        let beyond =
            |one: &&Ratio| (one.logarithm - middle).powi(2) / MEDIAN_CHI2 - 4.0 * one.variance;
        (median_of(plain.iter().map(beyond)) > ROUGH * ROUGH).then(|| {
            let inner = &plain[plain.len() / FEWEST..plain.len() - plain.len() / FEWEST];
            let mean =
                |of: fn(&&Ratio) -> f64| inner.iter().map(of).sum::<f64>() / inner.len() as f64;
            let error = (mean(|one| one.variance) / inner.len() as f64).sqrt();
            let map = Transparency::at_least(None, error as f32);
            Self { typical: mean(|one| one.logarithm).exp(), map, stars: Vec::new(), dim }
        })
    }

    /// The map at each pixel.
    pub fn smooth_plane(&self) -> Array2<f32> {
        let mut plane = Array2::zeros(self.dim);
        Enlarged::covering(self.map.0.index_axis(Axis(0), 0), self.dim)
            .add_to(&mut plane, self.typical as f32);
        plane
    }

    /// The local scale at each pixel. A star's own reaches to `radius`, and fades beyond that.
    pub fn plane(&self, radius: f64) -> Array2<f32> {
        let mut plane = self.smooth_plane();
        for &([x, y], factor) in &self.stars {
            let Some(at) = nearest_pixel(x, y, self.dim) else { continue };
            for p in Window::around(at, (1.5 * radius).ceil() as usize, self.dim).pixels() {
                let apart = ((p[1] as f64 - x).powi(2) + (p[0] as f64 - y).powi(2)).sqrt();
                let share = (3.0 - 2.0 * apart / radius).clamp(0.0, 1.0) as f32;
                plane[p] *= 1.0 + share * (factor - 1.0);
            }
        }
        plane
    }
}

#[derive(Clone, Copy)]
struct Bumps {
    side: usize,
    dim: (usize, usize),
    /// The centre of a single cloud.
    around: Option<Point>,
}

impl Bumps {
    /// One, and then each bump. The outermost lie on the edges.
    fn at(&self, [x, y]: Point) -> Vec<f64> {
        let along = |v: f64, n: usize| -> Vec<f64> {
            let place = (v + 0.5) / n as f64 * (self.side as f64 - 1.0);
            (0..self.side).map(|i| (-0.5 * ((place - i as f64) / WIDTH).powi(2)).exp()).collect()
        };
        let fading = self.around.map_or(1.0, |[u, v]| {
            let apart = ((x - u) / self.dim.1 as f64).hypot((y - v) / self.dim.0 as f64);
            (-0.5 * (apart / CLOUD.1).powi(2)).exp()
        });
        let columns: Vec<f64> = along(x, self.dim.1).into_iter().map(|u| u * fading).collect();
        let bumps =
            along(y, self.dim.0).into_iter().flat_map(|v| columns.iter().map(move |u| u * v));
        std::iter::once(1.0).chain(bumps).collect()
    }
}

struct Fit {
    bumps: Bumps,
    coefficients: Vec<f64>,
    solver: Solver,
    /// For each star, what the others predict, and the variance of that.
    predictions: Vec<(f64, f64)>,
    /// The logarithm of the likelihood of those predictions.
    score: f64,
    /// The variance of the stars beyond their errors.
    scatter: f64,
}

impl Fit {
    /// Each round weights the stars by how well the last one predicted them.
    fn new(ratios: &[Ratio], bumps: Bumps, height: f64) -> Option<Self> {
        const ROUNDS: usize = 5;
        if ratios.len() < 2 {
            return None;
        }
        let terms: Vec<_> = ratios.iter().map(|ratio| bumps.at(ratio.position)).collect();
        let count = terms[0].len();
        // The first round lets no star count for more than one of the bright half does.
        let mut scatter = median_of(ratios.iter().map(|ratio| ratio.variance));
        // A constant starts from the median, in which the kernel has a vote too.
        let middle = median_of(ratios.iter().map(|ratio| ratio.logarithm).chain([0.0]));
        let first = |ratio: &Ratio| match bumps.side {
            0 => trust_in(
                (ratio.logarithm - middle).powi(2),
                ratio.variance + scatter + ROUGH * ROUGH,
            ),
            _ => 1.0,
        };
        let (mut trust, mut found) = (ratios.iter().map(first).collect::<Vec<_>>(), None);
        for _ in 0..ROUNDS {
            let weight = |i: usize| trust[i] / (ratios[i].variance + scatter);
            let mut fit = LeastSquares::new(count);
            (0..ratios.len()).for_each(|i| fit.add(&terms[i], ratios[i].logarithm, weight(i)));
            (1..count).for_each(|term| fit.add_prior(term, height.powi(-2)));
            let solver = fit.solver()?;
            let coefficients = solver.solve(&fit.rhs);
            let predict = |i: usize| {
                let variance = dot(&terms[i], &solver.solve(&terms[i]));
                let others = (1.0 - weight(i) * variance).max(1e-9);
                let miss = ratios[i].logarithm - dot(&terms[i], &coefficients);
                (ratios[i].logarithm - miss / others, variance / others)
            };
            let predictions: Vec<_> = (0..ratios.len()).map(predict).collect();
            let squares = |i: usize| (ratios[i].logarithm - predictions[i].0).powi(2);
            let known = |i: usize| ratios[i].variance + predictions[i].1;
            let misses: Vec<_> = (0..ratios.len()).map(|i| (squares(i), known(i))).collect();
            let score;
            (scatter, score) = best_scatter(&misses);
            for ((trust, (square, known)), ratio) in trust.iter_mut().zip(misses).zip(ratios) {
                // The variance that a miss implies is the star's own, however precise that is.
                let more = (known + scatter) * (trust_in(square, known + scatter).recip() - 1.0);
                *trust = 1.0 / (1.0 + more / (ratio.variance + scatter));
            }
            found = Some(Self { bumps, coefficients, solver, predictions, score, scatter });
        }
        found.filter(|fit| fit.score.is_finite())
    }

    fn into_scale(self, ratios: &[Ratio], dim: (usize, usize)) -> Scale {
        let value = |position: Point| dot(&self.bumps.at(position), &self.coefficients);
        let typical = median_of(ratios.iter().map(|ratio| value(ratio.position)));
        let mut cells = Array3::zeros((2, CELLS, CELLS));
        let size = [dim.1, dim.0].map(|n| n as f64 / CELLS as f64);
        for [row, column] in (Window { y: 0..CELLS, x: 0..CELLS }).pixels() {
            let centre =
                [(column as f64 + 0.5) * size[0] - 0.5, (row as f64 + 0.5) * size[1] - 0.5];
            let terms = self.bumps.at(centre);
            cells[[0, row, column]] = (dot(&terms, &self.coefficients) - typical).exp() as f32;
            cells[[1, row, column]] = dot(&terms, &self.solver.solve(&terms)).sqrt() as f32;
        }
        // What the bumps leave of the stars' scatter may be cloud that is too fine for them.
        let unseen = if self.bumps.side > 0 { 0.5 * self.scatter as f32 } else { 0.0 };
        cells.index_axis_mut(Axis(0), 1).mapv_inplace(|error| (error * error + unseen).sqrt());
        let mut stars = Vec::new();
        for (ratio, &(predicted, variance)) in ratios.iter().zip(&self.predictions) {
            stars.push((ratio.position, (predicted - value(ratio.position)).exp() as f32));
            // Without the star itself, the scale at its place is less well known.
            for step in [[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]] {
                let [column, row] = [0, 1].map(|axis| {
                    (((ratio.position[axis] + step[axis]) / size[axis]) as usize).min(CELLS - 1)
                });
                cells[[1, row, column]] = cells[[1, row, column]].max(variance.sqrt() as f32);
            }
        }
        Scale { typical: typical.exp(), map: Transparency(cells), stars, dim }
    }
}

/// The share of its weight that Student's t leaves to a star with this squared miss.
fn trust_in(square: f64, variance: f64) -> f64 {
    ((TAILS + 1.0) / (TAILS + square / variance)).min(1.0)
}

/// Where stars depart from a `constant` as their neighbours do, if they do anywhere: a score test for
/// the coarsest and for a fine grid, which spares most frames the fits.
fn agreement(ratios: &[Ratio], constant: &Fit, dim: (usize, usize)) -> Option<Point> {
    const SIGMAS: f64 = 2.0;
    const CLIP: f64 = 5.0;
    let pull = |(ratio, prediction): (&Ratio, &(f64, f64))| {
        let error = (ratio.variance + constant.scatter).sqrt();
        ((ratio.logarithm - prediction.0) / error).clamp(-CLIP, CLIP)
    };
    let pulls: Vec<f64> = ratios.iter().zip(&constant.predictions).map(pull).collect();
    let mut shared = vec![0.0; ratios.len()];
    let sigmas = [GRIDS[0], GRIDS[2]].map(|side| {
        let step = [dim.1, dim.0].map(|n| (side - 1) as f64 / n as f64);
        let (mut sum, mut squares) = (0.0, 0.0);
        shared.fill(0.0);
        for (i, a) in ratios.iter().enumerate() {
            for (j, b) in ratios[..i].iter().enumerate() {
                let [dx, dy] =
                    [0, 1].map(|axis| (a.position[axis] - b.position[axis]) * step[axis]);
                let term = pulls[i] * pulls[j] * (1.0 - (dx * dx + dy * dy) / 4.0).max(0.0).powi(2);
                (sum, squares) = (sum + term, squares + term * term);
                shared[i] += term;
                shared[j] += term;
            }
        }
        sum / squares.sqrt()
    });
    let most = (0..ratios.len()).max_by(|&a, &b| shared[a].total_cmp(&shared[b]))?;
    sigmas.iter().any(|&found| found > SIGMAS).then_some(ratios[most].position)
}

/// The logarithm of the likelihood of a squared miss, but for a constant. However far off a star
/// is, it may be a variable.
fn likelihood(square: f64, variance: f64) -> f64 {
    let steady = -0.5 * variance.ln() - 0.5 * (TAILS + 1.0) * (square / variance / TAILS).ln_1p();
    steady.max(VARIABLE)
}

/// The variance of the stars beyond their errors that makes these squared misses, each with its
/// known variance, most likely; and that [`likelihood`].
fn best_scatter(misses: &[(f64, f64)]) -> (f64, f64) {
    let score = |scatter: f64| {
        (scatter, misses.iter().map(|&(square, known)| likelihood(square, known + scatter)).sum())
    };
    let tried = (0..12).map(|step| score(STEADIEST * STEADIEST * 2f64.powi(step)));
    tried.fold((0.0, f64::NEG_INFINITY), |best, one| if one.1 > best.1 { one } else { best })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, random_stars};

    /// Stars with errors of 0.5%, of which every tenth has changed by 30%.
    fn ratios(count: usize, seed: u64, truth: impl Fn(f64, f64) -> f64) -> Vec<Ratio> {
        let noise = normal_noise((1, count), seed);
        let ratio = |(i, [x, y, _]): (usize, [f64; 3])| {
            let own = if i % 10 == 0 { 1.3 } else { 1.0 } + 0.005 * f64::from(noise[[0, i]]);
            Ratio::new([x, y], own * truth(x, y), 0.005f64.powi(2)).unwrap()
        };
        random_stars(count, 300, seed).into_iter().enumerate().map(ratio).collect()
    }

    #[test]
    fn variables_make_no_cloud_and_keep_their_change() {
        for seed in 0..10 {
            let stars = ratios(60, seed, |_, _| 0.9);
            let scale = Scale::fit(&stars, (300, 300)).unwrap();
            assert_eq!(scale.map.range(), 0.0);
            let at = nearest_pixel(stars[0].position[0], stars[0].position[1], (300, 300));
            let own = scale.plane(3.0)[at.unwrap_or([0, 0])];
            assert!((own / 0.9 - 1.0).abs() < 4.0 * 0.005 / 54f32.sqrt(), "{own}");
        }
    }

    #[test]
    fn two_faint_stars_outvote_a_bright_one() {
        let stars = [(20.0, 1.397, 0.0013), (105.0, 1.0, 0.0063), (30.0, 0.985, 0.0105)];
        let ratios =
            stars.map(|(x, ratio, error)| Ratio::new([x, x], ratio, error * error).unwrap());
        let typical = Scale::fit(&ratios, (128, 128)).unwrap().typical;
        assert!((typical - 0.996).abs() < 3.0 * 0.0054, "{typical}");
    }

    #[test]
    fn a_small_cloud_is_followed_within_the_errors_of_the_map() {
        let cloud = |x: f64, y: f64| 1.0 - 0.3 * (-(x - 90.0).hypot(y - 200.0).powi(2) / 4e3).exp();
        let scale = Scale::fit(&ratios(150, 1, cloud), (300, 300)).unwrap();
        let plane = scale.plane(3.0);
        let mut pulls = Vec::new();
        for at in (Window { y: 20..280, x: 20..280 }).pixels().step_by(97) {
            let miss = plane[at] / cloud(at[1] as f64, at[0] as f64) as f32 - 1.0;
            assert!(miss.abs() < 0.03, "{at:?} {miss}");
            pulls.push(miss / scale.map.error(at, (300, 300)));
        }
        // The map has some thirty independent places.
        let pull = crate::testing::rms(pulls.iter());
        assert!((pull - 1.0).abs() < 3.0 / 60f64.sqrt(), "{pull}");
    }
}
