"""A frame's errors from a noise image: of sigmas, of variances, or of weights.

The frame tells these apart in three ways: by the noise of its sky, by how that changes from place
to place, and by the photon noise of its stars.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from crowdia import _core
from crowdia.errors import InputError
from crowdia.flags import Flag
from crowdia.frame import Frame, derived, planes_of, with_mask
from crowdia.io.companions import NoiseImage, NoiseKind
from crowdia.records import Floats, Image
from crowdia.stages.ccd.noise import MEASURED, NARROW, TOLERANCE, is_correlated

#: The variance is a noise image's value to this power.
POWERS: dict[NoiseKind, int] = {"error": 2, "variance": 1, "inverse_variance": -1, "weight": -1}
_NAMES = {2: "sigmas", 1: "variances", -1: "weights"}
#: Values from here on stand for infinity, as the 1e30 of SExtractor and SWarp does.
INFINITE = 1e29
#: The level is compared with the sky's noise where a noise image is within this factor of its
#: median, so that a few pixels of next to no weight do not set it.
USUAL = 3.0
#: The cells with the highest and the lowest values are each this share of all, and at least so
#: many. Eight give their noise to 15%.
TAIL, FEWEST = 0.05, 8
#: A noise image holds the noise of the stars if it shows this share of what their counts imply.
#: It is halfway to zero from the 0.5 that a right image shows at a gain wrong by a factor of two.
WITH_STARS = 0.25

MEND = "check that it belongs to this frame, and is in its units"


@dataclass(frozen=True)
class _Reading:
    """One meaning of a noise image, and how the frame bears it out."""

    power: int
    #: The variance that it gives to the sky.
    stated: float
    #: The logarithm of the factor by which that misses the measured one.
    miss: float
    #: The same for the ratio of the variances in its noisiest and its quietest parts, less what
    #: a level image would miss that by.
    pattern: float
    #: The share of the stars' photon noise that it holds, as a ratio of logarithms.
    stars: float

    @property
    def is_possible(self) -> bool:
        return self.pattern < math.log(TOLERANCE) and self.stars > -WITH_STARS

    @property
    def fits(self) -> bool:
        return self.miss < 2 * math.log(TOLERANCE)

    @property
    def misfit(self) -> float:
        stars = abs(math.log(self.stars)) if self.stars > WITH_STARS else math.log(1 / WITH_STARS)
        return self.miss + self.pattern + stars


def without_gaps(frame: Frame, image: NoiseImage) -> Frame:
    """With `Flag.INVALID` where the noise image has no value, such as a weight of zero."""
    known = (image.values > 0) & (image.values < INFINITE)
    if not known.any():
        raise InputError(f"has no positive value; {MEND}")
    return with_mask(frame, np.where(known, frame.mask, frame.mask | np.uint16(Flag.INVALID)))


def with_noise_image(frame: Frame, image: NoiseImage) -> tuple[Frame, tuple[str, ...]]:
    """The frame, which is `without_gaps`, with the errors of `image`; and a note on each guess.

    Its own errors give the photon noise of the stars if the image lacks that, as weights do.
    The causes of errors and the notes have the noise image as their subject.
    """
    values = np.where(image.values < INFINITE, image.values, np.float32(0))
    typical = float(np.median(values[values > 0]))
    usual = (values > typical / USUAL) & (values < typical * USUAL)
    plain = with_mask(frame, np.where(usual, frame.mask, np.uint16(Flag.INVALID)))
    noise = _core.sky_noise(plain, MEASURED)
    if noise is None:
        if image.kind is None:
            raise InputError(
                "does not say what it holds, and the frame has no noise to tell that by; "
                "set its EXTNAME to SIGMA, VARIANCE or IVAR"
            )
        return _read_as(frame, values, POWERS[image.kind]), ()
    cells = _core.noise_cells(frame, values)
    labelled = image.kind not in (None, "weight")
    powers = [POWERS[image.kind]] if image.kind and labelled else [*_NAMES]
    readings = [_reading(power, plain, values, typical, noise, cells) for power in powers]
    chosen = readings[0] if labelled else _choose(readings, image.kind == "weight")
    if chosen is None or not chosen.is_possible:
        tried = ", ".join(f"{math.sqrt(r.stated):.3g} as {_NAMES[r.power]}" for r in readings)
        raise InputError(
            f"does not describe the frame's noise: the sky's is {math.sqrt(noise.pixel):.3g}, and "
            f"it gives {tried}; at no scale does it follow the noise from place to place and on "
            f"stars; {MEND}"
        )
    # Resampling programs state the variance of single pixels, or that before they resampled.
    ratio, limit = noise.white / chosen.stated, NARROW if is_correlated(noise) else TOLERANCE
    stands = abs(math.log(ratio)) < 2 * math.log(limit) and image.kind != "weight"
    scale, name = 1.0 if stands else ratio, _NAMES[chosen.power]
    notes: tuple[str, ...] = ()
    if not chosen.fits and labelled:
        notes = (f"has errors that the sky's noise corrects by a factor of {math.sqrt(ratio):.3g}",)
    elif not chosen.fits and image.kind is None:
        notes = ("is guessed to hold relative weights, and is scaled to the noise of the sky",)
    elif image.kind is None or POWERS[image.kind] != chosen.power:
        notes = (f"is guessed to hold {name}, which fit the frame's noise; its EXTNAME can tell",)
    share = noise.pixel / (scale * chosen.stated) if is_correlated(noise) else 1.0
    sky = None if chosen.stars > WITH_STARS else noise.level
    return _read_as(frame, values, chosen.power, scale, sky, min(share, 1.0)), notes


def _choose(readings: list[_Reading], called_weight: bool) -> _Reading | None:
    """The best of those at the right level, or else weights, which may be at any."""
    possible = [reading for reading in readings if reading.is_possible]
    weights = next((reading for reading in possible if reading.power < 0), None)
    best = min((r for r in possible if r.fits), key=lambda reading: reading.misfit, default=None)
    return weights or best if called_weight else best or weights


def _reading(
    power: int,
    frame: Frame,
    values: Image,
    typical: float,
    noise: _core.SkyNoise,
    cells: _core.NoiseCells,
) -> _Reading:
    # In units of the typical value, no power of it leaves single precision.
    errors = _read_as(frame, values, power, typical**-power)
    found = _core.sky_noise(derived(frame, replace(planes_of(errors), mask=frame.mask)), MEASURED)
    stated = typical**power * (found.stated if found else 1.0)
    miss = max(math.log(noise.pixel / stated), math.log(stated / noise.white), 0.0)
    miss = max(miss - 2 * noise.uncertainty, 0.0)

    order, count = np.argsort(cells.value), max(int(TAIL * len(cells.value)), FEWEST)

    def contrast(column: Floats) -> float:
        low, high = np.median(column[order[:count]]), np.median(column[order[-count:]])
        return math.log(high / low) if low and high else 0.0

    pattern = 0.0
    if len(order) >= 2 * count:
        seen = contrast(cells.roughness)
        pattern = abs(seen - power * contrast(cells.value)) - abs(seen)
    starry = cells.expected_rise > TOLERANCE
    shares = power * np.log(cells.rise[starry]) / np.log(cells.expected_rise[starry])
    return _Reading(power, stated, miss, pattern, float(np.median(shares)) if len(shares) else 0.0)


def _read_as(
    frame: Frame,
    values: Image,
    power: int,
    scale: float = 1.0,
    sky: float | None = None,
    share: float = 1.0,
) -> Frame:
    return derived(
        frame,
        _core.errors_from_image(
            frame, values, power=power, scale=scale, sky=sky, pixel_share=share
        ),
    )
