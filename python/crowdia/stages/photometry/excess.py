"""What an epoch's fluxes scatter beyond the noise of their pixels, and how much of it is quoted.

The core's ``photometry/errors.rs`` adds the quoted parts to each point's ``flux_err``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdia.flags import PointFlag
from crowdia.records import Floats, Image
from crowdia.stages.difference.subtract import Difference, record_of
from crowdia.stages.photometry.measure import measure_points, point_flags

#: With fewer bright stars than this, an epoch takes the usual fraction of the series.
ENOUGH_STARS = 15
#: The factor is a robust sigma of at most this many places, which lie two FWHM apart.
PLACES = 4000
#: The relative error of a sigma from the median absolute deviation of n values is this / sqrt(n).
MAD_ERROR = 1.17
#: The factor is quoted only if it is this many of its own errors above one.
SURE = 3
#: The fraction is from this many stars, of those whose light is this many times their error.
BRIGHTEST, BRIGHT = 80, 20
#: If bright stars scatter by more than this fraction, most of them vary.
WORST_FRACTION = 0.02
#: The median of the square of a unit normal variable.
MEDIAN_CHI2 = 0.455


class MeasuredExcess(NamedTuple):
    """Fluxes have the variance ``(factor error)^2 + (fraction starlight)^2``."""

    factor: float
    fraction: float
    #: The bright stars that gave the fraction.
    stars: int


@dataclass(frozen=True)
class EpochNoise:
    #: The error of a faint source from the noise of its pixels.
    photon_err: float
    #: As in `MeasuredExcess`. The tests of variability assume all of it.
    factor: float
    fraction: float
    #: What ``flux_err`` includes of it: a flux, and a fraction of the starlight.
    added: float
    added_fraction: float

    def limit(self, sigmas: float) -> float:
        """The flux of a faint source that is measured at this significance."""
        return sigmas * float(np.hypot(self.photon_err, self.added))


def bright_stars(difference: Difference, stars: Floats, starlight: Image) -> Floats:
    """Two rows for the reference's brightest `stars`: their change and their light, over errors.

    The error of the change includes the reference's noise.
    """
    at = stars[:BRIGHTEST]
    points, (x, y) = measure_points(difference, at, np.empty((0, 2))), np.rint(at).astype(int).T
    good = point_flags(points) & ~PointFlag.MISFIT == 0
    both = points.error * np.sqrt(1 + record_of(difference).noise.reference_share)
    light = starlight[np.minimum(y, len(starlight) - 1), np.minimum(x, starlight.shape[1] - 1)]
    return np.array([points.flux / both, light / points.error])[:, good]


def with_photometry(of_search: MeasuredExcess, bright: Floats | None) -> MeasuredExcess:
    """With the fraction that photometry leaves. The search's plain filter leaves a larger one."""
    if bright is None:
        return of_search
    pull, strength = bright[:, bright[1] > BRIGHT]
    if not len(pull):
        return MeasuredExcess(of_search.factor, 0.0, 0)
    # For each star, the squared fraction at which its change would be the median of a chi-square.
    needed = (pull**2 / MEDIAN_CHI2 - np.fmax(of_search.factor, 1) ** 2) / strength**2
    # Somewhat below the median, so that noise alone seldom makes an excess.
    fraction = np.sqrt(max(np.quantile(needed, 0.5 - 0.25 / np.sqrt(len(pull))), 0))
    return MeasuredExcess(of_search.factor, float(min(fraction, WORST_FRACTION)), len(pull))


def usual_fraction(measured: Sequence[MeasuredExcess]) -> float:
    return float(np.median([one.fraction for one in measured]))


def epoch_noise(
    measured: MeasuredExcess,
    *,
    usual: float,
    photon_err: float,
    removed: float,
    pixels: int,
    fwhm: float,
    quoted: bool,
) -> EpochNoise:
    """Fringes and flaws of the flat scatter every flux as they do a faint one, by

        added = photon_err sqrt(factor^2 - 1 - removed),

    where `removed` is the variance that photometry avoids by fitting the local sky. `usual` is the
    series' `usual_fraction`. Nothing is `quoted` if errors are scaled by chi instead.
    """
    fraction = measured.fraction if measured.stars >= ENOUGH_STARS else usual
    places = min(pixels / (2 * fwhm) ** 2, PLACES)
    added = 0.0
    if quoted and measured.factor > 1 + SURE * MAD_ERROR / np.sqrt(places):
        added = float(photon_err * np.sqrt(max(measured.factor**2 - 1 - removed, 0)))
    return EpochNoise(photon_err, measured.factor, fraction, added, fraction if quoted else 0.0)
