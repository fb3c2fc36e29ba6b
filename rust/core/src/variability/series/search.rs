//! The rounds of a tile's search: test, take the highest peaks, subtract them, and test again.

use ndarray::Array2;
use rayon::prelude::*;

use super::cube::Cube;
use super::null;
use super::source::{RING, Source};
use crate::align::register::{Point, distance};
use crate::frame::Window;
use crate::numeric::filter::local_maxima;
use crate::variability::chi2::Chi2;
use crate::variability::signal::{Bank, Series, Signal, Test};

/// Noise makes no peak of this many sigma. What is stronger is subtracted before the null is taken.
pub const STRONG: f32 = 7.0;
/// The tests are complete down to this many sigma, which the null's peaks reach.
pub const FAINTEST: f32 = 3.3;
/// The products with templates that the search may spend on each pixel and epoch, on average.
const EFFORT: f64 = 1000.0;
/// The pixels that are tested together.
pub const BATCH: usize = 512;
/// The most rounds for the strong sources, and again for the others.
const ROUNDS: usize = 8;
/// Sources closer than this many FWHM are one, and those closer than `BLENDED` are fitted in turn.
pub const SAME: f64 = 0.6;
const BLENDED: f64 = 2.0;
const SWEEPS: usize = 6;
/// The steps that centre a new source.
const CENTRING: usize = 2;
/// The places that show the noise of the whole tile lie this many FWHM apart.
const FIELD_SPACING: f64 = 1.6;

/// A place that varies.
#[derive(Debug, Clone, Copy)]
pub struct Peak {
    pub position: Point,
    /// In sigma, against the noise that its surroundings show.
    pub contrast: f32,
    /// The number of the epoch, in order of time, if one alone makes it.
    pub epoch: Option<usize>,
}

pub struct Found {
    pub peaks: Vec<Peak>,
    /// What the same tests find without the sky's signal.
    pub null: Vec<Peak>,
}

/// The peaks of a tile whose contrast is above `floor`. The null is made only if there is a `seed`.
/// If any positions are given as `near`, only their surroundings are searched. The series
/// is `anchored` if one of its epochs is a template.
pub fn search(cube: Cube, floor: f32, seed: Option<u64>, near: &[Point], anchored: bool) -> Found {
    let none = Signal { test: Test::Scatter, chi2: Chi2::sum(0.0, 0.0) };
    let (signals, stale) =
        (Array2::from_elem(cube.dim(), none), Array2::from_elem(cube.dim(), near.is_empty()));
    let mut search =
        Search { tried: Array2::default(cube.dim()), cube, signals, stale, sources: Vec::new() };
    near.iter().for_each(|&position| search.mark(position, BLENDED * search.cube.fwhm));
    search.rounds(floor.max(STRONG), floor);
    let null = seed.map_or_else(Vec::new, |seed| {
        // No source is taken around a ridge, so that is no noise either.
        let sigmas = search.sigmas();
        let mut left = sigmas.mapv(|sigmas| sigmas > STRONG) | &search.tried;
        if anchored {
            search.add_hosts(&mut left, &sigmas);
        }
        null::peaks(&search.cube, left.view(), seed)
    });
    search.rounds(floor, floor);
    let peak = |source: &Source| Peak {
        position: source.position,
        contrast: source.contrast,
        epoch: search.cube.bank.epoch_of(source.test),
    };
    Found { peaks: search.sources.iter().map(peak).collect(), null }
}

/// The best test of each series.
///
/// A template that would reach [`FAINTEST`] raises the scatter too, so those with too little are
/// spared the templates. If the rest would take more than [`EFFORT`], only the highest are tried.
pub fn test(bank: &Bank, series: &[Series]) -> Vec<Signal> {
    let templates = bank.templates().max(2) as f64;
    let needed = FAINTEST.powi(2) + 2.0 * (0.5 * templates as f32).ln();
    let above = |sigmas: &f64| 0.5 * libm::erfc(sigmas / std::f64::consts::SQRT_2);
    let mut steps = (-30..40).map(|tenths| 0.1 * f64::from(tenths));
    let afforded = steps.find(|sigmas| above(sigmas) * templates < EFFORT).unwrap_or(4.0) as f32;
    bank.best(series, |scatter| {
        let spread = (2.0 * scatter.degrees_of_freedom).sqrt();
        // Noise lowers a signal's chi-square by two such sigma in 2% of cases.
        scatter.value - scatter.degrees_of_freedom > (needed - 2.0 * spread).max(afforded * spread)
    })
}

struct Search<'a> {
    cube: Cube<'a>,
    signals: Array2<Signal>,
    /// The pixels that have changed since they were tested, and those that were taken as peaks.
    stale: Array2<bool>,
    tried: Array2<bool>,
    sources: Vec<Source>,
}

