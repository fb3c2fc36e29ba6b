//! The pixels that the kernel is fitted to, their weights, and the tiles that hold them.

use ndarray::{Array2, ArrayView2, Zip};
use rayon::prelude::*;

use super::Options;
use super::reference::Reference;
use crate::difference::mismatch::aliasing;
use crate::flags;
use crate::frame::{Frame, Window};
use crate::numeric::filter::smooth;
use crate::numeric::planes::pairwise;

/// The kernel is fitted to the pixels around sources of at least this significance, in sigma.
const INFORMATIVE: f32 = 20.0;
/// The limit is lowered until the fit has this many sources.
const ENOUGH_SOURCES: usize = 40;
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
    /// What is added to each pixel's error for the light of its star, when outliers are sought.
    /// Infinite beside a bad pixel.
    pub slack: Array2<f32>,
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
    let wanted =
        smooth_kernel.then(|| near_sources(frame, &nearby, reference.radius, floor)).flatten();

    let tile = |(number, window): (usize, Window)| {
        let light = light.slice(window.slice());
        let share_of_light = |share: f32| {
            Zip::from(light).and(nearby.slice(window.slice())).map_collect(|&light, &flags| {
                if flags::usable(flags) { share * light.max(0.0) } else { f32::INFINITY }
            })
        };
        let slack = share_of_light(options.softening.hypot(aliasing(options.fwhm)));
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
        used.then_some(Tile { number, window, position, weight, slack, information })
    };
    let windows = Window::tiles(dim, options.tile).into_par_iter().enumerate();
    let mut tiles: Vec<Tile> = windows.filter_map(tile).collect();
    if smooth_kernel {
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

/// The pixels around bright sources, if there are any.
///
/// On empty sky the best kernel is the one that smooths the reference's noise away. A sparse
/// field has so much sky that it would blur the kernel and leave rings on the stars.
fn near_sources(
    frame: &Frame,
    nearby: &Array2<u16>,
    radius: usize,
    floor: f32,
) -> Option<Array2<bool>> {
    let mut peaks = crate::align::stars::peaks(frame);
    peaks.retain(|&(at, _)| flags::usable(nearby[at]));
    let limit = INFORMATIVE * (floor / frame.typical_error()).max(1.0);
    let bright = peaks.partition_point(|&(_, significance)| significance > limit);
    let mut near = Array2::from_elem(frame.dim(), false);
    for &(at, _) in peaks.iter().take(bright.max(ENOUGH_SOURCES)) {
        near.slice_mut(Window::around(at, radius + 2, frame.dim()).slice()).fill(true);
    }
    (!peaks.is_empty()).then_some(near)
}
