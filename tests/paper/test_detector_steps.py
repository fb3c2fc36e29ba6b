"""Sections 3.1 to 3.6 and the repair of bad pixels, from raw files."""

import numpy as np
import pytest
from astropy.io import fits

from crowdia import CrowdiaError, Flag, Frame, read
from crowdia.config.sections import Calibration
from crowdia.simulate.campaign import Campaign
from crowdia.stages.ccd.calibrate import repair
from crowdia.stages.ccd.zero import master_bias
from crowdia.stages.coadd.frame_stack import FrameStack
from paper.scenes import SHAPE, Observatory, assert_noise, has, pixels, seen


def spot(value, at=(40, 50)):
    image = np.zeros(SHAPE)
    image[at] = value
    return image


@pytest.mark.parametrize(
    ("blooming", "beside"),
    [
        ("both", {(39, 50), (41, 50), (40, 49), (40, 51)}),
        ("columns", {(39, 50), (41, 50)}),
        ("rows", {(40, 49), (40, 51)}),
        ("none", set()),
    ],
)
def test_saturation_blooms_as_set(tmp_path, blooming, beside):
    site = Observatory(tmp_path)
    frame = site.calibrated(
        site.take("object", 500, cosmic_rays=spot(1e5)), calibration__blooming=blooming
    )
    assert pixels(frame, Flag.SATURATED) == {(40, 50), *beside}


def test_counts_beyond_the_linear_range_are_saturated(tmp_path):
    site = Observatory(tmp_path)
    path = site.take("object", 500, cosmic_rays=spot(45_000))
    assert not site.calibrated(path).mask.any()
    assert (40, 50) in pixels(
        site.calibrated(path, calibration__linearity_limit=4e4), Flag.SATURATED
    )


def test_a_hit_in_the_overscan_does_not_move_the_level(tmp_path):
    site = Observatory(tmp_path)
    path = site.take("object", 20)
    with fits.open(path, mode="update") as hdus:
        hdus[0].data[10:14, 140] = 30_000
    frame, truth = site.calibrated(path), 20 * site.camera.response
    assert frame.shape == SHAPE
    assert abs(np.mean(frame.data - truth)) < 4 * np.hypot(3 / np.sqrt(24 * 128), 4 / 128)
    assert_noise(frame, truth)


def bias_master(pattern, choice):
    rng = np.random.default_rng(2)
    with FrameStack() as pile:
        for _ in range(5):
            pile.append(Frame(pattern(rng) + rng.normal(0, 3, SHAPE), 3.0))
        return master_bias(pile, Calibration(bias_pattern=choice))


def test_a_bias_pattern_is_kept_only_if_it_repeats():
    columns = np.random.default_rng(1).normal(0, 2, SHAPE[1])
    master, kept = bias_master(lambda _: columns, "auto")
    assert kept == "level, columns"
    assert np.std(master.data - columns) < 2 * 3 / np.sqrt(5 * SHAPE[0])
    master, kept = bias_master(lambda rng: rng.normal(0, 2, (SHAPE[0], 1)), "auto")
    assert kept == "level" and np.std(master.data) < 0.1


def test_the_bias_pattern_can_be_forced_or_refused():
    whole, level = (bias_master(lambda _: 0, choice)[0] for choice in ("always", "never"))
    assert np.std(whole.data) == pytest.approx(3 / np.sqrt(5), rel=0.03)
    assert np.ptp(level.data) == 0


def test_defects_are_found_from_flats_and_darks_and_repaired(tmp_path):
    site = Observatory(tmp_path, flawed=True)
    site.camera.dark_current[20, 30], site.camera.response[100, 10] = 50.0, 0.5
    for kind, light in ("bias", 0), ("dark", 0), ("flat", 30_000):
        site.several(5, kind, light)
    frame = site.calibrated(site.take("object", 1000))
    repaired = has(frame, Flag.REPAIRED)
    assert repaired[20, 30] and repaired[100, 10] and repaired[43:, site.camera.dead_column].all()
    assert repaired.sum() < 100 and frame.usable.all()
    assert_noise(frame, np.median(frame.data))


def test_a_given_mask_flags_its_pixels(tmp_path):
    site = Observatory(tmp_path)
    path = site.take("object", 500)
    fits.writeto(tmp_path / "mask.fits", spot(1).astype(np.uint8))
    frame = site.calibrated(path, calibration__mask=str(tmp_path / "mask.fits"))
    assert pixels(frame, Flag.REPAIRED) == {(40, 50)}


def test_a_mask_of_another_shape_is_refused(tmp_path, command):
    Observatory(tmp_path).take("object", 500)
    fits.writeto(mask := tmp_path / "mask.fits", np.zeros((5, 5), np.uint8))
    words = (
        "calibrate",
        tmp_path / "raw",
        "-o",
        tmp_path / "out",
        "--set",
        f"calibration.mask={mask}",
    )
    assert "correct calibration.mask" in command(*words, status=1).stderr


def test_edges_are_trimmed(tmp_path):
    site = Observatory(tmp_path)
    path = site.take("object", 500)
    whole, cut = site.calibrated(path), site.calibrated(path, calibration__trim_edge=3)
    np.testing.assert_array_equal(cut.data, whole.data[3:-3, 3:-3])
    with pytest.raises(CrowdiaError, match="trim_edge leaves none"):
        site.calibrated(path, calibration__trim_edge=64)


def test_low_counts_are_replaced_only_if_a_level_is_set(tmp_path):
    site = Observatory(tmp_path)
    path = site.take("object", 500 - spot(480))
    assert not site.calibrated(path).mask.any()
    frame = site.calibrated(path, calibration__low_counts=100)
    assert pixels(frame, Flag.REPAIRED) == {(40, 50)}
    assert abs(frame.data[40, 50] - 500) < 3 * frame.error[40, 50]


def test_repair_weighs_by_distance_and_error_in_the_smallest_box():
    rng = np.random.default_rng(3)
    data, error, mask = rng.normal(100, 5, (9, 9)), rng.uniform(2, 8, (9, 9)), np.zeros((9, 9), int)
    # Five of eight neighbours are not over two thirds, so the box has to be 5 x 5.
    mask[4, 4] = mask[3, 3:6] = Flag.DEFECTIVE
    y, x = np.nonzero(mask[2:7, 2:7] == 0)
    weights = 1 / (error[y + 2, x + 2] * np.hypot(x - 2, y - 2))
    terms = np.column_stack([np.ones(len(x)), x - 2, y - 2]) * weights[:, None]
    plane = np.linalg.lstsq(terms, data[y + 2, x + 2] * weights)[0]
    repaired = repair(Frame(data, error, mask), Calibration())
    assert repaired.data[4, 4] == pytest.approx(plane[0], rel=1e-6)
    assert repaired.error[4, 4] >= 0.999 * error[y + 2, x + 2].mean()
    isolated = repair(Frame(data, error, mask), Calibration(repair_radius=1))
    assert isolated.mask[4, 4] == Flag.DEFECTIVE


def test_a_crowded_frame_with_sky_is_not_taken_for_one_without(tmp_path, caplog):
    frame = seen(Campaign(size=128, seeing=(2.4, 2.4)).light(0) - 500)
    for sky, subtracted in (0, False), (np.quantile(frame.data, 0.05), True):
        fits.writeto(tmp_path / "a.fits", frame.data - sky, overwrite=True)
        read(tmp_path / "a.fits", gain=3 * 1.2**2, read_noise=9)
        assert ("sky seems subtracted" in caplog.text) == subtracted
