"""A colour camera's frames, from the calibration to the light curves."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import crowdia
from colour.camera import Camera
from crowdia.config.loading import load_config
from crowdia.pipeline.attempts import Resources
from crowdia.pipeline.run import calibrate, survey
from crowdia.products.summary import summary_of

QUICK = {"photometry.depth_frames": 0, "output.report": False, "calibration.pattern_frames": 0}
BALANCE = {"R": 1.2, "G": 1.0, "B": 1.9}


def assert_variable(results, camera, pixels_of_colour):
    """The only variable is the first star, with the truth's place, flux and changes."""
    (source,) = results.sources[results.sources["flags"] == 0]
    true = camera.wcs(0).pixel_to_world(camera.places(0)[0].real, camera.places(0)[0].imag)
    # A pixel of the mosaic is 2.4 arcseconds.
    assert (source["ra"], source["dec"]) == pytest.approx((true.ra.deg, true.dec.deg), abs=2e-4)
    curve, pulls = results.light_curve(int(source["source_id"])), []
    for colour, share in pixels_of_colour.items():
        own = curve[curve["filter"] == f"T{colour}"]
        assert not own["flags"].any()
        numbers = np.array([int(name[6:9]) for name in own["file"]])
        flux = camera.catalogue[1][colour][0] * share * camera.balance[colour] / camera.gain
        true = flux * camera.change(colour, numbers)
        assert own["total_flux"].value.mean() == pytest.approx(true.mean(), rel=0.03), colour
        offsets = own["flux"].value - true
        pulls += list((offsets - offsets.mean()) / own["flux_err"].value)
    # 24 pulls give their scatter to 15%.
    assert np.std(pulls, ddof=len(pixels_of_colour)) == pytest.approx(1, abs=0.4)


def assert_errors(results):
    frames = results.frames
    apart = frames[(frames["kind"] == "science") & ~frames["in_reference"]]
    stars = Table.read(results[None].path / "constant_stars.ecsv")
    for band in results[None].filters:
        scatter = apart["pixel_scatter"][apart["filter"] == band]
        assert np.median(scatter) == pytest.approx(1, abs=0.15), band
        assert np.median(stars["scatter"][stars["filter"] == band]) == pytest.approx(1, abs=0.15)


def test_a_calibrated_series_that_turns_by_sixty_degrees_and_gains_a_night(tmp_path):
    camera = Camera("GBRG", turn=8.0, flawed=True, balance=BALANCE)
    camera.calibrations(tmp_path / "raw")
    camera.series(tmp_path / "raw", range(8))
    config = QUICK | {"output.keep": "none"}
    first = crowdia.run(tmp_path / "raw", tmp_path / "out", config=config)
    assert_variable(first, camera, {"R": 0.25, "G": 0.5, "B": 0.25})
    assert_errors(first)
    assert (summary_of(first).used, summary_of(first).frames) == (23, 23)
    for colour, factor in BALANCE.items():
        gains = first.frames["gain"][first.frames["colour"] == colour].value
        assert gains == pytest.approx([camera.gain / factor] * 8, rel=0.05)

    (path,) = (tmp_path / "out" / "masters").glob("flat*.fits")
    flat, response = crowdia.read(path), camera.flaws[0]
    assert np.array_equal(~flat.usable & (camera.flaws[1] < 100), camera.cold)
    for colour in "RGB":
        own = (camera.colours == colour) & flat.usable
        assert np.median(flat.data[60:180, 70:210][own[60:180, 70:210]]) == pytest.approx(1, 2e-3)
        assert np.std(flat.data[own] / response[own]) < 0.01

    before = first.light_curve(1)
    camera.series(tmp_path / "raw", [100])
    after = crowdia.update(tmp_path / "out").light_curve(1)
    assert sorted(after["filter"][24:]) == ["TB", "TG", "TR"]
    assert np.array_equal(after["flux"][:24], before["flux"])


def test_debayered_planes(tmp_path):
    camera = Camera(shape=(200, 220), stars=70, turn=3.0)
    camera.calibrations(tmp_path / "raw", camera.debayered)
    camera.series(tmp_path / "raw", range(8), camera.debayered)
    results = crowdia.run(tmp_path / "raw", tmp_path / "out", config=QUICK)
    assert_variable(results, camera, dict.fromkeys("RGB", 1.0))
    assert_errors(results)


@pytest.mark.parametrize("balance", [dict.fromkeys("RGB", 1.0), BALANCE])
def test_the_skies_of_three_colours_tell_the_gain_from_the_bias(tmp_path, balance):
    """EGAIN is for the converter's 12 bits, not for the file's 16."""
    camera = Camera(
        shape=(400, 400), stars=30, balance=balance, cards={"EGAIN": 4.0, "RDNOISE": 5.0}
    )
    camera.series(tmp_path, range(3))
    for file in survey([tmp_path], load_config())[0].files:
        own, factor = file.exposure, balance[file.exposure.channel]
        assert own.mean("gain") * factor == pytest.approx(camera.gain, rel=0.06)
        assert own.pedestal / factor == pytest.approx(camera.bias, abs=80)
        assert balance is BALANCE or own.mean("saturation") == 4095 * 16


def test_hot_and_dead_pixels_go_and_sharp_stars_stay(tmp_path):
    camera = Camera(shape=(160, 180), stars=40, fwhm=1.8)
    mosaic, empty = camera.mosaic(0), np.argwhere(camera.light(0)["G"][2:-2, 2:-2] < 400.01) + 2
    bad = empty[:: len(empty) // 40]
    mosaic[tuple(bad[::2].T)], mosaic[tuple(bad[1::2].T)] = 9000, 0
    camera.write(tmp_path / "raw" / "a.fits", mosaic)
    calibrate([tmp_path / "raw"], tmp_path / "out", load_config(), Resources(jobs=1))
    for colour in "RGB":
        frame = crowdia.read(tmp_path / "out" / "calibrated" / f"a_T{colour}.fits")
        own = bad[camera.colours[tuple(bad.T)] == colour] // 2
        assert np.argwhere(frame.mask & crowdia.Flag.COSMIC).tolist() == sorted(own.tolist()), (
            colour
        )


@pytest.mark.parametrize("stated", [True, False])
def test_flats_that_are_stored_the_other_way_up(tmp_path, stated):
    camera = Camera(shape=(100, 120), stars=15, flawed=True)
    order = {"ROWORDER": "BOTTOM-UP" if stated else None}
    camera.calibrations(tmp_path / "raw", np.flipud, **order)
    camera.series(tmp_path / "raw", [0], ROWORDER="TOP-DOWN")
    calibrate([tmp_path / "raw"], tmp_path / "out", load_config(), Resources(jobs=1))
    frames = Table.read(tmp_path / "out" / "frames.ecsv")
    if stated:
        (path,) = (tmp_path / "out" / "masters").glob("flat*.fits")
        assert np.std((fits.getdata(path) / camera.flaws[0])[::2, 1::2]) < 0.01
    else:
        assert all("other way up" in one for one in frames["reason"][frames["kind"] == "flat"])


def test_colours_that_cannot_be_made_again_are_not_dropped(tmp_path):
    Camera(shape=(100, 120), stars=15).series(tmp_path / "raw", range(2))
    crowdia.run(tmp_path / "raw", tmp_path / "out", config=QUICK)
    (tmp_path / "raw").rename(tmp_path / "archive")
    with pytest.raises(crowdia.OutputError, match=r"light_000_TB\.fits would be removed"):
        crowdia.update(tmp_path / "out", overrides=["input.channel=G"])
