"""The step that selects the frames of each filter that are worth subtracting."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from crowdia.config import sections
from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.ingest.inventory import first_batch
from crowdia.pipeline.align import Aligned, AlignedFrames
from crowdia.pipeline.reasons import blurred, trailed
from crowdia.products.frames import FrameMetrics, Verdicts


@dataclass(frozen=True)
class Selection:
    """The frames that are good enough to be subtracted, by filter."""

    filters: Mapping[str, tuple[Aligned, ...]]


@step(version=1, settings=("selection",))
def select_frames(context: Context, aligned: AlignedFrames, verdicts: Verdicts) -> Selection:
    """Reject frames that are off the grid, or that hold next to no information."""
    settings = context.config.selection
    filters: dict[str, list[Aligned]] = defaultdict(list)
    for frame in aligned.frames:
        if (overlap := frame.placement.overlap) < settings.min_overlap:
            reason = f"only {overlap:.0%} of it is on the reference; see selection.min_overlap"
            verdicts.reject(frame.file, reason)
        else:
            filters[frame.file.filter].append(frame)
    good = {name: tuple(_good(frames, settings, verdicts)) for name, frames in filters.items()}
    return Selection({name: frames for name, frames in good.items() if frames})


def _good(
    frames: list[Aligned], settings: sections.Selection, verdicts: Verdicts
) -> Iterator[Aligned]:
    """Frames are judged against the medians of the first run, so later ones change no verdict."""
    first = set(first_batch(frame.file for frame in frames))
    early = [_Conditions.of(frame) for frame in frames if frame.file in first]
    usual = _Conditions(*np.median(early, axis=0).tolist())
    for frame in frames:
        own = _Conditions.of(frame)
        verdicts.measured(frame.file, FrameMetrics(transparency=own.rate / usual.rate))
        if reason := _beyond_limits(own, usual, settings) or _too_shallow(own, usual, settings):
            verdicts.reject(frame.file, reason)
        else:
            yield frame


class _Conditions(NamedTuple):
    seconds: float
    #: The stars' flux in a second, over their flux in the grid's frame.
    rate: float
    #: Of an area of one pixel of the grid.
    noise: float
    major: float
    minor: float
    #: Proportional to the signal-to-noise ratio of a faint star, ``flux / (noise sqrt(area))``.
    #: Unlike the count rate, it does not depend on the frame's units.
    depth: float

    @classmethod
    def of(cls, frame: Aligned) -> Self:
        flux, seconds = frame.placement.transform.flux_ratio, frame.file.exposure.seconds or 1.0
        noise = frame.calibrated.noise * frame.placement.scale
        depth = flux / (noise * frame.seeing.fwhm)
        return cls(seconds, flux / seconds, noise, *frame.seeing, depth)


def _beyond_limits(own: _Conditions, usual: _Conditions, settings: sections.Selection) -> str:
    """The reason to reject a frame by a limit that the user has set, if there is one."""
    if own.rate < (settings.min_transparency or 0) * usual.rate:
        return f"{_clouded(own, usual)}; see selection.min_transparency"
    if own.major > (settings.max_elongation or np.inf) * own.minor:
        return f"{trailed(own.major, own.minor)}; see selection.max_elongation"
    if own.minor > (settings.max_seeing or np.inf) * usual.minor:
        return f"{blurred(own.minor, usual.minor)}; see selection.max_seeing"
    return ""


def _too_shallow(own: _Conditions, usual: _Conditions, settings: sections.Selection) -> str:
    """The reason to reject a frame that holds next to no information, with its largest cause."""
    depth = own.depth / usual.depth
    # A short exposure is meant for the bright stars, so its limit is lower in proportion.
    if not depth < settings.min_signal_to_noise * min(own.seconds / usual.seconds, 1.0):
        return ""
    noisier = own.noise / usual.noise
    # The factor that each cause takes from the signal-to-noise ratio.
    losses = {
        _clouded(own, usual): usual.rate / own.rate,
        f"bright sky: its noise is {noisier:.1f} times the usual": noisier,
        trailed(own.major, own.minor): np.sqrt(own.major / own.minor * usual.minor / usual.major),
        blurred(own.minor, usual.minor): own.minor / usual.minor,
    }
    return (
        f"{max(losses, key=losses.__getitem__)}, which leaves {depth:.1%} of the usual "
        "signal-to-noise ratio; see selection.min_signal_to_noise"
    )


def _clouded(own: _Conditions, usual: _Conditions) -> str:
    return f"clouded: its stars have {own.rate / usual.rate:.1%} of their usual flux"
