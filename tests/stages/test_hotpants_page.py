"""Each row of docs/hotpants.md, by its effect on what ``crowdia subtract`` writes."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import crowdia
from crowdia import Flag
from crowdia.cli import app
from crowdia.simulate.optics import Optics
from scenes import field, is_unit_normal, pulls, rms

PAGE = (Path(__file__).parents[2] / "docs" / "hotpants.md").read_text("utf-8")
SIZE, SKY = 160, 400.0
STARS = field(120, SIZE, faintest=1.5e4, brightest=1e5)
Y, X = np.indices((SIZE, SIZE))
SPOT = np.s_[70:74, 90:93]
TESTED = set()


def row(*options):
    TESTED.add(", ".join(f"`{option}`" for option in options))
    return lambda test: test


def light(optics, stars=STARS):
    optics = optics if isinstance(optics, Optics) else Optics(optics)
    return optics.render(np.asarray(stars, float), (SIZE, SIZE))


def seen(image, seed, gain=1.0, read_noise=0.0):
    """In ADU, with the sky."""
    rng = np.random.default_rng(seed)
    return (rng.poisson(gain * (image + SKY)) + rng.normal(0, read_noise, image.shape)) / gain


SHARP, WIDE = light(2.6), light(3.4)
TEMPLATE, FRAME = seen(SHARP, 1), seen(WIDE, 2)


def write(name, data, *extensions, **cards):
    header = fits.Header({"GAIN": 1.0, "RDNOISE": 0.1} | cards)
    fits.HDUList([fits.PrimaryHDU(np.float32(data), header), *extensions]).writeto(
        name, overwrite=True
    )


def subtract(options="", template=TEMPLATE, frame=FRAME):
    """An image that is None is in its file already."""
    for name, data in ("template.fits", template), ("frame.fits", frame):
        if data is not None:
            write(name, data)
    words = ["subtract", "template.fits", "frame.fits", "-o", "d.fits"]
    app(words + re.sub(r"(\S+=)", r"--set \1", options).split(), standalone_mode=False)
    return crowdia.read_difference("d.fits")


def is_clean(difference):
    """Whether only noise is left. The kernel's own noise adds up to 3% on so few stars."""
    return is_unit_normal(pulls(difference.frame), slack=0.03)


def has(difference, flag):
    return (difference.frame.mask & flag) != 0


def spoilt(image, value):
    image = image.copy()
    image[SPOT] = value
    return image


def width(kernel):
    """The variance of a star of the template after this kernel, less that before."""
    star = Optics(2.6).render(np.array([[20.0, 20.0, 1.0]]), (41, 41))
    peaks = star.max() / ndimage.convolve(star, kernel / kernel.sum()).max()
    return 2.6**2 * (peaks - 1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_row_has_a_test():
    assert set(re.findall(r"^\| (`-.*?) \|", PAGE, re.MULTILINE)) == TESTED


@row("-tmplim", "-inim", "-outim")
def test_the_frame_is_aligned_unless_that_is_declined():
    moved = seen(light(3.4, STARS + np.array([11.3, -9.6, 0])), 2)
    assert is_clean(subtract(frame=moved))
    with pytest.raises(crowdia.FitError):
        subtract("--no-align", frame=moved)


@row("-tg", "-ig", "-tr", "-ir")
def test_gain_and_read_noise_come_from_headers_flags_or_a_rule():
    images = seen(SHARP, 1, 40, 60), seen(WIDE, 2, 4, 30)

    def errors(options, *detectors):
        for name, image, (gain, noise) in zip(
            ("template", "frame"), images, detectors, strict=True
        ):
            write(f"{name}.fits", image, EGAIN=gain, GAIN=gain, RDNOISE=noise)
        return subtract(options, None, None).frame

    Path("one.toml").write_text(
        re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1] + "read_noise=60"
    )
    for options, detectors in (
        ("--config one.toml", [(1, 1), (4, 30)]),
        ("--config one.toml --gain 4 --read-noise 30", [(1, 1), (1, 1)]),
    ):
        frame = errors(options, *detectors)
        assert is_unit_normal(pulls(frame), slack=0.03)
        # The template has a tenth of the variance, of which the kernel leaves a fraction.
        own = np.sqrt((WIDE + SKY) / 4 + (30 / 4) ** 2)
        assert np.median((frame.error / own)[WIDE > 500]) == pytest.approx(1.01, abs=0.02)


