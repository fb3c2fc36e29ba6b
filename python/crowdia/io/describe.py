"""What the headers of a file say about its exposures."""

import re
from pathlib import Path
from typing import cast, get_args

import erfa
import numpy as np

from crowdia.config import Input
from crowdia.exposure import Amplifier, Exposure, Kind, Section, Step
from crowdia.io import layout, notation, timing
from crowdia.io.dialect import SETTING, WORDS, Reader, stem, words
from crowdia.io.hdus import File, Unit

STEPS: tuple[Step, ...] = get_args(Step)
NO_FIELD = "field"
NO_FILTER = "none"


def describe(file: File, settings: Input, hdu: int | None = None) -> list[Exposure]:
    """An exposure for each detector in the file."""
    primary = file.units[0].text
    shared = Reader(file.path, "".join(unit.text for unit in file.units[:2]), settings)
    units = layout.images(file, shared.rule.hdu if hdu is None else hdu)
    headers = [
        Reader(file.path, unit.text + primary * bool(unit.index), settings) for unit in units
    ]
    amplifiers = [_amplifier(file, *pair) for pair in zip(units, headers, strict=True)]

    chips: dict[str, list[int]] = {}
    for number, header in enumerate(headers):
        chips.setdefault(header.text("detector") or "", []).append(number)
    detectors: list[tuple[str, Reader, list[Amplifier]]] = []
    for chip, numbers in chips.items():
        parts = [amplifiers[i] for i in numbers]
        joined = parts if len(parts) == 1 else layout.mosaic(parts, [headers[i] for i in numbers])
        if joined:
            detectors.append((chip, headers[numbers[0]], joined))
            continue
        names = [units[i].name for i in numbers]
        if len(set(names)) < len(names):
            names = [f"hdu{units[i].index}" for i in numbers]
        detectors += [(n, headers[i], [amplifiers[i]]) for n, i in zip(names, numbers, strict=True)]
    several = len(detectors) > 1
    return [_exposure(file, name * several, *rest) for name, *rest in detectors]  # type: ignore[arg-type]


def _amplifier(file: File, unit: Unit, header: Reader) -> Amplifier:
    shape = cast(tuple[int, int], unit.plane)
    trimmed = "CRWFORMT" in header.values or _logged(header, "trim_log")
    try:
        data, overscan = layout.sections(header, shape, trimmed)
    except ValueError as error:
        raise file.refusal(f"{error}; correct the setting") from None
    gain = header.number("gain")
    if gain is None and (inverse := header.number("inverse_gain")):
        gain, header.sources["gain"] = 1 / inverse, f"1 / {header.sources['inverse_gain']}"
    unit_name = str(header.values.get("BUNIT")).strip().lower()
    if unit_name in ("electron", "electrons", "e-") and header.sources.get("gain") != SETTING:
        gain, header.sources["gain"] = 1.0, "BUNIT"
    saturation, linear = header.number("saturation"), header.number("linearity")
    if linear and header.sources.get("saturation") != SETTING and linear < (saturation or np.inf):
        saturation, header.sources["saturation"] = linear, header.sources["linearity"]
    scale, zero = unit.scaling
    highest = 255 if unit.bitpix == 8 else 2.0 ** (unit.bitpix - 1) - 1
    return Amplifier(
        hdu=unit.index,
        shape=shape,
        data=data,
        overscan=None if "overscan" in _done(header) else overscan,
        place=Section.whole(data.shape),
        gain=gain,
        read_noise=header.number("read_noise"),
        saturation=saturation,
        ceiling=scale * highest + zero if unit.bitpix in (8, 16) and scale > 0 else None,
        error_hdu=layout.companion(file, unit, layout.ERRORS, header.notes),
        mask_hdu=layout.companion(file, unit, tuple(WORDS["mask"]), header.notes),
    )


def _exposure(file: File, detector: str, header: Reader, amplifiers: list[Amplifier]) -> Exposure:
    pattern = (header.text("colour_pattern") or "").upper()
    if sorted(pattern) == sorted("RGGB") and header.rule.kind is None:
        raise file.refusal(f"a colour frame ({pattern} mosaic); extract one colour first")
    if malformed := header.values.malformed():
        header.notes.append(f"malformed header cards: {', '.join(sorted(malformed)[:5])}")
    seconds = header.number("exposure", zero=True)
    if seconds and re.search(
        r"\[ms\]|\(ms\)|millisec", header.values.comment(header.sources["exposure"])
    ):
        seconds /= 1000
    field = header.text("field") or ""
    kind, told = _kind(file.path, header, field, seconds)
    if seconds is None and kind != "bias":
        header.notes.append("the header has no exposure time; set input.keywords.exposure")
    noted = len(header.notes)
    mjd, day = timing.mid_exposure(header, seconds)
    if kind != "science":
        del header.notes[noted:]
    ra, dec = _pointing(header)
    done = _done(header)
    if amplifiers[0].error_hdu is not None and not done and "CRWFORMT" not in header.values:
        done = ("overscan", "bias")
        header.notes.append("taken to be free of bias, since it has errors")
    origin = [header.number(f"origin_{axis}", zero=True) or 0 for axis in "xy"]
    return Exposure(
        path=str(file.path),
        detector=detector,
        kind=kind,
        dome=bool({*words(f"{told} {field} {stem(file.path)}")} & {*WORDS["dome"]}),
        field=field or NO_FIELD,
        filter=_filter(header),
        instrument=header.text("instrument") or "",
        binning=(_binning(header.text("binning_x"), 0), _binning(header.text("binning_y"), -1)),
        origin=(int(origin[0]), int(origin[1])),
        amplifiers=tuple(amplifiers),
        seconds=seconds,
        mjd=mjd,
        day=day,
        ra=ra,
        dec=dec,
        done=done,
        sources=header.sources,
        notes=tuple(dict.fromkeys(file.notes + header.notes)),
    )


