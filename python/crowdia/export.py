"""Sources and light curves in the formats of other programs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crowdia.errors import ConfigError
from crowdia.io import cards
from crowdia.io.atomic import write_text, writing
from crowdia.io.tables import as_text, table_of
from crowdia.results import Field, Results

if TYPE_CHECKING:
    from astropy.table import Table

SUFFIXES = {"ecsv": ".ecsv", "csv": ".csv", "votable": ".vot", "ds9": ".reg"}
ALIASES = {"vot": "votable", "xml": "votable", "reg": "ds9", "regions": "ds9"}
#: Light curves go into further files beyond this many points, so that memory stays bounded.
POINTS = 500_000


def export(
    results: Results,
    folder: Path,
    formats: Sequence[str] | None,
    only: Sequence[int] | None,
    zero_point: float | None,
) -> Iterator[Path]:
    """Write the files of each field, and give their paths."""
    formats = [ALIASES.get(name.lower(), name.lower()) for name in formats or SUFFIXES]
    for name in set(formats) - SUFFIXES.keys():
        raise ConfigError(f"there is no format {name!r}; use {', '.join(SUFFIXES)}")
    for name, field in results.fields.items():
        sources = field.sources[[field._row(number) for number in only]] if only else field.sources
        if "ds9" in formats:
            write_text(
                path := folder / f"{name}_sources.reg",
                regions(sources, 1.5 * field.epochs["fwhm"].mean()),
            )
            yield path
        if not (kinds := [kind for kind in formats if kind != "ds9"]):
            continue
        for label, table in _tables(field, sources, zero_point):
            for kind in kinds:
                _write(path := folder / f"{name}_{label}{SUFFIXES[kind]}", table, kind)
                yield path


def _tables(field: Field, sources: Table, zero_point: float | None) -> Iterator[tuple[str, Table]]:
    yield "sources", sources
    ids, step = sources["source_id"].tolist(), max(POINTS // len(field.epochs), 1)
    for start in range(0, len(ids), step):
        curves = [field._columns(number, zero_point) for number in ids[start : start + step]]
        table = table_of(
            **{key: np.concatenate([curve[key] for curve in curves]) for key in curves[0]}
        )
        yield "lightcurves" + f"_{start // step + 1}" * (len(ids) > step), table


def _write(path: Path, table: Table, kind: str) -> None:
    if kind != "votable":
        write_text(path, as_text(table, plain=kind == "csv"))
        return
    from astropy.io import votable

    with writing(path) as stream, cards.quietly():
        votable.from_table(table).to_xml(stream)


def regions(sources: Table, radius: float) -> str:
    """Circles on the reference, in DS9's pixels, which count from 1."""
    lines = ["# Region file format: DS9 version 4.1", "image"]
    for source in sources:
        if np.isfinite(source["x"]):
            colour = "cyan" if source["forced"] else "red" if source["flags"] else "green"
            name = re.sub(r"[{};#\\]", "_", str(source["name"]))
            lines.append(
                f"circle({source['x'] + 1:.3f},{source['y'] + 1:.3f},{radius:.2f}) "
                f"# color={colour} text={{{name}}}"
            )
    return "\n".join([*lines, ""])