impl Search<'_> {
    fn sigmas(&mut self) -> Array2<f32> {
        let stale: Vec<[usize; 2]> =
            self.stale.indexed_iter().filter(|one| *one.1).map(|((y, x), _)| [y, x]).collect();
        let tested = |pixels: &[[usize; 2]]| {
            test(self.cube.bank, &pixels.iter().map(|&at| self.cube.series(at)).collect::<Vec<_>>())
        };
        let found: Vec<Signal> = stale.par_chunks(BATCH).flat_map_iter(tested).collect();
        stale.into_iter().zip(found).for_each(|(at, signal)| self.signals[at] = signal);
        self.stale.fill(false);
        self.signals.map(|signal| self.cube.bank.sigmas(signal, 1.0))
    }

    /// Takes the peaks above `height` whose contrast is above `floor`, the highest first.
    fn rounds(&mut self, height: f32, floor: f32) {
        for _ in 0..ROUNDS {
            let sigmas = self.sigmas();
            let mut peaks = local_maxima(sigmas.view(), height);
            peaks.retain(|&at| !self.tried[at]);
            if peaks.is_empty() {
                break;
            }
            peaks.sort_by(|&a, &b| sigmas[b].total_cmp(&sigmas[a]));
            let field = self.field();
            for pixel in peaks {
                // A peak beside a higher one waits until it has been tested without that.
                if !self.stale[pixel] {
                    self.tried[pixel] = true;
                    self.take(pixel, &field, floor);
                }
            }
        }
    }

    /// Adds the residuals that touch a source or what is `left`. A template leaves one of each host,
    /// which is no noise, and which the null would count many times.
    fn add_hosts(&self, left: &mut Array2<bool>, sigmas: &Array2<f32>) {
        let beside = |one: &Source| self.cube.around(one.position, BLENDED * self.cube.fwhm);
        let mut open: Vec<[usize; 2]> =
            self.sources.iter().flat_map(beside).map(|one| one.0).collect();
        open.extend(left.indexed_iter().filter(|one| *one.1).map(|((y, x), _)| [y, x]));
        while let Some(at) = open.pop() {
            for next in Window::around(at, 1, left.dim()).pixels() {
                if !left[next] && sigmas[next] > FAINTEST {
                    left[next] = true;
                    open.push(next);
                }
            }
        }
    }

    /// The pulls of independent places all over the tile.
    fn field(&self) -> Vec<Vec<f32>> {
        let ((ny, nx), step) = (self.cube.dim(), (FIELD_SPACING * self.cube.fwhm).ceil() as usize);
        let places = Window { y: 0..ny.div_ceil(step), x: 0..nx.div_ceil(step) }.pixels();
        places.map(|at| self.cube.series(at.map(|i| i * step)).pull).collect()
    }

    fn take(&mut self, pixel: [usize; 2], field: &[Vec<f32>], floor: f32) {
        let (position, fwhm) = ([pixel[1] as f64, pixel[0] as f64], self.cube.fwhm);
        let reaches = |other: &&Source| distance(other.position, position) < other.reach;
        let known: Vec<&Source> = self.sources.iter().filter(reaches).collect();
        let peak = (pixel, self.signals[pixel].test);
        let Some(mut source) = Source::at_peak(&self.cube, peak, &known, field) else {
            // Or the ridge would be taken apart from its ends.
            let around = self.cube.around(position, RING * fwhm);
            return around.into_iter().for_each(|(at, _)| self.tried[at] = true);
        };
        if source.contrast <= floor {
            return;
        }
        source.fit(&mut self.cube, CENTRING);
        let blended = |&i: &usize| distance(self.sources[i].position, position) < BLENDED * fwhm;
        let others: Vec<usize> = (0..self.sources.len()).filter(blended).collect();
        for _ in 0..if others.is_empty() { 0 } else { SWEEPS } {
            others.iter().for_each(|&i| self.sources[i].fit(&mut self.cube, 1));
            source.fit(&mut self.cube, 1);
        }
        let apart = |&i: &usize| distance(self.sources[i].position, source.position) > SAME * fwhm;
        let is_new = others.iter().all(apart);
        self.mark(source.position, source.reach);
        if is_new {
            source.widen_errors(&mut self.cube);
            self.sources.push(source);
        } else {
            source.restore(&mut self.cube);
            others.iter().for_each(|&i| self.sources[i].fit(&mut self.cube, CENTRING));
        }
        for i in others {
            self.mark(self.sources[i].position, self.sources[i].reach);
        }
    }

    fn mark(&mut self, position: Point, reach: f64) {
        self.cube.around(position, reach).into_iter().for_each(|(at, _)| self.stale[at] = true);
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array3, Axis};

    use super::super::{Map, Noise};
    use super::*;
    use crate::difference::psf::Psf;
    use crate::numeric::fit::Moffat;
    use crate::photometry::Scene;
    use crate::testing::{plain_difference, star_field};

    const SIZE: usize = 64;
    const EPOCHS: usize = 24;

    /// The search of a series with these `stars` in each epoch. The error of a flux is 13.5.
    fn searched(stars: impl Fn(usize) -> Vec<[f64; 3]>) -> Found {
        searched_as(stars, false)
    }

    fn searched_as(stars: impl Fn(usize) -> Vec<[f64; 3]>, anchored: bool) -> Found {
        let moffat = Moffat::round(0.0, 1.0, 0.0, 0.0, 3.0, 50.0);
        let psf = Psf::from_moffat(moffat, (SIZE, SIZE)).unwrap();
        let map = |epoch: usize| {
            let difference = plain_difference(star_field(&stars(epoch), SIZE, 3.0, epoch as u64));
            Map::new(&difference, &Scene::difference(&difference, &psf, true), 14)
        };
        let maps: Vec<Map> = (0..EPOCHS).map(map).collect();
        let pull = Array3::from_shape_fn((SIZE, SIZE, EPOCHS), |(y, x, t)| maps[t].pull[[y, x]]);
        let root = Array3::from_shape_fn((SIZE, SIZE, EPOCHS), |(y, x, t)| maps[t].root[[y, x]]);
        let responses: Vec<_> = maps.iter().map(|map| map.response.view()).collect();
        let response = ndarray::stack(Axis(2), &responses).unwrap();
        let noise: Vec<_> =
            maps.iter().map(|map| Noise { unit: map.unit, factor: 1.0, fraction: 0.0 }).collect();
        let time: Vec<f64> = (0..EPOCHS).map(|epoch| epoch as f64).collect();
        let bank = Bank::new(&[0; EPOCHS], &time, &[1.0; EPOCHS]).unwrap();
        let (codes, light) = ((pull.view(), root.view()), Array3::zeros((SIZE, SIZE, 1)));
        search(
            Cube::new(&bank, codes, &noise, light.view(), response.view(), 3.0).unwrap(),
            5.0,
            Some(1),
            &[],
            anchored,
        )
    }

    fn is_near(peak: &Peak, position: Point, within: f64) -> bool {
        distance(peak.position, position) < within
    }

    #[test]
    fn a_faint_variable_and_a_transient_are_found_and_a_constant_offset_is_not() {
        let Found { peaks, .. } = searched(|epoch| {
            vec![
                [20.3, 30.0, if epoch % 2 == 0 { 30.0 } else { -30.0 }],
                [50.0, 15.0, if epoch == 7 { 120.0 } else { 0.0 }],
                [40.0, 50.0, 500.0],
            ]
        });
        assert_eq!(peaks.len(), 2, "{peaks:?}");
        assert!(peaks.iter().any(|one| is_near(one, [20.3, 30.0], 0.5) && one.epoch.is_none()));
        assert!(peaks.iter().any(|one| is_near(one, [50.0, 15.0], 1.0) && one.epoch == Some(7)));
    }

    #[test]
    fn a_weak_variable_is_found_one_fwhm_from_a_strong_one_which_leaves_nothing_else() {
        let Found { peaks, .. } = searched(|epoch| {
            let time = epoch as f64;
            vec![[30.2, 30.4, 900.0 * (0.9 * time).sin()], [33.0, 31.6, 120.0 * (2.1 * time).sin()]]
        });
        assert_eq!(peaks.len(), 2, "{peaks:?}");
        assert!(is_near(&peaks[0], [30.2, 30.4], 0.1) && is_near(&peaks[1], [33.0, 31.6], 0.5));
    }

    #[test]
    fn a_streak_that_comes_and_goes_is_no_source() {
        let streak =
            |epoch: usize| (0..SIZE).map(move |x| [x as f64, 30.0, 30.0 * (epoch % 2) as f64]);
        let Found { peaks, .. } = searched(|epoch| streak(epoch).collect());
        // Its ends have nothing beyond them.
        assert!(peaks.iter().all(|one| !(16.0..48.0).contains(&one.position[0])), "{peaks:?}");
    }

    #[test]
    fn a_host_under_a_strong_source_is_not_in_the_null_of_a_template() {
        let host = (0..10).map(|i| [25.0 + f64::from(i), 30.0, -20.0]);
        let sources: Vec<_> = host.chain([[20.0, 30.0, 400.0]]).collect();
        let highest = |anchored| {
            let stars = |epoch| if epoch == 7 { sources.clone() } else { Vec::new() };
            searched_as(stars, anchored).null.iter().map(|one| one.contrast).fold(0.0, f32::max)
        };
        assert!(highest(true) < 4.8 && highest(false) > 4.8, "{:?}", [true, false].map(highest));
    }

    #[test]
    fn variables_do_not_move_the_null() {
        let crowd = |epoch: usize| {
            let star = |i: usize| {
                let wave = ((0.5 + 0.1 * i as f64) * epoch as f64).sin();
                [8.3 + 12.0 * (i % 5) as f64, 8.0 + 12.1 * (i / 5) as f64, 300.0 * wave]
            };
            (0..25).map(star).collect()
        };
        let Found { peaks, null } = searched(crowd);
        assert_eq!(peaks.len(), 25);
        // Noise makes about three peaks here, and one above 4.8 in a hundred fields.
        assert!(null.len() < 12 && null.iter().all(|one| one.contrast < 4.8), "{null:?}");
    }
}
