"""The step in which a field's frames vote on its WCS and its pointing."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import erfa
import numpy as np

from crowdia.engine.context import Context
from crowdia.engine.keys import digest
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.exposure import Origin
from crowdia.ingest.footprints import POINTING_ERROR
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.plan import Note
from crowdia.io.headers import sky
from crowdia.pipeline.align import Aligned, AlignedFrames
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid, stars_of
from crowdia.products.frames import Verdicts, some_of
from crowdia.records import Floats, Shape, Warp
from crowdia.stages.align import vote
from crowdia.stages.align.grid import FrameStars, carried_wcs
from crowdia.stages.align.register import inside, probes, to_frame, to_reference

log = logging.getLogger(__name__)

#: Solutions are compared at this many points along each axis of the grid.
POINTS = 6
#: They agree within a pixel, or within this share of the FWHM. That offset costs a PSF fit 8%.
AGREEMENT = 0.25
#: Pointings agree if the barycentric times that they give do, to a second [rad].
SAME_TIMES = 1 / erfa.AULT
#: They may differ more by the shift of their frames, at a scale as coarse as this [rad a pixel].
COARSE_SCALE = math.radians(10 / 3600)


class Solution(Result):
    """What a WCS says of the grid."""

    #: A unit vector for each point of comparison; NaN for those that its frame does not show.
    places: Floats
    #: In radians for each pixel of the grid. It is 0 if there is no WCS.
    scale: float = 0.0


class GridWcs(Result):
    #: The key of the grid.
    grid: str
    #: As FITS cards.
    wcs: str
    solution: Solution
    #: The one in the reference and the differences. It lags while those cannot be made again.
    in_images: str


@step(version=2)
def vote_on_astrometry(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    aligned: AlignedFrames,
    verdicts: Verdicts,
) -> AlignedFrames:
    """The grid's WCS stays until the frames, through their alignment, agree on another.

    No pixel depends on it, so a correction changes no flux and no source's number.
    """
    frames = sorted(aligned.frames, key=lambda frame: (frame.file.batch, frame.file.order))
    name = f"wcs/{field.name}"
    choice = earlier = context.stored(name, GridWcs)
    if choice is None or choice.grid != grid.key:
        own = grid.grid.wcs
        solution = _solution(own, grid.grid.stars.shape)
        choice = GridWcs(grid=grid.key, wcs=own, solution=solution, in_images=own)

    solved = _solutions(context, frames)
    pointed, pointing = _vote_on_pointing(field.name, frames, solved, verdicts)
    if solved:
        winner = _vote_on_wcs(field.name, solved, choice.solution, pointing, verdicts)
        if winner is not None:
            wcs = carried_wcs(stars_of(context, winner.calibrated), winner.placement.transform)
            solution = _solution(wcs, grid.grid.stars.shape)
            choice = choice.model_copy(update={"wcs": wcs, "solution": solution})
            log.info("%s: its WCS is now that of %s", field.name, winner.file.label)
    if field.frames_at_hand:
        choice = choice.model_copy(update={"in_images": choice.wcs})
    elif choice.in_images != choice.wcs:
        log.warning(
            "%s: its tables have a corrected WCS, but its reference and differences keep the "
            "earlier one until all raw frames are given again",
            field.name,
        )
    if earlier is None or _identity(earlier) != _identity(choice):
        context.remember(name, context.key(), choice)

    edition = "" if choice.in_images == grid.grid.wcs else f"/{digest(wcs=choice.in_images)}"
    relabelled = (replace(f, wcs=choice.in_images, edition=edition) for f in aligned.frames)
    return AlignedFrames(tuple(relabelled), choice.wcs, pointed)


def _identity(choice: GridWcs) -> tuple[str, str, str]:
    return choice.grid, choice.wcs, choice.in_images


def _solutions(context: Context, frames: Sequence[Aligned]) -> dict[Aligned, Solution]:
    """Of the frames that have a WCS."""

    def task(frame: Aligned) -> Task[Solution]:
        return Task(
            f"solution/{frame.file.identity}",
            context.key(frame=frame),
            partial(_through_alignment, frame.placement.transform),
            Solution,
            fetch=lambda: [stars_of(context, frame.calibrated)],
        )

    results = (outcome.result for outcome in context.run(map(task, frames), len(frames)))
    return {
        frame: result
        for frame, result in zip(frames, results, strict=True)
        if isinstance(result, Solution) and result.scale
    }


def _through_alignment(warp: Warp, frame: FrameStars) -> Solution:
    return _solution(frame.wcs, frame.stars.shape, warp)


def _solution(wcs: str, shape: Shape, warp: Warp | None = None) -> Solution:
    """Of an image with this `wcs` and `shape`, which is the grid unless a `warp` places it."""
    points = probes(warp.shape if warp else shape, POINTS)
    centre = points.mean(axis=0) + np.array([[0, 0], [1, 0], [0, 1]])
    own = np.vstack([centre, points])
    own = to_frame(warp, own) if warp else own
    if (system := sky.wcs(wcs)) is None:
        return Solution(places=np.empty((0, 3)))
    vectors = erfa.ufunc.s2c(*np.radians(sky.to_sky(system, own)).T)
    area = np.linalg.norm(np.cross(*(vectors[1:3] - vectors[0])))
    places = np.where(inside(own[3:], shape)[:, None], vectors[3:], np.nan)
    usable = np.isfinite(area) and np.isfinite(places).any()
    return Solution(places=places, scale=math.sqrt(area) if usable else 0.0)


def _vote_on_wcs(
    field: str,
    solved: dict[Aligned, Solution],
    present: Solution,
    pointing: Floats | None,
    verdicts: Verdicts,
) -> Aligned | None:
    """The frame whose WCS is to replace the `present` one, if any."""
    frames, places = list(solved), np.array([one.places for one in solved.values()])
    fwhm = np.median([frame.seeing.fwhm for frame in frames])
    tolerance = float(np.median([one.scale for one in solved.values()]) * max(AGREEMENT * fwhm, 1))
    held = present.places if present.scale else None
    election = vote.elect(places, tolerance, held)

    if pointing is not None:
        # A false solution lies anywhere in the sky, and the telescope's pointing does not.
        size = vote.distances(places, np.nanmean(places, axis=1, keepdims=True))
        astray = vote.distances(places, pointing) > POINTING_ERROR + 2 * size
        if len(frames) == 1 and astray[0]:
            text = "its WCS is the field's only one, and the other frames point elsewhere"
            verdicts.note(frames[0].file, Note(f"{text}; check it"))
        elif not election.decided and astray[election.winner] and not astray.all():
            held = None
            election = vote.elect(places, tolerance, places[astray.argmin()])
        if len(frames) > 1 and astray[election.winner]:
            log.warning(
                "%s: its WCS is %s from the pointing that its frames agree on; ra and dec follow "
                "the WCS. Solve the frames again, or set input.files.ra and dec",
                field,
                _angle(vote.distances(places, pointing)[election.winner]),
            )

    winner = frames[election.winner]
    files = [frame.file for frame in frames]
    stands = held is not None and not vote.distances(held, places[election.winner]) > election.limit
    if election.decided:
        _report_dissent(field, "WCS", files, election, verdicts)
    else:
        typical = np.nanmedian(election.distances[election.distances > tolerance])
        log.warning(
            "%s: the WCSs of %d frames disagree by about %s, and no majority decides; ra and dec "
            "may be as far off. Solve more frames, or take the wrong ones out",
            field,
            len(frames),
            _angle(typical),
        )
        for file in files:
            text = "the WCSs of its field disagree, and no majority decides"
            verdicts.note(file, Note(text, routine=True))
    return None if stands else winner


def _vote_on_pointing(
    field: str, frames: Sequence[Aligned], solved: dict[Aligned, Solution], verdicts: Verdicts
) -> tuple[frozenset[InputFile], Floats | None]:
    """The files whose pointing holds; and that pointing, if several agree on it."""
    known = [frame for frame in frames if frame.file.exposure.ra is not None]
    given = [f for f in known if f.file.exposure.origin_of("pointing") is Origin.SETTING]
    if not (known := given or known):
        return frozenset(), None
    files = [frame.file for frame in known]
    angles = np.radians(np.array([[f.exposure.ra, f.exposure.dec] for f in files], float))
    places = erfa.s2c(*angles.T)[:, None]
    centres = np.vstack(
        [
            to_reference(f.placement.transform, probes(f.file.exposure.calibrated_shape, 1))
            for f in known
        ]
    )
    tolerance = SAME_TIMES + COARSE_SCALE * float(np.hypot(*np.ptp(centres, axis=0)))
    election = vote.elect(places, tolerance, places[0])
    if election.decided:
        # A frame with a WCS is judged by that.
        unsolved = np.where([frame in solved for frame in known], 0.0, election.distances)
        _report_dissent(field, "pointing", files, replace(election, distances=unsolved), verdicts)
    elif not solved:
        log.warning(
            "%s: the pointings of %d frames differ by up to %s, and no majority decides; bjd_tdb "
            "may be %.0f s off. input.files sets ra and dec",
            field,
            len(files),
            _angle(election.distances.max()),
            erfa.AULT * min(election.distances.max(), 2.0),
        )
        for file in files:
            text = "the pointings of its field disagree, and no majority decides"
            verdicts.note(file, Note(text, routine=True))
    held = frozenset(file for file, odd in zip(files, election.dissent, strict=True) if not odd)
    return held, places[election.winner] if election.decided and len(held) > 1 else None


def _report_dissent(
    field: str, what: str, files: Sequence[InputFile], election: vote.Election, verdicts: Verdicts
) -> None:
    odd = np.flatnonzero(election.dissent).tolist()
    for number in odd:
        text = (
            f"its {what} is outvoted: it is {_angle(election.distances[number])} from the others'"
        )
        verdicts.note(files[number], Note(text, routine=True))
    if odd:
        log.warning(
            "%s: the %s of %s is up to %s from the one that %d frames agree on, and is not used",
            field,
            what,
            some_of([files[number].path for number in odd]),
            _angle(election.distances[odd].max()),
            len(files) - len(odd),
        )


def _angle(radians: float) -> str:
    degrees = math.degrees(radians)
    for unit, count in (("arcsec", 3600), ("arcmin", 60)):
        if degrees * count < 60:
            return f"{degrees * count:.2g} {unit}"
    return f"{degrees:.3g} deg"
