"""The FITS files that crowdia writes: frames, with any further arrays and values."""

import contextlib
import io
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from crowdia import _core
from crowdia.errors import InputError
from crowdia.flags import UNUSABLE
from crowdia.io.atomic import writing
from crowdia.io.fits import cards
from crowdia.io.fits.cards import card
from crowdia.io.fits.checksums import Sum
from crowdia.io.fits.hdus import BLOCK, TYPES, File, Unit, padded, units_in
from crowdia.records import Meta, PathLike, Pixels, Planes

#: The version of everything that is stored: files, tables and the record of a run.
FORMAT = 1

#: An HDU of up to this many bytes is summed in less than a millisecond.
_SMALL = 2**20
_BITPIX = {np.dtype(name).newbyteorder("="): bitpix for bitpix, name in TYPES.items()}


def stamp(key: str | None = None) -> str:
    """The cards that every product has."""
    text = card("CRWFORMT", FORMAT, "crowdia format version")
    return text + (card("CRWKEY", key, "recipe") if key else "")


def unit_of(text: str) -> str:
    """The header's unit as astropy spells it. One that is missing or unknown is ADU."""
    given = str(cards.Values(text).get("BUNIT") or "adu").strip()
    if counts := cards.counted_in(given):
        return counts
    from astropy import units

    with cards.quietly():
        unknown = isinstance(units.Unit(given, parse_strict="silent"), units.UnrecognizedUnit)
    return "adu" if unknown else given


def write_planes(
    path: PathLike,
    frame: Pixels,
    meta: Meta,
    *,
    maps: Mapping[str, NDArray[Any]] | None = None,
    arrays: Mapping[str, NDArray[Any]] | None = None,
    values: Mapping[str, Any] | None = None,
    key: str | None = None,
    compress: bool = False,
    overwrite: bool = True,
) -> None:
    """Write a frame, with further named `arrays` and with `values` that JSON can hold.

    `maps` are further planes on the frame's pixels, which get its WCS.
    """
    notes = {"flat_error": meta.flat_error, "zero_error": meta.zero_error, **(values or {})}
    own = card("BUNIT", unit_of(meta.cards)) + stamp(key) + card("CRWSTEPS", " ".join(meta.steps))
    own += card("LONGSTRN", "OGIP 1.0")
    own += card(
        "CRWVALUE", json.dumps(notes | {"transform": meta.transform}, separators=(",", ":"))
    )
    planes = [
        ("SCI", frame.data, own + cards.one_wcs(cards.without(meta.cards, "BUNIT"))),
        ("MASK", ((frame.mask & UNUSABLE) != 0).view(np.uint8), ""),
        ("UNCERT", frame.error, card("UTYPE", "StdDevUncertainty")),
        ("FLAGS", frame.mask.view(np.int16), ""),
        *([] if frame.white_error is None else [("WHITE", frame.white_error, "")]),
        *(
            (name, plane, cards.one_wcs(cards.wcs_of(meta.cards)))
            for name, plane in (maps or {}).items()
        ),
    ]
    with writing(path, overwrite=overwrite) as stream:
        if compress:
            _write_tiled(stream, planes)
        else:
            for name, array, text in planes:
                write_image(stream, name, array, text, summed=True)
        for name, array in (arrays or {}).items():
            write_image(stream, name, array, summed=True)


def write_header(stream: BinaryIO, text: str) -> None:
    stream.write(padded(text + "END").encode("ascii"))


def write_image(
    stream: BinaryIO, name: str, array: NDArray[Any] | None, text: str = "", *, summed: bool = False
) -> None:
    """Append an image HDU, if `summed` with its ``DATASUM``. The first is the primary one."""
    first, shape = stream.tell() == 0, () if array is None else array.shape
    bitpix = 8 if array is None else _BITPIX[array.dtype]
    head = card("SIMPLE", True) if first else "XTENSION= 'IMAGE   '".ljust(80)
    head += card("BITPIX", bitpix) + card("NAXIS", len(shape))
    head += "".join(card(f"NAXIS{i + 1}", n) for i, n in enumerate(reversed(shape)))
    if first:
        head += card("EXTEND", True)
    else:
        head += card("PCOUNT", 0) + card("GCOUNT", 1) + f"EXTNAME = '{name:8}'".ljust(80)
    stored = np.empty(0, np.uint8) if array is None else array.flatten().view(np.uint8)
    if array is not None and array.dtype != TYPES[bitpix]:
        _core.swap_bytes(stored, array.itemsize)
    _write_unit(stream, head + text, stored, summed)


def _write_unit(stream: BinaryIO, text: str, stored: NDArray[np.uint8], summed: bool) -> None:
    write_header(stream, text + (Sum(stored).card() if summed and len(stored) else ""))
    stream.write(stored.data)
    stream.write(bytes(-len(stored) % BLOCK))


