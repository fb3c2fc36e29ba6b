"""Gain, read noise, saturation and overscans, as the pixels tell them."""

import numpy as np
import pytest
from rawfiles import SHAPE, Observer, calibrated, known, says, stars, write

import crowdia
from crowdia import Flag
from crowdia.simulate.optics import Optics
from scenes import field

#: Five sigma of a variance from one frame's pixels. The filters that part noise from signal leave
#: about a quarter of those independent.
TOLERANCE = 5 * np.sqrt(2 / (np.prod(SHAPE) / 4)) / np.sqrt(2)
REDUCED = {"CALSTAT": "BDF"}


def near(value):
    return pytest.approx(value, rel=TOLERANCE)


@pytest.mark.parametrize("gain", [0.25, 2.0, 12.0])
@pytest.mark.parametrize("zeros", ["biases", "darks"])
def test_gain_and_read_noise_from_flats(tmp_path, gain, zeros):
    observer = Observer(tmp_path, gain, noise=4 * gain)
    response = observer.rng.normal(1, 0.02, SHAPE)
    observer.biases() if zeros == "biases" else observer.darks(5.0)
    observer.flats([2e4 * gain, 3e4 * gain], response)
    exposure = known(observer.science(response=response))
    assert (exposure.mean("gain"), exposure.mean("read_noise")) == (near(gain), near(4 * gain))
    assert exposure.sources["gain"] == "measured from flats"
    assert exposure.sources["read_noise"] == f"measured from {zeros}"


@pytest.mark.parametrize("stated", [{"GAIN": 1}, {"GAIN": 100}, {"EGAIN": 0}, {"GAIN": 0.4}])
def test_flats_overrule_a_gain_that_is_none(tmp_path, stated):
    observer = Observer(tmp_path, 2.5, **stated)
    observer.biases(), observer.flats()
    exposure = known(observer.science())
    assert exposure.mean("gain") == near(2.5)
    assert says(exposure, "--gain")


def test_true_header_values_stand_without_a_warning(tmp_path):
    observer = Observer(tmp_path, GAIN=2.0, RDNOISE=8.0)
    observer.biases(), observer.flats()
    exposure = known(observer.science())
    assert (exposure.mean("gain"), exposure.mean("read_noise"), exposure.notes) == (2, 8, ())


def test_a_setting_stands_against_the_data_with_a_warning(tmp_path):
    observer = Observer(tmp_path, RDNOISE=30.0)
    observer.biases(), observer.flats()
    exposure = known(observer.science(), gain=5)
    assert exposure.mean("gain") == 5
    assert says(exposure, "gain of 5 (setting) is contradicted")
    assert says(exposure, "read noise of 30 (RDNOISE) is contradicted")


@pytest.mark.parametrize(
    ("gain", "stated"),
    [(0.06, None), (1.9, None), (40.0, None), (1.9, 1), (0.8, 10), (0.25, 4.0), (1e5, 1.5)],
)
def test_gain_from_calibrated_science_frames(tmp_path, gain, stated):
    observer = Observer(tmp_path, gain, noise=3.0, bias=0.0, GAIN=stated, **REDUCED)
    observer.science(store=np.float32)
    exposure = known(observer.science(store=np.float32))
    assert exposure.mean("gain") == near(gain)
    assert exposure.sources["gain"] == "measured from the sky"


def test_gain_and_bias_level_from_raw_frames_of_different_skies(tmp_path):
    observer = Observer(tmp_path, noise=3.0)
    observer.science(400.0), observer.science(1500.0)
    exposure = known(observer.science(4000.0))
    assert exposure.mean("gain") == near(2.0)
    assert exposure.pedestal == pytest.approx(1000, abs=200 * TOLERANCE)


