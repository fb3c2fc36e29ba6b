"""Which HDUs hold images, which of their pixels were exposed, and how amplifiers join."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from crowdia.exposure import PLANES, Amplifier, Origin, Section
from crowdia.io.fits.cards import Value
from crowdia.io.fits.hdus import File, Unit
from crowdia.io.headers import notation
from crowdia.io.headers.dialect import SUFFIXED, WORDS, Reader

ErrorKind = Literal["error", "variance", "inverse_variance"]
ERRORS = (*WORDS["error"], *WORDS["variance"], *WORDS["inverse_variance"])
_COMPANIONS = (*ERRORS, *WORDS["weight"], *WORDS["mask"], *WORDS["by_product"])


def images(file: File, hdu: int | None) -> list[Unit]:
    """The HDUs that hold an exposure's pixels. If `hdu` is given, only that one."""
    if hdu is not None and not 0 <= hdu < len(file.units):
        raise file.refusal(f"there is no HDU {hdu}; it has {len(file.units)}, counted from 0")
    units = file.units if hdu is None else [file.units[hdu]]
    if any(map(_holds_cadences, units)):
        raise file.refusal(
            "a target pixel file, whose table has a small image in each row; write each cadence "
            "to a file of its own, with its time"
        )
    found = [unit for unit in units if unit.plane and (len(units) == 1 or _role(unit) is None)]
    named = [unit for unit in found if unit.name in WORDS["image"]]
    if found:
        # What follows an image in the primary HDU is a preview or a by-product.
        alone = found[0].index == 0 and not any(k in found[0].values for k in ("DETSEC", "CCDNAME"))
        same = [unit for unit in found if unit.plane == found[0].plane]
        return named or (same if alone else found)
    if coloured := [unit for unit in units if colour_axis(unit) is not None and not _role(unit)]:
        return coloured[:1]
    shapes = [u.shape for u in units if u.is_image and any(u.shape) and not u.plane]
    if any(len(shape) > 2 for shape in shapes):
        shape = next(shape for shape in shapes if len(shape) > 2)
        size = " x ".join(map(str, shape[::-1]))
        raise file.refusal(f"a cube of {size}, not an image; write each plane to a file")
    if shapes:
        raise file.refusal("one-dimensional data, not an image; leave it out")
    what = "only a header" if all(unit.is_image for unit in units) else "a table"
    raise file.refusal(f"{what}, not an image; leave it out")


def colour_axis(unit: Unit) -> int | None:
    """The axis of an array along which its red, green and blue lie, if it has those."""
    if not unit.is_image or len(unit.shape) != 3 or unit.plane or not all(unit.shape):
        return None
    for axis in (0, 2):
        named = str(unit.values.get(f"CTYPE{3 - axis}")).upper()
        if unit.shape[axis] == len(PLANES) and not named.startswith(tuple(WORDS["other_axis"])):
            return axis
    return None


def plane_of(unit: Unit) -> tuple[int, int] | None:
    """The shape of an image, or of each of its colours."""
    if (axis := colour_axis(unit)) is None:
        return unit.plane
    height, width = (side for number, side in enumerate(unit.shape) if number != axis)
    return height, width


def _holds_cadences(unit: Unit) -> bool:
    """Whether it is a table as Kepler and TESS have, of times and of images."""
    if unit.is_image:
        return False
    columns = {
        str(unit.values.get(key)).upper(): key[5:] for key in unit.values if key.startswith("TTYPE")
    }
    sizes = (unit.values.get(f"TDIM{columns.get(name)}") for name in ("FLUX", "RAW_CNTS"))
    return "TIME" in columns and any("," in str(size) for size in sizes)


def _role(unit: Unit) -> str | None:
    return role_in(unit.name) if unit.index > 0 else None


def role_in(name: str) -> str | None:
    """What a companion holds: its name, or the end of it as in ``CHIP1.ERR``."""
    end = re.split(r"[._]", name)[-1]
    return end if end in _COMPANIONS else None


class Companions:
    """The HDUs of a file that have one of `names`, sorted once for all its images."""

    def __init__(self, file: File, names: Sequence[str]) -> None:
        self._file, self._faults = file, dict[tuple[int, object], str]()
        self._all: list[Unit] = []
        self._versions: dict[object, list[Unit]] = {}
        #: By the number of the image that they follow.
        self._following: dict[int, list[Unit]] = {}
        image = -1
        for unit in (unit for unit in file.units if unit.plane):
            if (role := _role(unit)) is None:
                image = unit.index
            elif role in names:
                self._all.append(unit)
                self._versions.setdefault(unit.values.get("EXTVER"), []).append(unit)
                self._following.setdefault(image, []).append(unit)

    def of(self, image: Unit, notes: list[str]) -> int | None:
        """The HDU that belongs to `image`."""
        version = image.values.get("EXTVER")
        versioned = self._versions.get(version) if version else None
        only = self._all if len(self._all) == 1 and not version else []
        for unit in versioned or self._following.get(image.index) or only:
            if (pair := (unit.index, image.plane)) not in self._faults:
                self._faults[pair] = _fault(self._file, unit, image)
            if not self._faults[pair]:
                return unit.index
            notes.append(f"the extension {unit.name} {self._faults[pair]}, and is ignored")
        return None


