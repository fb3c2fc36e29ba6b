"""The steps that write a field's light curves, its catalogue and its stamps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.engine.context import Context
from crowdia.engine.keys import digest_of_bytes
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.flags import Flag
from crowdia.io.fits import stamps
from crowdia.io.headers import sky
from crowdia.io.headers.scales import JD_OF_MJD_ZERO
from crowdia.io.headers.timing import bjd_tdb
from crowdia.pipeline.catalogue import Catalogue
from crowdia.pipeline.photometry import Measurements
from crowdia.pipeline.points import transposed
from crowdia.pipeline.reference import load_reference
from crowdia.pipeline.request import Request
from crowdia.pipeline.series import Series, starlight_at
from crowdia.pipeline.subtract import DifferenceFile
from crowdia.products import sources as tables
from crowdia.products.names import apart, numbered
from crowdia.products.sources import EpochLabels, ReferenceFlux, SourceList
from crowdia.records import Floats, Image
from crowdia.stages.align.register import probes
from crowdia.stages.coadd.reference import Reference
from crowdia.stages.difference.stamps import cut_stamps
from crowdia.stages.variability.comparison import ComparisonStars
from crowdia.stages.variability.curves import Curves
from crowdia.stages.variability.neighbours import edge_starlight
from crowdia.stages.variability.pixels import Pixels
from crowdia.stages.variability.search import Peaks
from crowdia.stages.variability.sources import Census, CurveSummary, Judge, joined, vetted

#: Stamps reach this many FWHM, within these limits in pixels.
REACH, LIMITS = 3.0, (10, 20)
#: A template has a star where its compact light is at least this share of the fitted flux.
STAR_SHARE = 0.5


class Ranked(Result):
    """The sources as sources.ecsv has them, each with the number of its most deviant epoch."""

    ids: NDArray[np.int64]
    positions: Floats
    peak: NDArray[np.int64]
    #: See `ComparisonStars`: a row for each, of its position, its brightness and its pulls.
    stars: Floats = np.empty((0, 3))
    #: See `Census`. The first two have the rows of `Peaks.of`.
    listed: Floats = np.empty((0, 4))
    dips: Floats = np.empty((0, 4))
    pixels: tuple[Pixels, ...] = ()

    @property
    def census(self) -> Census:
        return Census(Peaks.of(self.listed), Peaks.of(self.dips), self.pixels)


@dataclass(frozen=True)
class SourceTables:
    sources: Ranked
    key: str


@step(
    version=3,
    settings=("detection.threshold", "vetting"),
    writes=("{field}/lightcurves.fits", "{field}/sources.ecsv", "{field}/constant_stars.ecsv"),
)
def write_light_curves(
    context: Context,
    series: Series,
    catalogue: Catalogue,
    measurements: Measurements,
    request: Request,
) -> SourceTables:
    """Give each point its ``flux_err`` and flags, and each source its statistics and flags."""
    labels, detected = _labels(series), catalogue.detected
    names, renamed = _names(catalogue, request)
    key = context.key(
        **({"renamed": renamed} if renamed else {}),
        measurements=measurements,
        labels=vars(labels),
        epochs={name: one for name, one in vars(series.columns).items() if name != "anchors"},
        generations=[detected.epochs[epoch.key] for epoch in series.epochs],
        sources=[digest_of_bytes(one.tobytes()) for one in (catalogue.ids, detected.contrast)],
        null=[digest_of_bytes(detected.null_peaks.tobytes()), detected.null_share],
        dazzling=series.dazzling,
        names=catalogue.forced_names,
        wcs=series.grid.grid.wcs,
    )
    write = partial(_write, context, series, catalogue, names, measurements, labels, key.digest)
    task = Task(
        f"tables/{series.field.name}", key, write, Ranked, context.files(field=series.field.name)
    )
    return SourceTables(context.run_here(task), key.digest)


def _names(catalogue: Catalogue, request: Request) -> tuple[NDArray[np.str_], list[str]]:
    """The name of each source; and those of crowdia's that have given way to one of the user's.

    That holds also for a position of the user's that is not measured in this field.
    """
    given = np.array([""] * len(catalogue.detected.ids) + list(catalogue.forced_names), str)
    forced, ours = np.arange(len(given)) >= len(catalogue.detected.ids), given == ""
    usual, table = np.where(ours, numbered(catalogue.ids, forced), given), request.positions
    names = apart(usual, ours, (*table.names, *table.unplaced) if table else ())
    return names, names[names != usual].tolist()


def _labels(series: Series) -> EpochLabels:
    files = [epoch.files[0] for epoch in series.observed]
    return EpochLabels(
        files=[file.label for file in files],
        filters=[file.filter for file in files],
        mjd=series.columns.mjd[: len(files)],
        pointings=series.pointings,
    )


def _barycentric(series: Series, labels: EpochLabels) -> Floats | None:
    """The epochs' modified BJD towards the middle of the field, if its direction is known."""
    grid, direction = series.grid.grid, labels.pointing
    if system := sky.wcs(grid.wcs):
        direction = sky.to_sky(system, probes(grid.stars.shape, 1))
    known = np.isfinite(direction).all()
    return bjd_tdb(series.columns.mjd)(direction)[0] - JD_OF_MJD_ZERO if known else None


