"""The steps that make the masters of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from crowdia.config.sections import Config
from crowdia.engine.context import Context
from crowdia.engine.keys import Parts, Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import FitError
from crowdia.frame import meta_of
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.plan import Master, MasterKind, Note, Plan
from crowdia.ingest.setups import Setup
from crowdia.io.fits.masters import MasterParts, write_master
from crowdia.pipeline import first_keys
from crowdia.pipeline.archive import Archive
from crowdia.pipeline.combining import Combination, Combined
from crowdia.pipeline.corrections import Correction, MasterFile, Operation
from crowdia.products.frames import Verdicts
from crowdia.stages.ccd import calibrate, flats
from crowdia.stages.stored import read_frame

FILE = "masters/{name}.fits"
#: The mask is read with the science frames, and `min_frames` by the plan.
NOT_FOR_PIXELS = ("calibration.mask", "calibration.min_frames", "calibration.pattern_frames")


@dataclass(frozen=True)
class Masters:
    """The masters that have been made so far, or why they could not be."""

    made: Mapping[Master, Product | Failure] = field(default_factory=dict)
    #: For the frames that are corrected with a master which had to do without archived frames.
    notes: Mapping[Master, Note] = field(default_factory=dict)


def correction_of(file: InputFile, plan: Plan, masters: Masters, verdicts: Verdicts) -> Correction:
    """A master that has failed is skipped, with a note."""
    files = {}
    for name, master in plan.needs[file].masters.items() if file in plan.needs else ():
        made = masters.made[master]
        if isinstance(made, Failure):
            verdicts.note(file, Note(f"{name} skipped: {made.failure}"))
            continue
        verdicts.note(
            file, *(masters.notes[m] for m in (master, *master.parts[:1]) if m in masters.notes)
        )
        at = Setup.of(file.exposure).window(master.setup) or (0, 0)
        seconds = master.members[0].exposure.seconds if name == "dark" else None
        files[name] = MasterFile(made, at, seconds)
    exposure = file.exposure
    if ("bias" in files or exposure.kind in ("bias", "dark")) and "bias" not in exposure.done:
        # A level that was guessed must not be taken away beside one that is measured.
        exposure = exposure.but(pedestal=0.0)
    correction = Correction(exposure, files.get("bias"), files.get("dark"))
    if flat := files.get("flat"):
        return correction.then(Operation("flat", flat, calibrate.flatten))
    return correction


_combining = partial(step, except_for=NOT_FOR_PIXELS, writes=(FILE,), first_keys=first_keys.master)


@_combining(version=1, settings=("calibration",), title="Master biases")
def combine_biases(context: Context, plan: Plan, archive: Archive, verdicts: Verdicts) -> Masters:
    return _combine(context, "bias", plan, Masters(), archive, verdicts)


@_combining(version=1, settings=("calibration",), title="Master darks")
def combine_darks(
    context: Context, plan: Plan, masters: Masters, archive: Archive, verdicts: Verdicts
) -> Masters:
    return _combine(context, "dark", plan, masters, archive, verdicts)


@_combining(version=1, settings=("calibration", "flat"), title="Master flats")
def combine_flats(
    context: Context, plan: Plan, masters: Masters, archive: Archive, verdicts: Verdicts
) -> Masters:
    return _combine(context, "flat", plan, masters, archive, verdicts)


def _combine(
    context: Context,
    kind: MasterKind,
    plan: Plan,
    masters: Masters,
    archive: Archive,
    verdicts: Verdicts,
) -> Masters:
    """Make the plan's masters of one kind, and give each of their frames a verdict."""

    def task(master: Master) -> Task[Combined]:
        files = master.members + master.spares
        corrections = [correction_of(file, plan, masters, verdicts) for file in files]
        frames = [f.key_parts() | c.key_parts() for f, c in zip(files, corrections, strict=True)]
        # A master that had to do without some of its frames is made again when they are back.
        absent = [number for number, file in enumerate(master.members) if not file.at_hand]
        key = context.key(kind=kind, frames=frames, **({"absent": absent} if absent else {}))
        product = context.product(key, name=master.name)
        budget = context.budget.spare(int(np.prod(master.setup.shape)))
        job = Combination(kind, corrections, len(master.members), product, context.config, budget)
        redoable = master not in archive.masters
        task = Task.writing(product, key, job.make, Combined, redoable=redoable)
        return replace(task, rests_on=_without_absent) if absent else task

    wanted = [master for master in plan.masters if master.kind == kind]
    made, notes = dict(masters.made), dict(masters.notes)
    outcomes = context.run(map(task, wanted), len(wanted), alone=True)
    for master, outcome in zip(wanted, outcomes, strict=True):
        result, files = outcome.result, master.members + master.spares
        dropped = dict(result.dropped)
        if isinstance(result, Failure):
            made[master] = result
            for number, file in enumerate(master.members):
                verdicts.reject(file, dropped.get(number, result.failure))
            continue
        made[master] = Product(context.folder, FILE.format(name=master.name), outcome.key)
        for number in (*range(len(master.members)), *result.borrowed):
            if number in dropped:
                verdicts.reject(files[number], dropped[number])
            else:
                verdicts.use(files[number])
        if lacking := result.absent:
            notes[master] = Note(
                f"its master {kind} lacks {lacking} of its {len(master.members)} frames, which are "
                "not at hand, and so is noisier; give them again to have it made anew"
            )
    return Masters(made, notes)


def _without_absent(parts: Parts) -> Parts:
    return {name: part for name, part in parts.items() if name != "absent"}


@step(version=1, settings=("flat",), writes=(FILE,), title="Enhancing flats")
def enhance_flats(context: Context, plan: Plan, masters: Masters, archive: Archive) -> Masters:
    """Improve the pixel-to-pixel part of a night's flat with the flats of other nights."""
    wanted = [master for master in plan.masters if master.kind == "enhanced"]
    products, tasks = [], []
    for master in wanted:
        parts = [part for one in master.parts if isinstance(part := masters.made[one], Product)]
        key = context.key(flats=parts)
        products.append(product := context.product(key, name=master.name))
        mosaic = master.parts[0].members[0].exposure.is_mosaic
        call = partial(_enhance, parts, product, context.config, mosaic)
        tasks.append(
            Task.writing(product, key, call, Result, redoable=master not in archive.masters)
        )
    made = dict(masters.made)
    outcomes = context.run(tasks, len(tasks), alone=True)
    for master, product, outcome in zip(wanted, products, outcomes, strict=True):
        made[master] = (
            outcome.result
            if isinstance(outcome.result, Failure)
            else replace(product, key=outcome.key)
        )
    return replace(masters, made=made)


def _enhance(parts: list[Product], product: Product, config: Config, mosaic: bool) -> Result:
    if not parts:
        raise FitError("none of the flats can be used")
    own, *others = (read_frame(part.path) for part in parts)
    flat, names = flats.enhance(own, others, config.flat, mosaic), [part.name for part in parts]
    write_master(product.target, flat, meta_of(flat), MasterParts(masters=names), product.key)
    return Result()
