"""Wrong arguments, and frames that cannot give a result, get an error or a warning."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.table import Table

import crowdia
from crowdia import FitError, Frame, InputError, OutputError
from scenes import field, picture

SIZE = 96
STARS = field(150, SIZE)
REFERENCE, FRAME = picture(STARS, 2.6, 1, SIZE), picture(STARS, 3.2, 2, SIZE)
WRONG = [None, "x", "y" * 300, "a\0b", -1, 2.5, np.nan, [], ["x", 1], {1: 2}, object(), np.ones(3)]


@pytest.fixture(scope="module")
def calls(reduced, tmp_path_factory):
    """Each public callable, with arguments that are right."""
    difference, transform = crowdia.subtract(REFERENCE, FRAME), crowdia.register(FRAME, REFERENCE)
    difference.write(path := tmp_path_factory.mktemp("calls") / "difference.fits")
    pair, one = {"frame": FRAME, "reference": REFERENCE, "config": None}, reduced[None]
    source = {"source": 1, "field": None}
    return [
        (Frame, {"data": FRAME.data, "error": 1, "mask": None, "header": None}),
        (Frame.from_ccddata, {"ccd": None}),
        (FRAME.write, {"path": "frame.fits", "overwrite": True}),
        (crowdia.read, {"path": path} | dict.fromkeys(["hdu", "gain", "saturation", "config"])),
        (crowdia.read, {"path": path, "mask": None, "noise": None}),
        (crowdia.decorrelate, {"difference": difference}),
        (crowdia.read_difference, {"path": path}),
        (crowdia.load_config, {"source": None, "preset": None, "overrides": ()}),
        (crowdia.remove_cosmics, {"frame": FRAME, "gain": None, "fwhm": None, "config": None}),
        (crowdia.register, pair),
        (crowdia.resample, {"frame": FRAME, "transform": transform}),
        (crowdia.Transform, {"warp": None}),
        (transform.inverse, {"x": [1, 2], "y": 1}),
        (crowdia.combine, {"frames": [FRAME], "kappa": 3}),
        (crowdia.stack, {"frames": [FRAME], "config": None}),
        (crowdia.subtract, pair),
        (difference.kernel_at, {"x": 1, "y": 1}),
        (difference.write, {"path": "difference.fits"}),
        (crowdia.detect, {"difference": difference, "threshold": None, "config": None}),
        (crowdia.measure, {"difference": difference, "positions": [(5, 5)], "config": None}),
        (crowdia.Results, {"path": reduced.path}),
        (reduced.light_curve, source | {"filter": None, "zero_point": None}),
        (reduced.stamps, source),
        (lambda path: crowdia.Field(path).sources, {"path": one.path}),
        (one.reference, {"filter": None}),
    ]


def test_any_argument_gives_a_result_or_a_typed_error(calls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loop").symlink_to("loop")
    typed, bare = (InputError, crowdia.ConfigError, FitError, OutputError), []
    for call, right in calls:
        for name in right:
            for value in [*WRONG, FRAME, "loop/a.fits"]:
                try:
                    with contextlib.suppress(*typed):
                        call(**right | {name: value})
                except Exception as error:
                    bare.append((call.__name__, name, value, error))
    assert not bare


def test_a_frame_whose_planes_were_given_other_shapes_is_refused(tmp_path):
    frame = Frame(FRAME.data, FRAME.error)
    frame.data = frame.data[:10]
    for call in (crowdia.remove_cosmics, Frame.to_ccddata, lambda f: f.write(tmp_path / "a.fits")):
        with pytest.raises(InputError, match="one two-dimensional shape"):
            call(frame)


def test_a_masked_position_is_not_measured():
    table = Table({"x": np.ma.array([30.0, 40.0], mask=[0, 1]), "y": [30.0, 40.0]})
    found = crowdia.measure(crowdia.subtract(REFERENCE, FRAME), table)
    assert np.isnan(found["flux"]).tolist() == [False, True]


@pytest.mark.parametrize(
    "stage",
    [
        crowdia.remove_cosmics,
        lambda frame: crowdia.combine([FRAME, frame]),
        lambda frame: crowdia.stack([FRAME, frame]),
        lambda frame: crowdia.subtract(REFERENCE, frame),
    ],
)
def test_errors_of_zero_are_refused_and_far_too_small_ones_draw_a_warning(stage, caplog):
    stage(FRAME)
    assert not caplog.text
    with pytest.raises(InputError, match="error of zero in 100%"):
        stage(Frame(FRAME.data, 0))
    stage(Frame(FRAME.data, FRAME.error / 100))
    assert "more than its errors say" in caplog.text


def test_some_errors_of_zero_do_not_turn_noise_into_cosmic_rays(caplog):
    sky = picture(STARS[:0], 3.0, 3, SIZE)
    sky.error[:30] = 0
    assert np.array_equal(crowdia.remove_cosmics(sky, fwhm=3).data, sky.data)
    assert "error of zero in 31%" in caplog.text


def test_negative_errors_are_flagged_with_a_warning(caplog):
    assert Frame([[1, 2]], [[1, -1]]).usable.tolist() == [[True, False]]
    assert "negative error" in caplog.text


def test_a_file_without_sky_or_read_noise_has_no_error_of_zero(tmp_path):
    from astropy.io import fits

    fits.writeto(path := tmp_path / "a.fits", np.random.default_rng(1).normal(0.01, 0.03, (99, 99)))
    assert crowdia.read(path, gain=1, read_noise=0).error.min() == pytest.approx(0.03, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_frames_of_other_stars_are_not_subtracted_or_stacked_in_silence(seed, caplog):
    other = picture(field(150, SIZE, seed=10 + seed), 3.2, 2, SIZE)
    with pytest.raises(FitError, match="same stars"):
        crowdia.subtract(REFERENCE, other)
    crowdia.stack([REFERENCE, other])
    assert "frame 1" in caplog.text


def test_new_sources_that_outshine_the_stars_are_no_mismatch(caplog):
    new = field(25, SIZE, seed=5, faintest=3e4, brightest=5e4)
    frame = picture(np.vstack([STARS, new]), 3.2, 2, SIZE)
    assert crowdia.subtract(REFERENCE, frame).flux_scale == pytest.approx(1, abs=0.1)


def test_a_transform_of_another_frame_draws_a_warning(caplog):
    crowdia.resample(Frame(FRAME.data[:50], 1), crowdia.register(FRAME, REFERENCE))
    assert "was found for one of (96, 96)" in caplog.text


@pytest.mark.parametrize("usable", [0, 1])
def test_a_masked_frame_leaves_the_weights_of_the_others(usable):
    frames = [Frame(np.full((300, 300), value), error) for value, error in ((0, 1), (1, 2))]
    data = np.full((300, 300), np.nan)
    data[0, 1 : 1 + usable] = 0
    mean = crowdia.combine([Frame(data, 1), *frames])
    np.testing.assert_allclose(mean.data[1:], 0.25 / 1.25, 1e-6)
    np.testing.assert_allclose(mean.error[1:], 1.25**-0.5, 1e-6)


def test_a_masked_frame_is_left_out_of_a_stack(caplog):
    stacked = crowdia.stack([Frame(FRAME.data, 1, True), REFERENCE, FRAME])
    assert np.array_equal(stacked.data, crowdia.stack([REFERENCE, FRAME]).data)
    assert "frame 0: left out" in caplog.text


def test_write_replaces_only_files_and_only_if_it_may(tmp_path):
    (path := tmp_path / "a.fits").write_text("notes")
    (link := tmp_path / "link.fits").symlink_to("unmounted")
    for target in (path, link):
        with pytest.raises(OutputError, match="exists already"):
            FRAME.write(target, overwrite=False)
    FRAME.write(path)
    assert np.array_equal(crowdia.read(path).data, FRAME.data)
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OutputError, match="not a file"):
        FRAME.write(pipe)


OUT_OF_MEMORY = """
import resource, numpy, crowdia
frame = crowdia.Frame(numpy.ones((8, 8)), 1)
crowdia.remove_cosmics(frame)
# Pages of zeros that are only read take no memory.
frame.data = frame.error = numpy.zeros((12000, 12000), "f4")
frame.mask = numpy.zeros((12000, 12000), "u2")
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**27, size + 2**27))
try:
    crowdia.remove_cosmics(frame, fwhm=3)
except crowdia.CrowdiaError as error:
    print(isinstance(error, MemoryError), error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_core_foresees_a_lack_of_memory():
    done = subprocess.run([sys.executable, "-c", OUT_OF_MEMORY], capture_output=True, text=True)
    assert done.stdout.startswith("True out of memory"), done.stderr
