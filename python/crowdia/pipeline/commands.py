"""The stage commands: the public functions of the stages, from files to files.

Each gives a line for what it has written.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crowdia.config.loading import PATHS
from crowdia.config.sections import Config
from crowdia.errors import ConfigError, CrowdiaError, FitError, InputError, needing_memory
from crowdia.flags import Flag
from crowdia.frame import Frame, meta_of
from crowdia.ingest import names
from crowdia.ingest.folders import find_files
from crowdia.ingest.reading import read_with
from crowdia.io.atomic import write_text
from crowdia.io.fits import cards
from crowdia.io.headers.dialect import is_fits_name, stem
from crowdia.io.tables.columns import table_of
from crowdia.io.tables.ecsv import as_text
from crowdia.io.tables.positions import placed, read_positions
from crowdia.pipeline import targets
from crowdia.stages.align.register import Transform, probes, register, resample, to_frame, warp_of
from crowdia.stages.ccd.cosmics import remove_cosmics
from crowdia.stages.checks import with_errors
from crowdia.stages.coadd.stack import stack_frames
from crowdia.stages.difference.decorrelate import Decorrelated, decorrelate, is_decorrelated
from crowdia.stages.difference.subtract import Difference, Subtractor
from crowdia.stages.photometry.measure import measure as measure_difference
from crowdia.stages.stored import read_difference
from crowdia.stages.variability.detect import detect as detect_sources

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

#: A frame that is this close to the grid is on it, in pixels. The kernel takes up the rest.
ALIGNED = 0.05


class Companions(NamedTuple):
    """The files that describe the pixels of a frame."""

    mask: Path | None = None
    noise: Path | None = None


ALONE = Companions()


class _Twins(NamedTuple):
    """A difference, and the decorrelated one that is written beside it."""

    difference: Difference
    decorrelated: Decorrelated

    def write(self, target: Path) -> None:
        self.difference.write(target)
        self.decorrelated.write(_twin_of(target))


def _twin_of(target: Path) -> Path:
    return target.with_name(f"{stem(target)}.decorrelated.fits")


def _paths(inputs: Sequence[Path]) -> list[Path]:
    """In the order given."""
    for given in inputs:
        try:
            given.stat()
        except FileNotFoundError:
            raise InputError("no such file or folder; check the path", path=given) from None
        except OSError as error:
            cause = f"cannot be read ({error.strerror}); check the path"
            raise InputError(cause, path=given) from None
    return [path for given in inputs for path in find_files([given])]


def _files_of(config: Config) -> list[Path]:
    """Those that the settings name."""
    named = (getattr(getattr(config, section), key) for section, key in PATHS)
    return [Path(name) for name in named if name]


def _places(
    inputs: Sequence[Path], output: Path, config: Config, *others: Path
) -> list[tuple[Path, Path]]:
    """Each input with a file of its own, which may be written."""
    paths, namer = _paths(inputs), names.Namer()
    if is_fits_name(output) and len(paths) > 1:
        raise ConfigError(f"{output}: one file cannot hold {len(paths)} frames; give a folder")
    files = [
        output if is_fits_name(output) else output / f"{namer.take(stem(p))}.fits" for p in paths
    ]
    targets.check(files, [*paths, *others, *_files_of(config)], targets.is_own_frame)
    return list(zip(paths, files, strict=True))


@contextlib.contextmanager
def _about(path: Path) -> Iterator[None]:
    """Name the file in the errors of stages, which know only pixels."""
    try:
        with needing_memory(path):
            yield
    except (FitError, InputError) as error:
        raise type(error)(error.cause if error.path == path else str(error), path=path) from None


def _each(
    places: Sequence[tuple[Path, Path]],
    stage: Callable[[Frame], tuple[Frame | Difference | _Twins, str]],
    config: Config,
    own: Companions = ALONE,
) -> Iterator[str]:
    """One frame that fails does not stop the rest."""
    failures: list[CrowdiaError] = []
    for path, target in places:
        try:
            with _about(path):
                product, remark = stage(read_with(path, config, mask=own.mask, noise=own.noise))
        except (FitError, InputError) as error:
            failures.append(error)
            continue
        product.write(target)
        yield f"{target}: {remark}"
    fatal = failures.pop(0) if len(failures) == len(places) else None
    for failure in failures:
        log.warning("%s", failure)
    if fatal:
        raise fatal


def cosmics(
    inputs: Sequence[Path], output: Path, fwhm: float | None, config: Config
) -> Iterator[str]:
    def stage(frame: Frame) -> tuple[Frame, str]:
        clean = remove_cosmics(frame, gain=config.input.gain, fwhm=fwhm, config=config)
        return (
            clean,
            f"{np.count_nonzero(clean.mask & ~frame.mask & Flag.COSMIC)} pixels replaced",
        )

    return _each(_places(inputs, output, config), stage, config)


def align(
    inputs: Sequence[Path], reference: Path | None, output: Path, config: Config
) -> Iterator[str]:
    reference = reference or _paths(inputs)[0]
    places = _places(inputs, output, config, reference)
    grid = read_with(reference, config, any_camera=True)

    def stage(frame: Frame) -> tuple[Frame, str]:
        transform = _register(frame, grid, reference, config)
        return resample(
            frame, transform
        ), f"{transform.stars} stars, residual {transform.residual:.3f} px"

    return _each(places, stage, config)


def _register(frame: Frame, grid: Frame, grid_path: Path, config: Config) -> Transform:
    try:
        return register(frame, grid, config=config)
    except FitError as error:
        raise FitError(
            f"cannot be aligned to {grid_path}: {error}; both must show the same stars"
        ) from None


def _onto(frame: Frame, grid: Frame, grid_path: Path, config: Config) -> Frame:
    transform, points = _register(frame, grid, grid_path, config), probes(grid.shape, 3)
    # Interpolating twice would do more harm than a small offset does.
    limit = 10 * ALIGNED if "resample" in frame.steps else ALIGNED
    on_grid = (
        frame.shape == grid.shape
        and np.abs(to_frame(warp_of(transform), points) - points).max() < limit
    )
    return frame if on_grid else resample(frame, transform)


def stack(inputs: Sequence[Path], output: Path, align: bool, config: Config) -> str:
    frames: dict[Path, Frame] = {}
    paths, seen = _paths(inputs), set()
    targets.check([output], [*paths, *_files_of(config)], targets.is_own_frame)
    for path in paths:
        if (file := targets.identity(path)) in seen:
            log.warning("%s: given more than once, and stacked once", path)
            continue
        seen.add(file)
        with _about(path):
            frame = with_errors(read_with(path, config), path.name)
            first = frames.get(paths[0], frame)
            frames[path] = _onto(frame, first, paths[0], config) if align and frames else frame
            if frames[path].shape != first.shape:
                raise InputError(f"its shape {frame.shape} is not the first frame's; align it")
    stacked = stack_frames(list(frames.values()), list(frames), config)
    stacked.frame.write(output)
    left_out = f", without {stacked.rejected} pixels of artefacts" if stacked.rejected else ""
    return f"{output}: {len(stacked.shares)} frames{left_out}"


def subtract(
    reference: Path,
    inputs: Sequence[Path],
    output: Path,
    align: bool,
    config: Config,
    own: Companions = ALONE,
    of_reference: Companions = ALONE,
) -> Iterator[str]:
    others = reference, *filter(None, (*own, *of_reference))
    places = _places(inputs, output, config, *others)
    if config.output.decorrelate:
        paths, files = zip(*places, strict=True)
        twins = [_twin_of(file) for file in files]
        if clash := next((twin for twin in twins if twin in files), None):
            raise ConfigError("two results would have this name; rename an input", path=clash)
        targets.check(twins, [*paths, *others, *_files_of(config)], targets.is_own_frame)
    if own.noise and len(places) > 1:
        raise ConfigError(f"--noise describes one frame, not {len(places)}; subtract each alone")
    with _about(reference):
        mask, noise = of_reference
        grid = read_with(reference, config, any_camera=True, mask=mask, noise=noise)
        subtractor = Subtractor(grid, config=config)

    def stage(frame: Frame) -> tuple[Difference | _Twins, str]:
        difference = subtractor.subtract(_onto(frame, grid, reference, config) if align else frame)
        remark = f"flux scale {difference.flux_scale:.5g}"
        if not config.output.decorrelate:
            return difference, remark
        found = decorrelate(difference)
        but = "" if found.frame.white_error is None else ", except on the finest scales"
        return _Twins(difference, found), f"{remark}; also decorrelated{but}"

    return _each(places, stage, config, own)


def _tabulate(
    inputs: Sequence[Path],
    output: Path | None,
    stage: Callable[[Difference], Table],
    config: Config,
    *others: Path,
) -> str:
    from astropy.table import hstack, vstack

    paths, tables = _paths(inputs), []
    if output is not None:
        targets.check([output], [*paths, *others, *_files_of(config)], targets.is_own_table)
    # Those lie beside the differences, and are for other programs.
    if not (paths := [path for path in paths if not is_decorrelated(path)]):
        cause = "decorrelated, which is for other programs; give the ordinary difference"
        raise InputError(cause, path=inputs[0])
    for path, label in zip(paths, names.labels(paths), strict=True):
        with _about(path):
            table = stage(read_difference(path))
        tables.append(hstack([table, table_of(file=np.full(len(table), label))]))
    whole = vstack(tables)
    if output is None:
        return as_text(whole).rstrip()
    write_text(output, as_text(whole, plain=output.suffix.lower() == ".csv"))
    return f"{output}: {len(whole)} rows"


def detect(inputs: Sequence[Path], output: Path | None, config: Config) -> str:
    return _tabulate(
        inputs, output, lambda difference: detect_sources(difference, config=config), config
    )


def measure(inputs: Sequence[Path], table: Path, output: Path | None, config: Config) -> str:
    positions = read_positions(table)
    # Differences on one grid have the same places, and what is said of those is said once.
    places = cache(partial(placed, positions))

    def stage(difference: Difference) -> Table:
        at = places(cards.wcs_of(meta_of(difference.frame).cards), difference.frame.shape)
        if at is None:
            raise InputError(f"it has no WCS, which the ra and dec of {table} need; give x and y")
        measured = measure_difference(difference, at, config=config)
        measured.add_column(table_of(name=positions.names)["name"], 0)
        return measured

    return _tabulate(inputs, output, stage, config, table)
