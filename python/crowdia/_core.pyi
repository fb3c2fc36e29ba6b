"""The native module.

What goes in is a record of `crowdia.records`, read by field name. What only comes out is one of
the frozen classes here, with an array for each field if it describes many items. Positions are
rows of x and y. A function that changes a frame gives new planes, and leaves its input alone.
Under a limit on memory, one that would have no room to work raises `MemoryError`.
"""

from collections.abc import Sequence
from typing import Final, Self, final

import numpy as np
from numpy.typing import NDArray

from crowdia.records import (
    Alignment,
    Amplitudes,
    Basis,
    Comparison,
    Cube,
    DifferenceNoise,
    DifferenceRecord,
    Epochs,
    Floats,
    Image,
    Kernel,
    KernelFit,
    Mask,
    Mismatch,
    Moffat,
    Pattern,
    Pixels,
    Planes,
    Points,
    Psf,
    Quality,
    Seeing,
    StackMember,
    Stars,
    Tile,
    Warp,
)

FWHM_PER_SIGMA: Final[float]

def set_threads(threads: int) -> int: ...
def work_alone(alone: bool) -> None: ...

# Storage
def swap_bytes(bytes: NDArray[np.uint8], size: int) -> None: ...
def datasum(bytes: NDArray[np.uint8]) -> int:
    """The ones' complement sum of the FITS standard, as if zeros completed the last word."""

def unrice(
    heap: NDArray[np.uint8],
    places: Sequence[Sequence[int]],
    pixels: tuple[int, int],
    bits: int,
    block: int,
) -> NDArray[np.uint32]: ...

# Statistics
@final
class ClippedStats:
    """Of the values that clipping has left."""

    mean: Final[float]
    sigma: Final[float]
    count: Final[int]

@final
class Levels:
    """The median of a frame, the robust sigma about it, and the typical error of a pixel."""

    median: Final[float]
    scatter: Final[float]
    error: Final[float]

@final
class NoiseCurve:
    """The variance of single pixels in bins of rising level, and the pixels in each bin."""

    level: Final[Floats]
    variance: Final[Floats]
    pixels: Final[Floats]

@final
class SkyNoise:
    """The variance of the faint pixels, and that of white noise with their large-scale power."""

    pixel: Final[float]
    white: Final[float]
    #: The relative standard error of `white`.
    uncertainty: Final[float]
    #: The means of those pixels' values, of their values up to zero, and of their white variances.
    level: Final[float]
    below_zero: Final[float]
    stated: Final[float]

@final
class NoiseCells:
    """Small squares of a frame, and a noise image in them."""

    #: The median of the noise image, and a multiple of the frame's measured variance.
    value: Final[Floats]
    roughness: Final[Floats]
    #: The noise image and the frame's own variance at the brightest pixel, over their medians.
    rise: Final[Floats]
    expected_rise: Final[Floats]

@final
class Lattices:
    """How light falls on the four lattices of a mosaic, in the order of a Bayer pattern."""

    #: The sky of each, and the standard error of one of those.
    levels: Final[list[float]]
    error: Final[float]
    #: For each of the brightest stars, the share of its light on each.
    shares: Final[list[list[float]]]

def lattices(frame: Pixels) -> Lattices | None: ...
def remove_mosaic_hits(frame: Pixels, sites: Sequence[int], threshold: float) -> Planes: ...
def sum_of_lattices(frame: Pixels, sites: Sequence[int]) -> Planes: ...
def sanitise(frame: Pixels) -> Planes: ...
def clipped_stats(values: NDArray[np.float32], kappa: float) -> ClippedStats: ...
def typical_error(frame: Pixels) -> float: ...
def levels(frame: Pixels) -> Levels: ...
def noise_curve(frame: Pixels) -> NoiseCurve: ...
def clip_level(frame: Pixels) -> float | None: ...
def peak_level(frame: Pixels) -> float: ...
def sky_noise(frame: Pixels, tiles: int) -> SkyNoise | None: ...
def correct_errors(
    frame: Pixels,
    *,
    scale: float,
    constant: float,
    slope: float,
    least: float,
    sky: float,
    pixel_share: float,
) -> Planes: ...
def noise_cells(frame: Pixels, image: Image) -> NoiseCells: ...
def errors_from_image(
    frame: Pixels, image: Image, *, power: int, scale: float, sky: float | None, pixel_share: float
) -> Planes:
    """The white variance is ``scale * image**power``, plus that of any light above a `sky`."""

