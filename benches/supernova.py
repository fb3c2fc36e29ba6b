"""Simulated supernovae against a template from a second telescope, each case over several seeds.

python -m benches.supernova [CASE ...] [--seed 1] [--seeds 8]
"""

import argparse
import logging
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import crowdia
from crowdia.records import Floats
from crowdia.simulate.campaign import match
from crowdia.simulate.supernova import Supernova, Survey

FEW = Supernova(field_stars=3, galaxies=0)
NONE = Supernova(field_stars=0, galaxies=0, transparency=(1.0, 1.0))
CASES = {
    "14 stars": Supernova(),
    "even PSF": Supernova(psf_variation=0.0),
    "3 stars": FEW,
    "1 star": replace(FEW, field_stars=1),
    "no star": NONE,
    "no star, --flux-scale": NONE,
    "on the nucleus": Supernova(offset=2.0),
    "bright, 3 stars": replace(FEW, peak=2e5, offset=4.0),
    "faint": Supernova(peak=1500.0),
    "shallow template": Supernova(survey=Survey(noise=40.0)),
    "blurred template": Supernova(survey=Survey(fwhm=5.0)),
    "crossed axes": Supernova(survey=Survey(fwhm=3.3, elongation=1.6)),
    "coarse template": Supernova(survey=Survey(finer=0.6, fwhm=4.0)),
    "sharp template": Supernova(survey=Survey(finer=4.0, fwhm=0.9)),
    "other band": Supernova(survey=Survey(colour=0.15)),
}


@dataclass(frozen=True)
class Outcome:
    #: Whether the supernova is found without a flag, and the other sources that are.
    found: bool
    others: int
    #: The slope of the measured fluxes against the true ones, and the pulls of the good points.
    ratio: float
    pulls: Floats


def outcome(scene: Supernova, folder: Path, scale_is_known: bool = False) -> Outcome:
    truth = scene.write(folder)
    settings = {
        "reference.template": folder / "template.fits",
        "reference.grid": folder / truth.meta["grid"],
        "kernel.flux_scale": 1 / scene.survey.unit if scale_is_known else None,
        "photometry.depth_frames": 0,
        "output.report": False,
    }
    results = crowdia.run(folder / "raw", folder / "out", config=settings)
    (row,), clean = match(truth, results.sources), np.asarray(results.sources["flags"] == 0)
    if row < 0:
        return Outcome(False, int(clean.sum()), np.nan, np.empty(0))
    curve = results.light_curve(results.sources["name"][row])
    curve = curve[curve["flags"] == 0]
    epochs = np.abs(np.subtract.outer(curve["mjd"].value, truth.meta["mjd"])).argmin(axis=1)
    true, flux, error = (
        scene.survey.unit * truth["flux"][0][epochs],
        *(np.asarray(curve[name]) for name in ("flux", "flux_err")),
    )
    ratio = np.sum(flux * true / error**2) / np.sum((true / error) ** 2)
    return Outcome(bool(clean[row]), int(clean.sum() - clean[row]), ratio, (flux - true) / error)


def line(name: str, seeds: range) -> str:
    found, refusals = [], []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            try:
                found.append(outcome(replace(CASES[name], seed=seed), Path(folder), "--" in name))
            except crowdia.CrowdiaError as error:
                refusals.append("--flux-scale" in str(error) or str(error))
    refused = f" refused: {refusals}" if refusals else ""
    if not found:
        return f"{name:22}{refused}"
    pulls, ratios = np.concatenate([one.pulls for one in found]), [one.ratio for one in found]
    return (
        f"{name:22} found {sum(one.found for one in found)} of {len(found)}, "
        f"{sum(one.others for one in found)} others; fluxes {np.nanmin(ratios):.3f} to "
        f"{np.nanmax(ratios):.3f}; pull {np.sqrt(np.mean(pulls**2)):.2f} in {len(pulls)} points"
        f"{refused}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=1, help="the first seed")
    parser.add_argument("--seeds", type=int, default=8, help="how many")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in given.cases or CASES:
        print(line(name, range(given.seed, given.seed + given.seeds)), flush=True)


if __name__ == "__main__":
    main()
