"""A difference with white noise, for programs that take pixels to be independent."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.errors import InputError, needing_memory
from crowdia.frame import Frame, as_target, derived, meta_of, require_frame
from crowdia.io.fits import products
from crowdia.io.fits.hdus import File
from crowdia.records import Image, PathLike
from crowdia.stages.difference.subtract import Difference, record_of


@dataclass(frozen=True, eq=False, repr=False)
class Decorrelated:
    """A difference with white noise, as `decorrelate` gives it.

    Attributes
    ----------
    frame : Frame
        In the reference's units, so a source has the flux that it has in the difference. Unusable
        pixels are zero. It has a `white_error` only if its noise could not be made white.
    significance : numpy.ndarray
        The flux of a star at each pixel over its error, by a matched filter; zero where the pixel
        is unusable.
    psf_grid : numpy.ndarray
        The PSFs at the centres of 3 x 3 equal parts of the frame, by row and column. Each is a
        square of odd side about its middle pixel, and sums to one.
    """

    frame: Frame
    significance: Image
    psf_grid: NDArray[np.float32]

    @property
    def psf(self) -> Image:
        """The PSF at the centre of the frame."""
        return np.asarray(self.psf_grid[len(self.psf_grid) // 2, self.psf_grid.shape[1] // 2])

    def write(self, path: PathLike) -> None:
        """Write the frame, with the extensions ``SIGNIF``, ``PSF`` and ``PSFGRID``.

        Parameters
        ----------
        path
            The FITS file. It appears whole or not at all.
        """
        require_frame(self.frame, "the difference")
        write_decorrelated(as_target(path), self)

    def __repr__(self) -> str:
        return f"<Decorrelated difference of shape {self.frame.shape}>"


def write_decorrelated(
    path: PathLike, found: Decorrelated, *, key: str | None = None, compress: bool = False
) -> None:
    products.write_planes(
        path,
        found.frame,
        meta_of(found.frame),
        maps={"SIGNIF": found.significance},
        arrays={"PSF": found.psf, "PSFGRID": found.psf_grid},
        key=key,
        compress=compress,
    )


def is_decorrelated(path: Path) -> bool:
    """Whether `write_decorrelated` wrote the file."""
    file = File(path)
    return products.is_frame(file) and file.named("PSFGRID") is not None


@needing_memory()
def decorrelate(difference: Difference) -> Decorrelated:
    """Convolve a difference so that its noise is white.

    Convolving the reference, and any resampling, correlate the noise of neighbouring pixels.
    `measure` and `detect` allow for that, and take the difference itself. Other programs do not.

    Parameters
    ----------
    difference
        From `subtract` or `read_difference`.

    Returns
    -------
    Decorrelated
    """
    if not isinstance(difference, Difference):
        kind = type(difference).__name__
        raise InputError(f"the difference is a {kind}; give one from crowdia.subtract")
    frame, record = require_frame(difference.frame, "the difference"), record_of(difference)
    planes, significance, psfs = _core.decorrelate(record, _core.seeing(record).major)
    return Decorrelated(derived(frame, planes, "decorrelate"), significance, psfs)
