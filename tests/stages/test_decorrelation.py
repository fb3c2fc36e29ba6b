"""Decorrelated differences: their noise, their PSF, their significance, and their files."""

import shutil
import subprocess
from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from scipy import ndimage

import crowdia
from crowdia import Frame
from crowdia.cli import app
from crowdia.simulate.optics import Optics
from scenes import field, is_unit_normal, rms

SIZE = 256
STARS = field(100, SIZE, faintest=1e4, brightest=1e5)
STARS = STARS[np.hypot(*(STARS[:, :2] - SIZE // 2).T) > 25]
CENTRE = np.s_[SIZE // 2 - 10 : SIZE // 2 + 11, SIZE // 2 - 10 : SIZE // 2 + 11]
LAGS = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (3, 0), (0, 5)


def image(optics, sigma, seed, shift=None, flux=0.0):
    """With a source of `flux` at the centre. With a `shift`, it is resampled by that."""
    optics = optics if isinstance(optics, Optics) else Optics(optics)
    moved = np.array([*(shift or (0, 0)), 0])
    light, source = (
        optics.render(stars + moved, (SIZE, SIZE))
        for stars in (STARS, np.array([[SIZE // 2, SIZE // 2, flux]]))
    )
    error = np.sqrt(sigma**2 + light)
    frame = Frame(
        light + source + error * np.random.default_rng(seed).normal(size=error.shape), error
    )
    if shift is None:
        return frame
    grid = image(optics, sigma, seed)
    return crowdia.resample(frame, crowdia.register(frame, grid))


def foreign(frame):
    """As another program's interpolation leaves it, with the right errors for single pixels."""
    taps = np.outer([0.1, 0.8, 0.1], [0.15, 0.7, 0.15])
    return Frame(ndimage.convolve(frame.data, taps), frame.error * np.sqrt(np.sum(taps**2)))


#: The reference, and the arguments of the frame.
CASES = {
    "equal noise": (lambda: image(2.6, 20, 1), (3.4, 20, 2)),
    "noisy reference": (lambda: image(2.6, 60, 1), (4.0, 20, 2)),
    "resampled reference": (lambda: image(3.0, 40, 1, (0.5, 0.4)), (3.1, 20, 2)),
    "foreign reference": (lambda: foreign(image(2.8, 60, 1)), (3.2, 20, 2)),
    "resampled frame": (lambda: image(2.6, 10, 1), (3.4, 20, 2, (0.3, 0.2))),
    "varying kernel": (lambda: image(2.6, 60, 1), (Optics(3.8, variation=0.4), 20, 2)),
}
#: These leave next to no power on the finest scales.
SMOOTH = {
    "half a pixel": (lambda: image(2.6, 2, 1), (3.4, 20, 2, (0.5, 0.5))),
    "sharper frame": (lambda: image(3.6, 20, 1), (2.8, 20, 2)),
}


@cache
def subtracted(name, flux=0.0):
    reference, frame = (CASES | SMOOTH)[name]
    difference = crowdia.subtract(reference(), image(*frame, flux=flux))
    return difference, crowdia.decorrelate(difference)


def correlation(frame, lag, part=np.s_[:]):
    pulls, usable = np.where(frame.usable, frame.data / frame.error, 0)[part], frame.usable[part]
    pairs = np.sum(usable & np.roll(usable, lag, (0, 1)))
    return np.sum(pulls * np.roll(pulls, lag, (0, 1))) / pairs / np.mean(pulls[usable] ** 2)


def assert_unit_significance(found):
    # A star's noise area holds one independent value.
    values = found.significance[found.frame.usable]
    count = values.size * np.sum(found.psf**2)
    assert abs(values.std() - 1) < 4 / np.sqrt(2 * count) and abs(values.mean()) < 6 / np.sqrt(
        count
    )


@pytest.mark.parametrize("name", CASES)
def test_the_noise_is_white_and_as_stated(name):
    difference, found = subtracted(name)
    frame, limit = found.frame, 4 / np.sqrt(found.frame.usable.sum() / 2)
    assert correlation(difference.frame, (0, 1)) > 2 * limit
    for half in np.s_[:, : SIZE // 2], np.s_[:, SIZE // 2 :]:
        assert max(abs(correlation(frame, lag, half)) for lag in LAGS) < limit
        assert is_unit_normal((frame.data / frame.error)[half][frame.usable[half]], slack=0.01)
    assert frame.white_error is None and np.array_equal(frame.mask, difference.frame.mask)
    assert_unit_significance(found)


@pytest.mark.parametrize("name", SMOOTH)
def test_what_has_no_power_is_not_blown_up(name):
    difference, found = subtracted(name)
    frame = found.frame
    assert abs(correlation(frame, (0, 1))) < 0.5 * correlation(difference.frame, (0, 1))
    assert np.median(frame.error) < 1.05 * np.hypot(20, 20)
    # No kernel matches the stars of a smoothed frame to their noise.
    sky = frame.usable & (Optics(6.0).render(STARS, frame.shape) < 10)
    assert is_unit_normal((frame.data / frame.error)[sky], slack=0.03)
    assert_unit_significance(found)


@pytest.mark.parametrize(
    ("name", "fwhm", "sigma"), [("noisy reference", 2.6, 60), ("resampled frame", 2.6, 10)]
)
def test_a_source_is_its_flux_times_the_psf_and_as_significant_as_can_be(name, fwhm, sigma):
    (_, found), (_, without), flux = subtracted(name, 2e4), subtracted(name), 2e4
    assert found.psf_grid.sum(axis=(2, 3)) == pytest.approx(np.ones((3, 3)), abs=1e-5)
    middle = len(found.psf) // 2
    psf = found.psf[middle - 10 : middle + 11, middle - 10 : middle + 11]
    # The noise is the same with and without it. The PSF and the flux scale are good to 2%.
    source = (found.frame.data - without.frame.data)[CENTRE]
    assert np.sum(source * psf) / np.sum(psf**2) == pytest.approx(flux, rel=0.02)
    assert np.abs(source - flux * psf).max() < 0.04 * flux * psf.max()
    # The proper difference of Zackay, Ofek & Gal-Yam, from the true PSFs and sky noises.
    own_fwhm, own_sigma, *_ = CASES[name][1]
    stars = (Optics(f).render(np.array([[32.0, 32, 1]]), (64, 64)) for f in (fwhm, own_fwhm))
    old, new = (np.abs(np.fft.fft2(star)) ** 2 for star in stars)
    best = flux * np.sqrt(np.mean(old * new / (own_sigma**2 * old + sigma**2 * new)))
    peak = (found.significance - without.significance)[SIZE // 2, SIZE // 2]
    assert peak == pytest.approx(best, rel=0.06)


def test_gaps_do_not_ring():
    difference = deepcopy(subtracted("half a pixel")[0])
    gaps = np.random.default_rng(3).random((SIZE, SIZE)) < 0.002
    gaps[100:110, 50:60] = gaps[:, 180] = True
    difference.frame.data[gaps], difference.frame.mask[gaps] = 1e6, crowdia.Flag.DEFECTIVE
    frame = crowdia.decorrelate(difference).frame
    beside = ndimage.binary_dilation(~frame.usable) & frame.usable
    assert rms((frame.data / frame.error)[beside]) < 1 + 4 / np.sqrt(2 * beside.sum())
    assert np.all(frame.data[gaps] == 0)


def test_a_difference_without_pixels_gives_zeros_and_a_frame_is_refused():
    difference = deepcopy(subtracted("equal noise")[0])
    difference.frame.mask[:] = crowdia.Flag.OUTSIDE
    found = crowdia.decorrelate(difference)
    assert not found.frame.data.any() and not found.significance.any()
    with pytest.raises(crowdia.InputError, match=r"crowdia\.subtract"):
        crowdia.decorrelate(difference.frame)


def assert_standard(path):
    ccd = CCDData.read(path)
    assert ccd.uncertainty is not None and ccd.mask is not None
    if shutil.which("fitsverify"):
        done = subprocess.run(["fitsverify", "-"], input=path.read_bytes(), capture_output=True)
        assert b"found 0 warning(s) and 0 error(s)" in done.stdout


def test_the_command_writes_it_beside_the_difference(tmp_path, monkeypatch, capsys):
    def command(line):
        app(line.split(), standalone_mode=False)

    monkeypatch.chdir(tmp_path)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    for name, frame in ("r", image(2.6, 40, 1)), ("a", image(3.4, 20, 2, flux=1e4)):
        frame.header.update(wcs.to_header())
        frame.write(f"{name}.fits")
    command("subtract r.fits a.fits -o plain.fits")
    command("subtract r.fits a.fits -o out --decorrelate")
    path = tmp_path / "out" / "a.decorrelated.fits"
    assert path.with_name("a.fits").read_bytes() == (tmp_path / "plain.fits").read_bytes()
    assert_standard(path)
    found = crowdia.decorrelate(crowdia.read_difference("plain.fits"))
    with fits.open(path) as hdus:
        for name, array in (
            (0, found.frame.data),
            ("SIGNIF", found.significance),
            ("PSF", found.psf),
        ):
            assert np.array_equal(hdus[name].data, array)
        assert WCS(hdus["SIGNIF"].header).has_celestial
    capsys.readouterr()
    command("detect out")
    assert "decorrelated" not in capsys.readouterr().out
    with pytest.raises(crowdia.InputError, match="ordinary difference"):
        command(f"detect {path}")
    shutil.copy("r.fits", "d.decorrelated.fits")
    with pytest.raises(crowdia.ConfigError, match="never overwritten"):
        command("subtract d.decorrelated.fits a.fits -o d.fits --decorrelate")


def test_a_run_adds_and_drops_them_without_subtracting_again(tmp_path):
    def add(number):
        frame = image(2.6 + 0.2 * number, 20, number)
        frame.header.update({"MJD-OBS": 60000.1001 + number, "EXPTIME": 60.0})
        Frame(frame.data[:128, :128], frame.error[:128, :128], header=frame.header).write(
            tmp_path / "raw" / f"{number}.fits"
        )

    def run(folder="out", **settings):
        config = {f"output.{key}": value for key, value in settings.items()}
        config |= {"photometry.depth_frames": 0, "output.report": False}
        assert crowdia.run(tmp_path / "raw", tmp_path / folder, config=config).fields

    def files(kind, folder="out"):
        found = sorted((tmp_path / folder).glob(f"*/*/{kind}/*.fits"))
        return {path: path.stat().st_mtime_ns for path in found}

    for number in range(3):
        add(number)
    run()
    plain = files("difference")
    run(decorrelate=True)
    first = files("decorrelated")
    assert [path.name for path in first] == [path.name for path in plain]
    run("lean", decorrelate=True, keep="none")
    for one, other in zip(first, files("decorrelated", "lean"), strict=True):
        assert np.array_equal(fits.getdata(one), fits.getdata(other))
    assert_standard(one)
    add(3)
    crowdia.update(tmp_path / "out", tmp_path / "raw")
    assert first.items() < files("decorrelated").items()
    run()
    assert plain.items() < files("difference").items() and not files("decorrelated")
