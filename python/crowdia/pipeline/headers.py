"""The step that reads each file's headers."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from crowdia.engine.context import Context
from crowdia.engine.keys import Parts
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.exposure import Exposure
from crowdia.ingest import names
from crowdia.ingest.inventory import InputFile, Inventory, images_in
from crowdia.io.changes import Stamp, unchanged
from crowdia.io.fits.hdus import File
from crowdia.io.headers.describe import describe
from crowdia.io.headers.dialect import matches
from crowdia.io.headers.rules import Input
from crowdia.io.headers.scales import GivenTime
from crowdia.io.raw import with_sums_checked
from crowdia.io.tables.times import times_of

log = logging.getLogger(__name__)


class Headers(Result):
    exposures: tuple[Exposure, ...]


@step(version=2, settings=("input",), narrows=True, title="Reading headers")
def read_headers(context: Context, inventory: Inventory) -> Inventory:
    """Each file once for each of its detectors, with what its header says.

    A file's key has only the settings that bear on it, so that those for a new night leave the
    earlier ones alone.
    """
    files, config = inventory.files, context.config
    for rule in config.input.files:
        if not any(matches(file.path, rule.match) for file in files):
            log.warning("input.files: no file matches %r; is it misspelt?", rule.match)

    times = times_of((file.path for file in files), config.input.times)
    if config.input.times and not times:
        log.warning("%s: no row names an input file; are the names misspelt?", config.input.times)

    def task(file: InputFile) -> Task[Headers]:
        settings = _settings_for(file.path, config.input)
        time = times.get(file.path)
        row = {"time": time} if time else {}
        return Task(
            f"header/{file.path}",
            context.key(file=file.digest, settings=_as_part(settings), **row),
            partial(_read_header, file.path, file.stamp, settings, time),
            Headers,
            redoable=inventory.at_hand,
            rests_on=partial(_own_parts, file.path),
        )

    images: list[InputFile] = []
    for file, outcome in zip(files, context.run(map(task, files), len(files)), strict=True):
        if isinstance(outcome.result, Failure):
            images.append(replace(file, reason=outcome.result.reason_for(file.path)))
        else:
            images += images_in(file, outcome.result.exposures)
    return Inventory(_with_stems(context, images))


class Stems(Result):
    #: By the identity of each image.
    stems: Mapping[str, str]


def _with_stems(context: Context, images: list[InputFile]) -> tuple[InputFile, ...]:
    """An image keeps the name of its products when a namesake is taken out."""
    earlier = context.stored("stems", Stems)
    stems = earlier.stems if earlier else {}
    first = {file.identity: file for file in reversed(images) if file.header}
    kept = {file: stems[identity] for identity, file in first.items() if identity in stems}
    namer = names.Namer(*kept.values())
    given = {file: kept.get(file) or namer.take(file.stem) for file in images if file.header}
    if (now := Stems(stems={key: given[file] for key, file in first.items()})) != earlier:
        context.remember("stems", context.key(), now)
    return tuple(replace(file, stem=given.get(file, "")) for file in images)


def _settings_for(path: Path, settings: Input) -> Input:
    rules = [rule for rule in settings.files if matches(path, rule.match)]
    return settings.model_copy(
        update={"exclude": [], "times": None, "channel": None, "files": rules}
    )


def _as_part(settings: Input) -> Parts:
    return settings.model_dump(mode="json", exclude_defaults=True)


def _own_parts(path: Path, parts: Parts) -> Parts:
    """Keys of version 1 hold the whole section, and no row of a table of times."""
    settings = Input.model_validate(parts["settings"])
    return {"time": None} | parts | {"settings": _as_part(_settings_for(path, settings))}


def _read_header(
    path: Path, stamp: Stamp | None, settings: Input, time: GivenTime | None
) -> Headers:
    with unchanged(path, stamp):
        file = File(path)
        exposures = (with_sums_checked(one, file) for one in describe(file, settings, time=time))
        return Headers(exposures=tuple(exposures))
