"""A frame's errors, checked against the noise of its sky and corrected where that differs.

The gain and the read noise, or the file's own errors, are the prior. They stand unless the sky
plainly contradicts them.
"""

import math

from crowdia import _core
from crowdia.exposure import Exposure, Origin
from crowdia.frame import Frame, derived

#: The tiles of 64 px in which the noise is checked, and those in which it is then measured. They
#: give its sigma to about 1%, without and with correlation.
CHECKED, MEASURED = 6, 64
#: Errors stand if they are within this factor of the noise. A header's gain is good to 10%, and
#: fixed patterns add to one frame what a series can remove again.
TOLERANCE = 1.3
#: The factor where nothing else explains the difference: for more noise in a frame whose sky is
#: subtracted or that is interpolated, and for less noise in a frame that is not interpolated.
NARROW = 1.12
#: A broad-band sky has of the order of 1000 electrons in a pixel, and so a noise of this many.
SKY_ELECTRONS = 30.0
#: The relative error that one pixel gives to a variance of the `_core.NoiseCurve`.
FINE_ERROR = 4.0

CORRELATED = "it was resampled, stacked or interpolated, so its noise is measured from the frame"
SUBTRACTED = "the sky seems subtracted; its noise is measured from the frame"
UNITS = (
    "the sky seems subtracted, and the gain does not fit the pixels' units; the sky's noise is "
    "measured from the frame, and that of stars is guessed; --gain sets it"
)
QUIET = (
    "it has less noise than its gain and read noise imply, which is taken off its errors; "
    "is it a stack, or does it hold a bias level?"
)
NOISY = (
    "it has more noise than its gain and read noise imply, which is added to its errors; "
    "does it lack a dark or a flat?"
)
WRONG = "the file's errors are too {} for its noise, and are scaled to that"
ZEROS = "some errors were zero, and are set to the noise of the sky"


def with_measured_noise(frame: Frame, exposure: Exposure) -> tuple[Frame, tuple[str, ...]]:
    """The frame with errors that its sky bears out, and a note on each change.

    `error` becomes the scatter of single pixels, and `white_error` the power on large scales.
    Both variances still rise linearly with the counts.
    """
    if frame.white_error is not None:
        return frame, ()
    zeros = not frame.error.all() and not frame.error[frame.usable].all()
    noise = _core.sky_noise(frame, CHECKED)
    if noise and (zeros or _correction(noise, exposure)[1]):
        noise = _core.sky_noise(frame, MEASURED)
    if noise is None:
        # In a frame that is too small to be measured, the scatter stands in for the noise.
        lacking = zeros and not exposure.has_errors
        return _filled(frame, _core.levels(frame).scatter ** 2) if lacking else frame, ()
    if zeros and exposure.has_errors:
        # The zeros would make its other errors seem too small.
        frame, notes = with_measured_noise(_filled(frame, noise.white), exposure)
        return frame, (ZEROS, *notes)
    (scale, constant, slope), notes = _correction(noise, exposure)
    if slope and (share := _most_slope(frame, noise) / slope) < 1:
        constant = noise.white - share * (noise.white - constant)
        scale, slope = share * scale, share * slope
    if zeros and not constant:
        notes += (ZEROS,)
    if not notes:
        return frame, ()
    # Of the two, the pixels' variance is the better known, so it is kept where the prior stands.
    white = scale * noise.stated + constant + slope * noise.below_zero or noise.white
    share = noise.pixel / white if is_correlated(noise) else 1.0
    # A file's own errors may be far lower in its deep parts. Those from counts are not.
    least = noise.white / 2 if constant or zeros else 0.0
    planes = _core.correct_errors(
        frame,
        scale=scale,
        constant=constant,
        slope=slope,
        least=least,
        sky=noise.white,
        pixel_share=share,
    )
    return derived(frame, planes), notes


