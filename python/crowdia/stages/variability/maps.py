"""Differences as the search takes them: filtered with their PSF, several epochs to an array."""

from collections.abc import Iterable

import numpy as np

from crowdia import _core
from crowdia.flags import PointFlag
from crowdia.records import Floats, MapNotes, Maps
from crowdia.stages.coadd.reference import Reference
from crowdia.stages.difference.subtract import Difference, record_of
from crowdia.stages.photometry.excess import (
    Excess,
    faint_factors,
    mean_of,
    star_fractions,
    template_factor,
    template_fraction,
)
from crowdia.stages.photometry.measure import measure_points, point_flags

#: The most epochs that are stored together.
BLOCK = 16
#: A source's response is kept to this many of the reference's FWHM.
REACH = 5.0
#: The noise is measured at up to this many places, at least this many FWHM apart, and on this many
#: of the brightest stars.
PLACES, SPACING, STARS = 6000, 1.8, 100


def filter_epochs(
    differences: Iterable[Difference], count: int, reference: Reference
) -> tuple[Maps, MapNotes]:
    """The maps of `count` differences from this reference."""
    shape, fwhm, stars = (
        reference.frame.shape,
        reference.stars.fwhm,
        reference.stars.positions[:STARS],
    )
    maps = Maps(np.empty((*shape, count), np.int16), np.empty((*shape, count), np.uint8))
    units, responses, measured = [], [], []
    for number, difference in enumerate(differences):
        own = _core.filtered_map(record_of(difference), int(REACH * fwhm) + 3)
        maps.pull[..., number], maps.root[..., number] = own.pull, own.root
        units.append(own.unit)
        responses.append(own.response)
        points = measure_points(difference, stars, np.empty((0, 2)))
        good = point_flags(points) & ~PointFlag.MISFIT == 0
        measured.append(np.where(good, [points.flux, 1 / points.error], 0.0))

    def sample(y: Floats, x: Floats) -> tuple[Floats, Floats]:
        at = tuple(
            np.clip(np.rint(v), 0, n - 1).astype(int) for v, n in zip((y, x), shape, strict=True)
        )
        return np.array(
            _core.decode_maps(maps.pull[at], maps.root[at], units)
        ), reference.starlight[at]

    step = int(max(SPACING * fwhm, np.sqrt(shape[0] * shape[1] / PLACES))) + 1
    places = sample(*np.mgrid[: shape[0] : step, : shape[1] : step].reshape(2, -1))
    on_stars, light = sample(stars[:, 1], stars[:, 0])
    parts = units, np.stack(responses, -1), *places, on_stars, np.stack(measured, -1), light
    return maps, MapNotes(*(np.asarray(part, np.float32) for part in parts))


def measure_excess(notes: list[MapNotes]) -> list[Excess]:
    """That of each epoch of these blocks, which are of one reference."""
    places, on_stars, stars = _joined(notes)
    factors = faint_factors(places[0], places[1], notes[0].place_light.astype(float))
    fractions = (
        star_fractions(flux, root / np.maximum(factors, 1), notes[0].star_light.astype(float))
        for flux, root in (stars, on_stars)
    )
    return [Excess(*row) for row in np.column_stack([factors, *fractions]).tolist()]


def shared_excess(anchor: MapNotes, notes: list[MapNotes], known: list[Excess]) -> Excess:
    """That of a template, from what the epochs of these blocks leave on average."""
    factors = np.maximum([one.factor for one in known], 1)
    light = anchor.place_light.astype(float), anchor.star_light.astype(float)
    (places, on_stars, stars), own = (
        [mean_of(flux, root / factors) for flux, root in _joined(notes)],
        [root[:, 0] for _, root in _joined([anchor])],
    )
    factor = template_factor(*places, own[0], light[0])
    return Excess(
        factor,
        template_fraction(*stars, own[2] / factor, light[1]),
        template_fraction(*on_stars, own[1] / factor, light[1]),
    )


def _joined(notes: list[MapNotes]) -> list[Floats]:
    return [
        np.concatenate([getattr(one, name) for one in notes], axis=-1, dtype=float)
        for name in ("places", "on_stars", "stars")
    ]
