"""Gain, read noise and saturation, as frames show them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from crowdia import _core
from crowdia.exposure import LARGEST_GAIN, Exposure, Origin, Record, Section, shifted_pattern
from crowdia.frame import Frame, cut, frame_of
from crowdia.records import Floats, Image
from crowdia.stages.ccd.noise import CHECKED, MEASURED, TOLERANCE, is_correlated

#: The side of the central part of an amplifier in which noise is measured.
SAMPLE = 768
#: The width of the exposed band that an overscan is compared with.
BAND = 12
#: Levels of clipping within this factor are the same, since a flat may have scaled them.
SAME_CLIP = 0.9

Raw = tuple[Exposure, list[Frame]]


class Measured(Record):
    """What the pixels say, with a value for each amplifier."""

    gains: tuple[float, ...] | None = None
    gain_from: Origin = Origin.UNKNOWN
    #: In ADU.
    read_noises: tuple[float, ...] | None = None
    read_noise_from: Origin = Origin.UNKNOWN
    saturation: float | None = None
    pedestal: float = 0.0
    #: The sky's level and variance, if no bias level is known and the gain rests on their ratio.
    sky: tuple[float, float] | None = None
    #: Whether the pixels have been divided by the exposure time.
    per_second: bool = False
    #: Whether interpolation has correlated the pixels. Their noise then tells no camera's gain.
    correlated: bool = False
    #: See `Exposure.patterned`.
    patterned: bool = False
    #: Whether the gains from the sky are borne out by several frames, and by the noise of stars.
    frames_agree: bool = True
    stars_agree: bool = False
    #: Of a colour camera, whose green the values above are for: its other colours.
    colours: dict[str, "Measured"] = Field(default_factory=dict)

    def of(self, channel: str) -> "Measured":
        return self.colours.get(channel, self)

    def with_gains_of(self, other: "Measured") -> "Measured":
        names = "gains", "gain_from", "correlated", "frames_agree", "stars_agree"
        return self.but(**{name: getattr(other, name) for name in names})


class Counts(Record):
    """What one raw frame shows, in ADU."""

    #: Of the sky in its first amplifier, above the overscan or the pedestal.
    level: float
    variance: float
    #: Of its brightest star, and whether that is cut off.
    peak: float
    clipped: bool


def clipped(values: ArrayLike, kappa: float = 5.0) -> _core.ClippedStats:
    """The mean, the standard deviation and the number of the values within `kappa` sigma."""
    return _core.clipped_stats(np.asarray(values, np.float32).ravel(), kappa)


def _pixel_noise(image: Image) -> float:
    """The scatter from pixel to pixel along the longer axis, to which no slow drift adds."""
    steps = np.diff(image, axis=int(image.shape[1] > image.shape[0]))
    return float(clipped(steps[np.isfinite(steps)]).sigma / np.sqrt(2))


def overscan_is_sky(raw: Raw, bias: Raw | None = None) -> bool:
    """Whether the overscan is like the exposed pixels next to it, with more than read noise.

    It then holds sky, because the frame was trimmed and kept its section keywords. One that is at
    the level of a `bias` frame is a true overscan.
    """
    amplifier, frame = raw[0].amplifiers[0], raw[1][0]
    strip, data = amplifier.overscan, amplifier.data
    if strip is None or len(raw[1]) > 1 or raw[0].origin_of("bias_section") is Origin.SETTING:
        return False
    if strip.x0 >= data.x1 or strip.x1 <= data.x0:
        x = max(data.x1 - BAND, data.x0) if strip.x0 >= data.x1 else data.x0
        band = strip._replace(x0=x, x1=min(x + BAND, data.x1))
    else:
        y = max(data.y1 - BAND, data.y0) if strip.y0 >= data.y1 else data.y0
        band = strip._replace(y0=y, y1=min(y + BAND, data.y1))
    inner, outer = frame.data[band.slices], frame.data[strip.slices]
    found = clipped(outer, 3.0)
    level, scatter = found.mean, found.sigma
    if bias and level - clipped(bias[1][0].data[strip.slices], 3.0).mean < 2 * scatter:
        return False
    gain = amplifier.gain
    expected = amplifier.read_noise / gain if amplifier.read_noise and gain else 0
    step = clipped(inner, 3.0).mean - level
    noise = _pixel_noise(outer)
    # If the step from the overscan to the exposed pixels were light, it would add photon noise.
    small = step < max(3 * scatter, 0.2 * level)
    alike = step < 0.5 * scatter or (small and _pixel_noise(inner) < 1.1 * noise)
    return bool(noise > 1.5 * expected and alike)


def without_sections(exposure: Exposure) -> Exposure:
    """The exposure of a frame that proves to be trimmed already."""
    first = exposure.amplifiers[0]
    whole = Section.whole(first.shape)
    sources = {key: value for key, value in exposure.sources.items() if "section" not in key}
    keyword = exposure.sources["bias_section"]
    note = f"the overscan ({keyword}) shows sky; the sections are ignored as stale"
    amplifier = first.but(data=whole, place=whole, overscan=None)
    colours = shifted_pattern(exposure.colours, *first.corner)
    return exposure.but(amplifiers=(amplifier,), colours=colours, sources=sources).noting(note)


def measure(biases: Sequence[Raw], flats: Sequence[Raw], science: Sequence[Raw]) -> Measured:
    """The detector, from a few raw frames of each kind. Any of the lists may be empty.

    Darks of one exposure time may stand in for the biases.
    """
    exposure, frames = [*science, *flats, *biases][0]
    numbers = range(len(exposure.amplifiers))
    found = Measured(saturation=_saturation([*science, *flats]))
    if len(biases) >= 2:
        differences = (_centre(biases[0], i).data - _centre(biases[1], i).data for i in numbers)
        noises = [clipped(difference).sigma / np.sqrt(2) for difference in differences]
        origin = Origin.BIASES if biases[0][0].kind == "bias" else Origin.DARKS
        found = found.but(read_noises=tuple(noises), read_noise_from=origin)
    elif exposure.has_overscan:
        strips = zip(frames, exposure.amplifiers, strict=True)
        noises = [_pixel_noise(frame.data[a.overscan.slices]) for frame, a in strips if a.overscan]
        found = found.but(read_noises=tuple(noises), read_noise_from=Origin.OVERSCAN)
    if found.read_noises and not (len(noises) == len(numbers) and np.all(np.array(noises) > 0)):
        found = found.but(read_noises=None)

    def light(raw: Raw, i: int) -> Frame:
        """The centre of an amplifier, less its bias level and with saturation flagged."""
        amplifier, zero = raw[0].amplifiers[i], raw[0].pedestal
        if amplifier.overscan:
            zero = clipped(raw[1][i].data[amplifier.overscan.slices]).mean
        if biases and "bias" not in raw[0].done:
            zero += clipped(_centre(biases[0], i).data).mean
            if own := biases[0][0].amplifiers[i].overscan:
                zero -= clipped(biases[0][1][i].data[own.slices]).mean
        limits = found.saturation, amplifier.saturation, amplifier.ceiling
        limit = min(level or np.inf for level in limits)
        return frame_of(_core.from_raw(_centre(raw, i), limit, zero, 0.0))

    shares = [_random_share([light(raw, i) for raw in science]) for i in numbers]
    found = found.but(patterned=min(shares) < 1)
    known = found.read_noises or (None,) * len(numbers)
    zero_known = bool(biases) or exposure.has_overscan or "overscan" in exposure.done
    transfers = [_photon_transfer([light(raw, i) for raw in flats]) for i in numbers]
    # Without a known bias, only flats of different levels tell the gain.
    gains = [
        _line(curve, known[i], True)[0] if zero_known else (_slope(curve) or (None,))[0]
        for i, (curve, _) in enumerate(transfers)
    ]
    if None not in gains:
        correlated = any(correlated for _, correlated in transfers)
        found = found.but(gains=tuple(gains), gain_from=Origin.FLATS, correlated=correlated)
        if zero_known:
            return found
    curves: list[Floats] = []
    for i in numbers:
        own, correlated = _sky_curves([light(raw, i) for raw in science], shares[i])
        curves, found = curves + own, found.but(correlated=found.correlated or correlated)
    curve = np.concatenate([np.empty((0, 3)), *curves])
    if not len(curve):
        return found
    level, variance = np.median(curve[:, :2], axis=0).tolist()
    if found.gains:
        pedestal = level - float(np.mean(found.gains)) * variance
        return found.but(pedestal=pedestal if pedestal > 0.1 * abs(level) else 0.0)
    first = exposure.amplifiers[0]
    trusted = first.gain if first.gain and 1 != first.gain <= LARGEST_GAIN else None
    stated = first.read_noise / trusted if first.read_noise and trusted else None
    noise = float(np.mean(found.read_noises)) if found.read_noises else stated
    seconds = float(np.median([raw[0].seconds or 0.0 for raw in science]))
    if trusted and first.ceiling is None and seconds > 3:
        expected = (level * seconds / trusted + (stated or 0.0) ** 2) / seconds**2
        if 0.7 * expected < variance < 1.4 * expected:
            return found.but(per_second=True)
    gain, constant = _line(curve, noise, zero_known)
    if gain is None:
        return found
    if (
        trusted
        and not (biases or exposure.has_overscan or constant)
        and _prefers(curves, trusted, gain)
    ):
        pedestal = level - trusted * (variance - (noise or 0.0) ** 2)
        # A negative pedestal means that the sky was subtracted; see `noise.with_measured_noise`.
        return found.but(
            gains=(trusted,) * len(numbers),
            gain_from=Origin.SKY,
            pedestal=pedestal if pedestal > 0 else float(curve[:, 0].min()),
        )
    found = found.but(
        gains=(gain,) * len(numbers),
        gain_from=Origin.SKY,
        frames_agree=len(science) > 1 and _bear_out(curves, gain, noise or 0.0),
        stars_agree=bool(trusted and _prefers(curves, gain, trusted)),
    )
    if constant < 0:
        return found.but(pedestal=gain * ((noise or 0.0) ** 2 - constant))
    if not zero_known and _slope(curve) is None:
        return found.but(sky=(level, variance))
    if noise is None and constant > 0:
        return found.but(
            read_noises=(float(np.sqrt(constant)),) * len(numbers), read_noise_from=Origin.SKY
        )
    return found


def _noise_curve(frame: Frame, noise: _core.SkyNoise | None) -> Floats:
    """Rows of level, variance and number of pixels.

    The curve is of the finest scale, which interpolation weakens by one factor at all levels. It
    is raised to the power on large scales, where the photons' noise is whole.
    """
    curve = _core.noise_curve(frame)
    variance = curve.variance
    if noise and is_correlated(noise) and np.any(variance > 0):
        faint = variance[curve.level <= max(noise.level, np.median(curve.level))]
        variance = variance * noise.white / (np.median(faint) or np.inf)
    return np.column_stack([curve.level, variance, curve.pixels])


def _sky_curves(frames: Sequence[Frame], share: float) -> tuple[list[Floats], bool]:
    """The noise curves of one amplifier's frames, and whether most frames are correlated.

    With a pattern, each frame gives only its sky, and only the random `share` of that variance:
    warm pixels raise level and scatter together, and mimic a slope.
    """
    skies = [_core.sky_noise(frame, MEASURED) for frame in frames]
    correlated = sum(map(is_correlated, skies))
    if correlated or share == 1:
        curves = [_noise_curve(frame, sky) for frame, sky in zip(frames, skies, strict=True)]
        return curves, 2 * correlated >= max(len(frames), 1)
    # `_slope` takes a variance from n pixels to be good to sqrt(10 / n).
    points = ((sky.level, share * sky.white, 10 / sky.uncertainty**2) for sky in skies if sky)
    return [np.array([point]) for point in points], False


def sky_of(science: Sequence[Raw]) -> tuple[float, float, float] | None:
    """The mean level of the frames' sky, the random part of its variance, and the relative error
    of that."""
    frames = [frame_of(_core.from_raw(_centre(raw, 0), np.inf, 0.0, 0.0)) for raw in science]
    skies = [sky for frame in frames if (sky := _core.sky_noise(frame, MEASURED))]
    if not skies or any(map(is_correlated, skies)):
        return None
    level, variance, error = np.mean([(s.level, s.white, s.uncertainty) for s in skies], axis=0)
    return level, variance * _random_share(frames), error / np.sqrt(len(skies))


def _random_share(frames: Sequence[Frame]) -> float:
    """The share of the sky's variance that is new in each frame; 1 unless it is significantly less.

    The rest is a pattern of warm pixels or of the response, which cancels in their differences.
    """
    skies = ((frame, _core.sky_noise(frame, 2 * CHECKED)) for frame in frames)
    shares = []
    for (first, one), (second, other) in pairwise((frame, sky) for frame, sky in skies if sky):
        alike, total = first.shape == second.shape, one.white + other.white
        both = alike and _core.sky_noise(_core.subtract_master(first, second, 1.0), 2 * CHECKED)
        less = both and both.white < (1 - 4 * both.uncertainty) * total
        shares.append(both.white / total if both and less else 1.0)
    return float(np.median(shares or 1.0))


def _bear_out(curves: Sequence[Floats], gain: float, noise: float) -> bool:
    """Whether most frames, and at least two, have by themselves the noise that `gain` implies."""
    level, variance = np.array([np.median(one[:, :2], axis=0) for one in curves if len(one)]).T
    ratios = (np.maximum(level, 0) / gain + noise**2) / np.maximum(variance, 1e-30)
    agreeing = np.count_nonzero((ratios < TOLERANCE**2) & (ratios > TOLERANCE**-2))
    return bool(agreeing > max(len(ratios) / 2, 1))


def _centre(raw: Raw, number: int) -> Frame:
    data = raw[0].amplifiers[number].data
    y, x = (max(side - SAMPLE, 0) // 2 for side in data.shape)
    return cut(raw[1][number], *Section(data.x0 + x, data.x1 - x, data.y0 + y, data.y1 - y).slices)


def clip_level(raw: Raw) -> float | None:
    """The lowest level at which any amplifier's stars are cut off."""
    parts = zip(raw[1], raw[0].amplifiers, strict=True)
    levels = [_core.clip_level(cut(frame, *amplifier.data.slices)) for frame, amplifier in parts]
    return min((level for level in levels if level is not None), default=None)


