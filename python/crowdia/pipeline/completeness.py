"""The step that measures completeness, with artificial sources in the user's own frames.

All sources lie on one set of places, which are measured in every epoch. A flare is put into a
frame, which is subtracted and measured again. A sinusoid is added to the measurements. Both are
added to the maps, and then go through the search and the flags as a real source does.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.engine.context import Context
from crowdia.engine.keys import digest_of_bytes
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Task
from crowdia.pipeline.catalogue import Catalogue
from crowdia.pipeline.lightcurves import SourceTables, in_filters, judge_of, reference_fluxes
from crowdia.pipeline.points import EpochPoints, measure_epoch, transposed
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.search import Blocks
from crowdia.pipeline.series import Series
from crowdia.pipeline.subtract import Epoch, EpochImage
from crowdia.pipeline.tiles import Added, Tiles
from crowdia.products.completeness import Tally, write_completeness
from crowdia.records import Floats, Image
from crowdia.stages.photometry.measure import (
    measure_points,
    pack_points,
    point_flags,
    unpack_points,
)
from crowdia.stages.variability import injection
from crowdia.stages.variability.comparison import ComparisonStars
from crowdia.stages.variability.curves import Curves
from crowdia.stages.variability.search import SAME
from crowdia.stages.variability.sources import joined

log = logging.getLogger(__name__)

#: The sources that are tried: a flare's flux over a faint source's error in a typical epoch, and
#: the root of a sinusoid's chi-square.
LEVELS = np.array([3, 4, 5, 6, 7, 8, 10, 14, 20, 40, 100])


@dataclass(frozen=True)
class Trial:
    """A source at each place."""

    tally: Tally
    level: NDArray[np.int64]
    added: Added
    #: For flares: the number of their epoch, and its points with them.
    measured: tuple[int, Image] | None = None

    def curves(self, plain: Curves, rows: slice) -> Curves:
        """Those of some places, from their `plain` ones."""
        if self.measured is None:
            flux = plain.points.flux + self.added.flux[rows]
            return replace(plain, points=replace(plain.points, flux=flux))
        packed = pack_points(plain.points)
        packed[:, self.measured[0]] = self.measured[1][rows]
        return replace(plain, points=unpack_points(packed))


@dataclass(frozen=True)
class Completeness:
    key: str


@step(
    version=2,
    settings=(
        "detection.threshold",
        "vetting",
        "photometry.depth_frames",
        "photometry.chi_scaling",
    ),
    writes=("{field}/completeness.ecsv",),
    title="Injecting sources",
)
def measure_completeness(
    context: Context, series: Series, blocks: Blocks, catalogue: Catalogue, tables: SourceTables
) -> Completeness:
    """A source counts as found if the search finds it, and it would have no flag."""
    key, most = context.key(tables=tables), context.config.photometry.depth_frames
    product, detected = context.product(key, field=series.field.name), catalogue.detected
    if most and not _can_be_made(series, blocks) and (context.folder / product.name).exists():
        message = "%s: the completeness rests on an earlier search, for want of raw frames"
        if (context.published_key(product.name) or {}).get("tables") != tables.key:
            log.warning(message, series.field.name)
        context.keep_published(product.name, (product.name,))
        return Completeness(key.digest)
    at = injection.places(series.grid.grid.stars.shape, _first_fwhm(series))
    known = detected.positions[detected.generation == 0]
    tallies = {name: own for name in series.references if most and (own := _tallies(series, name))}
    plain = [_plain_task(context, series, epoch, at, known) for epoch in series.epochs if tallies]
    flares = [
        one
        for name, own in tallies.items()
        for one in _flare_tasks(context, series, name, (at, known), own[0].fluxes)
    ]
    for task in (*plain, *(task for *_, task in flares)):
        context.keep(task.name, task.key)

    def write() -> None:
        if tallies:
            trials = [
                *_flare_trials(context, series, flares, at, tallies),
                *(
                    _wave_trial(series, name, at, own[1])
                    for name, own in tallies.items()
                    if sum(epoch.filter == name for epoch in series.observed) > 1
                ),
            ]
            _recover(context, series, blocks, catalogue, tables, plain, trials)
        write_completeness(product.target, tallies, product.key)

    return Completeness(context.write(product.name, key, (product.name,), write))


def _can_be_made(series: Series, blocks: Blocks) -> bool:
    return series.field.frames_at_hand and bool(blocks.mapped)


def _first_epochs(series: Series, name: str | None = None) -> list[Epoch]:
    """Those of a filter's first run, so that the same sources are tried when nights are added."""
    own = [epoch for epoch in series.observed if name in (None, epoch.filter) and not epoch.poor]
    batch = min((epoch.batch for epoch in own), default=0)
    return [epoch for epoch in own if epoch.batch == batch]


def _first_fwhm(series: Series) -> float:
    return float(np.median([epoch.result.fwhm for epoch in _first_epochs(series)] or series.fwhm))


def _errors(series: Series, epochs: list[Epoch]) -> Floats:
    errors = np.array([series.noise[epoch].limit(1) for epoch in epochs if not epoch.poor])
    return np.asarray(errors[np.isfinite(errors)])


def _tallies(series: Series, name: str) -> tuple[Tally, Tally] | None:
    """Empty ones for the flares and the sinusoids of a filter, if it has two epochs."""
    first = _errors(series, _first_epochs(series, name))
    errors = _errors(series, [epoch for epoch in series.epochs if epoch.filter == name])
    if len(errors) < 2 or not len(first):
        return None
    return Tally(LEVELS * np.median(first)), Tally(LEVELS * np.sqrt(2 / np.sum(errors**-2)))


