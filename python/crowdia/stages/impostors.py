"""Telling variable stars from what only looks like them."""

import numpy as np
from numpy.typing import NDArray

from crowdia.flags import Flag, SourceFlag
from crowdia.frame import Floats
from crowdia.stages.variability import Curves, ratio, sigmas

#: The varying light of a star is within this fraction of the PSF's width.
WIDTH = 0.2
#: Power in a source's shape that is more than this share of that in its flux is no star's.
MISSHAPEN = 0.35
#: A bright star's residual stays below this fraction of its light.
RESIDUAL = 0.03


def judge(curves: Curves) -> NDArray[np.int32]:
    """The `SourceFlag` bits that each source's own curve and shape give it."""
    power = curves.power.sum(axis=1)
    signal = np.maximum(power - curves.freedom, curves.significance**2)

    def misshapen(*modes: int) -> NDArray[np.bool_]:
        chi2 = np.zeros(len(power))
        for values, error in map(curves.points.mode, modes):
            weight = curves.weights(error)
            chi2 += np.sum(weight * curves.centred(values, weight) ** 2, axis=1)
        freedom = len(modes) * curves.freedom
        return np.asarray((sigmas(chi2, freedom) > 4) & (chi2 - freedom > MISSHAPEN * signal))

    widening, uncertainty = curves.regression(2)
    odd = np.abs(widening) > WIDTH + 2.5 * uncertainty
    (dx, x_error), (dy, y_error) = curves.regression(0), curves.regression(1)
    fwhm = np.median(curves.epochs.fwhm)
    astray = np.hypot(dx, dy) > 0.2 * fwhm + 2.5 * np.hypot(x_error, y_error)

    seeing = curves.centred(np.broadcast_to(curves.epochs.fwhm, curves.weight.shape), curves.weight)
    product = np.sum(curves.weight * seeing * curves.change, axis=1)
    by_seeing = ratio(product**2, np.sum(curves.weight * seeing**2, axis=1))
    # With few epochs, any curve can follow the seeing by chance.
    follows = by_seeing > np.maximum(0.5 * signal, power * 12 / (curves.freedom + 12))
    light = curves.starlight.max(axis=1)
    scatter = np.sqrt(ratio(signal, curves.weight.sum(axis=1)))
    on_star = scatter < RESIDUAL * light

    # A blemish of the reference is in every epoch, and its share of the flux follows the seeing.
    width, width_error = curves.points.mode(2)
    weight = curves.weights(width_error)
    mean_width = ratio(np.nansum(weight * width, axis=1), weight.sum(axis=1))
    mean_flux = ratio(
        np.nansum(curves.weight * curves.points.flux, axis=1), curves.weight.sum(axis=1)
    )
    blemish = (np.abs(mean_flux) > 5 * scatter) & (
        ratio(mean_width * np.sign(mean_flux), np.abs(mean_flux)) < -WIDTH
    )

    pixels = curves.points.pixel_flags
    covered = np.maximum(np.sum(pixels & Flag.OUTSIDE == 0, axis=1), 1)
    saturated = np.sum(pixels & Flag.SATURATED != 0, axis=1) > 0.5 * covered
    few = curves.good.sum(axis=1) < np.minimum(
        np.maximum(3, 0.25 * covered), len(curves.epochs.mjd)
    )
    wrong_width = odd | misshapen(2)
    return np.asarray(
        (misshapen(0, 1) | astray) * SourceFlag.DIPOLE
        + (on_star & (follows | wrong_width)) * SourceFlag.BRIGHT_STAR
        + saturated * SourceFlag.SATURATED
        + ((~on_star & wrong_width & (widening < 0)) | blemish) * SourceFlag.SHARP
        + (~on_star & wrong_width & (widening >= 0)) * SourceFlag.EXTENDED
        + few * SourceFlag.FEW_POINTS,
        np.int32,
    )


def brief_peak(curves: Curves) -> NDArray[np.intp]:
    """The epoch in which each source flares, if it does little at other times; otherwise -1."""
    rows, peak = np.arange(len(curves.power)), curves.power.argmax(axis=1)
    near = np.abs(np.arange(curves.power.shape[1]) - peak[:, None]) <= 1
    excess = curves.power.sum(axis=1) - curves.freedom
    brief = (np.sum(curves.power * near, axis=1) > 0.6 * excess) & (curves.change[rows, peak] > 0)
    return np.where(brief, peak, -1)


def moving(
    positions: Floats, peak: NDArray[np.intp], mjd: Floats, fwhm: float
) -> NDArray[np.bool_]:
    """Which brief sources follow each other, in threes, along a line at a steady speed."""
    found = np.zeros(len(peak), bool)
    time = np.where(np.isfinite(mjd), mjd, np.arange(len(mjd)))[peak]
    for middle in np.flatnonzero(peak >= 0):
        gap = np.where(peak >= 0, peak - peak[middle], 0) * (time != time[middle])
        before, after = (np.flatnonzero((side * gap > 0) & (side * gap <= 3)) for side in (-1, 1))
        lead = (time[middle] - time[before])[:, None]
        share = (lead / (lead + time[after] - time[middle]))[..., None]
        start, end = positions[before][:, None], positions[after]
        miss = np.linalg.norm(start + share * (end - start) - positions[middle], axis=-1)
        first, last = np.nonzero(miss < 0.6 * fwhm)
        found[np.concatenate([before[first], after[last], np.full(len(first), middle)])] = True
    return found
