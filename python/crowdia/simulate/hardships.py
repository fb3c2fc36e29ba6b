"""What makes a simulated campaign hard: its optics, its weather and its detector."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from crowdia.records import Floats, Shape

#: The share of a ring's radius that the secondary mirror shades.
OBSTRUCTION = 0.4
#: The share of a star's light that falls after a guiding jump.
AFTER_JUMP = 0.4
#: Jumps and clouds come in one frame of this many.
NOW_AND_THEN = 5


@dataclass(frozen=True)
class Hardships:
    """Lengths are in pixels. By default there is none."""

    #: The outer radius of defocused stars; the longest trail; the length of a guiding jump.
    ring: float = 0.0
    trail: float = 0.0
    jump: float = 0.0
    #: The share of the starlight that a small cloud takes at its centre.
    cloud: float = 0.0
    #: The RMS shift of a star against the others, by its colour and the airmass.
    refraction: float = 0.0
    #: How far one star in twenty moves during the campaign.
    motion: float = 0.0
    #: How far the field drifts during the campaign, and whether it turns over halfway.
    drift: float = 0.0
    flip: bool = False
    #: The highest amplitude of fringes as a share of the sky, and their period.
    fringes: float = 0.0
    fringe_period: float = 22.0
    #: How wrong the flat is: its RMS on large scales, its RMS in each pixel, and its tilt from
    #: edge to edge.
    flat_smooth: float = 0.0
    flat_pixels: float = 0.0
    flat_tilt: float = 0.0
    #: The share of the pixels that are hot, cold or flicker, and that no master shows.
    bad_pixels: float = 0.0
    #: Whether another program has shifted each frame by half a pixel, linearly.
    interpolated: bool = False
    #: Whether variables also lie in blends, at the edges and beside saturated stars.
    anywhere: bool = False

    def smear(self, rng: Generator, number: int) -> Floats | None:
        """What the seeing's PSF is convolved with in a frame: an odd square of unit sum."""
        jump = self.jump if number % NOW_AND_THEN == NOW_AND_THEN - 1 else 0.0
        if not (self.ring or self.trail or jump):
            return None
        count, direction = 20_000, np.exp(2j * np.pi * rng.random())
        radii = self.ring * np.sqrt(np.linspace(OBSTRUCTION**2, 1, count))
        # The golden angle spreads points evenly over the ring.
        rays = radii * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(count))
        rays += direction * self.trail * rng.uniform(0.5, 1) * rng.uniform(-0.5, 0.5, count)
        rays += direction * jump * (rng.random(count) < AFTER_JUMP)
        reach = np.ceil(np.abs(rays).max()) + 0.5
        edges = np.arange(-reach, reach + 1)
        return np.asarray(np.histogram2d(rays.imag, rays.real, [edges, edges])[0] / count)

    def transmission(self, rng: Generator, number: int, shape: Shape) -> Floats | float:
        """The share of the starlight that reaches each pixel of a frame."""
        if not self.cloud or number % NOW_AND_THEN != NOW_AND_THEN // 2:
            return 1.0
        v, u = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - rng.uniform(0.2, 0.8, (2, 1, 1))
        return np.asarray(1 - self.cloud * np.exp(-0.5 * (u * u + v * v) / 0.18**2))

    def fringe_pattern(self, rng: Generator, shape: Shape) -> Floats:
        """Contours of a wedge whose thickness also varies smoothly, as a share of the sky."""
        y, x = np.indices(shape)
        thickness = 0.8 * x + 0.6 * y + 0.04 * max(shape) * _smooth_field(rng, shape)
        return np.asarray(self.fringes * np.sin(2 * np.pi * thickness / self.fringe_period))

    def flat_error(self, rng: Generator, shape: Shape) -> Floats:
        """The response to the night sky over that to the flat's light."""
        tilt = self.flat_tilt * np.linspace(-0.5, 0.5, shape[1])
        smooth = self.flat_smooth * _smooth_field(rng, shape)
        cold = np.where(rng.random(shape) < self.bad_pixels / 3, rng.uniform(0, 0.8, shape), 1)
        return np.asarray((1 + tilt + smooth + rng.normal(0, self.flat_pixels, shape)) * cold)

    def hot_pixels(self, fixed: Generator, now: Generator, shape: Shape) -> Floats:
        """Their counts in one frame, from 30 to 3000 ADU. Half of them are off at times."""
        kind, counts = fixed.random(shape), 10 ** fixed.uniform(1.5, 3.5, shape)
        steady, flickering = kind < self.bad_pixels / 3, 1 - kind < self.bad_pixels / 3
        return np.asarray(counts * (steady | (flickering & (now.random(shape) < 0.4))))


def _smooth_field(rng: Generator, shape: Shape) -> Floats:
    """Of unit RMS, with up to two waves across the frame."""
    v, u = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    waves = rng.uniform(-2, 2, (6, 3))
    field = sum(np.cos(2 * np.pi * (a * u + b * v + phase)) for a, b, phase in waves)
    return np.asarray((field - np.mean(field)) / np.std(field))
