"""From raw counts to a frame with errors: overscan, bias, dark, flat and defects."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.sections import Calibration
from crowdia.errors import InputError
from crowdia.exposure import Exposure
from crowdia.flags import Flag
from crowdia.frame import Frame, cut, derived, meta_of, planes_of, with_mask
from crowdia.stages.ccd.detector import clipped

#: The paper's clipping of the overscan, in sigma. It only has to remove cosmic rays.
OVERSCAN_KAPPA = 6.0


@dataclass(frozen=True)
class Masters:
    """What a frame is corrected with. The dark is for `dark_seconds`."""

    bias: Frame | None = None
    dark: Frame | None = None
    dark_seconds: float | None = None
    defects: NDArray[np.bool_] | None = None


def assemble(amplifiers: list[Frame], exposure: Exposure, settings: Calibration) -> Frame:
    """The exposed pixels less the overscan's level, at the amplifiers' mean gain.

    Saturation is flagged, and the error is the read noise with that of the level.
    """
    parts, gain = [], exposure.mean("gain") or 1.0
    for raw, amplifier in zip(amplifiers, exposure.amplifiers, strict=True):
        own_gain = amplifier.gain or gain
        level, error = exposure.pedestal, (amplifier.read_noise or 0.0) / own_gain
        if amplifier.overscan:
            strip = cut(raw, *amplifier.overscan.slices)
            found = clipped(strip.data[strip.usable], OVERSCAN_KAPPA)
            if not found.count:
                raise InputError("its overscan has no valid pixel; set input.files.bias_section")
            level, error = found.mean, float(np.hypot(error, found.sigma / np.sqrt(found.count)))
        limits = amplifier.saturation, amplifier.ceiling, settings.linearity_limit
        exposed = cut(raw, *amplifier.data.slices)
        part = _core.from_raw(exposed, min(v or np.inf for v in limits), level, error)
        if exposure.has_errors:
            part = replace(part, error=exposed.error.copy(), white_error=exposed.white_error)
        elif own_gain != gain:
            part = _core.rescale(part, own_gain / gain, 0.0)
        parts.append(part)
    whole = parts[0]
    if len(parts) > 1 or exposure.amplifiers[0].place.flip_y:
        empty = np.zeros(exposure.shape, np.float32)
        whole = planes_of(Frame(empty, empty, np.uint16(Flag.DEFECTIVE)))
        for part, amplifier in zip(parts, exposure.amplifiers, strict=True):
            place = amplifier.place
            order = np.s_[:: -1 if place.flip_y else 1, :: -1 if place.flip_x else 1]
            whole.data[place.slices] = part.data[order]
            whole.error[place.slices] = part.error[order]
            whole.mask[place.slices] = part.mask[order]
    return derived(amplifiers[0], whole, "overscan" if exposure.has_overscan else None)


def remove_zero(frame: Frame, exposure: Exposure, masters: Masters, settings: Calibration) -> Frame:
    """An assembled frame less bias and dark, with photon noise and blooming."""
    shared = meta_of(frame).zero_error
    if masters.bias:
        frame = derived(frame, _core.subtract_master(frame, masters.bias, 1.0), "bias")
        shared = _core.typical_error(masters.bias)
    if not exposure.has_errors:
        frame = derived(frame, _core.add_noise(frame, exposure.mean("gain") or 1.0, 0.0))
    if masters.dark:
        known = exposure.seconds is not None and masters.dark_seconds
        factor = (exposure.seconds or 0.0) / (masters.dark_seconds or 1.0) if known else 1.0
        frame = derived(frame, _core.subtract_master(frame, masters.dark, factor), "dark")
        shared = float(np.hypot(shared, factor * _core.typical_error(masters.dark)))
    if masters.defects is not None:
        if masters.defects.shape != frame.shape:
            raise InputError(
                f"the mask has shape {masters.defects.shape} and the trimmed frame {frame.shape}; "
                "correct calibration.mask"
            )
        frame = with_mask(frame, _core.flag_defects(frame, masters.defects))
    if settings.low_counts is not None:
        frame = derived(frame, _core.flag_low_counts(frame, settings.low_counts))
    # After the masters, whose hot pixels are defects and so lose their saturation flag.
    along = settings.blooming in ("both", "columns"), settings.blooming in ("both", "rows")
    bloomed = frame if "cosmics" in frame.steps else _core.flag_blooming(frame, *along)
    return derived(frame, bloomed, zero_error=shared)


def flatten(frame: Frame, flat: Frame) -> Frame:
    return derived(frame, _core.divide(frame, flat), "flat", flat_error=_core.relative_error(flat))


def repair(frame: Frame, settings: Calibration) -> Frame:
    """The frame with its defective, invalid and low pixels estimated from their neighbours."""
    return derived(frame, _core.repair(frame, settings.repair_radius), "repair")
