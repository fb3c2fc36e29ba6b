"""The step that finds a field's sources. Each run that brings new epochs adds a generation of them.

A source keeps its number and its position, so what has been measured of it stays as it is.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.sections import Detection
from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task, stored_as
from crowdia.io.tables.positions import placed
from crowdia.pipeline import first_keys
from crowdia.pipeline.points import measure_epoch, transposed
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.search import Blocks
from crowdia.pipeline.series import Series
from crowdia.pipeline.subtract import DifferenceFile
from crowdia.pipeline.tiles import Tiles
from crowdia.records import Floats
from crowdia.stages.align.register import probes
from crowdia.stages.align.stars import find_stars
from crowdia.stages.coadd.reference import Reference
from crowdia.stages.variability.detect import detections
from crowdia.stages.variability.maps import STARS
from crowdia.stages.variability.neighbours import NEIGHBOURHOOD, Sketches, merged
from crowdia.stages.variability.null import KEPT, Null
from crowdia.stages.variability.search import Peaks, centre, distinct
from crowdia.stages.variability.sources import joined

log = logging.getLogger(__name__)

#: Stars of all brightnesses that are measured beside the variables, to show the precision; and the
#: brightest stars among which they are chosen.
COMPARISON_STARS, AMONG = 80, 2000
NOWHERE = np.empty((0, 2))


class Sources(Result):
    """The catalogue as it passes from one run to the next."""

    #: Of each detected source, in the order of their numbers.
    ids: NDArray[np.int64] = np.empty(0, np.int64)
    positions: Floats = NOWHERE
    generation: NDArray[np.int64] = np.empty(0, np.int64)
    #: See `Peaks` and `Null`. The first release has measured only the contrast.
    contrast: Floats = np.empty(0)
    peak_epoch: NDArray[np.int64] | None = None
    null_peaks: Floats = np.empty((0, 4))
    null_share: float = 1.0
    #: The generation of each epoch, by its key.
    epochs: Mapping[str, int] = {}
    #: The name and place of each forced position as text, with its number.
    forced: tuple[tuple[str, int], ...] = ()
    #: The candidates that ``detection.max_sources`` has left unmeasured.
    dropped: int = 0
    #: The highest number that has been given.
    last: int = 0
    comparison_stars: Floats = stored_as("controls")
    #: Those of the brightest stars that are not among them.
    bright_stars: Floats = NOWHERE

    @property
    def stars(self) -> Floats:
        return np.vstack([self.comparison_stars, self.bright_stars])

    def null(self, threshold: float) -> Null:
        return Null(Peaks.of(self.null_peaks), self.null_share, len(self.epochs), threshold)

    @property
    def peaks(self) -> Peaks:
        epoch = np.full(len(self.ids), -1) if self.peak_epoch is None else self.peak_epoch
        return Peaks(self.positions, self.contrast, epoch)


@dataclass(frozen=True)
class Catalogue:
    """The detected sources, and then the forced positions."""

    detected: Sources
    forced_names: tuple[str, ...]
    ids: NDArray[np.int64]
    positions: Floats


@step(
    version=3,
    settings=("detection", "photometry.chi_scaling"),
    title="Detecting",
    first_keys=first_keys.find_sources,
)
def find_sources(context: Context, series: Series, blocks: Blocks) -> Catalogue:
    """Search the epochs if they have changed, vet the candidates, and add the forced positions."""
    name, keys = f"catalogue/{series.field.name}", [epoch.key for epoch in series.epochs]
    redoable = series.field.differences_at_hand
    sources = earlier = context.recall(name, Sources, context.key(), redoable=redoable)
    if sources is None or sources.epochs.keys().isdisjoint(keys):
        (stars,) = series.compute(
            context, [partial(_comparison_stars, next(iter(series.references.values())))]
        )
        sources = Sources(comparison_stars=stars[0], bright_stars=stars[1])
    if sources.epochs.keys() != set(keys):
        sources = _searched(context, series, blocks, sources)
    if context.config.detection.search == "frames":
        for epoch in series.epochs:
            context.keep(f"detect/{epoch.name}", context.key(difference=epoch))

    names, forced = _forced_positions(series)
    sources = _numbered(sources, names, forced)
    if earlier is None or (earlier.epochs, earlier.forced) != (sources.epochs, sources.forced):
        context.remember(name, context.key(), sources)
    ids = np.append(sources.ids, np.array([number for _, number in sources.forced], np.int64))
    return Catalogue(sources, tuple(names), ids, np.vstack([sources.positions, forced]))


def _comparison_stars(reference: Product) -> tuple[Floats, Floats]:
    """Their ranks in brightness rise as squares, since bright stars are few. Also the others of the
    brightest. Without a star, some places stand in."""
    found = find_stars(load_reference(reference).frame, AMONG)
    stars = found.positions if len(found) else probes(found.shape, 3)
    ranks = np.unique((np.linspace(0, 1, COMPARISON_STARS) ** 2 * (len(stars) - 1)).astype(int))
    return stars[ranks], stars[np.setdiff1d(np.arange(min(STARS, len(stars))), ranks)]


def _searched(context: Context, series: Series, blocks: Blocks, sources: Sources) -> Sources:
    """The catalogue with what new epochs bring, and with the contrasts that all epochs give."""
    settings, found = context.config.detection, NOWHERE
    peaks, null = sources.peaks, sources.null(settings.threshold)
    if blocks.mapped:
        peaks, null = Tiles.of(context, series, blocks).search(context, series, settings.threshold)
    if any(epoch.key not in sources.epochs for epoch in series.epochs):
        if settings.search == "series":
            dazzling = np.any(series.starlight(context, sources.stars) > series.dazzling, axis=1)
            candidates = np.vstack([peaks.positions, sources.stars[dazzling]])
        else:
            candidates = _detected_in_frames(context, series)
        candidates = distinct(candidates, sources.positions, series.fwhm)
        found = _confirmed(context, series, candidates[: settings.max_sources], sources.positions)
        dropped = max(len(candidates) - settings.max_sources, 0)
        sources = sources.model_copy(update={"dropped": dropped})
    # Sources outlive the epochs that brought them.
    generation = max([-1, *sources.epochs.values(), *sources.generation.tolist()]) + 1
    own = peaks.at(np.vstack([sources.positions, found]), series.fwhm)
    if len(blocks.mapped) < sum(map(len, blocks.filters.values())):
        # The maps lack some epochs, so the light curves have to give the contrast.
        own = replace(own, contrast=np.full(len(own.contrast), np.nan))
    update = {
        "ids": np.append(sources.ids, sources.last + 1 + np.arange(len(found))),
        "positions": own.positions,
        "generation": np.append(sources.generation, np.full(len(found), generation)),
        "contrast": own.contrast,
        "peak_epoch": own.epoch,
        "null_peaks": null.peaks.rows[:KEPT],
        "null_share": null.share,
        "epochs": {e.key: sources.epochs.get(e.key, generation) for e in series.epochs},
        "last": sources.last + len(found),
    }
    return sources.model_copy(update=update)


class Detected(Result):
    #: Rows of x, y and significance.
    found: Floats


def _detected_in_frames(context: Context, series: Series) -> Floats:
    """The positions of the sources in single differences, most significant first."""
    tasks = (
        Task(
            f"detect/{epoch.name}",
            context.key(difference=epoch),
            partial(_detect, epoch.difference, context.config.detection),
            Detected,
        )
        for epoch in series.epochs
    )
    outcomes = context.run(tasks, len(series.epochs), pixels=series.grid.pixels)
    x, y, significance = np.vstack([context.require(one.result).found for one in outcomes]).T
    return np.column_stack([x, y])[np.argsort(-significance, kind="stable")]


def _detect(difference: DifferenceFile, settings: Detection) -> Detected:
    found = detections(difference.load(), settings)
    return Detected(found=np.column_stack([found.x, found.y, found.significance]))


@dataclass(frozen=True)
class _Examined:
    """Candidates, centred on all epochs."""

    positions: Floats
    significance: Floats
    sketches: Sketches


def _confirmed(context: Context, series: Series, candidates: Floats, known: Floats) -> Floats:
    """The candidates that photometry confirms, most significant first.

    Two that are one source are merged, and examined again with those around them.
    """
    if not len(candidates):
        return NOWHERE
    found = _examined(context, series, candidates, np.vstack([known, candidates]))
    between, paired = merged(candidates, found.sketches, series.fwhm)
    if len(between):
        near = np.greater_equal(_core.nearest(between, candidates, NEIGHBOURHOOD * series.fwhm), 0)
        again, others = np.vstack([between, candidates[near & ~paired]]), candidates[~paired]
        anew = _examined(context, series, again, np.vstack([known, between, others]))
        found = joined([joined([found], ~near), anew])
    order = np.argsort(-found.significance, kind="stable")
    order = order[found.significance[order] >= context.config.detection.threshold]
    return distinct(found.positions[order], known, series.fwhm)


def _examined(context: Context, series: Series, at: Floats, neighbours: Floats) -> _Examined:
    scaled, parts = context.config.photometry.chi_scaling, []
    stars = series.in_references(context, _star_positions)[0]
    calls = (partial(measure_epoch, e.difference, at, neighbours, scaled) for e in series.epochs)
    measured = series.compute(context, calls, len(series.epochs), "Examining candidates")
    points = (one.points for one in measured)
    with transposed(context.folder, points, len(at), series.columns) as file:
        for rows, curves in file.curves(series.starlight(context, at)):
            centred = centre(at[rows], curves.offsets(), stars, series.fwhm)
            parts.append(_Examined(centred, curves.significance, Sketches.of(curves)))
    return joined(parts)


def _star_positions(reference: Reference) -> Floats:
    return reference.stars.positions


def _forced_positions(series: Series) -> tuple[list[str], Floats]:
    """Their names, and their places on the grid."""
    positions = series.field.positions
    if positions is None:
        return [], NOWHERE
    grid = series.grid.grid
    if (pixels := placed(positions, grid.wcs, grid.stars.shape)) is not None:
        return positions.names, pixels
    message = "%s: no frame has a WCS, so the positions in ra and dec are not measured"
    log.warning(message, series.field.name)
    return [], NOWHERE


def _numbered(sources: Sources, names: list[str], positions: Floats) -> Sources:
    """A forced position keeps its number for as long as it stays in the user's file.

    It does so under another name too, and where a WCS gives it other last digits.
    """
    marks = [f"{name} {place}" for name, place in zip(names, positions.tolist(), strict=True)]
    numbers: dict[int, int] = {}
    for key_of in (str, _place_of):
        earlier, taken = defaultdict(list), set(numbers.values())
        for mark, number in sources.forced:
            if number not in taken:
                earlier[key_of(mark)].append(number)
        for row, mark in enumerate(marks):
            if row not in numbers and (free := earlier[key_of(mark)]):
                numbers[row] = free.pop(0)
    new = [row for row in range(len(marks)) if row not in numbers]
    numbers |= {row: number for number, row in enumerate(new, sources.last + 1)}
    forced = tuple((mark, numbers[row]) for row, mark in enumerate(marks))
    return sources.model_copy(update={"forced": forced, "last": sources.last + len(new)})


def _place_of(mark: str) -> str:
    """The place of a forced position, to a thousandth of a pixel."""
    return " ".join(f"{float(one):.3f}" for one in mark.rpartition("[")[2][:-1].split(","))