def _recent(series: Series, catalogue: Catalogue) -> NDArray[np.bool_]:
    """Which epochs were added last. Those of the first run were not added."""
    generations = np.array([catalogue.detected.epochs[epoch.key] for epoch in series.epochs])
    return np.asarray((generations == generations.max()) & (generations > 0))


def _source_list(series: Series, catalogue: Catalogue, names: NDArray[np.str_]) -> SourceList:
    detected, places = catalogue.detected, np.argsort(catalogue.ids)
    peaks, forced = detected.peaks, np.full(len(catalogue.forced_names), -1)
    unknown, latest = np.full(len(catalogue.forced_names), np.nan), max(detected.epochs.values())
    positions, system = catalogue.positions[places], sky.wcs(series.grid.grid.wcs)
    return SourceList(
        ids=catalogue.ids[places],
        names=names[places],
        peaks=Peaks(
            positions,
            np.append(peaks.contrast, unknown)[places],
            np.append(peaks.epoch, forced)[places],
        ),
        coordinates=sky.to_sky(system, positions) if system else None,
        forced=places >= len(detected.ids),
        places=places,
        new=(np.append(detected.generation, unknown)[places] == latest) & (latest > 0),
    )


def _write(
    context: Context,
    series: Series,
    catalogue: Catalogue,
    names: NDArray[np.str_],
    measurements: Measurements,
    labels: EpochLabels,
    key: str,
) -> Ranked:
    curves_file, sources_file, stars_file = context.targets(key, field=series.field.name)
    threshold, sources = context.config.detection.threshold, _source_list(series, catalogue, names)
    # The sources by their numbers, and then the comparison stars.
    count = len(sources.ids)
    rows = np.append(sources.places, np.arange(count, len(measurements.positions)))
    positions, points = (
        measurements.positions[rows],
        (epoch[rows] for epoch in measurements.epochs()),
    )
    with transposed(context.folder, points, len(rows), series.columns) as file:
        light = series.starlight(context, positions)
        found = reference_fluxes(context, series, positions)
        fluxes = dict(zip(series.references, found, strict=True))
        shown = count + len(catalogue.detected.comparison_stars)
        stars = file.curves(light, start=count, stop=shown)
        tables.write_constant_stars(stars_file, stars, positions, fluxes, threshold, key)
        peers = ComparisonStars.of(
            (own for _, own in file.curves(light, start=count)), positions[count:]
        )
        judge, recent = judge_of(context, series, catalogue, peers), _recent(series, catalogue)

        def summarise(at: slice, curves: Curves, peaks: Peaks) -> CurveSummary:
            reference = in_filters(found, at)
            return CurveSummary.of(curves, judge.columns(curves, peaks, reference), recent)

        bjd = _barycentric(series, labels)
        curves = ((at, replace(own, bjd=bjd)) for at, own in file.curves(light, stop=count))
        blocks = tables.write_light_curves(curves_file, sources, labels, curves, key)
        parts = [summarise(at, own, joined([sources.peaks], at)) for at, own in blocks]
        # Without sources a comparison star stands in, so that the columns have their types.
        stand_in = Peaks(positions[:1], np.zeros(1), np.full(1, -1))
        summary = joined(
            parts or [summarise(*next(file.curves(light, stop=1)), stand_in)], slice(count)
        )
    edges = series.in_references(context, partial(_at_edge, positions[:count], series.fwhm))
    columns, census = vetted(summary, sources.peaks, ~sources.forced, judge, np.max(edges, axis=0))
    tables.write_sources(
        sources_file, sources, summary, columns, fluxes, key, catalogue.detected.dropped
    )
    order = sources.ranking(columns["significance"])
    return Ranked(
        ids=sources.ids[order],
        positions=sources.peaks.positions[order],
        peak=summary.peak[order],
        stars=peers.table,
        listed=census.listed.rows,
        dips=census.dips.rows,
        pixels=census.pixels,
    )


