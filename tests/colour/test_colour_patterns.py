"""Which pixels are red, green and blue: by the header, by the pixels, and by settings."""

from functools import cache

import numpy as np
import pytest
from astropy.wcs import WCS

import crowdia
from colour.camera import Camera
from crowdia.config.loading import load_config
from crowdia.pipeline.attempts import Resources
from crowdia.pipeline.run import calibrate, inspect, survey

PATTERNS = "RGGB", "GRBG", "GBRG", "BGGR"


@cache
def exposed(pattern="RGGB", shape=(120, 140)):
    camera = Camera(pattern, shape, stars=24)
    return camera, camera.mosaic(0)


def read(path, channel=None, **rule):
    return crowdia.read(path, config={"input": {"channel": channel, "files": [rule]}})


def cells(mosaic, colours, channel):
    """The sum of a colour's pixels in each whole cell."""
    height, width = mosaic.shape[0] // 2, mosaic.shape[1] // 2
    own = (mosaic * (colours == channel))[: 2 * height, : 2 * width]
    return own.reshape(height, 2, width, 2).sum(axis=(1, 3))


def assert_colours(path, mosaic, colours, channels="RG", **rule):
    for channel in channels:
        found = read(path, channel, **rule).data
        assert found == pytest.approx(cells(mosaic, colours, channel), abs=0.01), channel


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_colour_is_made_of_its_own_pixels_and_keeps_its_place_on_the_sky(tmp_path, pattern):
    camera, mosaic = exposed(pattern)
    path = camera.write(tmp_path / "a.fits", mosaic)
    assert_colours(path, mosaic, camera.colours, "RGB")
    for channel in "RGB":
        header = read(path, channel).header
        y, x = np.argwhere(camera.colours[20:22, 60:62] == channel).mean(axis=0)
        place = camera.wcs(0).world_to_pixel(WCS(header).pixel_to_world(30, 10))
        assert place == pytest.approx((60 + x, 20 + y), abs=0.01)
        assert header["FILTER"] == f"T{channel}" and "BAYERPAT" not in header


@pytest.mark.parametrize(
    ("part", "cards"),
    [
        (np.s_[:, :], {"BAYERPAT": "BayerRG12", "ROWORDER": "TOP-DOWN"}),
        (np.s_[::-1, :], {"ROWORDER": "BOTTOM-UP"}),
        (np.s_[-2::-1, :-1], {"ROWORDER": "BOTTOM-UP"}),
        (np.s_[1:, 1:], {"XBAYROFF": 1, "YBAYROFF": 1}),
        (np.s_[:, 1:], {"BAYERPAT": "VALID", "COLORTYP": 2, "BAYOFFX": "1", "BAYOFFY": 0}),
        (np.s_[:0:-1, 2:], {"YBAYROFF": 1, "XBAYROFF": 2, "ROWORDER": "bottom-up"}),
    ],
)
def test_row_order_and_offsets(tmp_path, caplog, part, cards):
    camera, mosaic = exposed()
    path = camera.write(tmp_path / "a.fits", mosaic[part], **cards)
    assert_colours(path, mosaic[part], camera.colours[part])
    assert "contradict the pattern" not in caplog.text


def test_an_odd_trim_beside_an_overscan(tmp_path):
    camera, mosaic = exposed()
    stored = mosaic.copy()
    stored[:, :13] = 800
    sections = {"DATASEC": "[14:140,2:120]", "BIASSEC": "[1:10,2:120]"}
    path = camera.write(tmp_path / "a.fits", stored, **sections)
    assert_colours(path, mosaic[1:, 13:] - 800.0, camera.colours[1:, 13:])


@pytest.mark.parametrize(
    ("part", "cards"), [(np.s_[::-1, :], {}), (np.s_[:, 1:], {"XORGSUBF": 1, "YORGSUBF": 0})]
)
def test_the_pixels_overrule_a_header_but_not_a_setting(tmp_path, caplog, part, cards):
    camera, mosaic = exposed()
    path = camera.write(tmp_path / "a.fits", mosaic[part], **cards)
    assert_colours(path, mosaic[part], camera.colours[part])
    assert "red and blue are a guess" in caplog.text
    assert_colours(path, mosaic[part], camera.colours[:, : mosaic[part].shape[1]], colour="RGGB")
    assert "the greens on the other diagonal" in caplog.text


