"""What an epoch's fluxes scatter beyond the noise of their pixels.

It is measured on places and stars that do not vary, which only the series can tell. All arrays have
a row for each of those, and a column for each epoch of one filter. The core's
``photometry/errors.rs`` adds the excess to each point's ``flux_err``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdia.records import Floats

#: The median of the square of a unit normal variable.
MEDIAN_CHI2 = 0.455
#: A place varies if noise exceeds its chi-square with a chance below exp(-`UNLIKELY`).
UNLIKELY = 4.0
#: A star is bright if its light is this many times its error. Faint places have under half of that.
BRIGHT = 20
#: If bright stars scatter by more than this fraction, they vary.
WORST_FRACTION = 0.02
#: The fractions that are tried, a quarter apart. The first stands for none.
FRACTIONS = np.geomspace(1e-4, 0.5, 39)
#: The logarithm of the fraction differs by about this between constant stars, and between epochs.
STAR_SPREAD, EPOCH_SPREAD = 0.35, 0.7
#: No point, and no prior, counts for more than this in a chi-square: three sigma.
MOST = 9.0


class Excess(NamedTuple):
    """Fluxes have the variance ``(factor error)^2 + (fraction starlight)^2``."""

    factor: float
    fraction: float
    #: The fraction that the search's plain filter leaves, which is larger.
    map_fraction: float


@dataclass(frozen=True)
class EpochNoise:
    excess: Excess
    #: The error of a faint source from the noise of its pixels.
    photon_err: float
    #: What ``flux_err`` includes of the excess: a flux, and a fraction of the starlight.
    added: float
    fraction: float

    def limit(self, sigmas: float) -> float:
        """The flux of a faint source that is measured at this significance."""
        return sigmas * float(np.hypot(self.photon_err, self.added))


def epoch_noise(excess: Excess, *, photon_err: float, removed: float, quoted: bool) -> EpochNoise:
    """Fringes, flaws of the flat and unlisted variables scatter every flux as they do a faint one:

        added = photon_err sqrt(factor^2 - 1 - removed),

    where `removed` is the variance that photometry avoids by fitting the local sky. Nothing is
    `quoted` if errors are scaled by chi instead.
    """
    if not quoted:
        return EpochNoise(excess, photon_err, 0.0, 0.0)
    added = photon_err * np.sqrt(max(excess.factor**2 - 1 - removed, 0))
    return EpochNoise(excess, photon_err, float(added), excess.fraction)


def _pulls(flux: Floats, weight: Floats) -> Floats:
    """The change from each row's mean over its error; NaN without weight, or for a lone point."""
    with np.errstate(divide="ignore", invalid="ignore"):
        share = weight / weight.sum(axis=1, keepdims=True)
        change = flux - np.sum(share * flux, axis=1, keepdims=True)
        return np.where(
            (share > 0) & (share < 0.99), change * np.sqrt(weight / (1 - share)), np.nan
        )


def _medians(values: Floats) -> Floats:
    """Of each column's finite values, and one if it has none."""
    columns = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.median(column) if len(column) else 1.0 for column in columns])


def faint_factors(flux: Floats, root: Floats, light: Floats) -> Floats:
    """How many times their errors the places without starlight scatter. `root` is 1 / error.

    Strong variables are listed and fitted, so their places are left out. Weak ones stay in. An
    epoch takes the series' median, as far as two of its own standard errors allow.
    """
    strength = light * root.max(axis=1)
    faint = strength <= max(np.median(strength), BRIGHT / 2)
    flux, root, variance = flux[faint], root[faint], np.ones(flux.shape[1])
    for _ in range(3):
        variance *= _medians(_pulls(flux, root**2 / variance) ** 2 / MEDIAN_CHI2).clip(1e-2)
    squares = _pulls(flux, root**2 / variance) ** 2
    free = np.isfinite(squares).sum(axis=1)
    steady = np.nansum(squares, axis=1) < free + 2 * np.sqrt(free * UNLIKELY) + 2 * UNLIKELY
    count = np.isfinite(squares[steady]).sum(axis=0)
    if not count.any():
        return np.ones(len(count))
    factors = np.sqrt(variance * np.nansum(squares[steady], axis=0) / np.maximum(count, 1))
    usual = np.median(factors[count > 0])
    doubt = 2 * usual / np.sqrt(2 * np.maximum(count, 1))
    return np.asarray(factors - np.clip(factors - usual, -doubt, doubt))


