"""The scatter of isolated stars, over that of their best aperture by photutils.

python -m benches.real.apertures [SET ...]
"""

import contextlib
import logging
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.table import Table
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture

import crowdia
from benches.real.__main__ import BESIDE
from crowdia.stages.align.stars import find_stars

#: The sets with enough frames of one field.
SETS = "bulge", "arcsat", "infrared", "spitzer", "decam"
#: In the typical FWHM: the apertures, and the ring of the sky.
RADII, RING = (0.6, 0.8, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0), (4, 7)
#: A star is isolated if none within `APART` FWHM has over `FAINTER` of its flux.
APART, FAINTER = 3.0, 0.05
MOST_STARS, FEWEST_POINTS = 30, 8


def isolated(reference: crowdia.Frame, fwhm: float) -> np.ndarray:
    stars = find_stars(reference, 5000)
    at, flux = stars.positions, stars.flux
    apart = np.linalg.norm(at[:, None] - at, axis=2)
    near = np.sum((apart < APART * fwhm) & (flux > FAINTER * flux[:, None]), axis=1)
    margin = np.minimum(at, np.array(reference.shape[::-1]) - at).min(axis=1)
    return at[(near == 1) & (margin > RING[1] * fwhm)][:MOST_STARS]


def in_apertures(
    frame: crowdia.Frame, reference: crowdia.Frame, stars: np.ndarray, fwhm: float
) -> np.ndarray:
    """A row of fluxes for each radius. NaN for a star with a bad pixel at its core."""
    at = np.column_stack(crowdia.register(frame, reference).inverse(*stars.T))
    ring = CircularAnnulus(at, *np.multiply(RING, fwhm))
    sky = ApertureStats(frame.data, ring, mask=~frame.usable).median
    bad = ApertureStats(1.0 - frame.usable, CircularAperture(at, fwhm)).sum
    circles = (CircularAperture(at, radius * fwhm) for radius in RADII)
    sums = [ApertureStats(frame.data, one, local_bkg=np.nan_to_num(sky)).sum for one in circles]
    return np.where(bad == 0, sums, np.nan)


def relative(fluxes: np.ndarray) -> np.ndarray:
    """Each star over the weighted mean of the others. Rows are epochs, and columns stars."""
    fluxes = fluxes / np.nanmedian(fluxes, axis=0)
    curves = fluxes / np.nanmedian(fluxes, axis=1, keepdims=True)
    for _ in range(3):
        variance = np.nanvar(curves, axis=0)
        weight = np.nan_to_num(np.isfinite(fluxes) / np.maximum(variance, 1e-6))
        terms = weight * np.nan_to_num(fluxes)
        others = [one.sum(axis=1, keepdims=True) - one for one in (terms, weight)]
        curves = fluxes * others[1] / others[0]
    return curves


def scatter(curves: np.ndarray) -> np.ndarray:
    return np.nanstd(curves, axis=0) / np.nanmean(curves, axis=0)


def compare(folder: Path, output: Path) -> None:
    """Both methods get the same points: those that neither has flagged."""
    config = {"output.report": False, "photometry.depth_frames": 0}
    results = crowdia.run(folder, output / "out", config=config)
    field = max(results.fields.values(), key=lambda one: len(one.epochs))
    reference, fwhm = field.reference(field.filters[0]), float(np.median(field.epochs["fwhm"].data))
    stars = isolated(reference, fwhm)
    Table(stars, names=("x", "y")).write(output / "stars.csv")
    config["photometry.positions"] = output / "stars.csv"
    field = crowdia.run(folder, output / "out", config=config)[field.name]
    forced = np.sort(field.sources["source_id"][field.sources["forced"]])
    curves = [field.light_curve(int(number)) for number in forced]
    ours = np.array([np.where(c["flags"] == 0, c["total_flux"].value, np.nan) for c in curves]).T
    theirs = np.full((len(RADII), *ours.shape), np.nan)
    for number, path in enumerate(field.epochs["difference"]):
        frame = crowdia.read(output / "out" / path.replace("/difference/", "/calibrated/"))
        with contextlib.suppress(crowdia.FitError):
            theirs[:, number] = in_apertures(frame, reference, stars, fwhm)
    for name in field.filters:
        own = field.epochs["filter"] == name
        both = np.isfinite(ours[own] + theirs[0, own])
        both &= both.sum(axis=0) >= FEWEST_POINTS
        best = np.nanmin([scatter(relative(np.where(both, f[own], np.nan))) for f in theirs], 0)
        ratio = scatter(np.where(both, ours[own], np.nan)) / best
        ratio = ratio[np.isfinite(ratio)]
        print(
            f"{folder.name} {name}: {len(ratio)} stars, median {np.median(ratio):.2f}, "
            f"{np.sum(ratio > 1.05)} above 1.05; brightest first: {np.round(ratio[:8], 2)}",
            flush=True,
        )


def main() -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SETS:
        with tempfile.TemporaryDirectory() as folder:
            compare(Path(os.environ.get("CROWDIA_TEST_DATA") or BESIDE, name), Path(folder))


if __name__ == "__main__":
    main()
