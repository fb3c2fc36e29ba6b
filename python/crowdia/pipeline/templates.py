"""The steps that find the templates, and make them the references of their filters."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from crowdia.config.loading import template_parts
from crowdia.config.sections import Config
from crowdia.engine.context import Context
from crowdia.engine.keys import DIGITS, Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import ConfigError, FitError, InputError
from crowdia.ingest.identity import digest_of
from crowdia.ingest.inventory import Inventory, first_batch
from crowdia.ingest.reading import read_with
from crowdia.ingest.templates import Template, candidates, noise_beside
from crowdia.io.changes import Stamp, stamp_of
from crowdia.io.fits.hdus import File
from crowdia.io.headers.describe import describe
from crowdia.io.headers.rules import FileRule, Input
from crowdia.pipeline.align import AlignedFrames
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.selection import Selection
from crowdia.stages import stored
from crowdia.stages.align.grid import FrameStars
from crowdia.stages.coadd.template import template_on_grid

log = logging.getLogger(__name__)

#: Where Pan-STARRS names the band of a stack.
FILTER_KEYWORDS = ["FPA.FILTER"]
#: What holds for any template, whatever it is called.
IMAGE = FileRule(kind="science", done=["bias", "dark", "flat"])
IS_TEMPLATE = "it is the template, and so no epoch"


@dataclass(frozen=True)
class Templates:
    files: tuple[Template, ...]
    #: The rules that name some files. The other settings of ``input`` describe the user's camera.
    settings: Input
    #: Whether the run has several fields, which a template need not all show.
    several_fields: bool = False


class KnownFile(Result):
    """It outlasts its file, as the reference that was made of it does."""

    stamp: Stamp
    digest: str
    filter: str = ""
    #: The path of a template's weight map.
    noise: str = ""


@step(version=1, settings=("reference.template", "input.files"))
def find_templates(context: Context) -> Templates:
    """This comes early, so that a misspelt name costs no time."""
    rules = [rule for rule in context.config.input.files if rule.match != "*" or rule.where]
    settings, found = Input(files=[IMAGE, *rules], keywords={"filter": FILTER_KEYWORDS}), {}
    for label, name in map(template_parts, context.config.reference.template):
        path = Path(name)
        known = _known(context, path, settings)
        template = Template(path, known.digest, label, known.filter, stamp_of(path) is not None)
        if noise := known.noise and Path(known.noise):
            digest = _known(context, noise, None).digest
            template = replace(template, noise=noise, noise_digest=digest)
        found[label, known.digest] = template
    return Templates(tuple(found.values()), settings)


def _known(context: Context, path: Path, settings: Input | None) -> KnownFile:
    """Of a template, or without `settings` of a weight map. Only a changed file is hashed."""
    record, stamp = f"template/{path}", stamp_of(path)
    known = earlier = context.stored(record, KnownFile)
    if stamp and not (known and known.stamp == stamp):
        known = KnownFile(stamp=stamp, digest=(digest_of(path, stamp) or "")[:DIGITS])
    if known is None:
        raise InputError("no such template; check the path", path=path)
    if stamp and settings:
        exposure = describe(File(path), settings, None, alone=True)[0]
        named = {"filter": exposure.filter, "noise": str(noise_beside(path) or "")}
        known = known.model_copy(update=named)
    if known == earlier:
        context.keep(record)
    else:
        context.remember(record, context.key(), known)
    return known


@step(version=1)
def set_templates_aside(context: Context, inventory: Inventory, templates: Templates) -> Inventory:
    """A template may lie among the frames."""
    digests = {one for own in templates.files for one in (own.digest, own.noise_digest)}
    same = (file for file in inventory.files if file.digest in digests)
    other = {"kind": "other"}
    return inventory.updated(
        replace(file, reason=IS_TEMPLATE, header=file.header and file.header.but(**other))
        for file in same
    )


@step(version=1)
def check_templates(context: Context, inventory: Inventory, templates: Templates) -> Templates:
    """Refuse an ambiguous choice before any frame is calibrated."""
    filters: dict[str, dict[str, None]] = {}
    for file in (file for file in inventory.usable if file.field):
        filters.setdefault(file.field, {})[file.filter] = None
    wanted = [candidates(templates.files, list(own)) for own in filters.values()]
    for template in templates.files:
        if filters and not any(template in own for one in wanted for own in one.values()):
            names = ", ".join(sorted({name for own in filters.values() for name in own}))
            raise ConfigError(
                f"no filter is left for this template; the frames have {names}: give one "
                "template for each, as --template FILTER=FILE",
                path=template.path,
            )
    return replace(templates, several_fields=len(filters) > 1)


class Placed(Result):
    #: See `Warp`.
    stars: int
    residual: float
    flux_ratio: float


@dataclass(frozen=True)
class TemplateReference:
    product: Product
    path: Path
    placed: Placed


@dataclass(frozen=True)
class TemplateReferences:
    filters: Mapping[str, TemplateReference]


@step(
    version=1,
    settings=("registration.max_degree",),
    writes=("{field}/{filter}/reference.fits",),
    title="Placing the template",
)
def place_templates(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    aligned: AlignedFrames,
    selection: Selection,
    templates: Templates,
) -> TemplateReferences:
    """Resample each filter's template onto the grid, and measure its stars and its PSF there."""
    filters = list(dict.fromkeys(frame.file.filter for frame in field.frames))
    wanted, references = candidates(templates.files, filters), {}
    for name, frames in selection.filters.items():
        first = set(first_batch(frame.file for frame in frames))
        sharpest = min(frame.seeing.minor for frame in frames if frame.file in first)
        on_grid, failures = FrameStars(grid.grid.stars, frames[0].wcs), []
        # Of a colour template, each colour of the frames takes its own.
        channel = frames[0].file.exposure.channel or "G"
        settings = templates.settings.model_copy(update={"channel": channel})
        (file,) = context.files(field=field.name, filter=name)
        used = (context.published_key(file) or {}).get("template")
        for template in sorted(wanted.get(name, ()), key=lambda one: one.digest != used):
            key = context.key(
                template=template.digest,
                noise=template.noise_digest,
                rules=[
                    rule.model_dump(mode="json", exclude_defaults=True) for rule in settings.files
                ],
                grid=grid,
                wcs=on_grid.wcs,
            )
            product = context.product(key, field=field.name, filter=name)
            degree = context.config.registration.max_degree
            call = partial(_place, template, settings, on_grid, sharpest, degree, product)
            redoable = template.at_hand and field.frames_at_hand
            outcome = context.run_one(Task.writing(product, key, call, Placed, redoable=redoable))
            if not isinstance(outcome.result, Failure):
                product = replace(product, key=outcome.key)
                references[name] = TemplateReference(product, template.path, outcome.result)
                break
            failures.append((template, outcome.result.reason_for(template.path)))
        _announce(f"{field.name} in {name}", references.get(name), failures, templates)
    return TemplateReferences(references)


