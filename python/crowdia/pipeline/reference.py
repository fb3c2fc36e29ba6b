"""The steps that choose the best frames of each filter, and stack them into its reference."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crowdia import _core
from crowdia.config import sections
from crowdia.config.sections import Config
from crowdia.config.spans import span_of
from crowdia.engine.cache import Cache
from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import ConfigError
from crowdia.ingest.inventory import InputFile, spread
from crowdia.io.headers.dialect import matches
from crowdia.pipeline import first_keys
from crowdia.pipeline.align import Aligned, pattern_parts
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.request import Request
from crowdia.pipeline.selection import Selection
from crowdia.pipeline.templates import TemplateReferences
from crowdia.products.frames import Verdicts
from crowdia.records import Floats, Psf
from crowdia.stages import stored
from crowdia.stages.coadd import reference
from crowdia.stages.coadd.frame_stack import FrameStack
from crowdia.stages.coadd.trial import Trial, judged
from crowdia.stages.difference.trust import VOTERS
from crowdia.stages.difference.variables import psf_from_variables

log = logging.getLogger(__name__)

#: If a confused reference's stars leave the flux of its PSF less certain than this share, which is
#: about what a kernel loses of the wings, variables are sought in up to `PSF_FRAMES` frames.
PSF_ERROR, PSF_FRAMES = 0.005, 40
#: The settings of the section ``reference`` that do not bear on a stack of frames.
NOT_FOR_STACKS = ("reference.grid", "reference.template", "reference.colour_scatter")
_LOADED = Cache(2)


@dataclass(frozen=True)
class Trials:
    """The frames with their detector's pattern, and how some of them would do in a reference."""

    selection: Selection
    #: By filter, and by the key of the frame.
    filters: Mapping[str, Mapping[str, Trial]]


class ReferenceChoice(Result):
    #: The keys of the frames, best first. Those after the first `main` only fill gaps.
    chosen: tuple[str, ...]
    main: int
    #: The keys of the frames whose variables give the PSF, if the reference is confused.
    #: Earlier releases stored none, and the chosen frames then serve.
    for_psf: tuple[str, ...] = ()


@dataclass(frozen=True)
class ReferenceChoices:
    filters: Mapping[str, ReferenceChoice]


@step(
    version=1,
    settings=("reference",),
    except_for=NOT_FOR_STACKS,
    first_keys=first_keys.choose_reference_frames,
)
def choose_reference_frames(
    context: Context, field: FieldFrames, trials: Trials, request: Request
) -> ReferenceChoices:
    """A choice stands for as long as all its frames are there, so added frames leave it alone."""
    choices = {}
    for name, frames in trials.selection.filters.items():
        folder, key, choice = f"{field.name}/{name}", context.key(), None
        record = f"reference choice/{folder}"
        if not request.rebuild_reference and context.stored(record, ReferenceChoice):
            choice = context.recall(record, ReferenceChoice, key, redoable=field.frames_at_hand)
            if choice is None or not choice_stands(context, folder, frames):
                choice = None
                cause = "its frames or their settings have changed"
                log.warning("%s: the reference is made anew, since %s", folder, cause)
        if choice is None:
            main, fillers = choose_frames(
                frames, context.config.reference, trials.filters.get(name, {})
            )
            chosen = tuple(frames[i].key for i in main + fillers)
            keys = {frame.file: frame.key for frame in frames}
            for_psf = tuple(keys[file] for file in spread(list(keys), PSF_FRAMES))
            choice = ReferenceChoice(chosen=chosen, main=len(main), for_psf=for_psf)
            context.remember(record, key, choice)
        choices[name] = choice
    return ReferenceChoices(choices)


def choice_stands(context: Context, folder: str, frames: Sequence[Aligned]) -> bool:
    """Whether an earlier run has chosen a reference, and all its frames are among `frames`."""
    choice = context.stored(f"reference choice/{folder}", ReferenceChoice)
    return choice is not None and {frame.key for frame in frames}.issuperset(choice.chosen)


