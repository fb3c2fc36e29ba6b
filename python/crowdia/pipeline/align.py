"""The step that finds each frame's place on the grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from crowdia.config.sections import Cosmics
from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import FitError
from crowdia.frame import Frame
from crowdia.ingest.inventory import InputFile
from crowdia.pipeline import first_keys
from crowdia.pipeline.calibrate import Calibrated
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid, stars_of
from crowdia.pipeline.patterns import PatternFile
from crowdia.pipeline.reasons import why_unmatched
from crowdia.products.frames import FrameMetrics, Verdicts
from crowdia.records import Comparison, Seeing, Warp
from crowdia.stages.align.grid import FrameStars, Grid
from crowdia.stages.align.register import (
    WITNESSES,
    affine,
    inside,
    match,
    overlap,
    place,
    probes,
    to_frame,
    warped,
)
from crowdia.stages.ccd import series
from crowdia.stages.difference.subtract import Difference

#: The cells along each axis in which a frame's cover of the grid is recorded.
CELLS = 16


class Placement(Result):
    #: Without the WCS, which is the grid's.
    transform: Warp
    #: The share of the frame that is on the grid, or of the grid that is on the frame.
    overlap: float
    #: A bit for each cell of the grid that it covers.
    covers: int
    #: The side of a pixel of the grid, in the frame's pixels.
    scale: float


@dataclass(frozen=True, eq=False)
class Aligned:
    """A calibrated frame and its place on the grid."""

    calibrated: Calibrated
    placement: Placement
    #: The grid's, as FITS cards.
    wcs: str
    key: str
    #: Ends the names of the records of images with a WCS that a vote has corrected. They are then
    #: written again under the same keys, so nothing that was measured on them is redone.
    edition: str = ""
    #: What the series has shown of its detector. It is not in `key`.
    pattern: PatternFile | None = None

    @property
    def file(self) -> InputFile:
        return self.calibrated.file

    @property
    def seeing(self) -> Seeing:
        """In pixels of the grid."""
        assert self.calibrated.seeing is not None
        return Seeing(*(width / self.placement.scale for width in self.calibrated.seeing))

    @property
    def cover(self) -> NDArray[np.bool_]:
        """For each cell of the grid, whether the frame covers it."""
        packed = self.placement.covers.to_bytes(CELLS * CELLS // 8)
        return np.unpackbits(np.frombuffer(packed, np.uint8)).astype(bool)

    @property
    def warp(self) -> Warp:
        return replace(self.placement.transform, wcs=self.wcs)

    def on_detector(self) -> Frame:
        frame = self.calibrated.pixels.load()
        return self.pattern.remove(frame, self.warp) if self.pattern else frame

    def onto_grid(self, frame: Frame) -> Frame:
        return warped(frame, self.warp)

    def load(self) -> Frame:
        return self.onto_grid(self.on_detector())

    def compare(
        self, frame: Frame, aligned: Frame, difference: Difference, settings: Cosmics
    ) -> Comparison:
        assert self.calibrated.seeing is not None
        seeing = self.calibrated.seeing
        return series.compare(frame, aligned, difference, self.warp, seeing, settings)


def pattern_parts(frames: Iterable[Aligned]) -> dict[str, Product]:
    """What a key needs beside the frames' own. A filter has one pattern at most."""
    return next(({"pattern": frame.pattern.product} for frame in frames if frame.pattern), {})


@dataclass(frozen=True)
class AlignedFrames:
    frames: tuple[Aligned, ...]
    #: The grid's, as FITS cards.
    wcs: str
    #: The files whose pointing the others bear out.
    pointed: frozenset[InputFile] = frozenset()


@step(
    version=3,
    settings=("registration.max_degree",),
    title="Aligning",
    first_keys=first_keys.align_frames,
)
def align_frames(
    context: Context, field: FieldFrames, grid: FieldGrid, verdicts: Verdicts
) -> AlignedFrames:
    """Match each frame's stars with the grid's. Pixels are resampled only when they are used."""

    def task(frame: Calibrated) -> Task[Placement]:
        degree = context.config.registration.max_degree
        return Task(
            f"place/{frame.file.identity}",
            context.key(frame=frame, grid=grid),
            partial(_place, grid.grid, frame is grid.frame, degree),
            Placement,
            fetch=lambda: [stars_of(context, frame)],
            redoable=field.frames_at_hand,
        )

    aligned, outcomes = [], context.run(map(task, field.frames), len(field.frames))
    failed = {}
    for frame, outcome in zip(field.frames, outcomes, strict=True):
        result = outcome.result
        if isinstance(result, Failure):
            failed[frame] = result.failure
            continue
        fit = result.transform
        verdicts.measured(frame.file, FrameMetrics(stars=fit.stars, residual=fit.residual))
        aligned.append(Aligned(frame, result, grid.grid.wcs, outcome.key))
    others = [one.calibrated for one in aligned]
    for frame, failure in failed.items():
        verdicts.reject(frame.file, f"cannot be aligned: {failure}; {why_unmatched(frame, others)}")
    return AlignedFrames(tuple(aligned), grid.grid.wcs)


def _place(grid: Grid, own: bool, max_degree: int, frame: FrameStars) -> Placement:
    """The grid's `own` frame is only moved by whole pixels, whatever the fit says."""
    shape = grid.stars.shape
    exact = affine(lambda points: points - grid.offset, shape)
    try:
        # A frame without the stars of a rich field is clouded, whatever its WCS says.
        find = place if len(grid.stars) < 2 * WITNESSES else match
        warp = find(frame.stars, grid.stars, max_degree, frame.wcs, grid.wcs)
    except FitError:
        if not own:
            raise
        warp = exact
    if own:
        warp = replace(warp, coefficients=exact.coefficients)
    cells = to_frame(warp, probes(shape, CELLS))
    sides = np.array([cells[1] - cells[0], cells[CELLS] - cells[0]]) * CELLS
    covers = inside(cells, frame.stars.shape)
    return Placement(
        transform=replace(warp, wcs=""),
        overlap=overlap(warp, frame.stars.shape, CELLS),
        covers=int.from_bytes(np.packbits(covers).tobytes()),
        scale=float(np.sqrt(abs(np.linalg.det(sides)) / (shape[0] * shape[1]))),
    )
