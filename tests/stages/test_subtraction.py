"""Subtraction, detection and photometry of pairs."""

import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import crowdia
from crowdia.simulate.optics import Optics
from scenes import SKY, field, is_unit_normal, picture, pulls, rms

STARS = field()
REFERENCE = picture(STARS, 2.6, 1)


@pytest.mark.parametrize(
    "optics",
    [
        Optics(2.6),
        Optics(3.5, variation=0.15, angle=1.0),
        Optics(4.0, elongation=1.7, angle=0.6),
        Optics(7.0),
        Optics(10.0),
    ],
    ids=["equal", "varying", "trailed", "wide", "widest"],
)
def test_only_noise_is_left(optics):
    difference = crowdia.subtract(REFERENCE, picture(STARS, optics, 2, scale=0.7, sky=900.0))
    assert is_unit_normal(pulls(difference.frame), 0.02)
    # The widest halo reaches beyond the kernel.
    assert difference.flux_scale == pytest.approx(0.7, rel=0.003 * optics.fwhm)
    assert len(crowdia.detect(difference)) <= 1


@pytest.mark.parametrize(("reference", "frame"), [(3.6, 2.4), (1.8, 2.2)])
def test_a_sharper_frame_and_undersampled_stars_keep_their_fluxes(reference, frame):
    changed = np.vstack([STARS, [100.3, 80.6, 2e4]])
    difference = crowdia.subtract(picture(STARS, reference, 1), picture(changed, frame, 2))
    found = crowdia.measure(difference, [(100.3, 80.6)])[0]
    error = np.hypot(found["flux_err"], found["reference_err"])
    assert abs(found["flux"] - 2e4) < 4 * error + 0.01 * 2e4
    assert rms(np.clip(pulls(difference.frame), -5, 5)) < 1.1


def test_the_difference_is_the_frame_less_scipys_convolution():
    frame = picture(STARS, 3.4, 2, scale=1.3)
    difference = crowdia.subtract(REFERENCE, frame, config={"kernel.max_degree": 0})
    kernel = difference.kernel_at(128, 128)
    expected = (frame.data - fftconvolve(REFERENCE.data, kernel, "same")) / kernel.sum()
    background = (expected - difference.frame.data)[16:-16, 16:-16]
    assert np.std(background) < 0.05 * np.median(difference.frame.error)
    variance = frame.error**2 + fftconvolve(REFERENCE.error**2, kernel**2, "same")
    ratio = (difference.frame.error * kernel.sum() / np.sqrt(variance))[16:-16, 16:-16]
    assert np.quantile(np.abs(ratio - 1), 0.99) < 0.01


def test_a_dozen_stars_are_enough_and_the_brightest_may_vary():
    stars = field(12, 400, 3, 2e4, 2e5, margin=-30)
    changed, brightest = stars.copy(), stars[:, 2].argmax()
    changed[brightest, 2] *= 1.2
    difference = crowdia.subtract(picture(stars, 2.8, 1, 400), picture(changed, 3.5, 2, 400))
    found = crowdia.measure(difference, stars[:, :2])
    miss = np.abs(found["flux"] - (changed - stars)[:, 2])
    assert np.all(
        miss < 4 * np.hypot(found["flux_err"], found["reference_err"]) + 0.01 * stars[:, 2]
    )


def test_both_signs_are_found_where_they_are():
    before = np.vstack([STARS, [60.2, 190.7, 9000.0]])
    after = np.vstack([STARS, [171.6, 40.3, 6000.0]])
    found = crowdia.detect(crowdia.subtract(picture(before, 2.6, 1), picture(after, 3.2, 2)))
    assert len(found) == 2
    for row, (x, y, flux) in zip(found, [(60.2, 190.7, -9000), (171.6, 40.3, 6000)], strict=True):
        assert np.hypot(row["x"] - x, row["y"] - y) < 0.2
        assert abs(row["flux"] - flux) < 6 * row["flux_err"]


@pytest.mark.parametrize("shift", [0.0, 0.25, 0.5])
def test_flux_errors_match_the_scatter_at_any_shift(shift):
    stars = field(6000, 512)
    light = Optics(2.6).render(stars, (512, 512)) + SKY
    reference = crowdia.Frame(light, 0.01 * np.sqrt(light))
    frame = picture(stars + np.array([3 + shift, shift, 0]), 3.0, 2, 512)
    frame = crowdia.resample(frame, crowdia.register(frame, reference))
    places = np.mgrid[20:495:10, 20:495:10].reshape(2, -1).T + 0.3
    found = crowdia.measure(crowdia.subtract(reference, frame), places)
    assert is_unit_normal(np.array(found["flux"] / found["flux_err"]))


