"""The records between the layers: their stored forms, and what the core refuses."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import crowdia
from crowdia import _core
from crowdia.exposure import Origin
from crowdia.io.fits.hdus import File
from crowdia.io.headers.describe import describe
from crowdia.records import Basis, BasisComponent, KernelFit, Seeing, Stars
from crowdia.simulate.optics import Optics
from crowdia.stages.align.register import affine, match, warped
from crowdia.stages.align.stars import find_stars
from crowdia.stages.difference.subtract import record_of, with_frame
from scenes import field, picture


@pytest.fixture(scope="module")
def frames():
    return [picture(field(), Optics(fwhm), seed) for seed, fwhm in enumerate((2.5, 3.2))]


def test_the_columns_of_stored_stars_keep_their_order():
    table = np.arange(12.0).reshape(2, 6)
    stars = Stars.from_table(table, [4.0, 1.0], [20, 30])
    fields = stars.x, stars.y, stars.flux, stars.position_error, stars.major, stars.minor
    np.testing.assert_array_equal(fields, table.T)
    np.testing.assert_array_equal(stars.table, table)
    assert (stars.seeing, stars.fwhm, stars.shape) == (Seeing(major=4.0, minor=1.0), 2.0, (20, 30))


def test_the_core_refuses_inconsistent_records(frames):
    stars = find_stars(frames[0])
    with pytest.raises(crowdia.InputError, match="differ in length"):
        match(replace(stars, flux=stars.flux[1:]), stars, 1)
    psf = record_of(crowdia.subtract(*frames)).psf
    with pytest.raises(crowdia.InputError, match="one flux for each"):
        _core.add_stars(frames[0], psf, stars.positions, stars.flux[1:], 0)
    fit = KernelFit(48, 0, 0, 0.0, 3.0, least_error=0.0, reject=5.0, plane=True, local_scale=True)
    unknown = Basis(3, (BasisComponent("unknown", 1.0, 0),))
    with pytest.raises(crowdia.InputError, match="no kernel basis"):
        _core.Subtractor(frames[0], stars.positions, unknown, fit)


def test_a_difference_keeps_its_parts_through_a_file_a_pickle_and_another_frame(frames, tmp_path):
    difference = crowdia.subtract(*frames)
    difference.write(tmp_path / "a.fits")
    own, other = record_of(difference), with_frame(difference, frames[0])
    assert other.frame is frames[0] and difference.frame is not frames[0]
    pickled = pickle.loads(pickle.dumps(difference))
    for copy in map(record_of, (crowdia.read_difference(tmp_path / "a.fits"), pickled, other)):
        assert (copy.noise, copy.psf.moffat) == (own.noise, own.psf.moffat)
        np.testing.assert_array_equal(copy.kernel.planes, own.kernel.planes)
        np.testing.assert_array_equal(copy.psf.table, own.psf.table)


def test_the_white_error_is_that_before_resampling():
    frame = crowdia.Frame(np.zeros((20, 20)), 2.0)
    assert frame.white_error is None
    moved = warped(frame, affine(lambda at: at + 0.5, frame.shape))
    assert moved.white_error[10, 10] == pytest.approx(2.0)
    # At half a pixel, the weights along each axis are (-1, 9, 9, -1) / 16.
    assert moved.error[10, 10] == pytest.approx(2.0 * 164 / 256)


def test_a_source_that_is_no_named_origin_is_the_header():
    sources = "setting", "measured from flats", "1 / CONAD", None
    origins = Origin.SETTING, Origin.FLATS, Origin.HEADER, Origin.UNKNOWN
    assert tuple(map(Origin.of, sources)) == origins


def test_one_file_needs_no_kind_and_no_time(frames, tmp_path, caplog):
    fits.writeto(path := tmp_path / "a.fits", frames[0].data)
    in_series = describe(File(path), crowdia.Config().input)[0].notes
    assert len(in_series) == 3  # the kind, the exposure time and the date
    crowdia.read(path)
    assert caplog.messages and not any(note in caplog.text for note in in_series)


@pytest.mark.parametrize("read", [crowdia.read, crowdia.read_difference, crowdia.load_config])
def test_an_error_carries_its_file(read, tmp_path):
    (path := tmp_path / "wrong").write_text("[kernel]\nradius = -1")
    with pytest.raises(crowdia.CrowdiaError) as caught:
        read(path)
    assert (caught.value.path, str(caught.value)) == (path, f"{path}: {caught.value.cause}")
