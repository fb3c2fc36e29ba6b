"""The options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from crowdia.config.sections import Config

Inputs = Annotated[
    list[Path], Argument(help="FITS files, or folders that are searched recursively.")
]
Folder = Annotated[Path, Option("--output", "-o", metavar="OUT", help="The output folder.")]
ConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE", help="Settings as TOML; see `crowdia config`.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="SECTION.KEY=VALUE", help="One setting; may be repeated."),
]
Preset = Annotated[
    str | None, Option(metavar="NAME", help="'paper' for the choices of Goessl & Riffeser (2002).")
]
Gain = Annotated[
    float | None, Option(metavar="E_PER_ADU", help="The gain; it overrides the headers.")
]
ReadNoise = Annotated[
    float | None, Option(metavar="ELECTRONS", help="The read noise; it overrides the headers.")
]
Saturation = Annotated[float | None, Option(metavar="ADU", help="The lowest saturated raw value.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Threads; by default one for each core.")]
Memory = Annotated[
    str | None, Option(metavar="SIZE", help="The memory budget, as 2GB; by default 4GB.")
]
Grid = Annotated[
    Path | None,
    Option(metavar="FRAME", help="The input file whose trimmed pixels all positions refer to."),
]
Positions = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Forced photometry: a table with x,y or ra,dec, and optionally name."
    ),
]
Templates = Annotated[
    list[str] | None,
    Option(
        "--template",
        metavar="[FILTER=]FILE",
        help="The reference, from any telescope; may be repeated, for filters.",
    ),
]
FluxScale = Annotated[
    float | None, Option(metavar="S", help="A frame's flux over the reference's, if it is known.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]
RebuildReference = Annotated[
    bool, Option("--rebuild-reference", help="Choose the reference anew from all frames.")
]
Discard = Annotated[
    bool, Option("--discard", help="Allow the run to drop results that it cannot make again.")
]
Seed = Annotated[int, Option(min=0, help="The seed of the random numbers.")]


def settings(
    file: Path | None,
    assignments: list[str] | None,
    preset: str | None,
    gain: float | None = None,
    read_noise: float | None = None,
    saturation: float | None = None,
    grid: Path | None = None,
    positions: Path | None = None,
) -> "Config":
    """The preset, then the file, then ``--set``, then the other flags."""
    from crowdia.config.loading import load_config

    flags = overrides(assignments, gain, read_noise, saturation, grid, positions)
    return load_config(file, preset=preset, overrides=flags)


def overrides(
    assignments: list[str] | None,
    gain: float | None,
    read_noise: float | None,
    saturation: float | None,
    grid: Path | None,
    positions: Path | None,
) -> list[str]:
    from crowdia.config.loading import inline

    numbers = {"input.gain": gain, "input.read_noise": read_noise, "input.saturation": saturation}
    paths = {"reference.grid": grid, "photometry.positions": positions}
    flags = [f"{key}={value}" for key, value in numbers.items() if value is not None]
    flags += [f"{key}={inline(str(path))}" for key, path in paths.items() if path is not None]
    return [*(assignments or ()), *flags]


def of_reference(templates: list[str] | None, flux_scale: float | None) -> list[str]:
    """The assignments that these two flags stand for."""
    from crowdia.config.loading import inline

    flags = {"reference.template": templates or None, "kernel.flux_scale": flux_scale}
    return [f"{key}={inline(value)}" for key, value in flags.items() if value is not None]
