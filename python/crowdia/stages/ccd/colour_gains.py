"""Gain, read noise and saturation of a colour camera. Its driver may scale each colour."""

from collections.abc import Callable, Sequence

import numpy as np

from crowdia.exposure import LARGEST_GAIN, PLANES, Exposure, Origin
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
#: A value that this many pixels have is no chance, and steps within this share are the same.
COMMON, SAME_STEP = 20, 0.02


def measure(exposure: Exposure, read: Read) -> Measured:
    """Green's values, with those of the other colours in `Measured.colours`."""
    found: dict[str, Measured] = {}
    skies, steps = [], []
    levelled = exposure.has_overscan or "overscan" in exposure.done
    for channel in exposure.channels:
        raws = read(channel)
        biases, flats, science = ([in_one_colour(*raw) for raw in own] for own in raws)
        if not (biases or flats or science):
            return Measured()
        own = detector.measure(biases, flats, science)
        if own.gains is None and "G" in found:
            # Interpolated red and blue have no noise of their own on the finest scale.
            own = own.with_gains_of(found["G"])
        found[channel] = own.but(saturation=own.saturation or _top(*raws[1], *raws[2]))
        known = levelled or biases or own.gain_from is Origin.FLATS
        if exposure.is_mosaic and not known and (sky := detector.sky_of(science)):
            skies.append(sky)
            steps.append(_step(science[0]))
    if len(skies) == len(PLANES):
        scales = np.array(steps) / steps[0] if all(steps) else np.ones(len(steps))
        scales[np.abs(scales - 1) < SAME_STEP] = 1
        if line := _line(np.array(skies) / scales[:, None] ** (1, 2, 0)):
            pairs = zip(found.items(), scales.tolist(), strict=True)
            found = {c: _on_line(own, exposure, *line, scale) for (c, own), scale in pairs}
    return found.pop("G").but(colours=found)


def _step(raw: Raw) -> float:
    """The mean step between the values that the sky takes, or 0 if it takes too few.

    It shows by what factor a driver has multiplied the converter's counts.
    """
    values, counts = np.unique(raw[1][0].data[::3, ::3], return_counts=True)
    common = values[counts > max(counts.max() / 4, COMMON)]
    if len(common) < 3:
        return 0.0
    # A value near the limit may be missing, which leaves a gap of two steps.
    gaps = np.diff(common)
    return float(gaps[gaps < np.median(gaps) + 1.5].mean())


def _top(*raws: Raw) -> float | None:
    """The highest value of a converter whose bits were shifted up to fill the file's integers.

    In one lattice a star may be cut off in a single pixel, which shows no level top.
    """
    if not raws or (ceiling := raws[0][0].amplifiers[0].ceiling) is None:
        return None
    counts = np.nan_to_num(raws[0][1][0].data[::7, ::7]).astype(np.int64)
    step = int(np.gcd.reduce(counts, axis=None))
    return ceiling // step * step if step > 1 and np.ptp(counts) else None


def _line(skies: np.ndarray) -> tuple[float, float] | None:
    """The gain, and the level at which there would be no noise, if the colours' skies lie on one
    line: ``variance = noise^2 + (level - bias) / gain``.

    The sky of one colour cannot tell the bias from light.
    """
    level, variance, uncertainty = skies.T
    error = variance * np.hypot(uncertainty, LEAST_ERROR)
    middle, mean = (np.average(values, weights=error**-2) for values in (level, variance))
    leverage = np.sum(((level - middle) / error) ** 2)
    slope = np.sum((level - middle) * variance / error**2) / leverage if leverage > 0 else 0.0
    misfit = np.linalg.norm((variance - mean - slope * (level - middle)) / error)
    if slope * np.sqrt(leverage) < LEVERAGE or misfit > MISFIT:
        return None
    return float(1 / slope), float(middle - mean / slope)


def _on_line(own: Measured, exposure: Exposure, gain: float, zero: float, scale: float) -> Measured:
    """For a colour that is multiplied by `scale`. A read noise that is unknown counts as light."""
    gain, zero, count = gain / scale, zero * scale, len(exposure.amplifiers)
    stated = exposure.mean("read_noise")
    return own.but(
        gains=(gain,) * count,
        gain_from=Origin.SKY,
        read_noises=((-zero / gain) ** 0.5,) * count if zero < 0 and stated is None else None,
        read_noise_from=Origin.SKY,
        pedestal=max(zero + (stated or 0.0) ** 2 / gain, 0.0),
        sky=None,
        frames_agree=True,
    )


def resolve(exposure: Exposure, channel: str, measured: Measured) -> Exposure:
    """One colour of the exposure, as `reconcile.resolve` gives it."""
    stated, given = exposure.mean("gain") or 0.0, exposure.origin_of("gain") in reconcile.CERTAIN
    # The stated gain of interpolated planes is otherwise kept, even if it cannot be one.
    if measured.correlated and stated > LARGEST_GAIN and not given:
        amplifiers = tuple(one.but(gain=None) for one in exposure.amplifiers)
        exposure = exposure.but(amplifiers=amplifiers)
    return reconcile.resolve(exposure.but(channel=channel), measured)
