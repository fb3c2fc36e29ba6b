"""The table: a row for each set, and further rows for its other figures."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack

import crowdia
from benches.real import figures
from benches.real.outcome import Outcome, UnmeasurableError
from benches.real.truth import Truth
from crowdia.products.frames import exposures_in
from crowdia.products.verdict import is_compared

#: The comparison stars whose scatter is shown: the brightest few, so that one does not decide.
BRIGHTEST = 5
#: Of a reason, in characters.
LONGEST = 160


class Row(NamedTuple):
    set: str = ""
    frames_used: str = ""
    known_found: str = ""
    real: str = ""
    other: str = ""
    good_points: str = ""
    bright_scatter: str = ""
    scatter_over_errors: str = ""
    faint_over_photons: str = ""
    time: str = ""
    figure: str = ""
    measured: str = ""
    truth: str = ""


class Precision(NamedTuple):
    """Medians over the comparison stars that do not vary."""

    #: Of the `BRIGHTEST`, as a fraction of their flux.
    bright_scatter: float
    #: The scatter of all over their ``flux_err``.
    over_errors: float
    #: The scatter of the fainter half over their photon noise.
    over_photons: float


def precision(outcome: Outcome) -> Precision | None:
    tables = [Table.read(field.path / "constant_stars.ecsv") for field in outcome.fields]
    if not any(map(len, tables)):
        return None
    stars = vstack([table for table in tables if len(table)], metadata_conflicts="silent")
    stars = stars[np.isfinite(stars["total_flux"])]
    stars.sort("total_flux", reverse=True)
    bright, faint = stars[:BRIGHTEST], stars[len(stars) // 2 :]
    return Precision(
        np.median(bright["rms"].value / bright["total_flux"].value),
        np.median(stars["scatter"].value),
        np.median(faint["rms"].value / faint["photon_err"].value),
    )


def score(truth: Truth, folder: Path, seconds: float | None = None) -> list[Row]:
    """The rows of the finished run in `folder`."""
    outcome = Outcome(truth, folder)
    frames = exposures_in(outcome.results.frames)
    science = frames[frames["kind"] == "science"]
    rows = [
        Row(
            figure=one.label,
            measured=_attempt(getattr(figures, one.measure), outcome, **one.arguments),
            truth=one.truth,
        )
        for one in truth.figures
    ]
    if len(outcome.fields) != 1:
        epochs = ", ".join(str(len(field.epochs)) for field in outcome.fields)
        rows.append(Row(figure="epochs of each field", measured=epochs))
    if not any(map(is_compared, outcome.fields)):
        rows.append(Row(figure="no result", measured="no two frames were compared"))
    # A reason begins with its kind, and goes on after a colon with the frame's own numbers.
    reasons = Counter(
        str(one).split(":")[0] for one in science["reason"][science["status"] != "used"]
    )
    if reasons:
        counts = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
        rows.append(Row(figure="rejected frames", measured=counts))
    first = (rows or [Row()])[0]._replace(
        set=truth.name,
        frames_used=f"{np.sum(science['status'] == 'used')} of {truth.frames}",
        known_found=f"{len(set(outcome.real))} of {len(truth.variables)}"
        if truth.variables
        else "",
        real=str(len(outcome.real)),
        other=str(outcome.unflagged - len(outcome.real)),
        good_points=_attempt(_good_points, outcome) if truth.target else "",
        time="" if seconds is None else f"{seconds:.0f} s",
    )
    if found := precision(outcome):
        first = first._replace(
            bright_scatter=f"{found.bright_scatter:.2%}",
            scatter_over_errors=f"{found.over_errors:.2f}",
            faint_over_photons=f"{found.over_photons:.2f}",
        )
    return [first, *rows[1:]]


def failure(truth: Truth, what: str, reason: str) -> list[Row]:
    short = reason if len(reason) <= LONGEST else reason[:LONGEST].rpartition(" ")[0] + " ..."
    return [Row(truth.name, figure=what, measured=short)]


def _good_points(outcome: Outcome) -> str:
    curve = outcome.curve(outcome.truth.target)
    return f"{np.sum(curve['flags'] == 0)} of {len(curve)}"


def _attempt(measure: Callable[..., object], outcome: Outcome, **arguments: object) -> str:
    try:
        return str(measure(outcome, **arguments))
    except (UnmeasurableError, crowdia.CrowdiaError) as error:
        return f"not measured: {error}"


def markdown(rows: Iterable[Row]) -> str:
    """A table whose columns line up in a terminal too."""
    heads = [name.replace("_", " ").capitalize() for name in Row._fields]
    cells = [heads, *([cell.replace("|", "/") for cell in row] for row in rows)]
    # One long reason must not widen every line.
    widths = [
        max(len(cell) for cell in column if len(cell) < 40) for column in zip(*cells, strict=True)
    ]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
