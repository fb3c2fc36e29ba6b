"""Telling variable stars from artefacts.

The limits are empirical, except where a comment derives one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.flags import Flag, PointFlag, SourceFlag
from crowdia.records import Floats, Image
from crowdia.stages.variability.curves import Curves

Verdicts = NDArray[np.bool_]

#: The varying light of a star has the PSF's width to within this fraction.
WIDTH = 0.2
#: It lies within this many FWHM of the source's position.
OFFSET = 0.2
#: A width or an offset must be beyond its limit by this many of its errors.
SURE = 2.5
#: A source is no star if the excess chi-square of its shape is over this share of that of its
#: flux, and is this many sigma.
MISSHAPEN, MISSHAPEN_SIGMAS = 0.35, 4
#: A bright star's residual stays below this fraction of its light.
RESIDUAL = 0.03
#: A star at the edge has no say in the kernel. Its residual reaches this fraction of its light.
EDGE_RESIDUAL = 0.004
#: A source can be the residual of another within this many FWHM.
NEIGHBOURHOOD = 3.0
#: The curves of neighbours are compared through at most this many numbers each.
SKETCH = 128
#: A line of sources is a moving object if it is less likely than this to be a coincidence.
BY_CHANCE = 0.01


def judge(curves: Curves, threshold: float) -> NDArray[np.int32]:
    """The `SourceFlag` bits that each source's own curve and shape give it."""
    weighted, widening = curves.weighted, curves.widening
    # The chi-square that the variation adds to that of the noise, and the same as a flux.
    signal = np.maximum(weighted.chi2 - weighted.degrees_of_freedom, curves.significance**2)
    scatter = np.sqrt(_ratio(signal, weighted.weight.sum(axis=1)))

    displaced = _is_misshapen(curves, signal, curves.shift_x, curves.shift_y) | _is_offset(curves)
    wrong_width = (
        (np.abs(widening.slope) > WIDTH + SURE * widening.slope_error)
        | _is_misshapen(curves, signal, widening)
        | _rests_on_odd_points(curves, threshold)
    )
    on_star = scatter < RESIDUAL * curves.starlight.max(axis=1)
    follows = _follows_seeing(curves, signal)
    # Beside an edge or a masked star, the reference lacks a halo of light. That follows the seeing
    # too, though there is no starlight at the source.
    halo = follows & (curves.significance < 2 * threshold) & (weighted.degrees_of_freedom >= 8)
    unlike_star = wrong_width & ~on_star
    defect = _is_reference_defect(curves, scatter)

    pixels = curves.points.pixel_flags
    covered = np.maximum(np.sum(pixels & Flag.OUTSIDE == 0, axis=1), 1)
    needed = np.minimum(np.maximum(3, 0.25 * covered), len(curves.epochs.mjd))
    verdicts = {
        SourceFlag.DIPOLE: displaced,
        SourceFlag.BRIGHT_STAR: halo | (on_star & (follows | wrong_width)),
        SourceFlag.SATURATED: np.sum(pixels & Flag.SATURATED != 0, axis=1) > 0.5 * covered,
        SourceFlag.SHARP: defect | (unlike_star & (widening.slope < 0)),
        SourceFlag.EXTENDED: unlike_star & (widening.slope >= 0),
        SourceFlag.FEW_POINTS: weighted.good.sum(axis=1) < needed,
    }
    flags = np.zeros(len(signal), np.int32)
    for flag, holds in verdicts.items():
        flags[holds] |= flag
    return flags


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Zero unless `bottom` is positive."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0))


def _is_misshapen(curves: Curves, signal: Floats, *modes: _core.ModeFit) -> Verdicts:
    """Whether the shape changes from epoch to epoch, and by much against the flux's `signal`."""
    chi2 = np.sum([mode.chi2 for mode in modes], axis=0)
    degrees_of_freedom = len(modes) * curves.weighted.degrees_of_freedom
    significant = _core.chi2_sigmas(chi2, degrees_of_freedom) > MISSHAPEN_SIGMAS
    return np.asarray(significant & (chi2 - degrees_of_freedom > MISSHAPEN * signal))


def _is_offset(curves: Curves) -> Verdicts:
    """Whether the light that varies lies beside the source's position."""
    x, y = curves.shift_x, curves.shift_y
    limit = OFFSET * np.median(curves.epochs.fwhm) + SURE * np.hypot(x.slope_error, y.slope_error)
    return np.asarray(np.hypot(x.slope, y.slope) > limit)


