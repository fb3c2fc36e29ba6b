"""What is known of one detector's image in one input file."""

from enum import StrEnum
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

Kind = Literal["bias", "dark", "flat", "science", "other"]
Step = Literal["overscan", "bias", "dark", "flat", "cosmics"]
#: No CCD has this many electrons for each ADU; a higher GAIN is a CMOS camera's setting.
LARGEST_GAIN = 20.0
#: `Exposure.colours` of a frame with a plane for each colour, and of a mosaic of unknown pattern.
PLANES, UNNAMED = "RGB", "????"


def shifted_pattern(colours: str, x: int, y: int) -> str:
    """A mosaic's pattern, as it is at pixel (`x`, `y`)."""
    if len(colours) != len(UNNAMED):
        return colours
    return "".join(colours[site ^ (2 * (y % 2) + x % 2)] for site in range(4))


class Origin(StrEnum):
    """Where a quantity came from. The values are stored and shown, and never change."""

    UNKNOWN = ""
    #: Header cards. `Exposure.sources` holds their keywords in place of this value.
    HEADER = "header"
    SETTING = "setting"
    TABLE = "input.times"
    #: Of a gain of 1: the header says that the pixels are in electrons.
    UNIT = "BUNIT"
    ASSUMED = "assumed"
    FLATS = "measured from flats"
    SKY = "measured from the sky"
    BIASES = "measured from biases"
    DARKS = "measured from darks"
    OVERSCAN = "measured from the overscan"
    CLIPPED_STARS = "measured from clipped stars"
    #: Of `Exposure.done`, where no card tells of a step but the file has an error extension.
    HAS_ERRORS = "guessed, since it has errors"

    @classmethod
    def of(cls, source: str | None) -> "Origin":
        """The kind of a value of `Exposure.sources`."""
        try:
            return cls(source or "")
        except ValueError:
            return cls.HEADER


