"""Calibration from the series: what a frame has, and the reference lacks, in the detector's pixels.

The core's ``ccd/series/`` has the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crowdia import _core
from crowdia.config.sections import Cosmics
from crowdia.frame import Frame, derived, frame_of, planes_of
from crowdia.records import Amplitudes, Comparison, Pattern, Seeing, Warp
from crowdia.stages.align.register import probes, to_frame
from crowdia.stages.coadd.frame_stack import FrameStack
from crowdia.stages.difference.subtract import Difference, record_of, with_frame

#: A frame is corrected with what the frames of the other folds show. Each fold needs two frames.
FOLDS = 3
FEWEST = 2 * FOLDS
#: The rounds of the fit. One is enough for a pattern that adds under `SLIGHT` to a star's variance.
ROUNDS, SLIGHT = 3, 0.05
#: Half of the pairs of frames must lie this many FWHM, and this many pixels, apart.
MOVEMENT = 0.5, 1.5
#: A ring or a trail is wide, but has edges as sharp as a star of this FWHM in pixels.
EDGES = 4.0
#: The sky is taken as subtracted if it is under this many times its noise.
DARK = 3.0
#: The radius of the box from which a bad pixel is interpolated.
REPAIR_RADIUS = 3


def compare(
    frame: Frame, aligned: Frame, difference: Difference, warp: Warp, own: Seeing, settings: Cosmics
) -> Comparison:
    """`aligned` is `frame` after `warp`, and `own` the seeing that the frame alone has shown."""
    threshold = settings.reference_threshold if settings.enabled else None
    planes, record = (planes_of(frame), planes_of(aligned)), record_of(difference)
    fwhm = min(own.minor, _core.seeing(record).minor, EDGES)
    return Comparison(*planes, record, warp, fwhm, threshold)


def corrected(
    aligned: Frame, difference: Difference, of: Comparison, pattern: Pattern | None
) -> tuple[Frame, Difference, int]:
    """Both without the frame's hits and the rest of the `pattern`; and the pixels of the hits."""
    found = None if of.threshold is None and pattern is None else _core.correct(of, pattern)
    if found is None:
        return aligned, difference, 0
    left = with_frame(difference, derived(difference.frame, found.difference))
    return derived(aligned, found.aligned), left, found.hits


def moves_enough(warps: Sequence[Warp], fwhm: float) -> bool:
    """Whether the sky moves far enough on the detector to tell the two apart."""
    places = np.array([to_frame(warp, probes(warp.shape, 2)) for warp in warps])
    apart = np.linalg.norm(places[:, None] - places, axis=-1).mean(axis=-1)
    typical = np.median(apart[np.triu_indices(len(warps), 1)])
    return bool(typical > max(MOVEMENT[0] * fwhm, MOVEMENT[1]))


def expected_amplitude(sky: float, noise: float, usual_sky: float | None) -> float:
    """Fringes and errors of the flat go with the sky. `usual_sky` is None if that is subtracted."""
    return max(sky, DARK * noise) / usual_sky if usual_sky else 1.0


@dataclass(frozen=True)
class Member:
    """A frame of a survey."""

    warp: Warp
    flux_scale: float
    expected: float


def fold_of(number: int, count: int) -> int:
    """Folds are runs in time, since a drifting variable stays on its pixels for a while."""
    return number * FOLDS // count


def fit_pattern(
    survey: _core.Survey, residuals: FrameStack, members: Sequence[Member]
) -> tuple[_core.SurveyRound, list[Amplitudes]]:
    """The pattern, and each frame's amplitudes. `residuals` are those that the survey admitted."""
    amplitudes = [Amplitudes(member.expected, member.expected) for member in members]
    for _ in range(ROUNDS):
        for residual, member, own in zip(residuals, members, amplitudes, strict=True):
            survey.add_to_sky(residual, member.warp, member.flux_scale, own)
        amplitudes = [
            survey.add_to_detector(
                residual, one.warp, one.flux_scale, fold_of(number, len(members)), one.expected
            )
            for number, (residual, one) in enumerate(zip(residuals, members, strict=True))
        ]
        found = survey.end_round()
        if found.excess < SLIGHT:
            break
    return found, amplitudes


def remove_pattern(
    frame: Frame, pattern: Pattern, whole: Frame, amplitudes: Amplitudes, response: float
) -> Frame:
    """The frame without the pattern, and with the defects that `whole` flags repaired."""
    planes = _core.remove_pattern(frame, pattern, whole, amplitudes, response)
    return derived(frame, _core.repair(frame_of(planes), REPAIR_RADIUS), "pattern")
