"""The colours of a colour camera's frames, each of which goes on as a filter of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from crowdia.exposure import PLANES
from crowdia.ingest import names
from crowdia.ingest.fields import science_frames
from crowdia.ingest.inventory import InputFile, Inventory
from crowdia.io.headers.dialect import WORDS


def band_of(filter_name: str, channel: str, plain: bool = True) -> str:
    """TG, TB and TR, as the AAVSO has them; behind another filter, LP_TG."""
    return f"T{channel}" if plain and _passes_all(filter_name) else f"{filter_name}_T{channel}"


def _passes_all(filter_name: str) -> bool:
    return _letters(filter_name) in WORDS["all_colours"]


def _letters(filter_name: str) -> str:
    return "".join(filter(str.isalnum, filter_name)).lower()


def into_channels(inventory: Inventory, only: str | None) -> Inventory:
    """Each science frame of a colour camera once for each colour, or for the `only` one.

    A mosaic is calibrated as a whole, but each of three planes by itself, so their calibration
    frames are split too. In a field, the first filter that passes all colours gets the plain names.
    """
    plain: dict[str, str] = {}
    for file in science_frames(inventory.usable):
        if file.channels and _passes_all(file.exposure.filter):
            plain.setdefault(file.field, _letters(file.exposure.filter))
    stems = names.Namer(*(file.stem for file in inventory.files))

    def split(file: InputFile) -> list[InputFile]:
        if file.reason or not file.channels:
            return [file]
        whole = file.exposure
        if whole.kind != "science" and whole.colours != PLANES:
            return [file]
        first = plain.get(file.field) == _letters(whole.filter)
        parts = [
            replace(
                file,
                header=own.but(band=band_of(whole.filter, own.channel, first)),
                stem=stems.take(f"{file.stem}_T{own.channel}"),
                channels=(),
            )
            for own in file.channels
            if only in (None, own.channel)
        ]
        reason = f"input.channel is {only}, but its pattern is unknown; input.files.colour names it"
        return parts or [replace(file, reason=reason)]

    return Inventory(tuple(part for file in inventory.files for part in split(file)))


def left_out(files: Sequence[InputFile]) -> Iterator[InputFile]:
    """Stand-ins with the folders and names of the colours that ``input.channel`` leaves out."""
    taken = {file.exposure.channel for file in files}
    for file in (file for file in files if file.exposure.channel):
        for channel in (one for one in file.exposure.channels if one not in taken):
            yield replace(file, filter=file.filter[:-1] + channel, stem=file.stem[:-1] + channel)
