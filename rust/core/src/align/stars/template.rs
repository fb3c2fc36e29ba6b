//! The shape of a frame's stars, as the median of its brightest sources that look alike.

use ndarray::{Array2, s};

use super::blobs::{Blob, blobs};
use super::extent::{BODY, Extent};
use super::galaxies::{FEW, has_halo};
use crate::align::resample::shifted;
use crate::frame::{Frame, Window};
use crate::numeric::filter::spread;
use crate::numeric::stats::{median, median_of};

const MOST: usize = 15;
/// The areas of a frame's stars agree to this share.
const ALIKE: f64 = 0.2;
/// A blob of fewer pixels is a round star under 2.5 px, whose shape interpolation would not keep.
const SMALLEST: usize = 14;

pub struct Template {
    /// A square of unit sum, with the centre of light on its middle pixel.
    pub image: Array2<f32>,
    pub extent: Extent,
}

impl Template {
    /// The shape of the stars among the `peaks`, unless a Gaussian describes it.
    pub fn learn(frame: &Frame, peaks: &[([usize; 2], f32)]) -> Option<Self> {
        let blobs = blobs(frame, peaks);
        let stars = alike(&blobs)?;
        // Far fainter stars than the third would only add noise to the median.
        let least = 0.25 * stars.get(2).map_or(0.0, |third| third.flux);
        let stars = &stars[..stars.iter().take(MOST).filter(|star| star.flux > least).count()];
        let reach = |blob: &&Blob| {
            let steps =
                blob.pixels.iter().map(|p| (p[1] as f64 - blob.x).hypot(p[0] as f64 - blob.y));
            steps.fold(0.0, f64::max)
        };
        // A Gaussian falls from the blob's outline to 1% of its peak at twice that radius.
        let radius = (2.0 * median_of(stars.iter().map(reach))) as usize + 3;
        let (mut image, noise) = stack(frame, stars, radius);
        keep_star(&mut image, stars);
        if Extent::if_gaussian(image.view(), noise).is_some() {
            return None;
        }
        let [x, y] = centre_of_light(&image)?;
        let image = shifted(image.view(), x - radius as f64, y - radius as f64, image.dim());
        let extent = Extent::of(image.view())?;
        let galaxies = stars.iter().filter(|blob| has_halo(frame, [blob.x, blob.y], extent.major));
        if blobs.len() < FEW && 2 * galaxies.count() >= stars.len() {
            return None;
        }
        let cut = radius.saturating_sub(extent.reach(1.5).ceil() as usize + 2);
        let kept = cut..image.nrows() - cut;
        let image = image.slice(s![kept.clone(), kept]);
        (image.sum() > 0.0).then(|| Self { image: &image / image.sum(), extent })
    }
}

/// The largest group of blobs of one area, if it is too large for chance. Blends, galaxies and
/// clipped stars each have a size of their own.
fn alike(blobs: &[Blob]) -> Option<Vec<&Blob>> {
    let area = |blob: &Blob| blob.pixels.len() as f64;
    let group = |one: &Blob| {
        // A small blob's area is uncertain by the pixels of its outline.
        let margin = (ALIKE * area(one)).max(area(one).sqrt());
        blobs.iter().filter(|other| (area(other) - area(one)).abs() <= margin).collect::<Vec<_>>()
    };
    let leaders = blobs.iter().rev().filter(|blob| blob.pixels.len() >= SMALLEST);
    let stars = leaders.map(group).max_by_key(Vec::len)?;
    // Far fainter sources, such as cosmic rays, have no vote.
    let least = 0.1 * stars.last()?.flux;
    let voters = blobs.iter().filter(|blob| blob.flux > least).count();
    (stars.len() >= 3.min(voters).max(2) && 4 * stars.len() >= voters).then_some(stars)
}

