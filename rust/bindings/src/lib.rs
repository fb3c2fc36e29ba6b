//! `crowdia._core`: converts arguments, releases the GIL and maps errors. No arithmetic is here.
//!
//! `python/crowdia/_core.pyi` documents each function.

mod codec;
mod convert;
mod detector;
mod difference;
mod geometry;
mod pool;
mod series;

use pyo3::prelude::*;

/// The system's allocator hands each freed image back to the kernel, and faulting its pages in
/// again takes longer than most of the arithmetic on them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::codec::{swap_bytes, unrice};
    #[pymodule_export]
    use crate::detector::{
        add_noise, add_variance, bin, clip_level, clipped_stats, combine, divide, enhance,
        flag_blooming, flag_cold, flag_hot, flag_low_counts, from_raw, levels, noise_curve,
        pixel_response, remove_cosmics, repair, rescale, sanitise, set_aside_intruders,
        set_aside_stars, subtract_master, typical_error,
    };
    #[pymodule_export]
    use crate::difference::{
        Subtractor, add_stars, deblend, detect, fit_moffats, flag_trails, kernel_at, measure,
        measure_psf, seeing, spared,
    };
    #[pymodule_export]
    use crate::geometry::{
        find_stars, map_points, register, resample, scale_by_medians, scale_by_stars,
    };
    #[pymodule_export]
    use crate::pool::{set_threads, work_alone};
    #[pymodule_export]
    use crate::series::{Search, Sums, starlight};
}