def _follows_seeing(curves: Curves, signal: Floats) -> Verdicts:
    """Whether the seeing explains half of the variation, as it does of a kernel's residual."""
    # With k degrees of freedom, any quantity explains 1 / k of chi-square by chance. The limit is
    # twelve times that for a long series, and nearly all of chi-square for a short one.
    by_chance = curves.weighted.chi2 * 12 / (curves.weighted.degrees_of_freedom + 12)
    return np.asarray(curves.seeing_chi2() > np.maximum(0.5 * signal, by_chance))


def _is_reference_defect(curves: Curves, scatter: Floats) -> Verdicts:
    """Whether the source is a hot pixel or a cosmic ray of the reference.

    That is in every difference, so its mean flux is far above its `scatter`, and its mean shape is
    sharper than a star's. It seems to vary because the PSF that is fitted to it does.
    """
    flux = curves.weighted.mean_flux
    widening = _ratio(curves.widening.mean * np.sign(flux), np.abs(flux))
    return np.asarray((np.abs(flux) > 5 * scatter) & (widening < -WIDTH))


def _rests_on_odd_points(curves: Curves, threshold: float) -> Verdicts:
    """Whether a source is significant only through points that do not look like a star."""
    weighted, fwhm = curves.weighted, curves.epochs.fwhm
    odd = curves.flags & PointFlag.MISFIT != 0
    flux, chi2 = np.abs(curves.points.flux), np.where(weighted.good, curves.points.chi2, 1.0)
    # A fit's chi-square is over some 2 FWHM^2 independent pixels, so it scatters by 1 / FWHM.
    usual = np.maximum(np.median(chi2, axis=1, keepdims=True), 1) * (1 + 3.5 / fwhm)
    odd |= chi2 > usual + weighted.weight * (_core.PSF_TOLERANCE * flux) ** 2
    # One point may be off by a quarter more than the whole curve may.
    for mode, tolerance in (
        (curves.shift_x, 1.25 * OFFSET * fwhm),
        (curves.shift_y, 1.25 * OFFSET * fwhm),
        (curves.widening, 1.25 * WIDTH),
    ):
        odd |= (np.abs(mode.change) - tolerance * flux) * np.sqrt(mode.weight) > SURE
    rest = curves.significance_without(odd)
    return np.asarray((rest < threshold) & (rest < 0.8 * curves.significance))


def edge_starlight(light: Image, outside: Verdicts, positions: Floats, fwhm: float) -> Floats:
    """The highest starlight around each position that is near an edge, and zero for the others.

    A source that varies by less than `EDGE_RESIDUAL` of this is an edge residual.
    """
    reach, found = round(NEIGHBOURHOOD * fwhm), np.zeros(len(positions))
    for number, (x, y) in enumerate(np.rint(np.nan_to_num(positions)).astype(int).tolist()):
        rows, columns = (slice(max(v - reach, 0), max(v + reach + 1, 0)) for v in (y, x))
        around = outside[rows, columns]
        if around.size < (2 * reach + 1) ** 2 or around.any():
            found[number] = light[rows, columns].max(initial=0)
    return found


def sketch(curves: Curves) -> Floats:
    """Each curve in units of its errors, shortened to at most `SKETCH` numbers.

    This is a count sketch: epochs are added up with random signs, so that the product of two
    sketches is, on average, that of the whole curves.
    """
    pulls = np.sqrt(curves.weighted.weight) * curves.weighted.change
    count = pulls.shape[1]
    if count <= SKETCH:
        return pulls
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    padded = np.pad(pulls * signs, ((0, 0), (0, -count % SKETCH)))
    return np.asarray(padded.reshape(len(padded), -1, SKETCH).sum(axis=1))


def _alike(positions: Floats, sketches: Floats, fwhm: float) -> Iterator[tuple[int, int, bool]]:
    """The weaker and the stronger of close sources whose curves mirror or follow each other, and
    whether they are lobes.

    Two of like strength and opposite sign are the lobes of a star that moves, as a red one does
    with the airmass. Otherwise the weaker is a residual of the stronger.
    """
    strength = np.linalg.norm(sketches, axis=1)
    # A correlation must be a half, and three sigma: of n numbers, its atanh has a variance of
    # 1 / (n - 3).
    alike = max(0.5, np.tanh(3 / np.sqrt(max(sketches.shape[1] - 3, 3))))
    order = np.argsort(positions[:, 0])
    ends = np.searchsorted(positions[order, 0], positions[order, 0] + NEIGHBOURHOOD * fwhm)
    for start, (one, end) in enumerate(zip(order, ends, strict=True), 1):
        others = order[start:end]
        apart = np.hypot(*(positions[others] - positions[one]).T) / fwhm
        near = apart < NEIGHBOURHOOD
        for other, distance in zip(others[near], apart[near], strict=True):
            weaker, stronger = sorted((one, other), key=lambda i: strength[i])
            product = sketches[one] @ sketches[other]
            if abs(product) > alike * strength[one] * strength[other]:
                lobes = product < 0 and distance < 2 and 3 * strength[weaker] > strength[stronger]
                yield weaker, stronger, lobes


