"""Masks and noise images: planes that describe the pixels of another image."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from crowdia.io.fits.hdus import File, Unit
from crowdia.io.headers import layout
from crowdia.io.headers.dialect import WORDS
from crowdia.records import Image

#: A "weight" may be only proportional to the inverse variance, and Pan-STARRS calls a variance so.
NoiseKind = Literal["error", "variance", "inverse_variance", "weight"]
_KINDS: tuple[NoiseKind, ...] = ("error", "variance", "inverse_variance", "weight")
#: Astropy's classes of uncertainty, as its ``UTYPE`` card names them.
_CLASSES: dict[object, NoiseKind] = {
    "StdDevUncertainty": "error",
    "VarianceUncertainty": "variance",
    "InverseVariance": "inverse_variance",
}


@dataclass(frozen=True)
class NoiseImage:
    values: Image
    #: What its header says that it holds.
    kind: NoiseKind | None


def read_noise_image(path: Path, hdu: int | None) -> NoiseImage:
    """That of a file of its own, for the image in `hdu` of another."""
    file = File(path)
    return _noise_image(file, _unit(file, [name for kind in _KINDS for name in WORDS[kind]], hdu))


def weights_in(file: File, hdu: int, notes: list[str]) -> NoiseImage | None:
    """The weight extension of the image in `hdu`."""
    found = layout.Companions(file, WORDS["weight"]).of(file.units[hdu], notes)
    return None if found is None else _noise_image(file, file.units[found])


def read_bad_pixels(path: Path, hdu: int | None) -> NDArray[np.bool_]:
    """True for the nonzero pixels of a mask, for the image in `hdu` of another file."""
    file = File(path)
    unit = _unit(file, WORDS["mask"], hdu)
    return np.asarray(file.pixels(unit).reshape(unit.plane or ()) != 0)


def _unit(file: File, names: list[str], hdu: int | None) -> Unit:
    """The HDU with one of `names`, or else any image. Of several, the one numbered `hdu`."""
    images = [unit for unit in file.units if unit.plane]
    found = [unit for unit in images if layout.role_in(unit.name) in names] or images
    # A file without an image is refused there, with what it holds instead.
    first, *_ = found or layout.images(file, None)
    return next((unit for unit in found if hdu is not None and unit.index >= hdu), first)


def _noise_image(file: File, unit: Unit) -> NoiseImage:
    named = next((kind for kind in _KINDS if layout.role_in(unit.name) in WORDS[kind]), None)
    with np.errstate(over="ignore"):
        values = file.pixels(unit).reshape(unit.plane or ()).astype(np.float32, copy=False)
    return NoiseImage(values, _CLASSES.get(unit.values.get("UTYPE"), named))
