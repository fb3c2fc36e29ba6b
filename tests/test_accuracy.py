"""Whole runs against the truth of a simulation, and on real frames."""

import numpy as np
import pytest
from astropy.table import Table

import crowdia
from benches import accuracy
from benches.real import figures
from benches.real.outcome import Outcome
from benches.real.truth import read_truth
from crowdia.simulate.campaign import Campaign
from crowdia.stages.align.stars import find_stars


def test_a_raw_campaign_reaches_the_photon_limit_with_true_errors(tmp_path):
    found = accuracy.simulated(tmp_path, Campaign(512, 24, 4, 80, seed=2))
    for name in ("brightness", "seeing", "shift"):
        for pull, count in found[name]:
            assert abs(pull - 1) < 0.03 + 3 / np.sqrt(2 * count), name
    assert found["scatter over the photon limit"] < 1.03 + 3 / np.sqrt(2 * found["points"])
    assert abs(found["amplitude bias"]) < 0.01
    assert abs(found["total flux bias of bright ones"]) < 0.02
    assert found["found above 8 sigma"] >= 0.98
    assert found["false"] <= 1


def test_the_depth_is_that_of_the_photons(tmp_path):
    found = accuracy.depth(tmp_path, 320)
    assert found["3 sigma limit"] == pytest.approx(found["photon limit"], abs=0.05)


def faint_scatter(results, config):
    """The median scatter over flux_err of the fainter half of the reference's stars."""
    places = find_stars(results[None].reference(), 5000).positions
    table = results.path / "faint.csv"
    Table(places[len(places) // 2 :], names=("x", "y")).write(table)
    config = config | {"photometry.positions": table}
    field = crowdia.run(results.frames["path"].tolist(), results.path, config=config)[None]
    stars = field.sources[field.sources["forced"] & (field.sources["points"] > 100)]
    flux, error = accuracy.curves(field, stars["source_id"])
    squares = (accuracy.about_mean(flux, error) / error) ** 2
    return np.median(np.sqrt(squares.sum(axis=1) / np.isfinite(error).sum(axis=1)))


def test_the_microlensing_event_of_the_bulge(tmp_path, data):
    truth = read_truth(data)["bulge"]
    config = {"reference.grid": truth.folder / truth.pixels_of}
    results = crowdia.run(truth.folder, tmp_path, config=config)
    outcome = Outcome(truth, tmp_path)
    event, curve = outcome.source("event"), outcome.curve("event")
    (caustic,) = (one.arguments for one in truth.figures if one.measure == "polynomial_scatter")
    assert event.index + 1 <= 3
    assert np.hypot(event["x"] - 252.2, event["y"] - 251.2) < 1
    assert np.sum(curve["flags"] == 0) >= 165
    assert np.sum(figures.between(curve, caustic["jd"])["flags"] == 0) >= 49
    assert figures.polynomial_scatter(outcome, **caustic).number <= 0.0055
    assert abs(accuracy.injected(outcome.field)["injected bias"]) < 0.02
    assert faint_scatter(results, config) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_a_sparse_raw_series_beats_aperture_photometry(tmp_path, data):
    truth = read_truth(data)["arcsat"]
    apertures = accuracy.apertures(crowdia.run(truth.folder, tmp_path)[None])
    outcome = Outcome(truth, tmp_path)
    assert (np.sum(outcome.curve("brightest")["flags"] == 0), apertures["frames"]) == (20, 20)
    assert figures.scatter(outcome, "brightest").number <= apertures["scatter"]


@pytest.mark.parametrize("seeing", [(1.8, 2.6), (6.0, 10.0)])
def test_fluxes_are_right_in_any_seeing(tmp_path, seeing):
    found = accuracy.simulated(tmp_path, accuracy.in_seeing(seeing))
    assert abs(found["amplitude bias"]) < 0.02
    assert found["scatter over the photon limit"] < 1.05 + 3 / np.sqrt(2 * found["points"])
    # The PSF's far wings scale the change and the total alike.
    assert abs(found["amplitude bias"] - found["total flux bias of bright ones"]) < 0.02
    assert found["found above 10 sigma"] >= 0.9
    assert found["false"] <= 2