@pytest.mark.parametrize("flats", [False, True])
def test_a_bias_that_nothing_removes_is_not_counted_as_light(tmp_path, flats):
    observer = Observer(tmp_path / "raw", bias=5000.0, GAIN=None if flats else 2.0)
    observer.flats([1e4, 1e4, 8e4, 8e4] * flats, cards={"FILTER": "V"})
    path = observer.science()
    row = calibrated(path.parent, tmp_path / "out")[path.name]
    frame = crowdia.read(tmp_path / "out" / "calibrated" / path.name)
    assert np.std(frame.data - stars() / 2) == near(np.median(frame.error))
    assert "bias level guessed" in row["notes"]
    assert "contradicted" not in row["notes"]


def test_a_stated_pedestal_is_taken_from_a_calibrated_frame(tmp_path):
    observer = Observer(tmp_path, noise=1.0, bias=100.0, PEDESTAL=-100, **REDUCED)
    exposure = known(observer.science(sky=200.0))
    assert (exposure.pedestal, exposure.mean("gain")) == (100, near(2.0))


def test_a_camera_setting_is_not_used_for_want_of_a_gain(tmp_path):
    (bias,) = Observer(tmp_path, GAIN=100).biases(1)
    exposure = known(bias)
    assert (exposure.mean("gain"), exposure.sources["gain"]) == (1, "assumed")


def test_each_setting_of_a_camera_is_measured_alone(tmp_path):
    observer, frames = Observer(tmp_path), {}
    for setting, observer.gain in ((30, 3.0), (120, 1.2)):
        observer.cards = {"GAIN": setting}
        observer.biases(), observer.flats()
        frames[observer.gain] = observer.science()
    for gain, path in frames.items():
        assert known(path).mean("gain") == near(gain)


def test_sky_subtracted_frames_get_the_noise_of_their_sky(tmp_path):
    observer = Observer(tmp_path, bias=-500.0, GAIN=2.0, **REDUCED)
    frame = crowdia.read(observer.science(store=np.float32))
    assert np.median(frame.error) == near(np.sqrt(1000 + 8**2) / 2)


@pytest.mark.parametrize("level", [4095, 16383, 65300, 65520])
@pytest.mark.parametrize("stated", [None, 70000])
def test_saturation_is_found_where_stars_clip(tmp_path, level, stated):
    observer = Observer(tmp_path / "raw", SATURATE=stated)
    path = observer.science(brightest=200.0 * level, store=lambda c: np.uint16(c.clip(0, level)))
    row = calibrated(path.parent, tmp_path / "out")[path.name]
    assert (row["saturation"], row["saturation_from"]) == (level, "measured from clipped stars")
    frame = crowdia.read(path)
    np.testing.assert_array_equal(frame.mask & Flag.SATURATED != 0, frame.data == level)


def test_whole_stars_are_not_saturated(tmp_path):
    assert not crowdia.read(Observer(tmp_path).science(brightest=5e5)).mask.any()


SECTIONS = {"BIASSEC": "[87:96,1:96]", "TRIMSEC": "[1:84,1:96]"}
COLUMNS = np.arange(96)


@pytest.mark.parametrize("kind", ["flat", "light"])
@pytest.mark.parametrize("response", [1.0, 1 - 0.3 * (COLUMNS / 96) ** 2], ids=["even", "falling"])
def test_sky_is_not_taken_for_overscan(tmp_path, kind, response):
    observer = Observer(tmp_path, **SECTIONS)
    path = observer.take(kind, (3e4 if kind == "flat" else 800 + stars()) * response, 5.0)
    exposure = known(path)
    assert (exposure.shape, exposure.has_overscan) == (SHAPE, False)
    assert says(exposure, "shows sky")


@pytest.mark.parametrize(("sky", "noise"), [(2.0, 8.0), (30.0, None), (1000.0, None)])
def test_a_true_overscan_is_kept_and_tells_the_read_noise(tmp_path, sky, noise):
    observer = Observer(tmp_path, GAIN=2.0, RDNOISE=noise, **SECTIONS)
    observer.bias += np.linspace(0, 8, 96)[:, None] * (sky > 100)
    exposure = known(observer.science(sky, response=COLUMNS < 84))
    assert (exposure.shape, exposure.has_overscan) == ((96, 84), True)
    assert exposure.mean("read_noise") == pytest.approx(8, rel=5 / np.sqrt(960))


