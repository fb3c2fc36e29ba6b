"""A campaign on a crowded field in a galaxy's bulge, as raw frames with their truth."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from crowdia.io.atomic import writing
from crowdia.io.fits import cards, products
from crowdia.io.headers import notation
from crowdia.io.tables.ecsv import write_table
from crowdia.records import Floats
from crowdia.simulate.camera import Camera, tracks
from crowdia.simulate.hardships import Hardships
from crowdia.simulate.optics import Optics, bulge, scatter_stars

if TYPE_CHECKING:
    from astropy.table import Table

KINDS = ("pulsator", "microlens", "eclipser", "flare")
#: The exposure time of the science frames, and the MJD of the first night.
SECONDS, FIRST_NIGHT = 120.0, 60570
#: The centre of M31, and the side of a pixel, in degrees.
RA, DEC, SCALE = 10.6847, 41.269, 0.5 / 3600

Header = dict[str, cards.Value]
#: Position, kind, period, and flux in each epoch.
Variables = tuple[Floats, list[str], Floats, Floats]


def lensed(time: Floats) -> Floats:
    """The light that a point mass adds to a star's, from 0 to 1. `time` is in Einstein times.

    The magnification peaks at 3.445, for the closest approach of 0.3 Einstein radii.
    """
    u = np.hypot(0.3, time)
    return np.asarray(((u * u + 2) / (u * np.sqrt(u * u + 4)) - 1) / 2.445)


@dataclass(frozen=True)
class Visit:
    """The conditions of one science frame."""

    mjd: float
    optics: Optics
    #: What is added to the first frame's x and y, in pixels.
    shift: tuple[float, float]
    #: About the centre of the frame, in radians.
    rotation: float
    transparency: float
    sky: float


@dataclass(frozen=True)
class Campaign:
    """Positions are pixels of the first science frame, and fluxes are for a transparency of 1."""

    size: int = 384
    epochs: int = 24
    nights: int = 4
    variables: int = 24
    seed: int = 1
    #: Stars per pixel.
    density: float = 0.03
    #: The range of the FWHM, in pixels.
    seeing: tuple[float, float] = (2.4, 4.2)
    #: The RMS of the shifts between frames, in pixels.
    dither: float = 4.0
    #: The range of the variables' amplitudes, in errors of a typical epoch.
    strength: tuple[float, float] = (6.0, 150.0)
    #: Frames of each kind of calibration.
    calibrations: int = 5
    #: Whether there are detector defects, saturated stars and cosmic rays in the science frames.
    flawed: bool = True
    #: The range of the sky's level, in ADU.
    sky: tuple[float, float] = (300.0, 900.0)
    hardships: Hardships = field(default_factory=Hardships)
    #: The share by which the FWHM changes across a frame.
    psf_variation: float = 0.1
    transparency: tuple[float, float] = (0.7, 1.0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    @cached_property
    def camera(self) -> Camera:
        return Camera(self.shape, flawed=self.flawed, seed=self.seed)

    @cached_property
    def visits(self) -> list[Visit]:
        rng, visits = self._rng(1), []
        nights = np.arange(self.epochs) * self.nights // self.epochs
        for number, night in enumerate(nights.tolist()):
            # How far through its night the frame is, from 0 to 1, at uneven intervals.
            order = (number - np.searchsorted(nights, night) + rng.uniform(0, 0.8)) / np.sum(
                nights == night
            )
            fwhm = float(np.exp(rng.uniform(*np.log(self.seeing))))
            optics = Optics(
                fwhm,
                elongation=rng.uniform(1, 1.12),
                angle=rng.uniform(0, 2 * np.pi),
                variation=self.psf_variation,
                smear=self.hardships.smear(self._rng(6, number), number),
            )
            pointing = rng.normal(0, [self.dither, self.dither, 5e-4 * self.dither])
            if number == 0:
                pointing *= 0.0  # The first frame defines the grid.
            pointing[:2] += self.hardships.drift * number / self.epochs * np.array([0.8, 0.6])
            if self.hardships.flip and 2 * number >= self.epochs:
                pointing[2] += np.pi
            x, y, rotation = pointing.tolist()
            mjd = round(float(FIRST_NIGHT + night + 0.85 + 0.3 * order), 7)
            clear, sky = rng.uniform(*self.transparency), rng.uniform(*self.sky)
            visits.append(Visit(mjd, optics, (x, y), rotation, clear, sky))
        return visits

    @cached_property
    def stars(self) -> Floats:
        """The constant stars."""
        return self._field()

    def _field(self) -> Floats:
        """Stars at random, a few of them saturated."""
        margin = 5 * self.dither + 16 + self.hardships.drift
        count = int(self.density * (self.size + 2 * margin) ** 2)
        stars = scatter_stars(self._rng(2), count, self.shape, 150.0, 4e5, margin)
        if self.flawed:
            stars[: round(1.5e-5 * self.size**2), 2] = 2e6
        return stars

    @cached_property
    def _variables(self) -> Variables:
        rng, time = self._rng(3), np.array([visit.mjd for visit in self.visits])
        # Each variable has a cell of a square grid to itself, so that no two are blended.
        side = int(np.ceil(np.sqrt(self.variables)))
        cells = (
            np.indices((side, side)).reshape(2, -1).T[rng.permutation(side**2)[: self.variables]]
        )
        edge = 12 + 2 * self.dither
        at = edge + (cells + rng.uniform(0.2, 0.8, cells.shape)) * (self.size - 2 * edge) / max(
            side, 1
        )
        # Nothing can be measured beside a saturated star, so variables move 22 px away from it.
        for x, y, _ in self.stars[self.stars[:, 2] > 1e6]:
            away = at - [x, y]
            distance = np.abs(away).max(axis=1, keepdims=True)
            at = np.where(
                distance < 22, np.clip([x, y] + away * 22 / distance, edge, self.size - edge), at
            )
        if self.hardships.anywhere:
            at = self._anywhere(at)
        kinds = [KINDS[number % len(KINDS)] for number in range(self.variables)]
        periods, fluxes = np.full(self.variables, np.nan), np.empty((self.variables, self.epochs))
        for number, kind in enumerate(kinds):
            period, moment = rng.uniform(0.15, 0.4) * max(np.ptp(time), 1.0), rng.choice(time)
            phase = (time - moment) / period
            # Each shape runs from 0 to 1.
            shape = {
                "pulsator": 0.5 + 0.5 * np.cos(2 * np.pi * phase),
                "microlens": lensed(phase / 2),
                "eclipser": 1 - np.exp(-0.5 * (np.sin(np.pi * phase) / 0.2) ** 2),
                "flare": np.where(time == moment, 1.0, 0.0),
            }[kind]
            periods[number] = period if kind in ("pulsator", "eclipser") else np.nan
            # The error of a flux: a typical sky of 600 ADU and the galaxy, at a gain of 3, over
            # the 3.2 square FWHM that a PSF fit averages.
            noise = np.sqrt((600 + self._galaxy(*at[number])) / 3 * 3.2 * np.prod(self.seeing))
            amplitude = noise * np.exp(rng.uniform(*np.log(self.strength)))
            fluxes[number] = amplitude * (rng.uniform(0.2, 2.0) + shape)
        return at, kinds, periods, fluxes

    def _galaxy(self, x: Floats, y: Floats) -> Floats:
        return bulge(x, y, self.shape, 1500)

    def _anywhere(self, at: Floats) -> Floats:
        """One variable in six moves into a blend, one to an edge, and one beside a bright star."""
        rng, fwhm, at = self._rng(7), np.sqrt(np.prod(self.seeing)), at.copy()
        inner = self.stars[
            np.all((self.stars[:, :2] > 12) & (self.stars[:, :2] < self.size - 12), 1)
        ]
        brightest = inner[np.argsort(-inner[:, 2]), :2]
        for number in range(len(at)):
            direction = np.exp(2j * np.pi * rng.random())
            step = fwhm * np.array([direction.real, direction.imag])
            if number % 6 == 0:
                at[number] = at[number - 1] + rng.uniform(1, 2) * step
            elif number % 6 == 1:
                at[number, number // 6 % 2] = rng.uniform(1, 2) * fwhm
            elif number % 6 == 2:
                at[number] = brightest[number // 6 % len(brightest)] + rng.uniform(3, 5) * step
        return at

    def _displacements(self, number: int, count: int) -> Floats:
        """How far refraction and proper motion have moved each of `count` stars in an epoch."""
        rng, hardships = self._rng(8), self.hardships
        colour, speed = rng.normal(size=(count, 1)), rng.normal(size=(count, 2))
        speed *= (rng.random((count, 1)) < 0.05) / np.linalg.norm(speed, axis=1, keepdims=True)
        # The hour angle runs through each night, and the parallactic angle with it.
        hour = 2 * (self.visits[number].mjd - FIRST_NIGHT - 0.85) % 2 / 0.3 - 1
        refracted = np.sqrt(3) * hardships.refraction * np.array([hour, 0.3 * hour**2])
        return np.asarray(colour * refracted + hardships.motion * number / self.epochs * speed)

    @cached_property
    def _flat_error(self) -> Floats:
        return self.hardships.flat_error(self._rng(9), self.shape)

    @cached_property
    def _fringes(self) -> Floats:
        return self.hardships.fringe_pattern(self._rng(10), self.shape)

    def _moved(self, points: Floats, visit: Visit, back: bool = False) -> Floats:
        """Rows of x and y, from the first frame's pixels to those of `visit`, or `back`."""
        centre, turn = 0.5 * (self.size - 1), np.exp(1j * visit.rotation)
        z = points[..., 0] - centre + 1j * (points[..., 1] - centre)
        z = (z - complex(*visit.shift)) / turn if back else z * turn + complex(*visit.shift)
        return np.stack([z.real + centre, z.imag + centre], axis=-1)

    def light(self, number: int) -> Floats:
        """What falls on the detector in an epoch, in ADU."""
        visit, (at, _, _, fluxes) = self.visits[number], self._variables
        stars = np.vstack([self.stars, np.column_stack([at, fluxes[:, number]])])
        stars[:, :2] = self._moved(stars[:, :2] + self._displacements(number, len(stars)), visit)
        pixels = self._moved(
            np.indices(self.shape)[::-1].transpose(1, 2, 0).astype(float), visit, back=True
        )
        galaxy = visit.optics.extended(self._galaxy(pixels[..., 0], pixels[..., 1]))
        rng = self._rng(11, number)
        clear = visit.transparency * self.hardships.transmission(rng, number, self.shape)
        # Fringes come from the airglow's lines, whose share of the sky changes.
        sky = visit.sky * (1 + rng.uniform(0.3, 1) * self._fringes)
        return sky + clear * (visit.optics.render(stars, self.shape) + galaxy)

    def _variance(self, light: Floats) -> Floats:
        """Of each pixel's counts."""
        camera = self.camera
        counts = light * camera.response + SECONDS * camera.dark_current
        return np.asarray(counts / camera.gain + (camera.read_noise / camera.gain) ** 2)

    def photon_limit(self, number: int, light: Floats, positions: Floats) -> Floats:
        """The least error that a flux at each position can have in an epoch.

        It is the Cramer-Rao bound: 1 / sqrt(sum(PSF^2 / variance)), with the true PSF and sky.
        """
        visit, camera, limits = self.visits[number], self.camera, []
        reach, variance = 10 + visit.optics.reach, self._variance(light)
        for x, y in self._moved(positions, visit):
            columns, rows = (
                np.arange(max(int(v) - reach, 0), min(int(v) + reach + 2, self.size))
                for v in (x, y)
            )
            at = np.ix_(rows, columns)
            star = (
                visit.transparency
                * visit.optics.star(x, y, columns, rows, self.shape)
                * camera.response[at]
            )
            information = np.sum(star**2 / variance[at])
            limits.append(information**-0.5 if information > 0 else np.inf)
        return np.array(limits)

    def header(self, kind: str, mjd: float, seconds: float) -> Header:
        # The camera's clock drops what is under a millisecond.
        days = datetime.timedelta(days=mjd - 0.5 * seconds / notation.DAY)
        start = datetime.datetime.combine(notation.MJD_ZERO, datetime.time()) + days
        camera = self.camera
        return {
            "IMAGETYP": kind,
            "OBJECT": "bulge" if kind == "object" else kind,
            "FILTER": "R",
            "EXPTIME": seconds,
            "DATE-OBS": start.isoformat(timespec="milliseconds"),
            "GAIN": camera.gain,
            "RDNOISE": camera.read_noise,
            "DATASEC": f"[1:{self.size},1:{self.size}]",
            "BIASSEC": f"[{self.size + 3}:{self.size + camera.overscan},1:{self.size}]",
        }

    def calibration_frames(self) -> Iterator[tuple[str, NDArray[np.uint16], Header]]:
        for number in range(self.calibrations):
            rng, dusk = self._rng(4, number), FIRST_NIGHT + 0.75 + 0.002 * number
            yield f"bias_{number:02}", self.camera.expose(rng, 0.0), self.header("bias", dusk, 0.0)
            cosmic_rays = tracks(rng, self.size**2 // 20_000, self.shape)[0]
            yield (
                f"dark_{number:02}",
                self.camera.expose(rng, 0.0, SECONDS, cosmic_rays),
                self.header("dark", dusk - 0.03, SECONDS),
            )
            stars = Optics(3.0).render(
                scatter_stars(rng, self.size**2 // 15_000, self.shape, 5e3, 1e5), self.shape
            )
            flat = self.camera.expose(rng, stars + rng.uniform(25_000, 45_000), 5.0)
            yield f"flat_{number:02}", flat, self.header("flat", dusk + 0.03, 5.0)

    def science_frame(self, number: int, light: Floats) -> tuple[str, NDArray[np.uint16], Header]:
        rng, visit = self._rng(5, number), self.visits[number]
        cosmic_rays = tracks(rng, self.size**2 // 10_000 if self.flawed else 0, self.shape)[0]
        x, y = self._moved(np.full(2, 0.5 * (self.size - 1)), visit).tolist()
        cos, sin = float(SCALE * np.cos(visit.rotation)), float(SCALE * np.sin(visit.rotation))
        wcs: Header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": RA, "CRVAL2": DEC}
        wcs |= {
            "CRPIX1": x + 1,
            "CRPIX2": y + 1,
            "CD1_1": -cos,
            "CD1_2": -sin,
            "CD2_1": -sin,
            "CD2_2": cos,
        }
        header = self.header("object", visit.mjd, SECONDS) | wcs
        hot = self.hardships.hot_pixels(self._rng(12), self._rng(13, number), self.shape)
        counts = self.camera.expose(rng, light * self._flat_error + hot, SECONDS, cosmic_rays)
        if self.hardships.interpolated:
            exposed = np.pad(counts[:, : self.size].astype(float), 1, "edge")
            four = exposed[1:, 1:] + exposed[1:, :-1] + exposed[:-1, 1:] + exposed[:-1, :-1]
            counts[:, : self.size] = np.rint(four[1:, 1:] / 4)
        return f"bulge_{number:04}", counts, header

    def write(self, folder: Path, progress: Callable[[str, int, int], None] | None = None) -> Table:
        """Write the frames to ``folder/raw`` and the truth beside it, and give the truth."""
        from astropy.table import Table

        at, kinds, periods, fluxes = self._variables
        for name, data, header in self.calibration_frames():
            write_raw(folder / "raw" / f"{name}.fits", data, header)
        limits = np.empty_like(fluxes)
        for number in range(self.epochs):
            light = self.light(number)
            limits[:, number] = self.photon_limit(number, light, at)
            name, data, header = self.science_frame(number, light)
            write_raw(folder / "raw" / f"{name}.fits", data, header)
            if progress:
                progress("Simulating", number + 1, self.epochs)
        change = fluxes - np.average(fluxes, axis=1, weights=limits**-2 + 1e-30)[:, None]
        columns: dict[str, tuple[Any, str]] = {
            "x": (at[:, 0], "the column in the first science frame, counted from 0"),
            "y": (at[:, 1], "the row in the first science frame, counted from 0"),
            "kind": (np.array(kinds, str), "the kind of variable"),
            "period": (periods, "in days"),
            "amplitude": (np.ptp(fluxes, axis=1), "the range of the flux"),
            "peak_sigma": (
                np.max(np.abs(change) / limits, axis=1),
                "the largest departure from the mean flux, over the photon limit",
            ),
            "signal_to_noise": (
                np.linalg.norm(change / limits, axis=1),
                "the root of the true curve's chi-square, at the photon limit",
            ),
            "flux": (fluxes, "the flux in each epoch, at a transparency of 1"),
            "photon_limit": (limits, "the least possible error of that flux"),
        }
        truth = Table(
            {k: v[0] for k, v in columns.items()}, descriptions=[v[1] for v in columns.values()]
        )
        truth.meta = {"grid": "raw/bulge_0000.fits", "mjd": [visit.mjd for visit in self.visits]}
        write_table(folder / "truth.ecsv", truth)
        return truth


def write_raw(path: Path, counts: NDArray[np.uint16], header: Header) -> None:
    """Write unsigned counts as a camera does: as signed 16-bit integers with BZERO."""
    with writing(path) as stream:
        stored = (counts.astype(np.int32) - 2**15).astype(np.int16)
        products.write_image(
            stream, "", stored, cards.updated("", {"BZERO": 2**15, "BSCALE": 1} | header)
        )


def match(truth: Table, sources: Table, distance: float = 1.5) -> NDArray[np.intp]:
    """For each true variable the row of the nearest detected source within `distance`, or -1."""
    apart = np.hypot(
        *(np.asarray(truth[axis])[:, None] - np.asarray(sources[axis]) for axis in "xy")
    )
    apart = np.column_stack(
        [
            np.where(np.asarray(sources["forced"], bool), np.inf, apart),
            np.full(len(truth), distance),
        ]
    )
    nearest = apart.argmin(axis=1)
    return np.asarray(np.where(nearest < len(sources), nearest, -1))
