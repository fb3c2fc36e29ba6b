"""Whole runs against the truth of a simulation, and on real frames."""

import numpy as np
import pytest

from benches import accuracy
from crowdia.simulate.campaign import Campaign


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


def test_the_microlensing_event_of_the_bulge(tmp_path, data):
    found = accuracy.bulge(tmp_path, data)
    assert found["rank"] <= 3
    assert found["off by"] < 1
    assert found["good points"] >= 165
    assert found["caustic frames"][0] >= 49
    assert found["caustic scatter"] <= 0.0055
    assert found["scatter over flux_err"] == pytest.approx(1, abs=0.1)
    assert abs(found["injected bias"]) < 0.02


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_a_sparse_raw_series_beats_aperture_photometry(tmp_path, data):
    found = accuracy.arcsat(tmp_path, data)
    assert found["frames"] == (20, 20)
    assert found["scatter"] <= found["photutils"]


@pytest.mark.parametrize("seeing", [(1.8, 2.6), (6.0, 10.0)])
def test_relative_depths_are_right_in_any_seeing(tmp_path, seeing):
    density = 0.3 / np.prod(seeing)
    found = accuracy.simulated(tmp_path, Campaign(448, 12, seed=3, seeing=seeing, density=density))
    # The PSF's far wings scale the change and the total alike.
    assert abs(found["amplitude bias"] - found["total flux bias of bright ones"]) < 0.02
    assert found["found above 10 sigma"] >= 0.9
    assert found["false"] <= 5