def _peak(raw: Raw) -> float:
    """The highest level that four adjacent pixels reach, which no hot pixel or column raises."""
    parts = zip(raw[1], raw[0].amplifiers, strict=True)
    return max(_core.peak_level(cut(frame, *amplifier.data.slices)) for frame, amplifier in parts)


def _saturation(raws: Sequence[Raw]) -> float | None:
    clips = [clip_level(raw) for raw in raws]

    def holds(level: float) -> bool:
        """Stars out of focus have flat tops too, but then those of other frames reach higher."""
        alike = [bool(clip and SAME_CLIP * level <= clip <= level / SAME_CLIP) for clip in clips]
        others = (raw for raw, clips_there in zip(raws, alike, strict=True) if not clips_there)
        return sum(SAME_CLIP * _peak(raw) > level for raw in others) < sum(alike)

    levels = sorted(level for level in clips if level is not None and holds(level))
    if not levels:
        return None
    lowest = min(level for level in levels if level >= SAME_CLIP * levels[len(levels) // 2])
    return lowest if lowest == round(lowest) else 0.99 * lowest


def counts_of(raw: Raw) -> Counts:
    exposure, frames = raw
    first, zero = exposure.amplifiers[0], exposure.pedestal
    if first.overscan:
        zero = clipped(frames[0].data[first.overscan.slices]).mean
    centre = frame_of(_core.from_raw(_centre(raw, 0), np.inf, zero, 0.0))
    curve = _noise_curve(centre, _core.sky_noise(centre, CHECKED))
    level, variance = np.median(curve[:, :2], axis=0).tolist() if len(curve) else (0.0, 0.0)
    return Counts(
        level=level, variance=variance, peak=_peak(raw), clipped=clip_level(raw) is not None
    )


def _photon_transfer(flats: list[Frame]) -> tuple[Floats, bool]:
    """A noise curve from differences of flats at one level, and whether those are correlated.

    The pixels' response cancels in those, and leaves ``variance = noise^2 + level / gain``.
    """
    points, correlated = [], []
    for first, second in pairwise(flat for flat in flats if flat.usable.mean() > 0.9):
        a, b = (_core.levels(flat).median for flat in (first, second))
        if first.shape != second.shape or not min(a, b) > 3 * _pixel_noise(first.data):
            continue
        difference = frame_of(_core.subtract_master(first, second, a / b))
        noise = _core.sky_noise(difference, MEASURED)
        correlated.append(is_correlated(noise))
        # Neighbours two apart have the same illumination, and share no charge.
        values = np.where(difference.usable, difference.data, np.nan)
        steps = values[:, 2:] - values[:, :-2]
        found = clipped(steps[np.isfinite(steps)], 4.0)
        variance = noise.white if noise and correlated[-1] else 0.5 * found.sigma**2
        share = 1 + (a / b) ** 2
        points.append([(a + a * a / b) / share, variance / share, found.count])
    return np.array(points).reshape(-1, 3), 2 * sum(correlated) > len(correlated)


def _slope(curve: Floats) -> tuple[float, float] | None:
    """The gain and the constant of ``variance = constant + level / gain``, if well determined."""
    level, variance, count = curve[curve[:, 1] > 0].T
    if len(level) < 2:
        return None
    weight = 1 / (variance**2 * (10 / count + 0.01**2))
    offset = level - np.average(level, weights=weight)
    leverage = np.sum(weight * offset**2)
    slope = np.sum(weight * offset * variance) / leverage if leverage > 0 else 0.0
    misfit = variance - np.average(variance, weights=weight) - slope * offset
    chi = np.sqrt(max(np.sum(weight * misfit**2) / max(len(level) - 2, 1), 1.0))
    if slope * np.sqrt(leverage) < 12 * chi:
        return None
    return float(1 / slope), float(np.average(variance - slope * level, weights=weight))


def _prefers(curves: Sequence[Floats], gain: float, other: float) -> bool:
    """Whether the variance within each frame rises as `gain` says, and clearly not as `other`."""
    leverage = rise = 0.0
    for level, variance, count in (curve[curve[:, 1] > 0].T for curve in curves):
        if len(level) > 1:
            weight = count / (10 * variance**2)
            offset = level - np.average(level, weights=weight)
            leverage += np.sum(weight * offset**2)
            rise += np.sum(weight * offset * variance)
    if not leverage:
        return False
    slope, error = rise / leverage, leverage**-0.5
    near, far = (abs(slope - 1 / one) / np.hypot(error, 0.05 / one) for one in (gain, other))
    return bool(near < 2 and far > 3)


def _line(curve: Floats, noise: float | None, zero_known: bool) -> tuple[float | None, float]:
    """As `_slope`, but through the read noise (or zero) unless the data demand another line."""
    curve = curve[curve[:, 1] > 0]
    if not len(curve):
        return None, 0.0
    level, variance = curve[:, 0], curve[:, 1]
    floor, typical = (noise or 0.0) ** 2, float(np.median(variance))
    lit = (level > 3 * np.sqrt(variance)) & (variance > 1.3 * floor)
    free = _slope(curve)
    if free and free[1] - floor < -0.15 * typical and not zero_known:
        return free
    if free and free[1] - floor > 0.1 * typical and (noise is None or not lit.all()):
        return free[0], free[1] if lit.all() else 0.0
    if lit.mean() < 0.5:
        return None, 0.0
    return float(np.median(level[lit] / (variance[lit] - floor))), 0.0
