"""The step that compares the epochs' subtractions with each other, and with their errors."""

from dataclasses import replace

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.ingest.plan import Note
from crowdia.pipeline.reference import FilterReference, References
from crowdia.pipeline.subtract import Differences, Epoch
from crowdia.products.frames import Verdicts
from crowdia.stages.difference.trust import SCATTER, VOTERS, absurd_scale

#: An epoch is poor if the share of its area that is far from zero is over `POOR_SHARE`, is over
#: `POOR_FACTOR` times what is usual, and has more patches than a few bright transients make.
POOR_SHARE, POOR_FACTOR, POOR_PATCHES = 0.02, 7.0, 12
#: What is usual is known once there are this many epochs.
ENOUGH_EPOCHS = 5


@step(version=1)
def judge_epochs(
    context: Context, differences: Differences, references: References, verdicts: Verdicts
) -> Differences | None:
    """Reject the epochs with an absurd flux scale, mark those with residuals all over, and warn of
    errors that are far off."""
    sound = [e for e in differences.epochs if _is_sound(e, references.filters[e.filter], verdicts)]
    if not sound:
        return None
    filters = {epoch.filter for epoch in sound}
    kept = {name: one for name, one in differences.references.items() if name in filters}
    differences = replace(differences, references=kept, epochs=tuple(sound))
    poor: set[Epoch] = set()
    for name in differences.references:
        epochs = differences.in_filter(name)
        own = _poor_epochs(epochs)
        poor.update(own)
        for file in (file for epoch in own for file in epoch.files):
            note = "its subtraction left residuals all over, so its points are flagged"
            verdicts.note(file, Note(note))
        if doubt := _doubt_errors(epochs, references.filters[name]):
            for file in (file for epoch in epochs for file in epoch.files):
                verdicts.note(file, doubt)
    return replace(
        differences, epochs=tuple(replace(e, poor=e in poor) for e in differences.epochs)
    )


def _is_sound(epoch: Epoch, reference: FilterReference, verdicts: Verdicts) -> bool:
    """The epoch and the reference are each in the units of one of their frames."""
    ratios = (
        frame.placement.transform.flux_ratio / ratio
        for frame in epoch.difference.frames
        for ratio in reference.flux_ratios
        if frame.placement.transform.stars >= VOTERS
    )
    if cause := absurd_scale(epoch.result.flux_scale, ratios):
        for file in epoch.files:
            mend = "are its saturated and empty pixels flagged? --saturation sets the level"
            verdicts.withdraw(file, f"cannot be subtracted: {cause}; {mend}")
    return not cause


def _poor_epochs(epochs: list[Epoch]) -> list[Epoch]:
    """What is usual comes from the first runs that have enough epochs together. Epochs of the
    runs before the last of those are not judged, so adding frames changes no verdict."""
    if len(epochs) < ENOUGH_EPOCHS:
        return []
    batch = sorted(epoch.batch for epoch in epochs)[ENOUGH_EPOCHS - 1]
    usual = np.median([epoch.result.outliers for epoch in epochs if epoch.batch <= batch])
    limit = max(POOR_SHARE, POOR_FACTOR * usual)
    return [
        epoch
        for epoch in epochs
        if epoch.batch >= batch
        and epoch.result.outliers > limit
        and epoch.result.patches >= POOR_PATCHES
    ]


def _doubt_errors(epochs: list[Epoch], reference: FilterReference) -> Note | None:
    # A frame shares noise with a reference that it is part of.
    members = {frame.file for frame in reference.members}
    apart = [epoch.result.pixel_scatter for epoch in epochs if members.isdisjoint(epoch.files)]
    scatter = np.median(apart or 1.0)
    if scatter > SCATTER or scatter < 1 / SCATTER:
        return Note(
            f"the differences scatter {scatter:.2g} times as much as their errors say; "
            "check the gain, which must be for the pixels' own units; --gain sets it"
        )
    return None
