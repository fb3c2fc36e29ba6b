"""The night, the field and the filter of each frame, and the frame that is named as the grid."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from crowdia.errors import ConfigError
from crowdia.ingest import names
from crowdia.ingest.folders import real
from crowdia.ingest.inventory import InputFile, first_batch


def with_nights(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """A night runs from noon to noon. Midnight is the science frames' mean time of day."""
    cameras: dict[str, list[InputFile]] = defaultdict(list)
    for file in files:
        cameras[file.exposure.instrument].append(file)
    science = [f for f in files if f.exposure.kind == "science" and f.exposure.mjd is not None]
    for instrument, group in cameras.items():
        own = first_batch([f for f in science if f.exposure.instrument == instrument] or science)
        turn = np.sum(np.exp(2j * np.pi * np.array([file.exposure.mjd for file in own], float)))
        midnight = (np.angle(turn) / (2 * np.pi) + 0.5) % 1 - 0.5
        for file in group:
            if file.exposure.day is not None:
                # A bare date is the night's own.
                noon = 0.0 if file.exposure.mjd is None else midnight + 0.5
                yield replace(file, night=int(np.floor(file.exposure.day - noon)))


def science_frames(files: Sequence[InputFile]) -> list[InputFile]:
    """In the order in which they came, and then of time."""
    science = (file for file in files if file.exposure.kind == "science")
    return sorted(science, key=lambda file: (file.batch, file.order))


def folder_for(name: str, detector: str) -> str:
    """The folder that a field would like to have."""
    folder = names.safe("".join(name.split()), "field")
    return f"{folder}_{names.safe(detector, 'detector')}" if detector else folder


def with_folders(files: Sequence[InputFile], ignore_case: bool) -> Iterator[InputFile]:
    """The science frames with the folders of their filters. The first spelling counts.

    `ignore_case` is whether the file system does, so that the filters r and R need other names.
    """
    namers: dict[str, names.Namer] = defaultdict(lambda: names.Namer(ignore_case=ignore_case))
    filters: dict[tuple[str, str], str] = {}
    for file in science_frames(files):
        key = field, name = file.field, file.exposure.band or file.exposure.filter
        if key not in filters:
            filters[key] = namers[field].take(names.safe(name, "filter").replace(".", "_"))
        yield replace(file, filter=filters[key])


def grid_files(files: Sequence[InputFile], wanted: Path) -> list[InputFile]:
    """The file that ``reference.grid`` names, once for each of its detectors."""
    found = [f for f in files if f.path.name == wanted.name and real(f.path) == real(wanted)]
    found = found or [file for file in files if file.label in (wanted.name, str(wanted))]
    if not found:
        raise ConfigError(
            "the grid is not among the inputs; name one of the science frames", path=wanted
        )
    if found[0].header and found[0].exposure.kind != "science":
        raise ConfigError(
            f"the grid is a {found[0].exposure.kind} frame; name a science frame", path=wanted
        )
    # Of a colour frame, its first colour.
    first = {(file.path, file.header and file.header.detector): file for file in reversed(files)}
    own = (file.twin or (file.path, file.header and file.header.detector) for file in found)
    return list(dict.fromkeys(first[one] for one in own))
