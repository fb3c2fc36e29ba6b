"""Which template is the reference of which filter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from crowdia.errors import ConfigError
from crowdia.ingest import names
from crowdia.io.headers.dialect import stem

#: The letters of the usual bands, and other names for some of them.
LETTERS = "ugrizyUBVRIZYJHK"
SPELLINGS = {"Rc": "R", "Ic": "I", "Ks": "K", "TG": "V", "TB": "B", "TR": "R"}


@dataclass(frozen=True)
class Template:
    path: Path
    #: Of the file's content.
    digest: str
    #: The filter that the user has given it for, and the one that its header names.
    label: str
    filter: str
    at_hand: bool


def band_of(name: str) -> str:
    """The band in a name such as ``r.00000``, ``SDSS-r'``, ``R_SPECIAL`` or ``ps1_r``, if it has
    just one."""
    words = (SPELLINGS.get(word, word) for word in re.findall("[A-Za-z]+", name))
    primed = (word.removesuffix("p") if word.islower() else word for word in words)
    found = {word for word in primed if len(word) == 1 and word in LETTERS}
    return found.pop() if len(found) == 1 else ""


def candidates(templates: Sequence[Template], filters: Sequence[str]) -> dict[str, list[Template]]:
    """For each filter, the templates that may be its own. Several may show different fields.

    A filter takes those that are given for it, or else those of its name, or else of its band. One
    that is left over takes the templates that are. Raises a `ConfigError` if that is ambiguous.
    """
    free = [one for one in templates if not one.label]
    found = {name: [t for t in templates if t.label and _same(t.label, name)] for name in filters}

    def band(template: Template) -> str:
        return band_of(template.filter) or band_of(stem(template.path))

    for likeness in (
        lambda one, name: _same(one.filter, name),
        lambda one, name: band(one) == band_of(name) != "",
        lambda one, name: band(one).lower() == band_of(name).lower() != "",
    ):
        for name in (name for name in filters if not found[name]):
            found[name] = [one for one in free if likeness(one, name)]
    left = [one for one in free if not any(one in own for own in found.values())]
    lacking = [name for name in filters if not found[name]]
    if left and len(lacking) > 1:
        raise ConfigError(
            f"it could be the template of {' or '.join(lacking)}; say which, as "
            f"--template {lacking[0]}={left[0].path}",
            path=left[0].path,
        )
    return {name: found[name] or left for name in filters if found[name] or left}


def _same(given: str, name: str) -> bool:
    """Whether a filter as a header or the user spells it has the folder of this `name`."""
    return names.safe(given, "filter").replace(".", "_") == name
