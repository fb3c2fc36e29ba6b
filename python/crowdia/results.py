"""An output folder, opened for reading."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from crowdia.errors import InputError
from crowdia.frame import Frame, Image, PathLike
from crowdia.io import products
from crowdia.io.lightcurves import LightCurves
from crowdia.io.tables import read_table, table_of

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.timeseries import TimeSeries
    from matplotlib.figure import Figure


class Stamps(NamedTuple):
    """Squares of pixels around a source at its most deviant epoch, in the reference's units."""

    reference: Image
    frame: Image
    #: NaN where it is not usable.
    difference: Image
    #: The input file of that epoch.
    file: str


class Field:
    """The results of one field.

    Attributes
    ----------
    name : str
    path : pathlib.Path
        Its folder.
    """

    def __init__(self, path: Path) -> None:
        self.name, self.path = path.name, path

    @cached_property
    def sources(self) -> Table:
        """The catalogue, most significant first."""
        return read_table(self.path / "sources.ecsv")

    @cached_property
    def epochs(self) -> Table:
        """A row for each epoch, with its quality and its depth."""
        return read_table(self.path / "epochs.ecsv")

    @cached_property
    def completeness(self) -> Table:
        """The share of artificial sources that were found, against their flux."""
        return read_table(self.path / "completeness.ecsv")

    @property
    def filters(self) -> list[str]:
        """The names of the filters."""
        return list(self.sources.meta["filters"])

    def reference(self, filter: str | None = None) -> Frame:
        """The reference of a filter; by default, of the first."""
        return products.read_frame(self.path / self._filter(filter) / "reference.fits")

    def _filter(self, name: str | None) -> str:
        if name is not None and name not in self.filters:
            raise InputError(f"{self.path}: no filter {name!r}; it has {', '.join(self.filters)}")
        return name or self.filters[0]

    def _row(self, source: int | str) -> int:
        column = self.sources["name" if isinstance(source, str) else "source_id"]
        rows = np.flatnonzero(column == source if len(column) else [])
        if not len(rows):
            raise InputError(f"{self.path}: no source {source!r}; see sources.ecsv")
        return int(rows[0])

    @cached_property
    def _curves(self) -> LightCurves:
        return LightCurves(self.path / "lightcurves.fits")

    @cached_property
    def _ranks(self) -> Any:
        return np.argsort(np.argsort(self.sources["source_id"].value))

    def _columns(self, source: int | str, zero_point: Any) -> dict[str, Any]:
        row = self._row(source)
        columns = self._curves.columns(int(self._ranks[row]))
        names = columns["filter"].tolist()
        own = {name: self.sources[f"reference_flux_{name}"][row] for name in self.filters}
        columns["total_flux"] = total = columns["flux"] + np.array([own[name] for name in names])
        if zero_point is not None:
            zero = (
                [zero_point.get(n, np.nan) for n in names]
                if hasattr(zero_point, "get")
                else zero_point
            )
            positive = np.where(total > 0, total, np.nan)
            columns["mag"] = zero - 2.5 * np.log10(positive)
            columns["mag_err"] = 2.5 / np.log(10) * columns["flux_err"] / positive
        return columns

    def _points(self, source: int | str, filter: str | None, zero_point: Any) -> Table:
        table = table_of(**self._columns(source, zero_point))
        table.meta = {"field": self.name, "name": str(self.sources["name"][self._row(source)])}
        return table if filter is None else table[table["filter"] == self._filter(filter)]

    def light_curve(
        self,
        source: int | str,
        *,
        filter: str | None = None,
        zero_point: float | dict[str, float] | None = None,
    ) -> TimeSeries:
        """The light curve of one source. No other is read.

        Parameters
        ----------
        source
            Its ``source_id`` or its ``name``.
        filter
            Only the epochs of this filter. By default, all.
        zero_point
            The magnitude of one count of the reference, or one for each filter.

        Returns
        -------
        astropy.timeseries.TimeSeries
            With ``time`` at mid-exposure in UTC, the columns of ``lightcurves.fits``,
            ``total_flux``, and with a zero point ``mag`` and ``mag_err``. Flagged points are
            included; those of frames without a time have a masked one.
        """
        from astropy.time import Time
        from astropy.timeseries import TimeSeries

        table = self._points(source, filter, zero_point)
        mjd = table["mjd"].value
        values = (
            mjd if np.isfinite(mjd).all() else np.ma.array(np.nan_to_num(mjd), mask=np.isnan(mjd))
        )
        return TimeSeries(table, time=Time(values, format="mjd", scale="utc"), meta=table.meta)

    @cached_property
    def _stamps(self) -> tuple[Any, Any]:
        file = products.open_product(self.path / "stamps.fits")
        return products.array_of(file, "SOURCES"), products.array_of(file, "STAMPS")

    def stamps(self, source: int | str) -> Stamps:
        """The reference, the frame and the difference around a source (a number or a name)."""
        row = self._row(source)
        epoch, (reference, frame, difference) = self._stamps[0][row, 1], self._stamps[1][row]
        return Stamps(reference, frame, difference, str(self.epochs["file"][epoch]))

    def plot(
        self,
        source: int | str,
        *,
        zero_point: float | dict[str, float] | None = None,
        fold: bool = False,
    ) -> Figure:
        """A figure of a source's good points and its stamps.

        Parameters
        ----------
        source, zero_point
            As for `light_curve`. With a zero point, magnitudes are shown.
        fold
            Whether time is folded on the source's period.
        """
        from crowdia.report.figures import source_figure

        period = float(self.sources["period"][self._row(source)]) if fold else None
        return source_figure(self._points(source, None, zero_point), self.stamps(source), period)

    def __repr__(self) -> str:
        return f"<Field {self.name} with {len(self.sources)} sources>"


