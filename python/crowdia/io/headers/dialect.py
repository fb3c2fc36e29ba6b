"""A header, seen through the known spellings in dialect.toml and the user's rules."""

import copy
import difflib
import fnmatch
import re
import tomllib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from crowdia.errors import ConfigError
from crowdia.exposure import Kind, Origin
from crowdia.io.fits.cards import Value, Values
from crowdia.io.headers import notation
from crowdia.io.headers.rules import FileRule, Input
from crowdia.io.headers.scales import GivenTime

_DIALECT = tomllib.loads(
    resources.files("crowdia.io.headers").joinpath("dialect.toml").read_text("utf-8")
)
KEYWORDS: dict[str, list[str]] = _DIALECT["keywords"]
KINDS: dict[Kind, list[str]] = _DIALECT["kinds"]
WORDS: dict[str, list[str]] = _DIALECT["words"]
PATTERNS: dict[str, list[str]] = _DIALECT["patterns"]
SUFFIXED: dict[str, list[str]] = _DIALECT["suffixed"]
#: A quantity that was released, and the one that its keywords now count for.
_FORMER = {"colour_offset": "colour_offset_x"}
#: The quantities that tell when a frame was exposed.
TIMES: tuple[str, ...] = (
    "middle",
    "start",
    "end",
    "corrected",
    "elapsed",
    "date",
    "time_of_day",
    "end_of_day",
)
TIMES += ("time_scale", "time_place")
#: Marks a product whose times crowdia has written, and holds the clock correction in them.
CLOCK = "CRWCLOCK"
#: A keyword that the user gives to one of these quantities no longer stands for the others.
_RIVALS = ({"middle", "start", "end", "time_of_day", "corrected"}, {"gain", "inverse_gain"})
_KNOWN = {word for spellings in KINDS.values() for word in spellings} | {*WORDS["filler"]}
_KNOWN_WORD = re.compile("|".join(sorted(_KNOWN, key=lambda word: (-len(word), word))))


def check(settings: Input) -> None:
    """Refuse rules that name no quantity, or whose values cannot be understood."""
    for keywords in (settings.keywords, *(rule.keywords for rule in settings.files)):
        for name in keywords.keys() - KEYWORDS.keys() - _FORMER.keys():
            nearest = difflib.get_close_matches(name, KEYWORDS, 1, 0)[0]
            raise ConfigError(f"input.keywords has no quantity {name!r}; did you mean {nearest}?")
        if ("ra" in keywords) != ("dec" in keywords):
            raise ConfigError("input.keywords names only one of ra and dec; name both")
    for rule in settings.files:
        if (rule.ra is None) != (rule.dec is None):
            raise ConfigError("input.files has only one of ra and dec; give both")
        forms: dict[str, tuple[Any, str]] = {
            "data_section": (notation.section, '"[17:528,1:520]" or "none"'),
            "bias_section": (notation.section, '"[4:13,1:520]" or "none"'),
            "start": (_is_plain_time, "2024-05-13T07:12:01"),
            "ra": (notation.right_ascension, '"18:15:29" or degrees'),
            "dec": (notation.declination, '"-25:17:06" or degrees'),
        }
        for key, (parse, example) in forms.items():
            value = getattr(rule, key)
            if value is None or (value == "none" and "section" in key):
                continue
            if (parsed := parse(value)) is None or parsed is False:
                raise ConfigError(f"input.files.{key} = {value!r} is wrong: write {example}")


def _is_plain_time(value: str) -> bool:
    time = notation.moment(value)
    return bool(time and time.timed and not notation.order_is_open(value))


def is_fits_name(path: Path) -> bool:
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    if suffixes and suffixes[-1] in WORDS["packed_suffixes"]:
        suffixes.pop()
    return bool(suffixes) and suffixes[-1] in WORDS["suffixes"]


def stem(path: Path) -> str:
    """The name without the suffixes of FITS and of packing."""
    name = Path(path.name)
    while name.suffix.lower() in (*WORDS["suffixes"], *WORDS["packed_suffixes"]):
        name = Path(name.stem)
    return str(name)


def matches(path: Path, pattern: str) -> bool:
    """Whether the last parts of `path` match, whatever the case."""
    wanted = pattern.replace("\\", "/").lower().strip("/").split("/")
    parts = [part.lower() for part in path.parts[-len(wanted) :]]
    if "**" in wanted:
        return fnmatch.fnmatchcase(path.as_posix().lower(), "*/" + "/".join(wanted))
    same = (a == b or fnmatch.fnmatchcase(a, b) for a, b in zip(parts, wanted, strict=False))
    return len(parts) == len(wanted) and all(same)


def words(text: str) -> list[str]:
    """The words of a value or a name, in lower case. "DarkFlat_3" and "DARKFLAT" have two."""
    found: list[str] = []
    for word in map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)):
        # A match from the left would take "darks" out of "darksky", and leave "ky".
        splits = ([word[:i], word[i:]] for i in range(1, min(len(word), 12)))
        parts = next((two for two in splits if {*two} <= _KNOWN), _KNOWN_WORD.findall(word))
        found += parts if word not in _KNOWN and "".join(parts) == word else [word]
    return found


