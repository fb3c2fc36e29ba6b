"""The step that lets a template testify in the search: it says that each flux was once zero.

The tests of variability see only changes between epochs, so a source that all frames have, and the
template lacks, would be constant. An anchor is an empty difference with the template's noise. It is
searched and measured as one more epoch, and left out of the light curves.
"""

from dataclasses import dataclass, replace

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.ingest.inventory import first_batch
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.subtract import DifferenceFile, Differences, Epoch
from crowdia.pipeline.templates import TemplateReferences
from crowdia.stages.difference.subtract import Difference, emptied


@dataclass(frozen=True)
class AnchorFile(DifferenceFile):
    """It is never stored."""

    #: The difference whose kernel it has.
    model: DifferenceFile

    def load(self) -> Difference:
        return emptied(self.model.load(), load_reference(self.reference).frame)


@step(version=1)
def anchor_templates(
    context: Context, differences: Differences, templates: TemplateReferences
) -> Differences:
    """An anchor takes the typical seeing of its filter's first run."""
    anchors = []
    for name in (name for name in differences.references if name in templates.filters):
        epochs = differences.in_filter(name)
        first = set(first_batch(epoch.files[0] for epoch in epochs))
        early = sorted((e for e in epochs if e.files[0] in first), key=lambda e: e.result.fwhm)
        model = early[(len(early) - 1) // 2]
        own = model.difference
        product = replace(
            own.product, name=f"{own.reference.name}/anchor", key=context.key(model=model).digest
        )
        error = model.result.photon_err * np.sqrt(model.result.reference_share)
        result = model.result.model_copy(update={"photon_err": error, "removed_by_sky_fit": 0.0})
        file = AnchorFile(
            own.frames, own.reference, product, own.config, own.storage, own.budget, own
        )
        anchors.append(Epoch(model.files, file, result, anchor=True))
    return replace(differences, anchors=tuple(anchors))