class Section(NamedTuple):
    """Pixels from `x0` and `y0` up to, but without, `x1` and `y1`."""

    x0: int
    x1: int
    y0: int
    y1: int
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> Self:
        return cls(0, shape[1], 0, shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def fits(self, shape: tuple[int, ...]) -> bool:
        return self.x1 <= shape[1] and self.y1 <= shape[0]

    def holds(self, other: "Section") -> bool:
        return (
            self.x0 <= other.x0
            and other.x1 <= self.x1
            and self.y0 <= other.y0
            and other.y1 <= self.y1
        )

    def moved(self, x: int, y: int) -> Self:
        return self._replace(x0=self.x0 + x, x1=self.x1 + x, y0=self.y0 + y, y1=self.y1 + y)

    def overlaps(self, other: "Section") -> bool:
        return (
            self.x0 < other.x1 and other.x0 < self.x1 and self.y0 < other.y1 and other.y0 < self.y1
        )

    def __str__(self) -> str:
        return f"[{self.x0 + 1}:{self.x1},{self.y0 + 1}:{self.y1}]"


class Record(BaseModel):
    """A value that cannot change, and that goes to JSON and back."""

    model_config = ConfigDict(frozen=True)

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Amplifier(Record):
    """One image HDU. The gain is in e-/ADU, the read noise in e- and the saturation in ADU."""

    hdu: int
    shape: tuple[int, int]
    data: Section
    overscan: Section | None
    #: Where `data` goes in the assembled frame.
    place: Section
    gain: float | None
    read_noise: float | None
    saturation: float | None
    #: The highest value that the file's integers can hold.
    ceiling: float | None
    error_hdu: int | None = None
    mask_hdu: int | None = None

    @property
    def corner(self) -> tuple[int, int]:
        """The pixel (x, y) of this image at which the assembled frame would begin."""
        data, place = self.data, self.place
        x = data.x1 - 1 + place.x0 if place.flip_x else data.x0 - place.x0
        return x, data.y1 - 1 + place.y0 if place.flip_y else data.y0 - place.y0


class Exposure(Record):
    path: str
    #: Empty unless the file holds several detectors.
    detector: str
    kind: Kind
    #: Whether a flat is of a screen or a lamp, not of the sky.
    dome: bool
    field: str
    filter: str
    #: Whether a calibration frame is combined from several.
    master: bool
    instrument: str
    #: The camera's settings, by keyword.
    readout: dict[str, str]
    #: Of the detector, in the header's unit.
    temperature: float | None
    binning: tuple[int, int] | None
    #: The detector pixel (x, y) at which a subframe begins.
    origin: tuple[int, int] | None
    amplifiers: tuple[Amplifier, ...]
    seconds: float | None
    #: Mid-exposure, UTC.
    mjd: float | None
    #: As `mjd`, or the bare date if that is all there is.
    day: float | None
    #: The seconds from its start to its end, with any gaps.
    elapsed: float | None = None
    #: The correction of the camera's clock that `mjd` includes, in seconds.
    clock: float = 0.0
    #: Whether settings bear on `mjd`, so that the file alone does not fix it.
    time_is_given: bool = False
    #: The pointing in degrees, ICRS.
    ra: float | None
    dec: float | None
    done: tuple[Step, ...]
    #: A bias level in ADU that the header states, or that was inferred from the noise.
    pedestal: float = 0.0
    #: Whether the camera's frames share a pattern of warm pixels or of the response. It adds to
    #: the scatter of one frame, but not to that of a series.
    patterned: bool = False
    #: Of a colour camera: `PLANES`, or the first four pixels of the assembled mosaic in the order
    #: in which they are stored, as GRBG. A colour that is not known is a question mark.
    colours: str = ""
    #: The one of those that this exposure stands for, and its name as a filter, as TG.
    channel: str = ""
    band: str = ""
    #: Whether the first row is the bottom one, if the header says.
    bottom_up: bool | None = None
    #: For each quantity, the keyword, setting or measurement that gave it. These are for
    #: people to read; code asks `origin_of`.
    sources: dict[str, str]
    #: Warnings and guesses.
    notes: tuple[str, ...]
    #: The size and date that the file must have while this run reads it. It is not stored.
    stamp: tuple[int, int] | None = Field(default=None, exclude=True)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the assembled and trimmed frame."""
        places = [amplifier.place for amplifier in self.amplifiers]
        return max(place.y1 for place in places), max(place.x1 for place in places)

    @property
    def is_mosaic(self) -> bool:
        return self.colours not in ("", PLANES)

    @property
    def channels(self) -> list[str]:
        """The colours that can be had. Green leads, since it has the most light."""
        return [channel for channel in "GBR" if channel in self.colours]

    @property
    def calibrated_shape(self) -> tuple[int, int]:
        """One colour of a mosaic has a pixel for each cell of 2 x 2."""
        height, width = self.shape
        return (height // 2, width // 2) if self.is_mosaic else (height, width)

    @property
    def has_errors(self) -> bool:
        return self.amplifiers[0].error_hdu is not None

    @property
    def has_overscan(self) -> bool:
        return self.amplifiers[0].overscan is not None

    def mean(self, quantity: Literal["gain", "read_noise", "saturation"]) -> float | None:
        """The mean over the amplifiers, if each has a value."""
        values = [getattr(amplifier, quantity) for amplifier in self.amplifiers]
        return None if None in values else float(sum(values) / len(values))

    def origin_of(self, quantity: str) -> Origin:
        return Origin.of(self.sources.get(quantity))

    def reads_like(self, other: "Exposure") -> bool:
        """Whether the camera's settings agree, as far as both headers give them."""
        return all(other.readout.get(key, value) == value for key, value in self.readout.items())

    def noting(self, *notes: str) -> Self:
        return self.but(notes=tuple(dict.fromkeys((*self.notes, *notes))))
