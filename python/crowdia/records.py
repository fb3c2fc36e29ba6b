"""The frozen records that the layers hand each other, and that `_core` reads by field name.

Positions and widths are in pixels. A shape is rows and columns.
"""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Image: TypeAlias = NDArray[np.float32]
Cube: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.uint16]
Floats: TypeAlias = NDArray[np.float64]
PathLike: TypeAlias = str | os.PathLike[str]
Shape: TypeAlias = tuple[int, int]

#: The FWHM that is assumed for a frame without stars.
USUAL_FWHM = 3.0
#: The step that makes a frame of one colour of a mosaic, with a pixel for each cell of 2 x 2.
CELLS = "cells"


class Pixels(Protocol):
    """A `Frame`, or its `Planes`."""

    @property
    def data(self) -> Image: ...
    @property
    def error(self) -> Image: ...
    @property
    def mask(self) -> Mask: ...
    @property
    def white_error(self) -> Image | None: ...


@dataclass(frozen=True)
class Planes:
    """The pixels of a frame."""

    data: Image
    error: Image
    mask: Mask
    #: Present once neighbours are correlated: the error of white noise of the same power.
    white_error: Image | None = None


@dataclass(frozen=True)
class Meta:
    """What a frame carries besides its pixels."""

    #: The original header, as FITS cards.
    cards: str = ""
    steps: tuple[str, ...] = ()
    #: The typical relative error of the flat, and the error in ADU of the bias and the dark.
    #: Frames that put a star on the same pixels share both.
    flat_error: float = 0.0
    zero_error: float = 0.0
    #: The `Warp.coefficients` that the frame was resampled with.
    transform: list[list[float]] | None = None


class Seeing(NamedTuple):
    """The FWHM of stars along their major and their minor axis."""

    major: float
    minor: float

    @property
    def fwhm(self) -> float:
        """That of a round star of the same area."""
        return math.sqrt(self.major * self.minor)


@dataclass(frozen=True)
class Stars:
    """The stars of a frame, brightest first, from fits of a Gaussian or of their own shape."""

    x: Floats
    y: Floats
    flux: Floats
    #: One sigma of either coordinate.
    position_error: Floats
    #: The FWHM along each axis.
    major: Floats
    minor: Floats
    #: Their typical widths; None without stars.
    seeing: Seeing | None
    shape: Shape

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def positions(self) -> Floats:
        """Rows of x and y."""
        return np.column_stack([self.x, self.y])

    @property
    def fwhm(self) -> float:
        return self.seeing.fwhm if self.seeing else USUAL_FWHM

    @property
    def table(self) -> Floats:
        """As they are stored: a row for each star, with the six fields in their order."""
        return np.column_stack(
            [self.x, self.y, self.flux, self.position_error, self.major, self.minor]
        )

    @classmethod
    def from_table(cls, table: Floats, seeing: Any, shape: Any) -> Self:
        """The inverse of `table`. The pairs `seeing` and `shape` may be lists, as in JSON."""
        x, y, flux, position_error, major, minor = table.T
        seeing = Seeing(*seeing) if seeing else None
        return cls(x, y, flux, position_error, major, minor, seeing, (shape[0], shape[1]))


@dataclass(frozen=True)
class Warp:
    """The map between a frame's pixels and a reference's. The public `Transform` wraps it."""

    #: The polynomials that give the frame's x and y. Their terms are 1, u, v, u^2, uv, v^2, ...,
    #: where u and v run from -1 to 1 across the reference.
    coefficients: list[list[float]]
    #: The reference's.
    shape: Shape
    #: The number of stars that were fitted, and their RMS distance from the fit.
    stars: int = 0
    residual: float = 0.0
    #: The median flux of those stars in the frame over that in the reference.
    flux_ratio: float = 1.0
    #: The reference's WCS, as FITS cards.
    wcs: str = ""


@dataclass(frozen=True)
class Alignment:
    """``scale * frame + offset`` matches another frame. The errors are common to all pixels."""

    scale: float
    scale_error: float
    offset: float
    offset_error: float