def test_a_bias_vouches_for_the_overscan_of_a_frame_without_sky(tmp_path):
    observer = Observer(tmp_path, **SECTIONS)
    observer.biases(1)
    assert known(observer.science(0.0, response=COLUMNS < 84)).has_overscan


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 3)])
@pytest.mark.parametrize("value", [0.0, 7.0, np.nan])
def test_frames_that_tell_nothing_get_an_assumed_gain(tmp_path, shape, value):
    for number, kind in enumerate(["bias", "bias", "flat", "flat", "light"]):
        cards = {"IMAGETYP": kind, "MJD-OBS": 60000.11 + number}
        path = write(tmp_path / f"{number}.fits", np.full(shape, value, np.float32), cards)
    assert known(path).sources["gain"] == "assumed"


def test_the_nickel_frames_calibrate_without_settings(data, tmp_path):
    (tmp_path / "raw").mkdir()
    for path in sorted((data / "nickel").iterdir()):
        (tmp_path / "raw" / path.name).symlink_to(path)
    rows = calibrated(tmp_path / "raw", tmp_path / "out")
    assert {row["status"] for row in rows.values()} == {"used"}
    kinds = [row["kind"] for row in rows.values()]
    assert [kinds.count(kind) for kind in ("bias", "flat", "science")] == [10, 3, 6]
    print(f"gain {rows['d1059.fits.fz']['gain']:.3f} e-/ADU")
    assert rows["d1059.fits.fz"]["gain"] == pytest.approx(1.8, abs=0.05)
    frame = crowdia.read(tmp_path / "out" / "calibrated" / "d1059.fits")
    defective = frame.mask & (Flag.DEFECTIVE | Flag.REPAIRED) != 0
    assert frame.shape == (1024, 1024)
    assert defective[:, 256].mean() > 0.95
    assert defective.mean() < 0.02


def test_counts_per_second_get_the_gain_of_each_exposure(tmp_path):
    observer = Observer(tmp_path, bias=0.0, GAIN=2.0, RDNOISE=8.0, **REDUCED)
    for seconds in (60.0, 60.0, 60.0, 90.0):
        path = observer.science(seconds=seconds, store=lambda c, t=seconds: np.float32(c / t))
    assert known(path).mean("gain") == 2 * 90
    assert says(known(path), "counts per second")


@pytest.mark.parametrize("level", [60.0, 5000.0])
def test_a_true_gain_survives_a_sky_that_was_set_to_some_level(tmp_path, level):
    observer = Observer(tmp_path / "raw", shape=(256, 256), GAIN=2.0, RDNOISE=8.0, **REDUCED)
    light = 3 * Optics(3.5).render(field(2500), observer.shape)
    for sky in (1000.0, 1100.0):
        observer.bias = level - sky / 2
        path = observer.take("light", sky + light, 60.0, store=np.float32)
    assert calibrated(path.parent, tmp_path / "out")[path.name]["gain"] == 2
    frame = crowdia.read(tmp_path / "out" / "calibrated" / path.name)
    noise = frame.data - light / 2
    assert np.std((noise - noise.mean()) / frame.error) == near(1)


def test_zeros_that_fill_an_edge_are_no_data(tmp_path):
    y, x = np.indices(SHAPE)
    filled = (x < 7) | (x + y > 170)
    observer = Observer(tmp_path, bias=0.0, GAIN=2.0, **REDUCED)
    frame = crowdia.read(observer.science(store=lambda counts: np.float32(counts * ~filled)))
    np.testing.assert_array_equal(frame.mask & Flag.OUTSIDE != 0, filled)
    assert not crowdia.read(observer.science(sky=0.0)).mask.any()