def _most_slope(frame: Frame, noise: _core.SkyNoise) -> float:
    """How fast the white variance can rise with the counts, as the frame's bright parts show. The
    gain in the header of a stack is often that of one frame, or for other units."""
    curve = _core.noise_curve(frame)
    if len(curve.level) < 2 or not (curve.level[-1] > curve.level[0] and curve.variance[0] > 0):
        return math.inf
    doubt = 2 * FINE_ERROR * math.sqrt(1 / curve.pixels[0] + 1 / curve.pixels[-1])
    rise = max(curve.variance[-1] / curve.variance[0], 1) * (1 + doubt) - 1
    return float(noise.white * rise / (curve.level[-1] - curve.level[0]))


def is_correlated(noise: _core.SkyNoise | None) -> bool:
    return noise is not None and noise.pixel < noise.white


def _correction(
    noise: _core.SkyNoise, exposure: Exposure
) -> tuple[tuple[float, float, float], tuple[str, ...]]:
    """The scale, the constant and the slope of `_core.correct_errors`, and the notes."""
    correlated, gain = is_correlated(noise), exposure.mean("gain") or 1.0
    notes: tuple[str, ...] = (CORRELATED,) if correlated else ()
    if not noise.stated:
        return (1.0, 0.0, 0.0), notes
    ratio, sigma = noise.white / noise.stated, math.sqrt(noise.white)

    def exceeds(ratio: float, factor: float) -> bool:
        """Whether a ratio of variances is two standard errors above a `factor` between sigmas."""
        return ratio > factor**2 * (1 + 2 * noise.uncertainty)

    higher = exceeds(ratio, NARROW if correlated else TOLERANCE)
    lower = exceeds(1 / ratio, TOLERANCE if correlated or exposure.has_errors else NARROW)
    # A noise of less than an electron is no camera's, so the gain is for other units.
    electrons = gain * sigma
    if not exposure.has_errors and noise.level < min(5, max(electrons, 1) / 2) * sigma:
        # The sky's level is near zero, and its photons give less than half of the variance.
        scale = electrons / SKY_ELECTRONS if electrons < 1 else 1.0
        constant = noise.white - scale * (noise.stated + noise.below_zero / gain)
        unfit = scale < 1 and (lower or exposure.origin_of("gain") is Origin.ASSUMED)
        if constant > 0 and (exceeds(ratio, NARROW) or unfit):
            return (scale, constant, scale / gain), (*notes, UNITS if scale < 1 else SUBTRACTED)
    if not (higher or lower):
        return (1.0, 0.0, 0.0), notes
    if exposure.has_errors:
        # They may be meant for single pixels, which is no fault.
        if not correlated or ratio < 1 or exceeds(noise.pixel / noise.stated, TOLERANCE):
            notes += (WRONG.format("small" if higher else "large"),)
        return (ratio, 0.0, 0.0), notes
    if correlated:
        # Stacking and a change of the pixels' size scale the noise of the stars as the sky's.
        return (ratio, 0.0, 0.0), notes
    # A gain that is set stands, but a sky with far less noise than it implies holds a pedestal.
    settled = exposure.origin_of("gain") is Origin.SETTING and not exceeds(1 / ratio, TOLERANCE)
    if settled or (higher and exposure.patterned):
        return (1.0, 0.0, 0.0), ()
    if electrons < 1 and lower and exposure.origin_of("gain") is not Origin.SETTING:
        return (ratio, 0.0, 0.0), (QUIET,)
    # Only the sky has been measured, so the stars keep the photon noise that the gain gives them.
    return (1.0, noise.white - noise.stated, 0.0), (NOISY if higher else QUIET,)


def _filled(frame: Frame, sky: float) -> Frame:
    """With the variance `sky` in each pixel that has none."""
    planes = _core.correct_errors(
        frame, scale=1, constant=0, slope=0, least=0, sky=sky, pixel_share=1
    )
    return derived(frame, planes)
