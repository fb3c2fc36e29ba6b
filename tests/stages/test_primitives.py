"""The core's primitives against independent oracles, and on arrays of any kind."""

import contextlib
import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import crowdia
from crowdia import _core
from crowdia.io.fits import tiles
from crowdia.io.fits.hdus import File
from crowdia.stages.align.register import affine
from scenes import field, picture

STARS = field(300, 128)


def test_the_combine_is_numpys_clipped_mean():
    rng = np.random.default_rng(1)
    cube = rng.normal(100, 2, (9, 50, 71)) + 500 * (rng.random((9, 50, 71)) < 0.02)
    cube = cube.astype(np.float32)
    bad = rng.random(cube.shape) < 0.1 * (np.arange(50) < 20)[:, None]
    cube_with_gaps = np.ma.array(cube, mask=bad)
    ours = crowdia.combine([crowdia.Frame(layer, 2.0) for layer in cube_with_gaps])
    far = np.abs(cube_with_gaps - np.ma.median(cube_with_gaps, axis=0)) > 6
    expected = np.ma.masked_where(far, cube_with_gaps).mean(axis=0)
    assert np.abs(ours.data - expected).max() < 1e-4


def test_a_masked_pixel_does_not_dilute_a_combine():
    ones = np.ones((3, 3))
    out = crowdia.combine([crowdia.Frame(ones, 0.1, np.eye(3) > 0), crowdia.Frame(ones, 0.1)])
    assert np.array_equal(out.data, ones)
    assert out.usable.all()


def test_moffat_fits_are_scipys():
    y, x = np.indices((15, 15))

    def model(p):
        dx, dy = x - p[2], y - p[3]
        return (
            p[0] + p[1] * (1 + (p[4] * dx**2 + 2 * p[5] * dx * dy + p[6] * dy**2) / p[7]) ** -p[7]
        )

    truth = np.array([300, 4000, 7.3, 6.6, 0.3, 0.05, 0.4, 2.8])
    errors = np.sqrt(np.tile(model(truth), (10, 1, 1)), dtype=np.float32)
    stamps = np.random.default_rng(1).normal(model(truth), errors).astype(np.float32)
    found = _core.fit_moffats(stamps, errors, 3.0)
    rows = np.column_stack(
        [found.sky, found.amplitude, found.x, found.y, found.xx, found.xy, found.yy, found.beta]
    )
    for stamp, ours in zip(stamps, rows, strict=True):
        fit = least_squares(lambda p, s=stamp: ((model(p) - s) / errors[0]).ravel(), truth)
        sigma = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
        assert np.all(np.abs(ours - fit.x) < 0.05 * sigma)


@pytest.mark.parametrize("kind", [np.uint8, np.int16, np.uint16, np.int32])
@pytest.mark.parametrize("rows", [1, 7])
def test_rice_tiles_are_read_as_astropy_wrote_them(tmp_path, monkeypatch, kind, rows):
    rng, limits = np.random.default_rng(1), np.iinfo(kind)
    image = rng.integers(limits.min, limits.max, (30, 101), kind, endpoint=True)
    image[5:20] = rng.normal(100, np.geomspace(0.01, 20, 15)[:, None], (15, 101))
    image[12, 50] = limits.max
    fits.CompImageHDU(image, tile_shape=(rows, 101)).writeto(path := tmp_path / "a.fits.fz")
    file = File(path)
    monkeypatch.delattr(tiles, "untile")
    assert np.array_equal(file.pixels(file.units[1]), image)


@given(st.binary(max_size=60), st.sampled_from([8, 16, 32]))
def test_any_bytes_give_pixels_or_an_error(code, bits):
    with contextlib.suppress(crowdia.InputError):
        assert (
            len(_core.unrice(np.frombuffer(code, np.uint8), [[len(code), 0]], (40, 40), bits, 32))
            == 40
        )


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(">f4"),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, 1)[:, ::2],
        np.ma.array,
    ],
)
def test_the_layout_of_an_array_changes_nothing(form):
    pair = picture(STARS, 2.6, 1, 128), picture(STARS, 3.2, 2, 128)
    other = [crowdia.Frame(form(one.data), form(one.error)) for one in pair]
    assert np.array_equal(crowdia.subtract(*other).frame.data, crowdia.subtract(*pair).frame.data)


