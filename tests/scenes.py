"""Simulated frames for the tests of single stages."""

import numpy as np

from crowdia.simulate.camera import observe
from crowdia.simulate.optics import Optics, scatter_stars

SKY = 400.0


def field(count=1500, size=256, seed=1, faintest=300.0, brightest=2e5, margin=0.0):
    """Rows of x, y and flux."""
    rng = np.random.default_rng(seed)
    return scatter_stars(rng, count, (size, size), faintest, brightest, margin)


def picture(stars, optics, seed, size=256, scale=1.0, sky=SKY):
    """A calibrated frame. `optics` may be just a FWHM."""
    optics = optics if isinstance(optics, Optics) else Optics(optics)
    light = scale * optics.render(np.asarray(stars, float), (size, size)) + sky
    return observe(np.random.default_rng(seed), light)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def pulls(frame):
    return frame.data[frame.usable] / frame.error[frame.usable]


def is_unit_normal(values, slack=0.0):
    """Whether the RMS is within four of its standard errors, and `slack`, of one."""
    return abs(rms(values) - 1) < slack + 4 / np.sqrt(2 * np.size(values))
