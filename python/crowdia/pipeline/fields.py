"""The step that parts the calibrated frames into fields, each of which is reduced by itself."""

import logging
from collections import defaultdict
from dataclasses import dataclass

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.errors import InputError
from crowdia.io.tables.positions import Positions, without_wcs
from crowdia.pipeline.archive import Archive
from crowdia.pipeline.calibrate import Calibrated, CalibratedFrames
from crowdia.pipeline.inputs import GridFile
from crowdia.pipeline.reasons import why_no_stars
from crowdia.pipeline.request import Request, Storage
from crowdia.products.frames import Verdicts

log = logging.getLogger(__name__)

IN_CELLS = (
    "%s: x and y are taken in cells of 2 x 2, as in the calibrated frames; pixel x of a raw mosaic "
    "is x / 2 - 0.25 there, both counted from 0"
)


@dataclass(frozen=True)
class FieldFrames:
    name: str
    #: Each has stars.
    frames: tuple[Calibrated, ...]
    #: The one that ``reference.grid`` names.
    grid: Calibrated | None
    #: For forced photometry.
    positions: Positions | None
    #: Whether every calibrated frame, and every difference, is either kept or can be made again.
    frames_at_hand: bool
    differences_at_hand: bool


@step(version=1, settings=("photometry.positions",))
def split_into_fields(
    context: Context,
    calibrated: CalibratedFrames,
    grid_file: GridFile,
    request: Request,
    storage: Storage,
    archive: Archive,
    verdicts: Verdicts,
) -> tuple[FieldFrames, ...]:
    """Frames without stars are rejected."""
    fields: dict[str, list[Calibrated]] = defaultdict(list)
    for frame in calibrated.frames:
        if frame.seeing:
            fields[frame.file.field].append(frame)
    for frame in calibrated.frames:
        if not frame.seeing:
            verdicts.reject(frame.file, why_no_stars(frame, fields.get(frame.file.field, [])))
    frames = [frame for own in fields.values() for frame in own]

    grids = {frame.file.field: frame for frame in frames if frame.file in grid_file.images}
    if grid_file.images and not grids:
        named = grid_file.images[0]
        reason = verdicts.on(named).reason
        raise InputError(f"cannot be the grid: {reason}; choose another frame", path=named.path)
    positions = request.positions
    if positions and positions.on_sky and frames and not any(f.result(context).wcs for f in frames):
        positions = without_wcs(positions)
        if positions is None:
            raise InputError(
                "has ra and dec, but no frame has a WCS; give x and y, or solve one frame",
                path=context.config.photometry.positions,
            )
    if positions and not positions.on_sky and any(f.file.exposure.is_mosaic for f in frames):
        log.warning(IN_CELLS, context.config.photometry.positions)

    def field(name: str) -> FieldFrames:
        # The pixels of a named frame mean nothing in another field.
        elsewhere = positions and not positions.on_sky and grids and name not in grids
        raw_at_hand = name not in archive.fields
        return FieldFrames(
            name,
            tuple(fields[name]),
            grid=grids.get(name),
            positions=None if elsewhere else positions,
            frames_at_hand=raw_at_hand or storage.calibrated,
            differences_at_hand=raw_at_hand or storage.differences,
        )

    return tuple(map(field, fields))
