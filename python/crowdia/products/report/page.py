"""The page itself: its template, filled from the files of an output folder."""

import logging
import os
from collections import Counter, defaultdict
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from crowdia.errors import CrowdiaError, OutputError
from crowdia.flags import MEANINGS, PointFlag
from crowdia.io.atomic import write_text
from crowdia.io.authorship import is_own
from crowdia.io.fits import products
from crowdia.io.fits.masters import read_flat
from crowdia.io.folder import REPORT
from crowdia.products import pictures
from crowdia.products.frames import exposures_in
from crowdia.products.report import fields, patterns
from crowdia.products.results import Results

log = logging.getLogger(__name__)

SCRIPTS = ("text.js", "plot.js", "sky.js", "list.js", "source.js", "quality.js", "page.js")
#: The most master flats that are shown, and the most control frames of each.
FLATS, CONTROLS = 12, 16
#: Control frames are shown from one less this to one plus this.
CONTROL_RANGE = 0.01


def write_report(results: Results) -> Path:
    """Write ``report.html`` into the output folder, and give its path."""
    if _is_foreign(path := results.path / REPORT):
        raise OutputError("exists, and is no report of crowdia's; move it elsewhere", path=path)
    write_text(path, page_of(results))
    return path


def page_of(results: Results) -> str:
    frames = results.frames
    used, science = frames[frames["status"] == "used"], frames[frames["kind"] == "science"]
    flats = [path for path in sorted(results.path.glob("masters/flat_*.fits")) if _is_master(path)]
    budget = fields.BUDGET / max(len(results.fields), 1)
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(_asset("page.html"))
    return page.render(
        style=Markup(_asset("page.css")),
        script=Markup("\n".join(map(_asset, SCRIPTS))),
        title=", ".join(results.fields) or results.path.name,
        verdict=results.verdict,
        used=Counter(exposures_in(used)["kind"].tolist()),
        rejected=frames[frames["status"] != "used"],
        notes=_notes(frames),
        detector=_detector(used),
        flats=list(filter(None, map(_flat, flats[:FLATS]))),
        patterns=patterns.describe(results),
        more_flats=len(flats[FLATS:]),
        control_range=CONTROL_RANGE,
        data={
            "fields": [
                fields.describe(field, science[science["field"] == name], budget)
                for name, field in results.fields.items()
            ],
            "sourceFlags": [[flag.value, flag.name, meaning] for flag, meaning in MEANINGS.items()],
            "pointFlags": [[flag.value, flag.name] for flag in PointFlag],
            "noTime": PointFlag.NO_TIME.value,
        },
    )


def _is_foreign(path: Path) -> bool:
    """Whether something is there that is not a report, nor the stump of one."""
    if not os.path.lexists(path) or (is_own(path) and not path.is_symlink()):
        return False
    head = _asset("page.html").partition("{{")[0].encode()
    try:
        short = path.is_file() and path.stat().st_size < len(head)
        return not (short and head.startswith(path.read_bytes()))
    except OSError:
        return True


def _is_master(path: Path) -> bool:
    """The user may keep other files among the masters."""
    try:
        values = products.values_of(products.open_product(path))
    except CrowdiaError:
        return False
    return "files" in values or "masters" in values


def _asset(name: str) -> str:
    return resources.files("crowdia.products.report").joinpath(name).read_text("utf-8")


def _notes(frames: Any) -> list[tuple[str, list[str]]]:
    """Each note with the files that it holds for, the commonest first."""
    files = defaultdict(list)
    for name, notes in zip(frames["file"].tolist(), frames["notes"].tolist(), strict=True):
        for note in filter(None, notes.split(" | ")):
            files[note].append(name)
    return sorted(files.items(), key=lambda item: -len(item[1]))


def _detector(frames: Any) -> list[tuple[str, str, str, int]]:
    """Each quantity with its range of values and its origin, and the frames that it holds for."""
    rows = []
    for name, unit in (("gain", "e-/ADU"), ("read_noise", "e-"), ("saturation", "ADU")):
        for origin, count in Counter(frames[f"{name}_from"].tolist()).items():
            values = np.asarray(frames[name][frames[f"{name}_from"] == origin])
            ends = " to ".join(dict.fromkeys(f"{v:.5g}" for v in (values.min(), values.max())))
            value = f"{ends} {unit}" if origin else "not known"
            rows.append((name.replace("_", " "), value, origin, count))
    return rows


def _flat(path: Path) -> dict[str, Any] | None:
    """None for a master that has been altered beyond use, as a user's copy may be."""
    try:
        values, parts = read_flat(path)
    except CrowdiaError as error:
        log.warning("%s; the report leaves it out", error)
        return None
    if values.ndim != 2 or not np.isfinite(values).any():
        return None
    image = pictures.shrunk(values, 400)
    low, high = np.quantile(np.nan_to_num(image, nan=1.0), [0.005, 0.995])
    controls: Any = [] if parts.controls is None else parts.controls
    files, dropped = parts.files or (), parts.dropped or ()
    order = sorted(range(min(len(controls), len(files))), key=lambda i: i not in dropped)
    limits = 1 - CONTROL_RANGE, 1 + CONTROL_RANGE
    return {
        "name": path.name,
        "picture": pictures.png(pictures.linear(image, low, high)),
        "range": f"{low:.3f} to {high:.3f}",
        "parts": parts.masters,
        "controls": [
            (
                files[i],
                i in dropped,
                pictures.png(pictures.linear(pictures.shrunk(controls[i], 160), *limits)),
            )
            for i in order[:CONTROLS]
        ],
        "more": len(order[CONTROLS:]),
    }
