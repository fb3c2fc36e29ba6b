"""A colour camera on an alt-azimuth mount, drawn with scipy and written with astropy."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from scipy.ndimage import convolve
from scipy.special import ndtr

#: The share of a star's light in each Gaussian of the PSF, and its width over that of the core.
PROFILE = (0.85, 1.0), (0.15, 2.2)
#: The electrons that a pixel gets from a white source, and from the sky.
RESPONSE = {"R": 0.65, "G": 1.0, "B": 0.5}
SKY = {"R": 330.0, "G": 400.0, "B": 150.0}
#: Of the first star, as a share of its mean flux.
AMPLITUDE = {"R": 0.08, "G": 0.2, "B": 0.4}


@dataclass
class Camera:
    """Its 12 bits are stored in the upper bits of 16. `pattern` is that of the array's corner."""

    pattern: str = "RGGB"
    shape: tuple[int, int] = (240, 280)
    fwhm: float = 3.4
    stars: int = 90
    #: The degrees by which the field turns from one frame to the next.
    turn: float = 0.0
    #: In electrons for each stored ADU, in electrons, and in ADU.
    gain: float = 0.25
    noise: float = 5.0
    bias: float = 800.0
    #: What the driver multiplies each colour by.
    balance: dict = field(default_factory=lambda: dict.fromkeys("RGB", 1.0))
    sky: dict = field(default_factory=SKY.copy)
    #: Whether it has vignetting, an uneven response, and hot and cold pixels.
    flawed: bool = False
    cards: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = np.random.default_rng(5)

    @cached_property
    def colours(self):
        rows, columns = np.indices(self.shape)
        return np.array(list(self.pattern))[2 * (rows % 2) + columns % 2]

    def of_colour(self, values):
        return sum((self.colours == colour) * value for colour, value in values.items())

    @cached_property
    def catalogue(self):
        """The place of each star in frame 0, as x + iy, and its electrons in each colour."""
        rng, side = np.random.default_rng(1), max(self.shape)
        places = [complex(0.58 * self.shape[1], 0.42 * self.shape[0])]
        while len(places) < self.stars:
            new = self.centre + side * complex(*rng.uniform(-0.5, 0.5, 2))
            if np.abs(np.array(places) - new).min() > 14:
                places.append(new)
        flux, red = 10 ** rng.uniform(3.5, 5.0, self.stars), rng.normal(0, 0.2, self.stars)
        flux[0] = 5e4
        tilt = {"R": np.exp(red), "G": 1.0, "B": np.exp(-red)}
        return np.array(places), {c: flux * tilt[c] * RESPONSE[c] for c in "RGB"}

    @property
    def centre(self):
        return complex(self.shape[1] - 1, self.shape[0] - 1) / 2

    def motion(self, number):
        """The rotation and the shift of a frame, as complex numbers."""
        shift = complex(*np.random.default_rng(number).uniform(-5, 5, 2)) if number else 0
        return np.exp(1j * np.radians(self.turn * number)), shift

    def places(self, number):
        rotation, shift = self.motion(number)
        return (self.catalogue[0] - self.centre) * rotation + self.centre + shift

    def change(self, colour, number):
        """The first star's flux over its mean."""
        return 1 + AMPLITUDE[colour] * np.sin(1.1 * number)

    def wcs(self, number):
        rotation, shift = self.motion(number)
        system, middle = WCS(naxis=2), self.centre + shift
        system.wcs.ctype, system.wcs.crval = ["RA---TAN", "DEC--TAN"], [190.0, 41.0]
        system.wcs.crpix = [middle.real + 1, middle.imag + 1]
        cos, sin = rotation.real, rotation.imag
        system.wcs.cd = np.array([[-cos, -sin], [-sin, cos]]) * 2.4 / 3600
        return system

    def light(self, number):
        """For each colour, the electrons that all pixels would get if they were of that colour."""
        sigma = self.fwhm / 2.355 * (1 + 0.1 * np.sin(2.3 * number))
        images = {colour: np.full(self.shape, level) for colour, level in self.sky.items()}
        places = self.places(number)
        for share, width in PROFILE:
            down, across = (
                np.diff(ndtr((np.arange(n + 1) - 0.5 - at[:, None]) / (sigma * width)))
                for n, at in zip(self.shape, (places.imag, places.real), strict=True)
            )
            for colour, image in images.items():
                flux = self.catalogue[1][colour].copy()
                flux[0] *= self.change(colour, number)
                image += share * (down.T * flux) @ across
        return images

    @cached_property
    def flaws(self):
        """The response, whose vignetting differs between the colours, and the dark current."""
        if not self.flawed:
            return 1.0, 0.0
        rng, (rows, columns) = np.random.default_rng(2), np.indices(self.shape)
        radius = np.abs(columns + 1j * rows - self.centre) / abs(self.centre)
        response = 1 - radius**2 * self.of_colour({"R": 0.35, "G": 0.2, "B": 0.1})
        response *= rng.normal(1, 0.02, self.shape) * np.where(self.cold, 0.6, 1)
        return response, 20 + 3000 * (rng.random(self.shape) < 5e-4)

    @cached_property
    def cold(self):
        return np.random.default_rng(3).random(self.shape) < 3e-4

    def counts(self, electrons, dark=True):
        response, current = self.flaws
        arrived = self.rng.poisson(electrons * response + dark * current, self.shape)
        signal = (arrived + self.rng.normal(0, self.noise, self.shape)) / self.gain
        steps = np.clip(np.rint((signal + self.bias) / 16), 0, 4095)
        return np.minimum(16 * steps * self.of_colour(self.balance), 65535).astype(np.uint16)

    def mosaic(self, number):
        return self.counts(self.of_colour(self.light(number)))

    def debayered(self, mosaic):
        """Three planes, by bilinear interpolation."""
        square = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
        cross = np.array([[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]])
        planes = [
            convolve(
                1.0 * mosaic * (self.colours == c), cross if c == "G" else square, mode="mirror"
            )
            for c in "RGB"
        ]
        return np.rint(planes).astype(np.uint16)

    def write(self, path, data, number=0, kind="Light", seconds=30.0, **cards):
        """A card that is None is left out."""
        start = Time(60760.1 + number / 200 + (number >= 100), format="mjd").isot
        values = {"IMAGETYP": kind, "EXPTIME": seconds, "DATE-OBS": start, "GAIN": 120}
        if kind == "Light":
            values |= {"OBJECT": "M94", "BAYERPAT": self.pattern, **self.wcs(number).to_header()}
        values |= self.cards | cards
        header = fits.Header({key: value for key, value in values.items() if value is not None})
        path.parent.mkdir(parents=True, exist_ok=True)
        fits.writeto(path, data, header, overwrite=True)
        return path

    def series(self, folder, numbers, store=lambda mosaic: mosaic, **cards):
        return [
            self.write(folder / f"light_{n:03}.fits", store(self.mosaic(n)), n, **cards)
            for n in numbers
        ]

    def calibrations(self, folder, store=lambda mosaic: mosaic, **cards):
        """Biases, darks, and flats of a bluish lamp. None says that it is a mosaic."""
        lamp = self.of_colour({"R": 2500.0, "G": 8000.0, "B": 6000.0})
        for n in range(5):
            for kind, seconds, data in (
                ("Bias", 0.0, self.counts(0, dark=False)),
                ("Dark", 30.0, self.counts(0)),
                ("Flat", 2.0, self.counts(lamp * (1 + n / 20), dark=False)),
            ):
                self.write(folder / f"{kind}_{n}.fits", store(data), -1 - n, kind, seconds, **cards)
