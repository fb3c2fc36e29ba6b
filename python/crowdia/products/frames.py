"""frames.ecsv: the verdict on each input file, and the warnings that those add up to."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from crowdia.errors import CrowdiaError
from crowdia.exposure import Origin
from crowdia.ingest.inventory import FileId, InputFile
from crowdia.ingest.names import safe
from crowdia.ingest.plan import Note
from crowdia.io.folder import FRAMES
from crowdia.io.tables.columns import table_of
from crowdia.io.tables.ecsv import write_table

log = logging.getLogger(__name__)

#: The log names this many rejected frames, and twice as many notes.
NAMED = 10


@dataclass(frozen=True)
class FrameMetrics:
    """The measured columns of frames.ecsv, in their order. None is not measured."""

    sky: float | None = None
    fwhm: float | None = None
    elongation: float | None = None
    cosmics: float | None = None
    stars: float | None = None
    residual: float | None = None
    transparency: float | None = None
    flux_scale: float | None = None
    pixel_scatter: float | None = None
    excess_factor: float | None = None
    excess_fraction: float | None = None
    limit_3sigma: float | None = None
    limit_5sigma: float | None = None


@dataclass(frozen=True)
class Verdict:
    """What the steps have found of one file."""

    used: bool = False
    reason: str = ""
    notes: tuple[Note, ...] = ()
    metrics: FrameMetrics = FrameMetrics()
    #: The level in ADU at which its own stars clip.
    saturation: float | None = None
    in_reference: bool = False


class Verdicts:
    """Where steps report on files. Nothing that is reported here steers a later step."""

    def __init__(self) -> None:
        self._verdicts: dict[FileId, Verdict] = defaultdict(Verdict)

    def use(self, file: InputFile) -> None:
        """A calibration frame is used if any master uses it, whichever others reject it."""
        self._change(file, used=True)

    def reject(self, file: InputFile, reason: str) -> None:
        self._change(file, reason=reason)

    def withdraw(self, file: InputFile, reason: str) -> None:
        """Reject a file that an earlier step has used."""
        self._change(file, used=False, reason=reason)

    def note(self, file: InputFile, *notes: Note) -> None:
        self._change(file, notes=(*self._verdicts[file.id].notes, *notes))

    def measured(self, file: InputFile, metrics: FrameMetrics) -> None:
        given = {name: value for name, value in vars(metrics).items() if value is not None}
        self._change(file, metrics=replace(self._verdicts[file.id].metrics, **given))

    def clips_at(self, file: InputFile, level: float | None) -> None:
        self._change(file, saturation=level)

    def in_reference(self, file: InputFile) -> None:
        self._change(file, in_reference=True)

    def _change(self, file: InputFile, **changes: Any) -> None:
        self._verdicts[file.id] = replace(self._verdicts[file.id], **changes)

    def on(self, file: InputFile) -> Verdict:
        """With the reason and the notes that the file itself carries."""
        verdict = self._verdicts[file.id]
        own = map(Note, file.header.notes if file.header else ())
        reason = "" if verdict.used else file.reason or verdict.reason
        return replace(verdict, reason=reason, notes=tuple(dict.fromkeys((*own, *verdict.notes))))


def rows_of(files: Sequence[InputFile], verdicts: Verdicts) -> list[dict[str, Any]]:
    """Only a campaign with colour frames has the column ``colour``."""
    files = sorted(files, key=lambda file: file.path)
    rows = [_row(file, verdicts.on(file)) for file in files]
    if any(colours := [file.header.channel if file.header else "" for file in files]):
        return [row | {"colour": colour} for row, colour in zip(rows, colours, strict=True)]
    return rows


def exposures_in(table: Any) -> Any:
    """frames.ecsv with one row for each colour frame: of a colour that was used, if any was."""
    if "colour" not in table.colnames:
        return table
    chosen: dict[Any, int] = {}
    for number in np.argsort(table["status"] != "used", kind="stable").tolist():
        row = table[number]
        chosen.setdefault((row["path"], row["field"]) if row["colour"] else number, number)
    return table[sorted(chosen.values())]


def _row(file: InputFile, verdict: Verdict) -> dict[str, Any]:
    exposure = file.header

    def number(value: float | None) -> float:
        return np.nan if value is None else float(value)

    row: dict[str, Any] = {
        "file": file.label,
        "kind": exposure.kind if exposure else "other",
        "status": "used" if verdict.used else "rejected",
        "reason": "" if verdict.used else verdict.reason or "no science frame is corrected with it",
        "field": file.field,
        "filter": file.filter or (safe(exposure.filter, "filter") if exposure else ""),
        "mjd": number(exposure.mjd if exposure else None),
        "exposure": number(exposure.seconds if exposure else None),
    }
    for name in ("gain", "read_noise", "saturation"):
        row[name] = number(exposure.mean(name) if exposure else None)
        row[f"{name}_from"] = exposure.sources.get(name, "") if exposure else ""
    if exposure and np.isnan(row["saturation"]):
        own, ceiling = verdict.saturation, exposure.amplifiers[0].ceiling
        origin = Origin.CLIPPED_STARS.value if own else "the largest integer" if ceiling else ""
        row |= {"saturation": number(own or ceiling), "saturation_from": origin}
    row |= {one.name: number(getattr(verdict.metrics, one.name)) for one in fields(FrameMetrics)}
    row["in_reference"] = verdict.in_reference
    row["notes"] = " | ".join(note.text for note in verdict.notes)
    row["path"] = str(file.path)
    return {k: " ".join(v.splitlines()) if isinstance(v, str) else v for k, v in row.items()}


def write_frames(path: Path, rows: list[dict[str, Any]], field_names: list[str]) -> None:
    table = table_of(**{name: [row[name] for row in rows] for name in rows[0]})
    write_table(path, table, fields=field_names)


def used_science(table: Path | None, files: Sequence[InputFile], verdicts: Verdicts) -> int:
    """The number of science frames that were used. If none was, it fails with the first reason,
    and names the `table` that has the others."""
    science = [file for file in files if file.header and file.exposure.kind == "science"]
    if used := sum(verdicts.on(file).used for file in science):
        return used
    failed = science or [file for file in files if file.reason]
    if not failed:
        kinds = Counter(file.exposure.kind for file in files)
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        raise CrowdiaError(
            f"no science frame among the inputs ({found}); "
            "`crowdia inspect` shows why, and input.files sets kinds"
        )
    message = f"no science frame could be used: {failed[0].label}: {verdicts.on(failed[0]).reason}"
    if table is None:
        message += "; the earlier results stay as they were"
    elif len(failed) > 1:
        message += f"; {table} has all {len(failed)} reasons"
    raise CrowdiaError(message)


def some_of(paths: Sequence[Path]) -> str:
    """The names of the first few files, for a message."""
    names = ", ".join(path.name for path in paths[:NAMED])
    return names + (f" and {len(paths) - NAMED} more" if len(paths) > NAMED else "")


def log_verdicts(files: Sequence[InputFile], verdicts: Verdicts) -> None:
    """Log each rejection, and each note once with the number of frames that it holds for."""
    found = {file: verdicts.on(file) for file in files}
    used = (file for file in files if found[file].used)
    # The colours of one frame count once.
    held = dict.fromkeys((f.path, f.exposure.detector, n) for f in used for n in found[f].notes)
    notes = Counter(note for _, _, note in held)
    for note, count in notes.most_common(2 * NAMED):
        level = logging.INFO if note.routine else logging.WARNING
        log.log(level, "%s (%d %s)", note.text, count, "frames" if count > 1 else "frame")
    rejected = [file for file in files if found[file].reason]
    for file in rejected[:NAMED]:
        band = f" [{file.header.band}]" if file.header and file.header.band else ""
        log.warning("%s%s: rejected: %s", file.label, band, found[file].reason)
    if len(rejected) > NAMED or len(notes) > 2 * NAMED:
        log.warning(
            "%s has the rest of the %d rejections and %d notes", FRAMES, len(rejected), len(notes)
        )
