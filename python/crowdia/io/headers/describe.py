"""What the headers of a file say about its exposures."""

import re
from pathlib import Path
from typing import cast, get_args

from crowdia.exposure import Amplifier, Exposure, Kind, Origin, Section, Step, shifted_pattern
from crowdia.io.fits.hdus import File, Unit
from crowdia.io.headers import carried, colour, layout, timing
from crowdia.io.headers.dialect import WORDS, Reader, stem, words
from crowdia.io.headers.levels import levels, pedestal
from crowdia.io.headers.pointing import pointing
from crowdia.io.headers.rules import Input
from crowdia.io.headers.scales import GivenTime

STEPS: tuple[Step, ...] = get_args(Step)
NO_FIELD = "field"
NO_FILTER = "none"
#: The longest exposure that is a bias, in seconds. CMOS cameras cannot expose for 0 s.
BIAS_SECONDS = 0.005
#: The errors and the masks of a file.
_Planes = tuple[layout.Companions, layout.Companions]


def describe(
    file: File,
    settings: Input,
    hdu: int | None = None,
    *,
    alone: bool = False,
    time: GivenTime | None = None,
) -> list[Exposure]:
    """An exposure for each detector in the file. For `alone` and `time`, see `Reader`."""
    primary = file.units[0].text
    shared = Reader(file.path, "".join(unit.text for unit in file.units[:2]), settings)
    units = layout.images(file, shared.rule.hdu if hdu is None else hdu)
    texts = (unit.text + primary if unit.index else unit.text for unit in units)
    headers = [Reader(file.path, text, settings, alone=alone, time=time) for text in texts]
    planes = layout.Companions(file, layout.ERRORS), layout.Companions(file, WORDS["mask"])
    amplifiers = [_amplifier(file, planes, *pair) for pair in zip(units, headers, strict=True)]

    chips: dict[str, list[int]] = {}
    for number, header in enumerate(headers):
        chips.setdefault(header.text("detector") or "", []).append(number)
    detectors: list[tuple[str, Reader, list[Amplifier]]] = []
    for chip, numbers in chips.items():
        parts = [amplifiers[i] for i in numbers]
        joined = parts if len(parts) == 1 else layout.mosaic(parts, [headers[i] for i in numbers])
        if joined:
            first = headers[numbers[0]]
            first.notes += [note for i in numbers[1:] for note in headers[i].notes]
            if len(numbers) == 1:
                joined = _sharing(file, planes, units[numbers[0]], first) or joined
            detectors.append((chip, first, joined))
            continue
        names = [units[i].name for i in numbers]
        if len(set(names)) < len(names):
            names = [f"hdu{units[i].index}" for i in numbers]
        detectors += [(n, headers[i], [amplifiers[i]]) for n, i in zip(names, numbers, strict=True)]
    several = len(detectors) > 1
    return [
        _exposure(file, name if several else "", header, own) for name, header, own in detectors
    ]


def _sharing(file: File, planes: _Planes, unit: Unit, header: Reader) -> list[Amplifier] | None:
    """The amplifiers of a raw image that has a section for each."""
    if _trimmed(header) or "overscan" in _done(header):
        return None
    suffixes = layout.suffixes(header, cast(tuple[int, int], layout.plane_of(unit)))
    headers = [header.of_amplifier(suffix) for suffix in suffixes]
    amplifiers = [_amplifier(file, planes, unit, own) for own in headers]
    # An overscan cannot be inferred: what lies outside one amplifier's section is the next one.
    named = all(own.overscan_is_named for own in headers)
    joined = layout.packed(amplifiers) if headers and named else None
    if joined:
        header.sources |= headers[0].sources
    return joined


def _trimmed(header: Reader) -> bool:
    return "CRWFORMT" in header.values or _logged(header, "trim_log")


def _amplifier(file: File, planes: _Planes, unit: Unit, header: Reader) -> Amplifier:
    shape, (errors, masks) = cast(tuple[int, int], layout.plane_of(unit)), planes
    try:
        data, overscan = layout.sections(header, shape, _trimmed(header))
    except ValueError as error:
        raise file.refusal(f"{error}; correct the setting") from None
    stated = levels(file, unit, header)
    scale, zero = unit.scaling
    highest = 255 if unit.bitpix == 8 else 2.0 ** (unit.bitpix - 1) - 1
    return Amplifier(
        hdu=unit.index,
        shape=shape,
        data=data,
        overscan=None if "overscan" in _done(header) else overscan,
        place=Section.whole(data.shape),
        gain=stated.gain,
        read_noise=stated.read_noise,
        saturation=stated.saturation,
        ceiling=scale * highest + zero if unit.bitpix in (8, 16) and scale > 0 else None,
        error_hdu=errors.of(unit, header.notes),
        mask_hdu=masks.of(unit, header.notes),
    )


