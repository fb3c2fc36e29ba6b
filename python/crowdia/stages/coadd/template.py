"""A reference from another telescope: its place on the grid, and its pixels there."""

import contextlib

import numpy as np

from crowdia import _core
from crowdia.errors import FitError
from crowdia.frame import Frame, cut, derived, meta_of
from crowdia.io.fits import cards
from crowdia.records import Warp
from crowdia.stages.align.grid import FrameStars
from crowdia.stages.align.register import place, probes, scale_of, through_sky, to_frame, warped
from crowdia.stages.align.stars import find_stars
from crowdia.stages.coadd.reference import TEMPLATE, Reference, with_stars
from crowdia.stages.difference.subtract import PSF_STARS

#: A template is cut to the grid with margins of this share of it, since a WCS may be off.
MARGINS = (0.1, 1.0)
#: Stars of this FWHM in pixels are sampled well enough to be shifted by a kernel.
SAMPLED = 2.0


def template_on_grid(
    template: Frame, grid: FrameStars, sharpest: float, max_degree: int
) -> tuple[Reference, Warp]:
    """The reference, and the warp that has made it. `sharpest` is the frames' best FWHM."""
    failure = FitError()
    for part in _parts(template, grid):
        stars, wcs = find_stars(part, PSF_STARS), cards.wcs_of(meta_of(part).cards)
        try:
            warp = place(stars, grid.stars, max_degree, wcs, grid.wcs)
        except FitError as error:
            failure = error
            continue
        frame = _resampled(part, warp, stars.fwhm, sharpest)
        return with_stars(derived(frame, frame, TEMPLATE)), warp
    raise failure


def _parts(template: Frame, grid: FrameStars) -> list[Frame]:
    """Ever larger ones around where the WCSs put the grid. Most stars of a survey's whole tile
    would lie elsewhere."""
    text, parts = meta_of(template).cards, {}
    if warp := through_sky(cards.wcs_of(text), template.shape, grid.wcs, grid.stars.shape):
        corners = to_frame(warp, probes(grid.stars.shape, 16))
        for margin in MARGINS:
            more, size = margin * np.ptp(corners, axis=0), template.shape[::-1]
            ends = np.clip([corners.min(axis=0) - more, corners.max(axis=0) + more], 0, size)
            (left, top), (right, bottom) = box = tuple(map(tuple, ends.astype(int).tolist()))
            with contextlib.suppress(ValueError):
                part = cut(template, slice(top, bottom), slice(left, right))
                moved = cards.shifted(text, left, top)
                parts[part.shape, box] = derived(part, _core.sanitise(part), cards=moved)
    return [*(part for part in parts.values() if part.shape != template.shape), template]


def _resampled(template: Frame, warp: Warp, fwhm: float, sharpest: float) -> Frame:
    """A template whose stars the grid would undersample is blurred on the way."""
    scale = scale_of(warp)
    # A pixel's own width adds a variance of 1 / 12.
    lack = (min(SAMPLED, sharpest) ** 2 - (fwhm / scale) ** 2) / _core.FWHM_PER_SIGMA**2 - 1 / 12
    if lack <= 0 or scale < 1:
        return warped(template, warp)
    return warped(template, warp, blur=float(np.sqrt(lack)))
