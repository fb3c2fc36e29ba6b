"""The step that gives each science frame its field. A frame keeps the field that it was given."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result
from crowdia.errors import InputError
from crowdia.exposure import Origin
from crowdia.ingest import fields, names
from crowdia.ingest.channels import into_channels
from crowdia.ingest.footprints import Footprint, pointing_of, read_footprint
from crowdia.ingest.grouping import SAMPLES, SkyField, View, into_fields
from crowdia.ingest.inventory import InputFile, Inventory, spread
from crowdia.ingest.plan import Note
from crowdia.ingest.quicklook import raw_stars
from crowdia.io.folder import FRAMES, RECORD, RESERVED
from crowdia.io.headers.describe import NO_FIELD
from crowdia.io.tables.ecsv import read_table
from crowdia.pipeline.calibrate import was_calibrated
from crowdia.pipeline.grid import stored_grid
from crowdia.products.frames import Verdicts
from crowdia.records import Stars


class Assignment(Result):
    #: The folder of each frame's field, by the frame's identity. Settings are not recorded here.
    folders: Mapping[str, str]


@step(version=2, settings=("input",), title="Sorting into fields")
def sort_into_fields(context: Context, inventory: Inventory, verdicts: Verdicts) -> Inventory:
    """Give each file its night, and each science frame its field and filter.

    From here on, each colour of a colour frame is a file of its own.
    """
    inventory = inventory.updated(fields.with_nights(inventory.usable))
    science = fields.science_frames(inventory.usable)
    told = [file for file in science if file.exposure.origin_of("field") is Origin.SETTING]
    free = [file for file in science if file.exposure.origin_of("field") is not Origin.SETTING]

    context.keep("fields")
    if earlier := context.stored("fields", Assignment):
        folders = {f: earlier.folders[f.identity] for f in free if f.identity in earlier.folders}
    else:
        # `crowdia inspect` has no output, and its folder is only the current one.
        folders = _published(context.folder, free) if context.folder.is_absolute() else {}
    namer = names.Namer(*RESERVED, *folders.values())
    # The first release went by names alone, and left no table if it was stopped.
    unlisted = [f for f in free if not (earlier or f in folders) and was_calibrated(context, f)]
    folders |= _by_name(fields.science_frames(told + unlisted), folders, namer)
    # To set the field of some frames is to set them apart, except from those of the same name.
    set_apart = {_folder_key(file): folders[file] for file in told}
    for file in free:
        if file not in folders and _folder_key(file) in set_apart:
            folders[file] = set_apart[_folder_key(file)]

    new: dict[str, list[InputFile]] = defaultdict(list)
    for file in free:
        if file not in folders:
            new[file.exposure.detector].append(file)
    for detector, own in new.items():
        old = [f for f in free if f in folders and f.exposure.detector == detector]
        folders |= _by_sky(context, own, {file: folders[file] for file in old}, namer)

    assignment = Assignment(folders={file.identity: folders[file] for file in free})
    if assignment != earlier:
        context.remember("fields", context.key(), assignment)
    _report({file: folders[file] for file in free}, verdicts)
    ignore_case = (context.folder / RECORD.upper()).exists()
    inventory = inventory.updated(replace(file, field=name) for file, name in folders.items())
    inventory = into_channels(inventory, context.config.input.channel)
    return inventory.updated(fields.with_folders(inventory.usable, ignore_case))


def _published(folder: Path, files: Sequence[InputFile]) -> dict[InputFile, str]:
    """The fields that frames.ecsv gives, for an output whose record has none."""
    rows: dict[tuple[str, str], list[str]] = defaultdict(list)
    with contextlib.suppress(InputError):
        for path, mjd, field in read_table(folder / FRAMES).iterrows("path", "mjd", "field"):
            if field:
                # A file that was moved is known by its name and time.
                for key in ((str(path), ""), (Path(path).name, f"{mjd:.5f}")):
                    rows[key].append(str(field))
    found = {}
    for file in files:
        own = file.exposure
        listed = rows.get((str(file.path), "")) or rows.get(
            (file.path.name, f"{own.mjd or float('nan'):.5f}"), []
        )
        # A file has a row for each of its detectors, whose name is in that of the field.
        suffix = f"_{names.safe(own.detector, 'detector')}" if own.detector else ""
        fitting = {name for name in listed if name.endswith(suffix)}
        if len(fitting) == 1:
            found[file] = fitting.pop()
    return found


def _folder_key(file: InputFile) -> tuple[str, str]:
    return names.same_field(file.exposure.field), file.exposure.detector


def _by_name(
    files: Sequence[InputFile], known: Mapping[InputFile, str], namer: names.Namer
) -> dict[InputFile, str]:
    """A field for each name. One of the `known` frames' fields may have that name already."""
    existing = {names.same_field(folder): folder for folder in known.values()}
    folders: dict[tuple[str, str], str] = {}
    for file in files:
        if (key := _folder_key(file)) not in folders:
            wanted = fields.folder_for(file.exposure.field, file.exposure.detector)
            folders[key] = existing.get(names.same_field(wanted)) or namer.take(wanted)
    return {file: folders[_folder_key(file)] for file in files}


