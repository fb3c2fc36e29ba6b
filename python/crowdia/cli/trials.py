"""The commands that work on simulated frames."""

import filecmp
import logging
import math
import os
import tempfile
from enum import StrEnum
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from crowdia.cli import options as o
from crowdia.cli.console import progress, say, show_table
from crowdia.errors import OutputError
from crowdia.io.atomic import cannot_write, writing
from crowdia.io.authorship import is_own

TRUTH = "truth.ecsv"


def _require_own(folder: Path, mark: str | None = None) -> None:
    """Refuse a folder that holds anything, unless the same command has left its `mark` there."""
    try:
        used = folder.is_file() or (folder.is_dir() and any(folder.iterdir()))
    except OSError as error:
        raise cannot_write(folder, error) from None
    if used and not (mark and is_own(folder / mark)):
        raise OutputError(f"{folder}: not empty; choose a new or empty folder")


def _place(made: Path, folder: Path) -> None:
    """Copy the demo's files. A folder is the demo's only if it has its frames, byte for byte."""
    names = [path.relative_to(made) for path in (*sorted(made.glob("raw/*")), made / TRUTH)]
    try:
        there = [name for name in names if os.path.lexists(folder / name)]
        if not there:
            _require_own(folder)
        for name in there:
            same = filecmp.cmp(made / name, folder / name, shallow=False)
            if not same and not (name.name == TRUTH and there == names and is_own(folder / name)):
                cause = "not the demo's, and would be overwritten; choose a new or empty folder"
                raise OutputError(cause, path=folder / name)
        for name in names:
            if name not in there:
                with writing(folder / name) as stream:
                    stream.write((made / name).read_bytes())
    except OSError as error:
        raise cannot_write(error.filename or folder, error) from None


class Scene(StrEnum):
    BULGE = "bulge"
    M31 = "m31"


def demo(
    output: o.Folder = Path("crowdia-demo"),
    jobs: o.Jobs = None,
    scene: Annotated[
        Scene, Option(help="24 variables on a bulge, or one in every 160 pixels as in M31.")
    ] = Scene.BULGE,
) -> None:
    """Simulate a crowded campaign, run it, and print what was recovered."""
    from crowdia.pipeline.run import run
    from crowdia.products.demo_figure import demo_figure
    from crowdia.products.figures import save
    from crowdia.simulate.campaign import Campaign, match
    from crowdia.simulate.scenes import M31

    logging.getLogger("crowdia").setLevel(logging.ERROR)
    with progress() as shown:
        with tempfile.TemporaryDirectory() as made:
            truth = (M31() if scene == Scene.M31 else Campaign()).write(Path(made), shown)
            _place(Path(made), output)
        config = {"reference.grid": output / truth.meta["grid"]}
        results = run(output / "raw", output / "out", config=config, jobs=jobs, progress=shown)
    sources, truth = results.sources, truth[truth["peak_sigma"].argsort()[::-1]]
    rows = match(truth, sources)
    unflagged = {source.index for source in sources if source["flags"] == 0}
    show = _show_counts if scene == Scene.M31 else _show_each
    show(truth, sources, rows, unflagged)
    rows[[row not in unflagged for row in rows]] = -1
    false = len(unflagged - set(rows))
    say(f"Recovered {sum(rows >= 0)} of {len(truth)} injected variables, with {false} false ones.")
    save(demo_figure(results[None], truth, rows), output / "lightcurves.png")
    say(f"Light curves: {output / 'lightcurves.png'}")
    say(f"Report:       {output / 'out' / 'report.html'}")


def _show_each(truth: Any, sources: Any, rows: Any, unflagged: set[int]) -> None:
    lines = []
    for true, row in zip(truth, rows, strict=True):
        found = ("not found", "", "")
        if row >= 0:
            source = sources[row]
            apart = abs(complex(source["x"] - true["x"], source["y"] - true["y"]))
            found = (
                source["name"] if row in unflagged else f"only flagged ({source['name']})",
                f"{apart:.2f}",
                f"{source['significance']:.1f}",
            )
        lines.append(
            (
                true["kind"],
                f"{true['x']:.1f}",
                f"{true['y']:.1f}",
                f"{true['peak_sigma']:.1f}",
                *found,
            )
        )
    show_table(
        ("injected", "x", "y", "peak/sigma", "recovered", "off by/px", "significance"), lines
    )


def _show_counts(truth: Any, _sources: Any, rows: Any, unflagged: set[int]) -> None:
    """By the root of each true curve's chi-square, at the photon limit."""
    lines, strength = [], truth["signal_to_noise"]
    for low, high in pairwise((0, 5, 6, 8, 10, 20, math.inf)):
        own = rows[(strength > low) & (strength <= high)].tolist()
        label = f"{low} to {high}" if high < math.inf else f"over {low}"
        lines.append((label, str(len(own)), str(sum(row in unflagged for row in own))))
    show_table(("signal to noise", "injected", "recovered"), lines)


def simulate(
    output: o.Folder,
    size: Annotated[int, Option(min=96, max=8192, help="The side of the frames in pixels.")] = 384,
    epochs: Annotated[int, Option(min=1, help="The number of science frames.")] = 24,
    nights: Annotated[int, Option(min=1, help="The number of nights.")] = 4,
    variables: Annotated[int, Option(min=0, help="The number of variable stars.")] = 24,
    seed: o.Seed = 1,
    supernova: Annotated[
        bool,
        Option("--supernova", help="A supernova among 14 stars, and another telescope's template."),
    ] = False,
) -> None:
    """Write raw frames of a crowded field, with a table of its true variables."""
    from crowdia.simulate.campaign import Campaign
    from crowdia.simulate.supernova import Supernova

    _require_own(output)
    with progress() as shown:
        scene = Supernova if supernova else Campaign
        truth = scene(size, epochs, nights, variables, seed).write(output, shown)
    say(f"The frames are in {output / 'raw'}. The positions in {output / TRUTH} hold for:")
    template = f" --template {output / 'template.fits'}" if supernova else ""
    say(f"crowdia run {output / 'raw'} -o OUT --grid {output / truth.meta['grid']}{template}")


def validate(
    output: o.Folder = Path("crowdia-validation"),
    size: Annotated[
        int, Option(min=256, max=4096, help="The side of the frames in pixels.")
    ] = 1024,
    seed: o.Seed = 1,
) -> None:
    """Rerun the tests of Goessl & Riffeser (2002) on simulated frames, beside their figures."""
    from crowdia.validate import validate

    _require_own(output, "validation.ecsv")
    with progress() as shown:
        sections = validate(output, size, seed, shown)
    for section in sections:
        say(section.title)
        show_table(section.heads, section.rows)
        say()
    say(f"Plots: {output / 'validation.png'}")
