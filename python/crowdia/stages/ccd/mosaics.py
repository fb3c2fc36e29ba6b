"""Whether a frame's pixels are a colour mosaic, and which of them are green.

The two greens of a Bayer cell lie on one diagonal, and get the same light from the sky and from
every star. Red and blue, on the other, rarely do. Which of those is red the pixels cannot tell.
"""

from enum import StrEnum

import numpy as np

from crowdia import _core
from crowdia.config.sections import Calibration
from crowdia.exposure import Exposure, shifted_pattern
from crowdia.frame import Frame, cut
from crowdia.io.headers.colour import MEND
from crowdia.stages.ccd.calibrate import assemble
from crowdia.stages.ccd.detector import SAMPLE
from crowdia.stages.ccd.noise import CHECKED, is_correlated

#: The lattices of a monochrome sensor, and the two greens of a mosaic, differ by up to about 1%.
#: Colours differ by more than this share of the sky's level, or of a star's light.
ALIKE = 0.02
#: A difference counts from this many standard errors on.
SIGNIFICANT = 5.0
#: In the sky, the greens differ by less than this share of what red and blue differ by.
GREENS = 1 / 4
#: Fewer stars do not show their scatter. The pixels' phase alone sets a sharp star's shares.
FEWEST = 6


class Seen(StrEnum):
    """What the pixels show. The values are stored."""

    UNCLEAR = "unclear"
    PLAIN = "plain"
    #: A mosaic; and one whose greens are known, as `Exposure.colours` has it.
    MOSAIC = "mosaic"
    GREEN_FIRST = "G??G"
    GREEN_SECOND = "?GG?"


def look(exposure: Exposure, raw: list[Frame]) -> Seen:
    """A frame that claims no mosaic is only glanced at, in its centre."""
    frame = assemble(raw, exposure, Calibration())
    if not exposure.colours:
        y, x = (2 * (max(side - SAMPLE, 0) // 4) for side in frame.shape)
        frame = cut(frame, slice(y, y + SAMPLE), slice(x, x + SAMPLE))
    found = _core.lattices(frame)
    # A frame without noise is no exposure, and a gradient sets its levels.
    if found is None or not found.error > 0:
        return Seen.UNCLEAR
    by_stars = _of_stars(np.array(found.shares).reshape(-1, 4))
    by_sky = _of_sky(found.levels, found.error)
    # Interpolation spreads a star differently over each lattice, but leaves no colour in the sky.
    if (
        exposure.colours
        and by_sky is Seen.UNCLEAR
        and is_correlated(_core.sky_noise(frame, CHECKED))
    ):
        return Seen.PLAIN
    # The stars go first, since the lattices may differ in their bias.
    order = (Seen.GREEN_FIRST, Seen.GREEN_SECOND), (Seen.MOSAIC,), (Seen.PLAIN,)
    ranked = (seen for kinds in order for seen in (by_stars, by_sky) if seen in kinds)
    return next(ranked, Seen.UNCLEAR)


def _greens(first: float, second: float, share: float) -> Seen:
    """From how much the lattices on the diagonal through the first pixel differ, and the others."""
    if first < share * second:
        return Seen.GREEN_FIRST
    return Seen.GREEN_SECOND if second < share * first else Seen.MOSAIC


def _of_sky(levels: list[float], error: float) -> Seen:
    """Equal levels prove nothing, since the sky may be dark or subtracted."""
    chance, spread = SIGNIFICANT * np.sqrt(2) * error, float(np.ptp(levels))
    if spread <= max(ALIKE * abs(float(np.mean(levels))), chance):
        return Seen.UNCLEAR
    first, second = abs(levels[0] - levels[3]), abs(levels[1] - levels[2])
    # Where red and blue are nearly equal too, the greens' own slight difference must not decide.
    apart = max(first, second) > max(GREENS / 2 * spread, chance)
    return _greens(first, second, GREENS) if apart else Seen.MOSAIC


def _of_stars(shares: np.ndarray) -> Seen:
    if len(shares) < FEWEST:
        return Seen.UNCLEAR
    a, b, c, d = shares.T
    contrasts, root = np.array([a - d, b - c, a + d - b - c]), np.sqrt(len(shares))
    least = np.maximum(ALIKE, SIGNIFICANT * contrasts.std(axis=1, ddof=1) / root)
    if np.all(np.abs(contrasts.mean(axis=1)) <= least):
        return Seen.PLAIN
    first, second = np.linalg.norm(contrasts[:2], axis=1)
    # The logarithm of their ratio has an error of 1 / sqrt(n), and must be three of those. Noise
    # alone is larger in the greens, but not twice as large.
    return _greens(first, second, min(np.exp(-3 / root), 0.5))


def contradicts(seen: Seen, pattern: str) -> bool:
    """Whether the greens were found on the other diagonal."""
    known = seen in (Seen.GREEN_FIRST, Seen.GREEN_SECOND) and "G" in pattern
    return known and (seen[0] == "G") != (pattern[0] == "G")


def spelt(exposure: Exposure, pattern: str) -> str:
    """A pattern of the assembled frame, as it is at the first pixel of the file."""
    return shifted_pattern(pattern, *exposure.amplifiers[0].corner)


def unannounced(exposure: Exposure, seen: Seen) -> str | None:
    """A warning, if the header does not tell of the mosaic that the pixels show."""
    if seen not in (Seen.GREEN_FIRST, Seen.GREEN_SECOND):
        return None
    greens = spelt(exposure, seen)
    either = (greens.replace("?", one, 1).replace("?", other) for one, other in ("RB", "BR"))
    return (
        f"its pixels look like a colour mosaic, {' or '.join(either)}, but no keyword says so, "
        f"and it is taken as monochrome; {MEND}"
    )
