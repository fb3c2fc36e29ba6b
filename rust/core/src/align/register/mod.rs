//! Registration: which stars are the same in two frames, and the transform that they define.

mod index;
mod pattern;
mod transform;

pub use index::{Index, distance};
pub use transform::{Point, Transform};

use crate::align::stars::Star;
use crate::error::{Error, Result};
use crate::numeric::linalg::LeastSquares;
use crate::numeric::polynomial::{monomials, term_count};
use crate::numeric::stats::median_of;
use pattern::{
    Similarity, TOLERANCE, correspond, correspond_brightest, correspond_few, correspond_in_place,
    correspond_shifted,
};

/// The fewest stars for an affine transform.
pub const AFFINE: usize = 6;
/// Fewer leave a hint its rotation and scale, if they follow it to this many pixels.
const AGREEMENT: f64 = 0.1;
/// Sources whose widths differ by this factor are not one source in two seeings.
const UNLIKE: f64 = 2.0;

#[derive(Debug, Clone)]
pub struct Registration {
    pub transform: Transform,
    /// The stars that the fit used.
    pub stars: usize,
    /// Their weighted RMS distance from the transform, in frame pixels.
    pub residual: f64,
    /// The median flux of those stars in the frame over that in the reference.
    pub flux_ratio: f64,
}

/// Fits the transform between two lists of stars, each sorted by falling flux.
///
/// It is affine, or a polynomial up to `max_degree` if the residuals call for one. With fewer
/// than six stars it is a similarity, and with fewer than three a shift of `hint`.
///
/// `hint` is a transform that may be off by a shift. It serves where the patterns do not match,
/// and where a few stars agree with it.
pub fn register(
    frame: &[Star],
    frame_dim: (usize, usize),
    reference: &[Star],
    grid: (usize, usize),
    max_degree: usize,
    hint: Option<&Transform>,
) -> Result<Registration> {
    let found = frame.len().min(reference.len());
    let no_match = || match found {
        0..3 => Error::TooFewStars { found, needed: 3 },
        _ => Error::NoMatch { frame: frame.len(), reference: reference.len() },
    };
    let [from, to] =
        [reference, frame].map(|stars| stars.iter().map(|s| [s.x, s.y]).collect::<Vec<_>>());
    let area = (frame_dim.0 * frame_dim.1) as f64;
    let unmoved = Transform::shift(0.0, 0.0, grid);
    let guess = hint.unwrap_or(&unmoved);
    let moved = || from.iter().map(|&point| guess.to_frame(point)).collect::<Vec<_>>();
    let mut numbers = (correspond(&from, &to, area))
        .or_else(|| correspond_shifted(&moved(), &to, area, hint.is_some()))
        .or_else(|| correspond_brightest(&from, &to, area))
        .or_else(|| hint.and_then(|_| correspond_in_place(&moved(), &to, area)))
        .or_else(|| hint.and_then(|_| correspond_few(&moved(), &to, area)))
        .ok_or_else(no_match)?;
    let ratio = |numbers: &[(usize, usize)]| {
        median_of(numbers.iter().map(|&(i, j)| frame[j].flux / reference[i].flux))
    };
    let pairs = |numbers: &[(usize, usize)]| -> Vec<Pair> {
        let pair = |&(i, j): &(usize, usize)| Pair {
            from: from[i],
            to: to[j],
            variance: reference[i].position_error.powi(2) + frame[j].position_error.powi(2),
        };
        numbers.iter().map(pair).collect()
    };
    // One pair proves nothing by its place, and may be a galaxy and its supernova.
    if let [(i, j)] = numbers[..] {
        let widths = frame[j].minor / (reference[i].minor * guess.pixel_area().sqrt());
        if widths.ln().abs() > UNLIKE.ln() {
            return Err(no_match());
        }
    }
    if numbers.len() < if hint.is_some() { AFFINE } else { 3 } {
        let shifted = shift_of(guess, &pairs(&numbers));
        if numbers.len() < 3 || shifted.residual < AGREEMENT {
            return Ok(Registration { flux_ratio: ratio(&numbers), ..shifted });
        }
    }
    let index = Index::new(&to);
    // Each fit predicts positions further from the first triangle, so the next pairs more stars.
    for round in 1.. {
        let fit = best_fit(&pairs(&numbers), grid, max_degree).ok_or_else(no_match)?;
        let next = index.pair(from.iter().map(|&point| fit.transform.to_frame(point)), TOLERANCE);
        if next == numbers || round == 8 {
            return Ok(Registration { flux_ratio: ratio(&numbers), ..fit });
        }
        numbers = next;
    }
    Err(no_match())
}

