"""The PSF gives stars their whole flux, whatever their shape."""

import numpy as np
import pytest
from star_shapes import blurred, draw, gaussian, lattice, moffat, observed, pair, ring, trail

from crowdia import _core
from crowdia.stages.align.stars import find_stars
from crowdia.stages.difference.psf import measure_psf

SIZE = 300
SHAPES = {
    "undersampled": lambda: 0.75 * gaussian(1.3) + 0.25 * blurred(gaussian(1.3), 2.5),
    "wide with a halo": lambda: 0.8 * moffat(7) + 0.2 * gaussian(18),
    "ring": lambda: ring(10, 2.5),
    "trail": lambda: trail(12, 3),
    "pair": lambda: pair(8, 3),
}


@pytest.mark.parametrize("name", SHAPES)
def test_stars_with_neighbours_have_their_total_flux(name):
    bright, rng = lattice(5, SIZE, (3e5, 2e6)), np.random.default_rng(1)
    faint = np.column_stack([rng.uniform(0, SIZE, (60, 2)), np.geomspace(3e3, 1e5, 60)])
    frame = observed(draw(SHAPES[name](), np.vstack([bright, faint]), SIZE))
    psf = measure_psf(frame, find_stars(frame), empirical=True, of_reference=True)
    ratios = _core.deblend(frame, psf, bright[:, :2]).flux / bright[:, 2]
    # Photons allow 0.3%. The Moffat's wings beyond the table are not measured, and hold up to 3%.
    assert np.median(ratios) == pytest.approx(1, abs=0.03)
    assert np.quantile(np.abs(ratios / np.median(ratios) - 1), 0.75) < 0.02
