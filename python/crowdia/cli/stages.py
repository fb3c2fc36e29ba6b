"""One command for each stage, on files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from crowdia.cli import options as o
from crowdia.cli.console import progress, say

Frames = Annotated[list[Path], Argument(help="FITS files, or folders of them.")]
Images = Annotated[
    Path, Option("--output", "-o", metavar="PATH", help="A FITS file for one frame, or a folder.")
]
Table = Annotated[
    Path | None,
    Option(
        "--output", "-o", metavar="FILE", help="An ECSV or CSV file; by default, ECSV is printed."
    ),
]
Align = Annotated[
    bool, Option(help="Whether frames that are not yet on the grid are aligned first.")
]


def _spare(config: Path | None, output: Path | None) -> None:
    """The file of settings is an input too, and only the command line knows its name."""
    if config and output:
        from crowdia.pipeline.targets import spare_inputs

        spare_inputs([output], [config])


def calibrate(
    inputs: o.Inputs,
    output: o.Folder,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    cosmics: Annotated[bool, Option(help="Whether cosmic rays are removed too.")] = False,
    jobs: o.Jobs = None,
    memory: o.Memory = None,
    discard: o.Discard = False,
) -> None:
    """Make the masters, and correct science frames with them."""
    assignments = [
        f"cosmics.enabled={str(cosmics).lower()}",
        *(assignments or ()),
        "output.keep=all",
    ]
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    from crowdia.pipeline.attempts import Resources
    from crowdia.pipeline.run import calibrate

    with progress() as shown:
        count = calibrate(
            inputs, output, settings, Resources(jobs, memory, progress=shown), discard
        )
    say(f"{count} calibrated frames are in {output / 'calibrated'}")


def cosmics(
    frames: Frames,
    output: Images,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    fwhm: Annotated[
        float | None,
        Option(metavar="PIXELS", help="The width of the stars; by default it is measured."),
    ] = None,
) -> None:
    """Remove cosmic rays."""
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    _spare(config, output)
    from crowdia.pipeline import commands

    for line in commands.cosmics(frames, output, fwhm, settings):
        say(line)


def align(
    frames: Frames,
    output: Images,
    reference: Annotated[
        Path | None,
        Option(
            "--reference",
            "--grid",
            metavar="FRAME",
            help="The frame whose grid is used; by default, the first.",
        ),
    ] = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
) -> None:
    """Resample frames onto the grid of another."""
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    _spare(config, output)
    from crowdia.pipeline import commands

    for line in commands.align(frames, reference, output, settings):
        say(line)


def stack(
    frames: Frames,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The FITS file of the stack.")
    ],
    align: Align = True,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
) -> None:
    """Stack frames, on the grid and the flux scale of the first."""
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    _spare(config, output)
    from crowdia.pipeline import commands

    say(commands.stack(frames, output, align, settings))


def subtract(
    reference: Annotated[Path, Argument(help="The reference, or the off-band frame of a pair.")],
    frames: Frames,
    output: Images,
    align: Align = True,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
    gain: o.Gain = None,
    read_noise: o.ReadNoise = None,
    saturation: o.Saturation = None,
    keep_background: Annotated[
        bool,
        Option(
            "--keep-background",
            help="Remove only a plane, so that extended emission of an on-band frame stays.",
        ),
    ] = False,
    mask: Annotated[
        Path | None,
        Option(metavar="FILE", help="An image that is nonzero on the frames' bad pixels."),
    ] = None,
    noise: Annotated[
        Path | None, Option(metavar="FILE", help="The sigmas, variances or weights of one frame.")
    ] = None,
    reference_mask: Annotated[
        Path | None, Option(metavar="FILE", help="As --mask, for the reference.")
    ] = None,
    reference_noise: Annotated[
        Path | None, Option(metavar="FILE", help="As --noise, for the reference.")
    ] = None,
    flux_scale: o.FluxScale = None,
    decorrelate: Annotated[
        bool,
        Option(
            "--decorrelate",
            help="Also write NAME.decorrelated.fits: white noise, its PSF, and a significance map.",
        ),
    ] = False,
) -> None:
    """Subtract a reference from frames, or an off-band frame from an on-band one."""
    assignments = [*(assignments or ()), *o.of_reference(None, flux_scale)]
    if keep_background:
        assignments = [*(assignments or ()), "kernel.background=plane"]
    if decorrelate:
        assignments = [*(assignments or ()), "output.decorrelate=true"]
    settings = o.settings(config, assignments, preset, gain, read_noise, saturation)
    _spare(config, output)
    from crowdia.pipeline import commands

    sides = commands.Companions(mask, noise), commands.Companions(reference_mask, reference_noise)
    for line in commands.subtract(reference, frames, output, align, settings, *sides):
        say(line)


def detect(
    differences: Frames,
    output: Table = None,
    threshold: Annotated[
        float | None, Option(metavar="SIGMA", help="The least significance; by default 5.")
    ] = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
) -> None:
    """Find sources of either sign in differences."""
    if threshold is not None:
        assignments = [*(assignments or ()), f"detection.threshold={threshold}"]
    settings = o.settings(config, assignments, preset)
    _spare(config, output)
    from crowdia.pipeline import commands

    print(commands.detect(differences, output, settings))


def measure(
    differences: Frames,
    positions: Annotated[
        Path, Option(metavar="FILE", help="A table with x,y or ra,dec, and optionally name.")
    ],
    output: Table = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    preset: o.Preset = None,
) -> None:
    """Measure fluxes in differences, by forced photometry at the positions of a table."""
    settings = o.settings(config, assignments, preset)
    _spare(config, output)
    from crowdia.pipeline import commands

    print(commands.measure(differences, positions, output, settings))