def _fault(file: File, unit: Unit, image: Unit) -> str:
    """Why a companion cannot be used. Some programs write one that is only a placeholder."""
    if unit.plane != plane_of(image):
        return "has another shape than the image"
    if "CRWFORMT" in file.units[0].values:
        return ""
    if _role(unit) not in WORDS["mask"]:
        return "" if np.any(file.pixels(unit) > 0) else "has no positive value"
    return "flags nearly every pixel" if np.mean(file.pixels(unit) != 0) > 0.9 else ""


def error_kind(unit: Unit) -> ErrorKind:
    """What a plane of errors holds, by the class that astropy has noted, or else by its name."""
    noted, role = unit.values.get("UTYPE"), _role(unit)
    if noted == "VarianceUncertainty":
        return "variance"
    if noted == "InverseVariance":
        return "inverse_variance"
    if role in WORDS["variance"]:
        return "variance"
    return "inverse_variance" if role in WORDS["inverse_variance"] else "error"


def sections(
    header: Reader, shape: tuple[int, int], trimmed: bool
) -> tuple[Section, Section | None]:
    """The exposed pixels and the overscan. Keywords that do not fit the array are stale."""
    whole = Section.whole(shape)
    data, overscan = (
        _listed(header, f"{name}_section", shape, trimmed) for name in ("data", "bias")
    )
    if not (data or trimmed or header.rule.data_section):
        data = _within_scans(header, shape)
    stale = [(key, found) for key, found in data + overscan if not found.fits(shape)]
    for key, found in stale:
        if key == Origin.SETTING:
            raise ValueError(f"the section {found} of input.files is outside its {whole} pixels")
    data, overscan = ([item for item in items if item not in stale] for items in (data, overscan))
    # A frame that is smaller than its TRIMSEC has lost its overscan, too.
    if stale and not data:
        stale += [item for item in overscan if item[0] != Origin.SETTING]
    if data:
        stale += [i for i in overscan if i[0] != Origin.SETTING and i[1].overlaps(data[0][1])]
    overscan = [item for item in overscan if item not in stale]
    if stale and not trimmed:
        keys = " and ".join(key for key, _ in stale)
        header.notes.append(f"{keys} ignored as stale: the frame is {shape[1]} x {shape[0]}")
    if data:
        header.sources["data_section"] = data[0][0]
    if overscan:
        header.sources["bias_section"], header.overscan_is_named = overscan[0][0], True
        exposed = data[0][1] if data else _beside(overscan[0][1], whole)
        return exposed or whole, overscan[0][1] if exposed else None
    if not data:
        return whole, None
    # TRIMSEC may cut exposed pixels too, so only what DATASEC leaves out is taken for overscan.
    outer = next((item for item in data if item[0] not in ("TRIMSEC", Origin.SETTING)), None)
    strip = _beside(outer[1], whole) if outer and header.rule.bias_section is None else None
    if strip is None or min(strip.shape) < 4 or outer is None:
        return data[0][1], None
    header.sources["bias_section"] = f"outside {outer[0]}"
    # Charge from the exposed part trails into the first pixels.
    margin = min(2, min(strip.shape) // 4)
    if strip.shape[1] < strip.shape[0]:
        return data[0][1], strip._replace(x0=strip.x0 + margin, x1=strip.x1 - margin)
    return data[0][1], strip._replace(y0=strip.y0 + margin, y1=strip.y1 - margin)


def _listed(
    header: Reader, quantity: str, shape: tuple[int, int], trimmed: bool
) -> list[tuple[str, Section]]:
    given = getattr(header.rule, quantity)
    values: list[tuple[str, Value]] = [] if trimmed else list(header.each(quantity))
    if given:
        values = [(Origin.SETTING, given)]
    found = []
    for key, value in values:
        # In IRAF's notation a star is the whole axis.
        x, _, y = str(value).partition(",")
        text = f"{x.replace('*', f'1:{shape[1]}')},{y.replace('*', f'1:{shape[0]}')}"
        if section := notation.section(text if y else value):
            found.append((key, section))
        elif key != Origin.SETTING and re.search("[2-9]", str(value)):
            header.notes.append(f"{key} is not understood; input.files.{quantity} can replace it")
    return found


def _within_scans(header: Reader, shape: tuple[int, int]) -> list[tuple[str, Section]]:
    """The exposed pixels, if the header gives only the widths of what lies around them."""
    names = ("prescan_x", "overscan_x", "prescan_y", "overscan_y")
    left, right, below, above = (int(header.number(name) or 0) for name in names)
    keys = [header.sources[name] for name in names if name in header.sources]
    inner = Section(left, shape[1] - right, below, shape[0] - above)
    return [(", ".join(keys), inner)] if keys and min(inner.shape) > 0 else []


def suffixes(header: Reader, shape: tuple[int, int]) -> list[str]:
    """Those of the amplifiers that share an image, if it has several: A and B, or 11 to 22."""
    stems = "|".join(SUFFIXED["data_section"])
    named = (re.fullmatch(rf"(?:{stems})([A-Z]|\d\d?)", key) for key in header.values)
    found = {m[1]: notation.section(header.values.get(m[0])) for m in named if m}
    whole = all(part and part.fits(shape) for part in found.values())
    given = header.rule.data_section or header.rule.bias_section
    return sorted(found) if len(found) > 1 and whole and not given else []


def packed(amplifiers: list[Amplifier]) -> list[Amplifier] | None:
    """Amplifiers that share an image, with the overscans between them closed up."""
    columns = sorted({(a.data.x0, a.data.x1) for a in amplifiers})
    rows = sorted({(a.data.y0, a.data.y1) for a in amplifiers})
    joined = []
    for amplifier in amplifiers:
        x = sum(end - start for start, end in columns if start < amplifier.data.x0)
        y = sum(end - start for start, end in rows if start < amplifier.data.y0)
        height, width = amplifier.data.shape
        joined.append(amplifier.but(place=Section(x, x + width, y, y + height)))
    return joined if _fill_a_rectangle(joined) else None


def origin(
    header: Reader, amplifier: Amplifier, binning: tuple[int, int]
) -> tuple[int, int] | None:
    """The binned pixel (x, y) of the chip at which the exposed part begins, if it is given."""
    x, y = (header.number(f"origin_{axis}", zero=True) for axis in "xy")
    if x is not None:
        return int(x), int(y or 0)
    chip, read = notation.section(header.text("chip_section")), _read_out(header, amplifier)
    if (
        chip is None
        or (chip.shape[1] // binning[0], chip.shape[0] // binning[1]) != read.shape[::-1]
    ):
        return None
    data = amplifier.data
    return chip.x0 // binning[0] + data.x0 - read.x0, chip.y0 // binning[1] + data.y0 - read.y0


def _read_out(header: Reader, amplifier: Amplifier) -> Section:
    """The pixels that a section on the detector describes: DATASEC, of which TRIMSEC is a part."""
    data, outer = amplifier.data, notation.section(header.values.get("DATASEC"))
    if outer and outer.fits(amplifier.shape) and outer.holds(data):
        return outer
    return data


def _beside(part: Section, whole: Section) -> Section | None:
    """The largest rectangle of `whole` that lies to one side of `part`."""
    sides = (
        Section(part.x1, whole.x1, part.y0, part.y1),
        Section(0, part.x0, part.y0, part.y1),
        Section(part.x0, part.x1, part.y1, whole.y1),
        Section(part.x0, part.x1, 0, part.y0),
    )
    best = max(sides, key=lambda side: side.shape[0] * side.shape[1])
    return best if min(best.shape) > 0 else None


def mosaic(amplifiers: list[Amplifier], headers: list[Reader]) -> list[Amplifier] | None:
    """The amplifiers with their places, if their sections on the detector fill one rectangle."""
    for key in headers[0].keywords["mosaic_section"]:
        found = [notation.section(header.values.get(key)) for header in headers]
        places = [place for place in found if place]
        if len(places) < len(amplifiers):
            continue
        parts = [_placed(*three) for three in zip(amplifiers, headers, places, strict=True)]
        x0, y0 = min(part.x0 for part in parts), min(part.y0 for part in parts)
        joined = [
            amplifier.but(place=part.moved(-x0, -y0))
            for amplifier, part in zip(amplifiers, parts, strict=True)
        ]
        if _fill_a_rectangle(joined):
            return joined
    return None


def _placed(amplifier: Amplifier, header: Reader, place: Section) -> Section:
    """Where the exposed pixels lie on the binned detector. `place` counts unbinned pixels."""
    data, read = amplifier.data, _read_out(header, amplifier)
    if place.shape == data.shape:
        read = data
    bin_y, bin_x = (max(round(a / b), 1) for a, b in zip(place.shape, read.shape, strict=True))
    flip_x, flip_y = place.flip_x != read.flip_x, place.flip_y != read.flip_y
    x = place.x0 // bin_x + (read.x1 - data.x1 if flip_x else data.x0 - read.x0)
    y = place.y0 // bin_y + (read.y1 - data.y1 if flip_y else data.y0 - read.y0)
    return Section(x, x + data.shape[1], y, y + data.shape[0], flip_x, flip_y)


def _fill_a_rectangle(amplifiers: list[Amplifier]) -> bool:
    parts = [amplifier.place for amplifier in amplifiers]
    area = max(part.x1 for part in parts) * max(part.y1 for part in parts)
    covered = sum(part.shape[0] * part.shape[1] for part in parts)
    x0, x1, y0, y1 = np.array([part[:4] for part in parts]).T
    begins_before = (x0[:, None] < x1) & (y0[:, None] < y1)
    return covered >= 0.995 * area and not np.triu(begins_before & begins_before.T, 1).any()
