"""An output folder, opened for reading."""

from __future__ import annotations

import os
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crowdia.errors import InputError
from crowdia.frame import Frame
from crowdia.io import moves
from crowdia.io.arguments import as_path
from crowdia.io.folder import FRAMES
from crowdia.io.tables.columns import table_of
from crowdia.io.tables.ecsv import read_table
from crowdia.products.curves import ZeroPoint, checked_filter, points_of, stamps_of
from crowdia.products.names import apart, numbered
from crowdia.products.verdict import RunVerdict, verdict_on
from crowdia.records import Image, PathLike
from crowdia.stages.stored import read_frame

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
        self.path = as_path(path)
        self.name = self.path.name

    @cached_property
    def sources(self) -> Table:
        """The catalogue, most significant first."""
        table = read_table(self.path / "sources.ecsv")
        # The first release gave its own names whatever names the user had given.
        if len(table):
            ours = table["name"] == numbered(table["source_id"], table["forced"])
            table["name"] = table["name"].copy(data=apart(table["name"], ours))
        return table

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
        """The reference frame, whose pixels all positions refer to.

        Parameters
        ----------
        filter
            By default, the first.
        """
        return read_frame(self.path / checked_filter(self, filter) / "reference.fits")

    def _row(self, source: int | str) -> int:
        if not isinstance(source, str | Real):
            raise InputError(f"the source is {source!r:.60}; give one source_id or name")
        column = self.sources["name" if isinstance(source, str) else "source_id"]
        rows = np.flatnonzero(column == source if len(column) else [])
        if not len(rows):
            raise InputError(f"{self.path}: no source {source!r}; see sources.ecsv")
        return int(rows[0])

    def light_curve(
        self,
        source: int | str,
        *,
        filter: str | None = None,
        zero_point: ZeroPoint = None,
    ) -> TimeSeries:
        """The light curve of one source. No other is read.

        Parameters
        ----------
        source
            Its ``source_id`` or its ``name``.
        filter
            Only the epochs of this filter. By default, all.
        zero_point
            The magnitude of one count of the reference, or one for each filter. By default,
            the run's ``photometry.zero_point``.

        Returns
        -------
        astropy.timeseries.TimeSeries
            With ``time`` at mid-exposure in UTC, the columns of ``lightcurves.fits``,
            ``total_flux``, and with a zero point ``mag`` and ``mag_err``. Flagged points are
            included; those of frames without a time have a masked one. Where the total flux is
            not positive, the magnitude is NaN.

        Raises
        ------
        InputError
            If there is no such source or filter.
        """
        from astropy.time import Time
        from astropy.timeseries import TimeSeries

        row = self._row(source)
        table = points_of(self, [row], zero_point)
        if filter is not None:
            table = table[table["filter"] == checked_filter(self, filter)]
        mjd = table["mjd"].value
        values = (
            mjd if np.isfinite(mjd).all() else np.ma.array(np.nan_to_num(mjd), mask=np.isnan(mjd))
        )
        meta = {"field": self.name, "name": str(self.sources["name"][row])}
        return TimeSeries(table, time=Time(values, format="mjd", scale="utc"), meta=meta)

    def stamps(self, source: int | str) -> Stamps:
        """The pixels around a source at its most deviant epoch.

        Parameters
        ----------
        source
            Its ``source_id`` or its ``name``.

        Returns
        -------
        Stamps
            A named tuple of the arrays ``reference``, ``frame`` and ``difference``, and the
            ``file`` of that epoch.
        """
        (epoch,), ((reference, frame, difference),) = stamps_of(self, [self._row(source)])
        return Stamps(reference, frame, difference, str(self.epochs["file"][epoch]))

    def plot(
        self,
        source: int | str,
        *,
        zero_point: ZeroPoint = None,
        fold: bool = False,
    ) -> Figure:
        """A figure of a source's good points and its stamps.

        Parameters
        ----------
        source, zero_point
            As for `light_curve`. With a zero point, magnitudes are shown.
        fold
            Whether time is folded on the source's period.

        Returns
        -------
        matplotlib.figure.Figure
            It is not known to pyplot; ``savefig`` writes it.

        Raises
        ------
        InputError
            If there is no such source, or no period to fold on.
        """
        from crowdia.products.figures import source_figure

        row = self._row(source)
        name, period = str(self.sources["name"][row]), float(self.sources["period"][row])
        if fold and not period > 0:
            raise InputError(f"{self.path}: {name} has no period; plot it without fold")
        points = points_of(self, [row], zero_point)
        _, (stamps,) = stamps_of(self, [row])
        return source_figure(name, points, stamps, period if fold else None)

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
        self.path = as_path(path).absolute()
        if os.path.isdir(self.path):  # noqa: PTH112
            # A run may have been killed while it gave its files their names.
            moves.carry_out(self.path)
        if not os.path.isfile(self.path / FRAMES):  # noqa: PTH113
            raise InputError(
                f"{path}: no finished output of crowdia; give the folder of `crowdia run -o`"
            )

    @cached_property
    def frames(self) -> Table:
        """A row for each input file, with its verdict and its quality."""
        return read_table(self.path / FRAMES)

    @cached_property
    def fields(self) -> dict[str, Field]:
        """The fields by name."""
        return {name: Field(self.path / name) for name in self.frames.meta["fields"]}

    @cached_property
    def verdict(self) -> RunVerdict:
        """Whether the results can be trusted: a named tuple of ``trusted``, a ``headline``, and
        the ``warnings``, each with its likely cause and the mend."""
        return verdict_on(self.frames, list(self.fields.values()))

    def __getitem__(self, name: str | None) -> Field:
        if name is None and len(self.fields) == 1:
            return next(iter(self.fields.values()))
        if not self.fields:
            raise InputError(f"{self.path}: holds no sources or light curves; use `crowdia run`")
        if not isinstance(name, str) or name not in self.fields:
            raise InputError(f"{self.path}: choose a field among {', '.join(self.fields)}")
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
        self,
        source: int | str,
        *,
        field: str | None = None,
        filter: str | None = None,
        zero_point: ZeroPoint = None,
    ) -> TimeSeries:
        """The light curve of one source, as an ``astropy.timeseries.TimeSeries``.

        Parameters
        ----------
        source, filter, zero_point
            As for `Field.light_curve`.
        field
            Needed if there are several.
        """
        return self[field].light_curve(source, filter=filter, zero_point=zero_point)

    def stamps(self, source: int | str, *, field: str | None = None) -> Stamps:
        """The reference, the frame and the difference around a source.

        Parameters
        ----------
        source
            As for `Field.stamps`.
        field
            Needed if there are several.
        """
        return self[field].stamps(source)

    def plot(
        self,
        source: int | str,
        *,
        field: str | None = None,
        zero_point: ZeroPoint = None,
        fold: bool = False,
    ) -> Figure:
        """A matplotlib figure of a source's good points and its stamps.

        Parameters
        ----------
        source, zero_point, fold
            As for `Field.plot`.
        field
            Needed if there are several.
        """
        return self[field].plot(source, zero_point=zero_point, fold=fold)

    def __repr__(self) -> str:
        return f"<Results in {self.path}: {', '.join(self.fields)}>"


def open(path: PathLike) -> Results:
    """Open the output folder of a run. It may have been moved, and its inputs may be gone.

    Parameters
    ----------
    path
        The folder. Its files are read when they are first needed.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the folder holds no finished run.
    """
    return Results(path)
