"""Stars of any shape, drawn without the package's simulator."""

import numpy as np
from scipy import ndimage, signal

import crowdia

#: Shapes are sampled this many times in a pixel, out to `REACH` pixels.
FINE, REACH = 5, 40
SKY, GAIN = 500.0, 2.0
Y, X = np.mgrid[-REACH * FINE : REACH * FINE + 1, -REACH * FINE : REACH * FINE + 1] / FINE


def unit(image):
    return image / image.sum()


def gaussian(fwhm):
    return unit(np.exp2(-4 * (X**2 + Y**2) / fwhm**2))


def moffat(fwhm, beta=3.5):
    return unit((1 + 4 * (2 ** (1 / beta) - 1) * (X**2 + Y**2) / fwhm**2) ** -beta)


def blurred(image, fwhm):
    return unit(np.maximum(signal.fftconvolve(unit(image), moffat(fwhm), "same"), 0))


def ring(radius, fwhm, hole=0.4, tilt=0.0):
    """A defocused star. One side is brighter by the fraction `tilt`."""
    r = np.hypot(X, Y)
    return blurred(((r <= radius) & (r >= hole * radius)) * (1 + tilt * X / radius), fwhm)


def trail(length, fwhm, angle=0.5):
    along, across = X * np.cos(angle) + Y * np.sin(angle), Y * np.cos(angle) - X * np.sin(angle)
    return blurred(1.0 * ((abs(along) <= length / 2) & (abs(across) <= 1 / FINE)), fwhm)


def pair(distance, fwhm, share=0.5, angle=2.0):
    """A star that jumped for a `share` of the exposure. Its centre of light is at the origin."""
    step = FINE * distance * np.array([np.sin(angle), np.cos(angle)])
    first, second = (ndimage.shift(moffat(fwhm), s * step, order=1) for s in (-share, 1 - share))
    return unit((1 - share) * first + share * second)


def draw(shape, stars, size):
    """The light of `stars`, which are rows of x, y and flux. `shape` includes the pixel's width."""
    light = np.zeros((size, size))
    for x, y, flux in stars:
        rows, columns = (
            np.arange(max(int(v) - REACH, 0), min(int(v) + REACH, size)) for v in (y, x)
        )
        at = np.meshgrid(FINE * (rows - y + REACH), FINE * (columns - x + REACH), indexing="ij")
        light[np.ix_(rows, columns)] += flux * FINE**2 * ndimage.map_coordinates(shape, at, order=1)
    return light


def observed(light, seed=0):
    counts = np.random.default_rng(seed).poisson(GAIN * (SKY + light)) / GAIN
    return crowdia.Frame(counts, np.sqrt(counts / GAIN))


def lattice(count, size, fluxes, seed=0):
    """`count` by `count` stars that keep apart, with fluxes even in the logarithm."""
    rng = np.random.default_rng(seed)
    cells = np.indices((count, count)).reshape(2, -1).T + 0.5
    places = (cells + rng.uniform(-0.15, 0.15, cells.shape)) * size / count
    return np.column_stack([places, rng.permutation(np.geomspace(*fluxes, count**2))])
