"""Every setting, with its default, unit and meaning.

The section ``input`` is defined beside the code that reads headers, in `io.headers.rules`.
"""

# pydantic copies mutable defaults.
# ruff: noqa: RUF012

from datetime import date
from os import PathLike
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from crowdia.config.spans import span_of
from crowdia.io.headers.rules import Input
from crowdia.settings import ADDED, Count, Degree, Fraction, NotNegative, Positive, Settings


class Calibration(Settings):
    """Corrections of the detector."""

    blooming: Literal["both", "columns", "rows", "none"] = "both"
    """The directions in which the neighbours of a saturated pixel are flagged as bloomed."""
    linearity_limit: Positive | None = None
    """Raw values from this one on count as saturated [ADU]."""
    bias_pattern: Literal["auto", "always", "never"] = "auto"
    """Whether the pattern of the bias is subtracted; "auto" does where it is reproducible."""
    min_frames: Count = 5
    """A night with fewer biases, darks or flats borrows from the nights nearest to it."""
    mask: str | None = None
    """A FITS image of the trimmed frame's shape that is nonzero on defective pixels."""
    hot_threshold: Positive = 20.0
    """A pixel this far above the master dark's median is flagged as hot [sigma]."""
    cold_tolerance: Fraction = 0.2
    """A pixel whose response departs by this fraction from its neighbours' is defective."""
    low_counts: float | None = None
    """Pixels below this level are flagged and repaired [ADU]. Unset: none are."""
    trim_edge: Annotated[int, Field(ge=0)] = 0
    """Rows and columns cut from every edge [px]."""
    repair_radius: Annotated[int, Field(ge=0, le=30)] = 3
    """The largest half-width of the box that a bad pixel is interpolated from [px]; 0 for none."""
    pattern_frames: Annotated[int, Field(ge=0, le=10_000), ADDED] = 48
    """The frames in which bad pixels, fringes and errors of the flat are sought; 0 for none."""


class Flat(Settings):
    """Master flats."""

    kappa: Annotated[float, Field(ge=0.5)] = 3.0
    """Values further than this from the median are clipped [sigma]."""
    grow: Annotated[int, Field(ge=0, le=100)] = 4
    """Stars are masked to this distance beyond their visible edge [px]; 0 only clips pixels."""
    min_level: NotNegative = 2000.0
    """A fainter flat is left out, if three others remain [e-]."""
    min_exposure: NotNegative = 1.0
    """A shorter flat shows the shutter's pattern, and is left out if three others remain [s]."""
    max_gradient: Positive = 0.02
    """A flat whose ratio to the master has a gradient above this fraction is left out."""
    enhance: bool = True
    """Whether other nights and dome flats may improve the pixel-to-pixel part of a flat."""
    enhance_radius: Annotated[int, Field(ge=1, le=100)] = 4
    """The half-width of the box that separates the smooth flat from the pixel response [px]."""


class Cosmics(Settings):
    """Removal of cosmic rays."""

    enabled: bool = True
    """Whether cosmic rays are removed."""
    threshold: Positive = 8.0
    """The least amplitude of a Gaussian fitted to a cosmic ray [sigma]."""
    max_fwhm: Positive | None = None
    """A cosmic ray is narrower than this along one axis [px]. Unset: 0.65 FWHM, at most 1.5."""
    tracks: bool = True
    """Whether pixels too sharp for any star are cosmic rays, whatever their shape."""
    track_threshold: Positive = 6.0
    """By how much such a pixel must exceed the sharpness of any star [sigma]."""
    reference_threshold: Annotated[float, Field(ge=3, lt=1e15), ADDED] = 5.0
    """A run also removes sharp peaks and dips of this height that the reference lacks [sigma]."""


class Registration(Settings):
    """Alignment in position."""

    stars: Annotated[int, Field(ge=3, le=100_000)] = 200
    """The largest number of stars whose centroids are measured in each frame."""
    max_degree: Annotated[int, Field(ge=1, le=5)] = 3
    """The highest polynomial degree of the transform, used only if needed; 1 is affine."""


class Selection(Settings):
    """Frames that are rejected."""

    min_overlap: Fraction = 0.1
    """The least share of a frame that must lie on the reference."""
    min_signal_to_noise: Annotated[Fraction, ADDED] = 0.05
    """The lowest signal-to-noise ratio of a faint star, as a fraction of the series' median."""
    min_transparency: Fraction | None = None
    """The lowest count rate of the stars, as a fraction of the series' median. Unset: any."""
    max_elongation: Annotated[float, Field(ge=1)] | None = None
    """The largest ratio of the stars' major to their minor axis. Unset: any."""
    max_seeing: Annotated[float, Field(ge=1)] | None = None
    """The largest FWHM, as a multiple of the series' median. Unset: any."""