def judge_of(
    context: Context, series: Series, catalogue: Catalogue, stars: ComparisonStars
) -> Judge:
    return Judge(
        stars=stars,
        null=catalogue.detected.null(context.config.detection.threshold),
        epochs=series.columns,
        dazzling=series.dazzling,
        fwhm=series.fwhm,
        pixels=series.grid.pixels,
        cuts=context.config.vetting,
        threshold=context.config.detection.threshold,
    )


def reference_fluxes(context: Context, series: Series, positions: Floats) -> list[ReferenceFlux]:
    return series.in_references(context, partial(_reference_flux, positions))


def in_filters(fluxes: list[ReferenceFlux], rows: slice) -> tuple[Floats, Floats]:
    """The flux and the error of some `rows`, with a column for each filter."""
    flux, error = np.transpose([(own.flux[rows], own.error[rows]) for own in fluxes], (1, 2, 0))
    return flux, error


def _reference_flux(positions: Floats, reference: Reference) -> ReferenceFlux:
    found = _core.deblend(reference.frame, reference.psf, positions)
    if reference.is_template:
        # A transient's place has only the light of its host, of which a fit takes some for a star.
        hosted = starlight_at(positions, reference) < STAR_SHARE * found.flux
        return ReferenceFlux(np.where(hosted, 0.0, found.flux), found.error)
    return ReferenceFlux(found.flux, found.error)


def _at_edge(positions: Floats, fwhm: float, reference: Reference) -> Floats:
    outside = reference.frame.mask & Flag.OUTSIDE != 0
    return edge_starlight(reference.starlight, outside, positions, fwhm)


@dataclass(frozen=True)
class Stamps:
    key: str


@step(version=1, writes=("{field}/stamps.fits",))
def write_stamps(context: Context, series: Series, written: SourceTables) -> Stamps:
    """Cut out each source at its most deviant epoch: reference, frame and difference."""
    key, sources = context.key(tables=written), written.sources
    product = context.product(key, field=series.field.name)

    def write() -> None:
        radius = int(np.clip(REACH * series.fwhm, *LIMITS))
        pictures = np.empty((len(sources.ids), 3, 2 * radius + 1, 2 * radius + 1), np.float32)
        numbers = np.unique(sources.peak)
        calls = (
            partial(_cut, series.epochs[i].difference, sources.positions[sources.peak == i], radius)
            for i in numbers
        )
        for i, cut in zip(numbers, series.compute(context, calls, len(numbers)), strict=True):
            pictures[sources.peak == i] = cut
        stamps.write_stamps(product.target, sources.ids, sources.peak, pictures, product.key)

    # Where the differences cannot be made again, stamps of the same sources and epochs will do.
    if not series.field.differences_at_hand and stamps.shows(
        context.folder / product.name, sources.ids, sources.peak
    ):
        context.keep_published(product.name, (product.name,))
    else:
        context.write(product.name, key, (product.name,), write)
    return Stamps(key.digest)


def _cut(difference: DifferenceFile, positions: Floats, radius: int) -> Image:
    reference = load_reference(difference.reference).frame
    return cut_stamps(difference.load(), reference, positions, radius)
