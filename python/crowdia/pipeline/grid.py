"""The step that chooses a field's pixel grid, which all its positions refer to."""

import contextlib
import logging
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result
from crowdia.errors import InputError
from crowdia.ingest.inventory import spread
from crowdia.pipeline import first_keys
from crowdia.pipeline.calibrate import Calibrated, StoredStars
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.request import Request
from crowdia.products.frames import Verdicts
from crowdia.products.results import Field
from crowdia.stages.align import grid as grids
from crowdia.stages.align.grid import FrameStars, Grid

log = logging.getLogger(__name__)

#: The best frames, and those spread in time, from which the grid is chosen.
BEST, SPREAD = 8, 16
#: A frame is among the best only with this share of the stars that the upper quartile has.
RICH = 0.7


@dataclass(frozen=True)
class FieldGrid:
    grid: Grid
    #: The frame whose pixels it has.
    frame: Calibrated
    key: str

    @property
    def pixels(self) -> int:
        return int(np.prod(self.grid.stars.shape))


class GridChoice(Result):
    #: The key of the grid's frame. The others only lent their stars, so the grid outlasts them.
    chosen: tuple[str]
    #: Whether that frame was asked for.
    forced: bool
    key: str
    stars: StoredStars
    wcs: str
    frame: int
    offset: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, frame: Calibrated, forced: bool, key: str) -> Self:
        stars = StoredStars.of(grid.stars)
        place = {"wcs": grid.wcs, "frame": grid.frame, "offset": grid.offset}
        return cls.model_validate(
            place | {"chosen": [frame.key], "forced": forced, "key": key, "stars": stars}
        )

    def load(self) -> Grid:
        return Grid(self.stars.load(), self.wcs, self.frame, self.offset)


def stored_grid(context: Context, field: str) -> Grid | None:
    """The grid that an earlier run has chosen for a field."""
    choice = context.stored(f"grid/{field}", GridChoice)
    return choice.load() if choice else None


def stars_of(context: Context, frame: Calibrated) -> FrameStars:
    result = frame.result(context)
    return FrameStars(result.stars.load(), result.wcs)


@step(version=1, settings=("registration",), first_keys=first_keys.choose_grid)
def choose_grid(
    context: Context, field: FieldFrames, request: Request, verdicts: Verdicts
) -> FieldGrid | None:
    """That of the named frame, or else the earlier run's, or else that of a good frame."""
    name, frames = f"grid/{field.name}", {frame.key: frame for frame in field.frames}
    in_pixels = field.positions is not None and not field.positions.on_sky
    choice = earlier = None
    if not request.rebuild_reference:
        earlier = context.stored(name, GridChoice)
        choice = context.recall(name, GridChoice, context.key(), redoable=field.frames_at_hand)
    stands = choice is not None and choice.chosen[0] in frames
    if choice and field.grid:
        stands = choice.forced and choice.chosen[0] == field.grid.key

    if choice is None or not stands:
        wanted, kept = field.grid, None
        if in_pixels and not wanted:
            # The user's x and y refer to the grid that is there, or else to the first frame.
            wanted = _published_frame(context, field) if earlier else None
            kept = earlier if wanted else None
            wanted = wanted or min(field.frames, key=lambda f: (f.file.batch, f.file.order))
        found = _choose(context, field, wanted, kept)
        if isinstance(found, Failure):
            for frame in field.frames:
                reason = f"no grid could be chosen for {field.name}: {found.failure}"
                verdicts.reject(frame.file, reason)
            return None
        context.remember(name, context.key(), choice := found)
    grid = FieldGrid(choice.load(), frames[choice.chosen[0]], choice.key)
    _announce(context, field.name, grid, guessed=in_pixels and field.grid is None)
    return grid


def _published_frame(context: Context, field: FieldFrames) -> Calibrated | None:
    """The frame that the field's tables name as their grid."""
    with contextlib.suppress(InputError):
        label = Field(context.folder / field.name).epochs.meta["grid"]
        return next(
            (f for f in field.frames if f"/{f.file.path.as_posix()}".endswith(f"/{label}")), None
        )
    return None


def _choose(
    context: Context, field: FieldFrames, wanted: Calibrated | None, kept: GridChoice | None
) -> GridChoice | Failure:
    """The grid is on the `wanted` frame, if there is one, and has the margins of a `kept` grid."""
    # The red and blue of a mosaic lie a quarter of a cell beside its green.
    green = [f for f in field.frames if f.file.exposure.channel in ("", "G") or f is wanted]
    frames = green or field.frames
    many = np.quantile([frame.stars for frame in frames], 0.75)
    ranked = sorted(frames, key=lambda f: (f.stars < RICH * many, f.seeing and f.seeing.major))
    some = spread([frame.file for frame in frames], SPREAD)
    tried = [f for rank, f in enumerate(ranked) if rank < BEST or f.file in some or f is wanted]
    number = tried.index(wanted) if wanted else None
    stars = [stars_of(context, frame) for frame in tried]
    degree = context.config.registration.max_degree
    (grid,) = context.compute([partial(grids.choose_grid, stars, number, degree)])
    if isinstance(grid, Failure):
        return grid
    margins = {}
    if kept and (kept.offset, kept.stars.shape) != (grid.offset, grid.stars.shape):
        margins = {"offset": kept.offset, "shape": kept.stars.shape}
        grid = grids.with_margins(grid, kept.offset, kept.stars.shape)
    key = context.key(frames=tried, forced=number, **margins)
    return GridChoice.of(grid, tried[grid.frame], wanted is not None, key.digest)


def _announce(context: Context, name: str, grid: FieldGrid, guessed: bool) -> None:
    label, offset = grid.frame.file.label, grid.grid.offset
    if guessed:
        log.warning(
            "%s: x and y are taken as pixels of %s; --grid names another frame", name, label
        )
    moved = f", moved by {offset}" if any(offset) else ""
    pixels = "cells of 2 x 2 pixels" if grid.frame.file.exposure.is_mosaic else "pixels"
    log.info("%s: positions refer to the %s of %s%s", name, pixels, label, moved)
    if (least := context.budget.least(grid.pixels)) > context.budget.size:
        height, width = grid.grid.stars.shape
        log.warning(
            "%s: frames of %d x %d px need up to %.0f MB, which is more than --memory",
            name,
            width,
            height,
            least / 1e6,
        )