def test_neighbouring_variables_are_fitted_together():
    pair = np.array([[120.0, 120.0, 3e4], [123.5, 121.0, 3e3]])
    difference = crowdia.subtract(REFERENCE, picture(np.vstack([STARS, pair]), 3.2, 2))
    found = crowdia.measure(difference, pair[:, :2])
    assert np.all(np.abs(found["flux"] - pair[:, 2]) < 5 * found["flux_err"] + 0.01 * pair[:, 2])


def test_a_subtractor_gives_what_one_pair_gives_and_leaves_its_inputs_alone():
    frames = [picture(STARS, 3.0, seed) for seed in (2, 3)]
    frames[0].mask[:, :100] = crowdia.Flag.OUTSIDE
    copies, subtractor = [one.data.copy() for one in frames], crowdia.Subtractor(REFERENCE)
    for frame, copy in zip(frames, copies, strict=True):
        ours = subtractor.subtract(frame).frame
        assert np.array_equal(ours.data, crowdia.subtract(REFERENCE, frame).frame.data)
        assert np.array_equal(frame.data, copy)
        assert is_unit_normal(pulls(ours), 0.02)


@pytest.mark.parametrize("spoilt", [0, 1])
def test_one_nan_spoils_only_its_footprint(spoilt):
    pair = [picture(STARS, 2.6, 1), picture(STARS, 3.2, 2)]
    clean = crowdia.subtract(*pair)
    pair[spoilt].data[90, 130] = np.nan
    ours = crowdia.subtract(*pair).frame
    lost = np.argwhere(clean.frame.usable & ~ours.usable)
    assert not ours.usable[90, 130]
    assert np.abs(lost - [90, 130]).max() <= len(clean.kernel_at(0, 0)) // 2
    assert rms(((ours.data - clean.frame.data) / ours.error)[ours.usable]) < 0.05


def test_frames_without_a_sky_are_subtracted():
    pair = picture(STARS, 2.6, 1), picture(STARS, 3.2, 2)
    bare = (crowdia.Frame(one.data - SKY - 30, one.error) for one in pair)
    assert is_unit_normal(pulls(crowdia.subtract(*bare).frame), 0.02)


def test_a_flux_scale_that_varies_is_followed_on_request():
    dimmed = STARS.copy()
    dimmed[:, 2] *= 1 - 0.1 * STARS[:, 0] / 256
    config = {"kernel.scale_degree": 1}
    difference = crowdia.subtract(REFERENCE, picture(dimmed, 3.0, 2), config=config)
    sums = [difference.kernel_at(x, 128).sum() for x in (25.6, 230.4)]
    # Each sum scatters by 0.001.
    assert sums[1] / sums[0] == pytest.approx(0.91 / 0.99, abs=0.005)


def test_a_patchy_sky_is_fitted_with_the_sources_and_biases_none():
    patches = gaussian_filter(np.random.default_rng(1).normal(size=(512, 512)), 5)
    patches *= 4 / patches.std()
    stars, places = field(6000, 512), np.mgrid[30:490:16, 30:490:16].reshape(2, -1).T
    added = np.column_stack([places[::10], np.full(len(places[::10]), 1500.0)])
    frame = picture(np.vstack([stars, added]), 3.0, 2, 512, sky=SKY + patches)
    found = crowdia.measure(crowdia.subtract(picture(stars, 2.6, 1, 512), frame), places)
    flux, empty = np.array(found["flux"]), np.arange(len(places)) % 10 > 0
    assert abs(flux[~empty].mean() - 1500) < 4 * rms(flux[empty]) / np.sqrt(len(added))
    # A fit of the PSF alone takes the sky for flux, over the area that the PSF weighs as.
    star = Optics(3.0).star(0, 0, np.arange(-8, 9), np.arange(-8, 9), (512, 512))
    ignored = rms(fftconvolve(patches, star / np.sum(star**2), "same"))
    photons = rms(np.hypot(found["flux_err"], found["reference_err"]))
    assert rms(flux[empty]) < 0.9 * np.hypot(photons, ignored)


def test_a_difference_can_be_sent_to_another_process():
    difference = crowdia.subtract(REFERENCE, picture(STARS, 3.4, 2))
    here, there = (
        crowdia.measure(one, [(100.3, 80.6)])
        for one in (difference, pickle.loads(pickle.dumps(difference)))
    )
    assert list(here[0]) == list(there[0])


@pytest.mark.parametrize("error", [0.0, 1e-3])
def test_a_model_without_noise_can_be_the_reference(error):
    light = Optics(2.6).render(STARS, REFERENCE.shape) + SKY
    frame = picture(np.vstack([STARS, [100.0, 120.0, 5000.0]]), 3.6, 2, scale=0.8)
    difference = crowdia.subtract(crowdia.Frame(light, np.full(light.shape, error)), frame)
    assert difference.flux_scale == pytest.approx(0.8, rel=0.01)
    assert is_unit_normal(pulls(difference.frame), 0.02)
    (found,) = crowdia.measure(difference, [(100.0, 120.0)])
    assert abs(found["flux"] - 5000) < 3 * found["flux_err"]
