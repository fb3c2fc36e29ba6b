"""The step that measures how far each epoch scatters beyond the noise of its pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result
from crowdia.io.fits.maps import read_notes
from crowdia.pipeline.search import Block, Blocks
from crowdia.pipeline.subtract import Epoch
from crowdia.stages.photometry.excess import Excess
from crowdia.stages.variability.maps import measure_excess, shared_excess

#: The blocks whose noise is measured together.
TOGETHER = 8


@dataclass(frozen=True)
class Excesses:
    epochs: Mapping[Epoch, Excess]


class MeasuredExcess(Result):
    excess: Excess


@step(version=1)
def measure_noise(context: Context, blocks: Blocks) -> Excesses:
    """Measure what each epoch scatters beyond its errors: once, so that later frames leave it."""
    found: dict[Epoch, Excess] = {}
    for own in blocks.filters.values():
        for block in (block for block in own if block.first_excess):
            first = (
                Excess(factor, fraction, fraction) for factor, fraction, _ in block.first_excess
            )
            found |= dict(zip(block.epochs, first, strict=True))
        mapped = [one for one in own if not (one.first_excess or one.epochs[0].anchor)]
        for start in range(0, len(mapped), TOGETHER):
            # The last few blocks are measured with those before them.
            found |= _excess(
                context, mapped[max(min(start, len(mapped) - TOGETHER), 0) :][:TOGETHER], found
            )
        for block in (block for block in own if block.epochs[0].anchor and mapped):
            found[block.epochs[0]] = _of_anchor(context, block, mapped[:TOGETHER], found)
    return Excesses(found)


def _of_anchor(
    context: Context, anchor: Block, blocks: list[Block], known: Mapping[Epoch, Excess]
) -> Excess:
    """What the epochs of these `blocks` have in common beyond the template's errors."""
    (epoch,) = anchor.epochs
    name, key = f"noise/{epoch.name}", context.key(difference=epoch)
    result = context.recall(name, MeasuredExcess, key, redoable=True)
    if result is None:
        others = [known[one] for block in blocks for one in block.epochs]
        call = partial(_measure_shared, anchor.maps, [block.maps for block in blocks], others)
        (value,) = context.compute([call])
        context.remember(name, key, result := MeasuredExcess(excess=context.require(value)))
    return result.excess


def _excess(
    context: Context, blocks: list[Block], known: Mapping[Epoch, Excess]
) -> dict[Epoch, Excess]:
    """That of the blocks' epochs which are not `known` yet."""
    measured: dict[Epoch, Excess] = {}
    found = {}
    epochs = [epoch for block in blocks for epoch in block.epochs]
    for epoch in (epoch for epoch in epochs if epoch not in known):
        name, key = f"noise/{epoch.name}", context.key(difference=epoch)
        result = context.recall(name, MeasuredExcess, key, redoable=True)
        if result is None:
            if not measured:
                (values,) = context.compute([partial(_measure, [block.maps for block in blocks])])
                measured = dict(zip(epochs, context.require(values), strict=True))
            context.remember(name, key, result := MeasuredExcess(excess=measured[epoch]))
        found[epoch] = result.excess
    return found


def _measure(maps: list[Product]) -> list[Excess]:
    return measure_excess([read_notes(product.path) for product in maps])


def _measure_shared(anchor: Product, maps: list[Product], known: list[Excess]) -> Excess:
    return shared_excess(read_notes(anchor.path), [read_notes(one.path) for one in maps], known)
