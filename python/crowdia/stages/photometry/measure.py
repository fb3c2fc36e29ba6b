"""PSF photometry at known positions."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.errors import InputError, needing_memory
from crowdia.frame import require_frame
from crowdia.io.tables.columns import table_of
from crowdia.records import Floats, Points
from crowdia.stages.difference.subtract import Difference, record_of

if TYPE_CHECKING:
    from astropy.table import Table

#: The fields of `Points` in the order in which they are stored, which never changes.
_STORED = (
    "flux",
    "error",
    "chi2",
    "coverage",
    "pixel_flags",
    "shift_x",
    "shift_x_error",
    "shift_y",
    "shift_y_error",
    "widening",
    "widening_error",
)
COLUMNS = len(_STORED)


@needing_memory()
def measure(difference: Difference, positions: Any, *, config: ConfigLike = None) -> Table:
    """Fit the PSF at each position. Positions that are near each other are fitted together.

    Parameters
    ----------
    difference
        From `subtract`.
    positions
        Pairs (x, y), or a table with the columns ``x`` and ``y``.
    config
        Settings, of which ``photometry.chi_scaling`` counts.

    Returns
    -------
    astropy.table.Table
        A row for each position: ``x``, ``y``, ``flux`` (the difference from the reference, in
        its units), ``flux_err`` (from the frame's noise), ``reference_err`` (from the reference's,
        which is the same in every epoch), ``chi2`` and ``flags`` (`PointFlag` bits). A position
        without data has NaN and a flag.
    """
    at, scaled = as_positions(positions), load_config(config).photometry.chi_scaling
    points = measure_points(require_difference(difference), at, at, chi_scaling=scaled)
    return table_of(
        x=at[:, 0],
        y=at[:, 1],
        flux=points.flux,
        flux_err=points.error,
        reference_err=points.error * np.sqrt(record_of(difference).noise.reference_share),
        chi2=points.chi2,
        flags=point_flags(points),
    )


def measure_points(
    difference: Difference, positions: Floats, neighbours: Floats, *, chi_scaling: bool = False
) -> Points:
    """The fit at each of `positions`, together with those of `neighbours` that are near it.

    With `chi_scaling` it is a plain fit, whose errors are multiplied by the root of its reduced
    chi-square and by that of the PSF's.
    """
    record = record_of(difference)
    if chi_scaling:
        record = replace(record, mismatch=None)
    points = _core.measure(record, positions, neighbours)
    if chi_scaling:
        return replace(points, error=points.error * np.sqrt(points.chi2 * record.psf.chi2))
    return points


def pack_points(points: Points) -> NDArray[np.float32]:
    """As measurements are stored: the `COLUMNS` fields along a last axis, in single precision."""
    return np.stack([getattr(points, name) for name in _STORED], axis=-1, dtype=np.float32)


def unpack_points(packed: NDArray[np.float32]) -> Points:
    """The inverse of `pack_points`, for any number of axes before the last."""
    fields: dict[str, Any] = {
        name: packed[..., number].astype(np.uint16 if name == "pixel_flags" else float, order="C")
        for number, name in enumerate(_STORED)
    }
    return Points(**fields)


def point_flags(points: Points) -> NDArray[np.int16]:
    """The `PointFlag` bits, for sources without light in the reference."""
    return _core.point_flags(points).reshape(points.flux.shape)


def require_difference(value: object) -> Difference:
    if not isinstance(value, Difference):
        raise InputError(f"a {type(value).__name__} is no difference; use crowdia.subtract")
    require_frame(value.frame, "the difference")
    return value


def as_positions(positions: Any) -> Floats:
    try:
        names = getattr(getattr(positions, "dtype", None), "names", None)
        if names or hasattr(positions, "keys"):
            positions = np.ma.column_stack([positions["x"], positions["y"]])
        array: Floats = np.array(np.ma.array(positions, float).filled(np.nan))
        if array.size and array.shape[-1] != 2:
            raise ValueError(f"their shape is {array.shape}")
        return array.reshape(-1, 2)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"give positions as pairs (x, y), or columns x and y ({error})") from None
