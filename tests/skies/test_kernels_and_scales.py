"""`subtract` and `measure` where Gaussians and one flux scale do not describe a frame."""

import numpy as np
import pytest

import crowdia
from crowdia.simulate.camera import observe
from crowdia.simulate.optics import Optics, scatter_stars

SHAPE = 256, 256


def pair(stars, changed, optics):
    rng = np.random.default_rng(1)
    return (
        observe(rng, 500 + one.render(own, SHAPE))
        for one, own in ((Optics(2.8), stars), (optics, changed))
    )


@pytest.fixture
def stars():
    return scatter_stars(np.random.default_rng(2), 90, SHAPE, 5e3, 2e5, margin=-14)


def test_delta_functions_take_a_second_image_that_gaussians_leave(stars):
    jump = np.zeros((21, 21))
    jump[10, 10], jump[16, 2] = 0.85, 0.15
    reference, frame = pair(stars, stars, Optics(3.0, smear=jump))

    def chi2(config):
        left = crowdia.subtract(reference, frame, config=config).frame
        return np.mean((left.data / left.error)[left.usable] ** 2)

    assert chi2({}) == pytest.approx(1, abs=0.1)
    assert chi2({"kernel.basis": "gaussian"}) > 1.3


def test_a_star_that_holds_most_of_the_light_keeps_its_transit(stars):
    stars = np.vstack([stars[:20], [[128.3, 127.6, 3e6]]])
    changed = stars.copy()
    changed[-1, 2] *= 0.98
    (point,) = crowdia.measure(crowdia.subtract(*pair(stars, changed, Optics(3.3))), stars[-1:, :2])
    # The faint stars set the scale, and both frames' noise is in it.
    assert point["flux_err"] < 0.01 * 3e6
    assert abs(point["flux"] + 0.02 * 3e6) < 3 * point["flux_err"]


def test_a_cloud_is_in_the_kernel_and_survives_a_file(stars, tmp_path):
    def clear(x, y):
        return 1 - 0.25 * np.exp(-((x - 80) ** 2 + (y - 90) ** 2) / (2 * 60**2))

    changed = stars.copy()
    changed[:, 2] *= clear(*stars.T[:2])
    crowdia.subtract(*pair(stars, changed, Optics(3.3))).write(tmp_path / "d.fits")
    difference = crowdia.read_difference(tmp_path / "d.fits")
    for at in (80, 90), (200, 200):
        assert difference.kernel_at(*at).sum() == pytest.approx(clear(*at), abs=0.02)
    points = crowdia.measure(difference, stars[:, :2])
    pulls = points["flux"] / np.hypot(points["flux_err"], points["reference_err"])
    assert np.sqrt(np.mean(pulls.value**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * len(stars)))
