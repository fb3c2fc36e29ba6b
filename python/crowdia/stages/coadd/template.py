"""A reference from another telescope: its place on the grid, and its pixels there."""

import numpy as np

from crowdia import _core
from crowdia.errors import InputError
from crowdia.frame import Frame, derived, meta_of
from crowdia.io.fits import cards
from crowdia.records import Warp
from crowdia.stages.align.grid import FrameStars
from crowdia.stages.align.register import first_placed, scale_of, stars_near, warped
from crowdia.stages.coadd.reference import Reference, with_stars
from crowdia.stages.difference.subtract import PSF_STARS, TEMPLATE

#: Stars of this FWHM in pixels are sampled well enough to be shifted by a kernel.
SAMPLED = 2.0


def template_on_grid(
    template: Frame, grid: FrameStars, sharpest: float, max_degree: int
) -> tuple[Reference, Warp]:
    """The reference, and the warp that has made it. `sharpest` is the frames' best FWHM."""
    values = template.data[template.usable]
    if not values.size or values.min() == values.max():
        raise InputError("it is empty; a survey gives such a cutout where it has no data")
    lists = (
        (own, grid.stars) for own in stars_near(template, grid.wcs, grid.stars.shape, PSF_STARS)
    )
    warp, stars = first_placed(lists, max_degree, cards.wcs_of(meta_of(template).cards), grid.wcs)
    frame = _resampled(template, warp, stars.fwhm, sharpest)
    return with_stars(derived(frame, frame, TEMPLATE)), warp


def _resampled(template: Frame, warp: Warp, fwhm: float, sharpest: float) -> Frame:
    """A template whose stars the grid would undersample is blurred on the way."""
    scale = scale_of(warp)
    # A pixel's own width adds a variance of 1 / 12.
    lack = (min(SAMPLED, sharpest) ** 2 - (fwhm / scale) ** 2) / _core.FWHM_PER_SIGMA**2 - 1 / 12
    if lack <= 0 or scale < 1:
        return warped(template, warp)
    return warped(template, warp, blur=float(np.sqrt(lack)))
