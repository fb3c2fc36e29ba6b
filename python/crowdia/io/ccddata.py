"""Frames to and from astropy's ``CCDData``."""

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from crowdia.errors import InputError
from crowdia.frame import Frame
from crowdia.io import cards, sky


def to_ccddata(frame: Frame) -> CCDData:
    text = frame._described().cards
    wcs = sky.wcs(text)
    unit = str(cards.Values(text).get("BUNIT")).lower()
    return CCDData(
        frame.data.copy(),
        uncertainty=StdDevUncertainty(frame.error.copy()),
        mask=~frame.usable,
        meta=cards.parse(cards.with_wcs(text, "") if wcs else text),
        wcs=wcs,
        unit="electron" if unit.startswith("electron") else "adu",
    )


def from_ccddata(ccd: CCDData) -> Frame:
    if ccd.uncertainty is None:
        raise InputError("the CCDData has no uncertainty; add one with ccdproc.create_deviation")
    with cards.quietly(), np.errstate(all="ignore"):
        error = ccd.uncertainty.represent_as(StdDevUncertainty).quantity.to_value(ccd.unit)
        header = fits.Header(ccd.meta, copy=True)
        header["BUNIT"] = ccd.unit.to_string()
        if ccd.wcs is not None:
            header.update(ccd.wcs.to_header(relax=True))
    mask = None if ccd.mask is None else np.asarray(ccd.mask, bool)
    return Frame(ccd.data, error, mask, header=header)
