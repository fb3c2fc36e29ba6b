"""The commands on a whole campaign."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from crowdia.cli import options as o
from crowdia.cli.console import progress, say, show_table

if TYPE_CHECKING:
    from crowdia.products.summary import Listed, Summary

Output = Annotated[Path, Argument(metavar="OUT", help="The output folder of a run.")]
#: The columns of a listed source, and how each is shown.
FORMS = {"name": "", "x": ".2f", "y": ".2f", "significance": ".1f", "amplitude": ".4g"}


def run(
    inputs: o.Inputs,
    output: o.Folder,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    grid: o.Grid = None,
    positions: o.Positions = None,
    jobs: o.Jobs = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
    rebuild_reference: o.RebuildReference = False,
    discard: o.Discard = False,
    templates: o.Templates = None,
    flux_scale: o.FluxScale = None,
) -> None:
    """Reduce raw frames to variable sources and their light curves.

    In an output that is there, only what is stale is redone. The settings are those given here;
    `crowdia update` goes on with the stored ones.
    """
    assignments = [*(assignments or ()), *o.of_reference(templates, flux_scale)]
    settings = o.settings(
        config, assignments, preset, gain, read_noise, saturation, grid, positions
    )
    from crowdia.pipeline.attempts import Resources
    from crowdia.pipeline.request import Request
    from crowdia.pipeline.run import reduce

    request = Request(tuple(inputs), rebuild_reference=rebuild_reference, discard=discard)
    with progress() as shown:
        summary = reduce(request, output, settings, Resources(jobs, memory, scheduler, shown))
    _show(summary, output.absolute())


def update(
    output: Output,
    inputs: Annotated[
        list[Path] | None,
        Argument(help="FITS files or folders to add; by default, what is new in the earlier ones."),
    ] = None,
    assignments: o.Assignments = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    grid: o.Grid = None,
    positions: o.Positions = None,
    jobs: o.Jobs = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
    rebuild_reference: o.RebuildReference = False,
    discard: o.Discard = False,
    templates: o.Templates = None,
    flux_scale: o.FluxScale = None,
) -> None:
    """Go on with the settings that OUT has stored: resume, add frames, or change one setting."""
    assignments = [*(assignments or ()), *o.of_reference(templates, flux_scale)]
    overrides = o.overrides(assignments, gain, read_noise, saturation, grid, positions)
    from crowdia.pipeline.attempts import Resources
    from crowdia.pipeline.request import Request
    from crowdia.pipeline.run import go_on

    request = Request(tuple(inputs or ()), rebuild_reference=rebuild_reference, discard=discard)
    with progress() as shown:
        summary = go_on(request, output, overrides, Resources(jobs, memory, scheduler, shown))
    _show(summary, output.absolute())


def _show(summary: "Summary", folder: Path) -> None:
    if summary.verdict:
        say(f"verdict: {summary.verdict.headline}")
        for warning in summary.verdict.warnings:
            say(f"  - {warning}")
    say(f"{summary.used} of {summary.frames} frames used; the results are in {folder}")
    for field in summary.fields:
        if not field.compared:
            each = " in each filter" if field.epochs > 1 else ""
            say(f"{field.name}: only one epoch{each}, so nothing was compared")
            continue
        say(
            f"{field.name}: {field.variables} variables and {field.flagged} flagged "
            f"sources in {field.epochs} epochs"
        )
        _list(f"{field.name}: the most significant:", field.best, FORMS)
    for field in summary.fields:
        title = f"{field.name}: new or brightened in the frames added last:"
        _list(title, field.news, FORMS | {"news": ""})
        if count := field.flagged_news:
            say(f"{field.name}: new or brightened, but flagged: {count}; see sources.ecsv")


def _list(title: str, sources: Sequence["Listed"], forms: dict[str, str]) -> None:
    if sources:
        say(title)
        rows = (
            [format(getattr(one, name), form) for name, form in forms.items()] for one in sources
        )
        show_table(list(forms), rows)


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
    from crowdia.pipeline.run import inspect

    for line in inspect(inputs, settings):
        say(line)


def config(
    config: o.ConfigFile = None, assignments: o.Assignments = None, preset: o.Preset = None
) -> None:
    """Print every setting with its default, unit and meaning, as TOML."""
    settings = o.settings(config, assignments, preset)
    from crowdia.config.loading import to_toml

    print(to_toml(settings), end="")


def report(output: Output) -> None:
    """Write report.html again from the results of a run."""
    from crowdia.products.report import write_report
    from crowdia.products.results import Results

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
        float | None, Option(metavar="MAG", help="Add magnitudes; MAG is that of one count.")
    ] = None,
) -> None:
    """Write sources and light curves as ECSV, CSV, VOTable and DS9 regions."""
    from crowdia.products.export import export
    from crowdia.products.results import Results

    for path in export(
        Results(output), destination or output / "export", formats, sources, zero_point
    ):
        say(str(path))
