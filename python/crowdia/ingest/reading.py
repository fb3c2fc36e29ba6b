"""One file as one frame, with errors."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path

from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.config.sections import Config
from crowdia.errors import InputError, needing_memory
from crowdia.exposure import Exposure, Section
from crowdia.frame import Frame, derived, frame_of, meta_of, planes_of, with_mask
from crowdia.ingest import colour_reading
from crowdia.io import companions
from crowdia.io.arguments import as_path
from crowdia.io.companions import NoiseImage
from crowdia.io.fits import products
from crowdia.io.fits.hdus import File
from crowdia.io.headers import carried
from crowdia.io.headers.describe import describe
from crowdia.io.headers.dialect import Reader
from crowdia.io.raw import assembled_cards, read_mask, with_sums_checked
from crowdia.io.tables.times import times_of
from crowdia.records import Image, PathLike
from crowdia.stages.ccd import calibrate, defects, detector, reconcile
from crowdia.stages.ccd.noise import with_measured_noise
from crowdia.stages.ccd.noise_image import with_noise_image, without_gaps
from crowdia.stages.stored import read_raw

log = logging.getLogger(__name__)

NOT_MASKED = "%s: calibration.mask is not applied, since %s"
#: A mask that flags more than this share of a frame marks the good pixels.
MOSTLY = 0.9
_FLAG = re.compile("--gain|--read-noise|--saturation")

Warn = Callable[[str], None]


def read(
    path: PathLike,
    *,
    hdu: int | None = None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    mask: PathLike | None = None,
    noise: PathLike | None = None,
    config: ConfigLike = None,
) -> Frame:
    """Read a FITS image, with an error and flags for every pixel.

    The values are those of the file: nothing is subtracted or trimmed, except that several
    amplifiers are joined into one frame, each less its overscan and at their mean gain. Errors,
    weights and masks are read if the file has them. Otherwise the errors follow from the gain and
    the read noise. Either kind is corrected if the noise of the sky plainly differs, as it does in
    a frame that another program has resampled or stacked. Each guess and correction is logged as a
    warning.

    Of a colour frame it gives the colour that the setting ``input.channel`` names, or green. That
    of a mosaic is trimmed, and has one pixel for each cell of 2 x 2.

    Parameters
    ----------
    path
        A plain, fpacked or gzipped file.
    hdu
        The HDU to read, counted from 0. By default, the first detector's.
    gain, read_noise, saturation
        In electrons for each ADU, in electrons, and in ADU. By default they are taken from the
        header, or measured.
    mask
        A FITS image of the same shape that is nonzero on bad pixels. They get `Flag.DEFECTIVE`.
    noise
        A FITS image of the same shape that holds sigmas, variances or weights, in place of any
        errors of the file. Its ``EXTNAME`` tells which, or else the frame's noise does. Weights may
        be relative. Where it is not positive, pixels get `Flag.INVALID`. If it lacks the photon
        noise of the stars, that is added.
    config
        Settings, of which the section ``input`` counts. ``calibration.mask``, ``low_counts`` and
        ``linearity_limit`` flag pixels.

    Returns
    -------
    Frame

    Raises
    ------
    InputError
        If the file cannot be read, or holds no image; or if the mask or the noise image does not
        fit it.
    """
    given = {"gain": gain, "read_noise": read_noise, "saturation": saturation}
    overrides = [f"input.{key}={value}" for key, value in given.items() if value is not None]
    settings = load_config(config, overrides=overrides)
    if hdu is not None and not isinstance(hdu, Integral):
        raise InputError(f"hdu is {hdu!r:.60}; give its number, counted from 0")
    return read_with(
        as_path(path),
        settings,
        hdu,
        mask=None if mask is None else as_path(mask, "mask"),
        noise=None if noise is None else as_path(noise, "noise"),
    )


def read_with(
    path: Path,
    settings: Config,
    hdu: int | None = None,
    *,
    any_camera: bool = False,
    mask: Path | None = None,
    noise: Path | None = None,
    by_rule: bool = False,
) -> Frame:
    """As `read`. ``calibration.mask`` need not fit a frame that may be from `any_camera`.

    With `by_rule`, the command line's flags are for other files, and the warnings do not name them.
    """

    def warn(note: str) -> None:
        log.warning("%s: %s", path, _FLAG.sub("a rule of input.files", note) if by_rule else note)

    with needing_memory(path):
        file = File(path)
        image = _own_frame(file, hdu, settings) or _foreign_frame(file, hdu, settings, warn)
        frame = _with_companions(image, file, mask, noise, warn)
        calibration = settings.calibration
        if calibration.low_counts is not None and "subtract" not in frame.steps:
            frame = defects.with_low_counts(frame, calibration.low_counts)
        if not calibration.mask:
            return frame
        bad = read_mask(as_path(calibration.mask, "calibration.mask"))
        fitted = defects.fitted(bad, frame, image.exposed, calibration.trim_edge)
        unfit = f"the mask has shape {bad.shape} and the frame {frame.shape}"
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


@dataclass(frozen=True)
class _Image:
    """A frame with the errors that its file gives or implies, before they are checked."""

    frame: Frame
    #: None if crowdia wrote the file.
    exposure: Exposure | None = None
    #: Its exposed part, if it has not been trimmed to that.
    exposed: Section | None = None
    #: The file's values, if those of the frame have lost a bias level.
    values: Image | None = None


def _with_companions(
    image: _Image, file: File, mask: Path | None, noise: Path | None, warn: Warn
) -> Frame:
    """The frame with the flags of a mask, and with errors that its sky bears out."""
    frame, exposure = image.frame, image.exposure
    hdu = exposure.amplifiers[0].hdu if exposure else None
    if mask:
        bad = _fitted(companions.read_bad_pixels(mask, hdu), mask, image, file)
        if (share := bad.mean()) > MOSTLY:
            raise file.refusal(
                f"its mask {mask} flags {share:.0%} of it; give one that is zero on good pixels"
            )
        frame = with_mask(frame, _core.flag_defects(frame, bad))
    notes: list[str] = []
    found = None
    if noise:
        given = companions.read_noise_image(noise, hdu)
        given = replace(given, values=_fitted(given.values, noise, image, file))
        try:
            found = _described(frame, exposure, given, f"its noise image {noise}")
        except InputError as error:
            raise file.refusal(f"its noise image {noise} {error.cause}") from None
    elif exposure and not exposure.has_errors and len(exposure.amplifiers) == 1:
        weights = companions.weights_in(file, exposure.amplifiers[0].hdu, notes)
        try:
            if weights:
                found = _described(frame, exposure, weights, "its weight extension")
        except InputError as error:
            notes.append(f"its weight extension is ignored, as it {error.cause}")
    frame, changes = found or _checked(frame, exposure)
    for note in (*notes, *changes):
        warn(note)
    if image.values is None:
        return frame
    return derived(frame, replace(planes_of(frame), data=image.values))


def _fitted(
    plane: NDArray[defects.Value], path: Path, image: _Image, file: File
) -> NDArray[defects.Value]:
    fitted = defects.fitted(plane, image.frame, image.exposed, 0)
    if fitted is None:
        raise file.refusal(
            f"it has shape {image.frame.shape}, and {path} has {plane.shape}; "
            "give a mask or noise image of the same pixels"
        )
    return fitted


def _checked(frame: Frame, exposure: Exposure | None) -> tuple[Frame, tuple[str, ...]]:
    # The pixels of a flat differ by their response.
    if exposure is None or exposure.kind == "flat":
        return frame, ()
    return with_measured_noise(frame, exposure)


def _described(
    frame: Frame, exposure: Exposure | None, image: NoiseImage, name: str
) -> tuple[Frame, tuple[str, ...]]:
    frame, _ = _checked(without_gaps(frame, image), exposure)
    frame, notes = with_noise_image(frame, image)
    return frame, tuple(f"{name} {note}" for note in notes)


def _own_frame(file: File, hdu: int | None, settings: Config) -> _Image | None:
    if not products.is_frame(file):
        return None
    if hdu not in (None, (image := file.named("SCI") or file.units[0]).index):
        raise file.refusal(f"its frame is in HDU {image.index}; leave hdu out")
    planes, meta = products.planes_in(file)
    time = times_of([file.path], settings.input.times).get(file.path)
    header = Reader(file.path, meta.cards, settings.input, alone=True, time=time)
    text = carried.retimed(meta.cards, header, image.plane or (0, 0))
    return _Image(frame_of(planes, replace(meta, cards=text)))


def _foreign_frame(file: File, hdu: int | None, settings: Config, warn: Warn) -> _Image:
    time = times_of([file.path], settings.input.times).get(file.path)
    exposure, *others = describe(file, settings.input, hdu, alone=True, time=time)
    exposure, raw = with_sums_checked(exposure, file), read_raw(exposure, file)
    if exposure.kind in ("science", "flat") and detector.overscan_is_sky((exposure, raw)):
        exposure = detector.without_sections(exposure)
        # Only now are edges of zeros taken for padding.
        raw = read_raw(exposure, file)
    if (exposure := colour_reading.checked(exposure, raw)).colours:
        return _Image(colour_reading.read_colour(file, exposure, raw, settings))
    if not exposure.has_errors:
        exposure = reconcile.resolve(exposure, detector.measure([], [], [(exposure, raw)]))
    notes = list(exposure.notes)
    if others:
        notes.append(f"the first of {len(others) + 1} detectors is read; hdu= chooses another")
    for note in notes:
        warn(note)

    single = exposure.amplifiers[0] if len(raw) == 1 else None
    if single:
        whole = Section.whole(single.shape)
        exposure = exposure.but(amplifiers=(single.but(data=whole, place=whole),))
    frame = calibrate.assemble(raw, exposure, settings.calibration)
    if not exposure.has_errors:
        frame = derived(frame, _core.add_noise(frame, exposure.mean("gain") or 1.0, 0.0))
    if single:
        return _Image(derived(raw[0], frame), exposure, single.data, raw[0].data)
    text = assembled_cards(meta_of(frame).cards, exposure)
    return _Image(derived(frame, frame, cards=text), exposure)
