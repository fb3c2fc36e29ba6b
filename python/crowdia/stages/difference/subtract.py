"""Optimal image subtraction."""

import logging
import threading
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.config.sections import Config
from crowdia.errors import FitError, InputError, needing_memory
from crowdia.frame import Frame, as_target, derived, frame_of, meta_of, planes_of, require_frame
from crowdia.io.arguments import as_number
from crowdia.io.fits import stored
from crowdia.records import (
    Basis,
    DifferenceNoise,
    DifferenceRecord,
    Image,
    Kernel,
    KernelFit,
    Mismatch,
    PathLike,
    Psf,
    Seeing,
    Stars,
)
from crowdia.stages.align.stars import find_stars
from crowdia.stages.checks import with_errors
from crowdia.stages.difference.basis import (
    FWHM_PER_SIGMA,
    choose_basis,
    size_of,
    tile_for,
    with_deltas,
)
from crowdia.stages.difference.psf import GUESS_ERROR, few_stars, measure_psf, psf_of_transient
from crowdia.stages.difference.trust import SAME_STARS, check_difference

log = logging.getLogger(__name__)

#: A frame narrower than this share of the reference is smoothed, not the reference sharpened.
SHARPER = 0.88
#: If the reference has this many times less noise than a frame, its errors are too small to
#: weight the fit.
DEEPER = 16
#: Without a star, a frame's seeing is taken as at most this many times the reference's.
STARLESS = 1.5
#: The stars from which the seeing and the PSF are measured.
SEEING_STARS, PSF_STARS = 40, 400
#: The step that marks a reference from another telescope.
TEMPLATE = "template"


class Difference:
    """A frame less the convolved reference and the background, as `subtract` gives it.

    Attributes
    ----------
    frame : Frame
        In the reference's units. Its error holds the noise of both frames.
    flux_scale : float
        The flux of a star in the frame over its flux in the reference.
    """

    def __init__(
        self,
        frame: Frame,
        flux_scale: float,
        kernel: Kernel,
        noise: DifferenceNoise,
        psf: Callable[[], Psf],
        mismatch: Mismatch | None = None,
    ) -> None:
        self.frame, self.flux_scale, self._kernel = frame, flux_scale, kernel
        self._mismatch = mismatch
        # The PSF is measured only when it is needed.
        self._noise, self._find_psf = noise, psf

    @cached_property
    def _psf(self) -> Psf:
        return self._find_psf()

    def __reduce__(self) -> tuple[Any, ...]:
        psf = partial(copy, self._psf)
        return Difference, (
            self.frame,
            self.flux_scale,
            self._kernel,
            self._noise,
            psf,
            self._mismatch,
        )

    @property
    def fwhm(self) -> float:
        """The width of a source in this difference, in pixels."""
        return _core.seeing(record_of(self)).fwhm

    @property
    def blur(self) -> float:
        """The sigma in pixels by which a frame sharper than the reference was smoothed, or 0."""
        return self._noise.blur

    def kernel_at(self, x: float, y: float) -> Image:
        """The kernel that convolves the reference into the frame at (`x`, `y`).

        Parameters
        ----------
        x, y
            In the reference's pixels.

        Returns
        -------
        numpy.ndarray
            A square of odd side, which sums to the flux scale there.
        """
        place = np.array([as_number(y, "y"), as_number(x, "x")])
        kernel = _core.kernel_at(self._kernel, place[1], place[0])
        if self._mismatch and (scale := self._mismatch.transparency) is not None:
            cells = np.array(scale.shape[1:])
            cell = np.nan_to_num((place + 0.5) * cells / self.frame.shape)
            kernel *= scale[0][tuple(np.clip(cell, 0, cells - 1).astype(int))]
        return kernel

    def write(self, path: PathLike) -> None:
        """Write the frame with its kernel and PSF, for `crowdia.read_difference`.

        Parameters
        ----------
        path
            The FITS file. It appears whole or not at all.
        """
        require_frame(self.frame, "the difference")
        stored.write_difference(as_target(path), record_of(self))

    def __repr__(self) -> str:
        return f"<Difference of shape {self.frame.shape}, flux scale {self.flux_scale:.4g}>"


def record_of(difference: Difference) -> DifferenceRecord:
    """The difference as `_core` and `io` take it, with its kernel, noise and PSF."""
    return DifferenceRecord(
        planes_of(difference.frame),
        meta_of(difference.frame),
        difference.flux_scale,
        difference._kernel,
        difference._noise,
        difference._psf,
        difference._mismatch,
    )


