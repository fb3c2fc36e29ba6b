"""The step that settles which frames are colour mosaics, and with which pattern."""

from collections.abc import Iterable
from functools import partial

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.exposure import Exposure
from crowdia.ingest import mosaics
from crowdia.ingest.inventory import InputFile, Inventory
from crowdia.stages.ccd.mosaics import Seen, look
from crowdia.stages.stored import read_raw


class Looked(Result):
    seen: Seen


@step(version=1, title="Checking for colour")
def check_mosaics(context: Context, inventory: Inventory) -> Inventory:
    """The science frames decide, and the calibration frames of their camera follow."""
    seen = _seen(context, mosaics.to_be_seen(inventory.usable))
    inventory = inventory.updated(mosaics.with_patterns(inventory.usable, seen))
    inventory = inventory.updated(mosaics.like_science(inventory.usable))
    flats = (f for f in inventory.usable if f.exposure.kind == "flat" and f.exposure.is_mosaic)
    return inventory.updated(mosaics.misplaced(_seen(context, flats)))


def _seen(context: Context, files: Iterable[InputFile]) -> dict[InputFile, Seen]:
    """What was seen in a file outlasts it. Its own calibration rejects one that cannot be read."""
    found: dict[InputFile, Result | None] = {}
    tasks: dict[InputFile, Task[Looked]] = {}
    for file in files:
        name = f"colours/{file.identity}"
        if file.at_hand:
            call = partial(_look, file.exposure)
            tasks[file] = Task(name, context.key(**file.key_parts()), call, Looked)
        else:
            found[file] = context.stored(name, Looked)
    pixels = max((file.exposure.shape[0] * file.exposure.shape[1] for file in tasks), default=0)
    title = None if any(file.exposure.colours for file in tasks) else ""
    outcomes = context.run(tasks.values(), len(tasks), title=title, pixels=pixels)
    found |= {file: outcome.result for file, outcome in zip(tasks, outcomes, strict=True)}
    return {file: one.seen for file, one in found.items() if isinstance(one, Looked)}


def _look(exposure: Exposure) -> Looked:
    return Looked(seen=look(exposure, read_raw(exposure)))