# Calibration
def from_raw(frame: Pixels, saturation: float, level: float, error: float) -> Planes: ...
def error_from_variance(values: Floats, inverse: bool) -> Image: ...
def flag_padding(frame: Pixels) -> Mask | None:
    """The new flags, if another program has filled the frame's edges with zeros."""

def flag_defects(frame: Pixels, defects: NDArray[np.bool_]) -> Mask: ...
def relative_error(flat: Pixels) -> float: ...
def flag_blooming(frame: Pixels, along_y: bool, along_x: bool) -> Planes: ...
def add_noise(frame: Pixels, gain: float, read_noise: float) -> Planes: ...
def subtract_master(frame: Pixels, master: Pixels, factor: float) -> Planes: ...
def divide(frame: Pixels, flat: Pixels) -> Planes: ...
def rescale(frame: Pixels, scale: float, offset: float) -> Planes: ...
def flag_low_counts(frame: Pixels, level: float) -> Planes: ...
def flag_hot(dark: Pixels, threshold: float) -> Planes: ...
def flag_cold(flat: Pixels, tolerance: float, least: float) -> Planes: ...
def pixel_response(flat: Pixels, radius: int) -> Planes: ...
def enhance(flat: Pixels, response: Pixels, radius: int) -> Planes: ...
def repair(frame: Pixels, max_radius: int) -> Planes: ...
def remove_cosmics(
    frame: Pixels,
    *,
    seeing: tuple[float, float],
    max_fwhm: float,
    threshold: float,
    track_threshold: float | None,
    gain: float | None,
) -> Planes: ...

# Masters
@final
class ZeroPattern:
    """A master bias or dark without its noise, and the `parts` that it has besides its level.

    They are some of "columns", "rows", "blocks" and "pixels".
    """

    planes: Final[Planes]
    parts: Final[list[str]]

@final
class CentralLevel:
    """The median of a flat's central quarter, NaN if none is usable, and a pixel's error there."""

    level: Final[float]
    noise: Final[float]

@final
class FlatFlaws:
    """What a control frame says against its flat."""

    #: The highest value of its smooth surface less the lowest.
    gradient: Final[float]
    #: Its holes that most other control frames do not have, in cells.
    own_holes: Final[int]
    #: The holes of most control frames at which this one is the highest.
    holes_caused: Final[int]

def zero_level(master: Pixels) -> Planes: ...
def noise_of_mean(first: Pixels, last: Pixels, count: int) -> Image: ...
def zero_pattern(master: Pixels, noise: Image) -> ZeroPattern | None:
    """None if nearly all of the master is real."""

def central_level(flat: Pixels) -> CentralLevel: ...
def control_frame(flat: Pixels, master: Pixels, factor: int) -> Planes: ...
def inspect_controls(controls: Sequence[Pixels]) -> list[FlatFlaws]: ...

# Calibration from the series
@final
class Corrected:
    """An aligned frame and its difference after a correction, and the pixels of its hits."""

    aligned: Final[Planes]
    difference: Final[Planes]
    hits: Final[int]

@final
class SurveyRound:
    #: The pattern with its error and its defects; and for each fold, what the others give.
    whole: Final[Planes]
    folds: Final[list[Pattern]]
    #: The fine part's share of a pixel's starlight: one over the sky for an error of the flat.
    response: Final[float]
    #: The variance that the pattern gives to a faint star's flux, over that from the noise.
    excess: Final[float]

@final
class Survey:
    """Frames are admitted once. A round adds all of them to the sky, and then to the detector."""

    def __new__(cls, detector: tuple[int, int], grid: tuple[int, int], folds: int) -> Self: ...
    def admit(self, of: Comparison) -> Planes: ...
    def add_to_sky(
        self, residual: Pixels, warp: Warp, scale: float, amplitudes: Amplitudes
    ) -> None: ...
    def add_to_detector(
        self, residual: Pixels, warp: Warp, scale: float, fold: int, expected: float
    ) -> Amplitudes: ...
    def end_round(self) -> SurveyRound: ...

