"""The point spread function of a frame."""

import numpy as np

from crowdia import _core
from crowdia.errors import FitError
from crowdia.frame import Frame
from crowdia.records import Psf, Stars

#: The highest degree of the PSF's variation across a frame.
DEGREE = 2
#: The Moffat beta that is assumed for a frame without stars.
USUAL_BETA = 3.0
#: The share of a star's flux that its own profile misjudges, since the kernel takes up some of its
#: wings; and the share that a guessed PSF does.
OWN_ERROR, GUESS_ERROR = 0.1, 0.3
#: A kernel may leave this share of a galaxy's light, which is then no transient.
LEFT = 0.1
#: A field is crowded from this many listed sources in a square FWHM on.
CROWDED = 0.01


def few_stars(frame: Frame, sources: Stars) -> Stars | None:
    """The point sources among the `sources`, if they are too few to outvote galaxies and blends."""
    count = len(sources)
    # A few sources prove a crowd only by two errors of their number.
    proven = count if count >= _core.FEW_STARS else count - 2 * count**0.5
    if proven * sources.fwhm**2 > CROWDED * frame.data.size:
        return None
    points = _core.point_sources(frame, sources)
    return points if len(points) < _core.FEW_STARS else None


def measure_psf(frame: Frame, stars: Stars, *, empirical: bool, of_reference: bool) -> Psf:
    """The PSF of the brightest `stars`. Without any it is a round Moffat of the usual width."""
    points = few_stars(frame, stars)
    try:
        return _core.measure_psf(
            frame, stars if points is None else points, DEGREE if empirical else None, of_reference
        )
    except FitError:
        moffat = _core.round_moffat(stars.fwhm, USUAL_BETA)
        return Psf(moffat, np.zeros((1, 1, 1), np.float32), frame.shape, of_reference)


def psf_of_transient(difference: Frame, reference: Frame) -> tuple[Psf, float] | None:
    """The PSF of what has brightened, for a reference without stars, and the share by which it may
    misjudge a flux. None if nothing is bright enough."""
    points = _core.point_sources(difference, _core.find_stars(difference, 10))
    x, y = np.rint(points.positions).astype(int).T
    host = reference.data[y, x] - _core.levels(reference).median
    new = difference.data[y, x] > LEFT * host
    points = Stars.from_table(points.table[new], points.seeing, points.shape)
    try:
        psf = _core.measure_psf(difference, points, 0, False)
    except FitError:
        return None
    # The error of a position over the FWHM is 0.6 of that of the flux, whose own grows fourfold
    # when the width and the wings are fitted too.
    noise = 4 / 0.6 * points.position_error.min() / points.fwhm
    return psf, float(np.hypot(OWN_ERROR, noise))
