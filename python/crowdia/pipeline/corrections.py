"""An exposure with its masters: the paper's standard reduction, up to the flat and beyond."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from crowdia.config.sections import Calibration
from crowdia.engine.cache import Cache
from crowdia.engine.keys import Product
from crowdia.exposure import Exposure
from crowdia.frame import Frame, cut, derived, meta_of
from crowdia.io.raw import assembled_cards, read_mask
from crowdia.records import Shape
from crowdia.stages.ccd import calibrate, detector, reconcile
from crowdia.stages.ccd.colours import in_one_colour
from crowdia.stages.ccd.noise import with_measured_noise
from crowdia.stages.stored import read_frame, read_raw
from crowdia.stopping import stop_if_asked

#: A bias, a dark, a flat and the mask of defects.
_MASTERS = Cache(4)


@dataclass(frozen=True)
class MasterFile:
    product: Product
    #: Where the frame's first pixel (x, y) lies in the master.
    at: tuple[int, int] = (0, 0)
    #: The exposure time of a dark.
    seconds: float | None = None

    def load(self, shape: Shape) -> Frame:
        master = _MASTERS.get(self.product, lambda: read_frame(self.product.path))
        x, y = self.at
        return cut(master, slice(y, y + shape[0]), slice(x, x + shape[1]))


@dataclass(frozen=True)
class Operation:
    """What is done with a master once bias and dark are gone, such as dividing by the flat."""

    name: str
    master: MasterFile
    #: Takes the frame and the master. It must be a function of a module, so that it pickles.
    apply: Callable[[Frame, Frame], Frame]


@dataclass(frozen=True)
class DefectMask:
    path: Path
    #: A digest of its pixels.
    key: str


@dataclass(frozen=True)
class Correction:
    """An exposure, and the masters that it is corrected with."""

    exposure: Exposure
    bias: MasterFile | None = None
    dark: MasterFile | None = None
    operations: tuple[Operation, ...] = ()
    mask: DefectMask | None = None

    def then(self, operation: Operation) -> Self:
        return replace(self, operations=(*self.operations, operation))

    def key_parts(self) -> dict[str, Any]:
        masters = {"bias": self.bias, "dark": self.dark}
        masters |= {operation.name: operation.master for operation in self.operations}
        used = {name: [one.product, one.at] for name, one in masters.items() if one}
        return {"masters": used, "mask": self.mask}

    def assembled(self, settings: Calibration) -> tuple[Frame, Exposure]:
        """The trimmed frame with only read noise, and the exposure with all that is now known."""
        stop_if_asked()
        exposure = self.exposure
        raw = read_raw(exposure)
        unknown = exposure.mean("saturation") is None and not exposure.has_errors
        if exposure.kind == "science" and unknown:
            clip = detector.clip_level(in_one_colour(exposure, raw))
            exposure = reconcile.with_saturation(exposure, clip)
        frame = calibrate.assemble(raw, exposure, settings)
        return derived(
            frame, frame, cards=assembled_cards(meta_of(frame).cards, exposure)
        ), exposure

    def zero_masters(self, shape: Shape) -> calibrate.Masters:
        bias, dark, mask = self.bias, self.dark, self.mask
        return calibrate.Masters(
            bias=bias.load(shape) if bias else None,
            dark=dark.load(shape) if dark else None,
            dark_seconds=dark.seconds if dark else None,
            defects=_MASTERS.get(mask, lambda: read_mask(mask.path)) if mask else None,
        )

    def corrected(self, settings: Calibration) -> tuple[Frame, Exposure]:
        """A science frame with all its masters applied. It is the first pass of a step that makes
        a further master from the science frames."""
        frame, exposure = self.assembled(settings)
        frame = calibrate.remove_zero(frame, exposure, self.zero_masters(frame.shape), settings)
        for operation in self.operations:
            frame = operation.apply(frame, operation.master.load(frame.shape))
        if exposure.is_mosaic:
            return frame, exposure  # Its noise is measured in each colour.
        # Last, so that no pattern that a master removes counts as noise.
        frame, notes = with_measured_noise(frame, exposure)
        return frame, exposure.noting(*notes)
