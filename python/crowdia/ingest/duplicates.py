"""Exposures that are among the inputs twice: as copies, or raw and calibrated."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from crowdia.exposure import PLANES, Exposure
from crowdia.ingest.inventory import InputFile
from crowdia.io.headers.dialect import stem
from crowdia.io.headers.notation import DAY
from crowdia.stages.stored import read_raw


def suspects(files: Sequence[InputFile]) -> list[InputFile]:
    """The files that share their time and shape with another, so that their pixels must tell."""
    groups: dict[Any, list[InputFile]] = defaultdict(list)
    for file in files:
        groups[file.exposure.mjd, file.exposure.shape, file.exposure.detector].append(file)
    return [file for group in groups.values() if len(group) > 1 for file in group]


def pixel_digest(exposure: Exposure) -> str:
    return hashlib.sha256(read_raw(exposure)[0].data.tobytes()).hexdigest()


def copies(digests: Mapping[InputFile, str]) -> Iterator[InputFile]:
    """Of exposures with the same time and the same pixels all but the first, rejected."""
    first: dict[Any, InputFile] = {}
    archived = {stem(file.path) for file in digests if not file.at_hand}
    for file, digest in digests.items():
        marks: list[Any] = [digest]
        if file.exposure.mjd is not None:
            # Compression may have rounded the pixels, but leaves the name and the time.
            name = stem(file.path)
            marks.append((None if name in archived else file.path.parent, name))
        moment = file.exposure.mjd, file.exposure.detector
        twins = [first.setdefault((moment, mark), file) for mark in marks]
        if twin := next((twin for twin in twins if twin is not file), None):
            reason = f"a duplicate: the same exposure as {twin.label}, which is used"
            yield replace(file, twin=twin.id, reason=reason)


def reductions(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """Of a raw frame and its calibrated copy, the one that is rejected.

    The raw one is used if there are flats for it. A mosaic goes before its debayered copy.
    """
    filters = {file.exposure.filter for file in files if file.exposure.kind == "flat"}
    groups: dict[Any, list[InputFile]] = defaultdict(list)
    for file in files:
        own = file.exposure
        if own.kind == "science" and own.mjd is not None:
            groups[round(own.mjd * DAY), own.filter, own.detector, own.instrument].append(file)
    for group in groups.values():
        if len({(f.exposure.done, f.exposure.colours == PLANES) for f in group}) == len(group) > 1:
            sign = 1 if group[0].exposure.filter in filters else -1
            kept, *others = sorted(
                group,
                key=lambda f: (f.batch, sign * len(f.exposure.done), f.exposure.colours == PLANES),
            )
            reason = (
                f"a duplicate: {kept.label}, which is used, is the same exposure at another "
                "stage of calibration; input.exclude chooses between them"
            )
            yield from (replace(file, twin=kept.id, reason=reason) for file in others)