def correct(of: Comparison, pattern: Pattern | None) -> Corrected | None:
    """None if the frame has no hit, and nothing significant is left of the pattern."""

def remove_pattern(
    frame: Pixels, pattern: Pattern, whole: Pixels, amplitudes: Amplitudes, response: float
) -> Planes: ...

# Stacks
def flagged_share(frame: Pixels, flags: int, step: int) -> float:
    """The share of the pixels that have any of `flags`, in every `step`th row and column."""

def weight(frame: Pixels) -> float:
    """The inverse of the typical variance, or zero if no pixel is usable."""

def set_aside_artefacts(
    frames: Sequence[Pixels], weights: Sequence[float], widths: Sequence[float], median: Pixels
) -> list[Planes]:
    """Flag what only one frame has. `widths` are the minor FWHM of each frame's stars."""

def fill_gaps(frame: Pixels, other: Pixels) -> Planes: ...
def add_measured(frame: Pixels, correction: Pixels) -> Planes: ...
def add_shared_errors(
    mean: Pixels,
    members: Sequence[StackMember],
    shares: Sequence[float],
    probes: Floats,
    fwhm: float,
) -> Planes: ...
def set_aside_stars(flat: Pixels, master: Pixels, grow: int) -> Planes: ...
def set_aside_intruders(frame: Pixels, centre: Pixels, slack: float, grow: int) -> Planes: ...
def combine(
    frames: Sequence[Pixels], weights: Sequence[float], *, kappa: float, keep_saturated: bool
) -> Planes: ...

# Alignment
def find_stars(frame: Pixels, most: int, undersampled: bool = False) -> Stars: ...
def anchor(template: Pixels, difference: DifferenceRecord, fwhm: float) -> Planes:
    """Zeros with the template's errors, raised wherever the difference scatters more."""

def smoothing(frame: Pixels) -> float:
    """See `DifferenceNoise`."""

def point_sources(frame: Pixels, among: Stars) -> Stars:
    """Those that are neither galaxies nor blends."""

def sharper_by(frame: Pixels, reference: Pixels, positions: Floats) -> tuple[float, float] | None:
    """Where the frame is most sharper: the variance that it lacks, and the ratio of the widths."""

def average(frame: Pixels, warp: Warp, blur: float) -> Planes:
    """As `resample` by averages, with a Gaussian of at least this sigma in the grid's pixels."""

def register(frame: Stars, reference: Stars, max_degree: int, hint: Warp | None) -> Warp: ...
def map_points(warp: Warp, positions: Floats, to_reference: bool) -> Floats: ...
def resample(frame: Pixels, warp: Warp) -> Planes: ...
def scale_by_medians(frame: Pixels, standard: Pixels) -> Alignment: ...
def scale_by_stars(
    frame: Pixels, standard: Pixels, positions: Floats, radius: float
) -> Alignment: ...

# Subtraction
@final
class Subtracted:
    """A difference in the reference's units, with the `Kernel.planes` that gave it."""

    planes: Final[Planes]
    kernel_planes: Final[Cube]
    flux_scale: Final[float]
    noise: Final[DifferenceNoise]
    mismatch: Final[Mismatch]
    #: How far from their centres the bright stars all leave the same residual, if they do.
    common_reach: Final[int | None]
    #: A row for each measured star of the reference: x, y, the logarithm of its flux in the
    #: frame over that in the reference, and the variance of that.
    ratios: Final[Floats]
    #: Where stars are few: the sources that give the flux scale, apart from a lone star.
    witnesses: Final[int | None]

@final
class Trails:
    """A frame with its satellite trails flagged, and their number."""

    planes: Final[Planes]
    count: Final[int]

@final
class MoffatFits:
    """``sky + amplitude *`` a `Moffat` at (x, y), for each stamp. NaN where the fit failed."""

    sky: Final[Floats]
    amplitude: Final[Floats]
    x: Final[Floats]
    y: Final[Floats]
    xx: Final[Floats]
    xy: Final[Floats]
    yy: Final[Floats]
    beta: Final[Floats]

