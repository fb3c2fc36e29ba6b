"""The output of a run, with the known stars placed on its grids."""

import shutil
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.table import Row, Table

import crowdia
from benches.real.truth import Truth

#: A source within this many pixels of a known star is that star: half a typical FWHM.
MATCH = 2.0


class UnmeasurableError(Exception):
    """The output does not hold what a figure needs."""


def command(*words: object) -> str | None:
    """Run the command line of the crowdia that is imported here. Gives the reason if it fails."""
    done = subprocess.run(
        [sys.executable, "-m", "crowdia", *map(str, words)], capture_output=True, text=True
    )
    if done.returncode == 0:
        return None
    lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
    return lines[-1].removeprefix("error: ")


def require(*words: object) -> None:
    if reason := command(*words):
        raise UnmeasurableError(f"crowdia {words[0]} failed: {reason}")


class Outcome:
    def __init__(self, truth: Truth, folder: Path) -> None:
        self.truth, self.results = truth, crowdia.open(folder)
        #: The longest series first.
        self.fields = sorted(self.results.fields.values(), key=lambda field: -len(field.epochs))

    def carry(self, grid: crowdia.Frame) -> dict[str, tuple[float, float]]:
        """The x and y of each known star in the pixels of `grid`."""
        transform = crowdia.register(crowdia.read(self.truth.folder / self.truth.pixels_of), grid)
        return {name: tuple(map(float, transform(*at))) for name, at in self.truth.stars.items()}

    @cached_property
    def places(self) -> dict[str, dict[str, tuple[float, float]]]:
        """The known stars in each field that can be registered with the frame of the truth."""
        places = {}
        for field in self.fields if self.truth.pixels_of else ():
            if field.epochs.meta.get("grid") == Path(self.truth.pixels_of).name:
                # The grid is that very frame's, perhaps widened, so the positions are exact.
                dx, dy = field.epochs.meta["grid_offset"]
                stars = self.truth.stars.items()
                places[field.name] = {name: (x + dx, y + dy) for name, (x, y) in stars}
                continue
            try:
                places[field.name] = self.carry(field.reference())
            except crowdia.FitError:
                continue
        return places

    @cached_property
    def field(self) -> crowdia.Field:
        """The longest series of the known stars."""
        for field in self.fields:
            if field.name in self.places:
                return field
        raise UnmeasurableError(f"no reference could be registered with {self.truth.pixels_of}")

    def source(self, star: str, field: crowdia.Field | None = None) -> Row | None:
        """The detection nearest to a known star, flagged or not."""
        field = field or self.field
        x, y = self.places[field.name][star]
        sources = field.sources[~field.sources["forced"]]
        distance = np.hypot(sources["x"].value - x, sources["y"].value - y)
        return sources[distance.argmin()] if np.any(distance <= MATCH) else None

    def _is_found(self, star: str, field: crowdia.Field) -> bool:
        source = self.source(star, field)
        return source is not None and source["flags"] == 0

    @cached_property
    def real(self) -> list[str]:
        """The known variable that each real, unflagged source is. Two fields may share one."""
        return [
            star
            for field in self.fields
            if field.name in self.places
            for star in self.truth.variables
            if self._is_found(star, field)
        ]

    @property
    def unflagged(self) -> int:
        tables = (field.sources for field in self.fields)
        return sum(int(np.sum((one["flags"] == 0) & ~one["forced"])) for one in tables)

    def curve(self, star: str) -> Table:
        """The light curve of a star's unflagged detection, or else its forced photometry."""
        if self._is_found(star, self.field):
            return self.field.light_curve(int(self.source(star)["source_id"]))
        return self._forced[star]

    @cached_property
    def _forced(self) -> dict[str, Table]:
        """The curves of the known stars without an unflagged detection, from a second pass.

        It runs on a copy, since a forced position changes the reference flux of its neighbours.
        """
        places = self.places[self.field.name]
        stars = [star for star in places if not self._is_found(star, self.field)]
        with tempfile.TemporaryDirectory() as folder:
            positions, copy = Path(folder) / "known.csv", Path(folder) / "out"
            rows = [(f"known {star}", *places[star]) for star in stars]
            Table(rows=rows, names=("name", "x", "y")).write(positions)
            shutil.copytree(self.results.path, copy)
            require("run", *self.truth.arguments, "-o", copy, "--positions", positions)
            field = crowdia.open(copy)[self.field.name]
            return {star: field.light_curve(f"known {star}") for star in stars}
