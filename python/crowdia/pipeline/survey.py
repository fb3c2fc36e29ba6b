"""The step that subtracts a draft of the reference from some frames, to learn from the series.

That shows which frames would make the best reference, and what stays in the detector's pixels.
"""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from crowdia import _core
from crowdia.config.sections import Config, Kernel
from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import FitError
from crowdia.frame import frame_of
from crowdia.ingest.inventory import spread
from crowdia.ingest.plan import Note
from crowdia.ingest.setups import Setup
from crowdia.pipeline.align import Aligned
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.patterns import PatternFile, write_pattern
from crowdia.pipeline.reference import NOT_FOR_STACKS, Trials, choice_stands, choose_frames
from crowdia.pipeline.request import Request
from crowdia.pipeline.selection import Selection
from crowdia.products.frames import Verdicts
from crowdia.records import Amplitudes, Floats
from crowdia.stages.ccd import series
from crowdia.stages.ccd.illumination import Illumination, fit_illumination
from crowdia.stages.coadd import reference
from crowdia.stages.coadd.frame_stack import FrameStack
from crowdia.stages.coadd.trial import Trial, trial_of
from crowdia.stages.difference.subtract import PreparedReference

#: The frames of the draft, and those that are tried beside the candidates for the reference.
DRAFT, SPARES = 5, 3
FEW = Note("no pattern of the detector was sought, since that takes six frames", routine=True)
STILL = Note(
    "no pattern of the detector was sought, since the frames move too little; dither them",
    routine=True,
)


class Sample(Result):
    """The keys of the frames that a survey is made from. It outlasts them."""

    #: Those after the first `main` only fill gaps.
    draft: tuple[str, ...]
    main: int
    candidates: tuple[str, ...]
    #: In order of time. There are none if they are too few, or move too little.
    for_pattern: tuple[str, ...]
    #: The setup of those, and their usual sky; None if that is subtracted.
    camera: str
    sky: float | None


class Surveyed(Result):
    trials: Mapping[str, Trial]
    #: The fold and the amplitudes of each frame that has had a part in the pattern.
    members: Mapping[str, tuple[int, Amplitudes]] = {}
    response: float = 0.0
    illumination: Illumination | None = None


@step(
    version=4,
    settings=("reference", "cosmics", "calibration.pattern_frames"),
    except_for=NOT_FOR_STACKS,
    writes=("{field}/{filter}/pattern.fits",),
    title="Surveying the series",
)
def survey_frames(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    selection: Selection,
    request: Request,
    verdicts: Verdicts,
) -> Trials:
    """A survey stands for as long as the reference does, so added frames change no earlier one."""
    filters, trials = dict(selection.filters), {}
    for name, frames in selection.filters.items():
        folder, key, sample = f"{field.name}/{name}", context.key(), None
        if not request.rebuild_reference and choice_stands(context, folder, frames):
            sample = context.recall(f"sample/{folder}", Sample, key, redoable=field.frames_at_hand)
        if sample is None:
            if not field.frames_at_hand:
                continue  # Archived differences keep their reference, and the series stays uniform.
            context.remember(f"sample/{folder}", key, sample := _sample(frames, context.config))
        if not sample.for_pattern and context.config.calibration.pattern_frames:
            for frame in frames:
                verdicts.note(frame.file, FEW if len(frames) < series.FEWEST else STILL)
        if len(sample.candidates) < 2:
            continue
        key = context.key(sample=sample.model_dump())
        product = context.product(key, field=field.name, filter=name)
        stars, budget = grid.grid.stars.positions, context.budget.spare(grid.pixels)
        call = partial(_survey, sample, frames, stars, product, context.config, budget)
        files = (product.name,) if sample.for_pattern else ()
        task = Task(product.name, key, call, Surveyed, files, redoable=field.frames_at_hand)
        outcome = context.run_one(task)
        if isinstance(found := outcome.result, Failure):
            note = Note(f"the series could not be surveyed: {found.failure}")
            for frame in frames:
                verdicts.note(frame.file, note)
            continue
        trials[name], product = found.trials, replace(product, key=outcome.key)
        filters[name] = tuple(_with_pattern(frame, product, sample, found) for frame in frames)
    return Trials(Selection(filters), trials)


def _camera(frame: Aligned) -> str:
    return repr(Setup.of(frame.file.exposure))


