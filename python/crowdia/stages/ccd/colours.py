"""One colour of a colour camera's frame, as a frame of its own.

A mosaic gives a pixel for each cell of 2 x 2, and nothing is interpolated: red and blue are one
pixel of the cell, and green is the sum of its two.
"""

import numpy as np

from crowdia import _core
from crowdia.exposure import Amplifier, Exposure, Section, shifted_pattern
from crowdia.frame import Frame, derived, meta_of
from crowdia.io.headers import colour
from crowdia.records import CELLS
from crowdia.stages.ccd.lattices import lattice
from crowdia.stages.ccd.noise import with_measured_noise

#: The step that removes single hits from a mosaic.
HITS = "mosaic_hits"


def sites_of(exposure: Exposure, edge: int = 0) -> list[int]:
    """The lattices of the exposure's colour, in a frame that has lost an `edge` on each side."""
    pattern = shifted_pattern(exposure.colours, edge, edge)
    return [site for site, own in enumerate(pattern) if own == (exposure.channel or "G")]


def extract(
    frame: Frame, exposure: Exposure, hit_threshold: float | None = None, edge: int = 0
) -> tuple[Frame, tuple[str, ...]]:
    """The exposure's colour of a frame with errors, and notes on its noise.

    Hits are removed first, since the other colours show best what is no star.
    """
    cards = colour.of_colour(meta_of(frame).cards, exposure.band)
    if not exposure.is_mosaic:
        return derived(frame, frame, cards=cards), ()
    sites = sites_of(exposure, edge)
    if hit_threshold:
        frame = derived(frame, _core.remove_mosaic_hits(frame, sites, hit_threshold), HITS)
    cells, meta = _core.sum_of_lattices(frame, sites), meta_of(frame)
    x, y = np.mean([(site % 2, site // 2) for site in sites], axis=0).tolist()
    frame = derived(
        frame,
        cells,
        CELLS,
        cards=colour.of_cells(cards, (cells.data.shape[0], cells.data.shape[1]), (x, y)),
        zero_error=meta.zero_error * len(sites) ** 0.5,
        flat_error=meta.flat_error / len(sites) ** 0.5,
    )
    # The pixels of a flat differ by their response.
    return (frame, ()) if exposure.kind == "flat" else with_measured_noise(frame, exposure)


def in_one_colour(exposure: Exposure, frames: list[Frame]) -> tuple[Exposure, list[Frame]]:
    """A raw mosaic as a monochrome camera with only one lattice of its colour would give it.

    Any other exposure stays as it is.
    """
    if not exposure.is_mosaic:
        return exposure, frames
    y, x = divmod(next(iter(sites_of(exposure)), 0), 2)
    amplifiers, parts = [], []
    for amplifier, frame in zip(exposure.amplifiers, frames, strict=True):
        own_x, own_y = ((a + b) % 2 for a, b in zip((x, y), amplifier.corner, strict=True))
        parts.append(part := lattice(frame, 2 * own_y + own_x))
        amplifiers.append(_halved(amplifier, part, (own_x, own_y), (x, y)))
    return exposure.but(amplifiers=tuple(amplifiers), colours=""), parts


def _halved(
    amplifier: Amplifier, part: Frame, first: tuple[int, int], placed: tuple[int, int]
) -> Amplifier:
    """The lattice begins at pixel `first` of the amplifier, and `placed` of the whole frame."""

    def half(section: Section, x: int, y: int) -> Section:
        x0, x1, y0, y1 = ((n + 1) // 2 for n in section.moved(-x, -y)[:4])
        return section._replace(x0=x0, x1=x1, y0=y0, y1=y1)

    overscan = amplifier.overscan and half(amplifier.overscan, *first)
    return amplifier.but(
        shape=part.shape,
        data=half(amplifier.data, *first),
        overscan=overscan if overscan and min(overscan.shape) else None,
        place=half(amplifier.place, *placed),
    )
