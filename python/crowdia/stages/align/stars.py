"""The stars of a frame, and its seeing."""

from crowdia import _core
from crowdia.frame import Frame
from crowdia.records import CELLS, Pixels, Stars


def find_stars(frame: Pixels, most: int = 200) -> Stars:
    """Up to `most` stars, without hot pixels, cosmic rays and saturated stars."""
    # One colour of a mosaic has half its sampling.
    return _core.find_stars(frame, most, isinstance(frame, Frame) and CELLS in frame.steps)
