"""Masks and noise images that come with a frame, in files of their own or as extensions."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import crowdia
from crowdia import Flag
from crowdia.simulate.optics import Optics
from scenes import field, rms

SIZE, GAIN = 192, 2.0
LIGHT = Optics(3.5).render(field(60, SIZE, faintest=3e3, brightest=3e5), (SIZE, SIZE)) / GAIN
#: A stack less its sky, in which a third has a quarter of the exposure.
SKY = np.where(np.arange(SIZE) < SIZE // 3, 400.0, 100.0) * np.ones((SIZE, 1))
VARIANCE = SKY + LIGHT / GAIN
NOISE = np.random.default_rng(1).normal(size=LIGHT.shape) * np.sqrt(VARIANCE)
#: Some 25 000 faint pixels give a variance to 2.8 / sqrt(n), and a sigma to half of that. This is
#: three standard errors. The power on large scales has 9 in place of 2.8.
SIGMA, WHITE = 3 * 1.4 / np.sqrt(25_000), 3 * 4.5 / np.sqrt(25_000)


def write(path, data, **cards):
    fits.writeto(path, np.float32(data), fits.Header(cards), overwrite=True)
    return path


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "a.fits", LIGHT + NOISE, GAIN=GAIN, RDNOISE=1.0)


def assert_true_errors(frame, variance=VARIANCE, tolerance=SIGMA):
    for part in (SKY > 100, SKY == 100, LIGHT > 2000):
        ratio = (frame.error / np.sqrt(variance))[part & frame.usable]
        assert np.median(ratio) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(
    ("values", "name", "guess"),
    [
        (np.sqrt(VARIANCE), None, "sigmas"),
        (VARIANCE, None, "variances"),
        (1 / VARIANCE, None, "hold weights"),
        (1 / SKY, None, "hold weights"),
        (np.sqrt(SKY), None, "sigmas"),
        (4e5 / SKY, None, "relative weights"),
        # By its level alone, this would be a variance.
        (1.5e4 / SKY, None, "relative weights"),
        (VARIANCE, "WEIGHT", "variances"),
        (7 / SKY, "WEIGHT", None),
        (np.sqrt(VARIANCE), "RMS", None),
        (VARIANCE, "VAR", None),
        (1 / VARIANCE, "IVAR", None),
    ],
)
def test_each_kind_gives_the_true_errors(image, caplog, values, name, guess):
    cards = {"EXTNAME": name} if name else {}
    frame = crowdia.read(image, noise=write(image.with_name("n.fits"), values, **cards))
    assert_true_errors(frame)
    assert frame.white_error is None and frame.usable.all()
    assert guess in caplog.text if guess else "noise image" not in caplog.text


@pytest.mark.parametrize("power", [0.5, 1, -1])
def test_a_noise_of_one_is_told_by_the_stars(tmp_path, power):
    variance = 1 + LIGHT / (100 * GAIN)
    data = LIGHT / 10 + NOISE * np.sqrt(variance / VARIANCE)
    path = write(tmp_path / "a.fits", data, GAIN=10 * GAIN)
    frame = crowdia.read(path, noise=write(tmp_path / "n.fits", variance**power))
    np.testing.assert_allclose(frame.error, np.sqrt(variance), rtol=1e-5)


def test_a_weight_of_zero_is_no_data_in_a_file_and_in_an_extension(image):
    weights, data = 3 / SKY, LIGHT + NOISE
    weights[50:90, 100:130] = data[50:90, 100:130] = 0
    primary = fits.PrimaryHDU(np.float32(data), fits.getheader(image))
    fits.HDUList([primary, fits.ImageHDU(weights, name="WGT")]).writeto(image, overwrite=True)
    alone = write(image.with_name("b.fits"), data, GAIN=GAIN)
    for frame in crowdia.read(image), crowdia.read(alone, noise=image):
        assert np.array_equal(frame.mask, np.where(weights == 0, Flag.INVALID, 0))
        assert_true_errors(frame)


def test_an_extension_that_is_no_weight_is_ignored(image, caplog):
    plain = crowdia.read(image)
    fits.append(image, 1e-4 * VARIANCE, fits.Header({"EXTNAME": "WHT"}))
    assert np.array_equal(crowdia.read(image).error, plain.error)
    assert "its weight extension is ignored" in caplog.text


@pytest.mark.parametrize("stated", [1, 0.25, 1e-4], ids=["before", "after", "relative"])
def test_a_resampled_frame_keeps_its_correlation(tmp_path, stated):
    # Linear interpolation by half a pixel leaves a quarter of the variance, and all of the power.
    noise = ndimage.shift(NOISE, (0.5, 0.5), order=1, mode="wrap")
    path = write(tmp_path / "a.fits", LIGHT + noise, GAIN=GAIN)
    frame = crowdia.read(path, noise=write(tmp_path / "n.fits", 1 / (stated * VARIANCE)))
    assert rms(noise / frame.error) == pytest.approx(1, abs=WHITE)
    assert np.median(frame.white_error / np.sqrt(VARIANCE)) == pytest.approx(1, abs=WHITE)


def test_a_mask_flags_its_pixels_also_in_a_frame_that_crowdia_has_resampled(image):
    bad = np.zeros(LIGHT.shape)
    bad[7, 20:30] = 4
    mask, plain = image.with_name("m.fits"), crowdia.read(image)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(bad, name="DQ")]).writeto(mask)
    crowdia.resample(plain, crowdia.register(plain, plain)).write(image.with_name("b.fits"))
    for path in image, image.with_name("b.fits"):
        frame = crowdia.read(path, mask=mask)
        assert np.array_equal(frame.mask & Flag.DEFECTIVE != 0, bad != 0)


@pytest.mark.parametrize(
    ("role", "values", "cause"),
    [
        ("noise", VARIANCE[1:], r"shape \(192, 192\), and .*n.fits has \(191, 192\)"),
        ("mask", SKY[:, 1:] > 100, "shape"),
        ("mask", LIGHT < 2000, "zero on good pixels"),
        ("noise", 0 * SKY, "no positive value"),
        ("noise", 1e3 * VARIANCE, "does not describe"),
        ("noise", 1e3 * SKY, "does not describe"),
    ],
)
def test_what_does_not_fit_is_refused(image, role, values, cause):
    with pytest.raises(crowdia.InputError, match=cause) as caught:
        crowdia.read(image, **{role: write(image.with_name("n.fits"), values)})
    assert caught.value.path == image and "n.fits" in str(caught.value)


def test_a_frame_without_noise_needs_a_named_noise_image(tmp_path):
    path, noise = write(tmp_path / "a.fits", np.ones((3, 3))), tmp_path / "n.fits"
    with pytest.raises(crowdia.InputError, match="EXTNAME"):
        crowdia.read(path, noise=write(noise, np.full((3, 3), 4)))
    frame = crowdia.read(path, noise=write(noise, np.full((3, 3), 4), EXTNAME="VAR"))
    assert np.all(frame.error == 2)


def test_a_surveys_weights_are_followed(data):
    path = data / "surveys" / "DES_r.fits.gz"
    frame, weights = crowdia.read(path), fits.getdata(path, "WGT")
    terms = np.column_stack([1 / weights.ravel(), frame.data.ravel(), np.ones(weights.size)])
    of_pixel, of_white = (
        np.linalg.lstsq(terms, error.ravel() ** 2, rcond=None)[0][0]
        for error in (frame.error, frame.white_error)
    )
    # The survey's inverse variances lie between those of single pixels and of large scales.
    assert 0.8 < of_pixel < 1 < of_white < 1.2
