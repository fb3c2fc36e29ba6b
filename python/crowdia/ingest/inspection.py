"""How each file is understood, and the plan that a run would follow."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import get_args

from crowdia.errors import InputError
from crowdia.exposure import Section
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.plan import MasterKind, Plan
from crowdia.ingest.setups import Setup
from crowdia.io.headers.notation import iso
from crowdia.stages.ccd.mosaics import spelt


def explain(files: Sequence[InputFile], plan: Plan) -> Iterator[str]:
    """Lines of text. Fails if no file can be read."""
    if len(files) == 1 and files[0].header is None:
        raise InputError(files[0].reason, path=files[0].path)
    for file in files:
        yield from _file(file)
    yield from _plan(plan, files)
    if not any(file.header for file in files):
        raise InputError(
            f"none of the {len(files)} files can be read; each is listed with its cause"
        )


def _file(file: InputFile) -> Iterator[str]:
    exposure = file.header
    part = f"{exposure.detector} {exposure.channel}".strip() if exposure else ""
    yield file.label + (f" [{part}]" if part else "")
    if file.reason or exposure is None:
        yield f"  rejected: {file.reason}"
        return
    amplifiers = exposure.amplifiers

    def numbers(name: str, unit: str) -> str | None:
        values = [getattr(amplifier, name) for amplifier in amplifiers]
        return (
            None
            if None in values
            else f"{', '.join(dict.fromkeys(f'{v:.6g}' for v in values))} {unit}"
        )

    def sections(parts: list[Section | None]) -> str:
        return " ".join(map(str, parts)) if None not in parts else "none"

    own_errors = "the file has errors" if exposure.has_errors else None
    lines = {
        "kind": ("kind", exposure.kind),
        "field": ("field", exposure.field if "field" in exposure.sources else None),
        "filter": ("filter", exposure.band or exposure.filter),
        "time": (
            "time",
            exposure.mjd and f"{iso(exposure.mjd)} UTC at mid-exposure, MJD {exposure.mjd:.6f}",
        ),
        "exposure": ("exposure", None if exposure.seconds is None else f"{exposure.seconds:g} s"),
        "gain": ("gain", own_errors or numbers("gain", "e-/ADU")),
        "read_noise": ("read noise", own_errors or numbers("read_noise", "e-")),
        "saturation": (
            "saturation",
            numbers("saturation", "ADU") or numbers("ceiling", "ADU, the largest integer"),
        ),
        "setup": ("frame", str(Setup.of(exposure))),
        "data_section": ("data section", sections([amplifier.data for amplifier in amplifiers])),
        "bias_section": ("overscan", sections([amplifier.overscan for amplifier in amplifiers])),
        "pointing": (
            "pointing",
            None if exposure.ra is None else f"{exposure.ra:.5f} {exposure.dec:+.5f} deg",
        ),
        "done": ("applied", ", ".join(exposure.done) or "nothing"),
    }
    if exposure.colours:
        pattern = f"a mosaic, {spelt(exposure, exposure.colours)}"
        lines["colours"] = "colours", pattern if exposure.is_mosaic else "red, green and blue"
    for key, (label, value) in lines.items():
        source = exposure.sources.get(key) if value else None
        yield f"  {label:13}{value or 'unknown'}" + (f"  ({source})" if source else "")
    yield from (f"  warning: {note}" for note in exposure.notes)


def _plan(plan: Plan, files: Sequence[InputFile]) -> Iterator[str]:
    yield ""
    yield "Plan"
    needed = set(plan.science)
    for master in sorted(plan.masters, key=lambda one: get_args(MasterKind).index(one.kind)):
        needed.update(master.members)
        parts = " and ".join(part.name for part in master.parts) or f"{len(master.members)} frames"
        yield f"  masters/{master.name}.fits from {parts}"
    groups: dict[tuple[str, tuple[str, ...]], list[InputFile]] = defaultdict(list)
    for file in plan.science:
        needs = plan.needs[file]
        steps = [f"{step} with {master.name}" for step, master in needs.masters.items()]
        if file.exposure.has_overscan:
            steps.insert(0, "overscan")
        steps += [note.text for note in needs.notes]
        groups[f"{file.field}/{file.filter}", tuple(steps)].append(file)
    for (folder, lines), group in groups.items():
        yield f"  {folder}: {len(group)} science frames"
        yield from (f"    {line}" for line in lines)
    if plan.science:
        yield "  then: cosmics, alignment, reference, subtraction, detection, photometry"
    else:
        yield "  nothing: there is no science frame"
    if idle := [file for file in files if file not in needed]:
        yield f"  {len(idle)} of {len(files)} frames would not be used"