class Reference(Settings):
    """The reference of each field and filter."""

    grid: str | None = None
    """The input file whose trimmed pixels all positions refer to. Unset: a good frame."""
    template: Annotated[list[str], ADDED] = []
    """Images from any telescope that are the references, each as FILE or as FILTER=FILE."""
    colour_scatter: Annotated[Fraction, ADDED] = 0.02
    """The least share by which a constant source's flux differs between template and frames."""
    frames: Annotated[list[str], ADDED] = []
    """Patterns of the files that form the reference, such as those without the transient."""
    dates: Annotated[list[str], ADDED] = []
    """The same by time: "2024-05-13", "..2024-05-13" or "2025-01-01..2025-03-01" [UTC or MJD]."""
    max_frames: Count = 20
    """The largest number of frames that are stacked, apart from those that only fill gaps."""
    seeing_tolerance: NotNegative = 0.15
    """Frames whose seeing is within this fraction of the best are stacked."""
    scale_by: Literal["stars", "medians"] = "stars"
    """What sets the flux scale before stacking: stars, or the background's medians in boxes."""

    @field_validator("template", "frames", "dates", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        items = given if isinstance(given, list | tuple) else [given]
        plain = PathLike, date, int, float
        return [str(one) if isinstance(one, plain) else one for one in items if one != ""]

    @field_validator("dates")
    @classmethod
    def _readable(cls, spans: list[str]) -> list[str]:
        for span in spans:
            span_of(span)
        return spans


class Stack(Settings):
    """Frames that are stacked into one epoch."""

    by: Literal["none", "night", "window", "count"] = "none"
    """How frames are grouped. No stack spans two nights."""
    window: Positive = 30.0
    """The longest span of a stack by window [min]."""
    count: Count = 5
    """The frames in a stack by count."""
    max_seeing: Annotated[float, Field(ge=1)] = 1.5
    """A frame whose stars are wider than this multiple of the stack's median is left out."""
    reject: Annotated[bool, ADDED] = True
    """Whether `crowdia stack` leaves out what only one frame has, such as a particle's track."""


class Kernel(Settings):
    """Image subtraction."""

    radius: Annotated[int, Field(ge=3, le=64)] | None = None
    """The half-width of the convolution kernel [px]. Unset: it follows the seeing."""
    sigmas: list[Annotated[float, Field(ge=0.3, le=100)]] | None = None
    """The sigmas of the Gaussians in the kernel's basis [px]. Unset: they follow the seeing."""
    degrees: list[Annotated[int, Field(ge=0, le=10)]] = [6, 4, 2]
    """The degree of the polynomial that multiplies each Gaussian."""
    basis: Annotated[Literal["auto", "gaussian", "delta"], ADDED] = "auto"
    """Whether single pixels join the Gaussians; "auto" tries them if stars share a residual."""
    smooth: bool = True
    """Whether the kernel varies smoothly; otherwise each tile has its own."""
    tile: Annotated[int, Field(ge=16, le=1024)] | None = None
    """The side of the tiles of the kernel's fit [px]. Unset: 48, by the frame's size and seeing."""
    max_degree: Degree = 2
    """The highest polynomial degree of a smooth kernel's variation, used only if needed."""
    scale_degree: Degree = 0
    """The degree of the variation of the kernel's own flux scale across the frame."""
    local_scale: Annotated[bool, ADDED] = True
    """Whether the stars' fluxes correct that scale, and let it follow clouds and flat errors."""
    flux_scale: Annotated[Positive | None, ADDED] = None
    """A frame's flux over the reference's, if that is known. Unset: it is fitted."""
    softening: Fraction = 0.005
    """The fraction of a star's light added to its error, so that no star dominates the fit."""
    reject: Positive = 5.0
    """Star-sized residuals above this, such as variables, are left out of the fit [sigma]."""
    background: Literal["mesh", "plane"] = "mesh"
    """The background that is removed from a difference; a plane leaves extended emission."""
    mask_trails: bool = True
    """Whether a run flags satellite trails in its differences."""

    @model_validator(mode="after")
    def _one_degree_for_each_gaussian(self) -> Self:
        if not self.degrees or len(self.degrees) != len(self.sigmas or (1, 2, 3)):
            raise ValueError("give one of kernel.degrees for each of kernel.sigmas (3 if unset)")
        return self


class Detection(Settings):
    """The search for variables."""

    search: Literal["series", "frames"] = "series"
    """Whether candidates come from all epochs at once, or from Moffat fits in each."""
    threshold: Annotated[float, Field(ge=2, le=1e9)] = 5.0
    """The least significance of a source [sigma]."""
    smoothing: Literal["matched", "cross"] = "matched"
    """In one frame: a matched filter with a cut on flux, or five pixels with one on amplitude."""
    fwhm: tuple[NotNegative, Positive] = (0.5, 2.0)
    """In one frame: the limits on a source's FWHM, as multiples of the seeing."""
    beta: tuple[NotNegative, Positive] = (1.0, 50.0)
    """In one frame: the limits on a source's Moffat beta."""
    max_sources: Count = 500_000
    """The most candidates that are measured in a field; the verdict warns of weaker ones."""


class Vetting(Settings):
    """The flags of sources. Each is a cut on the column of sources.ecsv that it names."""

    max_false_discovery: Annotated[Fraction, ADDED] = 0.005
    """A source with a higher `false_discovery` is MARGINAL."""
    max_shift: Annotated[Positive, ADDED] = 0.3
    """A source with a larger `shift` is a DIPOLE [FWHM]."""
    max_widening: Annotated[Positive, ADDED] = 0.2
    """A source whose `widening` is beyond this (and 2.5 errors) is SHARP or EXTENDED."""
    max_deformation: Annotated[Positive, ADDED] = 0.55
    """So is one with a larger `deformation`."""
    min_starlike: Annotated[Fraction, ADDED] = 0.6
    """So is one whose `starlike` is below this share of its significance."""
    residual: Annotated[NotNegative, ADDED] = 0.03
    """With a `modulation` below this, such a source is the residual of a BRIGHT_STAR instead."""
    max_seeing_share: Annotated[Fraction, ADDED] = 0.3
    """So is one with as low a `modulation` and a larger `seeing_share`."""
    max_halo_share: Annotated[Fraction, ADDED] = 0.05
    """So is one below twice the threshold with a larger `seeing_share`."""
    min_edge_share: Annotated[Fraction, ADDED] = 0.004
    """So is one with a lower `edge_share`: a star at the edge has no say in the kernel."""
    max_pixel_chance: Annotated[Fraction, ADDED] = 0.3
    """A source with a larger `pixel_chance` is SHARP."""
    max_correlation: Annotated[Fraction, ADDED] = 0.7
    """A source with a larger `echo` is an ECHO, and one with a larger `mirror` a DIPOLE."""
    max_negative: Annotated[NotNegative, ADDED] = 0.15
    """A source with a larger `negative` is NEGATIVE."""
    min_confirmation: Annotated[NotNegative, ADDED] = 3.0
    """A source with a lower `confirmation` rests on one frame [sigma]."""
    spike_factor: Annotated[NotNegative, ADDED] = 1.3
    """Such a source is a SPIKE below this many times the threshold."""
    max_spike_chance: Annotated[Fraction, ADDED] = 0.02
    """It is a SPIKE too if its `pixel_chance` is larger than this."""
    min_chance: Annotated[Fraction, ADDED] = 0.01
    """A source with a lower `epoch_chance` is a SPIKE, and with a lower `track_chance` MOVING."""
    max_saturated: Annotated[Fraction, ADDED] = 0.5
    """A source with a larger `saturated` is SATURATED."""
    min_usable: Annotated[Fraction, ADDED] = 0.25
    """A source with a lower `usable`, or with under three good points, has FEW_POINTS."""


class Photometry(Settings):
    """Light curves."""

    positions: str | None = None
    """A table of positions for forced photometry: x, y or ra, dec, and optionally name."""
    psf: Literal["empirical", "moffat"] = "empirical"
    """The reference's PSF convolved with each kernel, or a Moffat fit to each epoch's stars."""
    chi_scaling: bool = False
    """Whether errors are multiplied by the reduced chi of the source's and the PSF stars' fits."""
    zero_point: float | dict[str, float] | None = None
    """The magnitude of one count of the reference, or one for each filter as { R = 25.1 }."""
    depth_frames: Annotated[int, Field(ge=0)] = 6
    """The number of epochs that get artificial stars, to measure completeness; 0 for none."""


class Output(Settings):
    """What is stored."""

    keep: Literal["all", "differences", "none"] = "all"
    """The calibrated and difference frames that are kept; others are remade when needed."""
    compress: bool = False
    """Whether those frames are compressed, with quantisation to a sixteenth of their noise."""
    decorrelate: Annotated[bool, ADDED] = False
    """Whether each difference is also written with white noise, a PSF and a significance map."""
    report: bool = True
    """Whether report.html is written."""


class Config(Settings):
    """All settings. `crowdia config` lists them."""

    input: Input = Input()
    calibration: Calibration = Calibration()
    flat: Flat = Flat()
    cosmics: Cosmics = Cosmics()
    registration: Registration = Registration()
    selection: Selection = Selection()
    reference: Reference = Reference()
    stack: Stack = Stack()
    kernel: Kernel = Kernel()
    detection: Detection = Detection()
    vetting: Vetting = Vetting()
    photometry: Photometry = Photometry()
    output: Output = Output()


PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "default": {},
    "paper": {
        "calibration": {"pattern_frames": 0},
        "flat": {"kappa": 1.0, "grow": 0},
        "cosmics": {"tracks": False, "reference_threshold": 1e9},
        "registration": {"max_degree": 1},
        "reference": {"scale_by": "medians"},
        "stack": {"reject": False},
        "kernel": {
            "radius": 10,
            "sigmas": [1.0, 3.0, 9.0],
            "basis": "gaussian",
            "smooth": False,
            "tile": 141,
            "local_scale": False,
        },
        "detection": {"search": "frames", "smoothing": "cross"},
        "photometry": {"psf": "moffat", "chi_scaling": True},
    },
}