def _kind(path: Path, header: Reader, field: str, seconds: float | None) -> tuple[Kind, str]:
    """The kind, and the words that told it."""
    if header.rule.kind:
        header.sources["kind"] = SETTING
        return header.rule.kind, ""
    stated = [(key, str(value), header.kind_of(str(value))) for key, value in header.each("kind")]
    key, told, kind = next((item for item in stated if item[2]), ("", "", None))
    # Many cameras call every open-shutter frame an object, and every closed one a dark.
    named = header.kind_of(field, alone=True)
    if kind in (None, "science") and named not in (None, "science") and key not in header.chosen:
        key, kind = header.sources["field"], named
    if kind is None:
        hints = (("file name", stem(path)), ("folder name", path.parent.name))
        guesses = ((key, header.kind_of(name, alone=True)) for key, name in hints)
        key, kind = next((guess for guess in guesses if guess[1]), ("default", "science"))
        said = f"{stated[0][0]} = {stated[0][1]!r} is unknown" if stated else "no keyword says"
        header.notes.append(f"taken for {kind} by {key}, as {said}; input.files can set the kind")
    if seconds == 0 and (kind == "dark" or key == "default"):
        key, kind = f"{key}, exposure of 0 s", "bias"
    header.sources["kind"] = key
    return kind or "science", told


def _filter(header: Reader) -> str:
    if name := header.text("filter"):
        return name
    wheels = [(key, str(value)) for key, value in header.each("filter_wheels")]
    closed = [
        item for item in wheels if (words(item[1]) or [item[1]])[0] not in WORDS["open_wheel"]
    ]
    if wheels:
        header.sources["filter"] = " + ".join(key for key, _ in closed or wheels[:1])
    return "+".join(name for _, name in closed or wheels[:1]) or NO_FILTER


def _binning(value: str | None, axis: int) -> int:
    numbers = re.findall(r"(?<![.\d])\d{1,3}", value or "")
    return max(int(numbers[axis]), 1) if numbers else 1


def _logged(header: Reader, quantity: str) -> bool:
    return any(len(str(value).split()) > 2 for _, value in header.each(quantity))


def _done(header: Reader) -> tuple[Step, ...]:
    """The steps applied already. Each correction implies those that go before it."""
    if header.rule.done is not None:
        header.sources["done"] = SETTING
        return tuple(header.rule.done)
    found: dict[str, str] = {}
    for step in STEPS[:4]:
        for key, value in header.each(f"{step}_done"):
            if str(value).lower() not in WORDS["not_done"]:
                found[step] = key
    for key, value in header.each("calibration_status"):
        if re.fullmatch("[BDFM]+", str(value).upper()):
            found |= {step: key for step in STEPS[1:4] if step[0] in str(value).lower()}
    if _logged(header, "overscan_log"):
        found["overscan"] = "OVERSCAN"
    found |= dict.fromkeys(str(header.values.get("CRWSTEPS") or "").split(), "CRWSTEPS")
    last = max((i for i, step in enumerate(STEPS[:4]) if step in found), default=-1)
    if found:
        header.sources["done"] = ", ".join(dict.fromkeys(found.values()))
    return tuple(step for i, step in enumerate(STEPS) if i <= last or step in found)


def _pointing(header: Reader) -> tuple[float | None, float | None]:
    """Right ascension and declination in degrees, ICRS."""
    values = header.values
    if header.rule.ra is not None and header.rule.dec is not None:
        header.sources["pointing"] = SETTING
        return notation.right_ascension(header.rule.ra), notation.declination(header.rule.dec)
    pairs = zip(header.keywords["ra"], header.keywords["dec"], strict=False)
    solved = [("CRVAL1", "CRVAL2")] if str(values.get("CTYPE1")).startswith("RA--") else []
    for first, second in (*pairs, *solved):
        hours = bool(re.search(r"\[h|\(h|hour", values.comment(first).lower()))
        ra = notation.right_ascension(values.get(first), hours=hours and first != "CRVAL1")
        dec = notation.declination(values.get(second))
        if ra is None or dec is None or ra == dec == 0:
            continue
        header.sources["pointing"] = f"{first}, {second}"
        year = header.number("equinox") or 2000.0
        if 1850 < year < 2150 and year != 2000:
            precession = erfa.pmat76(*erfa.epj2jd(year))
            angles = erfa.c2s(precession.T @ erfa.s2c(*np.radians([ra, dec])))
            ra, dec = float(np.degrees(angles[0]) % 360), float(np.degrees(angles[1]))
        return ra, dec
    return None, None
