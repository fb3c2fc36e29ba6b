"""Whether a difference can be trusted: its flux scale, what it leaves of stars, and its noise."""

import logging
from collections.abc import Iterable

import numpy as np

from crowdia import _core
from crowdia.errors import FitError
from crowdia.frame import Frame
from crowdia.records import Stars
from crowdia.stages.checks import share_left
from crowdia.stages.difference.basis import FWHM_PER_SIGMA

log = logging.getLogger(__name__)

#: A difference that keeps this share of a typical star is poor, or is no difference at all.
#: Real pairs in one filter keep up to 0.3, and one in J and K 0.6.
POOR, UNMATCHED = 0.4, 0.8
#: A flux scale this factor from the ratio of the stars' own fluxes is absurd. Those fluxes are
#: from a fitted profile, which can miss half of a ring or of a trail.
ABSURD = 5.0
#: With this many stars, two can outvote a variable.
VOTERS = 3
#: Errors that are off by more than this factor draw a warning.
SCATTER = 1.6
#: Narrower stars change their shape with their place in a pixel, which no kernel follows [px].
SHARPEST = 1.2

SAME_STARS = "both frames must be calibrated, and show the same stars on one grid"


def absurd_scale(scale: float, ratios: Iterable[float]) -> str:
    """What is wrong with a flux scale, unless it is near one of the stars' own flux `ratios`."""
    known = [ratio for ratio in ratios if ratio > 0]
    if scale > 0 and (not known or any(1 / ABSURD < scale / ratio < ABSURD for ratio in known)):
        return ""
    stars = f", while its stars have {np.median(known):.2g} times the reference's flux"
    return f"its flux scale comes out as {scale:.2g}{stars if known else ''}"


def too_sharp(fwhm: float) -> str:
    """The warning on stars of this width, if they draw one."""
    if not fwhm < SHARPEST:
        return ""
    return (
        f"the stars are only {fwhm:.2f} px wide, too sharp to be measured below {SHARPEST} px, so "
        "bright ones leave residuals that look like variables; bin less, or defocus a little"
    )


def check_difference(
    frame: Frame, difference: Frame, scale: float, blur: float, own: Stars, known: Stars
) -> None:
    """Raise a `FitError` for a difference that means nothing, and warn of a doubtful one.

    The frame has its `own` stars, and the reference the `known` ones.
    """
    left = share_left(frame, difference, scale, own, known)
    # Smoothing lowers what is left of a star, whether or not any of it was subtracted.
    left *= np.hypot(1, FWHM_PER_SIGMA * blur / own.fwhm)
    if left > UNMATCHED:
        raise FitError(f"no kernel turns the reference's stars into the frame's; {SAME_STARS}")
    if cause := absurd_scale(scale, [_flux_ratio(own, known)]):
        raise FitError(f"{cause}; {SAME_STARS}, with saturated and empty pixels flagged")
    scatter = _core.measure_quality(difference, max(own.fwhm, known.fwhm)).pixel_scatter
    if left > POOR:
        log.warning("the difference keeps %.0f%% of a typical star; %s", 100 * left, SAME_STARS)
    # A frame that is half of its reference gives 0.58, and one without noise next to zero.
    elif scatter > SCATTER or 0.05 < scatter < 0.5:
        log.warning(
            "the difference scatters %.2g times as much as its errors say, so the errors of fluxes "
            "will be as far off; check the frames' errors and gains, and that both are calibrated",
            scatter,
        )
    if warning := too_sharp(min(own.fwhm, known.fwhm)):
        log.warning("%s", warning)


def _flux_ratio(own: Stars, known: Stars) -> float:
    """The median for the stars that both have; NaN if two of those cannot outvote a variable."""
    if not (len(own) and len(known)):
        return np.nan
    distances = np.linalg.norm(own.positions[:, None] - known.positions, axis=2)
    paired = distances.min(axis=1) < max(own.fwhm, known.fwhm)
    ratios = own.flux[paired] / known.flux[distances.argmin(axis=1)[paired]]
    return float(np.median(ratios)) if len(ratios) >= VOTERS else np.nan
