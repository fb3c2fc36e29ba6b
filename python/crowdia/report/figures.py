"""Figures by matplotlib. None touches pyplot, so they need no display."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crowdia.flags import PointFlag
from crowdia.io.atomic import writing

if TYPE_CHECKING:
    from astropy.table import Table

    from crowdia.results import Field, Stamps


def save(figure: Figure, path: Path) -> None:
    with writing(path) as stream:
        figure.savefig(stream, format="png", dpi=90)


def _curve(axes: Axes, points: Table, period: float | None = None) -> float:
    """Draw the good points of each filter, and give the MJD from which time is counted."""
    timed = bool(np.isfinite(points["mjd"]).any())
    start = float(np.floor(np.nanmin(points["mjd"]))) if timed else 0.0
    time = points["mjd"].value - start if timed else np.arange(len(points))
    column = "mag" if "mag" in points.colnames else "flux"
    for name in dict.fromkeys(points["filter"].tolist()):
        own = (points["filter"] == name) & (
            points["flags"].value & ~np.int16(PointFlag.NO_TIME) == 0
        )
        x = (time[own] / period) % 1 if period else time[own]
        axes.errorbar(
            x, points[column].value[own], points[f"{column}_err"].value[own], fmt=".", label=name
        )
    axes.set_xlabel(
        f"phase, for {period:.6g} d" if period else f"MJD - {start:.0f}" if timed else "epoch"
    )
    axes.set_ylabel("magnitude" if column == "mag" else "flux less the reference's [ADU]")
    axes.yaxis.set_inverted(column == "mag")
    return start


def source_figure(points: Table, stamps: Stamps, period: float | None) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    names = ("reference", "frame", "difference")
    axes = figure.subplot_mosaic([["curve", name] for name in names], width_ratios=[4, 1])
    _curve(axes["curve"], points, period)
    axes["curve"].set_title(points.meta["name"], parse_math=False)
    axes["curve"].legend()
    for name in names:
        axes[name].imshow(getattr(stamps, name), origin="lower", cmap="gray")
        axes[name].set(title=name, xticks=[], yticks=[])
    return figure


def demo_figure(field: Field, truth: Table, rows: Any) -> Figure:
    """The reference with its variables, and one curve of each kind against the truth."""
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    axes = figure.subplot_mosaic("Sab\nScd", width_ratios=[1.25, 1, 1])
    image, sources = field.reference().data, field.sources
    low, high = np.quantile(image, [0.01, 0.998])
    axes["S"].imshow(np.sqrt(np.clip(image, low, high) - low), origin="lower", cmap="gray")
    clean = sources[sources["flags"] == 0]
    axes["S"].scatter(clean["x"], clean["y"], s=110, facecolors="none", edgecolors="springgreen")
    axes["S"].set_title("reference, and the variables found")
    for key, kind in zip("abcd", dict.fromkeys(truth["kind"].tolist()), strict=False):
        same = np.flatnonzero((truth["kind"] == kind) & (rows >= 0))
        if not len(same):
            continue
        number = same[len(same) // 2]
        points = field._points(int(sources["source_id"][rows[number]]), None, None)
        start, good = _curve(axes[key], points), points["flags"] == 0
        true = np.interp(points["mjd"], truth.meta["mjd"], truth["flux"][number])
        # The reference has a flux scale and a zero of its own.
        line = np.polyfit(true[good], points["flux"][good], 1)
        axes[key].plot(
            points["mjd"].value - start, np.polyval(line, true), "_", color="C1", label="injected"
        )
        axes[key].set(title=f"{points.meta['name']}: {kind}", ylabel="flux [ADU]")
    axes["a"].legend(fontsize=8)
    return figure
