"""Which frames are colour mosaics, and with which pattern. The pixels can overrule the header."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from crowdia.errors import InputError
from crowdia.exposure import PLANES, UNNAMED, Exposure, Origin, shifted_pattern
from crowdia.ingest.fields import science_frames
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.setups import Setup
from crowdia.io.headers.colour import MEND
from crowdia.stages.ccd.mosaics import Seen, contradicts, spelt, unannounced


def settled(exposure: Exposure, seen: Seen) -> Exposure:
    """The exposure with the pattern that is used, and a note on each doubt."""
    stated, source = exposure.colours, exposure.sources.get("colours")
    given = exposure.origin_of("colours") is Origin.SETTING
    if not stated:
        note = None if given else unannounced(exposure, seen)
        return exposure.noting(note) if note else exposure
    if given:
        if seen is Seen.PLAIN or contradicts(seen, stated):
            found = "no mosaic" if seen is Seen.PLAIN else "the greens on the other diagonal"
            return exposure.noting(f"input.files.colour is used, but the pixels show {found}")
        return exposure
    if seen is Seen.PLAIN:
        return _changed(exposure, "").noting(
            f"{source} marks a colour mosaic, but the pixels show none, as after binning or "
            f"debayering; it is taken as monochrome, and {MEND}"
        )
    if stated == UNNAMED:
        if "G" not in seen:
            cause = f"a colour frame (by {source}), whose header and pixels tell no pattern; {MEND}"
            raise InputError(cause, path=exposure.path)
        return _changed(exposure, seen.value).noting(
            f"{source} marks a colour mosaic but names no pattern, so only green is used; {MEND}"
        )
    odd_x, odd_y = (start % 2 for start in exposure.origin or (0, 0))
    if contradicts(seen, stated):
        # Programs disagree on the order of rows. Only an odd subframe suggests a shift along x.
        pattern = shifted_pattern(stated, *((1, 0) if odd_x and not odd_y else (0, 1)))
        return _changed(exposure, pattern).noting(
            f"the pixels contradict the pattern {spelt(exposure, stated)} ({source}); "
            f"{spelt(exposure, pattern)} is used, whose red and blue are a guess; {MEND}"
        )
    if odd_x and odd_y:
        return exposure.noting(
            f"its subframe begins at odd x and y, so red and blue are exchanged if {source} "
            f"describes the whole sensor; {MEND}"
        )
    return exposure


def _changed(exposure: Exposure, colours: str) -> Exposure:
    return exposure.but(colours=colours, sources=exposure.sources | {"colours": "the pixels"})


def _series(files: Sequence[InputFile]) -> list[list[InputFile]]:
    """The science frames whose headers say the same of their pixels."""
    groups: dict[Any, list[InputFile]] = defaultdict(list)
    for file in science_frames(files):
        own = file.exposure
        if own.colours != PLANES:
            groups[Setup.of(own), own.colours, own.origin_of("colours"), own.done].append(file)
    return list(groups.values())


def to_be_seen(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """Each science frame that claims a mosaic, and the first of each series that does not."""
    for first, *others in _series(files):
        if first.exposure.colours:
            yield from (first, *others)
        elif first.exposure.origin_of("colours") is not Origin.SETTING:
            yield first


def with_patterns(
    files: Sequence[InputFile], seen: Mapping[InputFile, Seen]
) -> Iterator[InputFile]:
    """The science frames. One whose pixels tell little follows those that came no later."""
    for series in _series(files):
        votes: dict[int, Counter[Seen]] = {}
        tally: Counter[Seen] = Counter()
        for file in series:
            if (own := seen.get(file, Seen.UNCLEAR)) not in (Seen.UNCLEAR, Seen.MOSAIC):
                tally = tally + Counter([own])
            votes[file.batch] = tally
        for file in series:
            own = seen.get(file, Seen.UNCLEAR)
            for usual, _ in votes[file.batch].most_common(1):
                if own is Seen.UNCLEAR or (own is Seen.MOSAIC and usual is not Seen.PLAIN):
                    own = usual
            try:
                yield replace(file, header=settled(file.exposure, own))
            except InputError as error:
                yield replace(file, reason=error.cause)


def like_science(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """The frames that change to be like the first science frame of their colour camera.

    Calibration frames often lack the pattern, and another program may store rows the other way up.
    """
    leaders: dict[Setup, Exposure] = {}
    for file in sorted(science_frames(files), key=lambda f: (f.batch, not f.exposure.colours)):
        leaders.setdefault(Setup.of(file.exposure), file.exposure)
    places: dict[Setup, tuple[Exposure, tuple[int, int]] | None] = {}
    for file in files:
        own, setup = file.exposure, Setup.of(file.exposure)
        if setup not in places:
            found = ((one, at) for theirs, one in leaders.items() if (at := theirs.window(setup)))
            places[setup] = next(found, None)
        if (place := places[setup]) is None or not (own.colours or place[0].colours):
            continue
        leader, (x, y) = place
        if {own.bottom_up, leader.bottom_up} == {True, False} and own.shape == leader.shape:
            own = _turned_over(own)
        if own.kind != "science" and own.colours != PLANES:
            pattern = shifted_pattern(leader.colours, x, y)
            sources = own.sources | {"colours": "as the science frames"}
            own = own.but(colours=pattern, sources=sources)
        yield replace(file, header=own)


def _turned_over(exposure: Exposure) -> Exposure:
    height = exposure.shape[0]
    amplifiers = tuple(
        one.but(
            place=one.place._replace(
                y0=height - one.place.y1, y1=height - one.place.y0, flip_y=not one.place.flip_y
            )
        )
        for one in exposure.amplifiers
    )
    colours = shifted_pattern(exposure.colours, 0, height - 1)
    note = "its rows run the other way than the first science frame's, and are turned over"
    return exposure.but(amplifiers=amplifiers, colours=colours).noting(note)


def misplaced(flats: Mapping[InputFile, Seen]) -> Iterator[InputFile]:
    """The flats whose pixels are not those of the science frames, rejected."""
    reason = (
        "its greens are not where the science frames have theirs, so it is stored the other way "
        "up or shifted; take flats with the same program, or state ROWORDER in both"
    )
    for file, seen in flats.items():
        if contradicts(seen, file.exposure.colours):
            yield replace(file, reason=reason)
