"""The last step of a field, which writes the quality and the depth of its epochs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.keys import digest
from crowdia.engine.steps import step
from crowdia.ingest.plan import Note
from crowdia.io.tables.columns import table_of
from crowdia.io.tables.ecsv import write_table
from crowdia.pipeline.completeness import Completeness
from crowdia.pipeline.lightcurves import SourceTables, Stamps
from crowdia.pipeline.series import Series
from crowdia.pipeline.subtract import Epoch
from crowdia.pipeline.templates import TemplateReferences
from crowdia.products.frames import Verdicts
from crowdia.products.magnitudes import magnitude
from crowdia.stages.difference.quality import PULL_EDGES
from crowdia.stages.photometry.excess import EpochNoise


@dataclass(frozen=True)
class FieldProducts:
    name: str
    #: Stands for all its tables.
    key: str


@step(
    version=1,
    settings=("photometry.zero_point",),
    writes=("{field}/epochs.ecsv", "{field}/pulls.ecsv"),
)
def write_epochs(
    context: Context,
    series: Series,
    tables: SourceTables,
    stamps: Stamps,
    completeness: Completeness,
    templates: TemplateReferences,
    verdicts: Verdicts,
) -> FieldProducts:
    _note_single_epochs(series, verdicts)
    zero_point = context.config.photometry.zero_point
    rows = [_row(epoch, series.noise[epoch], zero_point) for epoch in series.observed]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    pulls = np.sum([epoch.result.pulls for epoch in series.observed], axis=0)
    grid: dict[str, Any] = {
        "grid": series.grid.frame.file.label,
        "grid_offset": list(series.grid.grid.offset),
    }
    grid |= _templates(series, templates)
    key, files = (
        context.key(columns=columns, pulls=pulls, **grid),
        context.files(field=series.field.name),
    )

    def write() -> None:
        epochs_file, pulls_file = context.targets(key.digest, field=series.field.name)
        write_table(epochs_file, table_of(**columns), key=key.digest, **grid)
        centres = 0.5 * (PULL_EDGES[1:] + PULL_EDGES[:-1])
        write_table(pulls_file, table_of(pull=centres.round(2), pixels=pulls), key=key.digest)

    written = [tables, stamps, completeness, context.write(files[0], key, files, write)]
    return FieldProducts(series.field.name, digest(written=written))


def _templates(series: Series, templates: TemplateReferences) -> dict[str, Any]:
    """What the table's header says of each filter's template, if there is any."""
    found = {
        epoch.filter: {
            "file": templates.filters[epoch.filter].path.name,
            "stars": templates.filters[epoch.filter].placed.stars,
            "flux_err": series.noise[epoch].limit(1),
            "excess_factor": series.noise[epoch].excess.factor,
            "excess_fraction": series.noise[epoch].fraction,
        }
        for epoch in series.epochs
        if epoch.anchor
    }
    return {"templates": found} if found else {}


def _note_single_epochs(series: Series, verdicts: Verdicts) -> None:
    """The only epoch of a filter is its own reference, and its difference is empty."""
    counts = Counter(epoch.filter for epoch in series.epochs)
    for epoch in (epoch for epoch in series.epochs if counts[epoch.filter] == 1):
        text = "nothing was compared: it is the only epoch of its field and filter"
        for file in epoch.files:
            verdicts.note(file, Note(text))


def _row(
    epoch: Epoch, noise: EpochNoise, zero_point: float | Mapping[str, float] | None
) -> dict[str, Any]:
    """The columns of epochs.ecsv, in their order."""
    result = epoch.result
    row = {
        "file": epoch.files[0].label,
        "filter": epoch.filter,
        "mjd": epoch.mjd,
        "frames": len(epoch.files),
        "difference": epoch.name if epoch.difference.storage.differences else "",
        "flux_scale": result.flux_scale,
        "fwhm": result.fwhm,
        "blur": result.blur,
        "trails": float(result.trails),
        "pixel_scatter": result.pixel_scatter,
        "outliers": result.outliers,
        "photon_err": result.photon_err,
        "excess_factor": noise.excess.factor,
        "excess_fraction": noise.excess.fraction,
        "excess_err": noise.added,
        "limit_3sigma": noise.limit(3),
        "limit_5sigma": noise.limit(5),
    }
    if zero_point is not None:
        zero = (
            zero_point.get(epoch.filter, np.nan) if isinstance(zero_point, Mapping) else zero_point
        )
        row |= {f"limit_{n}sigma_mag": float(magnitude(noise.limit(n), zero)) for n in (3, 5)}
    return row