def _announce(
    where: str,
    found: TemplateReference | None,
    failures: list[tuple[Template, str]],
    given: Templates,
) -> None:
    if found and not found.placed.stars:
        message = "%s: no star refines the WCS that places %s; look at a difference"
        log.warning(message, where, found.path.name)
    elif found:
        log.info("%s: its template is %s", where, found.path.name)
    elif failures:
        template, reason = failures[0]
        error = InputError(f"cannot be the template of {where}: {reason}", path=template.path)
        if not (given.several_fields and template.at_hand):
            raise error
        log.warning("%s. Its frames form the reference", error)
    elif given.files:
        log.warning("%s: no template is of this filter, so its frames form the reference", where)


def _place(
    file: Template,
    settings: Input,
    grid: FrameStars,
    sharpest: float,
    degree: int,
    product: Product,
) -> Placed:
    template = read_with(file.path, Config(input=settings), noise=file.noise, by_rule=True)
    try:
        reference, warp = template_on_grid(template, grid, sharpest, degree)
    except FitError as error:
        raise FitError(
            f"{error}; it must show the frames' sky, and if it is much larger or has few stars, "
            "both need a WCS"
        ) from None
    stored.write_reference(product.target, reference, product.key)
    return Placed(stars=warp.stars, residual=warp.residual, flux_ratio=warp.flux_ratio)
