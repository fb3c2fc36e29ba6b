"""Removal of cosmic rays from a single frame."""

import logging

from crowdia import _core
from crowdia.config.loading import ConfigLike, load_config
from crowdia.config.sections import Cosmics
from crowdia.errors import needing_memory
from crowdia.frame import Frame, derived, require_frame
from crowdia.io.arguments import as_positive
from crowdia.records import CELLS, USUAL_FWHM
from crowdia.stages.align.stars import find_stars
from crowdia.stages.ccd.colours import HITS
from crowdia.stages.checks import with_errors

log = logging.getLogger(__name__)

#: Stars narrower than this cannot be told from cosmic rays, in pixels.
SHARPEST = 1.2
#: In one colour of a mosaic, stars may be narrower than can be measured. So it is searched only if
#: they are wider than that by what their phase in the pixel can add.
SHARPEST_IN_CELLS = SHARPEST + 0.35
IN_CELLS = (
    "the stars of this colour are too sharp to tell from cosmic rays; none were removed, but "
    "`crowdia calibrate` finds them in the whole mosaic"
)
UNDERSAMPLED = "stars of FWHM {:.1f} px are too sharp to tell from cosmic rays; none were removed"


@needing_memory()
def remove_cosmics(
    frame: Frame, *, gain: float | None = None, fwhm: float | None = None, config: ConfigLike = None
) -> Frame:
    """Replace cosmic rays by the level around them.

    Only what no star could be is replaced, even if the stars are sharper than `fwhm` says.

    Parameters
    ----------
    frame
        A frame that has not been resampled.
    gain
        Electrons for each ADU, for the error of replaced pixels. By default the errors around
        them serve.
    fwhm
        The width of the stars in pixels. By default it is measured.
    config
        Settings, of which the section ``cosmics`` counts.

    Returns
    -------
    Frame
        Replaced pixels carry `Flag.COSMIC` and a larger error; all others are unchanged. If the
        stars are as sharp as cosmic rays, nothing is replaced and a warning is logged.
    """
    frame = with_errors(require_frame(frame, "the frame"))
    gain = None if gain is None else as_positive(gain, "gain")
    fwhm = None if fwhm is None else as_positive(fwhm, "fwhm")
    cleaned, note = clean(frame, gain, fwhm, load_config(config).cosmics)
    if note:
        log.warning(note)
    return cleaned


def clean(
    frame: Frame, gain: float | None, fwhm: float | None, settings: Cosmics
) -> tuple[Frame, str | None]:
    """The frame without cosmic rays, and a warning if the filter could not run."""
    seeing = find_stars(frame, 40).seeing
    sharp = seeing is None or seeing.minor < SHARPEST_IN_CELLS
    if sharp and CELLS in frame.steps and settings.max_fwhm is None:
        return derived(frame, _core.sanitise(frame)), None if HITS in frame.steps else IN_CELLS
    major, minor = seeing or (fwhm or USUAL_FWHM,) * 2
    fwhm = fwhm or minor
    if fwhm < SHARPEST and settings.max_fwhm is None:
        return derived(frame, _core.sanitise(frame)), UNDERSAMPLED.format(fwhm)
    planes = _core.remove_cosmics(
        frame,
        seeing=(max(major, fwhm), fwhm),
        # The paper's 1.5 px for well sampled stars, and its 1.3 px at a seeing of 2 px.
        max_fwhm=settings.max_fwhm or min(1.5, 0.65 * fwhm),
        threshold=settings.threshold,
        track_threshold=settings.track_threshold if settings.tracks else None,
        gain=gain,
    )
    return derived(frame, planes, "cosmics"), None