def _by_sky(
    context: Context, files: list[InputFile], old: Mapping[InputFile, str], namer: names.Namer
) -> dict[InputFile, str]:
    """The fields of one detector's new `files`, which may be those of its `old` ones."""
    at_hand = [file for file in files if file.at_hand]
    calls = (partial(read_footprint, file.exposure, context.config.input) for file in at_hand)
    read = dict(zip(at_hand, context.compute(calls, len(at_hand)), strict=True))
    places = {
        file: place
        if isinstance(place := read.get(file), Footprint)
        else pointing_of(file.exposure)
        for file in files
    }
    members: dict[str, list[InputFile]] = defaultdict(list)
    for file, folder in old.items():
        members[folder].append(file)
    stored = [_stored_field(context, *item) for item in members.items()]

    found = into_fields(places, stored, partial(_look, context))
    folders: dict[InputFile, str] = {}
    for one in sorted(found, key=lambda one: min((f.batch, f.order) for f in one.files)):
        own = fields.science_frames(one.files)
        spellings = [file.exposure.field for file in own if file.exposure.field != NO_FIELD]
        wanted = names.common_name(spellings or [NO_FIELD])
        folder = one.folder or namer.take(fields.folder_for(wanted, own[0].exposure.detector))
        folders |= dict.fromkeys(own, folder)
    return folders


def _look(context: Context, files: Sequence[InputFile]) -> dict[InputFile, Stars]:
    """Its own calibration rejects a frame that cannot be read, with the reason."""
    files = [file for file in files if file.at_hand]
    pixels = max((file.exposure.shape[0] * file.exposure.shape[1] for file in files), default=0)
    calls = (partial(raw_stars, file.exposure) for file in files)
    found = context.compute(calls, len(files), title="Sorting into fields", pixels=pixels)
    return {
        f: stars for f, stars in zip(files, found, strict=True) if not isinstance(stars, Failure)
    }


def _stored_field(context: Context, folder: str, files: list[InputFile]) -> SkyField:
    """It is known by the stars of its grid, which outlast its raw frames."""
    one, grid = SkyField(folder, confirmed=True), stored_grid(context, folder)
    place = Footprint.of_wcs(grid.wcs, grid.stars.shape) if grid else None
    if place is None:
        pointings = [p for file in spread(files, 4 * SAMPLES) if (p := pointing_of(file.exposure))]
        place = min(pointings, key=lambda p: sum(map(p.distance, pointings)), default=None)
    one.add(files, place)
    if grid:
        filters = {file.exposure.filter: file for file in reversed(files)}
        one.views = [View(file, place, grid.stars) for file in filters.values()]
    else:
        found = _look(context, spread([file for file in files if file.at_hand], SAMPLES))
        one.views = [View(file, place, stars) for file, stars in found.items() if len(stars)]
    return one


def _report(folders: Mapping[InputFile, str], verdicts: Verdicts) -> None:
    """Note the frames whose field is not simply that of their name."""
    fields_of: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    objects: dict[str, set[str]] = defaultdict(set)
    for file, folder in folders.items():
        fields_of[_folder_key(file)][folder] += 1
        objects[folder].add(_folder_key(file)[0])
    for file, folder in folders.items():
        own = file.exposure
        if names.same_field(fields.folder_for(own.field, own.detector)) == names.same_field(folder):
            continue
        if len(objects[folder]) > 1:
            text = f"it shows the sky of {folder}, whatever its header calls it"
        elif len(fields_of[_folder_key(file)]) > 1:
            text = f"it is put in {folder}, as other frames of its name show another sky"
        else:
            continue
        verdicts.note(file, Note(f"{text}; input.files.field sets the field", routine=True))
