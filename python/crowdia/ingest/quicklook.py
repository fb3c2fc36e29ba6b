"""The stars of a frame that is not yet calibrated, and how much of the sky two frames share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.sections import Calibration
from crowdia.errors import FitError
from crowdia.exposure import Exposure
from crowdia.frame import derived
from crowdia.records import Stars
from crowdia.stages.align.register import inside, match, probes, to_frame, to_reference
from crowdia.stages.align.stars import find_stars
from crowdia.stages.ccd import calibrate
from crowdia.stages.ccd.colours import sites_of
from crowdia.stages.stored import read_raw

#: Enough to match frames that share a quarter of their area. A failure to match costs their square.
STARS = 80
#: What stays within this many pixels from one frame to another may belong to the detector.
FIXED = 0.5


class Shared(NamedTuple):
    """What two frames have in common."""

    stars: int
    #: The share of either frame that lies on the other, whichever is larger.
    overlap: float
    #: Whether the stars are on other pixels, which proves that they are no hot pixels.
    moved: bool


def raw_stars(exposure: Exposure) -> Stars:
    """The noise is measured from the frame, since its level may still hold the bias.

    Those of a colour frame are in the pixels of its green.
    """
    frame = calibrate.assemble(read_raw(exposure), exposure, Calibration())
    if exposure.is_mosaic:
        frame = derived(frame, _core.sum_of_lattices(frame, sites_of(exposure)))
    if not exposure.has_errors:
        steps = np.diff(frame.data[:: max(len(frame.data) // 256, 1)], axis=1)
        steps = np.abs(steps[np.isfinite(steps) & (steps != 0)])
        # Half of the differences of two normal values are within 0.954 sigma.
        noise = float(np.median(steps)) / 0.954 if steps.size else 1.0
        frame = derived(frame, _core.from_raw(frame, np.inf, 0.0, noise))
    return find_stars(frame, STARS)


def shared(one: Stars, other: Stars, wcs: tuple[str, str]) -> Shared | None:
    """None if no pattern of stars is common to both."""
    apart = np.linalg.norm(one.positions[:, None] - other.positions, axis=-1)
    fixed = apart < FIXED
    # Clumps of hot pixels match in any two frames. They are a few of the sources, though, and the
    # stars of a guided series are most.
    if fixed.any() and 2 * fixed.sum() < min(len(one), len(other)):
        if found := _shared(_only(one, ~fixed.any(1)), _only(other, ~fixed.any(0)), wcs):
            return found
        found = _shared(one, other, wcs)
        return found if found and found.moved else None
    return _shared(one, other, wcs)


def _only(stars: Stars, chosen: NDArray[np.bool_]) -> Stars:
    return Stars.from_table(stars.table[chosen], stars.seeing, stars.shape)


def _shared(one: Stars, other: Stars, wcs: tuple[str, str]) -> Shared | None:
    try:
        warp = match(one, other, 1, *wcs)
    except FitError:
        return None
    theirs = probes(other.shape, 16)
    in_own = to_frame(warp, theirs)
    on_other = inside(to_reference(warp, probes(one.shape, 16)), other.shape)
    overlap = max(inside(in_own, one.shape).mean(), on_other.mean())
    return Shared(warp.stars, float(overlap), bool(np.abs(in_own - theirs).mean() > FIXED / 2))