@dataclass(frozen=True)
class StackMember:
    """A frame of a stack: its number among those offered, and how its fluxes were aligned."""

    number: int
    meta: Meta
    alignment: Alignment


@dataclass(frozen=True)
class Moffat:
    """The profile ``(1 + (xx dx^2 + 2 xy dx dy + yy dy^2) / beta) ^ -beta``."""

    xx: float
    xy: float
    yy: float
    beta: float


@dataclass(frozen=True)
class Psf:
    """A Moffat profile, and a table of what real stars add to it."""

    moffat: Moffat
    table: Cube
    #: The frame's.
    shape: Shape
    #: Whether an epoch's PSF is this one convolved with the epoch's kernel.
    of_reference: bool
    #: The reduced chi-square about the Moffat of the bright star that fits it best.
    chi2: float = 1.0


@dataclass(frozen=True)
class BasisComponent:
    """Some functions of a kernel's basis. The core's ``ois/profiles.rs`` defines the families.

    A "gaussian" has the sigma `width`, and is multiplied by each monomial up to `degree`.
    A "delta" is a mesh of single pixels that lie `width` apart, with `degree` steps to each side.
    """

    family: str
    width: float
    degree: int


@dataclass(frozen=True)
class Basis:
    """The functions of which a kernel is a sum, on a square of side ``2 * radius + 1``."""

    radius: int
    components: tuple[BasisComponent, ...]


@dataclass(frozen=True)
class KernelFit:
    """How a kernel is fitted. The settings of the section ``kernel`` say what these mean."""

    tile: int
    #: None gives each tile a kernel of its own.
    max_degree: int | None
    scale_degree: int
    softening: float
    fwhm: float
    #: A floor on the reference's errors, by which the fit is weighted.
    least_error: float
    reject: float
    #: Whether the background is a plane, and not a mesh.
    plane: bool
    local_scale: bool
    flux_scale: float | None = None
    #: Whether a smooth kernel is fitted to stamps, each with a flux of its own.
    few_stars: bool = False
    #: Whether the reference is a template, whose band may differ.
    template: bool = False


@dataclass(frozen=True)
class Kernel:
    """What convolves the reference into a frame of `shape`."""

    #: The coefficients of 1, x, y, x^2, ..., or the kernel of each tile of side `tile`.
    planes: Cube
    tile: int | None
    shape: Shape


@dataclass(frozen=True)
class DifferenceNoise:
    """What the errors of a difference's single pixels do not tell."""

    #: The rise of a pixel's variance with its value: the inverse of the effective gain.
    slope: float
    #: The correlation of neighbours by resampling: 0 for none, near 1 after half a pixel's shift.
    smoothing: float
    #: The sigma of the Gaussian with which the frame was smoothed before subtraction, or 0.
    blur: float
    #: The reference's variance over the frame's.
    reference_share: float


@dataclass(frozen=True)
class Mismatch:
    """The starlight that was subtracted from a frame, and how well it matched."""

    #: How much of that light is misplaced; the core's ``difference/mismatch.rs`` defines them.
    flow: float
    shift: float
    pixel: float
    #: A code c stands for ``unit * (exp(c / 20) - 1)`` above the sky, in the reference's units.
    starlight: NDArray[np.uint8]
    unit: float
    #: Two planes of cells that cover the frame: the local flux scale over the frame's, and its
    #: relative error. None if the kernel alone has set the scale.
    transparency: Cube | None
    #: The share of a flux by which the PSF may misjudge it, where no star has shown that.
    psf_error: float = 0.0
    #: The relative error of the kernel's sum, where a few stars have given it.
    sum_error: float = 0.0


@dataclass(frozen=True)
class DifferenceRecord:
    """All that a `Difference` consists of."""

    planes: Planes
    meta: Meta
    flux_scale: float
    kernel: Kernel
    noise: DifferenceNoise
    psf: Psf
    #: The first release stored none.
    mismatch: Mismatch | None