#[derive(Clone, Copy)]
struct Pair {
    from: Point,
    to: Point,
    variance: f64,
}

impl Pair {
    fn miss(&self, transform: &Transform) -> f64 {
        distance(transform.to_frame(self.from), self.to)
    }
}

/// `guess`, moved by the weighted mean of what it misses.
fn shift_of(guess: &Transform, pairs: &[Pair]) -> Registration {
    let mean = |value: &dyn Fn(&Pair) -> f64| {
        let weight = |pair: &Pair| (pair.variance + 1e-4).recip();
        pairs.iter().map(|pair| weight(pair) * value(pair)).sum::<f64>()
            / pairs.iter().map(weight).sum::<f64>()
    };
    let [dx, dy] = [0, 1].map(|axis| mean(&|pair| pair.to[axis] - guess.to_frame(pair.from)[axis]));
    let transform = guess.moved(dx, dy);
    let residual = mean(&|pair| pair.miss(&transform).powi(2)).sqrt();
    Registration { transform, stars: pairs.len(), residual, flux_ratio: f64::NAN }
}

/// Raises the degree while the scatter falls by more than the new terms explain (Schwarz's
/// criterion, with its penalty doubled since a polynomial is poor beyond its stars).
fn best_fit(pairs: &[Pair], grid: (usize, usize), max_degree: usize) -> Option<Registration> {
    let mut best = robust_fit(pairs, grid, 1)?;
    let mut terms = term_count(1);
    let n = pairs.len() as f64;
    let typical = |fit: &Registration| {
        median_of(pairs.iter().map(|pair| pair.miss(&fit.transform))).max(1e-3)
    };
    for degree in (2..=max_degree).filter(|&degree| pairs.len() >= 4 * term_count(degree)) {
        let Some(fit) = robust_fit(pairs, grid, degree) else { break };
        let gain = 4.0
            * n
            * (typical(&best) / typical(&fit)).ln().min((best.residual / fit.residual).ln());
        if gain > 4.0 * (term_count(degree) - terms) as f64 * (2.0 * n).ln() {
            (best, terms) = (fit, term_count(degree));
        }
    }
    Some(best)
}

/// Least squares with outliers removed. Blends and the atmosphere displace even bright stars, so
/// the typical residual is added in quadrature to every star's error.
fn robust_fit(pairs: &[Pair], grid: (usize, usize), degree: usize) -> Option<Registration> {
    let mut weights: Vec<f64> = pairs.iter().map(|pair| (pair.variance + 0.01).recip()).collect();
    let mut transform = fit(pairs, &weights, grid, degree)?;
    for _ in 0..4 {
        let misses: Vec<f64> = pairs.iter().map(|pair| pair.miss(&transform)).collect();
        // The median squared distance of a two-dimensional normal is 1.386 times its variance.
        let excess = median_of(
            pairs.iter().zip(&misses).map(|(pair, miss)| miss * miss / 1.386 - pair.variance),
        );
        for ((weight, pair), miss) in weights.iter_mut().zip(pairs).zip(&misses) {
            let variance = pair.variance + excess.max(1e-4);
            *weight = if miss * miss < 16.0 * variance || pairs.len() < 5 {
                variance.recip()
            } else {
                0.0
            };
        }
        transform = fit(pairs, &weights, grid, degree)?;
    }
    let squares: f64 =
        pairs.iter().zip(&weights).map(|(pair, w)| w * pair.miss(&transform).powi(2)).sum();
    Some(Registration {
        transform,
        stars: weights.iter().filter(|&&weight| weight > 0.0).count(),
        residual: (squares / weights.iter().sum::<f64>()).sqrt(),
        flux_ratio: f64::NAN,
    })
}

