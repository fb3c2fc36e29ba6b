"""The reference: which frames form it, and their stack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.sections import Config
from crowdia.config.sections import Reference as Settings
from crowdia.errors import FitError
from crowdia.flags import SET_ASIDE, Flag
from crowdia.frame import Frame, derived, frame_of, with_mask
from crowdia.io.headers import carried
from crowdia.records import Floats, Image, Psf, Stars
from crowdia.stages.align.stars import find_stars
from crowdia.stages.coadd.combine import MEDIAN, NO_CLIPPING, combine_stack
from crowdia.stages.coadd.frame_stack import FrameStack
from crowdia.stages.coadd.stack import match_fluxes, with_shared_errors
from crowdia.stages.difference.psf import measure_psf
from crowdia.stages.difference.subtract import PSF_STARS, TEMPLATE, PreparedReference

#: A frame with less than this share of the median depth comes last, however sharp it is.
SHALLOW = 0.5
#: A pixel may exceed the median by this share of the median's range around it, beyond its noise,
#: before it is set aside. So stars survive in frames of unequal seeing.
SLACK = 0.5
#: A frame is spoilt if the share of it that is set aside exceeds three times the median by this.
SPOILT = 0.02
#: A spoilt frame keeps this much of its weight, so it counts only where there is no other.
SPOILT_WEIGHT = 1e-6
#: If more than this share of the grid is in some frames but not in all, the seams are removed.
SAME_COVER = 0.06


@dataclass(frozen=True)
class Reference:
    frame: Frame
    stars: Stars
    psf: Psf

    @cached_property
    def starlight(self) -> Image:
        """Its stars, spread out somewhat, and scaled so that the peak of each is its flux.

        A template's lacks the smooth light of galaxies, whose residuals no star resembles.
        """
        return _core.starlight(self.frame, self.stars.fwhm, self.is_template)

    @property
    def is_template(self) -> bool:
        return TEMPLATE in self.frame.steps

    def subtractor(self, config: Config) -> PreparedReference:
        return PreparedReference(self.frame, config, self.stars, self.psf)


def choose(
    seeing: Floats,
    depth: Floats,
    covers: NDArray[np.bool_],
    settings: Settings,
    named: bool = False,
) -> tuple[list[int], list[int]]:
    """The numbers of the frames to stack, best first, and of those that only fill its gaps.

    `depth` is a frame's signal over its noise, and `covers` says which cells of the grid it has.
    Frames that the user has `named` need not leave any others to be compared with them.
    """
    deep = depth >= SHALLOW * np.median(depth)
    order = np.lexsort((seeing, ~deep)).tolist()
    # At least a quarter of the frames, but 3 to 8; and never more than half, or than is set.
    half = len(order) if named else len(order) // 2
    fewest = min(max(min(3, half), min(half // 2, 8), 1), settings.max_frames)
    # More are taken while they are nearly as sharp as the third best.
    limit = (1 + settings.seeing_tolerance) * seeing[order[min(2, fewest - 1)]]
    sharp = int(np.sum(deep & (seeing <= limit)))
    most = max(min(settings.max_frames, half), 1)
    main = order[: min(max(sharp, fewest), most)]
    # The first frame sets the flux scale of the others, so it must be one that covers much.
    widest = covers[main].sum(axis=1).max()
    main.sort(key=lambda number: covers[number].sum() < 0.9 * widest)
    fillers: list[int] = []
    # A cell that none of them covers gets up to three frames, and half of those that have it.
    wanted = np.minimum(covers.sum(axis=0) // 2, min(3, fewest))
    wanted[covers[main].any(axis=0)] = 0
    for number in order:
        if number not in main and np.any(covers[number] & (wanted > 0)):
            fillers.append(number)
            wanted -= covers[number]
    return main, fillers


def build(
    store: FrameStack,
    frames: Iterator[Frame],
    seeing: Sequence[tuple[float, float]],
    main: int,
    stars: Floats,
    config: Config,
) -> Reference:
    """As `draft`, but finished, and with its stars and its PSF."""
    return with_stars(draft(store, frames, seeing, main, stars, config, finished=True))


def with_stars(frame: Frame) -> Reference:
    found = find_stars(frame, PSF_STARS)
    return Reference(frame, found, measure_psf(frame, found, empirical=True, of_reference=True))


def draft(
    store: FrameStack,
    frames: Iterator[Frame],
    seeing: Sequence[tuple[float, float]],
    main: int,
    stars: Floats,
    config: Config,
    finished: bool = False,
) -> Frame:
    """The mean of resampled `frames`, without what only one of them has, such as a cosmic ray.

    They pass through the empty `store`. Those after the first `main` only fill gaps. A
    `finished` one has no seams, and has the errors that the frames share through their masters.
    """
    fwhm = float(np.max(seeing[:main]))
    members = match_fluxes(store, enumerate(frames), stars, fwhm, config).members
    chosen = [i for i, member in enumerate(members) if member.number < main]
    median = combine_stack(store, MEDIAN, only=chosen)
    with store.empty() as clean:
        covered, set_aside = [], {}
        for i, frame in enumerate(store):
            if i not in chosen:
                frame = with_mask(frame, frame.mask | SET_ASIDE)
            elif len(chosen) >= 3:
                frame = frame_of(_core.set_aside_intruders(frame, median, SLACK, round(1.5 * fwhm)))
            if i in chosen:
                set_aside[i] = _core.flagged_share(frame, SET_ASIDE, 4)
            covered.append((frame.mask[::8, ::8] & Flag.OUTSIDE) == 0)
            clean.append(frame)
        # A frame with many defects that can be seen has still more that are too faint to find.
        limit = SPOILT + 3 * np.median([*set_aside.values()])
        clean.weights = [
            weight * SPOILT_WEIGHT if set_aside.get(i, 0.0) > limit else weight
            for i, weight in enumerate(store.weights)
        ]
        mean = combine_stack(clean, NO_CLIPPING, keep_saturated=True)
        uneven = np.mean(np.any(covered, axis=0) & ~np.all(covered, axis=0)) > SAME_COVER
        if uneven and finished:
            mean = _without_seams(mean, clean, [seeing[one.number] for one in members], config)
        weights = [clean.weights[i] for i in chosen]
    used = [members[i] for i in chosen]
    if finished:
        mean = with_shared_errors(mean, used, weights, float(np.median(seeing[:main])))
    text = carried.of_stack([member.meta.cards for member in used], weights, mean.shape)
    return derived(frame_of(mean, members[0].meta), mean, "stack", transform=None, cards=text)


def _without_seams(
    mean: Frame, frames: FrameStack, seeing: list[tuple[float, float]], config: Config
) -> Frame:
    """The stack without steps in its PSF and sky where one of its frames ends.

    No smooth kernel can follow such a step, so it shows in each frame's difference from the stack.
    The mean of those differences, at any place, is what the stack lacks there.
    """
    # The frames are alike, so the plain basis serves.
    kernel = config.kernel.model_copy(update={"basis": "gaussian", "flux_scale": None})
    subtractor = PreparedReference(mean, Config(kernel=kernel))
    with frames.empty() as differences:
        for frame, widths in zip(frames, seeing, strict=True):
            plain = with_mask(frame, frame.mask & ~np.uint16(SET_ASIDE))
            try:
                difference = subtractor.subtract(plain, widths).frame
            except FitError:
                return mean
            difference.mask |= frame.mask & SET_ASIDE
            differences.append(difference)
        differences.weights = frames.weights
        lacking = combine_stack(differences, NO_CLIPPING)
    return frame_of(_core.add_measured(mean, lacking))
