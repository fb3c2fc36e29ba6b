//! `crowdia._core`: converts arguments, releases the GIL and maps errors. No arithmetic is here.
//!
//! `python/crowdia/_core.pyi` documents each function.

mod align;
mod ccd;
mod coadd;
mod codec;
mod convert;
mod difference;
mod memory;
mod photometry;
mod pool;
mod variability;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    #[pymodule_export]
    const FWHM_PER_SIGMA: f64 = crowdia_core::numeric::filter::FWHM_PER_SIGMA;

    #[pymodule_export]
    use crate::align::{
        average, find_stars, map_points, point_sources, register, resample, scale_by_medians,
        scale_by_stars, sharper_by,
    };
    #[pymodule_export]
    use crate::ccd::masters::{
        CentralLevel, FlatFlaws, ZeroPattern, central_level, control_frame, inspect_controls,
        noise_of_mean, zero_level, zero_pattern,
    };
    #[pymodule_export]
    use crate::ccd::mosaic::{Lattices, lattices, remove_mosaic_hits, sum_of_lattices};
    #[pymodule_export]
    use crate::ccd::noise::{
        NoiseCurve, SkyNoise, add_noise, clip_level, correct_errors, noise_curve, peak_level,
        sky_noise,
    };
    #[pymodule_export]
    use crate::ccd::noise_image::{NoiseCells, errors_from_image, noise_cells};
    #[pymodule_export]
    use crate::ccd::series::{Corrected, Survey, SurveyRound, correct, remove_pattern};
    #[pymodule_export]
    use crate::ccd::{
        ClippedStats, Levels, clipped_stats, divide, enhance, error_from_variance, flag_blooming,
        flag_cold, flag_defects, flag_hot, flag_low_counts, flag_padding, from_raw, levels,
        pixel_response, relative_error, remove_cosmics, repair, rescale, sanitise, subtract_master,
        typical_error,
    };
    #[pymodule_export]
    use crate::coadd::stacks::{
        add_measured, add_shared_errors, fill_gaps, flagged_share, set_aside_artefacts,
    };
    #[pymodule_export]
    use crate::coadd::{combine, set_aside_intruders, set_aside_stars, weight};
    #[pymodule_export]
    use crate::codec::{datasum, swap_bytes, unrice};
    #[pymodule_export]
    use crate::difference::decorrelate::decorrelated;
    #[pymodule_export]
    use crate::difference::inspection::{cut_stamps, measure_quality};
    #[pymodule_export]
    use crate::difference::variables::{Changes, VariableStacks, confusion_error, psf_seeing};
    #[pymodule_export]
    use crate::difference::{
        MoffatFits, Subtracted, Subtractor, Trails, add_stars, anchor, divide_stars, fit_moffats,
        flag_trails, kernel_at, measure_psf, round_moffat, seeing, smoothing,
    };
    #[pymodule_export]
    use crate::photometry::measurements::{measure, point_flags};
    #[pymodule_export]
    use crate::photometry::{Fluxes, deblend, variance_removed_by_sky_fit};
    #[pymodule_export]
    use crate::pool::{set_threads, work_alone};
    #[pymodule_export]
    use crate::variability::curves::{
        CurveStatistics, Curves, Periods, Scatter, Tests, Vetting, WeightedCurves,
    };
    #[pymodule_export]
    use crate::variability::search::{Map, decode_maps, filtered_map, search_tile};
    #[pymodule_export]
    use crate::variability::{Detections, detect, nearest, pairs, starlight, track_chances};

    #[pymodule_export]
    const FAINTEST_CONTRAST: f32 = crowdia_core::variability::series::FAINTEST;
    #[pymodule_export]
    const SAME_SOURCE: f64 = crowdia_core::variability::series::SAME;
    #[pymodule_export]
    const FEW_STARS: usize = crowdia_core::align::stars::FEW;
    #[pymodule_export]
    const AFFINE_STARS: usize = crowdia_core::align::register::AFFINE;
    #[pymodule_export]
    const PULL_BINS: usize = crowdia_core::difference::quality::PULL_BINS;
    #[pymodule_export]
    const PULL_REACH: f64 = crowdia_core::difference::quality::PULL_REACH;
}
