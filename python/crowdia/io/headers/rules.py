"""The section ``input`` of the settings: what the user says of files, whatever their headers do."""

# pydantic copies mutable defaults.
# ruff: noqa: RUF012

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from crowdia.exposure import Kind, Step
from crowdia.settings import ADDED, NotNegative, Positive, Settings


class FileRule(Settings):
    """Values for some of the files, which override their headers."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    match: str = "*"
    """A pattern such as "flat*" or "night2/*.fits", matched against the end of the path."""
    where: dict[str, str | float] = {}
    """Keywords, and the patterns that their values must match."""
    keywords: dict[str, list[str] | str] = {}
    """As input.keywords, for these files."""
    kind: Kind | None = None
    """bias, dark, flat or science; "other" leaves the files out."""
    field: str | None = None
    """The name of the field."""
    filter: str | None = None
    """The name of the filter."""
    hdu: Annotated[int, Field(ge=0)] | None = None
    """The only HDU to read; 0 is the primary."""
    exposure: Annotated[float, Field(ge=0, le=1e9)] | None = None
    """The exposure time [s]."""
    start: str | None = None
    """The start of the exposure, as 2024-05-13T07:12:01 [UTC]."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in a date such as 05/04/24."""
    time_offset: Annotated[float, Field(ge=-1e10, le=1e10)] | None = None
    """A clock correction that is added to the header's time [s]."""
    ra: float | str | None = None
    """The pointing, as "hh:mm:ss" or a number [deg]."""
    dec: float | str | None = None
    """The pointing, as "+dd:mm:ss" or a number [deg]."""
    gain: Positive | None = None
    """The gain [e-/ADU]."""
    read_noise: NotNegative | None = None
    """The read noise [e-]."""
    saturation: Positive | None = None
    """The lowest saturated raw value [ADU]."""
    data_section: str | None = None
    """The exposed pixels, as "[x1:x2,y1:y2]" counted from 1, or "none" for all."""
    bias_section: str | None = None
    """The overscan, in the same form, or "none"."""
    done: list[Step] | None = None
    """The calibration steps that have been applied already."""
    colour: bool | Literal["RGGB", "GRBG", "GBRG", "BGGR"] | None = None
    """Whether it is a colour mosaic; or its pattern, in the file's first two stored rows."""


class Input(Settings):
    """How files are understood."""

    gain: Positive | None = None
    """The gain [e-/ADU]. Unset: from the header, or measured."""
    read_noise: NotNegative | None = None
    """The read noise [e-]. Unset: from the header, or measured."""
    saturation: Positive | None = None
    """The lowest saturated raw value [ADU]. Unset: from the header, or measured."""
    times: Annotated[str | None, ADDED] = None
    """A table of file names and times, with a header line such as file,start_utc."""
    channel: Annotated[Literal["R", "G", "B"] | None, ADDED] = None
    """The only colour of colour frames that is used. Unset: a run takes all, other commands G."""
    exclude: list[str] = []
    """Patterns of files to leave out."""
    keywords: dict[str, list[str] | str] = {}
    """For any quantity, header keywords to try first, as { gain = ["MYGAIN"] }."""
    kinds: dict[Kind, list[str]] = {}
    """More words for each kind of frame, as { flat = ["plano"] }."""
    files: list[FileRule] = []
    """Rules for some of the files; a later one wins."""
