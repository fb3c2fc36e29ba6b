"""What the catalogue says of each source: its statistics, and what vets it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from crowdia.config.sections import Vetting
from crowdia.flags import SourceFlag
from crowdia.records import Epochs, Floats
from crowdia.stages.variability import neighbours
from crowdia.stages.variability.comparison import ComparisonStars
from crowdia.stages.variability.curves import Curves
from crowdia.stages.variability.neighbours import Sketches
from crowdia.stages.variability.null import Null
from crowdia.stages.variability.pixels import Pixels
from crowdia.stages.variability.search import Peaks
from crowdia.stages.variability.vetting import Columns, artefact_flags, with_marginal

T = TypeVar("T")

#: The columns that `_core.Vetting` has, and those that other sources give.
OF_CURVE = (
    *("shift", "widening", "widening_err", "deformation", "starlike", "seeing_share", "modulation"),
    *("confirmation", "brevity", "negative", "saturated", "usable"),
)
OF_OTHERS = ("pixel_chance", "echo", "mirror", "track_chance", "epoch_chance", "edge_share")
#: A source is brief if its ``brevity`` is above this.
BRIEF = 0.6
#: It lies on a star if its ``modulation`` is below this.
ON_STAR = 0.1
#: Noise makes a source's contrast in the maps higher than in its light curve by up to this.
DISAGREEMENT = 1.0


def joined(parts: Sequence[T], rows: Any = slice(None)) -> T:
    """These `rows` of records whose arrays have a row for each source, one after the other."""
    first = parts[0]
    if isinstance(first, dict):
        return cast(
            "T", {name: joined([cast("Any", one)[name] for one in parts], rows) for name in first}
        )
    if is_dataclass(first) and not isinstance(first, type):
        return replace(
            first,
            **{
                f.name: joined([getattr(one, f.name) for one in parts], rows) for f in fields(first)
            },
        )
    return cast("T", np.concatenate(cast("Any", parts))[rows])


def curve_columns(curves: Curves) -> dict[str, NDArray[Any]]:
    """The columns of sources.ecsv that describe each source's light curve, in their order."""
    statistics, periods = curves.statistics, curves.periods()
    return {
        "points": statistics.points,
        "chi2": statistics.chi2,
        "rms": statistics.rms,
        "amplitude": statistics.amplitude,
        "von_neumann": statistics.von_neumann,
        "peak_mjd": statistics.peak_mjd,
        "period": periods.period,
        "false_alarm_probability": periods.false_alarm_probability,
    }


@dataclass(frozen=True)
class Census:
    """What a field's sources are, as far as that bears on any one of them."""

    #: Those that are no artefacts, and the dips that stand for false rises.
    listed: Peaks
    dips: Peaks
    #: For each of the `_classes`.
    pixels: tuple[Pixels, ...]


def _classes(columns: Columns, peaks: Peaks) -> NDArray[np.int64]:
    """From 0 to 3. Hits are of one epoch, and noisy pixels fall on a star only by chance."""
    return np.asarray(peaks.single + 2 * (columns["modulation"] < ON_STAR))


def _pixel_chances(columns: Columns, peaks: Peaks, pixels: Sequence[Pixels]) -> Floats:
    chances = [own.chances(columns["widening"], columns["widening_err"]) for own in pixels]
    return np.asarray(np.choose(_classes(columns, peaks), chances))


