"""The user's bad pixels, in a frame that is read on its own."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.exposure import Section
from crowdia.flags import Flag
from crowdia.frame import Frame, derived, with_mask

#: The step that a frame has had once the mask is in its flags.
MASKED = "mask"

Value = TypeVar("Value", bound=np.generic)


def fitted(
    plane: NDArray[Value], frame: Frame, exposed: Section | None, edge: int
) -> NDArray[Value] | None:
    """A plane of the trimmed frame, for one that still has its overscan or has lost its `edge`.

    It is zero in the overscan.
    """
    if plane.shape == frame.shape:
        return plane
    if exposed and plane.shape == exposed.shape:
        whole = np.zeros(frame.shape, plane.dtype)
        whole[exposed.slices] = plane
        return whole
    inner = plane[edge : len(plane) - edge, edge : plane.shape[1] - edge]
    return inner if inner.shape == frame.shape else None


def with_defects(frame: Frame, mask: NDArray[np.bool_]) -> Frame:
    """Pixels that a run has repaired stay as they are."""
    flags = _core.flag_defects(frame, mask & ((frame.mask & Flag.REPAIRED) == 0))
    return derived(frame, with_mask(frame, flags), MASKED)


def with_low_counts(frame: Frame, level: float) -> Frame:
    return derived(frame, _core.flag_low_counts(frame, level))