@row("-tu", "-iu")
def test_saturated_pixels_of_either_side_are_flagged():
    level = 3000
    found = subtract(f"--saturation {level}")
    assert has(found, Flag.SATURATED)[np.maximum(TEMPLATE, FRAME) >= level].all()
    for name, image, other in ("template", TEMPLATE, FRAME), ("frame", FRAME, TEMPLATE):
        Path("one.toml").write_text(f'[[input.files]]\nmatch="{name}.fits"\nsaturation=2e4')
        images = {"template": TEMPLATE, "frame": FRAME, name: spoilt(image, 2e4)}
        images["frame" if name == "template" else "template"] = other + 3e4 * (X + Y == 0)
        found = subtract("--config one.toml", **images)
        assert has(found, Flag.SATURATED)[SPOT].all() and not has(found, Flag.SATURATED)[0, 0]


@row("-tl", "-il")
@pytest.mark.parametrize("side", ["template", "frame"])
def test_low_pixels_are_flagged_on_request(side):
    dead = {side: spoilt(TEMPLATE if side == "template" else FRAME, 20)}
    found = subtract("calibration.low_counts=100", **dead)
    assert has(found, Flag.LOW_COUNTS)[SPOT].all() and is_clean(found)


@row("-tp", "-ip")
@pytest.mark.parametrize("levels", [(5000, -SKY), (-SKY, 5000)])
@pytest.mark.parametrize(("gain", "flag"), [(2.0, ""), (2.0, "--gain 2"), (1.0, "--gain 1")])
def test_a_pedestal_or_a_subtracted_sky_leaves_the_errors_right(levels, gain, flag):
    write("template.fits", seen(SHARP, 1, gain) + levels[0], GAIN=gain)
    write("frame.fits", seen(WIDE, 2, gain) + levels[1], GAIN=gain)
    found = subtract(flag, None, None)
    on_stars = (found.frame.data / found.frame.error)[found.frame.usable & (WIDE > 1000)]
    assert is_clean(found) and is_unit_normal(on_stars, slack=0.03)


@row("-tni", "-ini")
@pytest.mark.parametrize("side", ["template", "frame"])
def test_a_noise_image_gives_the_errors_of_its_side(side):
    true, added = SHARP if side == "template" else WIDE, np.where(X < 60, 8 * SKY, 0)
    variance = true + SKY + added
    image = true + SKY + np.random.default_rng(3).normal(size=X.shape) * np.sqrt(variance)
    fits.writeto("n.fits", variance)
    flag = "--reference-noise" if side == "template" else "--noise"
    given = subtract(f"{flag} n.fits", **{side: image}).frame
    for part in X < 50, X > 70:
        assert is_unit_normal((given.data / given.error)[part & given.usable], slack=0.05)
    ratio = given.error / subtract(**{side: image}).frame.error
    assert np.median(ratio[X < 50]) > 1.2 * np.median(ratio[X > 70])
    write(f"{side}.fits", image, fits.ImageHDU(variance, name="VAR"))
    np.testing.assert_allclose(subtract(**{side: None}).frame.error, given.error, rtol=0.01)
    with pytest.raises(crowdia.ConfigError, match="never overwritten"):
        subtract(f"{flag} d.fits")


