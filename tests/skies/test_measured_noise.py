"""Errors follow the noise of frames that other programs have worked on, and true gains stand."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import crowdia
from crowdia.simulate.optics import Optics
from scenes import field, rms

SIZE, SKY, GAIN = 256, 2000.0, 2.0
STARS = field(250, SIZE, faintest=1000.0, brightest=3e5)
ROWS, COLUMNS = np.indices((SIZE, SIZE))
#: About 35 000 faint pixels give the power on large scales to 9 / sqrt(n), and a sigma to half of
#: that. This is three standard errors.
WHITE = 3 * 4.5 / np.sqrt(35_000)
QUICK = {"photometry.depth_frames": 0, "output.report": False}


def lanczos(image):
    x = np.arange(-2, 4) - 0.5
    taps = np.sinc(x) * np.sinc(x / 3)
    return ndimage.correlate(image, np.outer(taps, taps) / taps.sum() ** 2, mode="mirror")


def green(image):
    cross = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
    return ndimage.convolve(image * ((ROWS + COLUMNS) % 2), cross, mode="mirror")


def red(image):
    tent = np.outer([1, 2, 1], [1, 2, 1]) / 4
    return ndimage.convolve(image * (ROWS % 2) * (COLUMNS % 2), tent, mode="mirror")


#: What is done to a frame, and the factor by which that raises its variance on large scales.
WORK = {
    "none": (lambda image: image, 1),
    "linear": (lambda image: ndimage.shift(image, (0.5, 0.4), order=1, mode="mirror"), 1),
    "cubic": (lambda image: ndimage.shift(image, (0.5, 0.5), order=3, mode="mirror"), 1),
    "lanczos": (lanczos, 1),
    "green": (green, 2),
    "red": (red, 4),
}


def light(shift=(0, 0), fwhm=3.5, stars=STARS):
    """In ADU."""
    return (Optics(fwhm).render(stars + np.array([*shift, 0]), (SIZE, SIZE)) + SKY) / GAIN


def noisy(image, seed=1):
    return np.random.default_rng(seed).poisson(GAIN * image) / GAIN


def write(path, data, number=0, error=None, **cards):
    path.parent.mkdir(exist_ok=True)
    usual = {"GAIN": GAIN, "EXPTIME": 60.0, "MJD-OBS": 60000.1001 + 0.01 * number}
    hdus = [fits.PrimaryHDU(np.float32(data), fits.Header(usual | cards))]
    if error is not None:
        hdus.append(fits.ImageHDU(np.float32(error), name="ERR"))
    fits.HDUList(hdus).writeto(path)
    return path


@pytest.mark.parametrize("sky", [0, SKY / GAIN], ids=["with sky", "subtracted"])
@pytest.mark.parametrize("name", WORK)
def test_both_errors_are_right_after_interpolation(tmp_path, name, sky):
    work, power = WORK[name]
    true = work(light())
    frame = crowdia.read(write(tmp_path / "a.fits", work(noisy(light())) - sky))
    assert rms((frame.data + sky - true) / frame.error) == pytest.approx(1, abs=0.04)
    assert (frame.white_error is None) == (name == "none")
    white = frame.error if name == "none" else frame.white_error
    # The green is bounded by the frame's unfiltered scatter, to which faint stars add.
    slack = 0.1 if name == "green" else 0
    assert np.median(white / np.sqrt(power * true / GAIN)) == pytest.approx(1, abs=WHITE + slack)
    if power == 1:
        slope = np.polyfit(frame.data.ravel(), white.ravel().astype(float) ** 2, 1)[0]
        assert slope == pytest.approx(1 / GAIN, rel=0.01)


def test_a_gain_of_one_is_not_replaced_because_of_smoothing(tmp_path, caplog):
    data = GAIN * WORK["linear"][0](noisy(light()))
    frame = crowdia.read(write(tmp_path / "a.fits", data, GAIN=1.0))
    np.testing.assert_allclose(frame.white_error, np.sqrt(frame.data), rtol=1e-5)
    assert "resampled" in caplog.text and "contradicted" not in caplog.text


@pytest.mark.parametrize("factor", [0.5, 3.0, 0.0])
def test_errors_that_a_file_has_wrong_are_mended_and_reported(tmp_path, caplog, factor):
    true = np.sqrt(light() / GAIN)
    given = true * (factor or COLUMNS < 150)
    frame = crowdia.read(write(tmp_path / "a.fits", noisy(light()), error=given))
    assert np.quantile(frame.error / true, [0.2, 0.8]) == pytest.approx(1, abs=0.03)
    assert {0.5: "too small", 3.0: "too large", 0.0: "were zero"}[factor] in caplog.text


def test_errors_that_a_file_has_right_are_kept(tmp_path, caplog):
    true = np.float32(np.sqrt(light() / GAIN))
    frame = crowdia.read(write(tmp_path / "a.fits", noisy(light()), error=true))
    np.testing.assert_array_equal(frame.error, true)
    assert "noise" not in caplog.text


def test_a_dead_pixel_has_the_error_of_the_sky(tmp_path):
    data = noisy(light(stars=STARS[:1]))
    data[100, 100:103] = 0
    frame = crowdia.read(write(tmp_path / "a.fits", data))
    assert frame.error[100, 101] == pytest.approx(np.sqrt(SKY) / GAIN, rel=0.02)


@pytest.mark.parametrize("stated", [GAIN, None])
def test_hot_and_warm_pixels_do_not_change_the_gain(tmp_path, stated):
    rng = np.random.default_rng(3)
    pattern = rng.exponential(50, ROWS.shape) + 3000 * (rng.random(ROWS.shape) < 0.04)
    for number in range(3):
        data = noisy(light((3.3 * number, 0)) + pattern, number)
        write(tmp_path / "raw" / f"{number}.fits", data, number, GAIN=stated, CALSTAT="B")
    frames = crowdia.run(tmp_path / "raw", tmp_path / "out", config=QUICK).frames
    assert not any("more noise" in note for note in frames["notes"])
    # The hot pixels' own photons add 4% x 3000 / 1050 = 11% to the variance of a difference.
    assert np.allclose(frames["gain"], GAIN, rtol=0 if stated else 0.15)


def test_the_fluxes_of_a_resampled_series_without_sky_scatter_as_their_errors_say(tmp_path):
    rng = np.random.default_rng(4)
    for number in range(10):
        shift = rng.uniform(-3, 3, 2)
        data = ndimage.shift(noisy(light(shift), number), 0.5 - shift[::-1], order=1, mode="mirror")
        write(tmp_path / "raw" / f"{number}.fits", data - SKY / GAIN, number)
    results = crowdia.run(tmp_path / "raw", tmp_path / "out", config=QUICK)
    apart = results.frames[~results.frames["in_reference"]]
    assert np.median(apart["pixel_scatter"]) == pytest.approx(1, abs=0.08)
    assert np.median(apart["excess_factor"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["ring", "trail"])
def test_a_ring_or_a_trail_is_not_saturation(tmp_path, shape, seed):
    y, x = np.mgrid[-15:16, -15:16]
    radius = 4 + 2 * seed
    smear = np.abs(np.hypot(x, y) - 0.7 * radius) <= 0.3 * radius
    smear = smear if shape == "ring" else (y == 0) & (np.abs(x) <= 1.5 * radius)
    stars = field(40, SIZE, seed, faintest=3e4, brightest=3e6)
    image = ndimage.convolve(light(fwhm=2.5, stars=stars), smear / smear.sum())
    path = write(tmp_path / "a.fits", np.rint(noisy(image, seed)))
    assert not crowdia.read(path).mask.any()
    # A full well that varies from pixel to pixel is found all the same.
    level = 0.5 * image.max()
    wells = level * np.random.default_rng(seed).normal(1, 0.005, image.shape)
    frame = crowdia.read(write(tmp_path / "b.fits", np.minimum(noisy(image, seed), wells)))
    assert np.all(frame.mask[image > 1.1 * level] & crowdia.Flag.SATURATED)
