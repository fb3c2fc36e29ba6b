//! The light that a PSF lacks because the sky was read within its wings.
//!
//! A level of 1e-4 of the peak at the rim of the table is a percent of the flux. So that level is
//! first taken from the profile's fall towards the rim. Then the stars are subtracted, and what they
//! leave in rings is compared with a sky that lies further out.

use ndarray::{Array2, Axis};
use rayon::prelude::*;

use super::Psf;
use super::stamps::{Field, Placement};
use crate::error::Result;
use crate::flags;
use crate::frame::{Window, nearest_pixel};
use crate::numeric::stats::{median, median_and_sigma, median_of, weighted_median};

const STARS: usize = 60;
/// No star has more of its light that far out. What seems so is a galaxy or a cluster.
const MOST: f64 = 0.15;
/// Wings count from this many sigma on.
const SURE: f64 = 2.0;
/// If the frame less its listed stars scatters by this many times its noise, it has no sky to
/// compare with. Unlisted stars or a galaxy then fake wings of a few percent, so none
/// are added.
const CROWDED: f32 = 1.2;
/// The edges of the rings, in radii of the table. The last ring is the sky.
const EDGES: [f64; 6] = [0.4, 0.6, 0.8, 1.0, 1.25, 1.7];
const RINGS: usize = EDGES.len() - 1;

/// The edges of the rings whose fall is continued, in radii of the table.
const FALLING: [f64; 4] = [0.45, 0.6, 0.8, 1.0];
/// The wings of Kolmogorov turbulence fall as the radius to the power of -11/3. A slower
/// fall is a galaxy's. Those of a Moffat of the usual beta of 2.5 fall as -5, and a steeper fall is
/// mostly the core's.
const POWERS: [f64; 2] = [11.0 / 3.0, 5.0];

/// `psf` raised to the level at which its outer rings follow a power of the radius.
pub fn extrapolate(psf: Psf) -> Result<Psf> {
    let side = psf.table.dim().1;
    let radius = (side / 2) as f64;
    let distance = |(y, x): (usize, usize)| (y as f64 - radius).hypot(x as f64 - radius) / radius;
    let image = psf.moffat_on(-radius, -radius, (side, side)) + psf.table.index_axis(Axis(0), 0);
    let means = |of: &dyn Fn(f64, f32) -> f64| -> [f64; 3] {
        std::array::from_fn(|ring| {
            let pixels = image.indexed_iter().map(|(at, &value)| (distance(at), value));
            let own = pixels.filter(|pixel| (FALLING[ring]..FALLING[ring + 1]).contains(&pixel.0));
            let (sum, count) = own.fold((0.0, 0.0), |(sum, n), (r, v)| (sum + of(r, v), n + 1.0));
            sum / count
        })
    };
    let falls = |[inner, middle, outer]: [f64; 3]| [inner - middle, middle - outer];
    let levels = means(&|_, value| value.into());
    let (seen, [mut low, mut high]) = (falls(levels), POWERS);
    for _ in 0..6 {
        let power = 0.5 * (low + high);
        let own = falls(means(&|r, _| r.powf(-power)));
        *(if own[0] * seen[1] < seen[0] * own[1] { &mut low } else { &mut high }) = power;
    }
    let law = means(&|r, _| r.powf(-high));
    let amplitude = (seen[0] / falls(law)[0]).min(seen[1] / falls(law)[1]);
    let lack = amplitude * law[2] - levels[2];
    let gained = lack * std::f64::consts::PI * radius * radius / f64::from(image.sum());
    if !(amplitude > 0.0 && (0.0..MOST).contains(&gained)) {
        return Ok(psf);
    }
    let mut table = psf.table;
    for (at, value) in table.index_axis_mut(Axis(0), 0).indexed_iter_mut() {
        *value += if distance(at) < 1.0 { lack as f32 } else { 0.0 };
    }
    Psf::new(psf.moffat, table, psf.dim)
}