def test_the_stars_show_a_mosaic_whose_sky_is_dark(tmp_path):
    camera = Camera("GBRG", (120, 140), stars=24, sky=dict.fromkeys("RGB", 0.0))
    path = camera.write(tmp_path / "a.fits", mosaic := camera.mosaic(0), BAYERPAT="RGGB")
    assert_colours(path, mosaic, camera.colours)


@pytest.mark.parametrize("kind", ["monochrome", "binned", "debayered"])
def test_a_pattern_that_is_left_over_is_ignored(tmp_path, caplog, kind):
    camera, mosaic = exposed(shape=(200, 200))
    data = {
        "monochrome": lambda: camera.counts(camera.light(0)["G"]),
        "binned": lambda: mosaic.reshape(100, 2, 100, 2).mean(axis=(1, 3)).astype(np.uint16),
        "debayered": lambda: camera.debayered(mosaic)[0],
    }[kind]()
    assert np.array_equal(read(camera.write(tmp_path / "a.fits", data)).data, data)
    assert "the pixels show none" in caplog.text


def test_a_mosaic_that_no_keyword_names(tmp_path, caplog):
    camera, mosaic = exposed("GRBG")
    path = camera.write(tmp_path / "a.fits", mosaic, BAYERPAT=None)
    assert read(path, colour=False).shape == mosaic.shape and "colour mosaic" not in caplog.text
    assert read(path).shape == mosaic.shape and "mosaic, GRBG or GBRG" in caplog.text
    assert any("GRBG or GBRG" in line for line in inspect([path], load_config()))
    assert_colours(path, mosaic, camera.colours, colour="GRBG")


def test_a_mosaic_without_a_pattern_gives_only_its_green(tmp_path):
    camera, mosaic = exposed("BGGR")
    path = camera.write(tmp_path / "a.fits", mosaic, BAYERPAT=True)
    assert_colours(path, mosaic, camera.colours, "G")
    with pytest.raises(crowdia.InputError, match=r"a\.fits: .*input\.files\.colour"):
        read(path, "R")
    assert [file.filter for file in survey([path], load_config())[0].files] == ["TG"]


def test_a_clouded_frame_follows_its_series(tmp_path):
    camera, mosaic = exposed()
    camera.write(tmp_path / "a.fits", mosaic[::-1])
    camera.write(tmp_path / "b.fits", camera.counts(0), 1)
    assert {file.exposure.colours for file in survey([tmp_path], load_config())[0].files} == {
        "GBRG"
    }


@pytest.mark.parametrize("last", [False, True])
def test_three_planes(tmp_path, last):
    camera, mosaic = exposed()
    planes = camera.debayered(mosaic)
    path = camera.write(tmp_path / "a.fits", np.moveaxis(planes, 0, 2) if last else planes)
    for channel, plane in zip("RGB", planes, strict=True):
        assert read(path, channel).data == pytest.approx(plane, abs=0.01)
    with pytest.raises(crowdia.InputError, match="a cube"):
        read(path, colour=False)
    with pytest.raises(crowdia.InputError, match="a cube"):
        read(camera.write(path, planes, CTYPE3="TIME"))


def test_filters_in_front_of_the_mosaic_stay_apart(tmp_path):
    camera, mosaic = exposed()
    for number, name in enumerate(["LP", "IRCUT", None]):
        camera.write(tmp_path / f"{number}.fits", mosaic + number, number, FILTER=name)
    files = survey([tmp_path], load_config({"input.channel": "G"}))[0].files
    assert [file.filter for file in files] == ["LP_TG", "TG", "none_TG"]


def test_the_mask_is_in_the_pixels_of_the_mosaic(tmp_path):
    camera, mosaic = exposed()
    mask = np.zeros(mosaic.shape, np.uint8)
    mask[40, 60] = mask[51, 70] = 1
    config = {"calibration.mask": camera.write(tmp_path / "mask.fits", mask, kind="bpm")}
    path = camera.write(tmp_path / "a.fits", mosaic)
    frame = crowdia.read(path, config=config)
    assert np.argwhere(frame.mask & crowdia.Flag.DEFECTIVE).tolist() == [[20, 30], [25, 35]]
    config |= {"cosmics.enabled": False, "calibration.trim_edge": 1}
    calibrate([path], tmp_path / "out", load_config(config), Resources(jobs=1))
    for channel, flagged in {"R": [[19, 29]], "G": [[25, 34]], "B": []}.items():
        frame = crowdia.read(tmp_path / "out" / "calibrated" / f"a_T{channel}.fits")
        assert np.argwhere(frame.mask & crowdia.Flag.REPAIRED).tolist() == flagged
