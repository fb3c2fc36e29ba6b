"""The four lattices of a colour mosaic, each of which is judged as a detector of its own.

They are numbered as a Bayer pattern is spelt: ``2 * (y % 2) + x % 2``.
"""

from collections.abc import Callable

import numpy as np

from crowdia.frame import Frame, derived
from crowdia.records import Pixels, Planes


def _place(site: int) -> tuple[slice, slice]:
    return slice(site // 2, None, 2), slice(site % 2, None, 2)


def lattice(frame: Frame, site: int) -> Frame:
    """A copy of every other row and column. The header is not adjusted."""
    at = _place(site)
    planes = Planes(frame.data[at].copy(), frame.error[at].copy(), frame.mask[at].copy())
    return derived(frame, planes)


def by_lattice(mosaic: bool, change: Callable[..., Pixels], *frames: Frame) -> Frame:
    """`change` of the frames; if they are a `mosaic`, of each of their lattices by itself."""
    if not mosaic or min(frames[0].shape) < 2:
        return derived(frames[0], change(*frames))
    first = frames[0]
    whole = Planes(np.empty_like(first.data), np.empty_like(first.error), np.empty_like(first.mask))
    for site in range(4):
        part, place = change(*(lattice(one, site) for one in frames)), _place(site)
        whole.data[place], whole.error[place], whole.mask[place] = part.data, part.error, part.mask
    return derived(first, whole)
