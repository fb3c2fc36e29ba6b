"""Where on the sky a header puts its frame, and whether two such places overlap."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path
from typing import Self

import erfa
import numpy as np

from crowdia.exposure import Exposure, Origin
from crowdia.io.fits import cards
from crowdia.io.fits.hdus import reopen
from crowdia.io.headers import sky
from crowdia.io.headers.dialect import Reader
from crowdia.io.headers.rules import Input
from crowdia.io.raw import assembled_cards
from crowdia.records import Floats, Shape

#: Frames that share this much of the smaller one are one field. The tiles of a mosaic share a
#: quarter at most, so a little more is enough for frames of one name.
OVERLAP, OVERLAP_OF_NAMESAKES = 1 / 2, 0.27
#: Of a frame of unknown size: pointings within an arcminute are the same [rad].
SAME_POINTING = math.radians(1 / 60)
#: How far off a mount's own idea of its pointing may be [rad].
POINTING_ERROR = math.radians(2)
#: Frames within this share of their size of each other have one place.
SAME_PLACE = 0.15


class Relation(IntEnum):
    """What two headers say of each other's frames."""

    OVERLAPPING = 0
    UNKNOWN = 1
    #: They do not overlap, unless one pointing is off by what a mount can be.
    BESIDE = 2
    FAR = 3


@dataclass(frozen=True, eq=False)
class Footprint:
    #: A unit vector.
    centre: tuple[float, float, float]
    #: The shorter and the longer side [rad], if they are known.
    sides: tuple[float, float] | None = None
    #: From a WCS: the vectors along the two sides, and its cards.
    axes: Floats | None = None
    wcs: str = ""

    @classmethod
    def at(cls, ra: float, dec: float, sides: tuple[float, float] | None = None) -> Self:
        x, y, z = erfa.s2c(*np.radians([ra, dec])).tolist()
        return cls((x, y, z), sides)

    @classmethod
    def of_wcs(cls, text: str, shape: Shape) -> Self | None:
        if (system := sky.wcs(text)) is None:
            return None
        points = np.array([[0.5, 0.5], [0, 0.5], [1, 0.5], [0.5, 0], [0.5, 1]]) * shape[::-1] - 0.5
        coordinates = sky.to_sky(system, points)
        if not np.isfinite(coordinates).all():
            return None
        centre, left, right, bottom, top = erfa.s2c(*np.radians(coordinates).T)
        axes = np.array([right - left, top - bottom])
        short, long = sorted(np.linalg.norm(axes, axis=1).tolist())
        return cls(tuple(centre.tolist()), (short, long), axes, text)

    def distance(self, other: "Footprint") -> float:
        """The chord between the centres, which for neighbours is their angle [rad]."""
        return math.dist(self.centre, other.centre)

    def is_at(self, other: "Footprint") -> bool:
        reach = SAME_PLACE * self.sides[0] if self.sides else SAME_POINTING
        return self.distance(other) <= reach

    def share_on(self, other: "Footprint") -> float:
        """How much of it lies on `other`. Both have a WCS."""
        assert self.axes is not None and other.axes is not None
        steps = (np.mgrid[:16, :16].reshape(2, -1).T + 0.5) / 16 - 0.5
        offsets = np.subtract(self.centre, other.centre) + steps @ self.axes
        return float(np.all(np.abs(offsets @ np.linalg.pinv(other.axes)) < 0.5, axis=1).mean())


def relation(one: Footprint | None, other: Footprint | None) -> Relation:
    if one is None or other is None:
        return Relation.UNKNOWN
    distance, sides = one.distance(other), max(one.sides or (), other.sides or ())
    if distance > POINTING_ERROR + math.hypot(*sides):
        return Relation.FAR
    if not sides:
        return Relation.OVERLAPPING if distance <= SAME_POINTING else Relation.UNKNOWN
    if distance > math.hypot(*sides):
        return Relation.BESIDE
    if one.axes is None or other.axes is None:
        # The position angle is unknown, so the step between them may lie along either side.
        least, most = 1 - distance / sides[0], 1 - distance / sides[1]
    else:
        least = most = max(one.share_on(other), other.share_on(one))
    if least >= OVERLAP:
        return Relation.OVERLAPPING
    return Relation.BESIDE if most < OVERLAP_OF_NAMESAKES else Relation.UNKNOWN


def pointing_of(exposure: Exposure, scale: float | None = None) -> Footprint | None:
    """Without reading the file. `scale` is in radians a pixel."""
    if exposure.ra is None or exposure.dec is None:
        return None
    sides = (min(exposure.shape) * scale, max(exposure.shape) * scale) if scale else None
    return Footprint.at(exposure.ra, exposure.dec, sides)


def read_footprint(exposure: Exposure, settings: Input) -> Footprint | None:
    """From the WCS, or else from the pointing. A pointing that the user has set goes first."""
    file = reopen(Path(exposure.path))
    unit, primary = file.units[exposure.amplifiers[0].hdu], file.units[0].text
    text = cards.inherited(unit.text, primary) if unit.index else primary
    solved = Footprint.of_wcs(assembled_cards(cards.wcs_of(text), exposure), exposure.shape)
    if solved and exposure.origin_of("pointing") is not Origin.SETTING:
        # The stars of a mosaic are found in its cells, to which that WCS does not apply.
        return replace(solved, wcs="") if exposure.is_mosaic else solved
    header = Reader(file.path, text, settings)
    if arcseconds := header.number("pixel_scale"):
        return pointing_of(exposure, math.radians(arcseconds / 3600))
    microns, millimetres = header.number("pixel_size"), header.number("focal_length")
    return pointing_of(exposure, 1e-3 * microns / millimetres if microns and millimetres else None)
