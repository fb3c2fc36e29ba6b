"""The last steps of a run: its verdict on each file, its settings, its summary and its report."""

import logging
from dataclasses import dataclass

from crowdia.config.loading import to_toml
from crowdia.config.sections import Config
from crowdia.engine.context import Context
from crowdia.engine.files import NameTakenError
from crowdia.engine.keys import digest
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.ingest.inventory import Inventory
from crowdia.io.atomic import write_text
from crowdia.io.folder import FRAMES, REPORT, SETTINGS
from crowdia.pipeline.epochs import FieldProducts
from crowdia.pipeline.last_run import LastRun, keep_settings, remember_members
from crowdia.products import frames
from crowdia.products.frames import Verdicts
from crowdia.products.results import Results
from crowdia.products.summary import Summary, summary_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finished:
    #: Stands for all tables of the output.
    key: str
    #: The science frames that were used.
    used: int


@step(version=1, writes=(FRAMES, SETTINGS))
def publish_results(
    context: Context,
    inventory: Inventory,
    fields: tuple[FieldProducts, ...],
    verdicts: Verdicts,
    config: Config,
    last: LastRun,
) -> Finished:
    """Write the verdicts and the settings, and let this run's results replace the last one's.

    It fails if no science frame was used. The verdicts are then published only if that replaces
    no results.
    """
    folder, names = context.folder, [field.name for field in fields]
    if last.finished:
        frames.used_science(None, inventory.files, verdicts)
    rows = frames.rows_of(inventory.files, verdicts)
    key, settings = context.key(rows=digest(rows=rows), fields=names), context.key(config=config)
    table, toml = context.targets(key.digest)[0], context.targets(settings.digest)[1]
    context.write(FRAMES, key, (FRAMES,), lambda: frames.write_frames(table, rows, names))
    context.write(SETTINGS, settings, (SETTINGS,), lambda: write_text(toml, to_toml(config)))
    remember_members(context, inventory, verdicts)
    if last.finished and last.settings and last.changes:
        keep_settings(folder, last.settings)
    context.publish()
    used = frames.used_science(folder / FRAMES, inventory.files, verdicts)
    frames.log_verdicts(inventory.files, verdicts)
    return Finished(digest(frames=key.digest, fields=fields), used)


class StoredSummary(Result):
    summary: Summary


@step(version=2)
def summarise(context: Context, finished: Finished) -> Summary:
    def read() -> StoredSummary:
        return StoredSummary(summary=summary_of(Results(context.folder)))

    return context.run_here(
        Task("summary", context.key(tables=finished), read, StoredSummary)
    ).summary


@step(version=2, settings=("output.report", "photometry.zero_point"), writes=(REPORT,))
def write_report(context: Context, finished: Finished) -> None:
    key = context.key(tables=finished)

    def write() -> None:
        # A run with nothing to do does not load the templates.
        from crowdia.products import report

        write_text(context.product(key).target, report.page_of(Results(context.folder)))

    try:
        if context.config.output.report:
            context.write(REPORT, key, context.files(), write)
    except NameTakenError as error:
        log.warning("no report: %s", error)
