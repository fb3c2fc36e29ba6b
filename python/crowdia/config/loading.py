"""Settings from presets, TOML files and ``section.key=value``, and back to TOML."""

import contextlib
import datetime
import difflib
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w
from pydantic import ValidationError

from crowdia.config.sections import PRESETS, Config
from crowdia.errors import ConfigError, InputError
from crowdia.io.arguments import as_path
from crowdia.io.headers.dialect import check
from crowdia.io.headers.rules import FileRule
from crowdia.io.text import read_text
from crowdia.records import PathLike

ConfigLike: TypeAlias = Config | Mapping[str, Any] | PathLike | None

#: Settings that name a file. In a settings file they are relative to that file.
PATHS = (
    ("input", "times"),
    ("calibration", "mask"),
    ("reference", "grid"),
    ("photometry", "positions"),
)


def load_config(
    source: ConfigLike = None, *, preset: str | None = None, overrides: Iterable[str] = ()
) -> Config:
    """Settings from a preset, then from `source`, then from `overrides`.

    Parameters
    ----------
    source
        A `Config`, a TOML file, or a mapping such as ``{"input": {"gain": 1.8}}`` or
        ``{"input.gain": 1.8}``. A file or a mapping may name a ``preset`` too.
    preset
        ``"paper"`` for the choices of Gössl & Riffeser (2002).
    overrides
        Assignments such as ``"detection.threshold=6"``.

    Raises
    ------
    ConfigError
        For an unknown key, naming the nearest valid one, or for a wrong value.
    """
    if isinstance(overrides, str) or not isinstance(overrides, Iterable):
        raise ConfigError(f'overrides is {overrides!r:.60}; give a list, as ["input.gain=1.8"]')
    overrides, preset = list(map(str, overrides)), None if preset is None else str(preset)
    if isinstance(source, Config) and not overrides and preset is None:
        return source
    file: PathLike | None = None
    if isinstance(source, Config):
        given = source.model_dump(exclude_unset=True)
    elif source is None or isinstance(source, Mapping):
        given = dict(source or {})
    else:
        try:
            file = as_path(source, "config")
        except InputError as error:
            raise ConfigError(f"{error}, a mapping or a Config") from None
        given = _read(file)
    named = given.pop("preset", "default")
    whose, preset = None if preset else file, preset or str(named)
    if preset not in PRESETS:
        raise ConfigError(f"there is no preset {preset!r}; use {' or '.join(PRESETS)}", path=whose)
    values: dict[str, Any] = {}
    _merge(values, PRESETS[preset])
    _merge(values, given)
    config = _validate(_tidied(values), file)
    if not overrides:
        return config
    rules = values.get("input", {}).get("files", [])
    for assignment in overrides:
        _merge(values, _assignment(assignment))
    # Assignments to input.files.key make up one more rule.
    if isinstance(values.get("input"), dict) and isinstance(values["input"].get("files"), dict):
        values["input"]["files"] = [*rules, values["input"]["files"]]
    return _validate(_tidied(values), None)


def _tidied(values: dict[str, Any]) -> dict[str, Any]:
    """The values, in which one item may have stood for a list, and a TOML time for its text."""
    if not isinstance(table := values.get("input"), dict):
        return values

    def listed(within: dict[str, Any], *keys: str) -> None:
        within |= {key: [within[key]] for key in keys if isinstance(within.get(key), str | dict)}

    listed(table, "exclude", "files")
    if isinstance(table.get("kinds"), dict):
        listed(table["kinds"], *table["kinds"])
    if isinstance(table.get("files"), list):
        table["files"] = [dict(r) if isinstance(r, Mapping) else r for r in table["files"]]
        for rule in (rule for rule in table["files"] if isinstance(rule, dict)):
            listed(rule, "done")
            if isinstance(rule.get("start"), datetime.date):
                rule["start"] = rule["start"].isoformat()
            if isinstance(rule.get("kind"), str):
                rule["kind"] = rule["kind"].strip().lower()
    return values


