"""Master flats: which flats to use, their clipped mean, and the control of the result."""

from dataclasses import dataclass

import numpy as np

from crowdia import _core
from crowdia.config.sections import Config, Flat
from crowdia.errors import InputError
from crowdia.flags import Flag
from crowdia.frame import Frame, derived, frame_of
from crowdia.records import Image, Planes
from crowdia.stages.ccd.lattices import by_lattice
from crowdia.stages.coadd.combine import combine, combine_stack
from crowdia.stages.coadd.frame_stack import FrameStack

#: A poor flat is better than a master of fewer than this.
FEWEST = 3
#: A pixel with less than this share of the central response is dead or shadowed.
LEAST_RESPONSE = 0.05
#: Control frames are binned to about this side, and by at least four.
CONTROL_SIDE = 256
#: A flat with more than this share of its pixels saturated is not used.
SATURATED = 0.02
#: A flat is at fault for this many cells of holes in the others' control frames, or in its own.
HOLES_CAUSED, OWN_HOLES = 2, 6
#: A very bad flat makes the others look bad. So a fault of less than this share of the worst
#: one is judged again, against a master without that flat.
DEFERRED = 0.6


@dataclass(frozen=True)
class MasterFlat:
    frame: Frame
    #: Each flat over the master, binned.
    controls: Image
    #: Why each flat that is not in the master was left out, by its number.
    dropped: dict[int, str]


def normalise(flat: Frame, mosaic: bool = False) -> tuple[Frame, float]:
    """A flat over the median of its central quarter, and that median.

    The median's error is common to all pixels and far below theirs, so it is not added to them.
    Each lattice of a `mosaic` has its own, so the lamp's colour drops out. The highest is given.
    """
    if _core.flagged_share(flat, Flag.SATURATED, 3) > SATURATED:
        raise InputError("a saturated flat; expose less")
    levels = []

    def scaled(part: Frame) -> Planes:
        centre = _core.central_level(part)
        if not centre.level > 3 * centre.noise:
            raise InputError("an underexposed flat, with no light above its noise; expose longer")
        levels.append(centre.level)
        return _core.rescale(part, 1 / centre.level, 0.0)

    return by_lattice(mosaic, scaled, flat), max(levels)


def weakness(electrons: float, seconds: float | None, settings: Flat) -> str | None:
    """Why a flat should be used only for want of others."""
    if electrons < settings.min_level:
        return f"an underexposed flat: {electrons:.0f} e-, below flat.min_level"
    if seconds and seconds < settings.min_exposure:
        return f"a shutter-limited flat: {seconds:g} s, below flat.min_exposure"
    return None


def master_flat(
    flats: FrameStack, weak: dict[int, str], config: Config, mosaic: bool = False
) -> MasterFlat:
    """The master of unit flats. Those that are `weak`, or that spoil it, are left out."""
    dropped: dict[int, str] = {}
    faults = weak if len(flats) - len(weak) >= FEWEST else {}
    while True:
        dropped |= dict(list(faults.items())[: max(len(flats) - len(dropped) - FEWEST, 0)])
        used = [number for number in range(len(flats)) if number not in dropped]
        master = _combine(flats, used, config.flat)
        factor = max(4, max(master.shape) // CONTROL_SIDE)
        controls = [_core.control_frame(flat, master, factor) for flat in flats]
        faults = _judge({number: controls[number] for number in used}, config.flat)
        if not faults or len(used) <= FEWEST:
            break
    tolerance = config.calibration.cold_tolerance
    master = by_lattice(mosaic, lambda one: _core.flag_cold(one, tolerance, LEAST_RESPONSE), master)
    return MasterFlat(master, np.array([one.data for one in controls]), dropped)


def _combine(flats: FrameStack, used: list[int], settings: Flat) -> Frame:
    master = combine_stack(flats, settings.kappa, only=used)
    if settings.grow == 0 or len(used) < FEWEST:
        return master
    with flats.empty() as clean:
        for number in used:
            clean.append(frame_of(_core.set_aside_stars(flats[number], master, settings.grow)))
        return combine_stack(clean, settings.kappa)


def _judge(controls: dict[int, Planes], settings: Flat) -> dict[int, str]:
    """The flats that their control frames speak against, worst first."""
    # Each fault has its size in units of its limit.
    faults: list[tuple[float, int, str]] = []
    for number, flaws in zip(controls, _core.inspect_controls([*controls.values()]), strict=True):
        if (tilt := flaws.gradient) > settings.max_gradient:
            reason = f"its control frame has a gradient of {tilt:.1%}, over flat.max_gradient"
            faults.append((tilt / settings.max_gradient, number, reason))
        if flaws.holes_caused >= HOLES_CAUSED:
            reason = "it leaves holes in the other flats' control frames"
            faults.append((flaws.holes_caused / HOLES_CAUSED, number, reason))
        elif flaws.own_holes >= OWN_HOLES:
            faults.append((flaws.own_holes / OWN_HOLES, number, "its control frame has a hole"))
    faults.sort(reverse=True)
    return {number: reason for size, number, reason in faults if size > DEFERRED * faults[0][0]}


def enhance(flat: Frame, others: list[Frame], settings: Flat, mosaic: bool = False) -> Frame:
    """The smooth part of `flat` times the pixel-to-pixel part of all, where that is better."""
    radius = settings.enhance_radius

    def enhanced(*flats: Frame) -> Planes:
        response = combine(frame_of(_core.pixel_response(one, radius)) for one in flats)
        return _core.enhance(flats[0], response, radius)

    return derived(flat, by_lattice(mosaic, enhanced, flat, *others), "enhance")
