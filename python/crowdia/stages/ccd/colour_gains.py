"""Gain, read noise and saturation of a colour camera. Its driver may scale each colour."""

from collections.abc import Callable, Sequence

import numpy as np

from crowdia.exposure import LARGEST_GAIN, Exposure, Origin
from crowdia.stages.ccd import detector, reconcile
from crowdia.stages.ccd.colours import in_one_colour
from crowdia.stages.ccd.detector import Measured, Raw

#: Gives the biases, the flats and the science frames, as their files hold one colour.
Read = Callable[[str], Sequence[Sequence[Raw]]]

#: The colours' skies fix a gain if they give it to a sixth, which is 8% in the errors of stars, and
#: if none is further than this many standard errors from the line.
LEVERAGE, MISFIT = 6.0, 3.0
#: What limits a variance, however many pixels there are: the clipping of stars and hot pixels.
LEAST_ERROR = 0.01


def measure(exposure: Exposure, read: Read) -> Measured:
    """Green's values, with those of the other colours in `Measured.colours`."""
    found, skies, unlevelled = {}, [], True
    for channel in exposure.channels:
        raws = read(channel)
        biases, flats, science = ([in_one_colour(*raw) for raw in own] for own in raws)
        if not (biases or flats or science):
            return Measured()
        own = detector.measure(biases, flats, science)
        found[channel] = own.but(saturation=own.saturation or _top(*raws[1], *raws[2]))
        unlevelled &= not biases and own.gain_from is not Origin.FLATS
        if unlevelled and exposure.is_mosaic and (sky := detector.sky_of(science)):
            skies.append(sky)
    known = exposure.has_overscan or "overscan" in exposure.done
    if unlevelled and not known and len(skies) == 3 and (line := _line(np.array(skies), exposure)):
        found = {channel: own.but(**line) for channel, own in found.items()}
    return found.pop("G").but(colours=found)


def _top(*raws: Raw) -> float | None:
    """The highest value of a converter whose bits were shifted up to fill the file's integers.

    In one lattice a star may be cut off in a single pixel, which shows no level top.
    """
    if not raws or (ceiling := raws[0][0].amplifiers[0].ceiling) is None:
        return None
    counts = np.nan_to_num(raws[0][1][0].data[::7, ::7]).astype(np.int64)
    step = int(np.gcd.reduce(counts, axis=None))
    return ceiling // step * step if step > 1 and np.ptp(counts) else None


def _line(skies: np.ndarray, exposure: Exposure) -> dict[str, object] | None:
    """What the skies of the three colours give, if they lie on one line of photon transfer.

    ``variance = noise^2 + (level - bias) / gain``. The sky of one colour cannot tell the bias from
    light. Colours that a driver has scaled lie on no line.
    """
    level, variance, uncertainty = skies.T
    error = variance * np.hypot(uncertainty, LEAST_ERROR)
    offset = level - np.average(level, weights=error**-2)
    leverage, mean = np.sum((offset / error) ** 2), np.average(variance, weights=error**-2)
    slope = np.sum(offset * variance / error**2) / leverage if leverage > 0 else 0.0
    misfit = np.linalg.norm((variance - mean - slope * offset) / error)
    if slope * np.sqrt(leverage) < LEVERAGE or misfit > MISFIT:
        return None
    gain, count = float(1 / slope), len(exposure.amplifiers)
    # The level at which there would be no noise. A read noise that is unknown counts as light.
    zero = float(level[0] - offset[0] - gain * mean)
    stated = exposure.mean("read_noise")
    pedestal = zero + (stated or 0.0) ** 2 / gain
    noises = (float(np.sqrt(-zero / gain)),) * count if zero < 0 and stated is None else None
    return {
        "gains": (gain,) * count,
        "gain_from": Origin.SKY,
        "read_noises": noises,
        "read_noise_from": Origin.SKY,
        "pedestal": max(pedestal, 0.0),
        "sky": None,
        "frames_agree": True,
    }


def resolve(exposure: Exposure, channel: str, measured: Measured) -> Exposure:
    """One colour of the exposure, as `reconcile.resolve` gives it."""
    stated, given = exposure.mean("gain") or 0.0, exposure.origin_of("gain") in reconcile.CERTAIN
    # The stated gain of interpolated planes is otherwise kept, even if it cannot be one.
    if measured.correlated and stated > LARGEST_GAIN and not given:
        amplifiers = tuple(one.but(gain=None) for one in exposure.amplifiers)
        exposure = exposure.but(amplifiers=amplifiers)
    return reconcile.resolve(exposure.but(channel=channel), measured)
