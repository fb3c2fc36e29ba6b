"""What light curves say: how significant, how large and how periodic the variation is.

The formulae are in rust/core/src/variability/curve/ and period.rs, and that of `flux_err` is in
rust/core/src/photometry/errors.rs.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.records import Epochs, Floats, Points


def tests_of(epochs: Epochs) -> _core.Tests:
    """The tests of variability that these epochs allow. Their templates take a while to make."""
    *arrays, anchors = vars(epochs).values()
    return _tests(tuple((one.dtype.str, one.tobytes()) for one in arrays), anchors)


@lru_cache(maxsize=1)
def _tests(arrays: tuple[tuple[str, bytes], ...], anchors: int) -> _core.Tests:
    values: list[Any] = [*(np.frombuffer(data, kind) for kind, data in arrays), anchors]
    return _core.Tests(Epochs(*values))


@dataclass(frozen=True)
class Curves:
    """Light curves, with a row for each source and a column for each epoch."""

    points: Points
    epochs: Epochs
    #: The reference's starlight at each source, with a column for each filter.
    starlight: Floats
    #: The time of each epoch at the barycentre, if the field's direction is known.
    bjd: Floats | None = None

    @cached_property
    def _native(self) -> _core.Curves:
        return _core.Curves(self.points, tests_of(self.epochs), self.starlight)

    @cached_property
    def weighted(self) -> _core.WeightedCurves:
        """The points as the tests of variability see them."""
        return self._native.weighted()

    @property
    def flags(self) -> NDArray[np.int16]:
        """The `PointFlag` bits of each point."""
        return self.weighted.flags

    @property
    def error(self) -> Floats:
        """Each point's ``flux_err``: that of its fit, with its epoch's measured excess."""
        return self.weighted.flux_err

    def whole_error(self) -> Floats:
        """Of the observed points: `error`, with the noise of their filter's template."""
        epochs, error = self.epochs, self.error[:, : self.epochs.observed].copy()
        for anchor in range(epochs.observed, len(epochs.mjd)):
            noise = np.hypot(self.points.error[:, anchor, None], epochs.added[anchor])
            own = epochs.band[: epochs.observed] == epochs.band[anchor]
            error[:, own] = np.hypot(error[:, own], np.nan_to_num(noise))
        return error

    @cached_property
    def pulls(self) -> Floats:
        """Each tested point's change over its error, and zero for the others."""
        return np.asarray(self.weighted.change * np.sqrt(self.weighted.weight))

    @cached_property
    def significance(self) -> Floats:
        """In sigma: that of the best of the tests."""
        return self.significance_at(np.ones(len(self.starlight)))

    def significance_at(self, scale: Floats) -> Floats:
        """The same, if the noise of each curve is this many times its errors."""
        return self._native.significance(scale)

    def offsets(self) -> Floats:
        """Rows of how far in x and y the varying light lies from the position, and the error."""
        return self._native.offsets()

    def vetting(self, flux: Floats, error: Floats) -> _core.Vetting:
        """`flux` and its `error` are those in the reference, with a column for each filter."""
        return self._native.vetting(flux, error)

    def brightened(self, recent: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether a `recent` point is clearly above all earlier ones in its filter."""
        return self._native.brightened(recent)

    @cached_property
    def statistics(self) -> _core.CurveStatistics:
        """The columns of the catalogue that describe the variation."""
        return self._native.statistics()

    def scatter(self, band: int) -> _core.Scatter:
        """How each source scatters in the filter of this number, against its errors."""
        return self._native.scatter(band)

    def periods(self) -> _core.Periods:
        """The highest peak of each curve's Lomb-Scargle periodogram, in `bjd` if there is one."""
        return self._native.periods(self.epochs.mjd if self.bjd is None else self.bjd)
