"""Every source in every epoch: the light curves, and the catalogue that is drawn from them."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from crowdia import _core
from crowdia.campaign.catalogue import Catalogue
from crowdia.campaign.epochs import Epoch, load_reference
from crowdia.campaign.ledger import Result
from crowdia.campaign.series import Matrix, Series, measure_epoch
from crowdia.campaign.workshop import Product, Task, recipe
from crowdia.config import Config
from crowdia.flags import PointFlag, SourceFlag
from crowdia.frame import Floats
from crowdia.io import lightcurves, sky
from crowdia.io.tables import table_of, write_table
from crowdia.io.timing import bjd_tdb
from crowdia.stages import impostors
from crowdia.stages.measure import COLUMNS
from crowdia.stages.variability import Curves, ratio

FILES = ("lightcurves.fits", "sources.ecsv", "constant_stars.ecsv")


def publish(series: Series, catalogue: Catalogue) -> Result:
    """Write the field's light curves and catalogue. Gives each source's most deviant epoch."""
    # Rows of the matrix: the sources by their numbers, then the controls.
    order = np.argsort(catalogue.ids)
    everything = np.vstack([catalogue.positions, catalogue.controls])
    rows = np.append(order, np.arange(len(order), len(everything)))
    parts = [(epoch, *part) for epoch in series.epochs for part in _parts(catalogue, epoch)]
    keys = []
    for epoch, label, own, near in parts:
        series.shop.ledger.need(f"measure/{epoch.name}/{label}")
        keys.append(
            recipe(
                difference=epoch.key,
                at=_mark(everything[own]),
                beside=_mark(everything[near]),
                chi_scaling=series.config.photometry.chi_scaling,
            )
        )
    tasks = (
        Task(
            partial(measure_epoch, epoch.job, everything[own], everything[near]),
            f"measure/{epoch.name}/{label}",
            how,
        )
        for (epoch, label, own, near), how in zip(parts, keys, strict=True)
    )
    described = [
        [e.shots[0].entry.label, e.filter_name, e.mjd, e.poor, _pointing(e)] for e in series.epochs
    ]
    how = recipe(
        measurements=recipe(keys=[how.key for how in keys], epochs=described).key,
        ids=_mark(catalogue.ids),
        names=catalogue.forced_names,
        threshold=series.config.detection.threshold,
        wcs=series.grid.wcs,
    )

    def write() -> Result:
        with Matrix(series, len(everything)) as matrix:
            points = np.empty((len(everything), COLUMNS), np.float32)
            results = series.each("Measuring", tasks, len(parts))
            for number, (part, result) in enumerate(zip(parts, results, strict=True)):
                points[part[2]] = result["points"]
                if number + 1 == len(parts) or parts[number + 1][0] is not part[0]:
                    matrix.append(points[rows])
            return _write(series, catalogue, matrix, rows, everything[rows], how.key)

    files = tuple(f"{series.field}/{name}" for name in FILES)
    return series.shop.here(Task(write, f"tables/{series.field}", how, files)) | {"key": how.key}


def _mark(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()[:24]


def _parts(catalogue: Catalogue, epoch: Epoch) -> Iterator[tuple[str, Any, slice]]:
    """The groups of sources that an epoch measures at once, each with its possible neighbours.

    Sources that are found later are measured back on their own, and disturb no earlier result.
    """
    own, total = catalogue.epoch_generation[epoch.key], len(catalogue.ids)
    generations = [own, *np.unique(catalogue.generation[catalogue.generation > own]).tolist()]
    ends = np.searchsorted(catalogue.generation, generations, "right").tolist()
    yield (
        str(own),
        _Rows(slice(ends[0]), slice(total, total + len(catalogue.controls))),
        slice(ends[0]),
    )
    for generation, start, end in zip(generations[1:], ends, ends[1:], strict=False):
        yield str(generation), slice(start, end), slice(end)
    if total > catalogue.detected:
        yield "forced", slice(catalogue.detected, total), slice(ends[0])


class _Rows:
    """Two runs of rows, which become an index only when it is used."""

    def __init__(self, first: slice, second: slice) -> None:
        self._runs = first, second

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.r_[self._runs], np.intp)


def _pointing(epoch: Epoch) -> list[float]:
    exposure = epoch.shots[0].entry.exposure
    return [np.nan if value is None else value for value in (exposure.ra, exposure.dec)]


def _write(
    series: Series, catalogue: Catalogue, matrix: Matrix, rows: Any, positions: Floats, key: str
) -> Result:
    folder, count = series.shop.folder / series.field, len(catalogue.ids)
    light, system = series.starlight(positions), sky.wcs(series.grid.wcs)
    coordinates = sky.to_sky(system, positions[:count]) if system else None
    pointings = np.array([_pointing(epoch) for epoch in series.epochs])
    pointing = next((one for one in pointings if np.isfinite(one).all()), pointings[0])
    mjd = series.columns().mjd
    recent = np.array(
        [catalogue.epoch_generation[e.key] == catalogue.latest > 0 for e in series.epochs]
    )
    barycentre = bjd_tdb(mjd)

    ids, found = catalogue.ids[rows[:count]], defaultdict(list)
    labels = [epoch.shots[0].entry.label for epoch in series.epochs]
    filters = [epoch.filter_name for epoch in series.epochs]
    with lightcurves.writer(folder / FILES[0], count, labels, filters, key) as add:
        for some, curves in matrix.blocks(light, stop=count):
            points, where = (
                curves.points,
                pointing[None] if coordinates is None else coordinates[some],
            )
            add(
                source_id=ids[some, None],
                mjd=mjd,
                bjd_tdb=barycentre(where),
                flux=points.flux,
                flux_err=points.error,
                chi2=points.chi2,
                flags=curves.flags | np.isnan(mjd) * PointFlag.NO_TIME,
            )
            for name, values in _describe(curves, recent).items():
                found[name].append(values)
    columns = {
        name: np.concatenate(found[name]) if found else np.empty(0, kind)
        for name, kind in _KINDS.items()
    }

    flags, forced = columns.pop("flags"), rows[:count] >= catalogue.detected
    brief, peak = np.where(forced, -1, columns.pop("brief")), columns.pop("peak")
    flags |= impostors.moving(positions[:count], brief, mjd, series.fwhm) * np.int32(
        SourceFlag.MOVING
    )
    flags |= (columns["significance"] < series.config.detection.threshold) * np.int32(
        SourceFlag.CONSTANT
    )
    generation = np.append(catalogue.generation, np.zeros(len(catalogue.forced_names)))[
        rows[:count]
    ]
    news = np.where(
        (generation == catalogue.latest) & recent.any(),
        "new",
        np.where(columns.pop("brightened"), "brightened", ""),
    )
    given = [""] * catalogue.detected + catalogue.forced_names
    fluxes = _reference_fluxes(series, positions)
    table = table_of(
        source_id=ids,
        name=np.array(
            [
                given[row] or f"{'VP'[row >= catalogue.detected]}{i}"
                for row, i in zip(rows.tolist(), ids, strict=False)
            ],
            str,
        ),
        x=positions[:count, 0],
        y=positions[:count, 1],
        **({} if coordinates is None else {"ra": coordinates[:, 0], "dec": coordinates[:, 1]}),
        significance=columns.pop("significance"),
        contrast=np.append(catalogue.contrast, np.full(forced.sum(), np.nan))[rows[:count]],
        **{name: values[:count] for name, values in fluxes.items()},
        forced=forced,
        flags=flags,
        **columns,
        news=news,
    )
    ranking = np.lexsort((np.where(forced, rows[:count], -table["significance"].value), forced))
    write_table(folder / FILES[1], table[ranking], recipe=key, filters=list(series.references))
    _write_controls(series, matrix, light, count, positions, fluxes, key)
    return {"ids": ids[ranking], "positions": positions[:count][ranking], "peak": peak[ranking]}


#: What `_describe` gives, and the type of each.
_KINDS: dict[str, type] = {
    "significance": float,
    "flags": np.int32,
    "brief": np.intp,
    "peak": np.intp,
    "brightened": bool,
    "points": np.int64,
    "chi2": float,
    "rms": float,
    "amplitude": float,
    "von_neumann": float,
    "peak_mjd": float,
    "period": float,
    "false_alarm_probability": float,
}


def _describe(curves: Curves, recent: np.ndarray) -> dict[str, Any]:
    """A source has brightened if a recent point is three sigma above every earlier one."""
    error = 1 / np.sqrt(np.where(curves.weight > 0, curves.weight, np.nan))
    highest = np.max(curves.change - error, axis=1, where=curves.good & ~recent, initial=-np.inf)
    lowest = np.max(curves.change - 4 * error, axis=1, where=curves.good & recent, initial=-np.inf)
    return {
        "significance": curves.significance,
        "flags": impostors.judge(curves),
        "brief": impostors.brief_peak(curves),
        "peak": curves.power.argmax(axis=1),
        "brightened": (lowest > highest) & np.isfinite(highest),
        **curves.figures(),
    }


def _reference_fluxes(series: Series, positions: Floats) -> dict[str, Floats]:
    tasks = (
        Task(partial(_deblend, one, series.config, positions)) for one in series.references.values()
    )
    columns: dict[str, Floats] = {}
    for name, result in zip(series.references, series.each("", tasks, 0), strict=True):
        columns |= {
            f"reference_flux_{name}": result["flux"],
            f"reference_err_{name}": result["error"],
        }
    return columns


def _deblend(reference: Product, config: Config, positions: Floats) -> Result:
    loaded = load_reference(reference, config)[0]
    flux, error = _core.deblend(loaded.frame, loaded.psf, positions).T
    return {"flux": flux, "error": error}


def _write_controls(
    series: Series,
    matrix: Matrix,
    light: Floats,
    count: int,
    positions: Floats,
    fluxes: dict[str, Floats],
    key: str,
) -> None:
    """The scatter of the control stars that are no variables, in each filter."""
    found: dict[str, list[Any]] = {
        name: [] for name in ("filter", "x", "y", "total_flux", "rms", "flux_err", "scatter")
    }
    for some, curves in matrix.blocks(light, start=count):
        for band, name in enumerate(series.references):
            good = (curves.flags == 0) & (curves.epochs.band == band)
            weight = np.where(good, curves.points.error**-2, 0.0)
            pulls = curves.centred(curves.points.flux, weight) * np.sqrt(weight)
            steady = (curves.significance < series.config.detection.threshold) & (
                good.sum(axis=1) >= 3
            )
            scatter = np.sqrt(ratio(np.sum(pulls**2, axis=1), good.sum(axis=1) - 1))
            error = np.sqrt(ratio(good.sum(axis=1), weight.sum(axis=1)))
            values = (
                np.full(len(good), name),
                *positions[some].T,
                fluxes[f"reference_flux_{name}"][some],
                scatter * error,
                error,
                scatter,
            )
            for column, own in zip(found.values(), values, strict=True):
                column.append(own[steady])
    table = table_of(**{name: np.concatenate(parts) for name, parts in found.items()})
    write_table(series.shop.folder / series.field / FILES[2], table, recipe=key)