class Results:
    """What a run has written, as `crowdia.open` gives it.

    ``results["M31"]`` is a `Field`. Where there is only one, its `sources`, `light_curve`,
    `stamps` and `plot` can be used from here.

    Attributes
    ----------
    path : pathlib.Path
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        if not (self.path / "frames.ecsv").is_file():
            raise InputError(
                f"{path}: no finished output of crowdia; give the folder of `crowdia run -o`"
            )

    @cached_property
    def frames(self) -> Table:
        """A row for each input file, with its verdict and its quality."""
        return read_table(self.path / "frames.ecsv")

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The fields by name."""
        return {name: Field(self.path / name) for name in self.frames.meta["fields"]}

    def __getitem__(self, name: str | None) -> Field:
        if name is None and len(self.fields) == 1:
            return next(iter(self.fields.values()))
        if name not in self.fields:
            raise InputError(
                f"{self.path}: choose a field among {', '.join(self.fields) or 'none'}"
            )
        return self.fields[name]

    @property
    def sources(self) -> Table:
        """The catalogue. With several fields it is all of theirs, with a column ``field``."""
        if len(self.fields) <= 1:
            return self[None].sources
        from astropy.table import hstack, vstack

        tables = (
            hstack([table_of(field=np.full(len(one.sources), name)), one.sources])
            for name, one in self.fields.items()
        )
        return vstack(list(tables), metadata_conflicts="silent")

    def light_curve(
        self, source: int | str, *, field: str | None = None, **options: Any
    ) -> TimeSeries:
        """`Field.light_curve` of `field`, or of the only one."""
        return self[field].light_curve(source, **options)

    def stamps(self, source: int | str, *, field: str | None = None) -> Stamps:
        """`Field.stamps` of `field`, or of the only one."""
        return self[field].stamps(source)

    def plot(self, source: int | str, *, field: str | None = None, **options: Any) -> Figure:
        """`Field.plot` of `field`, or of the only one."""
        return self[field].plot(source, **options)

    def __repr__(self) -> str:
        return f"<Results in {self.path}: {', '.join(self.fields)}>"


def open(path: PathLike) -> Results:
    """Open the output folder of a run. It may have been moved, and its inputs may be gone.

    Raises
    ------
    InputError
        If the folder holds no finished run.
    """
    return Results(path)
