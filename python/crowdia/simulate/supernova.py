"""A supernova on its host among a few stars, and a second telescope's template of that sky."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crowdia.io.atomic import writing
from crowdia.io.fits import cards, products
from crowdia.records import Floats
from crowdia.simulate.campaign import DEC, RA, SCALE, Campaign, Header, Variables
from crowdia.simulate.optics import Optics

if TYPE_CHECKING:
    from astropy.table import Table

#: A galaxy is drawn as points this many pixels apart, out to this many of its scale lengths.
STEP, REACH = 0.5, 6


@dataclass(frozen=True)
class Survey:
    """A telescope whose stacks are resampled, less their sky, and in units of their own."""

    #: How many times finer its pixels are, and by how many degrees they are turned.
    finer: float = 2.3
    rotation: float = 31.0
    #: In the campaign's pixels.
    fwhm: float = 2.2
    elongation: float = 1.05
    #: Its counts for one of the campaign's.
    unit: float = 0.037
    #: The noise of its sky over the area of one of the campaign's pixels, in the campaign's counts.
    noise: float = 4.0
    #: How far its WCS is off, in the campaign's pixels.
    wcs_error: tuple[float, float] = (0.6, -0.4)
    #: The RMS share by which its band changes the flux of a star.
    colour: float = 0.0


def galaxy(centre: Floats, length: float, flux: float, angle: float, arms: float = 0.0) -> Floats:
    """Rows of x, y and flux for an inclined exponential disc, with a tenth of that in a bulge."""
    steps = np.arange(-REACH * length, REACH * length, STEP)
    offsets = (steps + 1j * steps[:, None]).ravel()
    turned = offsets * np.exp(-1j * angle)
    face_on = turned.real + 1j * turned.imag / 0.65
    radius = np.abs(face_on) / length
    spiral = np.cos(2 * np.angle(face_on) - 5 * np.log1p(radius))
    disc = np.exp(-radius) * (1 + arms * spiral * np.tanh(radius)) * (radius < REACH)
    bulge = np.exp(-radius * 6)
    light = flux * (disc / disc.sum() + 0.1 * bulge / bulge.sum())
    at, light = offsets[disc > 0] + complex(*centre), light[disc > 0]
    return np.column_stack([at.real, at.imag, light])


@dataclass(frozen=True)
class Supernova(Campaign):
    """It explodes after the second epoch. `variables` is not used."""

    size: int = 256
    epochs: int = 12
    nights: int = 12
    seeing: tuple[float, float] = (2.6, 4.2)
    field_stars: int = 14
    #: Small galaxies beside the host.
    galaxies: int = 5
    #: The supernova's highest flux, and how far it lies from the host's centre in pixels.
    peak: float = 30_000.0
    offset: float = 9.0
    survey: Survey = Survey()

    @property
    def _centre(self) -> Floats:
        return np.full(2, 0.5 * (self.size - 1))

    def _apart(self, stream: int, count: int) -> Floats:
        """Places away from the edge and from the host."""
        at = self._rng(stream).uniform(0.1, 0.9, (20 * count, 2)) * self.size
        return np.asarray(at[np.hypot(*(at - self._centre).T) > 0.15 * self.size][:count])

    def _field(self) -> Floats:
        rng = self._rng(2)
        flux = np.exp(rng.uniform(np.log(5e3), np.log(2e5), self.field_stars))
        parts = [np.column_stack([self._apart(20, self.field_stars), flux])]
        for at in self._apart(21, self.galaxies):
            parts.append(galaxy(at, rng.uniform(1, 2.5), rng.uniform(5e3, 4e4), rng.uniform(0, 3)))
        return np.vstack([*parts, galaxy(self._centre, 9.0, 6e5, 0.5, arms=0.5)])

    def _galaxy(self, x: Floats, y: Floats) -> Floats:
        return np.zeros_like(x)

    @cached_property
    def _variables(self) -> Variables:
        angle = self._rng(3).uniform(0, 2 * np.pi)
        at = self._centre + self.offset * np.array([np.cos(angle), np.sin(angle)])
        age = np.maximum(np.arange(self.epochs) - 1.0, 0) / (0.3 * self.epochs)
        flux = self.peak * (age * np.exp(1 - age)) ** 2
        return at[None], ["supernova"], np.full(1, np.nan), flux[None]

    def header(self, kind: str, mjd: float, seconds: float) -> Header:
        return super().header(kind, mjd, seconds) | ({"OBJECT": "SN"} if kind == "object" else {})

    def template(self) -> tuple[Floats, Header]:
        """The survey's image without the supernova. One corner is NaN, and one edge is zero."""
        survey, rng = self.survey, self._rng(22)
        side = int(1.3 * self.size * survey.finer)
        turn, middle = survey.finer * np.exp(1j * np.radians(survey.rotation)), 0.5 * (side - 1)
        x, y, flux = self.stars.T.copy()
        flux[: self.field_stars] *= rng.normal(1, survey.colour, self.field_stars)
        at = (x + 1j * y - complex(*self._centre)) * turn + complex(middle, middle)
        optics = Optics(survey.fwhm * survey.finer, elongation=survey.elongation, angle=1.0)
        light = optics.render(np.column_stack([at.real, at.imag, flux]), (side, side))
        # Its photons are as many as give the campaign's sky that noise.
        depth = np.mean(self.sky) / survey.noise**2
        noise = rng.normal(0, np.sqrt((survey.noise / survey.finer) ** 2 + light / depth))
        for axis in (0, 1):
            noise = 0.7 * noise + 0.15 * (np.roll(noise, 1, axis) + np.roll(noise, -1, axis))
        image = survey.unit * (light + noise)
        image[np.add(*np.indices(image.shape)) < 0.1 * side] = np.nan
        image[:, -side // 20 :] = 0
        step, centre = SCALE / turn, complex(middle, middle) + complex(*survey.wcs_error) * turn
        return image, {
            "OBJECT": "tile 1277",
            "FILTER": "r.00000",
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRVAL1": RA,
            "CRVAL2": DEC,
            "CRPIX1": float(centre.real + 1),
            "CRPIX2": float(centre.imag + 1),
            "CD1_1": float(-step.real),
            "CD1_2": float(step.imag),
            "CD2_1": float(step.imag),
            "CD2_2": float(step.real),
        }

    def write(self, folder: Path, progress: Callable[[str, int, int], None] | None = None) -> Table:
        """Also writes ``folder/template.fits``. The truth's fluxes are in the campaign's counts."""
        image, header = self.template()
        with writing(folder / "template.fits") as stream:
            products.write_image(stream, "", image.astype(np.float32), cards.updated("", header))
        return super().write(folder, progress)