def choose_frames(
    frames: Sequence[Aligned], settings: sections.Reference, trials: Mapping[str, Trial]
) -> tuple[list[int], list[int]]:
    """As `reference.choose`, by the frames' `trials` where they have any."""
    numbers = [i for i, frame in enumerate(frames) if _is_named(frame.file, settings)]
    if not numbers:
        first = frames[0].file
        raise ConfigError(
            f"reference.frames and reference.dates name no usable frame of {first.field} in "
            f"{first.filter}, such as {first.label}; `crowdia inspect` lists names and times"
        )
    frames = [frames[i] for i in numbers]
    # Trailed stars count by their length: no kernel can shorten them again.
    seeing = np.array([frame.seeing.major for frame in frames])
    length, clouded = judged(seeing, [trials.get(frame.key) for frame in frames])
    depth = np.array([f.placement.transform.flux_ratio / f.calibrated.noise for f in frames])
    covers, named = np.array([f.cover for f in frames]), bool(settings.frames or settings.dates)
    main, fillers = reference.choose(length, np.where(clouded, 0.0, depth), covers, settings, named)
    return [numbers[i] for i in main], [numbers[i] for i in fillers]


def _is_named(file: InputFile, settings: sections.Reference) -> bool:
    """Whether it may be part of the reference."""
    day, spans = file.exposure.day, map(span_of, settings.dates)
    return (
        not (settings.frames or settings.dates)
        or any(matches(file.path, pattern) for pattern in settings.frames)
        or (day is not None and any(first <= day < last for first, last in spans))
    )


@dataclass(frozen=True)
class FilterReference:
    product: Product
    #: None are in a template.
    members: tuple[Aligned, ...]
    #: The flux of a star in it over that on the grid, as each of its images has it; if known.
    flux_ratios: tuple[float, ...]


@dataclass(frozen=True)
class References:
    filters: Mapping[str, FilterReference]


@step(
    version=4,
    settings=("reference", "kernel"),
    except_for=NOT_FOR_STACKS,
    writes=("{field}/{filter}/reference.fits",),
    title="Stacking the reference",
)
def build_references(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    trials: Trials,
    choices: ReferenceChoices,
    templates: TemplateReferences,
    verdicts: Verdicts,
) -> References:
    """Stack the chosen frames, and measure the stack's stars and PSF."""
    references, budget = {}, context.budget.spare(grid.pixels)
    for name, choice in choices.filters.items():
        if template := templates.filters.get(name):
            known = [template.placed.flux_ratio] if template.placed.stars >= VOTERS else []
            references[name] = FilterReference(template.product, (), tuple(known))
            continue
        frames = {frame.key: frame for frame in trials.selection.filters[name]}
        members = tuple(frames[key] for key in choice.chosen)
        key = context.key(frames=members, main=choice.main, **pattern_parts(members))
        product = context.product(key, field=field.name, filter=name)
        stars = grid.grid.stars.positions
        for_psf = tuple(frames[key] for key in choice.for_psf or choice.chosen if key in frames)
        call = partial(
            _build, members, choice.main, for_psf, stars, product, context.config, budget
        )
        task = Task.writing(product, key, call, Result, redoable=field.frames_at_hand)
        outcome = context.run_one(replace(task, name=task.name + members[0].edition))
        if isinstance(outcome.result, Failure):
            for frame in frames.values():
                verdicts.reject(frame.file, f"no reference could be made: {outcome.result.failure}")
            continue
        ratios = tuple(member.placement.transform.flux_ratio for member in members)
        references[name] = FilterReference(replace(product, key=outcome.key), members, ratios)
        for frame in members:
            verdicts.in_reference(frame.file)
    return References(references)


def _build(
    members: tuple[Aligned, ...],
    main: int,
    for_psf: tuple[Aligned, ...],
    stars: Floats,
    product: Product,
    config: Config,
    budget: float,
) -> Result:
    frames, seeing = (member.load() for member in members), [member.seeing for member in members]
    with FrameStack(budget, product.folder) as stack:
        built = reference.build(stack, frames, seeing, main, stars, config)
    if (error := _core.confusion_error(built.frame, built.stars)) is not None:
        built = _with_psf(built, built.psf)
        if error > PSF_ERROR:
            subtractor = built.subtractor(Config(kernel=config.kernel))
            others = ((frame.load(), frame.seeing) for frame in for_psf)
            with FrameStack(budget, product.folder) as stack:
                psf = psf_from_variables(stack, subtractor, built.starlight, others)
            built = _with_psf(built, psf)
    stored.write_reference(product.target, built, product.key)
    return Result()


def _with_psf(built: reference.Reference, psf: Psf) -> reference.Reference:
    """Its seeing becomes that of the PSF too, since blends are wider than stars."""
    stars = replace(built.stars, seeing=_core.psf_seeing(built.frame, psf))
    return replace(built, stars=stars, psf=psf)


def load_reference(product: Product) -> reference.Reference:
    """A process reads each reference once."""
    return _LOADED.get(product, lambda: stored.read_reference(product.path))
