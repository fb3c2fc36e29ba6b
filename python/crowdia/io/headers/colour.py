"""What a header says of a colour camera's pixels, and the header of one of its colours."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from crowdia.exposure import PLANES, UNNAMED, Origin, shifted_pattern
from crowdia.io.fits import cards
from crowdia.io.fits.hdus import File, Unit
from crowdia.io.headers import sky
from crowdia.io.headers.dialect import KEYWORDS, PATTERNS, WORDS, Reader
from crowdia.records import Shape

MEND = "input.files.colour names the pattern, as GRBG, or is false if there is none"
#: Cards of the third axis of a WCS.
_THIRD_AXIS = re.compile(r"WCSAXES|C[A-Z]{4}3|(?:CD|PC)(?:3_\d|\d_3)")


class Stated(NamedTuple):
    #: As `Exposure.colours`, but at the first pixel of the file's array.
    colours: str
    #: None if the header does not say.
    bottom_up: bool | None


def stated(file: File, unit: Unit, header: Reader) -> Stated:
    """A pattern is spelt from the top row down, so it turns over if rows run from the bottom up."""
    order = next(header.each("row_order"), ("", ""))
    letters = re.sub("[^a-z]", "", str(order[1]).lower())
    bottom_up = {"bottomup": True, "topdown": False}.get(letters)
    given = header.rule.colour
    if unit.plane is None:
        if given is False:
            raise file.refusal("a cube of three planes, not an image; write each plane to a file")
        header.notes.append("its three planes are taken for red, green and blue")
        header.sources["colours"] = "three planes"
        return Stated(PLANES, bottom_up)
    if given not in (None, True):
        header.sources["colours"] = Origin.SETTING
        return Stated(str(given or ""), bottom_up)
    marks = [
        (key, str(value))
        for key, value in header.each("colour_pattern")
        if str(value).lower() not in WORDS["monochrome"]
    ]
    if not marks and not given:
        _note_hints(header)
        return Stated("", bottom_up)
    named = ((key, pattern) for key, value in marks if (pattern := _pattern(file, key, value)))
    key, pattern = next(named, (marks[0][0] if marks else "input.files.colour", UNNAMED))
    x, y = (_offset(header, axis) for axis in "xy")
    keys = [key, *(offset[0] for offset in (x, y) if offset[1])]
    if bottom_up:
        keys.append(order[0])
    header.sources["colours"] = ", ".join(keys)
    top_row = unit.plane[0] - 1 if bottom_up else 0
    return Stated(shifted_pattern(pattern, x[1], y[1] + top_row), bottom_up)


def _pattern(file: File, key: str, value: str) -> str | None:
    """The Bayer pattern that a card names. One that names another kind of mosaic is refused."""
    word = re.sub(r"bayer|cfa|[^a-z\d.]", "", value.lower())
    word = word.removesuffix(".0") if word[:1].isdigit() else word.rstrip("0123456789")
    # A number is a type of sensor only under this keyword.
    if word.isdigit() and key != "COLORTYP":
        return None
    if word in WORDS["other_mosaic"] or re.fullmatch("[rgb]{5,}", word):
        raise file.refusal(
            f"a colour frame whose mosaic is not Bayer's ({key} = {value:.40}); extract one colour "
            f"first. If that card is wrong: {MEND}"
        )
    return next((name for name, spellings in PATTERNS.items() if word in spellings), None)


def _offset(header: Reader, axis: str) -> tuple[str, int]:
    """The keyword, and whether it moves the pattern by a pixel."""
    for key, _ in header.each(f"colour_offset_{axis}"):
        if (value := header.values.number(key)) is not None:
            return key, round(value) % 2
    return "", 0


def _note_hints(header: Reader) -> None:
    """These outlast the extraction of one colour, so alone they draw only a warning."""
    band = next(header.each("filter"), ("", ""))[1]
    offsets = [key for axis in "xy" for key, _ in header.each(f"colour_offset_{axis}")]
    if band in PATTERNS:
        header.notes.append(f"the filter {band} suggests a colour mosaic; {MEND}")
    elif offsets and not any(key in header.values for key in header.keywords["colour_pattern"]):
        header.notes.append(f"{offsets[0]} suggests a colour mosaic; {MEND}")


def of_colour(text: str, band: str) -> str:
    """The header of one colour, which is then a filter like any other."""
    stale = {key for name, keys in KEYWORDS.items() if name.startswith("colour_") for key in keys}
    kept = (im for key, im in cards.split(text) if not (key in stale or _THIRD_AXIS.fullmatch(key)))
    return cards.updated("".join(kept), {"FILTER": band})


def of_cells(text: str, shape: Shape, centre: tuple[float, float]) -> str:
    """The header of a frame whose pixel (x, y) lies at ``2 (x, y) + centre`` in this one."""
    wcs, values = "", cards.Values(text)
    with contextlib.suppress(sky.UnusableError):
        if system := sky.wcs(text):
            wcs = sky.refitted(system, shape, lambda points: 2 * points + np.array(centre))
    sizes = *KEYWORDS["pixel_scale"], *KEYWORDS["pixel_size"], "YPIXSZ", "PIXSCAL2", "SECPIX2"
    doubled: dict[str, cards.Value] = {key: 2 * n for key in sizes if (n := values.number(key))}
    return cards.with_wcs(cards.updated(text, doubled), wcs)
