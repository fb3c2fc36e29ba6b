"""The task that combines calibration frames into one master."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from crowdia import _core
from crowdia.config.sections import Config
from crowdia.engine.keys import Product
from crowdia.engine.tasks import Failure, Result
from crowdia.errors import InputError
from crowdia.exposure import Exposure
from crowdia.frame import Frame, frame_of
from crowdia.io.changes import UNREAD
from crowdia.io.fits.masters import MasterParts, master_cards, write_master
from crowdia.pipeline.corrections import Correction
from crowdia.records import Meta, Planes
from crowdia.stages.ccd import calibrate, flats, zero
from crowdia.stages.coadd.frame_stack import FrameStack

#: A flat whose median lies between these has been normalised already.
UNIT_LEVELS = 0.2, 5.0
#: A gain above this, in e-/ADU, is that of counts which were scaled to lie below one.
SCALED_GAIN = 1000


class Combined(Result):
    #: The number of each frame that was left out, with the reason.
    dropped: tuple[tuple[int, str], ...]
    #: The numbers of the spares that were tried.
    borrowed: tuple[int, ...] = ()
    #: How many of its own frames were not at hand.
    absent: int = 0


@dataclass(frozen=True)
class Combination:
    kind: str
    #: The master's own frames, and then the spares of other nights.
    frames: list[Correction]
    own: int
    product: Product
    config: Config
    #: The bytes of frames that may be held in memory.
    budget: float

    def make(self) -> Combined | Failure:
        first = self.frames[0].exposure
        with FrameStack(self.budget, self.product.folder) as stack:
            numbers, weak, dropped = self._fill(stack)
            if not numbers:
                failure = f"none of the {len(dropped)} {self.kind} frames can be used"
                return Failure(failure=failure, dropped=tuple(dropped.items()))
            names = [Path(self.frames[number].exposure.path).name for number in numbers]
            if self.kind == "flat":
                flat = flats.master_flat(stack, weak, self.config, first.is_mosaic)
                master = flat.frame
                parts = MasterParts(names, dropped=sorted(flat.dropped), controls=flat.controls)
                dropped |= {numbers[place]: reason for place, reason in flat.dropped.items()}
            else:
                make = zero.master_bias if self.kind == "bias" else zero.master_dark
                master, pattern = make(stack, self.config.calibration, first.is_mosaic)
                parts = MasterParts(names, pattern=pattern)
        steps = {
            "bias": ["overscan"] if first.has_overscan else [],
            "dark": ["bias"],
            "flat": ["bias", "dark"],
        }
        cards = master_cards(self.kind, first, len(set(numbers) - set(dropped)))
        meta = Meta(cards, (*steps[self.kind], "combine"))
        write_master(self.product.target, master, meta, parts, self.product.key)
        borrowed = tuple(number for number in numbers if number >= self.own)
        absent = sum(one.exposure.stamp == UNREAD for one in self.frames[: self.own])
        return Combined(dropped=tuple(dropped.items()), borrowed=borrowed, absent=absent)

    def _fill(self, stack: FrameStack) -> tuple[list[int], dict[int, str], dict[int, str]]:
        """Put the frames on the stack, with spares only if too few of its own are good.

        Gives the numbers of those on the stack; why some are weak, by their place on it; and why
        the others are left out, by their number.
        """
        numbers: list[int] = []
        weak: dict[int, str] = {}
        dropped: dict[int, str] = {}
        for number, correction in enumerate(self.frames):
            if number == self.own and len(numbers) - len(weak) >= flats.FEWEST:
                break
            try:
                frame, weakness = self._prepare(correction)
                if number >= self.own and weakness and len(numbers) >= flats.FEWEST:
                    continue
                stack.append(frame)
            except InputError as error:
                if error.path and error.path.is_relative_to(self.product.folder):
                    raise  # A damaged master is no fault of the frame's.
                dropped[number] = Failure.of(error).reason_for(Path(correction.exposure.path))
                continue
            if weakness:
                weak[len(numbers)] = weakness
            numbers.append(number)
        return numbers, weak, dropped

    def _prepare(self, correction: Correction) -> tuple[Frame, str | None]:
        """The frame as it is combined, and why a flat should be used only for want of others."""
        frame, exposure = correction.assembled(self.config.calibration)
        if self.kind == "bias":
            return frame, None
        if self.kind == "flat" and _is_normalised(frame, exposure):
            error = frame.error if exposure.has_errors else np.zeros_like(frame.error)
            frame = frame_of(Planes(frame.data, error, frame.mask))
            return flats.normalise(frame, exposure.is_mosaic)[0], None
        settings = self.config.calibration.model_copy(update={"low_counts": None})
        if self.kind == "dark":
            settings = settings.model_copy(update={"blooming": "none"})
        frame = calibrate.remove_zero(
            frame, exposure, correction.zero_masters(frame.shape), settings
        )
        if self.kind == "dark":
            return frame, None
        frame, level = flats.normalise(frame, exposure.is_mosaic)
        electrons = level * (exposure.mean("gain") or 1.0)
        return frame, flats.weakness(electrons, exposure.seconds, self.config.flat)


def _is_normalised(flat: Frame, exposure: Exposure) -> bool:
    low, high = UNIT_LEVELS
    in_integers = exposure.amplifiers[0].ceiling is not None
    if in_integers or not low < _core.levels(flat).median < high:
        return False
    return exposure.master or (exposure.mean("gain") or 1.0) < SCALED_GAIN