/// The median of the `stars` for unit flux, in a square of this `radius`, and its error.
fn stack(frame: &Frame, stars: &[&Blob], radius: usize) -> (Array2<f32>, f32) {
    let side = 2 * radius + 1;
    let stamp = |blob: &&Blob| {
        let window = Window::around([blob.y as usize, blob.x as usize], radius + 3, frame.dim());
        let light = (&frame.data.slice(window.slice()) - blob.sky) / blob.flux as f32;
        let corner = |centre: f64, start: usize| centre - (radius + start) as f64;
        let (x, y) = (corner(blob.x, window.x.start), corner(blob.y, window.y.start));
        let stamp = shifted(light.view(), x, y, (side, side));
        // On a galaxy, the level around the star is above the wider sky.
        let on_rim = |(y, x): (usize, usize)| y.abs_diff(radius).max(x.abs_diff(radius)) == radius;
        let rim = stamp.indexed_iter().filter(|pixel| on_rim(pixel.0));
        let level = median_of(rim.map(|pixel| f64::from(*pixel.1))) as f32;
        stamp - level
    };
    let stamps: Vec<_> = stars.iter().map(stamp).collect();
    let mut values = Vec::new();
    let image = Array2::from_shape_fn((side, side), |at| {
        values.clear();
        values.extend(stamps.iter().map(|stamp| stamp[at]));
        median(&mut values)
    });
    // Blends differ from each other by more than their noise, and so does a nucleus from a star.
    let level = BODY * image.fold(0.0f32, |a, &b| a.max(b));
    let apart = |(a, b): (&Array2<f32>, &Array2<f32>)| {
        let body = a.iter().zip(b).zip(&image).filter(|pixel| *pixel.1 > level);
        let squares: Vec<f64> = body.map(|((a, b), _)| f64::from(a - b).powi(2)).collect();
        (0.5 * squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
    };
    let scatter = median_of(stamps.iter().zip(&stamps[1..]).map(apart));
    let errors = stars.iter().map(|blob| f64::from(frame.error[blob.pixels[0]]) / blob.flux);
    // A median is 1.25 times as noisy as a mean.
    (image, (1.25 * median_of(errors).max(scatter) / (stars.len() as f64).sqrt()) as f32)
}

/// Sets what is bright, but apart from the blobs of the `stars`, to zero. It is a neighbour that
/// the median of a few stars, or of stars on a lattice, has kept.
fn keep_star(image: &mut Array2<f32>, stars: &[&Blob]) {
    let (middle, peak) = ((image.nrows() / 2) as f64, image.fold(0.0f32, |a, &b| a.max(b)));
    let mut votes = Array2::<usize>::zeros(image.dim());
    for blob in stars {
        for p in &blob.pixels {
            let at =
                [p[0] as f64 - blob.y, p[1] as f64 - blob.x].map(|d| (middle + d).round() as usize);
            votes.get_mut(at).into_iter().for_each(|vote| *vote += 1);
        }
    }
    let mut own = votes.mapv(|votes| 2 * votes > stars.len());
    let mut open: Vec<_> =
        own.indexed_iter().filter(|one| *one.1).map(|((y, x), _)| [y, x]).collect();
    while let Some(at) = open.pop() {
        for p in Window::around(at, 1, image.dim()).pixels() {
            if image[p] > 0.05 * peak && !std::mem::replace(&mut own[p], true) {
                open.push(p);
            }
        }
    }
    let mut others = image.mapv(|value| value > 0.05 * peak);
    others.zip_mut_with(&own, |other, &own| *other &= !own);
    ndarray::Zip::from(image).and(&spread(others.view(), 1)).for_each(|value, &other| {
        if other {
            *value = 0.0;
        }
    });
}

/// The x and y of the light of a star's body.
fn centre_of_light(image: &Array2<f32>) -> Option<[f64; 2]> {
    let level = 0.5 * BODY * image.fold(0.0f32, |a, &b| a.max(b));
    let (mut sums, mut total) = ([0.0; 2], 0.0);
    for ((y, x), &value) in image.indexed_iter().filter(|pixel| *pixel.1 > level) {
        let light = f64::from(value);
        (sums, total) = ([sums[0] + light * x as f64, sums[1] + light * y as f64], total + light);
    }
    (total > 0.0).then(|| sums.map(|sum| sum / total))
}