@row("-tmi", "-imi")
@pytest.mark.parametrize("side", ["template", "frame"])
def test_a_mask_flags_its_side_and_keeps_the_pixels_out_of_the_fit(side):
    bad = spoilt(0 * X, 1)
    fits.writeto("m.fits", np.uint8(bad))
    images = [spoilt(TEMPLATE if side == "template" else FRAME, value) for value in (0, 30_000)]
    flag = "--reference-mask" if side == "template" else "--mask"
    low, high = (subtract(f"{flag} m.fits", **{side: image}) for image in images)
    write(f"{side}.fits", images[1], fits.ImageHDU(np.uint8(bad), name="MASK"))
    others = subtract(**{side: None}), subtract("calibration.mask=m.fits", **{side: images[1]})
    for found in low, high, *others:
        assert has(found, Flag.DEFECTIVE)[SPOT].all() and is_clean(found)
    # The kernel spreads a pixel of the template, and none of the frame.
    assert (has(low, Flag.DEFECTIVE).sum() > bad.sum()) == (side == "template")
    assert (
        np.abs((low.frame.data - high.frame.data) / low.frame.error)[low.frame.usable].max() < 0.1
    )
    with pytest.raises(crowdia.ConfigError, match="never overwritten"):
        subtract(f"{flag} d.fits")


def test_a_frames_mask_moves_with_it_and_a_noise_image_serves_one_frame():
    moved = spoilt(seen(light(3.4, STARS + np.array([11, -9, 0])), 2), 30_000)
    fits.writeto("m.fits", np.uint8(spoilt(0 * X, 1)))
    found = subtract("--mask m.fits", frame=moved)
    assert has(found, Flag.DEFECTIVE)[79:83, 79:82].all() and is_clean(found)
    words = "subtract template.fits frame.fits template.fits -o many --noise m.fits"
    with pytest.raises(crowdia.ConfigError, match="one frame"):
        app(words.split(), standalone_mode=False)


@row("-r")
def test_the_radius_is_set_or_follows_the_seeing():
    assert subtract("kernel.radius=5").kernel_at(80, 80).shape == (11, 11)
    usual, blurred = subtract(), subtract(frame=seen(light(7.0), 2))
    assert len(blurred.kernel_at(80, 80)) > len(usual.kernel_at(80, 80))


@row("-ng")
def test_the_basis_is_the_given_gaussians_and_delta_functions_add_to_it():
    one = "kernel.sigmas=[1.5] kernel.degrees=[0] kernel.radius=7 kernel.basis="
    kernel = subtract(one + "gaussian").kernel_at(80, 80)
    gaussian = np.exp(-0.5 * np.hypot(*np.mgrid[-7:8, -7:8]) ** 2 / 1.5**2)
    np.testing.assert_allclose(kernel / kernel.sum(), gaussian / gaussian.sum(), atol=1e-5)
    pair = seen(0.7 * WIDE + 0.3 * light(3.4, STARS + np.array([4, 3, 0])), 2)
    few = "--no-align kernel.degrees=[2,0,0] kernel.basis="
    assert not is_clean(subtract(few + "gaussian", frame=pair))
    assert is_clean(subtract(few + "delta", frame=pair))


def widening():
    """A frame whose stars are wider on the right."""
    share = X / SIZE
    return seen((1 - share) * light(3.0) + share * light(4.2), 2)


@row("-ko")
def test_the_kernel_and_its_sum_vary_as_far_as_they_may():
    rigid, free = (subtract(f"kernel.max_degree={n}", frame=widening()) for n in (0, 2))
    assert width(rigid.kernel_at(20, 80)) == pytest.approx(width(rigid.kernel_at(140, 80)))
    assert width(free.kernel_at(140, 80)) > 2 * width(free.kernel_at(20, 80))
    assert is_clean(free) and not is_clean(rigid)
    clouded, true = seen(WIDE * (1 - 0.2 * X / SIZE), 2), 0.825 / 0.975
    for options, ratio in (
        ("kernel.local_scale=false", 1),
        ("kernel.local_scale=false kernel.scale_degree=1", true),
        ("kernel.max_degree=0", true),
    ):
        found = subtract(options, frame=clouded)
        sums = [found.kernel_at(x, 80).sum() for x in (20, 140)]
        assert sums[1] / sums[0] == pytest.approx(ratio, abs=0.015)


