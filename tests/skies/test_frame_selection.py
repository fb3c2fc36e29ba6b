"""Frames are rejected by the information that they hold, and with the true reason."""

import numpy as np
import pytest

import crowdia
from crowdia.simulate.campaign import write_raw
from crowdia.simulate.optics import Optics
from scenes import field

SIZE, GAIN, SKY = 128, 2.0, 400.0
STARS = field(150, SIZE, faintest=3000.0, brightest=3e5, margin=8)
QUICK = {"photometry.depth_frames": 0, "output.report": False, "input.files": [{"field": "M31"}]}


def take(folder, number, *, clear=1.0, sky=SKY, unit=1.0, seconds=60.0, stars=STARS, trail=1):
    rng = np.random.default_rng(number)
    light = Optics(3.0).render(stars + np.array([*rng.uniform(-2, 2, 2), 0]), (SIZE, SIZE))
    light = np.mean([np.roll(light, step, 1) for step in range(trail)], axis=0)
    electrons = rng.poisson(GAIN * (clear * light + sky) * seconds / 60)
    counts = unit * (electrons + rng.normal(0, 3, light.shape)) / GAIN
    header = {"GAIN": GAIN / unit, "RDNOISE": 3.0, "EXPTIME": seconds, "SATURATE": 1e7}
    header["MJD-OBS"] = 60000.1 + 0.01 * number
    write_raw(folder / "raw" / f"{number:02}.fits", np.float32(counts), header)


def reasons(folder, **config):
    frames = crowdia.run(folder / "raw", folder / "out", config=QUICK | config).frames
    return {int(row["file"][:2]): str(row["reason"]) for row in frames if row["status"] != "used"}


@pytest.fixture
def folder(tmp_path):
    for number in range(7):
        take(tmp_path, number)
    return tmp_path


def test_frames_that_hold_information_are_used_unless_a_limit_is_set(folder):
    take(folder, 7, unit=0.05)
    take(folder, 8, trail=11)
    take(folder, 9, seconds=0.3)
    assert reasons(folder) == {}
    limits = {"selection.min_transparency": 0.1, "selection.max_elongation": 2.0}
    found = reasons(folder, **limits)
    assert list(found) == [7, 8]
    assert "min_transparency" in found[7] and "trailed" in found[8]


def test_each_rejection_names_its_cause_and_outlasts_an_added_night(folder):
    take(folder, 7, clear=0.03)
    take(folder, 8, clear=0.5, sky=300 * SKY)
    take(folder, 9, clear=0.0)
    take(folder, 10, clear=0.0, sky=0.0)
    take(folder, 11, stars=field(150, SIZE, 7, faintest=3000.0, brightest=3e5))
    causes = {7: "clouded", 8: "bright sky", 9: "clouded", 10: "closed", 11: "another field"}
    found = reasons(folder)
    assert list(found) == list(causes)
    assert all(cause in found[number] for number, cause in causes.items()), found
    for number in range(12, 26):
        take(folder, number, clear=0.1)
    assert reasons(folder) == found
