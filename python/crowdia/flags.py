"""Bit flags of pixels, light-curve points and sources. They are stored, and never change."""

from enum import IntFlag


class Flag(IntFlag):
    """The flags of a pixel. ``COSMIC`` and ``REPAIRED`` tell history; the others forbid use."""

    SATURATED = 1
    DEFECTIVE = 2
    LOW_COUNTS = 4
    COSMIC = 8
    REPAIRED = 16
    OUTSIDE = 32
    INVALID = 64
    TRAIL = 128


ESTIMATED = int(Flag.COSMIC | Flag.REPAIRED)
UNUSABLE = 0xFF & ~ESTIMATED
#: Asks a combine to use a pixel only if it has no other. It is never stored.
SET_ASIDE = 1 << 15


class PointFlag(IntFlag):
    """The flags of a point of a light curve. Zero is a good point."""

    NO_DATA = 1
    SATURATED = 2
    INCOMPLETE = 4
    MISFIT = 8
    TRAIL = 16
    NO_TIME = 32
    POOR_EPOCH = 64


class SourceFlag(IntFlag):
    """The flags of a source. Zero is a trustworthy variable."""

    DIPOLE = 1
    BRIGHT_STAR = 2
    SATURATED = 4
    SHARP = 8
    EXTENDED = 16
    MOVING = 32
    FEW_POINTS = 64
    CONSTANT = 128
    ECHO = 256
    MARGINAL = 512


MEANINGS = {
    SourceFlag.DIPOLE: "its light moves instead of changing: a misalignment or a slow mover",
    SourceFlag.BRIGHT_STAR: "it changes as the residual of a bright star would",
    SourceFlag.SATURATED: "it lies beside saturated pixels",
    SourceFlag.SHARP: "it is sharper than a star: a hot pixel, or a hit in any frame",
    SourceFlag.EXTENDED: "it is wider than a star: a trail, a ghost or a flaw of the flat",
    SourceFlag.MOVING: "it is one of a line of brief sources: a moving object",
    SourceFlag.FEW_POINTS: "too few of its points are good",
    SourceFlag.CONSTANT: "it does not vary significantly",
    SourceFlag.ECHO: "it follows the curve of a stronger source beside it",
    SourceFlag.MARGINAL: "its surroundings, or other stars as bright, scatter nearly as much",
}
