"""The figures that truth.toml can ask for. Each is a value that can be formatted as text."""

import itertools
import tempfile
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from astropy.time import Time

import crowdia
from benches.real.outcome import Outcome, UnmeasurableError, require

#: A smaller share of a star's light rounds to 0%.
SMALLEST_LOSS = 0.005


class Value(NamedTuple):
    number: float
    text: str

    def __str__(self) -> str:
        return self.text


def select(
    curve: Table, files: list[str] | None = None, flagged: bool = False, fewest: int = 2
) -> Table:
    """The points of the files that match any of the patterns.

    With `flagged`, all that have a flux count, so that flagging a bad one improves no figure.
    """
    wanted = [any(fnmatch(file, one) for one in files or ["*"]) for file in curve["file"]]
    usable = np.isfinite(curve["flux"].value) if flagged else curve["flags"] == 0
    points = curve[usable & np.array(wanted, bool)]
    if len(points) < fewest:
        raise UnmeasurableError(f"{len(points)} usable points")
    return points


def detection(outcome: Outcome, star: str) -> str:
    """The star's rank in the catalogue, its significance and its flags."""
    source = outcome.source(star)
    if source is None:
        return "not detected"
    flags = crowdia.SourceFlag(int(source["flags"])).name or "unflagged"
    return f"rank {source.index + 1}, {source['significance']:.0f} sigma, {flags}"


def periods(outcome: Outcome, stars: list[str]) -> str:
    sources = map(outcome.source, stars)
    return ", ".join("-" if one is None else f"{one['period']:.3g}" for one in sources)


def between(curve: Table, jd: list[float]) -> Table:
    """The points between two barycentric Julian dates in UTC, which are within seconds of HJDs."""
    start, end = Time(jd, format="jd", scale="utc").tdb.jd
    return curve[(curve["bjd_tdb"].value > start) & (curve["bjd_tdb"].value < end)]


def polynomial_scatter(outcome: Outcome, star: str, jd: list[float], degree: int) -> Value:
    """The RMS of the good points about a polynomial in time, over the polynomial's range."""
    curve = between(outcome.curve(star), jd)
    points = select(curve, fewest=degree + 2)
    time, flux = points["bjd_tdb"].value - jd[0], points["flux"].value
    fit = np.polyval(np.polyfit(time, flux, degree), time)
    share = np.sqrt(np.sum((flux - fit) ** 2) / (len(points) - degree - 1)) / np.ptp(fit)
    return Value(share, f"{share:.2%}, on {len(points)} of {len(curve)} frames")


def scatter(outcome: Outcome, star: str, files: list[str] | None = None) -> Value:
    """The standard deviation of the total flux over its mean, flagged points included."""
    flux = select(outcome.curve(star), files, flagged=True)["total_flux"].value
    share = np.std(flux, ddof=1) / np.mean(flux)
    return Value(share, f"{share:.2%}")


def transit_depth(outcome: Outcome, star: str, inside: list[str], outside: list[str]) -> Value:
    """One less the mean total flux `inside` over that `outside`, flagged points included."""
    low, high = (
        select(outcome.curve(star), files, flagged=True)["total_flux"].value.mean()
        for files in (inside, outside)
    )
    return Value(1 - low / high, f"{1 - low / high:.2%}")


def light_lost(outcome: Outcome, star: str, radius: float) -> Value:
    """The share of a star's light that calibration removes, in frames that came calibrated."""
    lost = []
    for path in sorted(outcome.field.path.glob("*/calibrated/*.fits")):
        (original,) = outcome.truth.folder.rglob(f"{path.stem}.*")
        frames = crowdia.read(original), crowdia.read(path)
        x, y = outcome.carry(frames[0])[star]
        rows, columns = np.indices(frames[0].shape)
        aperture = np.hypot(columns - x, rows - y) <= radius
        before, after = (np.nansum(one.data[aperture] - np.nanmedian(one.data)) for one in frames)
        lost.append(1 - after / before)
    if not lost:
        raise UnmeasurableError("no calibrated frame is kept")
    frames = sum(share >= SMALLEST_LOSS for share in lost)
    return Value(max(lost), f"up to {max(lost):.0%}, in {frames} frames" if frames else "none")


def magnitude_range(outcome: Outcome, star: str, band: str | None = None) -> Value:
    curve = outcome.curve(star)
    flux = select(curve[curve["filter"] == band] if band else curve)["total_flux"].value
    if flux.min() <= 0:
        raise UnmeasurableError("a total flux is not positive")
    magnitudes = 2.5 * np.log10(flux.max() / flux.min())
    return Value(magnitudes, f"{magnitudes:.2f} mag")


