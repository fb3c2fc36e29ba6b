"""Alignment and subtraction where there are a few stars or none, against simulated truth."""

import numpy as np
import pytest
from astropy.io import fits

import crowdia
from crowdia.frame import Frame
from crowdia.simulate.camera import observe
from crowdia.simulate.optics import Optics
from crowdia.simulate.supernova import galaxy

SHAPE, CENTRE, TARGET = (128, 128), np.array([64.0, 60.0]), np.array([71.3, 65.6])
HOST = galaxy(CENTRE, 6.0, 4e5, 0.5, arms=0.5)
STARS = np.array([[20.3, 25.1, 2e4], [105.6, 30.7, 3e4], [30.2, 104.4, 1.5e4]])
WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
WCS |= {"CRPIX1": 64.0, "CRPIX2": 64.0, "CD1_1": -1e-4, "CD2_2": 1e-4}


def frame(seed, sources, optics, scale=1.0, depth=1.0, **cards):
    light = 300 + scale * optics.render(np.vstack(sources), SHAPE)
    made = observe(np.random.default_rng(seed), light, gain=3.0 * depth)
    return Frame(made.data, made.error, header=fits.Header(cards))


def pull_of_transient(seed, reference, stars, optics, flux=2e4):
    new = frame(seed, [HOST, stars, [*TARGET, flux]], optics, scale=0.8)
    (point,) = crowdia.measure(crowdia.subtract(reference, new), [TARGET])
    return (point["flux"] - flux) / np.hypot(point["flux_err"], point["reference_err"])


def test_errors_hold_the_doubt_of_a_kernel_from_three_stars():
    """The transient is as bright as they are, so their noise matters as much as its own."""
    pulls = [
        pull_of_transient(
            seed, frame(99 + seed, [HOST, STARS], Optics(2.6), depth=9), STARS, Optics(3.4)
        )
        for seed in range(16)
    ]
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=3 / np.sqrt(2 * 16))


@pytest.mark.parametrize(
    ("sharp", "other"),
    [
        (Optics(4.2), Optics(2.8)),
        (Optics(3.4, elongation=1.5), Optics(3.4, elongation=1.5, angle=np.pi / 2)),
    ],
    ids=["the frame is sharper", "neither is along both axes"],
)
def test_no_kernel_sharpens_the_reference(sharp, other):
    reference = frame(1, [HOST, STARS], sharp, depth=4)
    difference = crowdia.subtract(reference, frame(2, [HOST, STARS], other))
    pulls = (difference.frame.data / difference.frame.error)[difference.frame.usable]
    assert difference.blur > 0 and np.sum(difference.kernel_at(64, 64) ** 2) < 1
    assert np.abs(pulls).max() < 5.5 and abs(pull_of_transient(3, reference, STARS, other)) < 4


def test_a_noisy_reference_does_not_blur_the_kernel():
    faint = STARS * [1, 1, 0.4]
    reference = frame(1, [HOST, faint], Optics(2.6), depth=0.1)
    difference = crowdia.subtract(reference, frame(2, [HOST, faint], Optics(3.0), depth=10))
    # Its stars have a signal-to-noise ratio of 40, which gives their width to 2%.
    assert difference.fwhm == pytest.approx(3.0, rel=0.08)


@pytest.mark.parametrize("others", [STARS[1:], STARS[:0]], ids=["two stars", "only the host"])
def test_the_brightest_star_does_not_set_the_flux_scale(others):
    before, after = ([HOST, others, [20.3, 25.1, flux]] for flux in (5e5, 7e5))
    reference = frame(1, before, Optics(2.6), depth=9)
    difference = crowdia.subtract(reference, frame(2, after, Optics(3.2), scale=0.8))
    (point,) = crowdia.measure(difference, [(20.3, 25.1)])
    assert difference.flux_scale == pytest.approx(0.8, rel=0.03)
    assert abs(point["flux"] - 2e5) < 4 * point["flux_err"] < 0.4 * 2e5


def test_a_lone_star_draws_a_warning_unless_the_scale_is_given(caplog, tmp_path, command):
    reference = frame(1, [[60.3, 55.1, 5e5]], Optics(2.6), depth=9)
    new = frame(2, [[60.3, 55.1, 7e5]], Optics(3.2), scale=0.8)
    crowdia.subtract(reference, new)
    assert "--flux-scale" in caplog.text
    reference.write(tmp_path / "a.fits")
    new.write(tmp_path / "b.fits")
    done = command(
        "subtract", "a.fits", "b.fits", "-o", "d.fits", "--flux-scale", 0.8, cwd=tmp_path
    )
    difference = crowdia.read_difference(tmp_path / "d.fits")
    assert "--flux-scale" not in done.stderr and difference.flux_scale == pytest.approx(0.8)
    (point,) = crowdia.measure(difference, [(60.3, 55.1)])
    assert point["flux"] == pytest.approx(2e5, rel=0.03)


def test_a_galaxy_alone_is_no_star(caplog):
    small = [galaxy(CENTRE, 2.5, 2e5, 0.5)]
    crowdia.subtract(frame(1, small, Optics(2.6), depth=9), frame(2, small, Optics(3.2)))
    assert "has no star" in caplog.text and "--flux-scale" in caplog.text


def test_galaxies_that_outnumber_the_stars_do_not_make_the_psf():
    places = [(20, 60), (60, 20), (64, 100), (100, 70), (105, 108), (62, 60)]
    galaxies = [galaxy(np.array(at, float), 1.6, 2e4, angle) for angle, at in enumerate(places)]
    reference, new = (
        frame(seed, [*galaxies, STARS[:2]], Optics(fwhm)) for seed, fwhm in ((1, 2.6), (2, 3.2))
    )
    assert crowdia.subtract(reference, new).fwhm == pytest.approx(3.2, rel=0.06)


def test_frames_without_a_star_are_aligned_by_their_wcs_alone():
    empty = [np.empty((0, 3))]
    grid = frame(1, empty, Optics(3.0), **WCS)
    moved = frame(2, empty, Optics(3.0), **WCS | {"CRPIX1": 70.5, "CD2_2": -1e-4})
    transform = crowdia.register(moved, grid)
    assert transform.stars == 0 and transform(69.5, 53.0) == pytest.approx((63, 73), abs=1e-3)
    with pytest.raises(crowdia.FitError):
        crowdia.register(frame(2, empty, Optics(3.0), **WCS | {"CRVAL2": 21.0}), grid)


def test_two_sources_mend_a_wcs_that_is_far_off():
    sources = [HOST, STARS[:1]]
    grid = frame(1, sources, Optics(3.0), **WCS)
    moved = [one + np.array([5.3, -2.1, 0]) for one in sources]
    transform = crowdia.register(frame(2, moved, Optics(3.0), **WCS | {"CRPIX1": 900.0}), grid)
    assert transform(65.3, 57.9) == pytest.approx((60, 60), abs=0.15)


def test_frames_that_share_a_grid_are_not_interpolated():
    first, second = (frame(seed, [HOST, STARS], Optics(3.0), **WCS) for seed in (1, 2))
    assert np.allclose(crowdia.resample(second, crowdia.register(second, first)).data, second.data)
