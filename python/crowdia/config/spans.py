"""Spans of time, as settings write them."""

import math
from datetime import UTC, date, datetime, timedelta

from crowdia.io.headers.notation import MJD_ZERO
from crowdia.io.headers.scales import JD_OF_MJD_ZERO


def span_of(text: str) -> tuple[float, float]:
    """The first and the last MJD of ``A``, ``A..B``, ``..B`` or ``A..``. Raises a `ValueError`."""
    first, dots, last = (part.strip() for part in text.partition(".."))
    last = last if dots else first
    span = _ends(first)[0] if first else -math.inf, _ends(last)[1] if last else math.inf
    if not (first or last) or not span[0] <= span[1]:
        raise ValueError(f'{text!r} is no span of time; write it as "2024-05-13..2024-06-01"')
    return span


def _ends(text: str) -> tuple[float, float]:
    """A date, or a whole MJD, stands for all of that day."""
    try:
        if text.replace(".", "", 1).isdigit() and len(text.partition(".")[0]) in (5, 7):
            mjd = float(text) - (JD_OF_MJD_ZERO if float(text) > JD_OF_MJD_ZERO else 0)
            return mjd, mjd + (1 if text.isdigit() else 0)
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f'{text!r} is no time; write "2024-05-13", or an MJD') from None
    zero = datetime.combine(MJD_ZERO, datetime.min.time(), UTC)
    mjd = (moment.replace(tzinfo=moment.tzinfo or UTC) - zero) / timedelta(days=1)
    return mjd, mjd + (1 if len(text) <= len(date.min.isoformat()) else 0)
