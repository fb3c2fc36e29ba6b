//! The reference, its variance and its flags, convolved block by block.

use ndarray::{Array2, ArrayView2, Zip, s};
use rayon::prelude::*;

use super::kernel::Kernel;
use super::reference::Reference;
use crate::flags::{ESTIMATED, SATURATED, UNUSABLE};
use crate::frame::Window;
use crate::noise::correlation_factor;
use crate::simd::correlate;

/// A pixel is given up when more than this share of its kernel lies on pixels without a value.
const MISSING_SHARE: f32 = 0.03;

/// `source` convolved with `kernel`, wherever the kernel fits inside it.
pub fn convolve(source: ArrayView2<f32>, kernel: ArrayView2<f32>) -> Array2<f32> {
    correlate::<f32, 32>(source, kernel.slice(s![..;-1, ..;-1]))
}

/// An image put together from what `block` makes of each window and its kernel.
pub fn by_blocks<T: Copy + Default + Send>(
    kernel: &Kernel,
    dim: (usize, usize),
    block: impl Fn(&Window, Array2<f32>) -> Array2<T> + Sync,
) -> Array2<T> {
    let mut out = Array2::default(dim);
    // A few rows of blocks at a time, so that the pieces never add up to a second image.
    for windows in kernel.blocks().chunks(1024) {
        let piece = |window: &Window| {
            let (x, y) = window.centre();
            block(window, kernel.at(x, y))
        };
        let pieces: Vec<_> = windows.par_iter().map(piece).collect();
        windows
            .iter()
            .zip(pieces)
            .for_each(|(window, piece)| out.slice_mut(window.slice()).assign(&piece));
    }
    out
}

pub fn image(reference: &Reference, kernel: &Kernel) -> Array2<f32> {
    by_blocks(kernel, reference.dim(), |window, kernel| {
        convolve(reference.under(&reference.image, window), kernel.view())
    })
}

pub fn variance(reference: &Reference, kernel: &Kernel) -> Array2<f32> {
    let (ny, nx) = reference.dim();
    let factor =
        correlation_factor(kernel.at(0.5 * nx as f64, 0.5 * ny as f64).view(), reference.smoothing)
            as f32;
    by_blocks(kernel, reference.dim(), |window, kernel| {
        convolve(
            reference.under(&reference.variance, window),
            kernel.mapv(|k| factor * k * k).view(),
        )
    })
}

/// Saturation spoils the kernel's whole footprint, since any amount of light may be missing.
/// Other pixels without a value were filled with sky, which serves where their weight is small.
pub fn flags(reference: &Reference, kernel: &Kernel) -> Array2<u16> {
    let radius = reference.radius;
    by_blocks(kernel, reference.dim(), |window, kernel| {
        let (mask, nearby) =
            (reference.under(&reference.mask, window), reference.nearby.slice(window.slice()));
        let own = mask.slice(s![radius..mask.nrows() - radius, radius..mask.ncols() - radius]);
        if nearby.iter().all(|&flags| flags == 0) {
            return own.mapv(|flags| flags & ESTIMATED);
        }
        let weights = kernel.mapv(f32::abs);
        let missing =
            convolve(mask.mapv(|flags| f32::from(flags & UNUSABLE != 0)).view(), weights.view());
        let limit = MISSING_SHARE * weights.sum();
        Zip::from(own).and(nearby).and(&missing).map_collect(|&own, &nearby, &missing| {
            own | if missing > limit { nearby } else { nearby & SATURATED }
        })
    })
}
