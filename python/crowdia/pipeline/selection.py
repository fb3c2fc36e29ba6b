"""The step that selects the frames of each filter that are worth subtracting."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from crowdia.config import sections
from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.ingest.inventory import first_batch
from crowdia.pipeline.align import Aligned, AlignedFrames
from crowdia.products.frames import FrameMetrics, Verdicts


@dataclass(frozen=True)
class Selection:
    """The frames that are good enough to be subtracted, by filter."""

    filters: Mapping[str, tuple[Aligned, ...]]


@step(version=1, settings=("selection",))
def select_frames(context: Context, aligned: AlignedFrames, verdicts: Verdicts) -> Selection:
    """Reject frames that are off the grid, clouded, trailed or out of focus."""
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

    def rate(frame: Aligned) -> float:
        return frame.placement.transform.flux_ratio / (frame.file.exposure.seconds or 1.0)

    first = set(first_batch(frame.file for frame in frames))
    usual_rate = np.median([rate(frame) for frame in frames if frame.file in first])
    usual_fwhm = np.median([frame.seeing.minor for frame in frames if frame.file in first])
    for frame in frames:
        (major, minor), clear = frame.seeing, float(rate(frame) / usual_rate)
        verdicts.measured(frame.file, FrameMetrics(transparency=clear))
        if clear < settings.min_transparency:
            cause, limit = (
                f"clouded: its stars have {clear:.1%} of their usual flux",
                "min_transparency",
            )
        elif major > settings.max_elongation * minor:
            cause, limit = f"trailed: its stars are {major:.1f} by {minor:.1f} px", "max_elongation"
        elif minor > settings.max_seeing * usual_fwhm:
            cause, limit = (
                f"bad seeing or focus: FWHM {minor:.1f} px against {usual_fwhm:.1f}",
                "max_seeing",
            )
        else:
            yield frame
            continue
        verdicts.reject(frame.file, f"{cause}; see selection.{limit}")