def _sample(frames: Sequence[Aligned], config: Config) -> Sample:
    fewer = config.reference.model_copy(
        update={"max_frames": min(DRAFT, config.reference.max_frames)}
    )
    main, fillers = choose_frames(frames, fewer, {})
    likely = choose_frames(frames, config.reference, {})[0]
    others = sorted(set(range(len(frames))) - set(likely), key=lambda i: frames[i].seeing.major)
    candidates = [frames[i] for i in likely + others[:SPARES]]

    camera = Counter(map(_camera, frames)).most_common(1)[0][0]
    own = {frame.file: frame for frame in frames if _camera(frame) == camera}
    most = config.calibration.pattern_frames
    files = {frame.file for frame in candidates if frame.file in own} if most else set()
    files.update(spread([file for file in own if file not in files], max(most - len(files), 0)))
    some = [own[file] for file in sorted(files, key=lambda file: file.order)]
    fwhm = float(np.median([frame.seeing.minor for frame in frames]))
    if len(some) < series.FEWEST or not series.moves_enough([f.warp for f in some], fwhm):
        some = []
    sky, noise = np.median([(f.calibrated.sky, f.calibrated.noise) for f in own.values()], axis=0)
    return Sample(
        draft=tuple(frames[i].key for i in main + fillers),
        main=len(main),
        candidates=tuple(frame.key for frame in candidates),
        for_pattern=tuple(frame.key for frame in some),
        camera=camera,
        sky=sky if sky > series.DARK * noise else None,
    )


def _expected(frame: Aligned, sample: Sample) -> float:
    return series.expected_amplitude(frame.calibrated.sky, frame.calibrated.noise, sample.sky)


def _with_pattern(frame: Aligned, product: Product, sample: Sample, found: Surveyed) -> Aligned:
    if not found.members or _camera(frame) != sample.camera:
        return frame
    expected = _expected(frame, sample)
    fold, amplitudes = found.members.get(frame.key, (None, Amplitudes(expected, expected)))
    pattern = PatternFile(product, fold, amplitudes, found.response, found.illumination)
    return replace(frame, pattern=pattern)


def _survey(
    sample: Sample,
    at_hand: Sequence[Aligned],
    stars: Floats,
    product: Product,
    config: Config,
    budget: float,
) -> Surveyed:
    frames = {frame.key: frame for frame in at_hand}
    # The mesh of the background would take part of the fringes.
    # With a fixed sum, the kernel would hide errors of the flat by moving light into its wings.
    kernel = Kernel(basis="gaussian", background="plane", scale_degree=2)
    plain = Config(reference=config.reference, kernel=kernel)
    members = [frames[key] for key in sample.draft if key in frames] or list(at_hand[:1])
    main = max(sum(key in frames for key in sample.draft[: sample.main]), 1)
    with FrameStack(budget, product.folder) as stack:
        loaded, seeing = (one.load() for one in members), [one.seeing for one in members]
        draft = PreparedReference(reference.draft(stack, loaded, seeing, main, stars, plain), plain)

    trials, survey, admitted, ratios = {}, None, {}, []
    with FrameStack(budget, product.folder) as residuals:
        for key in dict.fromkeys(sample.for_pattern + sample.candidates):
            if key not in frames:
                continue
            frame = frames[key]
            detector = frame.calibrated.pixels.load()
            aligned = frame.onto_grid(detector)
            with contextlib.suppress(FitError):
                difference, fit = draft.with_findings(aligned, frame.seeing)
                trials[key] = trial_of(difference, draft.stars().fwhm)
                if key in sample.for_pattern:
                    survey = survey or _core.Survey(detector.shape, aligned.shape, series.FOLDS)
                    of = frame.compare(detector, aligned, difference, config.cosmics)
                    residuals.append(frame_of(survey.admit(of)))
                    expected = _expected(frame, sample)
                    admitted[key] = series.Member(frame.warp, difference.flux_scale, expected)
                    ratios.append(fit.ratios)
        if not sample.for_pattern:
            return Surveyed(trials=trials)
        if survey is None or len(admitted) < series.FOLDS:
            raise FitError("hardly any frame could be subtracted from a draft of the reference")
        del draft
        found, amplitudes = series.fit_pattern(survey, residuals, list(admitted.values()))
    warps = [member.warp for member in admitted.values()]
    illumination = fit_illumination(ratios, warps, found.whole.data.shape)
    write_pattern(product, found, illumination)
    folds = [series.fold_of(number, len(admitted)) for number in range(len(admitted))]
    fitted = dict(zip(admitted, zip(folds, amplitudes, strict=True), strict=True))
    return Surveyed(
        trials=trials, members=fitted, response=found.response, illumination=illumination
    )
