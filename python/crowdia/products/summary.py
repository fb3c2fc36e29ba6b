"""What a run says at its end. It is recorded, so that a run with nothing to do reads no table."""

from typing import Any

from crowdia.exposure import Record
from crowdia.products.frames import exposures_in
from crowdia.products.results import Field, Results
from crowdia.products.verdict import RunVerdict, is_compared

#: The most significant sources that are listed.
SHOWN = 10


class Listed(Record):
    """A source, with some of its columns."""

    name: str
    x: float
    y: float
    significance: float
    amplitude: float
    news: str


class FieldSummary(Record):
    name: str
    epochs: int
    #: The detected sources without flags, and with.
    variables: int
    flagged: int
    best: tuple[Listed, ...]
    #: The unflagged sources that are new or have brightened, and the number of flagged ones.
    news: tuple[Listed, ...]
    flagged_news: int
    #: Whether any filter has two epochs.
    compared: bool = True


class Summary(Record):
    frames: int
    used: int
    fields: tuple[FieldSummary, ...]
    #: The first release stored none.
    verdict: RunVerdict | None = None


def summary_of(results: Results) -> Summary:
    frames = exposures_in(results.frames)
    return Summary(
        frames=len(frames),
        used=int(sum(frames["status"] == "used")),
        fields=tuple(map(_field, results.fields.values())),
        verdict=results.verdict,
    )


def _field(field: Field) -> FieldSummary:
    sources = field.sources
    clean, found = sources["flags"] == 0, ~sources["forced"].astype(bool)
    news = sources["news"].astype(str) != ""
    return FieldSummary(
        name=field.name,
        epochs=len(field.epochs),
        variables=int(sum(found & clean)),
        flagged=int(sum(found & ~clean)),
        best=_listed(sources[found & clean][:SHOWN]),
        news=_listed(sources[news & clean]),
        flagged_news=int(sum(news & ~clean)),
        compared=is_compared(field),
    )


def _listed(table: Any) -> tuple[Listed, ...]:
    names = list(Listed.model_fields)
    return tuple(Listed(**dict(zip(names, row, strict=True))) for row in table.iterrows(*names))