def star_fractions(flux: Floats, root: Floats, light: Floats) -> Floats:
    """The fraction of their light by which the constant ones among bright stars scatter further.

    Each star is either constant, with a fraction near the series' own, or varies by any of the
    `FRACTIONS`. The series' fraction is the likeliest, and each epoch's starts from that.
    """
    strength = light[:, None] * root
    bright = (strength.max(axis=1, initial=0) > BRIGHT) & (np.count_nonzero(root, axis=1) > 1)
    flux, root, strength = flux[bright], root[bright], strength[bright]
    if not bright.any():
        return np.zeros(flux.shape[1])

    def cost(fraction: float) -> Floats:
        """Of each point: minus twice the logarithm of its likelihood."""
        variance = 1 + (fraction * strength) ** 2
        squares = _pulls(flux, root**2 / variance) ** 2
        return np.asarray(np.nan_to_num(np.minimum(squares, MOST) + np.log(variance)))

    costs = np.array([cost(fraction) for fraction in FRACTIONS])
    of_stars = costs.sum(axis=2)
    likelihood = np.exp(-0.5 * (of_stars - of_stars.min(axis=0)))
    allowed = FRACTIONS <= WORST_FRACTION
    apart = np.log(FRACTIONS[allowed, None] / FRACTIONS)
    near = np.exp(-0.5 * (apart / STAR_SPREAD) ** 2)
    constant, varying = near @ likelihood / near.sum(axis=1)[:, None], likelihood.mean(axis=0)
    best = np.argmax(np.log(constant + varying).sum(axis=1))
    prior = np.minimum((apart[best, allowed] / EPOCH_SPREAD) ** 2, MOST)
    of_epochs = costs[allowed][:, constant[best] > varying].sum(axis=1) + prior[:, None]
    chosen = of_epochs.argmin(axis=0)
    return np.where(chosen > 0, FRACTIONS[chosen], 0.0)


def mean_of(flux: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Each row's weighted mean and its variance. Both are NaN without weight."""
    total = np.sum(root**2, axis=1)
    variance = 1 / np.where(total > 0, total, np.nan)
    return np.sum(root**2 * flux, axis=1) * variance, variance


def template_factor(mean: Floats, variance: Floats, root: Floats, light: Floats) -> float:
    """How many times its errors a template scatters, from the `mean` of the differences at places
    without starlight. `root` is the inverse of its own error there. It is at least one."""
    good = np.isfinite(mean) & (root > 0)
    if not good.any():
        return 1.0
    good &= light * root <= max(np.median((light * root)[good]), BRIGHT / 2)
    excess = (mean**2 / MEDIAN_CHI2 - variance)[good] * root[good] ** 2
    return float(np.sqrt(max(np.median(excess), 1)))


def template_fraction(mean: Floats, variance: Floats, root: Floats, light: Floats) -> float:
    """The share of their light by which sources differ from a template, as those of unlike colours
    do between two bands. It is a median, in which the bright ones count alike."""
    good = np.isfinite(mean) & (root > 0) & (light > 0)
    if not good.any():
        return 0.0
    noise = (variance[good] + root[good] ** -2.0) / light[good] ** 2
    shares = (mean / light)[good] ** 2 / MEDIAN_CHI2 - noise
    order, weights = np.argsort(shares), 1 / (noise + BRIGHT**-2.0)
    rank = np.searchsorted(np.cumsum(weights[order]), 0.5 * weights.sum())
    return float(np.sqrt(max(shares[order][rank], 0)))
