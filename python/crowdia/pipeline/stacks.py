"""The step that groups frames into epochs: single frames, or stacks."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from crowdia.config.sections import Stack
from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.pipeline.align import Aligned
from crowdia.pipeline.reference import Trials

MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class Groups:
    """For each filter, the frames of each epoch, in order of time."""

    filters: Mapping[str, list[list[Aligned]]]


@step(version=1, settings=("stack.by", "stack.count", "stack.window"))
def group_epochs(context: Context, trials: Trials) -> Groups:
    settings, selection = context.config.stack, trials.selection
    return Groups({name: _group(frames, settings) for name, frames in selection.filters.items()})


def _group(frames: Sequence[Aligned], settings: Stack) -> list[list[Aligned]]:
    def full(group: list[Aligned], following: Aligned) -> bool:
        minutes = MINUTES_A_DAY * (following.file.order[0] - group[0].file.order[0])
        return {
            "none": True,
            "night": False,
            "count": len(group) >= settings.count,
            "window": minutes >= settings.window,
        }[settings.by]

    groups: list[list[Aligned]] = []
    in_order = sorted(frames, key=lambda frame: frame.file.order)
    for _, (first, *rest) in itertools.groupby(in_order, lambda frame: frame.file.night):
        groups.append([first])
        for frame in rest:
            if full(groups[-1], frame):
                groups.append([])
            groups[-1].append(frame)
    return groups
