"""The input files of a campaign, and what is known of each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from crowdia.exposure import Exposure
from crowdia.ingest import names
from crowdia.io.changes import Stamp
from crowdia.io.headers.dialect import stem

#: A path, and the name of a detector in that file, with that of a colour other than green.
FileId: TypeAlias = tuple[Path, str]


@dataclass(frozen=True, eq=False)
class InputFile:
    """One detector's image in one input file: a row of frames.ecsv."""

    path: Path
    #: The shortest end of the path that tells it from the others.
    label: str
    #: Of the file's content.
    digest: str
    #: The number of the run that first saw it.
    batch: int
    #: Whether the file is still there. One that an earlier run was given may have been archived.
    at_hand: bool
    #: None until its header has been read, and if that fails.
    header: Exposure | None = None
    #: Why it takes no part in the campaign.
    reason: str = ""
    #: The file that stands for it, if it is a duplicate.
    twin: FileId | None = None
    #: The name of its products, and of the folders that they go into.
    stem: str = ""
    field: str = ""
    filter: str = ""
    night: int | None = None
    #: See `Exposure.stamp`.
    stamp: Stamp | None = None
    #: Of a colour frame that is not yet split: each colour, with its own gain and levels.
    channels: tuple[Exposure, ...] = ()

    @property
    def exposure(self) -> Exposure:
        assert self.header is not None
        return self.header

    @property
    def id(self) -> FileId:
        return self.path, self._part if self.header else ""

    @property
    def _part(self) -> str:
        """Green stands for the whole of a colour frame, so what is known of one holds for both."""
        own = self.exposure
        return own.detector + ("" if own.channel in ("", "G") else f"/{own.channel}")

    @property
    def identity(self) -> str:
        """The same for the same image, wherever its file is."""
        return self.digest + self._part

    @property
    def order(self) -> tuple[float, str]:
        """By time, and by name where there is none."""
        return (self.header and self.header.day) or 0.0, str(self.path)

    def key_parts(self) -> dict[str, Any]:
        """What its pixels depend on, for a cache key."""
        wanted = {"amplifiers", "seconds", "done", "pedestal"}
        if self.exposure.colours:
            wanted |= {"colours", "channel", "band"}
        return {"file": self.identity, **self.exposure.model_dump(mode="json", include=wanted)}


@dataclass(frozen=True)
class Inventory:
    """All input files, in the order in which they came."""

    files: tuple[InputFile, ...]

    @property
    def usable(self) -> list[InputFile]:
        return [file for file in self.files if not file.reason]

    @cached_property
    def at_hand(self) -> bool:
        """Whether every file is. What is found of one file can bear on all others."""
        return all(file.at_hand for file in self.files)

    def updated(self, changed: Iterable[InputFile]) -> Self:
        """The inventory with these files in place of their earlier selves."""
        new = {file.id: file for file in changed}
        return replace(self, files=tuple(new.get(file.id, file) for file in self.files))


def images_in(file: InputFile, exposures: Sequence[Exposure]) -> Iterator[InputFile]:
    """The file once for each of its detectors, with the name that it wants for its products."""
    for exposure in exposures:
        name = names.safe(stem(file.path), "frame")
        if exposure.detector:
            name += f"_{names.safe(exposure.detector, '')}"
        reason = ""
        if exposure.kind == "other":
            source = exposure.sources["kind"]
            reason = (
                f"no bias, dark, flat or science frame ({source}); input.files can set its kind"
            )
        header = exposure.but(stamp=file.stamp)
        yield replace(file, header=header, stem=name, reason=reason)


def first_batch(files: Iterable[InputFile]) -> list[InputFile]:
    """Those that came first. What is measured from them stays when more frames are added."""
    files = list(files)
    batch = min((file.batch for file in files), default=0)
    return sorted((file for file in files if file.batch == batch), key=lambda file: file.order)


def spread(files: Sequence[InputFile], count: int) -> list[InputFile]:
    """Up to `count` of them, evenly spaced."""
    return [files[i] for i in np.linspace(0, len(files) - 1, min(count, len(files))).astype(int)]
