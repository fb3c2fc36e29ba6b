"""Whole runs under hard skies: the table of that name in docs/accuracy.md.

    python -m benches.skies [CASE ...] [--seed N] [--set KEY=VALUE] [-o FOLDER]

Each case has one hardship of the simulator. The tests share these measures.
"""

import argparse
import logging
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

import crowdia
from benches.accuracy import about_mean, curves, rms
from crowdia.simulate.campaign import Campaign, match
from crowdia.simulate.hardships import Hardships

#: The constant stars that are measured have these fluxes, in ADU.
FLUXES = 6_000, 100_000
KIND = Campaign(384, 20, 2, 12, density=0.012, strength=(10.0, 150.0), sky=(900.0, 1100.0))


def hard(**changes: Any) -> Campaign:
    own = {name: changes.pop(name) for name in list(changes) if hasattr(Hardships, name)}
    return replace(KIND, hardships=Hardships(**own), **changes)


CASES = {
    "kind": KIND,
    "undersampled": hard(seeing=(1.25, 1.7)),
    "wide": hard(seeing=(8.0, 12.0), density=0.003, size=512),
    "rings": hard(ring=8.0, density=0.003, size=512),
    "trails": hard(trail=10.0),
    "jumps": hard(jump=7.0),
    "fringes": hard(fringes=0.025, dither=18.0),
    "flat": hard(flat_smooth=0.01, flat_pixels=0.005, dither=18.0),
    "flip": hard(flat_tilt=0.1, flip=True),
    "bad_pixels": hard(bad_pixels=0.01, drift=25.0, dither=0.3, seeing=(1.9, 2.3)),
    "clouds": hard(cloud=0.3),
    "refraction": hard(refraction=0.06),
    "motion": hard(motion=1.5),
    "interpolated": hard(interpolated=True),
    "anywhere": hard(anywhere=True, variables=24),
}


class Score(NamedTuple):
    """The first five are of the constant stars, and of their points without a flag."""

    over_limit: float
    over_errors: float
    #: The RMS of the worst star over its flux, or over 100 times its errors if that is more.
    worst: float
    #: Their share of the points that lie on the frames.
    good: float
    points: int
    #: The measured change of the variables over the true one, less one.
    amplitude_bias: float
    #: The share of the variables above 10 sigma that are found and unflagged.
    found: float
    #: The other unflagged sources.
    false: int
    frames: int


def constant_stars(campaign: Campaign) -> np.ndarray:
    """Rows of x, y and flux, for the stars of `FLUXES` that are on the grid."""
    x, y, flux = campaign.stars.T
    inside = (np.minimum(x, y) > 8) & (np.maximum(x, y) < campaign.size - 9)
    return campaign.stars[inside & (flux > FLUXES[0]) & (flux < FLUXES[1])]


def simulate(folder: Path, campaign: Campaign) -> None:
    campaign.write(folder)
    stars = constant_stars(campaign)[:, :2]
    limits = [campaign.photon_limit(i, campaign.light(i), stars) for i in range(campaign.epochs)]
    table = {"x": stars[:, 0], "y": stars[:, 1]}
    Table(table).write(folder / "stars.csv")
    np.save(folder / "limits.npy", np.transpose(limits))


def score(folder: Path, campaign: Campaign, overrides: Sequence[str] = ()) -> Score:
    """The frames are simulated unless they are in `folder` already."""
    if not (folder / "limits.npy").exists():
        simulate(folder, campaign)
    shutil.rmtree(folder / "out", ignore_errors=True)
    truth = Table.read(folder / "truth.ecsv")
    config = {
        "reference.grid": folder / truth.meta["grid"],
        "photometry.positions": folder / "stars.csv",
        "photometry.depth_frames": 0,
        "output.report": False,
    }
    settings = crowdia.load_config(config, overrides=list(overrides))
    field = crowdia.run(folder / "raw", folder / "out", config=settings)[None]
    sources, used = field.sources, [int(name[-9:-5]) for name in field.epochs["file"]]
    # One count of the reference, as in `accuracy.simulated`.
    quarter = slice(campaign.size // 4, campaign.size - campaign.size // 4)
    clear = [campaign.visits[i].transparency for i in used] / np.array(field.epochs["flux_scale"])
    unit = np.median(clear) * np.median(campaign.camera.response[quarter, quarter])

    flux, error = curves(field, np.sort(sources["source_id"][sources["forced"]]))
    limit = unit * np.load(folder / "limits.npy")[:, used]
    # A star that the frame's edge cuts has a far higher limit, and is rightly flagged.
    seen = limit < 2 * np.median(limit, axis=1, keepdims=True)
    kept = np.isfinite(error).sum(axis=1) >= 3
    good = np.isfinite(error[kept]) & seen[kept]
    miss, stars = about_mean(flux[kept], error[kept]), unit * constant_stars(campaign)[kept, 2:]
    relative = np.where(good, miss / np.maximum(stars, 100 * error[kept]), 0.0)

    rows = match(truth, sources, max(1.5, 0.4 * np.median(field.epochs["fwhm"])))
    clean = np.append((sources["flags"] == 0) & ~sources["forced"], False)
    found = rows[clean[rows]]
    bias = np.nan
    if len(found):
        measured, errors = curves(field, sources["source_id"][found])
        change = about_mean(unit * truth["flux"][clean[rows]][:, used], errors) / errors
        bias = np.sum(change * about_mean(measured, errors) / errors) / np.sum(change**2) - 1
    return Score(
        over_limit=rms((miss / limit[kept])[good]),
        over_errors=rms((miss / error[kept])[good]),
        worst=float(np.sqrt(np.max(np.sum(relative**2, axis=1) / np.maximum(good.sum(1), 1)))),
        good=float(np.sum(np.isfinite(error) & seen) / np.sum(seen)),
        points=int(good.sum()),
        amplitude_bias=float(bias),
        found=float(np.mean(clean[rows][truth["peak_sigma"] > 10])),
        false=int(clean.sum() - len(set(found))),
        frames=len(used),
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benches.skies", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("-o", "--output", type=Path, help="keep the frames here, and reuse them")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose among {', '.join(CASES)}")
    logging.disable(logging.WARNING)
    print(f"{'':14}" + "".join(f"{name:>15}" for name in Score._fields))
    for name in options.cases or CASES:
        with tempfile.TemporaryDirectory() as temporary:
            folder = (options.output or Path(temporary)) / f"{name}-{options.seed}"
            try:
                found = score(folder, replace(CASES[name], seed=options.seed), options.set)
                print(f"{name:14}" + "".join(f"{value:15.4g}" for value in found), flush=True)
            except crowdia.CrowdiaError as error:
                print(f"{name:14}{error}", flush=True)


if __name__ == "__main__":
    main()
