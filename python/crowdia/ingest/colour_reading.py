"""One colour of a colour camera's file, as one frame with errors."""

import logging

from crowdia import _core
from crowdia.config.sections import Config
from crowdia.exposure import PLANES, Exposure
from crowdia.frame import Frame, derived, meta_of
from crowdia.ingest.channels import band_of
from crowdia.ingest.mosaics import settled
from crowdia.io.fits.hdus import File
from crowdia.io.headers.colour import MEND
from crowdia.io.raw import assembled_cards
from crowdia.stages.ccd import calibrate, colour_gains, colours, mosaics
from crowdia.stages.ccd.noise import with_measured_noise
from crowdia.stages.stored import read_raw

log = logging.getLogger(__name__)


def checked(exposure: Exposure, raw: list[Frame]) -> Exposure:
    """With the colours that its pixels bear out. A bias or a dark shows none."""
    if exposure.colours == PLANES:
        return exposure
    lit = exposure.kind in ("science", "flat")
    return settled(exposure, mosaics.look(exposure, raw) if lit else mosaics.Seen.UNCLEAR)


def read_colour(file: File, exposure: Exposure, raw: list[Frame], settings: Config) -> Frame:
    """The colour that ``input.channel`` names, or green. It is trimmed, and less its overscan."""
    channel = settings.input.channel or "G"
    if channel not in exposure.channels:
        raise file.refusal(f"its pattern is unknown, and so is its {channel}; {MEND}")

    def read(colour: str) -> list[Frame]:
        planes = exposure.colours == PLANES and colour != "G"
        return read_raw(exposure.but(channel=colour), file) if planes else raw

    own = exposure.but(channel=channel)
    if not exposure.has_errors:
        found = colour_gains.measure(
            exposure, lambda one: ([], [], [(exposure.but(channel=one), read(one))])
        )
        own = colour_gains.resolve(exposure, channel, found.of(channel))
    own = own.but(band=band_of(own.filter, channel))
    frame = calibrate.assemble(read(channel), own, settings.calibration)
    if not own.has_errors:
        frame = derived(frame, _core.add_noise(frame, own.mean("gain") or 1.0, 0.0))
    frame = derived(frame, frame, cards=assembled_cards(meta_of(frame).cards, own))
    changes: tuple[str, ...] = ()
    if not own.is_mosaic and own.kind != "flat":
        frame, changes = with_measured_noise(frame, own)
    frame, more = colours.extract(frame, own)
    for note in (*own.notes, *changes, *more):
        log.warning("%s: %s", file.path, note)
    if settings.input.channel is None:
        size = ", with one pixel for 2 x 2 of the mosaic" if own.is_mosaic else ""
        message = "%s: a colour frame, whose green is read%s; input.channel chooses R, G or B"
        log.warning(message, file.path, size)
    # As for any file that is read, a bias level that is only guessed stays in the values.
    pixels = len(colours.sites_of(own)) if own.is_mosaic else 1
    guessed = 0.0 if own.has_overscan else pixels * (own.pedestal - exposure.pedestal)
    return derived(frame, _core.rescale(frame, 1.0, guessed))
