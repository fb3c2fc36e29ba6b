"""Frames to and from astropy's CCDData, in memory and on disk."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import (
    CCDData,
    InverseVariance,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS

import crowdia
from crowdia import Flag, Frame

ONES = np.ones((4, 5))


def assert_same(ccd, frame):
    np.testing.assert_array_equal(ccd.data, frame.data)
    np.testing.assert_array_equal(ccd.uncertainty.array, frame.error)
    np.testing.assert_array_equal(ccd.mask, ~frame.usable)
    assert isinstance(ccd.uncertainty, StdDevUncertainty)


def test_a_round_trip_keeps_pixels_header_and_sky(reduced, tmp_path):
    frame = crowdia.read(reduced.path / "bulge/R/calibrated/bulge_0003.fits")
    frame.mask[5, 5:7] = Flag.SATURATED, Flag.COSMIC
    ccd = frame.to_ccddata()
    assert_same(ccd, frame)
    assert list(ccd.mask[5, 5:7]) == [True, False]
    Frame.from_ccddata(ccd).write(tmp_path / "back.fits")
    back = crowdia.read(tmp_path / "back.fits")
    np.testing.assert_array_equal(back.usable, frame.usable)
    np.testing.assert_array_equal(back.data[back.usable], frame.data[back.usable])
    np.testing.assert_array_equal(back.error[back.usable], frame.error[back.usable])
    assert back.header["EXPTIME"] == frame.header["EXPTIME"]
    corners = [[0, 0], [159, 100]]
    np.testing.assert_allclose(
        back.to_ccddata().wcs.all_pix2world(corners, 0), ccd.wcs.all_pix2world(corners, 0), 1e-11
    )


@pytest.mark.filterwarnings("ignore:.*'datfix' made the change")
@pytest.mark.parametrize(
    "pattern", ["masters/*", "*/R/reference", "*/R/calibrated/*1", "*/R/difference/*1"]
)
def test_ccddata_reads_the_products(reduced, pattern):
    paths = list(reduced.path.glob(f"{pattern}.fits"))
    assert paths
    for path in paths:
        ccd = CCDData.read(path)
        assert_same(ccd, crowdia.read(path))
        assert ccd.unit == u.adu


@pytest.mark.filterwarnings("ignore:.*'datfix' made the change")
def test_ccddata_reads_a_compressed_product(awkward):
    path = awkward.path / awkward["bulge"].epochs["difference"][0]
    ccd = CCDData.read(path, hdu="SCI")
    assert_same(ccd, crowdia.read(path))
    assert ccd.wcs.has_celestial


@pytest.mark.parametrize(
    "uncertainty",
    [StdDevUncertainty(2 * ONES), VarianceUncertainty(4 * ONES), InverseVariance(ONES / 4)],
)
def test_any_kind_of_uncertainty_becomes_sigma(uncertainty):
    frame = Frame.from_ccddata(CCDData(ONES, uncertainty=uncertainty, unit="adu"))
    np.testing.assert_allclose(frame.error, 2)


@pytest.mark.parametrize("unit", ["adu", "electron", "electron / s", "mJy"])
def test_the_unit_is_kept(unit, tmp_path):
    frame = Frame.from_ccddata(CCDData(ONES, uncertainty=StdDevUncertainty(ONES), unit=unit))
    frame.write(tmp_path / "frame.fits")
    assert frame.to_ccddata().unit == CCDData.read(tmp_path / "frame.fits").unit == u.Unit(unit)


@pytest.mark.parametrize(
    ("given", "unit"), [("ADU", "adu"), ("ELECTRONS/S", "electron/s"), ("Data Value", "adu")]
)
def test_a_cameras_unit_becomes_one_of_astropys(given, unit):
    frame = Frame(ONES, 1.0)
    frame.header["BUNIT"] = given
    assert frame.to_ccddata().unit == u.Unit(unit)


def test_the_wcs_replaces_that_of_the_metadata():
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-4, 1e-4]
    meta = {"CD1_1": 1.0, "CD2_2": 1.0, "observer": "A", "a long keyword": 3, "notes": [1, 2]}
    ccd = CCDData(ONES, uncertainty=StdDevUncertainty(ONES), unit="adu", meta=meta, wcs=system)
    frame = Frame.from_ccddata(ccd)
    assert (frame.header["OBSERVER"], frame.header["a long keyword"]) == ("A", 3)
    np.testing.assert_allclose(frame.to_ccddata().wcs.pixel_scale_matrix, np.diag([-1e-4, 1e-4]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (CCDData(ONES, unit="adu"), "has no uncertainty"),
        (CCDData(ONES, uncertainty=UnknownUncertainty(ONES), unit="adu"), "of a known kind"),
        (ONES, "ndarray is no CCDData"),
    ],
)
def test_what_has_no_errors_is_refused(given, message):
    with pytest.raises(crowdia.InputError, match=message):
        Frame.from_ccddata(given)