@row("-bgo")
def test_the_background_is_removed_unless_it_is_kept():
    plane, glow = 0.5 * X, 40 * np.exp(-0.5 * (np.hypot(X - 80, Y - 80) / 20) ** 2)
    frame = seen(WIDE + plane + glow + 3e-3 * (Y - 80) ** 2, 2)
    assert is_clean(subtract(frame=frame))
    kept = subtract("--keep-background", frame=seen(WIDE + plane + glow, 2)).frame
    terms = np.column_stack([term[kept.usable] for term in (glow, X, 1 + 0 * X)])
    amounts = np.linalg.lstsq(terms, kept.data[kept.usable], rcond=None)[0]
    assert amounts[:2] == pytest.approx([1, 0], abs=0.06)


@row("-nrx", "-nry")
def test_each_tile_can_have_its_own_kernel():
    found = subtract(
        "kernel.smooth=false kernel.tile=80 kernel.local_scale=false", frame=widening()
    )
    first, same, other = (found.kernel_at(x, 40) for x in (5, 75, 85))
    assert np.array_equal(first, same) and width(other) > 1.3 * width(first)
    assert len(fits.getdata("d.fits", "KERNEL")) == 4


@row("-nsx", "-nsy", "-nss", "-rss", "-ft")
def test_stars_count_wherever_they_lie():
    corner = field(40, 60, faintest=5e3, brightest=1e5) + np.array([10, 10, 0])
    found = subtract("", seen(light(2.6, corner), 1), seen(0.8 * light(3.4, corner), 2))
    assert is_clean(found) and found.flux_scale == pytest.approx(0.8, abs=0.008)


@row("-ks", "-ssig")
def test_a_variable_is_left_out_of_the_fit():
    star = np.array([[80.3, 80.6, 2e5]])
    images = seen(SHARP + light(2.6, star), 1), seen(WIDE + 2 * light(3.4, star), 2)
    fitted = "kernel.local_scale=false kernel.smooth=false kernel.tile=160 kernel.reject="
    rejected, included = (subtract(f"{fitted}{limit}", *images) for limit in (5, 1e9))
    assert rejected.flux_scale == pytest.approx(1, abs=0.005)
    assert included.flux_scale > 1.02


@row("-c")
def test_a_sharper_frame_is_smoothed():
    assert subtract().blur == 0
    found = subtract("", seen(light(4.0), 1), seen(SHARP, 2))
    assert found.blur == pytest.approx(np.sqrt(4.0**2 - 2.6**2) / 2.355, rel=0.1)
    # Smoothing leaves a tenth of the pixels independent.
    assert rms(pulls(found.frame)) == pytest.approx(1, abs=0.03 + 4 / np.sqrt(0.2 * SIZE**2))


@row("-n")
def test_fluxes_are_in_the_references_units():
    found = subtract(frame=seen(0.5 * (WIDE + light(3.4, [[80.3, 80.6, 4e4]])), 2))
    assert found.flux_scale == pytest.approx(0.5, rel=0.01)
    (point,) = crowdia.measure(found, [(80.3, 80.6)])
    assert point["flux"] == pytest.approx(4e4, abs=4 * point["flux_err"] + 0.01 * 4e4)


@row("-oni", "-omi", "-oki")
@row("-fi")
def test_the_file_holds_noise_flags_and_kernel_and_no_fill_value():
    frame = spoilt(FRAME, 30_000)
    frame[30, 40] = np.nan
    found = subtract("--saturation 29_999 kernel.max_degree=0", frame=frame)
    with fits.open("d.fits") as hdus:
        data, error, flags, (kernel,) = (hdus[n].data for n in (0, "UNCERT", "FLAGS", "KERNEL"))
        assert is_unit_normal((data / error)[flags == 0], slack=0.03)
        assert flags[30, 40] == Flag.INVALID and np.all(flags[SPOT] & Flag.SATURATED)
        assert np.isfinite(data).all()
        assert np.median(data[SPOT]) == pytest.approx(30_000 - np.median(FRAME[SPOT]), rel=0.05)
        left = (WIDE - ndimage.convolve(SHARP, np.float64(kernel)))[10:-10, 10:-10]
        assert rms(left) < 0.02 * rms(WIDE)
        np.testing.assert_allclose(found.kernel_at(80, 80), kernel, atol=0.01 * kernel.max())