@st.composite
def odd_pairs(draw):
    """Frames of any small shape, with numbers that are no measurement and with flags."""
    sides = st.sampled_from([1, 2, 3, 7, 24, 57, 128])
    shape, rng = (draw(sides), draw(sides)), np.random.default_rng(draw(st.integers(0, 99)))
    pair = []
    for seed in (1, 2):
        plain, scale = (
            picture(STARS, 2.5 + seed / 2, seed, 128),
            draw(st.sampled_from([1, 1, 0, 1e-12, 1e12])),
        )
        planes = [scale * plane[: shape[0], : shape[1]] for plane in (plain.data, plain.error)]
        for plane in planes:
            value = draw(st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -1.0, 1e17, 3e38]))
            plane[rng.random(shape) < draw(st.sampled_from([0, 0, 0.001, 0.3, 1]))] = value
        flagged = rng.random(shape) < draw(st.sampled_from([0, 0, 0.01, 0.9, 1]))
        pair.append(crowdia.Frame(*planes, flagged * draw(st.sampled_from([1, 2, 8, 32]))))
    return pair


def searched(reference, frame, **options):
    difference = crowdia.subtract(reference, frame, **options)
    crowdia.detect(difference, **options)
    assert np.isfinite(crowdia.decorrelate(difference).significance).all()
    crowdia.measure(difference, [(0, 0), (5.5, 3.2), (np.nan, 1), (1e30, -1e30)], **options)
    return difference.frame


@pytest.mark.parametrize(
    "stage",
    [
        lambda a, b: crowdia.combine([a, b, a]),
        lambda a, b: crowdia.stack([a, b, a]),
        lambda a, _: crowdia.remove_cosmics(a, gain=2.0),
        lambda a, b: crowdia.resample(a, crowdia.register(a, b)),
        lambda a, b: crowdia.resample(a, crowdia.Transform(affine(lambda at: at + 0.4, b.shape))),
        searched,
        lambda a, b: searched(a, b, config={"preset": "paper"}),
    ],
    ids=["combine", "stack", "cosmics", "register", "resample", "subtract", "paper"],
)
@given(odd_pairs())
def test_any_frames_give_finite_pixels_or_a_typed_error(stage, pair):
    # A fault in the core would be a plain CrowdiaError.
    with contextlib.suppress(crowdia.InputError, crowdia.FitError):
        out = stage(*pair)
        assert np.isfinite(out.data).all()
        assert np.isfinite(out.error).all()
        assert out.error.min() >= 0


def everything():
    """Pixels that have been through each vectorised kernel, in units of their errors."""
    frames = [picture(STARS + np.array([0.3, 1.6, 0]), 3.2, seed, 128) for seed in (2, 3, 4)]
    reference, frame = picture(STARS, 2.6, 1, 128), crowdia.remove_cosmics(crowdia.combine(frames))
    difference = crowdia.subtract(
        reference, crowdia.resample(frame, crowdia.register(frame, reference))
    )
    found, usable = crowdia.measure(difference, STARS[:, :2]), difference.frame.usable
    pulls = difference.frame.data[usable] / difference.frame.error[usable]
    return np.append(pulls, np.nan_to_num(found["flux"] / found["flux_err"]))


def test_vector_and_scalar_code_agree(tmp_path):
    script = f"import numpy, {__name__}; numpy.save('scalar.npy', {__name__}.everything())"
    variables = os.environ | {"CROWDIA_SIMD": "scalar", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, check=True)
    assert np.abs(np.load(tmp_path / "scalar.npy") - everything()).max() < 0.02


def test_results_do_not_depend_on_the_number_of_threads():
    before = _core.set_threads(1)
    try:
        alone = everything()
        _core.set_threads(5)
        assert np.array_equal(everything(), alone)
    finally:
        _core.set_threads(before)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_works_after_its_parent_has():
    parent = everything()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(everything).get(120), parent)
