"""Frames, differences and references, to and from the records that `io` reads and writes."""

from pathlib import Path
from typing import Any

from crowdia.exposure import Exposure
from crowdia.frame import Frame, frame_of, meta_of, planes_of
from crowdia.io import raw
from crowdia.io.arguments import as_path
from crowdia.io.changes import unchanged
from crowdia.io.fits import products, stored
from crowdia.io.fits.hdus import File
from crowdia.records import PathLike, ReferenceRecord
from crowdia.stages.coadd.reference import Reference
from crowdia.stages.difference.subtract import Difference, record_of


def read_raw(exposure: Exposure, file: File | None = None) -> list[Frame]:
    """A frame for each amplifier, overscan included. The first carries the metadata."""
    with unchanged(Path(exposure.path), exposure.stamp):
        (first, *others), meta = raw.read_amplifiers(exposure, file)
    return [frame_of(first, meta), *map(frame_of, others)]


def read_frame(path: PathLike) -> Frame:
    return frame_of(*products.planes_in(products.open_product(path)))


def write_frame(path: PathLike, frame: Frame, **options: Any) -> None:
    """The options are those of `products.write_planes`."""
    products.write_planes(path, frame, meta_of(frame), **options)


def read_difference(path: PathLike) -> Difference:
    """Read a difference that a run, ``crowdia subtract`` or `Difference.write` has written.

    Parameters
    ----------
    path
        The FITS file.

    Returns
    -------
    Difference

    Raises
    ------
    InputError
        If the file is no such difference.
    """
    found = stored.read_difference(as_path(path))
    frame, psf = frame_of(found.planes, found.meta), found.psf
    return Difference(
        frame, found.flux_scale, found.kernel, found.noise, lambda: psf, found.mismatch
    )


def write_difference(path: PathLike, difference: Difference, **options: Any) -> None:
    """The options are `key` and `compress`."""
    stored.write_difference(path, record_of(difference), **options)


def read_reference(path: PathLike) -> Reference:
    found = stored.read_reference(path)
    return Reference(frame_of(found.planes, found.meta), found.stars, found.psf)


def write_reference(path: PathLike, reference: Reference, key: str) -> None:
    frame = reference.frame
    record = ReferenceRecord(planes_of(frame), meta_of(frame), reference.stars, reference.psf)
    stored.write_reference(path, record, key)
