"""The user's bad pixels, in a frame that is read on its own."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.exposure import Section
from crowdia.flags import Flag
from crowdia.frame import Frame, derived, with_mask
from crowdia.records import CELLS

#: The step that a frame has had once the mask is in its flags.
MASKED = "mask"

Value = TypeVar("Value", bound=np.generic)


def fitted(
    plane: NDArray[Value], frame: Frame, exposed: Section | None, edge: int
) -> NDArray[Value] | None:
    """A plane of the trimmed frame, for one that still has its overscan or has lost its `edge`.

    It is zero in the overscan. The mask of a mosaic flags each cell that has a bad pixel.
    """
    if plane.shape == frame.shape:
        return plane
    if exposed and plane.shape == exposed.shape:
        whole = np.zeros(frame.shape, plane.dtype)
        whole[exposed.slices] = plane
        return whole
    inner = plane[edge : len(plane) - edge, edge : plane.shape[1] - edge]
    if CELLS in frame.steps and plane.dtype == bool:
        height, width = frame.shape
        for mosaic in (plane, inner):
            if (mosaic.shape[0] // 2, mosaic.shape[1] // 2) == frame.shape:
                cells = mosaic[: 2 * height, : 2 * width].reshape(height, 2, width, 2)
                return np.asarray(cells.any(axis=(1, 3)))
    return inner if inner.shape == frame.shape else None


def with_defects(frame: Frame, mask: NDArray[np.bool_]) -> Frame:
    """Pixels that a run has repaired stay as they are."""
    flags = _core.flag_defects(frame, mask & ((frame.mask & Flag.REPAIRED) == 0))
    return derived(frame, with_mask(frame, flags), MASKED)


def with_low_counts(frame: Frame, level: float) -> Frame:
    return derived(frame, _core.flag_low_counts(frame, level))
