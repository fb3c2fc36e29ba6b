"""The choice of a kernel's basis. The core's ``ois/profiles.rs`` computes its functions."""

import numpy as np

from crowdia import _core
from crowdia.config.sections import Kernel
from crowdia.records import Basis, BasisComponent, Seeing, Shape

#: The smallest basis serves stars of up to `FWHM` px, with sigmas from `NARROWEST` to `WIDEST` px.
#: Larger ones grow in steps of the square root of two, so that epochs of like seeing have the same
#: basis, and share their normal matrices.
FWHM, NARROWEST, WIDEST = 3.4, 0.7, 3.0
#: The kernel's radius at each step, in pixels. Wide stars are brighter for the same signal over
#: noise, so their wings count for more.
RADII = (7, 9, 18, 28, 40, 40)
#: Where the widest Gaussian leaves room, a round one of this share of the radius holds the wings.
HALO = 0.45
#: The radii that a mesh of delta functions can have.
REACHES = (7, 9, 12, 18, 28, 40)
#: The least and the largest side of a tile, in pixels. Wide stars raise it to `TILE_FWHM` times
#: their FWHM, but not beyond `WIDEST_TILE` px.
TILE, TILE_FWHM, WIDEST_TILE = (20, 48), 12, 120
#: Stored differences were made with four decimals, and one that is made again must match them.
FWHM_PER_SIGMA = round(_core.FWHM_PER_SIGMA, 4)
#: A mesh of delta functions has at most this many steps from its centre to its edge.
STEPS = 7
#: The mesh does not grow until they lie more than this many FWHM apart. Such a mesh would blur a
#: far second image, and leave residuals that pass for stars.
COARSEST = 0.75


def choose_basis(fwhm: float, sharpest: float, shape: Shape, settings: Kernel) -> Basis:
    """A basis that turns stars of FWHM `sharpest` into stars of up to `fwhm`."""
    step = int(np.clip(np.ceil(2 * np.log2(fwhm / FWHM)), 0, len(RADII) - 1))
    radius = settings.radius or max(min(RADII[step], min(shape) // 6), 3)
    gaussians = _gaussians(2 ** (step / 2), radius, sharpest, settings)
    if not settings.sigmas and HALO * radius > 1.2 * gaussians[-1].width:
        gaussians += (BasisComponent("gaussian", HALO * radius, 0),)
    return Basis(radius, gaussians)


def tile_for(fwhm: float, shape: Shape) -> int:
    """A small frame still needs enough tiles to show how its kernel varies. A tile must hold a wide
    star's wings, or its plane of sky takes them and the rejection misses a variable's."""
    side = int(np.clip(min(shape) // 7, *TILE))
    wide = min(int(TILE_FWHM * fwhm), WIDEST_TILE, min(shape) // 5)
    return wide if wide > TILE[1] else side


def size_of(seeing: Seeing) -> float:
    """The FWHM that a basis must serve. A kernel's radius is at least twice that, which holds a
    trail or a pair of stars without growing to twice its length."""
    return min(seeing.major, max(1.3 * seeing.minor, seeing.major / 1.8))


def with_deltas(basis: Basis, reach: int, sharpest: float, shape: Shape, settings: Kernel) -> Basis:
    """The same basis with delta functions, and as much larger as a residual of `reach` px needs.

    They lie a third of the reference's FWHM apart, since its stars have no finer detail.
    """
    fine = [radius for radius in REACHES if radius <= STEPS * COARSEST * sharpest] or [REACHES[0]]
    wanted = next((radius for radius in fine if radius >= reach), fine[-1])
    radius = settings.radius or max(min(wanted, min(shape) // 6), basis.radius)
    mesh = min(wanted, radius)
    steps = int(np.clip(3 * mesh / sharpest, 1, min(STEPS, mesh)))
    return Basis(radius, (*basis.components, BasisComponent("delta", mesh / steps, steps)))


def _gaussians(
    size: float, radius: int, sharpest: float, settings: Kernel
) -> tuple[BasisComponent, ...]:
    """Gaussians times polynomials (Alard & Lupton 1998), for stars of up to ``size * FWHM``."""
    # Widths add in quadrature, and the sharpest frame of this step has 1 / sqrt(2) of its FWHM.
    least = np.sqrt(max(0.5 * (FWHM * size) ** 2 - sharpest**2, 0)) / FWHM_PER_SIGMA
    wide = min(WIDEST * size, 0.5 * radius)
    narrow = min(max(NARROWEST, 0.5 * least, 0.15 * sharpest), wide / 2)
    sigmas = settings.sigmas or (narrow, np.sqrt(narrow * wide), wide)
    return tuple(
        BasisComponent("gaussian", float(sigma), min(degree, 2 * radius))
        for sigma, degree in zip(sigmas, settings.degrees, strict=True)
    )