@final
class Subtractor:
    def __new__(cls, reference: Pixels, stars: Floats, basis: Basis, fit: KernelFit) -> Self: ...
    def subtract(self, frame: Pixels, fwhm: float, blur: float) -> Subtracted: ...

@final
class Changes:
    """The chi-square of a constant star at every pixel, summed over differences."""

    def __new__(cls, starlight: Image) -> Self: ...
    def add(self, difference: Pixels, fwhm: float) -> None: ...
    def variables(self) -> Floats: ...

@final
class VariableStacks:
    """The sums of a confused reference's differences around some variables."""

    def __new__(cls, reference: Pixels, stars: Stars, positions: Floats) -> Self: ...
    def add(self, difference: DifferenceRecord) -> None: ...
    def psf(self) -> Psf: ...

def confusion_error(frame: Pixels, stars: Stars) -> float | None:
    """If most `stars` are blends, the relative error of the PSF's flux from the others."""

def psf_seeing(frame: Pixels, psf: Psf) -> Seeing: ...
def divide_stars(frame: Pixels, cells: Image) -> Planes:
    """The frame's light above the sky, divided by factors that are given in equal cells."""

def decorrelate(
    difference: DifferenceRecord, fwhm: float
) -> tuple[Planes, Image, NDArray[np.float32]]:
    """The frame with white noise, its significance, and its PSFs by row and column."""

def kernel_at(kernel: Kernel, x: float, y: float) -> Image: ...
def flag_trails(frame: Pixels) -> Trails: ...
def measure_psf(
    frame: Pixels, stars: Stars, table_degree: int | None, of_reference: bool
) -> Psf: ...
def round_moffat(fwhm: float, beta: float) -> Moffat: ...
def add_stars(frame: Pixels, psf: Psf, positions: Floats, fluxes: Floats, seed: int) -> Planes: ...
def fit_moffats(stamps: Cube, errors: Cube, fwhm: float) -> MoffatFits: ...
def seeing(difference: DifferenceRecord) -> Seeing: ...

PULL_REACH: Final[float]
AFFINE_STARS: Final[int]
FEW_STARS: Final[int]
PULL_BINS: Final[int]

def measure_quality(difference: Pixels, fwhm: float) -> Quality: ...
def cut_stamps(
    difference: Pixels, kernel: Kernel, reference: Pixels, positions: Floats, radius: int
) -> NDArray[np.float32]: ...

# Photometry

@final
class Fluxes:
    """NaN where the frame has no measured pixel."""

    flux: Final[Floats]
    error: Final[Floats]

def measure(difference: DifferenceRecord, positions: Floats, neighbours: Floats) -> Points: ...
def point_flags(points: Points) -> NDArray[np.int16]: ...
def deblend(frame: Pixels, psf: Psf, positions: Floats) -> Fluxes: ...
def variance_removed_by_sky_fit(difference: DifferenceRecord) -> float:
    """How much less a faint flux scatters because photometry fits the local sky with it.

    It is a variance, in units of the flux's photon variance. The search fits no sky, so this much
    of its ``Excess.factor ** 2`` is not in the light curves.
    """

# Variability
@final
class Detections:
    """Moffat fits, most significant first. `major` and `minor` are FWHM."""

    x: Final[Floats]
    y: Final[Floats]
    significance: Final[Floats]
    amplitude: Final[Floats]
    major: Final[Floats]
    minor: Final[Floats]
    beta: Final[Floats]

def detect(
    difference: DifferenceRecord,
    *,
    matched: bool,
    threshold: float,
    fwhm: tuple[float, float],
    beta: tuple[float, float],
) -> Detections: ...
def starlight(frame: Pixels, fwhm: float, compact: bool = False) -> Image: ...
def track_chances(
    positions: Floats, epoch: list[int], time: Floats, flux: Floats, fwhm: float, area: float
) -> list[float]: ...
def pairs(positions: Floats, radius: float) -> list[tuple[int, int]]:
    """The numbers of any two positions that are within `radius`, in both orders."""

def nearest(among: Floats, positions: Floats, radius: float) -> list[int]:
    """For each position the number of the nearest `among` within `radius`, or -1."""

