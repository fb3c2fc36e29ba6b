"""Levels, units and marks, as the programs of cameras and pipelines write them."""

import numpy as np
import pytest
from astropy.io import fits
from rawfiles import RAMP, calibrated, exposures, image, says, understood, write

import crowdia

LIGHT = {"IMAGETYP": "light", "EXPTIME": 50.0, "MJD-OBS": 60000.12345}
CONVERTED = LIGHT | {"BUNIT": "electron", "GAIN": 2.0}


@pytest.mark.parametrize(
    ("cards", "gain", "saturation", "guessed"),
    [
        (CONVERTED | {"SATURATE": (6e4, "[ADU] saturation")}, 1, 12e4, False),
        (CONVERTED | {"SATURATE": (6e4, "saturation in electrons")}, 1, 6e4, False),
        (CONVERTED | {"SATURATE": 6e4}, 1, 12e4, True),
        (CONVERTED | {"SATURATE": 6e4, "GAIN": 1.0}, 1, 6e4, False),
        (CONVERTED | {"SATURATE": (9e4, "[e-]"), "MAXLIN": (4e4, "[ADU]")}, 1, 8e4, False),
        (CONVERTED | {"SATURATE": (6e4, "[DN]"), "BUNIT": "ELECTRONS/S"}, 50, 2400, False),
        (LIGHT | {"SATURATE": (6e4, "[e-] full well"), "GAIN": 2.0}, 2, 3e4, False),
        (LIGHT | {"DATAMAX": (5e4, "SATURATION LEVEL")}, None, 5e4, False),
        (LIGHT | {"SATURATE": (5e4, "[ADU] limit, 100000 in e-"), "GAIN": 2.0}, 2, 5e4, False),
        (LIGHT | {"DATAMAX": 50000}, None, 5e4, False),
        (LIGHT | {"DATAMAX": int(RAMP.max())}, None, None, False),
        (LIGHT | {"DATAMAX": (5e4, "Maximum data value")}, None, None, False),
    ],
)
def test_saturation_is_in_the_unit_of_the_pixels(tmp_path, cards, gain, saturation, guessed):
    exposure = understood(tmp_path, cards)
    assert (exposure.mean("gain"), exposure.mean("saturation")) == (gain, saturation)
    assert bool(exposure.notes) == guessed


def test_other_levels_in_a_frame_of_electrons(tmp_path):
    cards = {"RDNOISE": (3.0, "[ADU]"), "CALSTAT": "BDF", "PEDESTAL": (-100, "[ADU]")}
    exposure = understood(tmp_path, CONVERTED | cards)
    assert (exposure.mean("read_noise"), exposure.pedestal) == (6, 200)
    assert (
        understood(tmp_path, CONVERTED | {"SATURATE": 1}, saturation=5e4).mean("saturation") == 5e4
    )


@pytest.mark.parametrize(
    ("given", "unit"), [("e-", "electron"), ("e-/s", "electron/s"), ("electron s-1", "electron/s")]
)
def test_a_product_keeps_its_electrons(tmp_path, given, unit):
    crowdia.read(write(tmp_path / "a.fits", RAMP, LIGHT | {"BUNIT": given})).write(
        tmp_path / "b.fits"
    )
    assert fits.getval(tmp_path / "b.fits", "BUNIT") == unit


@pytest.mark.parametrize("pedestal", [500, -500])
def test_a_pedestal_has_no_noise_and_is_removed_once(tmp_path, pedestal):
    counts = np.random.default_rng(0).poisson(150, (64, 64)) / 1.5 + 500
    cards = {"EGAIN": 1.5, "RDNOISE": 0.1, "CALSTAT": "DFBS", "PEDESTAL": pedestal}
    path = write(tmp_path / "raw/a.fits", counts.astype(np.float32), LIGHT | cards)
    assert np.median(crowdia.read(path).error) == pytest.approx(150**0.5 / 1.5, rel=0.02)
    calibrated(path, tmp_path / "out")
    product = tmp_path / "out/calibrated/a.fits"
    assert (np.median(fits.getdata(product)), exposures(product)[0].pedestal) == (100, 0)


@pytest.mark.parametrize(
    ("status", "last"), [("DFBS", "flat"), ("BDM", "dark"), ("S", None), ("FAILED", None)]
)
def test_calibration_status(tmp_path, status, last):
    exposure = understood(tmp_path, LIGHT | {"CALSTAT": status})
    assert (None, *exposure.done)[-1] == last
    assert says(exposure, "not understood") == (status == "FAILED")


@pytest.mark.parametrize(
    "cards",
    [{"BAYERPAT": value} for value in ("CMYG2", "LRGB", "T", True, "????", "GGGG", "VALID")]
    + [{"COLORTYP": 3}, {"BAYERPAT": "NONE", "CFAIMAGE": "T"}, {"BAYERPAT": "GGRGGB" * 6}],
)
def test_a_mosaic_is_refused_if_nothing_shows_it_to_be_of_a_bayer_pattern(tmp_path, cards):
    with pytest.raises(crowdia.InputError, match="a colour frame"):
        crowdia.read(write(tmp_path / "a.fits", RAMP, cards))


def test_marks_of_no_mosaic(tmp_path):
    for value in ("NONE", "", "INVALID", "Mono", "MONO16", "B&W", False, 0):
        assert understood(tmp_path, LIGHT | {"BAYERPAT": value, "XBAYROFF": 0}).notes == ()
    assert says(understood(tmp_path, LIGHT | {"XBAYROFF": 0}), "suggests a colour mosaic")


@pytest.mark.parametrize(
    ("form", "size", "cause"), [("6E", "(3,2)", "target pixel"), ("E", None, "a table")]
)
def test_the_aperture_of_a_target_pixel_file_is_no_frame(tmp_path, form, size, cause):
    columns = [fits.Column("TIME", "D"), fits.Column("FLUX", form, dim=size)]
    hdus = [fits.BinTableHDU.from_columns(columns, nrows=4), image(RAMP, "APERTURE")]
    with pytest.raises(crowdia.InputError, match=cause):
        crowdia.read(write(tmp_path / "a.fits", None, extensions=hdus))
