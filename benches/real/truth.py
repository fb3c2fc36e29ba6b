"""What is known of each set of frames. The head of truth.toml explains the keys."""

import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TRUTH = Path(__file__).with_name("truth.toml")


@dataclass(frozen=True)
class Figure:
    label: str
    measure: str
    arguments: dict[str, Any]
    truth: str = ""


@dataclass(frozen=True)
class Truth:
    name: str
    folder: Path
    frames: int
    figures: list[Figure]
    template: str | None = None
    pixels_of: str | None = None
    target: str | None = None
    variables: dict[str, list[float]] = field(default_factory=dict)
    constants: dict[str, list[float]] = field(default_factory=dict)

    @property
    def stars(self) -> dict[str, list[float]]:
        return self.variables | self.constants

    @property
    def arguments(self) -> list[object]:
        """Those of ``crowdia run``, without its output."""
        template = ["--template", self.folder / self.template] if self.template else []
        return [self.folder, *template]


def read_truth(data: Path, path: Path = TRUTH) -> dict[str, Truth]:
    """The sets by name, with their folders under `data`."""
    sets = {}
    for name, keys in tomllib.loads(path.read_text("utf-8")).items():
        figures = [Figure(arguments=one.pop("with", {}), **one) for one in keys.pop("figures", [])]
        sets[name] = Truth(name, data / keys.pop("folder", name), figures=figures, **keys)
    return sets
