"""The middle of an exposure, from its header; and the time at the solar system's barycentre."""

from collections.abc import Callable
from typing import NamedTuple

import erfa
import numpy as np
from numpy.typing import ArrayLike

from crowdia.frame import Floats
from crowdia.io import notation
from crowdia.io.dialect import SETTING, Reader
from crowdia.io.notation import DAY, JD_OF_MJD_ZERO

#: Seconds by which a time scale is ahead of TAI.
_AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "TDT": 32.184, "TDB": 32.184, "GPS": -19.0}


class _Candidate(NamedTuple):
    source: str
    #: Mid-exposure.
    mjd: float
    resolution: float


def mid_exposure(header: Reader, seconds: float | None) -> tuple[float | None, float | None]:
    """The MJD in UTC, and the same or else the bare date.

    The first keyword counts, unless a later one agrees with it and has more digits.
    """
    half = 0.5 * (seconds or 0.0) / DAY
    candidates, date = _candidates(header, half)
    if not candidates:
        what = "no time" if date is None else "a date but no time of day"
        header.notes.append(f"the header has {what}; set input.keywords.start or time_of_day")
        return None, date
    # Some keywords are the start in one program, and the middle or the end in another.
    best, slack = candidates[0], (seconds or 0.0) + 90
    for other in candidates[1:]:
        apart = abs(other.mjd - best.mjd) * DAY
        if other.resolution < 0.2 * best.resolution and apart <= best.resolution:
            best = other
        elif (
            apart > slack + other.resolution + best.resolution and best.source not in header.chosen
        ):
            header.notes.append(f"{other.source} disagrees with {best.source}, which is used")
    header.sources["time"] = best.source
    if best.resolution > 1.5:
        header.notes.append(f"the time is given to only {best.resolution:.0f} s")
    mjd = best.mjd + (header.rule.time_offset or 0.0) / DAY
    scale = (header.text("time_scale") or "UTC").upper()
    if scale in _AHEAD_OF_TAI and best.source != SETTING:
        mjd = float(erfa.ufunc.taiutc(JD_OF_MJD_ZERO, mjd - _AHEAD_OF_TAI[scale] / DAY)[1])
    elif not scale.startswith(("UT", "GMT")) and best.source != SETTING:
        header.notes.append(f"the time scale {scale} is taken as UTC; set input.files.time_offset")
    return mjd, mjd


def _candidates(header: Reader, half: float) -> tuple[list[_Candidate], float | None]:
    found = []
    if given := notation.moment(header.rule.start):
        return [_Candidate(SETTING, given.mjd + half, given.resolution)], given.mjd
    dates = [(key, date) for key, value in header.each("date") if (date := notation.moment(value))]
    for quantity, step in (("middle", 0.0), ("start", half), ("end", -half)):
        for key, value in header.each(quantity):
            if (time := notation.moment(value)) and time.timed:
                found.append(_Candidate(key, time.mjd + step, time.resolution))
            elif time:
                dates.append((key, time))
            elif not notation.clock(value):
                header.notes.append(f"{key} = {value!r} is not understood as a time")
    if not dates:
        return found, None
    name, date = dates[0]
    # Some programs write a bare date as midnight, and the time elsewhere.
    bare = not date.timed or date.mjd == round(date.mjd)
    for key, value in header.each("time_of_day"):
        whole, time = notation.moment(value) if "T" in str(value) else None, notation.clock(value)
        if whole and whole.timed:
            found.append(_Candidate(key, whole.mjd + half, whole.resolution))
        elif time and bare:
            paired = _Candidate(f"{name} + {key}", date.mjd + time.mjd + half, time.resolution)
            found = [other for other in found if other.source != name]
            found.insert(sum(_outranks(other.source, header) for other in found), paired)
            break
    # A date may be that of the evening, while a Julian date is never in doubt.
    julian = next((other for other in found if "JD" in other.source), None)
    apart = julian.mjd - found[0].mjd if julian and "+" in found[0].source else 0.0
    if julian and (days := round(apart)) and abs(apart - days) < 2 * half + 90 / DAY:
        header.notes.append(f"the date in {name} is off by {days} d; {julian.source} is used")
        found = [julian]
    return sorted(found, key=lambda other: other.source not in header.chosen), date.mjd


def _outranks(key: str, header: Reader) -> bool:
    """Whether a keyword goes before a date and a time of day."""
    return key in header.keywords["middle"] or key == "DATE-BEG"


def bjd_tdb(mjd: ArrayLike) -> Callable[[Floats], Floats]:
    """For times in UTC, the Julian date in TDB at which their light reached the barycentre.

    The result takes rows of right ascension and declination (ICRS, degrees), and gives a row of
    dates for each. They hold for the centre of the Earth, and so to 22 ms for any observatory.
    """
    utc = np.atleast_1d(np.asarray(mjd, float))
    known = np.isfinite(utc)
    tai = erfa.ufunc.utctai(JD_OF_MJD_ZERO, np.where(known, utc, 51544.0))[1]
    tt = tai + _AHEAD_OF_TAI["TT"] / DAY
    tdb = tt + erfa.ufunc.dtdb(JD_OF_MJD_ZERO, tt, 0.0, 0.0, 0.0, 0.0) / DAY
    earth = erfa.ufunc.epv00(JD_OF_MJD_ZERO, tdb)[1]["p"]

    def towards(coordinates: Floats) -> Floats:
        ra, dec = np.radians(coordinates).T
        unit = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        delay = (unit[:, None, :] * earth).sum(axis=-1) * erfa.AULT / DAY
        return np.where(known, JD_OF_MJD_ZERO + (tdb + delay), np.nan)

    return towards