def flux_step(outcome: Outcome, star: str, bright: list[str], faint: list[str]) -> Value:
    """The mean flux in the `bright` files less that in the `faint` ones."""
    high, low = (select(outcome.curve(star), files) for files in (bright, faint))
    step = high["flux"].value.mean() - low["flux"].value.mean()
    variance = sum(np.sum(one["flux_err"].value ** 2) / len(one) ** 2 for one in (high, low))
    return Value(step, f"{step:.0f} ± {np.sqrt(variance):.0f} ADU")


def flux_between_stacks(outcome: Outcome, star: str, bright: list[str], faint: list[str]) -> Value:
    """The flux in the stack of the `bright` files less that of the `faint` ones, stage by stage."""
    with tempfile.TemporaryDirectory() as name:
        reference, frame, difference, positions, fluxes = (
            Path(name) / file for file in ("a.fits", "b.fits", "d.fits", "at.csv", "flux.ecsv")
        )
        for stack, patterns in (reference, faint), (frame, bright):
            paths = sorted(path for one in patterns for path in outcome.truth.folder.glob(one))
            require("stack", *paths, "-o", stack)
        require("subtract", reference, frame, "-o", difference)
        Table(rows=[outcome.carry(crowdia.read(reference))[star]], names=("x", "y")).write(
            positions
        )
        require("measure", difference, "--positions", positions, "-o", fluxes)
        (point,) = Table.read(fluxes)
    return Value(point["flux"], f"{point['flux']:.0f} ± {point['flux_err']:.0f} ADU")


def pair_residuals(outcome: Outcome, nucleus: str, radius: float, reach: float) -> Value:
    """For each ordered pair of files, by `subtract`: the RMS of the pixels over their errors, from
    `radius` to `reach` around the galaxy's `nucleus`, in the pixels of the truth's frame."""
    paths, found = sorted(outcome.truth.folder.iterdir()), []
    home = crowdia.read(outcome.truth.folder / outcome.truth.pixels_of)
    for reference, frame in itertools.permutations(paths, 2):
        with tempfile.TemporaryDirectory() as name:
            require("subtract", reference, frame, "-o", path := Path(name) / "d.fits")
            left = crowdia.read_difference(path).frame
        x, y = crowdia.register(crowdia.read(reference), home)(*np.indices(left.shape)[::-1])
        apart = np.abs(x + 1j * y - complex(*outcome.truth.stars[nucleus]))
        around = left.usable & (apart > radius) & (apart < reach)
        found.append(np.sqrt(np.mean((left.data[around] / left.error[around]) ** 2)))
    text = f"{min(found):.2f} to {max(found):.2f}, in {len(found)} pairs"
    return Value(max(abs(one - 1) for one in found), text)


def gain(outcome: Outcome) -> Value:
    frames = outcome.results.frames
    median = np.median(frames["gain"].value[frames["kind"] == "science"])
    return Value(median, f"{median:.2f} e-/ADU")


def _by_filter(table: Table, column: str) -> Value:
    """The median in each filter. The number is the one that is furthest from 1."""
    medians = {
        name: float(np.median(table[column][table["filter"] == name]))
        for name in dict.fromkeys(table["filter"].tolist())
    }
    if not medians:
        raise UnmeasurableError(f"no {column} was measured")
    text = ", ".join(f"{name} {value:.2f}" for name, value in sorted(medians.items()))
    return Value(max(medians.values(), key=lambda value: abs(value - 1)), text)


def pixel_scatter(outcome: Outcome) -> Value:
    """Of the differences over their errors. A frame of the reference shares its noise with that."""
    frames = outcome.results.frames
    apart = np.isfinite(frames["pixel_scatter"]) & ~frames["in_reference"]
    return _by_filter(frames[apart], "pixel_scatter")


def star_scatter(outcome: Outcome) -> Value:
    """Of the constant stars' light curves over their errors."""
    return _by_filter(Table.read(outcome.fields[0].path / "constant_stars.ecsv"), "scatter")


def epochs(outcome: Outcome) -> str:
    names, counts = np.unique(outcome.fields[0].epochs["filter"], return_counts=True)
    return ", ".join(f"{name} {count}" for name, count in zip(names, counts, strict=True))
