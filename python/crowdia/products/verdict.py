"""Whether a run's results can be trusted, in plain words. It is worked out from their tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from crowdia.flags import PointFlag
from crowdia.io.tables.ecsv import read_table
from crowdia.products.curves import FieldFolder, stored_points
from crowdia.stages.difference.trust import SCATTER, absurd_scale, too_sharp

#: A night loses some frames and points to the weather. From this share on, something is amiss.
MANY = 1 / 3
#: Faint sources that scatter this many times their photon noise have lost 3/4 of the exposure.
EXCESS = 2.0
#: The scatter of constant stars is judged from this many stars, and this many epochs.
ENOUGH = 5
#: Below this FWHM a star's peak has over three times the light of the pixels beside it, and one
#: frame cannot tell it from a spike of 10 sigma.
SPIKY = 1.6
#: Like bands of two telescopes differ by a few percent in a star's flux, and unlike ones by more.
OTHER_BAND = 0.1
#: The light curves whose flags are counted.
CURVES = 100
#: What is likely behind a flag that many points have, and what mends it.
CAUSES = {
    PointFlag.SATURATED: "they are saturated; expose for less, or check --saturation",
    PointFlag.MISFIT: "the stars' shape changes in ways that no kernel follows; see the stamps",
    PointFlag.TRAIL: "they lie on streaks; kernel.mask_trails=false keeps them",
    PointFlag.NO_TIME: "their frames have no time; input.times gives them one",
    PointFlag.POOR_EPOCH: "patchy clouds or jumps have spoilt their epochs; see frames.ecsv",
}


class Field(FieldFolder, Protocol):
    """What the checks need of the results of one field."""

    name: str

    @property
    def epochs(self) -> Any: ...


class RunVerdict(NamedTuple):
    """What a run's checks of itself have found."""

    #: Whether frames were compared, and no check draws a warning.
    trusted: bool
    #: The verdict in one sentence.
    headline: str
    #: Each with its field, its likely cause and the mend.
    warnings: tuple[str, ...]


def is_compared(field: Field) -> bool:
    """Whether any filter has two epochs, or a template."""
    return len(field.epochs) > len(set(field.epochs["filter"])) or bool(_templates(field))


def _templates(field: Field) -> Mapping[str, Mapping[str, Any]]:
    return dict(field.epochs.meta.get("templates", {}))


def verdict_on(files: Any, fields: Sequence[Field]) -> RunVerdict:
    """`files` is the table frames.ecsv."""
    science = files[files["kind"] == "science"]
    warnings = list(_rejections(science))
    if lone := [field for field in fields if not is_compared(field)]:
        warnings.append(_not_compared(lone))
    for field in filter(is_compared, fields):
        frames = science[(science["field"] == field.name) & (science["status"] == "used")]
        warnings += _doubts(field, frames)
    if not fields:
        headline = "the frames were only calibrated, so there are no results to check"
    elif len(lone) == len(fields):
        headline = "no variable could be found, since no two frames were compared"
    elif warnings:
        count = f"{len(warnings)} warnings" if len(warnings) > 1 else "this warning"
        headline = f"do not trust the results before you have read {count}"
    else:
        headline = "the results pass the run's own checks of frames, flux scales and errors"
    return RunVerdict(bool(fields) and not warnings, headline, tuple(warnings))


def _rejections(science: Any) -> Iterator[str]:
    used = science["status"] == "used"
    # A copy of a frame that is used is no loss. It has that frame's time, or none and no field.
    copy = np.isin(science["mjd"], science["mjd"][used]) & (science["field"] == "")
    copy |= np.isnan(science["mjd"]) & (science["field"] == "")
    lost = science[~used & ~copy]
    if len(lost) > 1 and len(lost) > MANY * (total := len(lost) + int(used.sum())):
        # Reasons of one kind differ only in their numbers.
        kinds = [re.sub(r"[\d.]+", "", reason) for reason in lost["reason"].tolist()]
        ((kind, count),) = Counter(kinds).most_common(1)
        first = lost[kinds.index(kind)]
        yield (
            f"{len(lost)} of {total} science frames were rejected, {count} of them as "
            f"{first['file']} was: {first['reason']}"
        )


def _not_compared(fields: list[Field]) -> str:
    names = ", ".join(field.name for field in fields[:3])
    names += f" and {len(fields) - 3} more" if len(fields) > 3 else ""
    if any(np.any(field.epochs["frames"] > 1) for field in fields):
        mend = "its frames were stacked into one; change stack.by"
    elif any(len(field.epochs) > 1 for field in fields):
        mend = "if those filters are alike, input.files.filter gives them one name"
    elif len(fields) > 1:
        mend = "if they show one sky, input.files.field joins them; otherwise add frames"
    else:
        mend = "add frames of the same field and filter"
    return f"{names}: no filter has two epochs to compare; {mend}"