def _exposure(file: File, detector: str, header: Reader, amplifiers: list[Amplifier]) -> Exposure:
    band = _filter(header)
    colours, bottom_up = colour.stated(file, file.units[amplifiers[0].hdu], header)
    if malformed := header.values.malformed():
        header.notes.append(f"malformed header cards: {', '.join(sorted(malformed)[:5])}")
    seconds = timing.duration(header)
    field = header.text("field") or ""
    kind, told = _kind(file.path, header, field, seconds)
    if seconds is None and kind != "bias":
        header.note_for_series("the header has no exposure time; set input.keywords.exposure")
    noted = len(header.notes)
    wcs, fault = carried.wcs_of_unit(file, file.units[amplifiers[0].hdu])
    if fault:
        header.notes.append(f"its WCS gives no coordinates ({fault}); solve the frame again")
    direction = pointing(header, wcs, amplifiers[0].shape)
    time = timing.mid_exposure(header, seconds, direction)
    if kind != "science":
        del header.notes[noted:]
    done = _done(header)
    if amplifiers[0].error_hdu is not None and not done and "CRWFORMT" not in header.values:
        done, header.sources["done"] = ("overscan", "bias"), Origin.HAS_ERRORS
    x, y = (header.text(f"binning_{axis}") for axis in "xy")
    binning = (_binning(x or y, 0), _binning(y or x, -1)) if x or y else None
    said = {*words(f"{told} {field} {stem(file.path)}")}
    combined = bool(said & {*WORDS["master"]}) or (header.number("combined") or 1) > 1
    temperatures = (header.values.number(key) for key, _ in header.each("temperature"))
    return Exposure(
        path=str(file.path),
        detector=detector,
        kind=kind,
        dome=bool(said & {*WORDS["dome"]}),
        field=field or NO_FIELD,
        filter=band,
        master=combined and kind != "science",
        instrument=header.text("instrument") or "",
        readout=_readout(header) if len(amplifiers) == 1 else {},
        temperature=next((value for value in temperatures if value is not None), None),
        binning=binning,
        origin=layout.origin(header, amplifiers[0], binning or (1, 1))
        if len(amplifiers) == 1
        else None,
        amplifiers=tuple(amplifiers),
        seconds=seconds,
        mjd=time.mjd,
        day=time.day,
        elapsed=time.elapsed,
        clock=time.clock,
        time_is_given=timing.is_given(header),
        ra=direction[0] if direction else None,
        dec=direction[1] if direction else None,
        done=done,
        pedestal=pedestal(header) if "bias" in done else 0.0,
        colours=shifted_pattern(colours, *amplifiers[0].corner),
        bottom_up=bottom_up,
        sources=header.sources,
        notes=tuple(dict.fromkeys(file.notes + header.notes)),
    )


def _readout(header: Reader) -> dict[str, str]:
    found = {}
    for key, value in header.each("readout"):
        number = header.values.number(key)
        if number is None or number == round(number):
            found[key] = str(value) if number is None else f"{number:g}"
    return found


def _kind(path: Path, header: Reader, field: str, seconds: float | None) -> tuple[Kind, str]:
    """The kind, and the words that told it."""
    if header.rule.kind:
        header.sources["kind"] = Origin.SETTING
        return header.rule.kind, ""
    mend = "input.files can set the kind"
    stated = [(key, str(value), header.kind_of(str(value))) for key, value in header.each("kind")]
    # Many cameras call every open-shutter frame an object, and every closed one a dark.
    ranked = sorted(stated, key=lambda item: (item[0] not in header.chosen, item[2] == "science"))
    key, told, kind = next((item for item in ranked if item[2]), ("", "", None))

    def named(name: str) -> Kind | None:
        found = header.kind_of(name, alone=True)
        # An "offset field" is exposed, and a bias is not.
        return None if found == "bias" and (seconds or 0) > 1 else found

    own = named(field)
    if own not in (None, "science") and kind in (None, "science") and key not in header.chosen:
        if kind:
            header.note_for_series(f"taken for {own} by its object's name, against {key}; {mend}")
        key, kind = header.sources["field"], own
    elif kind is None:
        hints = (("file name", stem(path)), ("folder name", path.parent.name))
        guesses = ((key, named(name)) for key, name in hints)
        key, kind = next((guess for guess in guesses if guess[1]), ("default", "science"))
        said = f"{stated[0][0]} = {stated[0][1]!r} is unknown" if stated else "no keyword says"
        if key == "default" and seconds == 0:
            key, kind = "the exposure of 0 s", "bias"
        header.note_for_series(f"taken for {kind} by {key}, as {said}; {mend}")
    elif kind == "science" and (hint := named(stem(path))) in ("bias", "dark", "flat"):
        header.notes.append(f"named like a {hint}, but taken for science by {key}; {mend}")
    if kind == "dark" and seconds is not None and seconds <= BIAS_SECONDS:
        key, kind = f"{key}, exposure of {seconds:g} s", "bias"
    header.sources["kind"] = key
    return kind or "science", told


def _filter(header: Reader) -> str:
    wheels_first = header.is_chosen("filter_wheels") and header.rule.filter is None
    if not wheels_first and (name := header.text("filter")):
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
        header.sources["done"] = Origin.SETTING
        return tuple(header.rule.done)
    found: dict[str, str] = {}
    for step in STEPS[:4]:
        for key, value in header.each(f"{step}_done"):
            if str(value).lower() not in WORDS["not_done"]:
                found[step] = key
    for key, value in header.each("calibration_status"):
        if re.fullmatch("[BDFMS ,+-]+", str(value).upper()):
            found |= {step: key for step in STEPS[1:4] if step[0] in str(value).lower()}
        elif str(value).lower() not in WORDS["not_done"]:
            header.notes.append(
                f"{key} = {value!r} is not understood; input.files.done names the applied steps"
            )
    if _logged(header, "overscan_log"):
        found["overscan"] = "OVERSCAN"
    found |= dict.fromkeys(str(header.values.get("CRWSTEPS") or "").split(), "CRWSTEPS")
    last = max((i for i, step in enumerate(STEPS[:4]) if step in found), default=-1)
    if found:
        header.sources["done"] = ", ".join(dict.fromkeys(found.values()))
    return tuple(step for i, step in enumerate(STEPS) if i <= last or step in found)
