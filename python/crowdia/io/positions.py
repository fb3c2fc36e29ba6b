"""A table of positions, as a person, a spreadsheet or another program saves it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from crowdia.errors import InputError
from crowdia.frame import Floats
from crowdia.io import cards, notation
from crowdia.io.text import read_text

_COLUMNS = {
    "x": ("x", "xpix", "xpixel", "xcentroid", "xcenter", "xcentre", "xpos", "xfit"),
    "y": ("y", "ypix", "ypixel", "ycentroid", "ycenter", "ycentre", "ypos", "yfit"),
    "x1": ("ximage", "xwinimage"),
    "y1": ("yimage", "ywinimage"),
    "ra": ("ra", "raj2000", "radeg", "raicrs", "alphaj2000", "rightascension", "rahms"),
    "dec": ("dec", "de", "decj2000", "dej2000", "decdeg", "deicrs", "deltaj2000", "declination"),
    "name": ("name", "id", "object", "star", "label", "target", "source", "sourceid", "mainid"),
}
#: SExtractor's x1 and y1 count from 1.
_PAIRS = (("x", "y"), ("x1", "y1"), ("ra", "dec"))
_MEND = "name the columns x, y or ra, dec in a header line"


@dataclass(frozen=True)
class Positions:
    names: list[str]
    #: Rows of x and y, or of right ascension and declination in degrees.
    values: Floats
    on_sky: bool


def read_positions(path: Path) -> Positions:
    """Pixel positions if the table has them, and otherwise sky coordinates."""
    header, rows = _binary(path) if _is_binary(path) else _text(path)
    roles = _roles(header)
    pair = next((pair for pair in _PAIRS if {*pair} <= roles.keys()), None)
    if pair is None:
        raise InputError(f"{path}: its columns are {', '.join(header)}; {_MEND}")
    names, values = [], []
    for line, cells in rows:
        if cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) <= max(roles[role] for role in pair):
            raise InputError(
                f"{path}: line {line} has {len(cells)} values for {len(header)} columns; "
                "use one separator throughout, and quote values that contain it"
            )
        values.append(
            [_value(path, line, role, header[roles[role]], cells[roles[role]]) for role in pair]
        )
        names.append(cells[roles["name"]] if roles.get("name", len(cells)) < len(cells) else "")
    if not values:
        raise InputError(f"{path}: no positions follow its header; add a line for each")
    return Positions(names, np.array(values) - (pair[0] == "x1"), pair[0] == "ra")


def _roles(header: list[str]) -> dict[str, int]:
    keys = [re.sub(r"\(.*?\)|\[.*?\]|[^a-z0-9]", "", name.lower()) for name in header]
    found = (
        (role, [keys.index(n) for n in names if n in keys]) for role, names in _COLUMNS.items()
    )
    return {role: columns[0] for role, columns in found if columns}


def _value(path: Path, line: int, role: str, column: str, cell: str) -> float:
    value: float | None
    if role == "ra":
        value = notation.right_ascension(
            cell, hours=bool(re.search(r"[(\[]h(our|r)?s?[)\]]", column))
        )
    elif role == "dec":
        value = notation.declination(cell)
    else:
        try:
            value = float(cell.replace(",", "."))
        except ValueError:
            value = None
    if value is None or not math.isfinite(value):
        form = {"ra": "degrees or hh:mm:ss", "dec": "degrees or dd:mm:ss"}.get(
            role, "a plain number"
        )
        raise InputError(f"{path}: line {line}: {column} is {cell!r}; write {form}")
    return value


def _text(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    lines = list(enumerate(read_text(path).split("\n"), 1))
    for start, (_, line) in enumerate(lines[:1000]):
        for separator in ";\t,| ":
            header = _cells(line.lstrip("#% "), separator)
            commented = line.startswith("# ") and lines[0][1].startswith("# %ECSV")
            if not commented and any({*pair} <= _roles(header).keys() for pair in _PAIRS):
                rows = [
                    (n, _cells(text, separator))
                    for n, text in lines[start + 1 :]
                    if text[:1] != "#"
                ]
                return header, [row for row in rows if "".join(row[1]).strip("-= ")]
    raise InputError(f"{path}: no header line names its columns; {_MEND}")


def _cells(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() in (".fits", ".fit", ".vot", ".xml", ".votable")


def _binary(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    from astropy.table import Table

    try:
        with cards.quietly():
            table = Table.read(path, format="fits" if "fit" in path.suffix.lower() else "votable")
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: no table can be read from it ({error})") from None
    rows = [(i + 1, [str(cell).strip() for cell in row]) for i, row in enumerate(table)]
    return list(table.colnames), rows