def _doubts(field: Field, frames: Any) -> Iterator[str]:
    """`frames` are the field's that were used."""
    constants = read_table(field.path / "constant_stars.ecsv")
    templates = _templates(field)
    for name in field.filters:
        own = frames[frames["filter"] == name]
        if (epochs := int(np.sum(field.epochs["filter"] == name))) < 2 and name not in templates:
            continue
        stars = constants[constants["filter"] == name] if epochs >= ENOUGH else constants[:0]
        # Wrong errors of pixels show in the later checks too, so only the first is named.
        errors = _pixels(own) or _constant_stars(stars) or _excess(own)
        where = f"{field.name} in {name}" if len(field.filters) > 1 else field.name
        fwhm = _median(own["fwhm"])
        sharp = too_sharp(fwhm) or _spikes(field, name, fwhm)
        for doubt in _flux_scales(own), sharp, errors, _other_band(templates.get(name)):
            if doubt:
                yield f"{where}: {doubt}"
    if doubt := _flagged_points(field):
        yield f"{field.name}: {doubt}"
    if dropped := field.sources.meta.get("dropped"):
        yield (
            f"{field.name}: the {dropped} weakest candidates were not measured, and the others' "
            "errors lack their light; raise detection.max_sources"
        )


def _median(values: Any) -> float:
    finite = np.asarray(values, float)[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def _flux_scales(frames: Any) -> str:
    """A run rejects such frames, but the first release kept them."""
    seconds = np.nan_to_num(frames["exposure"].value)
    flux = frames["transparency"].value * np.where(seconds > 0, seconds, 1.0)
    units = flux[np.asarray(frames["in_reference"], bool)]
    # The frames of a stack share the scale of one of them.
    for scale in np.unique(frames["flux_scale"]):
        own = frames["flux_scale"] == scale
        if own.any() and (cause := absurd_scale(scale, (flux[own, None] / units).ravel())):
            file = frames["file"][own][0]
            return f"the fluxes of {file} mean nothing: {cause}; `crowdia update` rejects it"
    return ""


def _other_band(template: Mapping[str, Any] | None) -> str:
    if template is None or not template["excess_fraction"] > OTHER_BAND:
        return ""
    return (
        f"constant sources differ from {template['file']} by {template['excess_fraction']:.0%}, so "
        "it seems to be of another band, or to have no true star. A flux may be off by that share "
        "of the host's light under it, and sources of odd colour pass for variables; use a "
        "template of the frames' band"
    )


def _variables(field: Field) -> Any:
    """For each source, whether the search has found it and no test has flagged it."""
    return ~np.asarray(field.sources["forced"], bool) & np.asarray(field.sources["flags"] == 0)


def _spikes(field: Field, name: str, fwhm: float) -> str:
    sought = (field.path / name / "pattern.fits").is_file()
    if sought or not (fwhm < SPIKY and _variables(field).any()):
        return ""
    return (
        f"the stars are only {fwhm:.2f} px wide, and no pattern of the detector was sought, so "
        "flickering pixels pass for variables. Believe only those with a star in the reference, "
        "or dither six frames or more"
    )


def _apart(frames: Any) -> Any:
    """Those that share no noise with the reference."""
    return frames[~np.asarray(frames["in_reference"], bool)]


def _pixels(frames: Any) -> str:
    scatter = _median(_apart(frames)["pixel_scatter"])
    found = f"the differences scatter {scatter:.2g} times as much as their errors say"
    if scatter > SCATTER:
        return (
            f"{found}; either the gain is too high, which --gain mends, or the frames hold "
            "patterns that the reference lacks, which darks and flats remove"
        )
    if scatter < 1 / SCATTER:
        return (
            f"{found}, so faint variables are missed; either the gain is too low, which --gain "
            "mends, or the frames share their noise, as running stacks do"
        )
    return ""


def _constant_stars(stars: Any) -> str:
    if len(stars) < ENOUGH:
        return ""
    scatter = _median(stars["scatter"])
    if scatter > SCATTER:
        return (
            f"constant stars scatter {scatter:.2g} times as much as their errors say, so weak "
            "variables may be false; likely causes are a wrong flat, patchy clouds or few epochs: "
            "see the plot of precision in the report"
        )
    if scatter < 1 / SCATTER:
        return (
            f"constant stars scatter only {scatter:.2g} times as much as their errors say, so weak "
            "variables may be missed; the gain may be too low for the pixels' units: --gain sets it"
        )
    return ""


def _excess(frames: Any) -> str:
    if not (factor := _median(_apart(frames)["excess_factor"])) > EXCESS:
        return ""
    return (
        f"faint sources scatter {factor:.2g} times as much as their photons do. The errors include "
        "that, but its patches can pass for weak variables; likely causes are fringes, a wrong "
        "flat, or stars in the sky that was subtracted: see the differences"
    )


def _flagged_points(field: Field) -> str:
    """In the curves that will be read: the forced positions', and those of the variables."""
    forced = np.asarray(field.sources["forced"], bool)
    for name, chosen in ("forced positions", forced), ("variables", _variables(field)):
        if not chosen.any():
            continue
        flags = stored_points(field, np.flatnonzero(chosen)[:CURVES])["flags"].ravel()
        # Off the edge of a drifting frame, points are missing through no fault.
        missing = (flags & (PointFlag.NO_DATA | PointFlag.INCOMPLETE)) != 0
        flags = flags[~missing | ((flags & PointFlag.SATURATED) != 0)]
        if len(flags) and (share := np.mean(flags != 0)) > MANY:
            usual = max((*CAUSES, *PointFlag), key=lambda flag: np.count_nonzero(flags & flag))
            cause = CAUSES.get(usual, "see the report")
            return f"{share:.0%} of the {name}' points are flagged, most as {usual.name}: {cause}"
    return ""
