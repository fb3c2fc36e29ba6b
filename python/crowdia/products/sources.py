"""A field's tables of sources: lightcurves.fits, sources.ecsv and constant_stars.ecsv."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from crowdia.flags import PointFlag
from crowdia.io.headers.timing import bjd_tdb
from crowdia.io.tables import lightcurves
from crowdia.io.tables.columns import table_of
from crowdia.io.tables.ecsv import write_table
from crowdia.records import Floats
from crowdia.stages.variability.curves import Curves
from crowdia.stages.variability.search import Peaks
from crowdia.stages.variability.sources import OF_CURVE, OF_OTHERS, CurveSummary
from crowdia.stages.variability.vetting import Columns

#: The curves of a few sources at a time, with their rows.
CurveBlocks: TypeAlias = Iterable[tuple[slice, Curves]]
#: A comparison star's scatter needs this many points.
FEWEST_POINTS = 3


@dataclass(frozen=True)
class EpochLabels:
    """For each epoch: its first file, its filter, its time, and its pointing in ra and dec."""

    files: Sequence[str]
    filters: Sequence[str]
    mjd: Floats
    pointings: Floats

    @property
    def pointing(self) -> Floats:
        """The first that a header gives, as one row."""
        return self.pointings[[np.isfinite(self.pointings).all(axis=1).argmax()]]


@dataclass(frozen=True)
class ReferenceFlux:
    """Of some positions in the reference of one filter."""

    flux: Floats
    error: Floats


@dataclass(frozen=True)
class SourceList:
    """The sources in the order of their numbers."""

    ids: NDArray[np.int64]
    names: NDArray[np.str_]
    #: A forced position has no contrast.
    peaks: Peaks
    #: Rows of ra and dec, if there is a WCS.
    coordinates: Floats | None
    forced: NDArray[np.bool_]
    #: Their places in the catalogue, which has forced positions in the order of the user's file.
    places: NDArray[np.intp]
    #: Whether the frames that were added last have brought it.
    new: NDArray[np.bool_]

    def ranking(self, significance: Floats) -> NDArray[np.intp]:
        """The most significant first, and then the forced positions."""
        return np.lexsort((np.where(self.forced, self.places, -significance), self.forced))


def write_light_curves(
    path: Path, sources: SourceList, epochs: EpochLabels, blocks: CurveBlocks, key: str
) -> CurveBlocks:
    """Write the curves, and pass each block on, so that they are read only once."""
    # Without a WCS, the barycentric times are those of the first pointing that a header gives.
    pointing, barycentre = epochs.pointing, bjd_tdb(epochs.mjd)
    no_time = np.where(np.isnan(epochs.mjd), PointFlag.NO_TIME, 0)
    observed = np.s_[:, : len(epochs.mjd)]
    with lightcurves.writer(path, len(sources.ids), epochs.files, epochs.filters, key) as add:
        for rows, curves in blocks:
            add(
                source_id=sources.ids[rows, None],
                mjd=epochs.mjd,
                bjd_tdb=barycentre(
                    pointing if sources.coordinates is None else sources.coordinates[rows]
                ),
                flux=curves.points.flux[observed],
                flux_err=curves.whole_error(),
                chi2=curves.points.chi2[observed],
                flags=curves.flags[observed] | no_time,
            )
            yield rows, curves


def write_sources(
    path: Path,
    sources: SourceList,
    summary: CurveSummary,
    vetted: Columns,
    fluxes: Mapping[str, ReferenceFlux],
    key: str,
    dropped: int,
) -> None:
    """`fluxes` has those of each filter, with the sources in its first rows. `dropped` is the
    number of candidates that were not measured."""
    columns: dict[str, Any] = {
        "source_id": sources.ids,
        "name": sources.names,
        "x": sources.peaks.positions[:, 0],
        "y": sources.peaks.positions[:, 1],
    }
    if sources.coordinates is not None:
        columns["ra"], columns["dec"] = sources.coordinates.T
    columns |= {
        "significance": vetted["significance"],
        "contrast": np.where(sources.forced, np.nan, vetted["contrast"]),
    }
    for name, own in fluxes.items():
        columns[f"reference_flux_{name}"] = own.flux[: len(sources.ids)]
        columns[f"reference_err_{name}"] = own.error[: len(sources.ids)]
    columns |= {"forced": sources.forced, "flags": vetted["flags"], **summary.described}
    columns["news"] = np.where(sources.new, "new", np.where(summary.brightened, "brightened", ""))
    columns["peak_filter"] = np.array(list(fluxes))[summary.band]
    columns |= {name: vetted[name] for name in ("false_discovery", *OF_CURVE, *OF_OTHERS)}
    table = table_of(**columns)[sources.ranking(vetted["significance"])]
    write_table(
        path, table, key=key, filters=list(fluxes), **({"dropped": dropped} if dropped else {})
    )


def write_constant_stars(
    path: Path,
    blocks: CurveBlocks,
    positions: Floats,
    fluxes: Mapping[str, ReferenceFlux],
    threshold: float,
    key: str,
) -> None:
    """The scatter in each filter of the comparison stars that vary by under `threshold` sigma."""
    found = defaultdict(list)
    for rows, curves in blocks:
        for band, (name, own) in enumerate(fluxes.items()):
            scatter = curves.scatter(band)
            columns = {
                "filter": np.full(len(scatter.points), name),
                "x": positions[rows, 0],
                "y": positions[rows, 1],
                "total_flux": own.flux[rows],
                "rms": scatter.rms,
                "flux_err": scatter.flux_err,
                "photon_err": scatter.photon_err,
                "scatter": scatter.scatter,
            }
            constant = (curves.significance < threshold) & (scatter.points >= FEWEST_POINTS)
            for column, values in columns.items():
                found[column].append(values[constant])
    table = table_of(**{name: np.concatenate(parts) for name, parts in found.items()})
    write_table(path, table, key=key)
