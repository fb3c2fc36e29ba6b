//! The pixels that the kernel is fitted to, their weights, and the tiles that hold them.

use ndarray::{Array2, ArrayView2, Zip};
use rayon::prelude::*;

use super::Options;
use super::reference::Reference;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::smooth;
use crate::numeric::planes::pairwise;

/// The kernel is fitted to the pixels around sources of at least this significance, in sigma.
const INFORMATIVE: f32 = 20.0;
/// The limit is lowered until the fit has this many sources.
const ENOUGH_SOURCES: usize = 40;
/// The same where stars are few, and the least half-width of their stamps in FWHM.
const ENOUGH_STAMPS: usize = 8;
const STAMP: f64 = 3.0;
/// For a smooth kernel, only this many of the best tiles in each of 6 x 6 parts of a frame are
/// used.
const MOST_IN_A_PART: usize = 5;
/// The same for a basis with single pixels, whose matrices are some twenty times as large.
const MOST_WITH_PIXELS: usize = 2;
const PARTS: usize = 6;

pub struct Tile {
    /// Its place among [`Window::tiles`].
    pub number: usize,
    pub window: Window,
    /// The mean position of its starlight, which is where its kernel is measured.
    pub position: (f64, f64),
    /// Softened, or the brightest star would decide the kernel and hide its own variability. Far
    /// softer weights would let the reference's noise blur the kernel and lower its sum.
    pub weight: Array2<f32>,
    /// The reference's light above the sky. Infinite beside a bad pixel.
    pub light: Array2<f32>,
    /// Whether it lies around one source.
    pub stamp: bool,
    information: f64,
}

pub fn choose(
    frame: &Frame,
    sky: ArrayView2<f32>,
    reference: &Reference,
    options: &Options,
    with_pixels: bool,
) -> Vec<Tile> {
    let (dim, smooth_kernel) = (frame.dim(), options.max_degree.is_some());
    let floor = frame.error_floor().max(options.least_error);
    let light =
        smooth(pairwise(frame.data.view(), sky, |v, sky| v - sky).view(), &[0.25, 0.5, 0.25]);
    let mut nearby = Array2::zeros(dim);
    reference.flag(&mut nearby, reference.radius);
    let peaks =
        if smooth_kernel { informative(frame, &nearby, floor, options) } else { Vec::new() };
    let stamps = options.few_stars && !peaks.is_empty();
    let wanted = (!stamps && !peaks.is_empty()).then(|| {
        let mut near = Array2::from_elem(dim, false);
        for &at in &peaks {
            near.slice_mut(Window::around(at, reference.radius + 2, dim).slice()).fill(true);
        }
        near
    });

    let tile = |(number, window): (usize, Window)| {
        let light = light.slice(window.slice());
        let share_of_light = |share: f32| {
            Zip::from(light).and(nearby.slice(window.slice())).map_collect(|&light, &flags| {
                if flags::usable(flags) { share * light.max(0.0) } else { f32::INFINITY }
            })
        };
        let mut weight = Zip::from(frame.white_error().slice(window.slice()))
            .and(&share_of_light(options.softening))
            .map_collect(|error, soft| (error.max(floor).powi(2) + soft * soft).recip());
        if let Some(wanted) = &wanted {
            weight.zip_mut_with(&wanted.slice(window.slice()), |w, &set| *w *= f32::from(set));
        }
        let (mut information, mut x, mut y) = (0.0, 0.0, 0.0);
        for (row, (weight, light)) in
            window.y.clone().zip(weight.rows().into_iter().zip(light.rows()))
        {
            for (column, (&weight, &light)) in window.x.clone().zip(weight.iter().zip(light)) {
                let own = f64::from(weight) * f64::from(light.max(0.0)).powi(2);
                (information, x, y) =
                    (information + own, x + own * column as f64, y + own * row as f64);
            }
        }
        let position =
            if information > 0.0 { (x / information, y / information) } else { window.centre() };
        let used = weight.iter().any(|&weight| weight > 0.0);
        let light = share_of_light(1.0);
        used.then_some(Tile { number, window, position, weight, light, stamp: stamps, information })
    };
    let windows = match stamps {
        true => around(&peaks, reference.radius + 2, options.fwhm, dim),
        false => Window::tiles(dim, options.tile),
    };
    let mut tiles: Vec<Tile> = windows.into_par_iter().enumerate().filter_map(tile).collect();
    if smooth_kernel && !stamps {
        let mut taken = [[0; PARTS]; PARTS];
        tiles.sort_by(|a, b| b.information.total_cmp(&a.information));
        tiles.retain(|Tile { window, .. }| {
            let (x, y) = window.centre();
            let count = &mut taken[y as usize * PARTS / dim.0][x as usize * PARTS / dim.1];
            *count += 1;
            *count <= if with_pixels { MOST_WITH_PIXELS } else { MOST_IN_A_PART }
        });
        tiles.sort_by_key(|tile| tile.number);
    }
    tiles
}

/// The bright sources, brightest first. Only the pixels around them are fitted.
///
/// On empty sky the best kernel is the one that smooths the reference's noise away. A sparse
/// field has so much sky that it would blur the kernel and leave rings on the stars.
fn informative(
    frame: &Frame,
    nearby: &Array2<u16>,
    floor: f32,
    options: &Options,
) -> Vec<[usize; 2]> {
    let mut peaks = crate::align::stars::peaks(frame);
    peaks.retain(|&(at, _)| flags::usable(nearby[at]));
    let limit = INFORMATIVE * (floor / frame.typical_error()).max(1.0);
    let bright = peaks.partition_point(|&(_, significance)| significance > limit);
    let count = match options.few_stars {
        true => bright.clamp(ENOUGH_STAMPS, ENOUGH_SOURCES),
        false => bright.max(ENOUGH_SOURCES),
    };
    peaks.into_iter().take(count).map(|(at, _)| at).collect()
}

/// A stamp for each peak that is not well inside that of a brighter one. It holds a star of this
/// `fwhm` under a kernel that reaches as far as `reach`.
fn around(peaks: &[[usize; 2]], reach: usize, fwhm: f64, dim: (usize, usize)) -> Vec<Window> {
    let (half, mut centres) = (reach.max((STAMP * fwhm) as usize), Vec::<[usize; 2]>::new());
    for &at in peaks {
        let apart = |other: &[usize; 2]| at[0].abs_diff(other[0]).max(at[1].abs_diff(other[1]));
        if centres.iter().all(|other| apart(other) > half) {
            centres.push(at);
        }
    }
    // Where there is only a galaxy, more of it has to serve.
    let half = if centres.len() < 3 { 2 * half } else { half };
    centres.into_iter().map(|at| Window::around(at, half, dim)).collect()
}