class Reader:
    """Looks quantities up in an HDU's header, then in the primary one.

    A file that is read `alone` needs no kind and no time, so their absence draws no note. `time` is
    its row in the table of times.
    """

    def __init__(
        self,
        path: Path,
        text: str,
        settings: Input,
        *,
        alone: bool = False,
        time: GivenTime | None = None,
    ) -> None:
        self.values, self.settings, self.time = Values(text), settings, time
        self.keywords = dict(KEYWORDS)
        #: The keywords that the user named.
        self.chosen: set[str] = set()
        given = settings.model_dump(include={"gain", "read_noise", "saturation"}, exclude_none=True)
        self._prefer(settings.keywords)
        for rule in settings.files:
            if matches(path, rule.match) and all(self._holds(*item) for item in rule.where.items()):
                given |= rule.model_dump(exclude_none=True)
                self._prefer(rule.keywords)
        if time and time.seconds is not None:
            given["exposure"] = time.seconds
        self.rule = FileRule.model_construct(**given)
        self.sources: dict[str, str] = {}
        self.notes: list[str] = []
        #: Whether a keyword or a setting names the overscan, so that it need not be inferred.
        self.overscan_is_named = False
        self._alone = alone

    def note_for_series(self, note: str) -> None:
        """Note something that matters only if the file is one of a series."""
        if not self._alone:
            self.notes.append(note)

    def _prefer(self, keywords: dict[str, list[str] | str]) -> None:
        for name, keys in keywords.items():
            quantity = _FORMER.get(name, name)
            if quantity in TIMES and CLOCK in self.values:
                continue
            first = [_normal(key) for key in ([keys] if isinstance(keys, str) else keys)]
            for rival in next((rivals for rivals in _RIVALS if quantity in rivals), {quantity}):
                self.keywords[rival] = [key for key in self.keywords[rival] if key not in first]
            self.keywords[quantity] = first + self.keywords[quantity]
            self.chosen.update(first)

    def of_amplifier(self, suffix: str) -> "Reader":
        """The header as it is for one of several amplifiers that share an image."""
        own = copy.copy(self)
        own.sources, own.keywords, own.overscan_is_named = {}, dict(self.keywords), False
        for quantity, stems in SUFFIXED.items():
            shared = [] if "section" in quantity else self.keywords[quantity]
            own.keywords[quantity] = [stem + suffix for stem in stems] + shared
        return own

    def is_chosen(self, quantity: str) -> bool:
        """Whether the header has a keyword that the user named for the quantity."""
        return any(key in self.chosen for key, _ in self.each(quantity))

    def comment(self, quantity: str) -> str:
        """That of the card which gave the quantity, in lower case."""
        return self.values.comment(self.sources.get(quantity, "")).lower()

    def _holds(self, key: str, pattern: str | float) -> bool:
        if not isinstance(pattern, str):
            return self.values.number(_normal(key)) == pattern
        value = self.values.get(_normal(key))
        return value is not None and fnmatch.fnmatchcase(
            str(value).strip().lower(), pattern.lower()
        )

    def each(self, quantity: str) -> Iterator[tuple[str, Value]]:
        """Each keyword of the quantity whose value is not blank, with that value."""
        for key in self.keywords[quantity]:
            value = self.values.get(key)
            if value is not None and str(value).strip().lower() not in _DIALECT["blank"]:
                yield key, value.strip() if isinstance(value, str) else value

    def _given(self, quantity: str) -> Any:
        value = getattr(self.rule, quantity, None)
        if value is not None:
            self.sources[quantity] = Origin.SETTING
        return value

    def text(self, quantity: str) -> str | None:
        if (given := self._given(quantity)) is not None:
            return str(given)
        for key, value in self.each(quantity):
            self.sources[quantity] = key
            return str(value)
        return None

    def number(self, quantity: str, *, zero: bool = False) -> float | None:
        """The first value that is positive, or not negative if `zero` is allowed."""
        if (given := self._given(quantity)) is not None:
            return float(given)
        for key, _ in self.each(quantity):
            value = self.values.number(key)
            if value is not None and (1e-15 < value < 1e15 or (zero and value == 0)):
                self.sources[quantity] = key
                return value
        return None

    def kind_of(self, text: str, *, alone: bool = False) -> Kind | None:
        """The kind that `text` names. If `alone`, no other word of weight may be in it."""
        for kind, spellings in self.settings.kinds.items():
            whole = (spelling.lower() for spelling in spellings)
            if any(word == text.strip().lower() or word in words(text) for word in whole):
                return kind
        found = words(text)
        known = _KNOWN - {*WORDS["keyword_only"]}
        if alone and any(len(word) > 2 and word not in known for word in found):
            return None
        return next((kind for kind, spellings in KINDS.items() if {*found} & {*spellings}), None)


def _normal(key: str) -> str:
    return " ".join(key.upper().removeprefix("HIERARCH ").split())
