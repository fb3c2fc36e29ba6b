"""The pixels of an input file, as they are stored."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from crowdia import _core
from crowdia.exposure import PLANES, Amplifier, Exposure
from crowdia.flags import Flag
from crowdia.io.fits import cards, products
from crowdia.io.fits.hdus import File, reopen
from crowdia.io.headers import carried, layout, sky
from crowdia.io.headers.dialect import KEYWORDS, SUFFIXED
from crowdia.records import Floats, Image, Meta, Planes, Shape

_SECTIONS = [
    key for name, keys in KEYWORDS.items() if re.search("_section|scan_[xy]", name) for key in keys
]
_SUFFIXED = re.compile(
    rf"(?:{'|'.join(SUFFIXED['data_section'] + SUFFIXED['bias_section'])})(?:[A-Z]|\d\d?)"
)


def read_amplifiers(exposure: Exposure, file: File | None = None) -> tuple[list[Planes], Meta]:
    """The pixels of each amplifier, overscan included. Errors are zero unless the file has some."""
    file = file or reopen(Path(exposure.path))
    if products.is_frame(file):
        planes, meta = products.planes_in(file)
        return [planes], replace(meta, cards=carried.with_time(meta.cards, exposure))
    images = {amplifier.hdu: amplifier for amplifier in exposure.amplifiers}
    read = {hdu: _read(file, amplifier, exposure.channel) for hdu, amplifier in images.items()}
    if exposure.kind == "science" and not exposure.has_overscan:
        for hdu, planes in read.items():
            if (mask := _core.flag_padding(planes)) is not None:
                read[hdu] = replace(planes, mask=mask)
    frames = [read[amplifier.hdu] for amplifier in exposure.amplifiers]
    first = file.units[exposure.amplifiers[0].hdu]
    text = carried.with_time(carried.of_unit(file, first), exposure)
    return frames, Meta(text, exposure.done)


def with_sums_checked(exposure: Exposure, file: File) -> Exposure:
    """With a note if its pixels contradict a sum that is no ground for refusing them."""
    hdus = {hdu for one in exposure.amplifiers for hdu in (one.hdu, one.error_hdu, one.mask_hdu)}
    units = [file.units[hdu] for hdu in sorted(hdu for hdu in hdus if hdu is not None)]
    if products.is_frame(file) or not file.is_doubtful(units):
        return exposure
    return exposure.noting(
        "its pixels do not match their DATASUM; unless a program has changed them on purpose, "
        "it is damaged: copy it again"
    )


def _read(file: File, amplifier: Amplifier, channel: str) -> Planes:
    """Of three colour planes it gives that of `channel`, or else green."""

    def plane(hdu: int) -> np.ndarray:
        if hdu >= len(file.units) or layout.plane_of(file.units[hdu]) != amplifier.shape:
            raise file.refusal("it changed during the run; run again")
        pixels = file.pixels(file.units[hdu])
        if (axis := layout.colour_axis(file.units[hdu])) is not None:
            pixels = pixels.take(PLANES.index(channel or "G"), axis)
        return pixels.reshape(amplifier.shape)

    with np.errstate(all="ignore"):
        data = plane(amplifier.hdu).astype(np.float32, copy=False)
        error, finite = np.zeros_like(data), np.isfinite(data.sum(dtype=float))
        if amplifier.error_hdu is not None:
            kind = layout.error_kind(file.units[amplifier.error_hdu])
            error = _errors(plane(amplifier.error_hdu), kind)
    mask = np.zeros(data.shape, np.uint16)
    if amplifier.mask_hdu is not None:
        mask[plane(amplifier.mask_hdu) != 0] = Flag.DEFECTIVE
    frame = Planes(data, error, mask)
    if amplifier.error_hdu is None and finite:
        return frame
    return _core.sanitise(frame)


def _errors(values: np.ndarray, kind: layout.ErrorKind) -> Image:
    if kind == "error":
        return values.astype(np.float32)
    return _core.error_from_variance(values.astype(float, copy=False), kind == "inverse_variance")


def assembled_cards(text: str, exposure: Exposure) -> str:
    """The header of the trimmed mosaic: without sections, and with a WCS that is still true."""
    first = exposure.amplifiers[0]
    suffixed = (key for key in cards.Values(text) if _SUFFIXED.fullmatch(key))
    text = cards.without(
        text, *_SECTIONS, *suffixed, *(KEYWORDS["pedestal"] if exposure.pedestal else ())
    )
    if first.place.flip_x or first.place.flip_y:
        return cards.with_wcs(text, _flipped_wcs(text, first, exposure.shape))
    step = first.data.x0 - first.place.x0, first.data.y0 - first.place.y0
    return cards.shifted(text, *step) if any(step) else text


def _flipped_wcs(text: str, amplifier: Amplifier, shape: Shape) -> str:
    data, place = amplifier.data, amplifier.place

    def in_amplifier(points: Floats) -> Floats:
        within = points - (place.x0, place.y0)
        mirrored = np.array(data.shape[::-1]) - 1 - within
        own = np.where((place.flip_x, place.flip_y), mirrored, within)
        return np.asarray(own + np.array([data.x0, data.y0]))

    with contextlib.suppress(sky.UnusableError):
        if system := sky.wcs(text):
            return sky.refitted(system, shape, in_amplifier)
    return ""


def read_mask(path: Path) -> np.ndarray:
    """True for the nonzero pixels of the first image in a file."""
    file = File(path)
    unit = layout.images(file, None)[0]
    if (axis := layout.colour_axis(unit)) is not None:
        return np.asarray((file.pixels(unit) != 0).any(axis))
    return np.asarray(file.pixels(unit).reshape(unit.plane or ()) != 0)
