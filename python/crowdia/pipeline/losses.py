"""The steps that refuse a run which would lose what it cannot make again.

Only the last decides, once all is made and before anything is replaced. The others save time.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.runner import RefusalError
from crowdia.engine.steps import step
from crowdia.ingest.channels import left_out
from crowdia.ingest.identity import NIGHT, Member
from crowdia.ingest.inventory import InputFile, Inventory
from crowdia.io.headers.dialect import stem
from crowdia.io.headers.notation import DAY
from crowdia.pipeline.calibrate import CalibratedFrames, calibrate_frames, calibration_of
from crowdia.pipeline.last_run import LastRun
from crowdia.pipeline.request import Request, Storage
from crowdia.pipeline.subtract import subtract_references
from crowdia.products.frames import Verdicts, some_of

log = logging.getLogger(__name__)


class Loss(NamedTuple):
    path: Path
    cause: str


@step(version=1)
def guard_inputs(
    context: Context, inventory: Inventory, last: LastRun, request: Request, verdicts: Verdicts
) -> None:
    if not request.discard:
        _refuse(list(_lost_frames(context, inventory, last, verdicts, ())), last, request)


@step(version=1)
def guard_calibration(
    context: Context,
    inventory: Inventory,
    calibrated: CalibratedFrames,
    last: LastRun,
    request: Request,
    verdicts: Verdicts,
) -> None:
    if not request.discard:
        made = {frame.file for frame in calibrated.frames}
        _refuse(list(_lost_frames(context, inventory, last, verdicts, made)), last, request)


@step(version=1)
def guard_results(
    context: Context,
    inventory: Inventory,
    calibrated: CalibratedFrames,
    last: LastRun,
    request: Request,
    storage: Storage,
    verdicts: Verdicts,
) -> None:
    kept = {frame.file for frame in calibrated.frames if storage.calibrated}
    losses = [*_lost_frames(context, inventory, last, verdicts, kept)]
    losses += _lost_products(context, [f for f in inventory.usable if f not in kept])
    losses += _lost_products(context, list(left_out(inventory.usable)))
    if not request.discard:
        _refuse(losses, last, request)
    elif losses:
        log.warning("discarded: %s", _listing(losses))


def _lost_frames(
    context: Context,
    inventory: Inventory,
    last: LastRun,
    verdicts: Verdicts,
    kept: Collection[InputFile],
) -> Iterator[Loss]:
    """The frames that the last run used, and that this one has rejected for good.

    A file that is no longer in the inventory was taken out on purpose. The `kept` frames are stored
    calibrated, and need their raw files no more.
    """
    by_content: dict[str | None, list[InputFile]] = defaultdict(list)
    by_path: dict[Path, list[InputFile]] = defaultdict(list)
    for file in inventory.files:
        by_content[file.digest].append(file)
        by_path[file.path].append(file)
    unread = context.unread
    # A raw file that was packed has another name and content.
    present = {
        (stem(file.path), file.exposure.mjd)
        for file in inventory.usable
        if file.at_hand and file.exposure.mjd and not verdicts.on(file).reason
    }
    for member in sorted(last.members, key=lambda member: member.kind != "science"):
        if not member.used:
            continue
        same = by_content.get(member.digest)
        files = same or by_path.get(Path(member.path), [])
        replaced = not same and member.digest is not None
        if replaced and files and _is_another_exposure(context, files[0], member):
            yield Loss(Path(member.path), "another exposure now has the name of its raw file")
        for file in files:
            reason = verdicts.on(file).reason
            packed = (stem(file.path), member.mjd) in present
            stranded = not (file.at_hand or packed or file in kept)
            if (
                reason
                and not file.twin
                and (stranded or replaced or (file.path in unread and not packed))
            ):
                yield Loss(file.path, reason)


def _is_another_exposure(context: Context, file: InputFile, member: Member) -> bool:
    """As when a camera numbers its files from the start again. A corrected clock changes the time
    too, but not the pixels."""
    mjd = file.header.mjd if file.header else None
    if mjd is None or member.mjd is None or abs(mjd - member.mjd) * DAY < 1:
        return False
    if member.kind != "science":
        return abs(mjd - member.mjd) > NIGHT
    identities = f"{member.digest}{file.exposure.detector}", file.identity
    old, new = (calibration_of(context, one) for one in identities)
    return bool(old and new and not np.array_equal(old.stars.table, new.stars.table))


def _lost_products(context: Context, files: Sequence[InputFile]) -> Iterator[Loss]:
    """The frames that are not at hand, and whose stored pixels would be removed."""
    outgoing = context.outgoing()
    for file in files:
        if not file.at_hand and file.exposure.kind == "science":
            names = {"field": file.field, "filter": file.filter, "name": file.stem}
            patterns = (*calibrate_frames.writes, *subtract_references.writes)
            own = (one.format(folder=f"{file.field}/{file.filter}/", **names) for one in patterns)
            if name := next(filter(outgoing.__contains__, own), None):
                yield Loss(file.path, f"{name} would be removed, and the raw file is not at hand")


def _listing(losses: Sequence[Loss]) -> str:
    paths = list(dict.fromkeys(loss.path for loss in losses))
    return f"{some_of(paths)} ({losses[0].path}: {losses[0].cause})"


def _refuse(losses: Sequence[Loss], last: LastRun, request: Request) -> None:
    if losses:
        raise refusal(_listing(losses), last.changes, request)


def refusal(lost: str, changes: Sequence[str], request: Request) -> RefusalError:
    mends = ["give the raw files as they were", "--discard goes ahead"]
    if changes:
        mends.insert(0, f"{'; '.join(changes)}: `crowdia update` keeps the stored settings")
    return RefusalError(
        f"left as it was, since the run would lose what it cannot make again: {lost}. "
        f"To go on: {'; or '.join(mends)}",
        path=request.output,
    )
