"""The step that gives each epoch its error model, and so completes a field's series."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.ingest.inventory import InputFile, first_batch
from crowdia.pipeline.align import AlignedFrames
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.noise import Excesses
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.subtract import Differences, Epoch
from crowdia.products.frames import FrameMetrics, Verdicts
from crowdia.records import Epochs, Floats
from crowdia.stages.coadd.reference import Reference
from crowdia.stages.photometry.excess import EpochNoise, Excess, epoch_noise

T = TypeVar("T")


@dataclass(frozen=True)
class Series:
    """A field's epochs in all filters."""

    field: FieldFrames
    #: With the WCS that the frames agree on.
    grid: FieldGrid
    #: By the name of the filter.
    references: Mapping[str, Product]
    #: In order of time, and then the anchors of templates.
    epochs: tuple[Epoch, ...]
    noise: Mapping[Epoch, EpochNoise]
    #: The files whose pointing the others bear out.
    pointed: frozenset[InputFile]

    @property
    def observed(self) -> list[Epoch]:
        """The epochs without the anchors."""
        return [epoch for epoch in self.epochs if not epoch.anchor]

    @property
    def pointings(self) -> Floats:
        """Rows of ra and dec, with NaN for the epochs that are outvoted or were added later."""
        files = [epoch.files[0] for epoch in self.observed]
        held = set(first_batch(self.pointed.intersection(files)) or files)
        return np.array(
            [[f.exposure.ra, f.exposure.dec] if f in held else [None, None] for f in files], float
        )

    @cached_property
    def fwhm(self) -> float:
        return float(np.median(self.columns.fwhm))

    @cached_property
    def columns(self) -> Epochs:
        """What the statistics of light curves need to know of the epochs."""
        noise, filters = [self.noise[epoch] for epoch in self.epochs], list(self.references)
        mjd = np.array([epoch.mjd for epoch in self.observed])
        anchors = len(self.epochs) - len(mjd)
        # An anchor needs some time that leaves the sampling of the others as it is.
        after = np.max(mjd) + np.ptp(mjd) / len(mjd)
        return Epochs(
            band=np.array([filters.index(epoch.filter) for epoch in self.epochs]),
            mjd=np.append(mjd, np.full(anchors, after)),
            fwhm=np.array([epoch.result.fwhm for epoch in self.epochs]),
            poor=np.array([epoch.poor for epoch in self.epochs]),
            error=np.array([one.limit(1) for one in noise]),
            added=np.nan_to_num([one.added for one in noise]),
            fraction=np.nan_to_num([one.fraction for one in noise]),
            anchors=anchors,
        )

    @cached_property
    def dazzling(self) -> Floats:
        """For each filter, the starlight from which a star's residuals outweigh the noise in the
        maps. Photometry copes better with them."""
        fraction = np.array([self.noise[epoch].excess.map_fraction for epoch in self.epochs])
        inverse = np.nan_to_num(fraction / self.columns.error)[: self.columns.observed]
        band = self.columns.band[: len(inverse)]
        usual = [np.median(inverse[band == number]) for number in range(len(self.references))]
        return np.array([1 / one if one > 0 else np.inf for one in usual])

    def compute(
        self, context: Context, calls: Iterable[Callable[[], T]], total: int = 0, title: str = ""
    ) -> Iterator[T]:
        """As `Context.compute`, for calls that fail only if a product has been damaged."""
        values = context.compute(calls, total, title=title, pixels=self.grid.pixels)
        return (context.require(value) for value in values)

    def in_references(self, context: Context, function: Callable[[Reference], T]) -> list[T]:
        """The value of a function, which must pickle, for the reference of each filter."""
        calls = (partial(_in_reference, function, one) for one in self.references.values())
        return list(self.compute(context, calls))

    def starlight(self, context: Context, positions: Floats) -> Floats:
        """The references' starlight at each position, with a column for each filter."""
        return np.column_stack(self.in_references(context, partial(starlight_at, positions)))


def _in_reference(function: Callable[[Reference], T], product: Product) -> T:
    return function(load_reference(product))


def starlight_at(positions: Floats, reference: Reference) -> Floats:
    """A position beyond the edge takes the nearest pixel."""
    last = np.array(reference.frame.shape[::-1]) - 1
    x, y = np.clip(np.rint(np.nan_to_num(positions)), 0, last).astype(int).T
    return np.asarray(reference.starlight[y, x], float)


@step(version=2, settings=("photometry.chi_scaling", "reference.colour_scatter"))
def model_errors(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    aligned: AlignedFrames,
    differences: Differences,
    excesses: Excesses,
    verdicts: Verdicts,
) -> Series:
    """Decide how much of each epoch's excess scatter goes into ``flux_err``."""
    noise = {}
    for epoch, excess in excesses.epochs.items():
        if epoch.anchor:
            least = context.config.reference.colour_scatter
            shared = Excess(excess.factor, *(max(one, least) for one in excess[1:]))
            noise[epoch] = epoch_noise(
                shared, photon_err=epoch.result.photon_err, removed=0, quoted=True
            )
            continue
        noise[epoch] = model = epoch_noise(
            excess,
            photon_err=epoch.result.photon_err,
            removed=epoch.result.removed_by_sky_fit,
            quoted=not context.config.photometry.chi_scaling,
        )
        metrics = FrameMetrics(
            excess_factor=excess.factor,
            excess_fraction=excess.fraction,
            limit_3sigma=model.limit(3),
            limit_5sigma=model.limit(5),
        )
        for file in epoch.files:
            verdicts.measured(file, metrics)
    solved = replace(grid, grid=replace(grid.grid, wcs=aligned.wcs))
    epochs = (*differences.epochs, *differences.anchors)
    return Series(field, solved, differences.references, epochs, noise, aligned.pointed)