def _read(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(read_text(path))
    except InputError as error:
        raise ConfigError(error.cause, path=path) from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(
            f'not valid TOML: {error}; write key = 1.5 or key = "text" with straight '
            "quotes, and / in paths, as `crowdia config` shows",
            path=path,
        ) from None

    def beside(name: str) -> str:
        # A name that no file can have is reported by whatever opens it.
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            if name and (found := path.parent / Path(name).expanduser()).exists():
                return str(found)
        return name

    for section, key in PATHS:
        if isinstance(table := values.get(section), dict) and key in table:
            table[key] = _renamed(table[key], beside)
    if isinstance(table := values.get("reference"), dict) and "template" in table:
        table["template"] = _renamed(table["template"], partial(_with_file, beside))
    return values


def _renamed(given: Any, rename: Callable[[str], str]) -> Any:
    if isinstance(given, list):
        return [_renamed(one, rename) for one in given]
    return rename(given) if isinstance(given, str) else given


def template_parts(setting: str) -> tuple[str, str]:
    """The filter, or nothing, and the file of an item of ``reference.template``."""
    name, equals, file = setting.partition("=")
    labelled = equals and not ({"/", os.sep} & set(name) or os.path.lexists(setting))
    return (name, file) if labelled else ("", setting)


def _with_file(rename: Callable[[str], str], setting: str) -> str:
    name, file = template_parts(setting)
    return f"{name}={rename(file)}" if name else rename(file)


def _assignment(text: str) -> dict[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise ConfigError(f"{text!r} is no setting; write section.key=value")
    try:
        return {key: tomllib.loads(f"value = {value}")["value"]}
    except (ValueError, RecursionError):
        return {key: value}


def _merge(into: dict[str, Any], values: Mapping[str, Any], dotted: bool = True) -> None:
    for key, value in values.items():
        *outer, last = str(key).split(".") if dotted else [key]
        table = into
        for name in outer:
            if not isinstance(table.get(name), dict):
                table[name] = {}
            table = table[name]
        if isinstance(value, Mapping):
            if not isinstance(table.get(last), dict):
                table[last] = {}
            _merge(table[last], value, dotted=False)
        else:
            table[last] = str(value) if isinstance(value, Path) else value


def _validate(values: dict[str, Any], file: PathLike | None) -> Config:
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        parts = [part for part in problem["loc"] if isinstance(part, str) and "[" not in part]
        if problem["type"] == "extra_forbidden":
            if len(parts) == 1 and isinstance(problem["input"], dict):
                parts += list(problem["input"])[:1]
            raise ConfigError(_unknown(".".join(parts)), path=file) from None
        key = ".".join(parts[: 3 if "files" in parts else 2])
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        shown = "" if isinstance(problem["input"], dict) else f" = {problem['input']!r}"
        raise ConfigError(f"{key}{shown} is wrong: {cause}", path=file) from None
    for keys in _truths_for_numbers(values, config.model_dump()):
        raise ConfigError(f"{'.'.join(keys)} is wrong: it should be a number", path=file)
    try:
        check(config.input)
    except ConfigError as error:
        raise ConfigError(error.cause, path=file) from None
    return config


def _truths_for_numbers(given: Any, taken: Any) -> Iterator[tuple[str, ...]]:
    """The keys at which pydantic has taken true or false for 1 or 0."""
    if isinstance(given, Mapping) and isinstance(taken, Mapping):
        for key in given.keys() & taken.keys():
            yield from ((key, *rest) for rest in _truths_for_numbers(given[key], taken[key]))
    elif isinstance(given, list | tuple) and isinstance(taken, list | tuple):
        for pair in zip(given, taken, strict=False):
            yield from _truths_for_numbers(*pair)
    elif type(given) is bool and type(taken) in (int, float):
        yield ()


def _unknown(key: str) -> str:
    known = [
        f"{name}.{field}" for name, section in Config() for field in type(section).model_fields
    ]
    known += [f"input.files.{field}" for field in FileRule.model_fields]

    def likeness(candidate: str) -> float:
        pairs = (key, candidate), (key.rpartition(".")[2], candidate.rpartition(".")[2])
        return sum(difflib.SequenceMatcher(None, a.lower(), b).ratio() for a, b in pairs)

    nearest = max(known, key=likeness)
    return f"there is no setting {key}; did you mean {nearest}? `crowdia config` lists them all"


def with_absolute_paths(config: Config) -> Config:
    """The same settings, valid from any working folder."""

    def absolute(name: str) -> str:
        return str(Path(name).absolute()) if os.path.exists(name) else name  # noqa: PTH110

    templates = {("reference", "template"): partial(_with_file, absolute)}
    for (section, key), rename in (dict.fromkeys(PATHS, absolute) | templates).items():
        if given := getattr(table := getattr(config, section), key):
            table = table.model_copy(update={key: _renamed(given, rename)})
            config = config.model_copy(update={section: table})
    return config


def to_toml(config: Config) -> str:
    """The settings as a TOML file, each under its meaning. Unset ones are comments."""
    lines = []
    for name, section in config:
        lines += [f"# {type(section).__doc__}", f"[{name}]"]
        values = section.model_dump(mode="json", exclude_none=True)
        for key, field in type(section).model_fields.items():
            line = f"{key} = {inline(values[key])}" if key in values else f"# {key} ="
            lines += [f"# {field.description}", line]
        lines.append("")
    return "\n".join(lines)


def inline(value: Any) -> str:
    """A value as TOML on one line."""
    if isinstance(value, dict):
        pairs = (
            tomli_w.dumps({key: 0}).removesuffix("0\n") + inline(v) for key, v in value.items()
        )
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()
