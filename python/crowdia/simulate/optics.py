"""Simulated PSFs, star fields and a galaxy's bulge."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from crowdia.records import Floats, Shape

#: A core, a halo that is set off to one side, and wings: flux, width and offset in core sigmas.
LOPSIDED = ((0.72, 1.0, 0.0), (0.22, 1.9, 0.45), (0.06, 3.4, 0.0))
GAUSSIAN = ((1.0, 1.0, 0.0),)
#: Stars are first drawn as Gaussians of this sigma in pixels, on a grid that is twice as fine.
#: The rest of the PSF's width is then applied to all of them at once, by FFT.
_DRAWN_SIGMA = 0.45
#: The border in pixels that keeps the FFT from wrapping light around the frame.
_MARGIN = 32


@dataclass(frozen=True)
class Optics:
    """A PSF that is a sum of Gaussians, with the pixel's own width included."""

    fwhm: float
    parts: tuple[tuple[float, float, float], ...] = LOPSIDED
    #: Length over width, and the direction of the length in radians.
    elongation: float = 1.0
    angle: float = 0.0
    #: The fraction by which the width changes across the frame, in the direction of `angle`.
    variation: float = 0.0
    #: What all of that is convolved with, such as a trail or a ring: an odd square of unit sum.
    smear: Floats | None = field(default=None, compare=False)

    @property
    def reach(self) -> int:
        """How far the smear carries light, in pixels."""
        return 0 if self.smear is None else len(self.smear) // 2

    def _smeared(self, image: Floats) -> Floats:
        """Light within `reach` of the edge wraps around."""
        if self.smear is None:
            return image
        spectrum = np.fft.rfft2(image) * np.fft.rfft2(self.smear, image.shape)
        return np.roll(np.fft.irfft2(spectrum, image.shape), (-self.reach, -self.reach), (0, 1))

    def extended(self, image: Floats) -> Floats:
        """Light that is too smooth for the seeing to change it. The smear still moves it."""
        if self.smear is None:
            return image
        inner = slice(self.reach, -self.reach)
        return self._smeared(np.pad(image, self.reach, "reflect", reflect_type="odd"))[inner, inner]

    def _gaussians(self, side: int) -> list[tuple[float, Floats, Floats]]:
        """Each part's flux, covariance and offset, for the narrowest PSF (-1) or the widest (1)."""
        peak = sum(flux / width**2 for flux, width, _ in self.parts)
        radii = np.linspace(0, 3, 601)
        profile = sum(f / w**2 * np.exp(-0.5 * (radii / w) ** 2) for f, w, _ in self.parts) / peak
        half = np.interp(-0.5, -np.asarray(profile), radii)
        sigma = 0.5 * self.fwhm / half * (1 + 0.5 * side * self.variation)
        along = np.array([np.cos(self.angle), np.sin(self.angle)])
        length = np.outer(along, along)
        unit = self.elongation * length + (np.eye(2) - length) / self.elongation
        return [
            (f, (w * sigma) ** 2 * unit, d * sigma * np.array([0.8, 0.6])) for f, w, d in self.parts
        ]

    def _sampled_flux(self, side: int, x: Floats, y: Floats) -> Floats | float:
        """The sum of a unit star's values at the pixels' centres, by Poisson's summation formula.

        For sharp stars it depends on their phase. Real pixels lose no light, so stars are divided
        by it.
        """
        total: Floats | float = 1.0
        for flux, covariance, (dx, dy) in self._gaussians(side):
            for m, n in (1, 0), (0, 1), (1, 1), (1, -1):
                size = 2 * flux * np.exp(-2 * np.pi**2 * np.array([m, n]) @ covariance @ [m, n])
                if size > 1e-5:
                    total = total + size * np.cos(2 * np.pi * (m * (x + dx) + n * (y + dy)))
        return total

    def _wide_share(self, x: Floats, y: Floats, shape: Shape) -> Floats:
        """The PSF at a place is a mixture of the two extremes, with this share of the widest."""
        u, v = x / shape[1] - 0.5, y / shape[0] - 0.5
        return np.asarray(
            0.5 + 0.7 * (u * np.cos(self.angle) + v * np.sin(self.angle)) + 0.6 * u * v
        )

    def star(
        self, x: float, y: float, columns: NDArray[Any], rows: NDArray[Any], shape: Shape
    ) -> Floats:
        """A star of unit flux on the given consecutive pixels of a frame of `shape`."""
        if not (len(rows) and len(columns)):
            return np.zeros((len(rows), len(columns)))
        wanted = tuple(slice(self.reach, self.reach + len(one)) for one in (rows, columns))
        rows, columns = (
            np.arange(one[0] - self.reach, one[-1] + self.reach + 1) for one in (rows, columns)
        )
        offsets = np.stack(np.meshgrid(columns - x, rows - y), axis=-1)
        share, image = (
            self._wide_share(np.array(x), np.array(y), shape),
            np.zeros(offsets.shape[:2]),
        )
        for side, weight in ((-1, 1 - share), (1, share)):
            for flux, covariance, centre in self._gaussians(side):
                d = offsets - centre
                exponent = np.sum(d @ np.linalg.inv(covariance) * d, axis=-1)
                image += (
                    weight
                    * flux
                    / self._sampled_flux(side, np.array(x), np.array(y))
                    * np.exp(-0.5 * exponent)
                    / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
                )
        return self._smeared(image)[wanted]

    def render(self, stars: Floats, shape: Shape) -> Floats:
        """The light of `stars`, which are rows of x, y and flux."""
        reach = np.array(shape[::-1]) + _MARGIN / 2
        x, y, flux = stars[np.all((stars[:, :2] > -_MARGIN / 2) & (stars[:, :2] < reach), axis=1)].T
        height, width = (2 * (side + 2 * _MARGIN) for side in shape)
        steps, taps, cells = np.arange(-3, 4), [], []
        for position in (y, x):
            fine = 2 * (position + _MARGIN)
            cells.append(np.rint(fine).astype(int)[:, None] + steps)
            weight = np.exp(-0.5 * ((cells[-1] - fine[:, None]) / (2 * _DRAWN_SIGMA)) ** 2)
            taps.append(weight / weight.sum(axis=1, keepdims=True))
        index = (cells[0][:, :, None] * width + cells[1][:, None, :]).ravel()
        ky = 4 * np.pi * np.fft.fftfreq(height).astype(np.float32)[:, None]
        kx = 4 * np.pi * np.fft.rfftfreq(width).astype(np.float32)
        share = self._wide_share(x, y, shape)
        spectrum = np.zeros((height, len(kx)), complex)
        for side, weight in ((-1, 1 - share), (1, share)) if self.variation else ((0, 1.0),):
            own = weight * flux / self._sampled_flux(side, x, y)
            light = (taps[0] * own[:, None])[:, :, None] * taps[1][:, None, :]
            drawn = np.bincount(index, light.ravel(), height * width).reshape(height, width)
            transfer = np.zeros(spectrum.shape, np.complex64)
            for part, covariance, (dx, dy) in self._gaussians(side):
                (xx, xy), (_, yy) = (covariance - _DRAWN_SIGMA**2 * np.eye(2)).tolist()
                fall = np.exp(np.maximum(-0.5 * xx * kx**2 - 0.5 * yy * ky**2 - xy * kx * ky, -60))
                transfer += fall * (
                    part * np.exp(-1j * float(dx) * kx) * np.exp(-1j * float(dy) * ky)
                )
            spectrum += np.fft.rfft2(drawn) * transfer
        image = self._smeared(4 * np.fft.irfft2(spectrum, (height, width))[::2, ::2])
        return np.maximum(image[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN], 0.0)


def scatter_stars(
    rng: Generator, count: int, shape: Shape, faintest: float, brightest: float, margin: float = 0.0
) -> Floats:
    """Rows of x, y and flux: uniform positions, and a luminosity function N(> flux) ~ flux^-0.7."""
    x, y = (rng.uniform(-margin, side + margin, count) - 0.5 for side in shape[::-1])
    flux = rng.uniform(brightest**-0.7, faintest**-0.7, count) ** (-1 / 0.7)
    return np.column_stack([x, y, flux])


def bulge(x: Floats, y: Floats, shape: Shape, peak: float) -> Floats:
    """The unresolved light of a galaxy's centre."""
    u, v = x / shape[1] - 0.55, y / shape[0] - 0.45
    return np.asarray(peak * (1 + ((u + 0.3 * v) ** 2 + 1.8 * v**2) / 0.15**2) ** -0.8)