def _digests(*arrays: Floats) -> list[str]:
    return [digest_of_bytes(one.tobytes()) for one in arrays]


def _plain_task(
    context: Context, series: Series, epoch: Epoch, at: Floats, known: Floats
) -> Task[EpochPoints]:
    key = context.key(difference=epoch, at=_digests(at, known))
    call = partial(
        measure_epoch, epoch.difference, at, known, context.config.photometry.chi_scaling
    )
    return Task(f"places/{epoch.name}", key, call, EpochPoints)


FlareTask = tuple[Epoch, injection.Flares, Task[EpochPoints]]


def _flare_tasks(
    context: Context, series: Series, name: str, places: tuple[Floats, Floats], fluxes: Floats
) -> Iterator[FlareTask]:
    """For epochs that are spread over the first run. `places` has the known sources too."""
    epochs, settings = _first_epochs(series, name), context.config.photometry
    count = min(settings.depth_frames, len(epochs))
    for number in (int((i + 0.5) * len(epochs) / count) for i in range(count)):
        epoch, flares = epochs[number], injection.flares(len(places[0]), fluxes, number)
        key = context.key(difference=epoch, at=_digests(*places, flares.flux))
        call = partial(_with_flares, epoch, *places, flares.flux, settings.chi_scaling, number)
        yield epoch, flares, Task(f"flares/{epoch.name}", key, call, EpochPoints)


def _with_flares(
    epoch: Epoch, at: Floats, known: Floats, flux: Floats, chi_scaling: bool, seed: int
) -> EpochPoints:
    file = epoch.difference
    image, reference = file.image(), load_reference(file.reference)
    frame = injection.inject(image.frame, epoch.result.flux_scale, reference, at, flux, seed)
    # Each frame is let go as soon as it can be, to stay within a task's share of the memory.
    image = EpochImage(frame, image.shares, image.dropped)
    points = measure_points(file.subtract(image)[0], at, known, chi_scaling=chi_scaling)
    return EpochPoints(points=pack_points(points))


def _flare_trials(
    context: Context,
    series: Series,
    flares: list[FlareTask],
    at: Floats,
    tallies: dict[str, tuple[Tally, Tally]],
) -> Iterator[Trial]:
    outcomes = context.run((task for *_, task in flares), len(flares), pixels=series.grid.pixels)
    for (epoch, own, _), outcome in zip(flares, outcomes, strict=True):
        if isinstance(outcome.result, Failure):
            log.warning("%s: left out of the completeness: %s", epoch.name, outcome.result.failure)
            continue
        number, flux = series.epochs.index(epoch), np.zeros((len(at), len(series.epochs)))
        flux[:, number] = own.flux
        yield Trial(
            tallies[epoch.filter][0], own.level, Added(at, flux), (number, outcome.result.points)
        )


def _wave_trial(series: Series, name: str, at: Floats, tally: Tally) -> Trial:
    own, mjd = (
        np.array([e.filter == name and not e.anchor for e in series.epochs]),
        series.columns.mjd,
    )
    time, flux = (
        mjd if np.isfinite(mjd).all() else np.arange(float(len(mjd))),
        np.zeros((len(at), len(mjd))),
    )
    level, flux[:, own] = injection.sinusoids(len(at), tally.fluxes, time[own], int(own.argmax()))
    return Trial(tally, level, Added(at, flux))


def _recover(
    context: Context,
    series: Series,
    blocks: Blocks,
    catalogue: Catalogue,
    tables: SourceTables,
    plain: list[Task[EpochPoints]],
    trials: list[Trial],
) -> None:
    """Search and vet the sources of each trial, and enter them in its tally."""
    at, threshold = trials[0].added.positions, context.config.detection.threshold
    rising = [np.any(trial.added.flux > 0, axis=1) for trial in trials]
    added = [joined([trial.added], own) for trial, own in zip(trials, rising, strict=True)]
    peaks = Tiles.of(context, series, blocks).recover(context, series, threshold, added)
    judge = judge_of(context, series, catalogue, ComparisonStars.from_table(tables.sources.stars))
    census = tables.sources.census
    free = np.less(_core.nearest(catalogue.detected.positions, at, SAME * series.fwhm), 0)
    references, light = reference_fluxes(context, series, at), series.starlight(context, at)
    outcomes = context.run(plain, len(plain), pixels=series.grid.pixels)
    points = (context.require(outcome.result).points for outcome in outcomes)
    with transposed(context.folder, points, len(at), series.columns) as file:
        for rows, without in file.curves(light):
            for trial, rises, found in zip(trials, rising, peaks, strict=True):
                curves, own = trial.curves(without, rows), found.at(at[rows], series.fwhm)
                columns = judge.columns(curves, own, in_filters(references, rows))
                flags = judge.flags_of_one_more(columns, own, census)
                _enter(trial, rows, without, flags == 0, (free & rises)[rows])


def _enter(
    trial: Trial, rows: slice, without: Curves, found: NDArray[np.bool_], counts: NDArray[np.bool_]
) -> None:
    """A source counts only where the frames that have it reach."""
    level, flux = trial.level[rows], trial.added.flux[rows]
    counts = counts & np.any((flux != 0) & (without.points.coverage > 0), axis=1)
    trial.tally.found.extend(zip(level[counts].tolist(), found[counts].tolist(), strict=True))
    if trial.measured:
        number, after = trial.measured[0], unpack_points(trial.measured[1][rows])
        good = (point_flags(after) == 0) & (without.flags[:, number] == 0)
        bias = (after.flux - without.points.flux[:, number]) / flux[:, number] - 1
        trial.tally.bias.extend(zip(level[good].tolist(), bias[good].tolist(), strict=True))
