"""Why a frame shows no stars, or none that match, as far as the rest of its series tells."""

from collections.abc import Sequence

import numpy as np

from crowdia.ingest.inventory import first_batch
from crowdia.pipeline.calibrate import Calibrated
from crowdia.stages.difference.trust import too_sharp

#: A quantity is named as a cause if it is this factor from its usual value. The weather of a
#: usable night stays within that.
UNUSUAL = 2.5
#: A pattern of fewer stars is lost if two of them are missing, since a triangle needs a witness.
ENOUGH_STARS = 6


def trailed(major: float, minor: float) -> str:
    return f"trailed: its stars are {major:.1f} by {minor:.1f} px"


def blurred(fwhm: float, usual: float) -> str:
    return f"bad seeing or focus: FWHM {fwhm:.1f} px against {usual:.1f}"


def why_no_stars(frame: Calibrated, frames: Sequence[Calibrated]) -> str:
    """`frames` are those of its field that have stars."""
    found, peers = "no stars were found in it", _peers(frame, frames)
    if not np.isfinite(frame.sky):
        return f"{found}, since none of its pixels is usable; check the saturation and the mask"
    if not peers:
        return (
            f"{found}, nor in any other frame of its field and filter; are they science frames, "
            "and in focus? input.files sets kinds"
        )
    usual = "though its sky is as usual: it is clouded, or its stars are smeared beyond recognition"
    return f"{found}, {_odd_sky(frame, peers) or usual}"


def why_unmatched(frame: Calibrated, frames: Sequence[Calibrated]) -> str:
    """`frames` are those of its field that were aligned."""
    assert frame.seeing is not None
    peers, (major, minor) = _peers(frame, frames) or list(frames), frame.seeing
    if not peers:
        return "no other frame of its field could be aligned either"
    stars = np.median([peer.stars for peer in peers])
    usual_major, usual_minor = np.median([peer.seeing for peer in peers if peer.seeing], axis=0)
    if major / minor > UNUSUAL * usual_major / usual_minor:
        return f"it is {trailed(major, minor)}"
    if minor > UNUSUAL * usual_minor:
        return f"it has {blurred(minor, usual_minor)}"
    if warning := too_sharp(frame.seeing.fwhm):
        return warning
    if UNUSUAL * frame.stars < stars:
        sky = _odd_sky(frame, peers) or "so it is clouded, or of a sparser field"
        return f"it shows {frame.stars} of the usual {stars:.0f} stars, {sky}"
    if stars < ENOUGH_STARS:
        return f"the field has only {stars:.0f} stars, which are too few to be recognised"
    return "its stars look as usual, so it shows another field, or barely overlaps this one"


def _peers(frame: Calibrated, frames: Sequence[Calibrated]) -> list[Calibrated]:
    """Those of its filter that came first, so that an added night changes no reason."""
    own = [one for one in frames if one.file.filter == frame.file.filter]
    first = set(first_batch(one.file for one in own))
    return [one for one in own if one.file in first]


def _odd_sky(frame: Calibrated, peers: Sequence[Calibrated]) -> str:
    """What its sky tells, if that is unlike theirs. A sky that is subtracted has only its noise."""
    sky, noise, seconds = np.median(
        [(one.sky, one.noise, one.file.exposure.seconds or 0.0) for one in peers], axis=0
    )
    own = frame.file.exposure.seconds or seconds
    if UNUSUAL * own < seconds:
        return f"as it was exposed for {own:g} s against the usual {seconds:g} s"
    if (variance := (frame.noise / noise) ** 2) > UNUSUAL:
        return f"under a sky {variance:.1f} times as bright as usual: twilight, or lit clouds"
    if sky > noise and UNUSUAL * frame.sky < sky:
        share = max(frame.sky / sky, 0)
        return f"and {share:.0%} of the usual sky: the shutter or the dome was closed"
    return ""
