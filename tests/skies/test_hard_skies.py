"""Whole runs under the simulator's hardships, against the photon limit and the true curves."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import crowdia
from benches import skies


def small(name, **changes):
    return replace(skies.CASES[name], **{"size": 256, "epochs": 12, "variables": 6} | changes)


def margin(found):
    """Three standard errors of an RMS."""
    return 3 / np.sqrt(2 * found.points)


@pytest.mark.parametrize(("name", "limit"), [("undersampled", 1.3), ("refraction", 1.15)])
def test_constant_stars_stay_near_the_photon_limit_with_true_errors(tmp_path, name, limit):
    found = skies.score(tmp_path, small(name))
    assert found.over_limit < limit * (1 + margin(found))
    assert abs(found.over_errors - 1) < 0.1 + margin(found)
    assert found.good > 0.97


@pytest.mark.parametrize("name", ["clouds", "jumps", "flip"])
def test_weather_and_a_flip_cost_no_frame_and_no_flux(tmp_path, name):
    found = skies.score(tmp_path, small(name))
    assert (found.frames, found.found) == (12, 1)
    assert found.worst < 0.03
    assert found.good > 0.9
    assert abs(found.over_errors - 1) < 0.1 + margin(found)


def test_a_tilt_of_the_flat_is_found_across_a_flip_and_shown(tmp_path):
    found = skies.score(tmp_path, small("flip"), ["output.report=true"])
    assert found.over_limit < 1.07 * (1 + margin(found))
    assert found.false <= 1
    response = fits.getdata(tmp_path / "out/bulge/R/pattern.fits", "RESPONSE")
    # A tenth of the tilt would be a step of 1%, at the very edge.
    assert np.mean(response[:, -1] - response[:, 0]) == pytest.approx(0.1, rel=0.1)
    assert 'alt="Response of bulge/R"' in (tmp_path / "out/report.html").read_text("utf-8")


def test_fringes_are_found_shown_and_removed_and_variables_keep_their_amplitude(tmp_path):
    campaign = small("fringes")
    plain = skies.score(tmp_path, campaign, ["calibration.pattern_frames=0"])
    found = skies.score(tmp_path, campaign, ["output.report=true"])
    assert found.over_limit < 1.25 < plain.over_limit
    assert abs(found.over_errors - 1) < 0.1 + margin(found)
    assert abs(found.amplitude_bias) < 0.03
    pattern = crowdia.read(tmp_path / "out/bulge/R/pattern.fits").data
    inner = np.s_[30:-30, 30:-30]
    assert np.corrcoef(pattern[inner].ravel(), campaign._fringes[inner].ravel())[0, 1] > 0.9
    assert 'alt="Pattern of bulge/R"' in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_drifting_series_without_darks_finds_its_flickering_pixels(tmp_path):
    campaign = small("bad_pixels", epochs=18)
    found = skies.score(tmp_path, campaign)
    assert found.worst < 0.03
    assert found.false <= 1
    counts = [
        campaign.hardships.hot_pixels(campaign._rng(12), campaign._rng(13, i), campaign.shape)
        for i in range(campaign.epochs)
    ]
    # These stand ten sigma high, and the others are never hot.
    often, never = np.sum(np.array(counts) > 250, axis=0) >= 8, np.max(counts, axis=0) == 0
    defective = ~crowdia.read(tmp_path / "out/bulge/R/pattern.fits").usable
    assert defective[often].mean() > 0.9
    assert defective[never & (campaign._flat_error == 1)].mean() < 1e-3


def test_frames_that_do_not_move_get_no_pattern_and_a_note(tmp_path):
    skies.score(tmp_path, small("kind", size=128, epochs=6, variables=1, dither=0.1))
    assert not list(tmp_path.glob("out/*/*/pattern.fits"))
    assert "the frames move too little" in " ".join(crowdia.open(tmp_path / "out").frames["notes"])