#: The null lists its peaks from this contrast on. Sources closer than this many FWHM are one.
FAINTEST_CONTRAST: Final[float]
SAME_SOURCE: Final[float]

@final
class Map:
    """The flux that a point source would have at each pixel of a difference."""

    #: 128 times the signed root of the flux over its error; the inverse error in steps of `unit`.
    pull: Final[NDArray[np.int16]]
    root: Final[NDArray[np.uint8]]
    unit: Final[float]
    #: What a source of unit flux on its central pixel adds to the fluxes.
    response: Final[Image]

def filtered_map(difference: DifferenceRecord, radius: int) -> Map: ...
def decode_maps(
    pull: NDArray[np.int16], root: NDArray[np.uint8], unit: list[float]
) -> tuple[Image, Image]:
    """The flux and its inverse error, from codes with a column for each epoch."""

@final
class Tests:
    """The tests of variability that some epochs allow."""

    def __new__(cls, epochs: Epochs) -> Self: ...

def search_tile(tile: Tile, tests: Tests, floor: float, seed: int | None) -> tuple[Floats, Floats]:
    """The peaks above `floor` and, with a `seed`, those of the null. Each is a row of x, y, the
    contrast, and the number of the epoch if one alone makes it, or else -1."""

# Light curves. An array has a row for each source, and a column for each epoch if it is of points.
@final
class WeightedCurves:
    """Light curves as the tests of variability see them."""

    #: Of each point: its `PointFlag` bits, and its quoted error.
    flags: Final[NDArray[np.int16]]
    flux_err: Final[Floats]
    #: The inverse variance, and zero for a point that is not tested. A misfit is, since its shape
    #: is what reveals an artefact.
    weight: Final[Floats]
    #: The flux less the weighted mean of its filter; and the same with less noise.
    change: Final[Floats]
    denoised: Final[Floats]
    #: Of each source: its tested points, less one for each filter.
    degrees_of_freedom: Final[NDArray[np.int64]]

@final
class Vetting:
    """Columns of ``sources.ecsv``, which the core's ``variability/curve/vetting.rs`` defines."""

    shift: Final[Floats]
    widening: Final[Floats]
    widening_err: Final[Floats]
    deformation: Final[Floats]
    seeing_share: Final[Floats]
    modulation: Final[Floats]
    starlike: Final[Floats]
    confirmation: Final[Floats]
    brevity: Final[Floats]
    negative: Final[Floats]
    saturated: Final[Floats]
    usable: Final[Floats]

@final
class CurveStatistics:
    """Columns of ``sources.ecsv``, and the number of the epoch whose time is `peak_mjd`."""

    points: Final[NDArray[np.int64]]
    chi2: Final[Floats]
    band: Final[NDArray[np.int64]]
    rms: Final[Floats]
    amplitude: Final[Floats]
    von_neumann: Final[Floats]
    peak_epoch: Final[NDArray[np.int64]]
    peak_mjd: Final[Floats]

@final
class Scatter:
    """Columns of ``constant_stars.ecsv``, and the number of `points` without a flag."""

    points: Final[NDArray[np.int64]]
    scatter: Final[Floats]
    flux_err: Final[Floats]
    photon_err: Final[Floats]
    rms: Final[Floats]

@final
class Periods:
    """Columns of ``sources.ecsv``. The period is in days, and NaN with too few points."""

    period: Final[Floats]
    false_alarm_probability: Final[Floats]

@final
class Curves:
    """`crowdia.stages.variability.curves.Curves` wraps and documents this."""

    def __new__(cls, points: Points, tests: Tests, starlight: Floats) -> Self: ...
    def weighted(self) -> WeightedCurves: ...
    def significance(self, scale: Floats) -> Floats: ...
    def offsets(self) -> Floats: ...
    def vetting(self, flux: Floats, error: Floats) -> Vetting: ...
    def brightened(self, recent: NDArray[np.bool_]) -> NDArray[np.bool_]: ...
    def statistics(self) -> CurveStatistics: ...
    def scatter(self, band: int) -> Scatter: ...
    def periods(self, time: Floats) -> Periods: ...