@dataclass(frozen=True)
class Judge:
    """What the field as a whole brings to the vetting of a source."""

    stars: ComparisonStars
    null: Null
    epochs: Epochs
    #: For each filter, the starlight from which the maps are less precise than photometry.
    dazzling: Floats
    fwhm: float
    pixels: int
    cuts: Vetting
    threshold: float

    def columns(self, curves: Curves, peaks: Peaks, reference: tuple[Floats, Floats]) -> Columns:
        """What each source's own curve gives. `reference` has its fluxes and their errors, with a
        column for each filter. A contrast that is NaN is taken from the curve."""
        own, vetting = curves.significance, curves.vetting(*reference)
        scaled = curves.significance_at(self.stars.noise_scale(curves, peaks.positions, self.fwhm))
        in_maps = np.fmin(peaks.contrast, own + DISAGREEMENT)
        from_curve = np.isnan(peaks.contrast) | np.any(curves.starlight > self.dazzling, axis=1)
        return {
            "significance": own,
            "contrast": np.where(from_curve, scaled, in_maps * scaled / np.maximum(own, 1e-9)),
            "points": curves.statistics.points,
            **{name: getattr(vetting, name) for name in OF_CURVE},
            **{name: np.full(len(own), np.nan) for name in OF_OTHERS},
        }

    def artefacts(self, columns: Columns) -> NDArray[np.int32]:
        return artefact_flags(columns, self.cuts, self.threshold, self.epochs.observed)

    def flags_of_one_more(
        self, columns: Columns, peaks: Peaks, census: Census
    ) -> NDArray[np.int32]:
        """The flags that each source would get as the only addition to the field's."""
        flags = self.artefacts(
            {**columns, "pixel_chance": _pixel_chances(columns, peaks, census.pixels)}
        )
        ranked = replace(peaks, contrast=columns["contrast"])
        false = self.null.false_discovery(ranked, census.listed, census.dips, extra=1)
        return with_marginal(flags, false, self.cuts)


@dataclass(frozen=True)
class CurveSummary:
    """What is kept of light curves that are too many to hold. Each array has a row for a source."""

    #: Those of `Judge.columns`, and those of `curve_columns`.
    columns: dict[str, NDArray[Any]]
    described: dict[str, NDArray[Any]]
    #: Its most deviant epoch, and the number of the filter in which it varies most.
    peak: NDArray[np.int64]
    band: NDArray[np.int64]
    #: Whether a recent point is clearly above all earlier ones.
    brightened: NDArray[np.bool_]
    sketches: Sketches

    @classmethod
    def of(cls, curves: Curves, columns: Columns, recent: NDArray[np.bool_]) -> Self:
        return cls(
            dict(columns),
            curve_columns(curves),
            curves.statistics.peak_epoch,
            curves.statistics.band,
            curves.brightened(recent),
            Sketches.of(curves),
        )


def vetted(
    summary: CurveSummary, peaks: Peaks, found: NDArray[np.bool_], judge: Judge, at_edge: Floats
) -> tuple[Columns, Census]:
    """The columns, with what only the `found` sources together can tell, and with the flags.

    `at_edge` is the `neighbours.edge_starlight` of each.
    """
    columns = {name: one.copy() for name, one in summary.columns.items()}
    columns["edge_share"] = summary.sketches.flux / np.where(at_edge > 0, at_edge, np.nan)
    sketches, positions = joined([summary.sketches], found), peaks.positions
    columns["echo"][found], columns["mirror"][found], _ = neighbours.likeness(
        positions[found], sketches, judge.fwhm
    )
    brief, mjd = found & (columns["brevity"] > BRIEF), judge.epochs.mjd
    peak, flux = summary.peak[brief], summary.sketches.flux[brief]
    columns["track_chance"][brief] = neighbours.track_chances(
        positions[brief], peak, flux, mjd, judge.fwhm, judge.pixels
    )
    # In a series too short to confirm anything, every source is brief.
    lone = brief & np.isfinite(columns["confirmation"])
    columns["epoch_chance"][lone] = neighbours.epoch_chances(summary.peak[lone], len(mjd))
    members = (found & (_classes(columns, peaks) == number) for number in range(4))
    pixels = tuple(
        Pixels.among(columns["widening"][own], columns["widening_err"][own]) for own in members
    )
    columns["pixel_chance"][found] = _pixel_chances(columns, peaks, pixels)[found]
    flags, ranked = judge.artefacts(columns), replace(peaks, contrast=columns["contrast"])
    # A dip that no star can have, but that looks like one, stands for a false rise.
    dips = found & peaks.single & (flags & ~SourceFlag.SPIKE == SourceFlag.NEGATIVE)
    census = Census(joined([ranked], found & (flags == 0)), joined([ranked], dips), pixels)
    false = judge.null.false_discovery(ranked, census.listed, census.dips)
    columns["false_discovery"] = np.where(found, false, np.nan)
    return columns | {"flags": with_marginal(flags, columns["false_discovery"], judge.cuts)}, census
