"""How good a frame would be in a reference, as its subtraction from a draft shows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.records import Floats
from crowdia.stages.difference.subtract import Difference, record_of

#: A star's length is that which holds all but this share of its light at each end, and it is
#: sought in this many directions.
END, DIRECTIONS = 0.07, 8
#: That length for a Gaussian, in sigma.
GAUSSIAN_LENGTH = 2.952
#: A frame is clouded if its flux scale varies by this much more than twice the usual.
PATCHY = 0.03


class Trial(NamedTuple):
    #: The FWHM of a Gaussian that is as long as its stars. A trail or a second image counts in
    #: full, since no kernel can take it out of a reference again.
    length: float
    #: The highest local flux scale less the lowest.
    patchiness: float


def trial_of(difference: Difference, draft_fwhm: float) -> Trial:
    """The frame's stars are taken as a round Gaussian of the draft's FWHM under the kernel."""
    record, (height, width) = record_of(difference), difference.frame.shape
    kernel = _core.kernel_at(record.kernel, width / 2, height / 2)
    y, x = np.indices(kernel.shape).reshape(2, -1) - len(kernel) // 2
    variance = (draft_fwhm / _core.FWHM_PER_SIGMA) ** 2
    reach = len(kernel) + 4 * np.sqrt(variance)
    places, lengths = np.linspace(-reach, reach, 401), []
    star = np.exp(-0.5 * places**2 / variance)
    for angle in np.arange(DIRECTIONS) * np.pi / DIRECTIONS:
        along = np.histogram(
            x * np.cos(angle) + y * np.sin(angle), 401, (-reach, reach), weights=kernel.ravel()
        )[0]
        light = np.cumsum(np.convolve(along, star, "same"))
        start, end = np.interp([END, 1 - END], np.maximum.accumulate(light / light[-1]), places)
        lengths.append(end - start)
    # A frame that was sharper than the draft has been smoothed.
    sigma = np.sqrt(max((max(lengths) / GAUSSIAN_LENGTH) ** 2 - difference.blur**2, variance / 4))
    scale = record.mismatch.transparency if record.mismatch else None
    patchiness = 0.0 if scale is None else float(np.ptp(scale[0]))
    return Trial(float(_core.FWHM_PER_SIGMA * sigma), patchiness)


def judged(seeing: Floats, trials: list[Trial | None]) -> tuple[Floats, NDArray[np.bool_]]:
    """Each frame's length, and whether it is clouded. One without a trial goes by its `seeing`."""
    length, patchiness = np.array([one or (np.nan, np.nan) for one in trials], float).T
    tried = np.isfinite(length)
    if not tried.any():
        return seeing, tried
    ratio = np.median((length / seeing)[tried])
    clouded = patchiness > PATCHY + 2 * np.median(patchiness[tried])
    return np.where(tried, length, ratio * seeing), clouded
