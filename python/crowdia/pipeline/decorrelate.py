"""The step that writes each difference once more, with white noise."""

from dataclasses import dataclass
from functools import partial

from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.request import Storage
from crowdia.pipeline.subtract import DifferenceFile, Differences, Epoch
from crowdia.stages.difference.decorrelate import decorrelate, write_decorrelated


@dataclass(frozen=True)
class DecorrelatedFiles:
    """No later step takes this, so a change of this step redoes nothing else."""

    count: int


@step(
    version=1,
    settings=("output.decorrelate",),
    writes=("{field}/{filter}/decorrelated/{name}.fits",),
    title="Decorrelating",
)
def decorrelate_differences(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    differences: Differences,
    storage: Storage,
) -> DecorrelatedFiles:
    """They are results, not stores for later steps, so ``output.keep`` does not bear on them."""
    if not context.config.output.decorrelate:
        return DecorrelatedFiles(0)

    def task(epoch: Epoch) -> Task[Result]:
        key = context.key(difference=epoch, compressed=storage.compress)
        name = epoch.difference.frames[0].file.stem
        product = context.product(key, field=field.name, filter=epoch.filter, name=name)
        call = partial(_write, epoch.difference, product, storage.compress)
        return Task.writing(product, key, call, Result, redoable=field.differences_at_hand)

    epochs = differences.epochs
    for outcome in context.run(map(task, epochs), len(epochs), pixels=grid.pixels):
        context.require(outcome.result)
    return DecorrelatedFiles(len(epochs))


def _write(difference: DifferenceFile, product: Product, compress: bool) -> Result:
    found = decorrelate(difference.load())
    write_decorrelated(product.target, found, key=product.key, compress=compress)
    return Result()
