"""The files of differences and references: frames with further extensions and JSON values."""

from dataclasses import astuple
from typing import Any

import numpy as np

from crowdia.io.fits import products
from crowdia.io.fits.hdus import File
from crowdia.records import (
    Cube,
    DifferenceNoise,
    DifferenceRecord,
    Kernel,
    Mismatch,
    Moffat,
    PathLike,
    Psf,
    ReferenceRecord,
    Shape,
    Stars,
)


def write_difference(
    path: PathLike,
    difference: DifferenceRecord,
    *,
    key: str | None = None,
    compress: bool = False,
) -> None:
    arrays: dict[str, Any] = {"KERNEL": difference.kernel.planes, "PSF": difference.psf.table}
    values: dict[str, tuple[float, ...]] = {}
    if mismatch := difference.mismatch:
        arrays["STARLIGHT"], local = mismatch.starlight, mismatch.transparency is not None
        arrays |= {"SCALE": mismatch.transparency} if local else {}
        values["mismatch"] = mismatch.flow, mismatch.shift, mismatch.pixel, mismatch.unit, local
        if mismatch.psf_error or mismatch.sum_error:
            values["mismatch"] += mismatch.psf_error, mismatch.sum_error
    products.write_planes(
        path,
        difference.planes,
        difference.meta,
        arrays=arrays,
        values={
            "flux_scale": difference.flux_scale,
            "tile": difference.kernel.tile,
            "noise": astuple(difference.noise),
            "psf": _psf_values(difference.psf),
            **values,
        },
        key=key,
        compress=compress,
    )


def read_difference(path: PathLike) -> DifferenceRecord:
    file = products.open_product(path)
    kernels = _cube(file, "KERNEL")
    (planes, meta), values = products.planes_in(file), products.values_of(file)
    shape = planes.data.shape[0], planes.data.shape[1]
    with products.as_written(file):
        return DifferenceRecord(
            planes,
            meta,
            float(values["flux_scale"]),
            Kernel(kernels, values["tile"] and abs(int(values["tile"])), shape),
            DifferenceNoise(*map(float, values["noise"])),
            _psf(file, values["psf"], shape),
            _mismatch(file, *values["mismatch"]) if "mismatch" in values else None,
        )


def write_reference(path: PathLike, reference: ReferenceRecord, key: str) -> None:
    products.write_planes(
        path,
        reference.planes,
        reference.meta,
        arrays={"STARS": reference.stars.table, "PSF": reference.psf.table},
        values={"seeing": reference.stars.seeing, "psf": _psf_values(reference.psf)},
        key=key,
    )


def read_reference(path: PathLike) -> ReferenceRecord:
    file = products.open_product(path)
    (planes, meta), values = products.planes_in(file), products.values_of(file)
    table = products.array_of(file, "STARS")
    with products.as_written(file):
        stars = Stars.from_table(table, values["seeing"], planes.data.shape)
        return ReferenceRecord(planes, meta, stars, _psf(file, values["psf"], stars.shape))


def _psf_values(psf: Psf) -> dict[str, Any]:
    return {"moffat": astuple(psf.moffat), "of_reference": psf.of_reference, "chi2": psf.chi2}


def _psf(file: File, values: dict[str, Any], shape: Shape) -> Psf:
    table = _cube(file, "PSF")
    moffat = Moffat(*map(float, values["moffat"]))
    return Psf(moffat, table, shape, bool(values["of_reference"]), float(values["chi2"]))


def _mismatch(
    file: File,
    flow: float,
    shift: float,
    pixel: float,
    unit: float,
    local: bool,
    *errors: float,
) -> Mismatch:
    starlight = products.array_of(file, "STARLIGHT")
    if starlight.ndim != 2 or starlight.dtype != np.uint8:
        raise file.refusal("its STARLIGHT extension was edited; make the file again")
    scale = _cube(file, "SCALE") if local else None
    return Mismatch(
        float(flow), float(shift), float(pixel), starlight, float(unit), scale, *map(float, errors)
    )


def _cube(file: File, name: str) -> Cube:
    cube = products.array_of(file, name)
    if cube.ndim != 3 or cube.dtype != np.float32:
        raise file.refusal(f"its {name} extension was edited; make the file again")
    return cube