def _write_tiled(stream: BinaryIO, planes: list[tuple[str, Any, str]]) -> None:
    from astropy.io import fits

    with cards.quietly():
        hdus = [fits.PrimaryHDU(header=cards.parse(stamp()))]
        for name, array, text in planes:
            hdus.append(
                fits.CompImageHDU(
                    array,
                    cards.parse(text),
                    name=name,
                    tile_shape=(min(64, array.shape[0]), array.shape[1]),
                    quantize_level=16.0,
                    quantize_method=2,
                    dither_seed=1,
                )
            )
        fits.HDUList(hdus).writeto(tiled := io.BytesIO(), output_verify="ignore")
    # Astropy would put the time beside a sum, and the same frame must give the same bytes.
    content = np.frombuffer(tiled.getvalue(), np.uint8)
    tiled.seek(0)
    for unit in units_in(tiled, len(content)):
        stored = content[unit.offset : unit.offset + unit.size]
        _write_unit(stream, cards.without(unit.text, "END"), stored, summed=True)


def is_frame(file: File) -> bool:
    return "CRWFORMT" in file.units[0].values and file.named("FLAGS") is not None


def open_product(path: PathLike) -> File:
    file = File(Path(path))
    if "CRWFORMT" not in file.units[0].values:
        raise file.refusal("not written by crowdia; give one of its products")
    return _known(file)


def _known(file: File) -> File:
    version = file.units[0].values.number("CRWFORMT") or 0
    if version > FORMAT:
        raise file.refusal(f"in format {version:g}, while this reads {FORMAT}; upgrade crowdia")
    return file


def values_of(file: File) -> dict[str, Any]:
    text = (file.named("SCI") or file.units[0]).values.get("CRWVALUE")
    try:
        return dict(json.loads(str(text)))
    except (ValueError, TypeError):
        raise file.refusal("its CRWVALUE card is damaged; make the file again") from None


@contextlib.contextmanager
def as_written(file: File) -> Iterator[None]:
    """For code that takes a header's values to be those that crowdia wrote."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError):
        raise file.refusal("its header is damaged, or was edited; make the file again") from None


def extension(file: File, name: str) -> Unit:
    unit = file.named(name)
    if unit is None:
        raise file.refusal(f"it has no {name} extension; give the product of the stage before")
    return unit


def array_of(file: File, name: str) -> NDArray[Any]:
    unit = extension(file, name)
    if not unit.is_image or not unit.shape:
        raise file.refusal(f"its {name} extension is no image; make the file again")
    return file.pixels(unit, own=True)


def items(
    file: File, unit: Unit, dtype: DTypeLike, shape: tuple[int, ...], numbers: NDArray[np.intp]
) -> NDArray[Any]:
    """Some of the arrays of `shape` that an HDU consists of. A memory map would read more.

    Its sum is verified if it is small, or if most of it is wanted anyway.
    """
    found = np.empty((len(numbers), *shape), dtype)
    if unit.size <= max(2 * found.nbytes, _SMALL):
        file.verify(unit)
    with file.path.open("rb") as stream:
        for item, number in zip(found, numbers.tolist(), strict=True):
            stream.seek(unit.offset + number * item.nbytes)
            if stream.readinto(item.reshape(-1).view(np.uint8).data) < item.nbytes:
                raise file.refusal("it is cut short; delete it, and run crowdia again")
    return found


def rows_of(file: File, find: Callable[[int], int | None], ids: NDArray[Any]) -> NDArray[np.intp]:
    """Where the file has each of the sources `ids`, which `find` tells for one."""
    rows = [find(number) for number in ids.tolist()]
    if None in rows:
        missing = ids[rows.index(None)]
        raise file.refusal(
            f"it has no source {missing}, so it is of another run; open the folder again"
        )
    return np.array(rows, np.intp)


def planes_in(file: File) -> tuple[Planes, Meta]:
    """The frame that `write_planes` has written."""
    first, values = _known(file).named("SCI") or file.units[0], values_of(file)
    steps = tuple(str(first.values.get("CRWSTEPS") or "").split())
    names = ("UNCERT", "FLAGS", "WHITE") if file.named("WHITE") else ("UNCERT", "FLAGS")
    if (
        any(extension(file, name).shape != first.shape for name in names)
        or first.plane != first.shape
    ):
        raise file.refusal("its planes differ in shape, so it was edited; make the file again")
    with np.errstate(all="ignore"):
        planes = Planes(
            file.pixels(first, own=True).astype(np.float32, copy=False),
            array_of(file, "UNCERT").astype(np.float32, copy=False),
            array_of(file, "FLAGS").astype(np.uint16),
            array_of(file, "WHITE").astype(np.float32, copy=False) if "WHITE" in names else None,
        )
    with as_written(file):
        transform = values["transform"] and [list(map(float, row)) for row in values["transform"]]
        shared = float(values["flat_error"]), float(values["zero_error"]), transform
    return planes, Meta(cards.clean(first.text), steps, *shared)


def write_arrays(path: PathLike, arrays: Mapping[str, NDArray[Any]], key: str | None) -> None:
    with writing(path) as stream:
        write_image(stream, "", None, stamp(key))
        for name, array in arrays.items():
            write_image(stream, name, array, summed=True)
