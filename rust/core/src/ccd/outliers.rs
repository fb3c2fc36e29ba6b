//! Single pixels that are no part of the noise: hot, dead or hit ones.

use ndarray::{Array2, ArrayView2, s};

use crate::frame::Window;
use crate::numeric::stats::quantile;

/// A normal variable lies this many sigma out once in 16 000 times.
const KAPPA: f32 = 4.0;
/// The sigmas below which 5% of a normal distribution lie.
const FIFTH_PERCENTILE: f32 = 1.645;
/// The side of the tiles that each have a limit of their own, as the noise follows the light.
const TILE: usize = 32;

/// The image with each outlier replaced by the median of its four neighbours, and where they are.
///
/// The limit comes from the pixels that lie below their neighbours, so it holds however many
/// are hot. None is found on the edge.
pub fn without_outliers(image: ArrayView2<f32>) -> (Array2<f32>, Array2<bool>) {
    let ((ny, nx), mut cleaned) = (image.dim(), image.as_standard_layout().into_owned());
    let mut found = Array2::from_elem((ny, nx), false);
    if ny < 3 || nx < 3 {
        return (cleaned, found);
    }
    let excess = Array2::from_shape_fn((ny - 2, nx - 2), |(y, x)| {
        let [a, b] = [image[[y, x + 1]], image[[y + 2, x + 1]]];
        let [c, d] = [image[[y + 1, x]], image[[y + 1, x + 2]]];
        image[[y + 1, x + 1]] - 0.5 * (a.min(b).max(c.min(d)) + a.max(b).min(c.max(d)))
    });
    let inner = s![1..ny - 1, 1..nx - 1];
    let (mut values, mut marks) = (cleaned.slice_mut(inner), found.slice_mut(inner));
    for tile in Window::tiles(excess.dim(), TILE) {
        let mut own: Vec<f32> = excess.slice(tile.slice()).iter().copied().collect();
        let limit = -KAPPA / FIFTH_PERCENTILE * quantile(&mut own, 0.05);
        for at in tile.pixels().filter(|&at| limit > 0.0 && excess[at].abs() > limit) {
            values[at] -= excess[at];
            marks[at] = true;
        }
    }
    (cleaned, found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normal_noise;

    #[test]
    fn hot_pixels_are_found_and_noise_is_not() {
        let mut image = normal_noise((128, 128), 1);
        let hot = normal_noise((128, 128), 2).mapv(|value| value > 1.65);
        image.zip_mut_with(&hot, |value, &hot| *value += if hot { 12.0 } else { 0.0 });
        let found = without_outliers(image.view()).1;
        let count = |marks: &Array2<bool>| marks.iter().filter(|&&mark| mark).count();
        assert!(10 * count(&(&found & &hot)) > 9 * count(&hot));
        assert!(count(&without_outliers(normal_noise((128, 128), 3).view()).1) < 6);
    }
}