/// `psf` with what its brightest stars have beyond it.
pub fn restore(field: &mut Field, psf: Psf) -> Result<Psf> {
    field.subtract(&psf);
    let radius = psf.table.dim().1 / 2;
    let field = &*field;
    let (frame, mut left) = (field.frame, field.frame.sample(field.left.view(), 5000));
    let crowded = median_and_sigma(&mut left).1 > CROWDED * frame.typical_error();
    let some = &field.placements[..field.placements.len().min(STARS)];
    let stars: Vec<_> = some
        .par_iter()
        .filter_map(|star| Some((star.flux, levels(field, star, radius)?)))
        .collect();
    // A galaxy's curvature raises the rings of all stars alike, and wings go with their flux. So the
    // brighter half is compared with the fainter one.
    let (bright, faint) = stars.split_at(stars.len() / 2);
    if bright.len() < 3 {
        return Ok(psf);
    }
    let base: [f64; RINGS] = std::array::from_fn(|i| median_of(faint.iter().map(|star| star.1[i])));
    let usual = median_of(faint.iter().map(|star| star.0));
    let above = |(flux, own): &(f64, [f64; RINGS])| {
        (flux - usual, std::array::from_fn::<_, RINGS, _>(|ring| own[ring] - base[ring]))
    };
    let stars: Vec<_> = bright.iter().map(above).filter(|star| star.0 > 0.0).collect();
    // For unit flux. Each star's levels are equally uncertain, by the neighbours that remain.
    let wing = |ring: usize| {
        weighted_median(stars.iter().map(|(flux, own)| (own[ring] / flux, *flux)).collect())
    };
    let wings: [f64; RINGS] = std::array::from_fn(wing);
    let area = |ring: usize| {
        let inner = if ring == 0 { 0.0 } else { EDGES[ring] };
        std::f64::consts::PI * (EDGES[ring + 1].powi(2) - inner * inner) * (radius * radius) as f64
    };
    let total =
        |levels: &[f64; RINGS]| (0..RINGS).map(|ring| levels[ring] * area(ring)).sum::<f64>();
    let gained = total(&wings);
    // 1.48 times the median deviation is a sigma, and a median is 1.25 times as noisy as a mean.
    let scatter =
        1.48 * 1.25 * median_of(stars.iter().map(|(flux, own)| (total(own) - gained * flux).abs()));
    let variance = scatter * scatter / stars.iter().map(|(flux, _)| flux * flux).sum::<f64>();
    if !(gained.abs() < MOST && variance.is_finite()) || (crowded && gained > 0.0) {
        return Ok(psf);
    }
    let trust = (1.0 - SURE * SURE * variance / (gained * gained)).max(0.0);

    let middles: [f64; RINGS] = std::array::from_fn(|ring| 0.5 * (EDGES[ring] + EDGES[ring + 1]));
    let level = |distance: f64| {
        let ring = middles[1..RINGS - 1].iter().filter(|&&middle| middle < distance).count();
        let share =
            ((distance - middles[ring]) / (middles[ring + 1] - middles[ring])).clamp(0.0, 1.0);
        wings[ring] + share * (wings[ring + 1] - wings[ring])
    };
    let mut table = psf.table.clone();
    let unit = trust * (psf.moffat_flux + f64::from(table.index_axis(Axis(0), 0).sum()));
    // The square's corners reach about as far as the last ring before the sky.
    let extra = Array2::from_shape_fn((2 * radius + 1, 2 * radius + 1), |(y, x)| {
        let distance = (y.abs_diff(radius) as f64).hypot(x.abs_diff(radius) as f64);
        (unit * level(distance / radius as f64)) as f32
    });
    table.index_axis_mut(Axis(0), 0).scaled_add(1.0, &extra);
    Psf::new(psf.moffat, table, psf.dim)
}

/// The median of what is left in each ring around a star, less that of the last.
fn levels(field: &Field, star: &Placement, radius: usize) -> Option<[f64; RINGS]> {
    let frame = field.frame;
    let at = nearest_pixel(star.x, star.y, frame.dim())?;
    let Window { y, x } = Window::around(at, (EDGES[RINGS] * radius as f64) as usize, frame.dim());
    let (mut rings, step) = ([(); RINGS].map(|()| Vec::new()), 1 + radius / 24);
    for p in y.step_by(step).flat_map(|y| x.clone().step_by(step).map(move |x| [y, x])) {
        let distance = ((p[1] as f64 - star.x).powi(2) + (p[0] as f64 - star.y).powi(2)).sqrt();
        let beyond = EDGES.iter().filter(|&&edge| edge * radius as f64 <= distance).count();
        // Pixels count in opposite pairs, so that a slope of the sky cancels at an edge too.
        let opposite = [0, 1].map(|axis| (2 * at[axis]).wrapping_sub(p[axis]));
        let usable = |p| frame.mask.get(p).is_some_and(|&own| flags::usable(own));
        if (1..=RINGS).contains(&beyond) && usable(p) && usable(opposite) {
            rings[beyond - 1].push(field.left[p]);
        }
    }
    let levels = rings.map(|mut ring| f64::from(median(&mut ring)));
    let levels = levels.map(|level| level - levels[RINGS - 1]);
    levels.iter().all(|level| level.is_finite()).then_some(levels)
}