def with_frame(difference: Difference, frame: Frame) -> Difference:
    """The same kernel, noise and PSF with other pixels, such as ones with more flags."""
    changed = copy(difference)
    changed.frame = frame
    return changed


def emptied(difference: Difference, reference: Frame) -> Difference:
    """A difference of zeros with the same kernel, and with the noise of the reference alone."""
    noise = DifferenceNoise(0.0, _core.smoothing(reference), 0.0, 0.0)
    frame = derived(reference, _core.anchor(reference, record_of(difference), difference.fwhm))
    return Difference(frame, difference.flux_scale, difference._kernel, noise, difference._find_psf)


class PreparedReference:
    """A reference with the normal matrices of each basis that a frame has needed so far.

    Its `stars` and its `psf` are measured when they are first needed, unless they are given.
    """

    def __init__(
        self, frame: Frame, config: Config, stars: Stars | None = None, psf: Psf | None = None
    ) -> None:
        self.frame = frame_of(_core.sanitise(frame))
        self._is_template = TEMPLATE in frame.steps
        self._stars, self._psf, self._settings = stars, psf, config.kernel
        self._own_psf = config.photometry.psf == "moffat"
        self._cores: dict[tuple[Basis, float], _core.Subtractor] = {}
        self._lock = threading.Lock()

    def stars(self) -> Stars:
        if self._stars is None:
            self._stars = find_stars(self.frame, PSF_STARS)
        return self._stars

    @cached_property
    def few(self) -> Stars | None:
        """See `few_stars`."""
        return few_stars(self.frame, self.stars())

    @property
    def _tile(self) -> int:
        return self._settings.tile or tile_for(self.stars().fwhm, self.frame.shape)

    def psf(self) -> Psf:
        if self._psf is None:
            self._psf = measure_psf(self.frame, self.stars(), empirical=True, of_reference=True)
        return self._psf

    def subtract(
        self, frame: Frame, seeing: tuple[float, float] | None, least_error: float = 0.0
    ) -> Difference:
        """Subtract it from a frame whose stars have this major and minor FWHM, if it has any."""
        return self.with_findings(frame, seeing, least_error)[0]

    def with_findings(
        self, frame: Frame, seeing: tuple[float, float] | None, least_error: float = 0.0
    ) -> tuple[Difference, _core.Subtracted]:
        """As `subtract`, with what else the fit has found."""
        sharpest = self.stars().fwhm
        seeing = Seeing(*(seeing or (sharpest, sharpest)))
        if starless := self.few is not None and not len(self.few):
            # The frame's is then a galaxy's too, and so wide a kernel would take up a transient.
            seeing = Seeing(*np.minimum(seeing, STARLESS * sharpest).tolist())
        blur = 0.0 if self._own_psf else self._blur_for(frame, seeing)
        fwhm = float(np.hypot(seeing.fwhm, FWHM_PER_SIGMA * blur))
        basis = choose_basis(max(size_of(seeing), sharpest), sharpest, frame.shape, self._settings)
        found = self._matrices(basis, least_error).subtract(frame, fwhm, blur)
        if self._settings.basis == "delta" or (
            self._settings.basis == "auto" and self._settings.smooth and found.common_reach
        ):
            reach = found.common_reach or 0
            basis = with_deltas(basis, reach, sharpest, frame.shape, self._settings)
            del found
            found = self._matrices(basis, least_error).subtract(frame, fwhm, blur)
        left, mismatch = derived(frame, found.planes, "subtract"), found.mismatch
        psf: Callable[[], Psf] = self.psf
        if self._own_psf:
            own = measure_psf(frame, find_stars(frame), empirical=False, of_reference=False)
            psf = partial(copy, own)
        elif starless:
            own, error = psf_of_transient(left, self.frame) or (self.psf(), GUESS_ERROR)
            psf, mismatch = partial(copy, own), replace(mismatch, psf_error=error)
        kernel = Kernel(
            found.kernel_planes, None if self._settings.smooth else self._tile, frame.shape
        )
        return Difference(left, found.flux_scale, kernel, found.noise, psf, mismatch), found

    def doubt(self, found: _core.Subtracted) -> str:
        """Why the flux scale of a subtraction means little, if that is so."""
        if self.few is None or self._settings.flux_scale or not self._settings.smooth:
            return ""
        mend = "give the frame's flux over the reference's as --flux-scale, or take a wider field"
        witnesses = found.witnesses or 0
        if not len(self.few) and witnesses < 2:
            return f"the reference has no star to give the flux scale and the PSF; {mend}"
        if len(self.few) == 1 and not witnesses:
            return f"the flux scale rests on one star, whose own change it hides; {mend}"
        return ""

    def _blur_for(self, frame: Frame, seeing: Seeing) -> float:
        """The sigma that leaves the frame no sharper than the reference, in any direction."""
        stars, lack = self.stars(), 0.0
        known = self.few is None or len(self.few) > 0
        if known and seeing.fwhm < SHARPER * stars.fwhm:
            lack = (stars.fwhm**2 - seeing.fwhm**2) / FWHM_PER_SIGMA**2
        if self.few is not None or (stars.seeing and seeing.minor < SHARPER * stars.seeing.major):
            # A few sources give the two seeings only roughly, but their difference well.
            found = _core.sharper_by(frame, self.frame, (self.few or stars).positions)
            along = found[0] if found and found[1] < SHARPER else 0.0
            lack = along if self.few is not None and found else max(along, lack)
        return float(np.sqrt(lack))

    def _matrices(self, basis: Basis, least_error: float) -> _core.Subtractor:
        settings = self._settings
        with self._lock:
            if (basis, least_error) not in self._cores:
                fit = KernelFit(
                    tile=self._tile,
                    max_degree=settings.max_degree if settings.smooth else None,
                    scale_degree=settings.scale_degree,
                    softening=settings.softening,
                    fwhm=self.stars().fwhm,
                    least_error=least_error,
                    reject=settings.reject,
                    plane=settings.background == "plane",
                    local_scale=settings.local_scale,
                    flux_scale=settings.flux_scale,
                    few_stars=self.few is not None,
                    template=self._is_template,
                )
                stars = (self.stars() if self.few is None else self.few).positions
                self._cores[basis, least_error] = _core.Subtractor(self.frame, stars, basis, fit)
            return self._cores[basis, least_error]