fn fit(pairs: &[Pair], weights: &[f64], grid: (usize, usize), degree: usize) -> Option<Transform> {
    let used = || pairs.iter().zip(weights).filter(|&(_, &weight)| weight > 0.0);
    match used().count() {
        0..3 => None,
        3..AFFINE => {
            let all: Vec<_> = pairs.iter().map(|pair| (pair.from, pair.to)).collect();
            let similarity = Similarity::fit(&all)
                .refit(&used().map(|(pair, _)| (pair.from, pair.to)).collect::<Vec<_>>());
            Some(Transform::affine(|point| similarity.apply(point), grid))
        }
        _ => {
            let axis = |axis: usize| {
                let mut fit = LeastSquares::new(term_count(degree));
                for (pair, &weight) in used() {
                    fit.add(
                        &monomials(degree, pair.from[0], pair.from[1], grid),
                        pair.to[axis],
                        weight,
                    );
                }
                fit.solve()
            };
            Transform::new([axis(0)?, axis(1)?], grid).ok()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{normal_noise, random_stars};

    const GRID: (usize, usize) = (1000, 1000);

    /// The stars that fall on the grid after `map`, with position errors of 0.03 px.
    fn observe(sky: &[[f64; 3]], map: impl Fn(Point) -> Point, seed: u64) -> Vec<Star> {
        let noise = normal_noise((sky.len(), 3), seed).mapv(f64::from);
        let star = |(i, &[x, y, flux]): (usize, &[f64; 3])| {
            let [x, y] = map([x - 500.0, y - 500.0]);
            let (x, y) = (x + 0.03 * noise[[i, 0]], y + 0.03 * noise[[i, 1]]);
            Star {
                x,
                y,
                flux: flux * (1.0 + 0.1 * noise[[i, 2]]),
                position_error: 0.03,
                major: 3.0,
                minor: 3.0,
            }
        };
        let mut stars: Vec<Star> = sky.iter().enumerate().map(star).collect();
        stars.retain(|s| crate::frame::nearest_pixel(s.x, s.y, GRID).is_some());
        stars.sort_by(|a, b| b.flux.total_cmp(&a.flux));
        stars
    }

    #[test]
    fn rotation_mirroring_scale_small_overlap_and_distortion_are_recovered() {
        let maps: [fn(Point) -> Point; 4] = [
            |[x, y]| [999.0 - x, 990.0 - y],
            |[x, y]| [0.8 * y + 0.3 * x, 0.8 * x - 0.3 * y + 200.0],
            |[x, y]| [x - 700.0, y + 3.3],
            |[x, y]| [x + 2e-5 * (x - 500.0) * (y - 500.0), y + 2e-8 * (y - 500.0).powi(3)],
        ];
        let sky = random_stars(1200, 2000, 1);
        let reference = observe(&sky, |point| point, 2);
        for map in maps {
            let found = register(&observe(&sky, map, 3), GRID, &reference, GRID, 3, None).unwrap();
            for point in [[750.0, 50.0], [950.0, 950.0]] {
                assert!(distance(found.transform.to_frame(point), map(point)) < 0.08, "{found:?}");
            }
        }
    }

    #[test]
    fn four_stars_are_enough() {
        let sky =
            [[600.0, 700.0, 9.0], [1300.0, 800.0, 8.0], [900.0, 1400.0, 7.0], [1000.0, 950.0, 6.0]];
        let frame = observe(&sky, |[x, y]| [x + 7.0, y], 1);
        let found =
            register(&frame, GRID, &observe(&sky, |point| point, 2), GRID, 3, None).unwrap();
        assert!(distance(found.transform.to_frame([500.0, 500.0]), [507.0, 500.0]) < 0.1);
    }

    #[test]
    fn five_stars_are_found_among_blends_that_differ() {
        let grid = (256, 256);
        let [reference, frame] = [(1, 0.0), (2, 7.0)].map(|(seed, dx)| {
            let bright = random_stars(5, 240, 9).into_iter().map(|[x, y, _]| [x + dx, y, 1e6]);
            let all = bright.chain(random_stars(40, 256, seed));
            observe(
                &all.map(|[x, y, f]| [x + 500.0, y + 500.0, f]).collect::<Vec<_>>(),
                |p| p,
                seed,
            )
        });
        let found = register(&frame, grid, &reference, grid, 3, None).unwrap();
        assert!(distance(found.transform.to_frame([128.0, 128.0]), [135.0, 128.0]) < 0.1);
    }

    #[test]
    fn another_field_is_refused() {
        for (seed, count) in [(1, 40), (2, 200), (3, 1500)] {
            let [a, b] =
                [seed, seed + 10].map(|seed| observe(&random_stars(count, 2000, seed), |p| p, 1));
            assert!(matches!(register(&a, GRID, &b, GRID, 3, None), Err(Error::NoMatch { .. })));
        }
    }
}
