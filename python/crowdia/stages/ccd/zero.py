"""Master biases and darks, of which only what repeats from frame to frame is kept.

rust/core/src/ccd/zero.rs says how their pattern is told from their noise.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from crowdia import _core
from crowdia.config.sections import Calibration
from crowdia.frame import Frame, frame_of, planes_of
from crowdia.records import Pixels
from crowdia.stages.ccd.lattices import by_lattice
from crowdia.stages.coadd.combine import combine_stack
from crowdia.stages.coadd.frame_stack import FrameStack

#: Values further than this many sigma from a pixel's median are left out of the mean.
KAPPA = 4.0


def master_bias(
    biases: FrameStack, settings: Calibration, mosaic: bool = False
) -> tuple[Frame, str]:
    """The master, and which parts of its pattern were kept."""
    master = combine_stack(biases, KAPPA)
    if settings.bias_pattern == "always":
        return master, "all"
    if settings.bias_pattern == "never":
        return by_lattice(mosaic, _core.zero_level, master), "level"
    return _reproducible(master, biases, mosaic)


def master_dark(
    darks: FrameStack, settings: Calibration, mosaic: bool = False
) -> tuple[Frame, str]:
    """As `master_bias`, with hot pixels flagged."""
    flagged = partial(_core.flag_hot, threshold=settings.hot_threshold)
    return _reproducible(by_lattice(mosaic, flagged, combine_stack(darks, KAPPA)), darks, mosaic)


def _reproducible(master: Frame, frames: FrameStack, mosaic: bool) -> tuple[Frame, str]:
    """The master with each part of its pattern scaled by the share of it that is not noise."""
    if len(frames) > 1:
        noise = _core.noise_of_mean(frames[0], frames[len(frames) - 1], len(frames))
    else:
        # One frame cannot show its own noise, so that is drawn from its errors.
        noise = master.error * np.random.default_rng(0).standard_normal(master.shape, np.float32)
    kept: list[str] = []

    def shrunk(part: Frame, its_noise: Frame) -> Pixels:
        pattern = _core.zero_pattern(part, its_noise.data)
        kept.extend(["level", *pattern.parts] if pattern else ["all"])
        return pattern.planes if pattern else part

    master = by_lattice(mosaic, shrunk, master, frame_of(replace(planes_of(master), data=noise)))
    return master, ", ".join(dict.fromkeys(kept))
