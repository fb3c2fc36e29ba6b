"""The commands on a whole campaign."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from crowdia.cli import options as o
from crowdia.cli.console import progress, say, show_table

if TYPE_CHECKING:
    from astropy.table import Table

    from crowdia.results import Results

Output = Annotated[Path, Argument(metavar="OUT", help="The output folder of a run.")]
#: The sources that are listed after a run.
SHOWN = 10


def run(
    inputs: o.Inputs,
    output: o.Folder,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    grid: Annotated[
        Path | None,
        Option(metavar="FRAME", help="The input file whose trimmed pixels all positions refer to."),
    ] = None,
    positions: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Also measure here: a table with x,y or ra,dec, and optionally name.",
        ),
    ] = None,
    jobs: o.Jobs = None,
    memory: o.Memory = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
    rebuild_reference: Annotated[
        bool, Option("--rebuild-reference", help="Choose the reference anew from all frames.")
    ] = False,
) -> None:
    """Reduce raw frames to variable sources and their light curves.

    Run it again to resume, to change a setting or to add frames: only what is stale is redone.
    """
    settings = o.settings(
        config, assignments, preset, gain, read_noise, saturation, grid, positions
    )
    from crowdia.campaign.run import run

    with progress() as shown:
        results = run(
            inputs,
            output,
            config=settings,
            jobs=jobs,
            memory=memory,
            scheduler=scheduler,
            rebuild_reference=rebuild_reference,
            progress=shown,
        )
    summarise(results)


def summarise(results: "Results") -> None:
    used = sum(results.frames["status"] == "used")
    say(f"{used} of {len(results.frames)} frames used; the results are in {results.path}")
    for name, field in results.fields.items():
        sources = field.sources[~field.sources["forced"].astype(bool)]
        clean = sources[sources["flags"] == 0]
        say(
            f"{name}: {len(clean)} variables and {len(sources) - len(clean)} flagged sources "
            f"in {len(field.epochs)} epochs"
        )
        _list(f"{name}: the most significant:", clean[:SHOWN])
    for name, field in results.fields.items():
        news = field.sources[field.sources["news"].astype(str) != ""]
        clean = news[news["flags"] == 0]
        _list(f"{name}: new or brightened in the frames added last:", clean)
        if flagged := len(news) - len(clean):
            say(f"{name}: new or brightened, but flagged: {flagged}; see `news` in sources.ecsv")


def _list(title: str, sources: "Table") -> None:
    forms = {"name": "", "x": ".2f", "y": ".2f", "significance": ".1f", "amplitude": ".4g"}
    forms |= {"news": ""} if any(sources["news"]) else {}
    if len(sources):
        say(title)
        show_table(list(forms), ([format(row[k], v) for k, v in forms.items()] for row in sources))


def inspect(
    inputs: o.Inputs,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
) -> None:
    """Show how each file is understood, and what `run` would do."""
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    from crowdia.campaign.inspection import inspect

    for line in inspect(inputs, settings):
        say(line)


def config(
    config: o.ConfigFile = None, assignments: o.Assignments = None, preset: o.Preset = None
) -> None:
    """Print every setting with its default, unit and meaning, as TOML."""
    settings = o.settings(config, assignments, preset)
    from crowdia.settings import to_toml

    print(to_toml(settings), end="")


def report(output: Output) -> None:
    """Write report.html again from the results of a run."""
    from crowdia.report import write_report
    from crowdia.results import Results

    say(str(write_report(Results(output))))


def export(
    output: Output,
    formats: Annotated[
        list[str] | None,
        Option(
            "--format",
            "-f",
            metavar="FORMAT",
            help="ecsv, csv, votable or ds9; may be repeated. By default, all.",
        ),
    ] = None,
    destination: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FOLDER", help="Where to write; by default OUT/export."),
    ] = None,
    sources: Annotated[
        list[int] | None,
        Option("--source", metavar="ID", help="Only this source; may be repeated."),
    ] = None,
    zero_point: Annotated[
        float | None, Option(metavar="MAG", help="Add magnitudes, with this one for one count.")
    ] = None,
) -> None:
    """Write sources and light curves as ECSV, CSV, VOTable and DS9 regions."""
    from crowdia.export import export
    from crowdia.results import Results

    for path in export(
        Results(output), destination or output / "export", formats, sources, zero_point
    ):
        say(str(path))