class Subtractor:
    """A reference with its normal matrices, to be subtracted from any number of frames.

    Parameters
    ----------
    reference
        Best the sharpest and deepest frame. It is copied.
    config
        Settings, of which the section ``kernel`` and ``photometry.psf`` count.
    """

    @needing_memory()
    def __init__(self, reference: Frame, *, config: ConfigLike = None) -> None:
        reference = require_frame(reference, "the reference")
        self._reference = PreparedReference(reference, load_config(config))

    @needing_memory()
    def subtract(self, frame: Frame) -> Difference:
        """As `crowdia.subtract`, with this reference.

        Parameters
        ----------
        frame
            On the reference's grid.
        """
        shape = self._reference.frame.shape
        if require_frame(frame, "the frame").shape != shape:
            raise InputError(
                f"the frame has shape {frame.shape} and the reference {shape}; "
                "resample it to the reference's grid"
            )
        frame = with_errors(frame)
        stars, known = find_stars(frame, SEEING_STARS), self._reference.stars()
        try:
            found, fit = self._reference.with_findings(
                frame, stars.seeing, self._least_error(frame, stars)
            )
        except FitError as error:
            raise FitError(f"{error}; {SAME_STARS}") from None
        check_difference(frame, found.frame, found.flux_scale, found.blur, stars, known)
        if doubt := self._reference.doubt(fit):
            log.warning("%s", doubt)
        return found

    def _least_error(self, frame: Frame, stars: Stars) -> float:
        """About the frame's noise in the reference's units, if the reference has far less.

        The fit is weighted by the reference's errors, and a simulated reference has none. The
        noise is rounded down to a power of four, so that frames share their normal matrices.
        """
        known = self._reference.stars()
        count = min(len(stars), len(known))
        if not count:
            return 0.0
        scale = np.median(stars.flux[:count] / known.flux[:count])
        noise = _core.typical_error(frame) / scale
        if not noise > DEEPER * _core.typical_error(self._reference.frame):
            return 0.0
        return float(4 ** np.floor(np.log2(noise) / 2))


def subtract(reference: Frame, frame: Frame, *, config: ConfigLike = None) -> Difference:
    """Convolve `reference` to match `frame`, and subtract it.

    The kernel's size follows the seeing, and it varies smoothly across the frame. Variables and
    artefacts are left out of its fit. A frame that is sharper than the reference is smoothed first.

    Parameters
    ----------
    reference, frame
        Frames on one grid; see `register` and `resample`.
    config
        Settings, of which the section ``kernel`` and ``photometry.psf`` count.

    Returns
    -------
    Difference

    Raises
    ------
    FitError
        If the frames have too few usable pixels in common, or do not show the same stars; or
        if the flux scale is far from the ratio of their stars' fluxes.
    InputError
        If their shapes differ, or the frame has errors of zero. The reference may have.
    """
    return Subtractor(reference, config=config).subtract(frame)
