"""A whole campaign, from input files to the output folder."""

import contextlib
import hashlib
import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from crowdia.campaign import cameras, executors, frames, inventory, ledger
from crowdia.campaign.alignment import Shot
from crowdia.campaign.calibration import Calibrated, Correction
from crowdia.campaign.field import reduce_field
from crowdia.campaign.inventory import Entry
from crowdia.campaign.ledger import Ledger, Result
from crowdia.campaign.masters import make_masters
from crowdia.campaign.plan import Plan
from crowdia.campaign.workshop import MASTERS, REFERENCES, Progress, Task, Workshop, recipe
from crowdia.config import Config
from crowdia.errors import ConfigError, CrowdiaError, InputError, OutputError
from crowdia.frame import PathLike
from crowdia.io.atomic import cannot_write, write_text
from crowdia.io.positions import read_positions
from crowdia.io.raw import read_mask
from crowdia.results import Results
from crowdia.settings import ConfigLike, load_config, to_toml, with_absolute_paths

log = logging.getLogger(__name__)

LEAST_MEMORY, USUAL_MEMORY = 3e8, 4e9


def run(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    config: ConfigLike = None,
    jobs: int | None = None,
    memory: float | str | None = None,
    scheduler: Any = None,
    client: Any = None,
    rebuild_reference: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Reduce raw frames to variable sources and their light curves.

    If `output` holds an earlier run, only what is stale is redone, and the frames of that run stay
    part of the campaign.

    Parameters
    ----------
    inputs
        Files, or folders that are searched recursively. They are never written to.
    output
        A folder that is new, empty, or crowdia's.
    config
        A `Config`, a TOML file or a mapping; see `load_config`.
    jobs
        The threads to use. By default, one for each core.
    memory
        The budget in bytes, or as ``"2GB"``. By default 4 GB. It does not change the results.
    scheduler, client
        The address of a dask.distributed scheduler, or a client of one. Its workers must see the
        inputs and the output under the same paths.
    rebuild_reference
        Choose the grid and the reference anew from all frames. Sources get new numbers.
    progress
        Called with the name of a stage, its finished tasks and all its tasks.

    Returns
    -------
    Results
        As `crowdia.open` gives them.

    Raises
    ------
    CrowdiaError
        If nothing could be produced. A frame that fails is only rejected, in ``frames.ecsv``.
    """
    settings = with_absolute_paths(load_config(config))
    table = settings.photometry.positions
    positions = read_positions(Path(table)) if table else None
    with opened(inputs, output, settings, jobs, memory, client or scheduler, progress) as (
        shop,
        entries,
    ):
        grid = _grid_entry(entries, settings)
        shots = calibrate_all(
            shop,
            entries,
            settings,
            lambda e: f"{e.field_name}/{e.filter_name}/calibrated/{e.stem}.fits",
        )
        fields: dict[str, list[Shot]] = defaultdict(list)
        for shot in shots:
            fields[shot.entry.field_name].append(shot)
        forced = {shot.entry.field_name: shot for shot in shots if shot.entry in grid}
        if grid and not forced:
            raise InputError(
                f"{grid[0].path}: cannot be the grid: {grid[0].reason}; choose another frame"
            )
        if (
            positions
            and positions.on_sky
            and shots
            and not any(shot.view(shop).wcs for shot in shots)
        ):
            raise InputError(
                f"{table}: has ra and dec, but no frame has a WCS; give x and y, or solve one frame"
            )
        done = {}
        for name, own in fields.items():
            wanted = (
                positions
                if positions and (positions.on_sky or name in forced or not forced)
                else None
            )
            if key := reduce_field(
                shop, own, forced.get(name), wanted, settings, rebuild_reference
            ):
                done[name] = key
        key = finish(shop, entries, settings, list(done))
        if settings.output.report:
            how = recipe(frames=key, fields=done, config=settings)
            shop.here(Task(lambda: _report(shop.folder), "report.html", how, ("report.html",)))
        shop.ledger.sweep()
        log.info("%s", "nothing was stale" if not shop.made else f"{shop.made} products were made")
    return Results(output)


def calibrate(
    inputs: Iterable[PathLike],
    output: Path,
    config: Config,
    jobs: int | None,
    memory: str | None,
    progress: Progress,
) -> int:
    """Only the masters and the calibrated frames. Gives the number of those."""
    if (output / frames.NAME).exists() and Results(output).fields:
        raise OutputError(f"{output}: holds the results of a run; choose another folder")
    with opened(inputs, output, config, jobs, memory, None, progress) as (shop, entries):
        calibrate_all(
            shop, entries, config, lambda entry: f"calibrated/{entry.stem}.fits", need_stars=False
        )
        finish(shop, entries, config, [])
        shop.ledger.sweep()
    return sum(entry.used and entry.exposure.kind == "science" for entry in entries)


def _report(folder: Path) -> Result:
    from crowdia.report import write_report

    write_report(Results(folder))
    return {}


@contextlib.contextmanager
def opened(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike | None,
    config: Config,
    jobs: int | None = None,
    memory: float | str | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Iterator[tuple[Workshop, list[Entry]]]:
    """The workshop of `output`, and the inventory. Without an output, nothing is recorded."""
    given = [Path(one) for one in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    folder = None if output is None else Path(output).absolute()
    if jobs is not None and not 1 <= jobs <= 4096:
        raise ConfigError(f"jobs = {jobs} is wrong: give a number of threads from 1")
    budget = memory_in_bytes(memory)
    for path in given:
        if folder and path.resolve().is_relative_to(folder.resolve()):
            raise ConfigError(
                f"{path}: an input lies within the output; choose another output folder"
            )
    files = inventory.find_files(given, config.input.exclude)
    with contextlib.ExitStack() as stack:
        record = stack.enter_context(contextlib.closing(Ledger(folder)))
        executor = executors.Threads(jobs) if scheduler is None else executors.Cluster(scheduler)
        for undo in (MASTERS.clear, REFERENCES.clear, executor.close):
            stack.callback(undo)
        shop = Workshop(record, executor, budget, progress)
        try:
            entries = inventory.take(shop, given, files, config)
            cameras.characterise(shop, [entry for entry in entries if not entry.reason])
            yield shop, entries
        except OSError as error:
            raise cannot_write(error.filename or folder or ".", error) from None


def memory_in_bytes(memory: float | str | None) -> float:
    if memory is None:
        return USUAL_MEMORY
    found = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?", str(memory).strip().lower()
    )
    size = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(
        found[2] or " "
    )
    if not size or size < LEAST_MEMORY:
        raise ConfigError(f"memory = {memory} is wrong: give at least 300MB, as 500MB or 2GB")
    return float(size)


def make_plan(shop: Workshop, entries: list[Entry], config: Config) -> Plan:
    ignore_case = (shop.folder / ledger.NAME.upper()).exists()
    return Plan([entry for entry in entries if not entry.reason], config, ignore_case)


def calibrate_all(
    shop: Workshop,
    entries: list[Entry],
    config: Config,
    name: Callable[[Entry], str],
    *,
    need_stars: bool = True,
) -> list[Shot]:
    """Make the masters and calibrate the science frames, each into the file `name` gives."""
    mask = None
    if config.calibration.mask:
        mask = hashlib.sha256(read_mask(Path(config.calibration.mask)).tobytes()).hexdigest()[:24]
    plan = make_plan(shop, entries, config)
    make_masters(shop, plan, config)
    jobs = []

    def task(entry: Entry) -> Task:
        entry.note(*plan.needs[entry].skipped)
        job, made = Calibrated.plan(
            entry, Correction.of(entry, plan.needs[entry], config, mask), shop.folder, name(entry)
        )
        jobs.append(job)
        return made

    pixels = max((int(np.prod(entry.exposure.shape)) for entry in plan.science), default=0)
    results = shop.each("Calibrating", map(task, plan.science), len(plan.science), pixels=pixels)
    shots = []
    for number, (entry, result) in enumerate(zip(plan.science, results, strict=True)):
        if "failure" in result:
            entry.reject(result["failure"])
            continue
        entry.note(*result["notes"])
        entry.figures |= {key: result[key] for key in ("sky", "cosmics", "saturation")}
        entry.used = not need_stars
        if seeing := result["stars"]["seeing"]:
            entry.figures |= {
                "fwhm": float(np.sqrt(np.prod(seeing))),
                "elongation": seeing[0] / seeing[1],
            }
            shots.append(
                Shot(
                    entry,
                    jobs[number],
                    len(result["stars"]["table"]),
                    tuple(seeing),
                    result["noise"],
                )
            )
        elif need_stars:
            entry.reject("no stars were found in it; is it clouded, trailed or far out of focus?")
    return shots


def finish(shop: Workshop, entries: list[Entry], config: Config, fields: list[str]) -> str:
    """Write the settings and the verdicts. Fails if no science frame was used."""
    key = frames.write_frames(shop, entries, fields)

    def write() -> Result:
        write_text(shop.folder / "config.toml", to_toml(config))
        return {}

    shop.here(Task(write, "config.toml", recipe(config=config), ("config.toml",)))
    science = [entry for entry in entries if entry.known and entry.exposure.kind == "science"]
    if any(entry.used for entry in science):
        frames.report_notes(entries)
        return key
    failed = science or [entry for entry in entries if entry.reason]
    if not failed:
        kinds = Counter(entry.exposure.kind for entry in entries)
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        raise CrowdiaError(
            f"no science frame among the inputs ({found}); "
            "`crowdia inspect` shows why, and input.files sets kinds"
        )
    others = f"; {shop.folder / frames.NAME} has all {len(failed)} reasons" * (len(failed) > 1)
    raise CrowdiaError(
        f"no science frame could be used: {failed[0].label}: {failed[0].reason}{others}"
    )


def _grid_entry(entries: list[Entry], config: Config) -> list[Entry]:
    """The entries of the file that ``reference.grid`` names: one for each of its detectors."""
    if config.reference.grid is None:
        return []
    wanted = Path(config.reference.grid)
    found = [
        entry
        for entry in entries
        if entry.path.name == wanted.name and entry.path.resolve() == wanted.resolve()
    ]
    found = found or [
        entry for entry in entries if wanted.name == entry.label or str(wanted) == entry.label
    ]
    if not found:
        raise ConfigError(
            f"{wanted}: the grid is not among the inputs; name one of the science frames"
        )
    if found[0].known and found[0].exposure.kind != "science":
        raise ConfigError(
            f"{wanted}: the grid is a {found[0].exposure.kind} frame; name a science frame"
        )
    return [entry.twin or entry for entry in found]