@dataclass(frozen=True)
class Comparison:
    """A frame in the detector's pixels, the same after `warp`, and the difference of that."""

    frame: Planes
    aligned: Planes
    difference: DifferenceRecord
    warp: Warp
    #: No star's light changes faster from pixel to pixel than that of a star of this FWHM.
    fwhm: float
    #: The sigmas from which anything sharper is a hit; None if hits are left.
    threshold: float | None


@dataclass(frozen=True)
class Pattern:
    """What stays in the detector's pixels: from one to the next, and on larger scales."""

    fine: Image
    coarse: Image


class Amplitudes(NamedTuple):
    """How much a frame has of each part of a `Pattern`."""

    fine: float
    coarse: float


@dataclass(frozen=True)
class ReferenceRecord:
    """All that a reference consists of."""

    planes: Planes
    meta: Meta
    stars: Stars
    psf: Psf


@dataclass(frozen=True)
class Quality:
    """How well a subtraction went, from its pulls: the pixels without a flag over their errors."""

    #: The robust scatter of the pulls: one if the errors are right, and NaN without pixels.
    pixel_scatter: float
    #: The share of the star-sized cells that are over four sigma from zero.
    outliers: float
    #: The number of separate residuals among those cells.
    patches: int
    #: The histogram of the pulls, between the ``PULL_EDGES`` of the module that measures it.
    pulls: NDArray[np.int64]


@dataclass(frozen=True)
class Points:
    """Fits of the PSF to differences, in arrays of one shape. NaN where there are no data."""

    flux: Floats
    #: From the frame's noise alone.
    error: Floats
    #: Reduced, within one FWHM.
    chi2: Floats
    #: The share of the profile's weight that lies on measured pixels.
    coverage: Floats
    #: The `Flag` bits of the pixels within one FWHM.
    pixel_flags: Mask
    #: The flux times the light's offset from the position.
    shift_x: Floats
    shift_x_error: Floats
    shift_y: Floats
    shift_y_error: Floats
    #: The flux times the fraction by which the light is wider than the PSF.
    widening: Floats
    widening_error: Floats


@dataclass(frozen=True)
class Epochs:
    """What light curves need of their epochs: a value for each, in order of time."""

    #: The number of the filter.
    band: NDArray[np.intp]
    mjd: Floats
    fwhm: Floats
    #: Whether its subtraction left residuals all over.
    poor: NDArray[np.bool_]
    #: The error of a faint source.
    error: Floats
    #: The excess scatter that each point's error gains: a flux, and a fraction of the starlight.
    added: Floats
    fraction: Floats
    #: How many of them, at the end, stand for templates: each says that its filter's fluxes were
    #: once zero. They are tested with the others, and are no points of a light curve.
    anchors: int = 0

    @property
    def observed(self) -> int:
        """The number of the others."""
        return len(self.mjd) - self.anchors


@dataclass(frozen=True)
class Maps:
    """The flux of a point source at each row, column and epoch, as `_core.Map` codes it."""

    pull: NDArray[np.int16]
    root: NDArray[np.uint8]


@dataclass(frozen=True)
class MapNotes:
    """What is stored beside `Maps`. The last axis is the epochs', except in the starlight."""

    #: See `_core.Map`.
    unit: Cube
    response: Cube
    #: The flux and its inverse error at places all over the maps, and the starlight there.
    places: Cube
    place_light: Cube
    #: The same for the brightest stars: in the maps, and by photometry.
    on_stars: Cube
    stars: Cube
    star_light: Cube


@dataclass(frozen=True)
class Tile:
    """A part of the maps of all epochs. The last axis is the epochs', filter by filter."""

    pull: NDArray[np.int16]
    root: NDArray[np.uint8]
    unit: Floats
    #: A flux has the variance ``(factor error)^2 + (fraction starlight)^2``.
    factor: Floats
    fraction: Floats
    #: With the filters in place of the epochs.
    starlight: Cube
    response: Cube
    fwhm: float
    #: Artificial sources and their fluxes. If there are any, only their surroundings are searched.
    added_at: Floats
    added_flux: Image
