"""The choice of a kernel's basis. The core's ``ois/profiles.rs`` computes its functions."""

import numpy as np

from crowdia import _core
from crowdia.config.sections import Kernel
from crowdia.records import Basis, BasisComponent, Shape

#: The smallest basis serves stars of up to `FWHM` px, with sigmas from `NARROWEST` to `WIDEST` px.
#: Larger ones grow in steps of the square root of two, so that epochs of like seeing have the same
#: basis, and share their normal matrices.
FWHM, NARROWEST, WIDEST = 3.4, 0.7, 3.0
#: The kernel's radius at each step, in pixels.
RADII = (7, 9, 12, 18, 28, 40)
#: Stored differences were made with four decimals, and one that is made again must match them.
FWHM_PER_SIGMA = round(_core.FWHM_PER_SIGMA, 4)
#: A mesh of delta functions has at most this many steps from its centre to its edge.
STEPS = 7


def choose_basis(fwhm: float, sharpest: float, shape: Shape, settings: Kernel) -> Basis:
    """A basis that turns stars of FWHM `sharpest` into stars of up to `fwhm`."""
    step = int(np.clip(np.ceil(2 * np.log2(fwhm / FWHM)), 0, len(RADII) - 1))
    radius = settings.radius or max(min(RADII[step], min(shape) // 6), 3)
    return Basis(radius, _gaussians(2 ** (step / 2), radius, sharpest, settings))


def aliasing(fwhm: float) -> float:
    """The share of a star's light that no kernel can place, since it depends on the star's phase.

    It is half the amplitude of a Gaussian star's spectrum at the Nyquist frequency.
    """
    return float(0.5 * np.exp(-0.5 * (np.pi * fwhm / FWHM_PER_SIGMA) ** 2))


def with_deltas(basis: Basis, reach: int, sharpest: float, shape: Shape, settings: Kernel) -> Basis:
    """The same basis with delta functions, and as much larger as a residual of `reach` px needs.

    They lie a third of the reference's FWHM apart, since its stars have no finer detail.
    """
    wanted = next((radius for radius in RADII if radius >= reach), RADII[-1])
    radius = settings.radius or max(min(wanted, min(shape) // 6), basis.radius)
    steps = int(np.clip(3 * radius / sharpest, 1, min(STEPS, radius)))
    # Just under the exact ratio, so that rounding does not lose the outermost step.
    spacing = max(radius / steps - 1e-9, 1.0)
    return Basis(radius, (*basis.components, BasisComponent("delta", spacing, 0)))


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