def neighbour_residuals(positions: Floats, sketches: Floats, fwhm: float) -> NDArray[np.int32]:
    """Flags for close sources whose curves mirror or follow each other."""
    flags = np.zeros(len(positions), np.int32)
    for weaker, stronger, lobes in _alike(positions, sketches, fwhm):
        if lobes:
            flags[[weaker, stronger]] |= SourceFlag.DIPOLE
        else:
            flags[weaker] |= SourceFlag.ECHO
    return flags


def without_lobes(positions: Floats, sketches: Floats, fwhm: float) -> Floats:
    """The positions, with one between the lobes of each star that moves in place of the two.

    Measured apart, the lobes would share the star's light with any source near it.
    """
    merged, kept = positions.copy(), np.ones(len(positions), bool)
    for weaker, stronger, lobes in _alike(positions, sketches, fwhm):
        if lobes and kept[weaker] and kept[stronger]:
            merged[stronger], kept[weaker] = positions[[weaker, stronger]].mean(axis=0), False
    return merged[kept]


def brief_peak(curves: Curves) -> NDArray[np.intp]:
    """The epoch in which each source flares, if it does little at other times; otherwise -1.

    That epoch and the two beside it must hold 60% of the chi-square beyond that of noise.
    """
    weighted, peak = curves.weighted, curves.statistics.peak_epoch
    near = np.abs(np.arange(len(curves.epochs.mjd)) - peak[:, None]) <= 1
    excess = weighted.chi2 - weighted.degrees_of_freedom
    brief = np.sum(weighted.power, axis=1, where=near) > 0.6 * excess
    rises = weighted.change[np.arange(len(peak)), peak] > 0
    return np.where(brief & rises, peak, -1)


def tracking_jumps(peak: NDArray[np.intp], widening: Floats) -> Verdicts:
    """Which brief sources share their epoch with several others that, on the whole, are too wide.

    A telescope that slips during an exposure leaves a second, smeared image of every bright star.
    `peak` is from `brief_peak`.
    """
    found = np.zeros(len(peak), bool)
    for epoch in np.flatnonzero(np.bincount(peak[peak >= 0]) >= 5):
        own = widening[peak == epoch]
        found[peak == epoch] = np.quantile(own, 0.25) > 0 and np.median(own) > 0.5 * WIDTH
    return found


def moving(
    positions: Floats, peak: NDArray[np.intp], flux: Floats, mjd: Floats, fwhm: float, area: int
) -> Verdicts:
    """Which brief sources of like `flux` follow each other along a line at a steady speed.

    Three are enough, unless so many flare in this `area` that they would line up by chance.
    `peak` is from `brief_peak`.
    """
    found, reach = np.zeros(len(peak), bool), 0.6 * fwhm
    time = np.where(np.isfinite(mjd), mjd, np.arange(len(mjd)))[peak]
    for middle in np.flatnonzero(peak >= 0):
        # Its partners are within a magnitude of it, and up to three epochs before and after.
        alike = (peak >= 0) & (flux < 2.5 * flux[middle]) & (2.5 * flux > flux[middle])
        gap = np.where(alike & (time != time[middle]), peak - peak[middle], 0)
        before, after = (np.flatnonzero((side * gap > 0) & (side * gap <= 3)) for side in (-1, 1))
        # For each pair of partners: how far it is from where an object between them would be.
        lead = (time[middle] - time[before])[:, None]
        share = (lead / (lead + time[after] - time[middle]))[..., None]
        start, end = positions[before][:, None], positions[after]
        miss = np.linalg.norm(start + share * (end - start) - positions[middle], axis=-1)
        first, last = np.nonzero(miss < reach)
        # The pairs that line up by chance. Points between two random ones crowd towards the
        # centre of the field, about twofold.
        expected = 2 * miss.size * np.pi * reach**2 / area
        # The Poisson chance of n or more is at most expected^n / n!.
        if np.prod(expected / np.arange(1, len(first) + 1)) < BY_CHANCE and len(first) > expected:
            found[[*before[first], *after[last], middle]] = True
    return found
