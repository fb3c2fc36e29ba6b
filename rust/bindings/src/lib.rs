//! `crowdia._core`: converts arguments, releases the GIL and maps errors. No arithmetic is here.
//!
//! `python/crowdia/_core.pyi` documents each function.

mod convert;
mod detector;
mod difference;
mod geometry;
mod pool;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::detector::{
        add_noise, clipped_stats, combine, divide, flag_blooming, flag_cold, flag_hot,
        flag_low_counts, from_raw, remove_cosmics, repair, rescale, sanitise, subtract_master,
    };
    #[pymodule_export]
    use crate::difference::{
        Subtractor, detect, kernel_at, measure, measure_direct, measure_psf, seeing, starlight,
    };
    #[pymodule_export]
    use crate::geometry::{
        find_stars, map_points, register, resample, scale_by_medians, scale_by_stars,
    };
    #[pymodule_export]
    use crate::pool::set_threads;
}
