"""One file as one frame, with errors."""

import logging
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.config.sections import Config
from crowdia.errors import InputError, needing_memory
from crowdia.exposure import Section
from crowdia.frame import Frame, derived, frame_of, meta_of, planes_of
from crowdia.io.arguments import as_path
from crowdia.io.fits import products
from crowdia.io.fits.hdus import File
from crowdia.io.headers import carried
from crowdia.io.headers.describe import describe
from crowdia.io.headers.dialect import Reader
from crowdia.io.raw import assembled_cards, read_mask, with_sums_checked
from crowdia.io.tables.times import times_of
from crowdia.records import PathLike
from crowdia.stages.ccd import calibrate, defects, detector, reconcile
from crowdia.stages.ccd.noise import with_measured_noise
from crowdia.stages.stored import read_raw

log = logging.getLogger(__name__)

NOT_MASKED = "%s: calibration.mask is not applied, since %s"


def read(
    path: PathLike,
    *,
    hdu: int | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    config: ConfigLike = None,
) -> Frame:
    """Read a FITS image, with an error and flags for every pixel.

    The values are those of the file: nothing is subtracted or trimmed, except that several
    amplifiers are joined into one frame, each less its overscan and at their mean gain. Errors and
    masks are read if the file has them. Otherwise the errors follow from the gain and the read
    noise. Either kind is corrected if the noise of the sky plainly differs, as it does in a frame
    that another program has resampled or stacked. Each guess and correction is logged as a warning.

    Parameters
    ----------
    path
        A plain, fpacked or gzipped file.
    hdu
        The HDU to read, counted from 0. By default, the first detector's.
    gain, read_noise, saturation
        In electrons for each ADU, in electrons, and in ADU. By default they are taken from the
        header, or measured.
    config
        Settings, of which the section ``input`` counts. ``calibration.mask``, ``low_counts`` and
        ``linearity_limit`` flag pixels.

    Returns
    -------
    Frame

    Raises
    ------
    InputError
        If the file cannot be read, or holds no image.
    """
    given = {"gain": gain, "read_noise": read_noise, "saturation": saturation}
    overrides = [f"input.{key}={value}" for key, value in given.items() if value is not None]
    settings = load_config(config, overrides=overrides)
    if hdu is not None and not isinstance(hdu, Integral):
        raise InputError(f"hdu is {hdu!r:.60}; give its number, counted from 0")
    return read_with(as_path(path), settings, hdu)


def read_with(
    path: Path, settings: Config, hdu: int | None = None, *, any_camera: bool = False
) -> Frame:
    """As `read`. The mask need not fit a frame that may be from `any_camera`."""
    with needing_memory(path):
        frame, exposed = _unflagged(File(path), hdu, settings)
        calibration = settings.calibration
        if calibration.low_counts is not None and "subtract" not in frame.steps:
            frame = defects.with_low_counts(frame, calibration.low_counts)
        if not calibration.mask:
            return frame
        mask = read_mask(as_path(calibration.mask, "calibration.mask"))
        fitted = defects.fitted(mask, frame, exposed, calibration.trim_edge)
        unfit = f"the mask has shape {mask.shape} and the frame {frame.shape}"
        if "resample" in frame.steps:
            # A run, or an earlier command, has had the detector's bad pixels in hand.
            if {defects.MASKED, "repair"}.isdisjoint(frame.steps):
                log.warning(NOT_MASKED, path, "it is resampled; set it when the frame is aligned")
        elif fitted is not None:
            return defects.with_defects(frame, fitted)
        elif any_camera:
            log.warning(NOT_MASKED, path, unfit)
        else:
            raise InputError(f"{unfit}; correct calibration.mask", path=path)
        return frame


def _unflagged(file: File, hdu: int | None, settings: Config) -> tuple[Frame, Section | None]:
    """The frame, and its exposed part if it has not been trimmed to that."""
    time = times_of([file.path], settings.input.times).get(file.path)
    if products.is_frame(file):
        if hdu not in (None, (image := file.named("SCI") or file.units[0]).index):
            raise file.refusal(f"its frame is in HDU {image.index}; leave hdu out")
        planes, meta = products.planes_in(file)
        header = Reader(file.path, meta.cards, settings.input, alone=True, time=time)
        text = carried.retimed(meta.cards, header, image.plane or (0, 0))
        return frame_of(planes, replace(meta, cards=text)), None
    exposure, *others = describe(file, settings.input, hdu, alone=True, time=time)
    exposure, raw = with_sums_checked(exposure, file), read_raw(exposure, file)
    if exposure.kind in ("science", "flat") and detector.overscan_is_sky((exposure, raw)):
        exposure = detector.without_sections(exposure)
        # Only now are edges of zeros taken for padding.
        raw = read_raw(exposure, file)
    if not exposure.has_errors:
        exposure = reconcile.resolve(exposure, detector.measure([], [], [(exposure, raw)]))
    notes = list(exposure.notes)
    if others:
        notes.append(f"the first of {len(others) + 1} detectors is read; hdu= chooses another")
    for note in notes:
        log.warning("%s: %s", file.path, note)

    single = exposure.amplifiers[0] if len(raw) == 1 else None
    if single:
        whole = Section.whole(single.shape)
        exposure = exposure.but(amplifiers=(single.but(data=whole, place=whole),))
    frame = calibrate.assemble(raw, exposure, settings.calibration)
    if not exposure.has_errors:
        frame = derived(frame, _core.add_noise(frame, exposure.mean("gain") or 1.0, 0.0))
    # The pixels of a flat differ by their response.
    if exposure.kind != "flat":
        frame, changes = with_measured_noise(frame, exposure)
        for note in changes:
            log.warning("%s: %s", file.path, note)
    if single:
        return derived(raw[0], replace(planes_of(frame), data=raw[0].data)), single.data
    return derived(frame, frame, cards=assembled_cards(meta_of(frame).cards, exposure)), None
