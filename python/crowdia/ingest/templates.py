"""Which template is the reference of which filter."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from crowdia.errors import ConfigError
from crowdia.ingest import names
from crowdia.io.changes import stamp_of
from crowdia.io.headers.describe import NO_FILTER
from crowdia.io.headers.dialect import stem

#: The letters of the usual bands, and other names for some of them.
LETTERS = "ugrizyUBVRIZYJHK"
SPELLINGS = {"Rc": "R", "Ic": "I", "Ks": "K", "TG": "V", "TB": "B", "TR": "R"}
#: What SWarp, Pan-STARRS, drizzle and others add to the name of an image for that of its noise.
NOISE_NAMES = ("weight", "wt", "wht", "invvar", "var", "rms")


@dataclass(frozen=True)
class Template:
    path: Path
    #: Of the file's content.
    digest: str
    #: The filter that the user has given it for, and the one that its header names.
    label: str
    filter: str
    at_hand: bool
    #: Its weight map, and the digest of that.
    noise: Path | None = None
    noise_digest: str = ""

    @property
    def named(self) -> str:
        """What tells its filter: the header, or else the file's name."""
        return stem(self.path) if self.filter == NO_FILTER else self.filter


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
    found = {
        name: [t for t in templates if t.label and _folder(t.label) == name] for name in filters
    }
    for key_of in _folder, band_of, _letter:
        for name in (name for name in filters if not found[name] and key_of(name)):
            found[name] = [one for one in free if key_of(one.named) == key_of(name)]
    left = [one for one in free if not any(one in own for own in found.values())]
    lacking = [name for name in filters if not found[name]]
    if left and len(lacking) > 1:
        raise ConfigError(
            f"it could be the template of {' or '.join(lacking)}; say which, as "
            f"--template {lacking[0]}={left[0].path}",
            path=left[0].path,
        )
    return {name: found[name] or left for name in filters if found[name] or left}


def _folder(name: str) -> str:
    """That of a filter as a header or the user spells it."""
    return names.safe(name, "filter").replace(".", "_")


def _letter(name: str) -> str:
    return band_of(name).lower()


def noise_beside(path: Path) -> Path | None:
    """The weight map or noise image that surveys put beside an image, as NAME.weight.fits."""
    name = stem(path)
    for ending, mark, suffix in itertools.product(
        NOISE_NAMES, "._", (".fits", ".fits.gz", ".fits.fz")
    ):
        if stamp_of(found := path.with_name(f"{name}{mark}{ending}{suffix}")):
            return found
    return None
