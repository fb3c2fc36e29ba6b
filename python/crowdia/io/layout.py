"""Which HDUs hold images, which of their pixels were exposed, and how amplifiers join."""

import re
from itertools import combinations

from crowdia.exposure import Amplifier, Section
from crowdia.io import notation
from crowdia.io.dialect import SETTING, WORDS, Reader
from crowdia.io.hdus import File, Unit

ERRORS = (*WORDS["error"], *WORDS["variance"], *WORDS["inverse_variance"])
_COMPANIONS = (*ERRORS, *WORDS["mask"], "FLAGS", "WHITE", "KERNEL", "PSF", "WEIGHT", "WHT")


def images(file: File, hdu: int | None) -> list[Unit]:
    """The HDUs that hold an exposure's pixels. If `hdu` is given, only that one."""
    if hdu is not None and not 0 <= hdu < len(file.units):
        raise file.refusal(f"there is no HDU {hdu}; it has {len(file.units)}, counted from 0")
    units = file.units if hdu is None else [file.units[hdu]]
    found = [unit for unit in units if unit.plane and (len(units) == 1 or _role(unit) is None)]
    named = [unit for unit in found if unit.name in WORDS["image"]]
    if found:
        # What follows an image in the primary HDU is a preview or a by-product.
        alone = found[0].index == 0 and not any(k in found[0].values for k in ("DETSEC", "CCDNAME"))
        same = [unit for unit in found if unit.plane == found[0].plane]
        return named or (same if alone else found)
    shapes = [unit.shape for unit in units if unit.is_image and any(unit.shape)]
    if any(len(shape) > 2 for shape in shapes):
        shape = next(shape for shape in shapes if len(shape) > 2)
        what = "a colour frame" if 3 in (shape[0], shape[-1]) and len(shape) == 3 else "a cube"
        size = " x ".join(map(str, shape[::-1]))
        raise file.refusal(f"{what} of {size}, not an image; write each plane to a file")
    if shapes:
        raise file.refusal("one-dimensional data, not an image; leave it out")
    what = "only a header" if all(unit.is_image for unit in units) else "a table"
    raise file.refusal(f"{what}, not an image; leave it out")


def _role(unit: Unit) -> str | None:
    """What a companion holds: its name, or the end of it as in ``CHIP1.ERR``."""
    name = re.split(r"[._]", unit.name)[-1]
    return name if name in _COMPANIONS and unit.index > 0 else None


def companion(file: File, image: Unit, names: tuple[str, ...], notes: list[str]) -> int | None:
    """The HDU with one of `names` that belongs to `image`."""
    version = image.values.get("EXTVER")
    near = [unit for unit in file.units if unit.plane and _role(unit) in names]
    versioned = [unit for unit in near if version and unit.values.get("EXTVER") == version]
    following = next(
        (u.index for u in file.units[image.index + 1 :] if u.plane and not _role(u)), None
    )
    between = [u for u in near if image.index < u.index < (following or len(file.units))]
    for unit in versioned or between or (near if len(near) == 1 and not version else []):
        if unit.plane == image.plane:
            return unit.index
        notes.append(f"the extension {unit.name} has another shape than the image, and is ignored")
    return None


def error_kind(unit: Unit) -> str:
    """Whether a plane holds an ``error``, a ``variance`` or an ``inverse_variance``."""
    kinds = {"VarianceUncertainty": "variance", "InverseVariance": "inverse_variance"}
    named = (kind for kind in ("variance", "inverse_variance") if _role(unit) in WORDS[kind])
    return kinds.get(str(unit.values.get("UTYPE")), next(named, "error"))


def sections(
    header: Reader, shape: tuple[int, int], trimmed: bool
) -> tuple[Section, Section | None]:
    """The exposed pixels and the overscan. Keywords that do not fit the array are stale."""
    whole = Section.whole(shape)
    data, overscan = (_listed(header, name, trimmed) for name in ("data_section", "bias_section"))
    stale = [(key, found) for key, found in data + overscan if not found.fits(shape)]
    for key, found in stale:
        if key == SETTING:
            raise ValueError(f"the section {found} of input.files is outside its {whole} pixels")
    data, overscan = ([item for item in items if item not in stale] for items in (data, overscan))
    # A frame that is smaller than its TRIMSEC has lost its overscan, too.
    if stale and not data:
        stale += [item for item in overscan if item[0] != SETTING]
    if data:
        stale += [i for i in overscan if i[0] != SETTING and i[1].overlaps(data[0][1])]
    overscan = [item for item in overscan if item not in stale]
    if stale and not trimmed:
        keys = " and ".join(key for key, _ in stale)
        header.notes.append(f"{keys} ignored as stale: the frame is {shape[1]} x {shape[0]}")
    if data:
        header.sources["data_section"] = data[0][0]
    if overscan:
        header.sources["bias_section"] = overscan[0][0]
        exposed = data[0][1] if data else _beside(overscan[0][1], whole)
        return exposed or whole, overscan[0][1] if exposed else None
    if not data:
        return whole, None
    # TRIMSEC may cut exposed pixels too, so only what DATASEC leaves out is taken for overscan.
    outer = next((item for item in data if item[0] not in ("TRIMSEC", SETTING)), None)
    strip = _beside(outer[1], whole) if outer and header.rule.bias_section is None else None
    if strip is None or min(strip.shape) < 4 or outer is None:
        return data[0][1], None
    header.sources["bias_section"] = f"outside {outer[0]}"
    # Charge from the exposed part trails into the first pixels.
    margin = min(2, min(strip.shape) // 4)
    if strip.shape[1] < strip.shape[0]:
        return data[0][1], strip._replace(x0=strip.x0 + margin, x1=strip.x1 - margin)
    return data[0][1], strip._replace(y0=strip.y0 + margin, y1=strip.y1 - margin)


def _listed(header: Reader, quantity: str, trimmed: bool) -> list[tuple[str, Section]]:
    given = getattr(header.rule, quantity)
    values = [(SETTING, given)] if given else [] if trimmed else list(header.each(quantity))
    return [(key, found) for key, value in values if (found := notation.section(value))]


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
        x0, y0 = min(place.x0 for place in places), min(place.y0 for place in places)
        joined = []
        for amplifier, place in zip(amplifiers, places, strict=True):
            # The sections count pixels before binning.
            height, width = amplifier.data.shape
            bin_y, bin_x = (
                max(round(place.shape[0] / height), 1),
                max(round(place.shape[1] / width), 1),
            )
            x, y = (place.x0 - x0) // bin_x, (place.y0 - y0) // bin_y
            flips = place.flip_x != amplifier.data.flip_x, place.flip_y != amplifier.data.flip_y
            joined.append(amplifier.but(place=Section(x, x + width, y, y + height, *flips)))
        parts = [amplifier.place for amplifier in joined]
        area = max(part.x1 for part in parts) * max(part.y1 for part in parts)
        covered = sum(part.shape[0] * part.shape[1] for part in parts)
        if covered >= 0.995 * area and not any(a.overlaps(b) for a, b in combinations(parts, 2)):
            return joined
    return None
