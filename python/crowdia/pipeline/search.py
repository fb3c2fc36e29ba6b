"""The step that filters the differences for the search, a block of epochs at a time."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.io.fits.maps import write_maps
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.subtract import Differences, Epoch
from crowdia.stages.variability.maps import BLOCK, filter_epochs


class BlockResult(Result):
    #: The first release kept no maps, but each epoch's factor, fraction and number of bright stars.
    excess: tuple[tuple[float, float, int], ...] = ()


@dataclass(frozen=True)
class Block:
    """Consecutive epochs of one filter, which came with the same run."""

    maps: Product
    epochs: tuple[Epoch, ...]
    #: See `BlockResult`. A block that has it is of differences that cannot be made again.
    first_excess: tuple[tuple[float, float, int], ...] = ()


@dataclass(frozen=True)
class Blocks:
    #: Those of the first run come first.
    filters: Mapping[str, list[Block]]

    @property
    def mapped(self) -> list[Block]:
        return [block for own in self.filters.values() for block in own if not block.first_excess]


@step(version=2, writes=("{field}/{filter}/search/{name}.fits",), title="Filtering")
def sum_differences(
    context: Context, field: FieldFrames, grid: FieldGrid, differences: Differences
) -> Blocks:
    """Filter each difference with its PSF, and note what its noise is measured from."""
    blocks, tasks = [], []
    for name in differences.references:
        anchors = [(anchor,) for anchor in differences.anchors if anchor.filter == name]
        for epochs in (*_split(differences.in_filter(name)), *anchors):
            key = context.key(differences=[[epoch, epoch.poor] for epoch in epochs])
            # No frame's name begins with an underscore.
            stem = "_template" if epochs[0].anchor else epochs[0].files[0].stem
            product = context.product(key, field=field.name, filter=name, name=stem)
            blocks.append(Block(product, epochs))
            call, redoable = partial(_filter, epochs, product), field.differences_at_hand
            tasks.append(Task.writing(product, key, call, BlockResult, redoable=redoable))
    filters: dict[str, list[Block]] = {name: [] for name in differences.references}
    for block, outcome in zip(
        blocks, context.run(tasks, len(tasks), pixels=grid.pixels), strict=True
    ):
        maps, excess = replace(block.maps, key=outcome.key), context.require(outcome.result).excess
        filters[block.epochs[0].filter].append(Block(maps, block.epochs, excess))
    return Blocks(filters)


def _split(epochs: list[Epoch]) -> Iterator[tuple[Epoch, ...]]:
    """Each run's epochs in blocks of nearly equal length, so that added frames change no block."""
    for _, group in itertools.groupby(sorted(epochs, key=lambda e: e.batch), lambda e: e.batch):
        batch = tuple(group)
        count = -(-len(batch) // BLOCK)
        yield from (
            batch[i * len(batch) // count : (i + 1) * len(batch) // count] for i in range(count)
        )


def _filter(epochs: tuple[Epoch, ...], product: Product) -> BlockResult:
    differences = (epoch.difference.load() for epoch in epochs)
    reference = load_reference(epochs[0].difference.reference)
    write_maps(product.target, *filter_epochs(differences, len(epochs), reference), product.key)
    return BlockResult()
