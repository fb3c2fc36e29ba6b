"""The steps of a run, in their order. Each declares its version, settings, inputs and outputs.

They start from four records: the `Request`, the `Config`, the `Storage`, and the `Verdicts`.
"""

from crowdia.engine.runner import Steps
from crowdia.engine.steps import ForEach
from crowdia.pipeline import (
    align,
    anchors,
    archive,
    astrometry,
    calibrate,
    catalogue,
    closing,
    colours,
    completeness,
    decorrelate,
    detectors,
    epochs,
    fields,
    grid,
    headers,
    identify,
    inputs,
    last_run,
    lightcurves,
    losses,
    masters,
    noise,
    photometry,
    quality,
    reference,
    search,
    selection,
    series,
    sorting,
    stacks,
    subtract,
    survey,
    templates,
)

STEPS: Steps = (
    # What the inputs are. `crowdia inspect` stops after these.
    last_run.recall_last_run,
    templates.find_templates,
    identify.identify_files,
    headers.read_headers,
    templates.set_templates_aside,
    inputs.reject_duplicates,
    losses.guard_inputs,
    inputs.check_overscans,
    colours.check_mosaics,
    detectors.measure_detectors,
    sorting.sort_into_fields,
    templates.check_templates,
    inputs.find_grid_file,
    inputs.plan_calibration,
    # The detector's corrections. `crowdia calibrate` stops after these.
    archive.find_archived,
    calibrate.read_defect_mask,
    masters.combine_biases,
    masters.combine_darks,
    masters.combine_flats,
    masters.enhance_flats,
    calibrate.assign_masters,
    calibrate.calibrate_frames,
    losses.guard_calibration,
    fields.split_into_fields,
    ForEach(
        fields.FieldFrames,
        steps=(
            # Alignment, and a reference for each filter.
            grid.choose_grid,
            align.align_frames,
            astrometry.vote_on_astrometry,
            selection.select_frames,
            templates.place_templates,
            survey.survey_frames,
            reference.choose_reference_frames,
            reference.build_references,
            # Image subtraction.
            stacks.group_epochs,
            subtract.subtract_references,
            quality.judge_epochs,
            decorrelate.decorrelate_differences,
            anchors.anchor_templates,
            # The search for variables.
            search.sum_differences,
            noise.measure_noise,
            series.model_errors,
            catalogue.find_sources,
            # Their light curves, and the field's products.
            photometry.measure_sources,
            lightcurves.write_light_curves,
            lightcurves.write_stamps,
            completeness.measure_completeness,
            epochs.write_epochs,
        ),
    ),
    # Up to here, the last run's results are untouched.
    losses.guard_results,
    closing.publish_results,
    closing.summarise,
    closing.write_report,
)
