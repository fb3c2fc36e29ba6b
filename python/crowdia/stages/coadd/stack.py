"""Stacks: frames of one field, summed into one epoch."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.config.sections import Config
from crowdia.errors import FitError, InputError, needing_memory
from crowdia.flags import SET_ASIDE
from crowdia.frame import Frame, derived, frame_of, meta_of
from crowdia.io.headers import carried
from crowdia.records import Alignment, Floats, StackMember, Stars
from crowdia.stages.align.register import probes
from crowdia.stages.align.scale import align_flux
from crowdia.stages.align.stars import find_stars
from crowdia.stages.checks import lie_apart, require_frames
from crowdia.stages.coadd.combine import MEDIAN, NO_CLIPPING, combine_stack
from crowdia.stages.coadd.frame_stack import FrameStack

log = logging.getLogger(__name__)

#: The overlap of the frames is averaged over a grid of this many positions a side.
PROBES = 5


@dataclass(frozen=True)
class FluxMatched:
    """What `match_fluxes` did with the frames that it was offered."""

    #: In the order in which they lie in the frame stack.
    members: list[StackMember]
    #: Why each of the others was left out, by its number.
    dropped: dict[int, str]


@dataclass(frozen=True)
class Stacked:
    frame: Frame
    #: The share of each frame that was used, and the reason for each that was not, by number.
    shares: dict[int, float]
    dropped: dict[int, str]
    #: The pixels of single frames that were left out as artefacts.
    rejected: int = 0


@needing_memory()
def stack(frames: Iterable[Frame], *, config: ConfigLike = None) -> Frame:
    """The weighted mean of frames on one grid, on the fluxes of the first that is used.

    What only one frame has is left out of it, such as a particle's track; of two frames, only what
    is too sharp for a star. A source that any other frame has too is not clipped, so stars keep
    their profile and variables their mean flux. Frames with a satellite trail, or with much wider
    stars than the rest, are left out with a warning.

    Parameters
    ----------
    frames
        Frames that have been resampled to one grid, or that never moved.
    config
        Settings, of which ``stack.max_seeing``, ``stack.reject`` and ``reference.scale_by`` count.

    Returns
    -------
    Frame
        Its error includes that of the flat and the bias, which frames share as far as they
        were not dithered.
    """
    frames = require_frames(frames, "stack")
    names = [f"frame {number}" for number in range(len(frames))]
    return stack_frames(frames, names, load_config(config)).frame


def stack_frames(frames: Sequence[Frame], names: Sequence[object], config: Config) -> Stacked:
    """`stack_in`, for frames that are in memory and whose stars are still to be found.

    Warnings call them by their `names`. The result counts only those that have a usable pixel.
    """
    kept = [number for number, frame in enumerate(frames) if _core.weight(frame)]
    if not kept:
        raise InputError("none of the frames to stack has a usable pixel; check their masks")
    for number in sorted(set(range(len(frames))) - set(kept)):
        log.warning("%s: left out: it has no usable pixel", names[number])
    frames, names = [frames[i] for i in kept], [names[i] for i in kept]
    stars = [find_stars(frame) for frame in frames]
    widths = [own.fwhm for own in stars]
    minor = [own.seeing.minor if own.seeing else own.fwhm for own in stars]
    with FrameStack() as store:
        judged_by = minor if config.stack.reject else None
        stacked = stack_in(store, iter(frames), widths, stars[0], config, judged_by)
    for number, reason in stacked.dropped.items():
        log.warning("%s: left out: %s", names[number], reason)
    first, *others = stacked.shares
    for number in others:
        if lie_apart((frames[first], stars[first]), (frames[number], stars[number])):
            log.warning(
                "%s: its stars are not where %s has them; align it", names[number], names[first]
            )
    return stacked


def stack_in(
    store: FrameStack,
    frames: Iterator[Frame],
    widths: Sequence[float],
    stars: Stars,
    config: Config,
    minor: Sequence[float] | None = None,
) -> Stacked:
    """What `stack` describes. The frames pass through the empty `store`, one at a time.

    `widths` holds each frame's FWHM, and `stars` are those by which their fluxes are matched.
    Artefacts are left out only if each frame's `minor` FWHM is given; all frames are then in memory
    at once. A run has no need of that, as it cleans each frame against the reference.
    """
    usual = float(np.quantile(widths, 0.5, method="lower"))
    blurred = {
        number: f"bad seeing or focus for its stack: FWHM {width:.1f} px against {usual:.1f}"
        for number, width in enumerate(widths)
        if width > config.stack.max_seeing * usual
    }
    offered = ((number, frame) for number, frame in enumerate(frames) if number not in blurred)
    matched = match_fluxes(store, offered, stars.positions, min(max(widths), 1.5 * usual), config)
    used = _without_trails(store)
    trailed = {
        member.number: "a satellite trail; it is left out of its stack"
        for i, member in enumerate(matched.members)
        if i not in used
    }
    members, weights = [matched.members[i] for i in used], np.array(store.weights)[used]
    shares = (weights / weights.sum()).tolist()
    if minor is None or len(used) < 2:
        mean, rejected = combine_stack(store, NO_CLIPPING, only=used, keep_saturated=True), 0
    else:
        mean, rejected = _clean_mean(store, used, shares, [minor[one.number] for one in members])
    planes = with_shared_errors(mean, members, shares, usual)
    text = carried.of_stack([member.meta.cards for member in members], shares, mean.shape)
    return Stacked(
        derived(frame_of(mean, members[0].meta), planes, "stack", cards=text),
        {member.number: share for member, share in zip(members, shares, strict=True)},
        blurred | matched.dropped | trailed,
        rejected,
    )


def _clean_mean(
    store: FrameStack, used: list[int], shares: list[float], widths: list[float]
) -> tuple[Frame, int]:
    """The mean without what only one frame has, and the number of such pixels."""
    median = combine_stack(store, MEDIAN, only=used)
    frames = _core.set_aside_artefacts([store[i] for i in used], shares, widths, median)
    weights = [store.weights[i] for i in used]
    mean = _core.combine(frames, weights, kappa=NO_CLIPPING, keep_saturated=True)
    return frame_of(mean), sum(int(np.count_nonzero(one.mask & SET_ASIDE)) for one in frames)


def with_shared_errors(
    mean: Frame, members: list[StackMember], weights: Sequence[float], fwhm: float
) -> Frame:
    """The errors of the flat and the bias do not average down where frames use the same pixels."""
    shares, at = np.divide(weights, np.sum(weights)), np.rint(probes(mean.shape, PROBES))
    return frame_of(_core.add_shared_errors(mean, members, shares.tolist(), at, fwhm))


def _without_trails(store: FrameStack) -> list[int]:
    """The frames whose difference from the median shows no trail; all, if there are none such."""
    everything = list(range(len(store)))
    if len(store) < 2:
        return everything
    median = combine_stack(store, MEDIAN)
    differences = (_core.subtract_master(frame, median, 1.0) for frame in store)
    clean = [i for i, one in enumerate(differences) if not _core.flag_trails(one).count]
    return clean or everything


def match_fluxes(
    store: FrameStack,
    frames: Iterable[tuple[int, Frame]],
    stars: Floats,
    fwhm: float,
    config: Config,
) -> FluxMatched:
    """Give numbered frames the flux scale and the sky of the first, and append them to `store`."""
    members: list[StackMember] = []
    dropped: dict[int, str] = {}
    standard: Frame | None = None
    for number, frame in frames:
        alignment = Alignment(scale=1.0, scale_error=0.0, offset=0.0, offset_error=0.0)
        if standard is None:
            standard = frame
        else:
            try:
                frame, alignment = align_flux(
                    frame, standard, stars, fwhm, config.reference.scale_by
                )
            except FitError as error:
                # Frames without stars that were never resampled are stacked as they are.
                if meta_of(frame).transform is not None or len(stars):
                    dropped[number] = f"its fluxes cannot be aligned: {error}"
                    continue
            # A drifting series leaves its first frame behind, so each adds what it newly covers.
            standard = frame_of(_core.fill_gaps(standard, frame))
        store.append(frame)
        members.append(StackMember(number, meta_of(frame), alignment))
    return FluxMatched(members, dropped)
