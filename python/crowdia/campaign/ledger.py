"""The record of an output folder: for each product, its recipe, its results and its files.

It is an SQLite database, whose exclusive lock also keeps a second run out.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from crowdia.errors import OutputError
from crowdia.io import atomic
from crowdia.io.products import FORMAT

NAME = "crowdia.db"
#: Values that JSON can hold, and arrays.
Result: TypeAlias = dict[str, Any]

_SCHEMA = """CREATE TABLE IF NOT EXISTS products (
    name TEXT PRIMARY KEY, key TEXT, recipe TEXT, files TEXT, result TEXT, arrays BLOB)"""


class Ledger:
    """The record of `folder`, or one that lasts only as long as this object."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder or Path()
        self._needed: set[str] = set()
        self._files: set[str] = set()
        self._path = ":memory:" if folder is None else str(_claim(folder) / NAME)
        with self._guarded():
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
        try:
            self._start()
        except OutputError:
            self.close()
            raise
        for part in folder.rglob(f"*{atomic.SUFFIX}") if folder else ():
            part.unlink()

    def _start(self) -> None:
        for pragma in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "synchronous = NORMAL"):
            self._sql(f"PRAGMA {pragma}")
        if (version := self._sql("PRAGMA user_version")[0][0]) > FORMAT:
            raise OutputError(f"{self.folder}: in format {version}, not {FORMAT}; upgrade crowdia")
        self._sql(_SCHEMA)
        self._sql(f"PRAGMA user_version = {FORMAT}")

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._db.close()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise OutputError(
                    f"{self.folder}: another run is using it; "
                    "wait for that, or choose another output"
                ) from None
            if code.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
                raise OutputError(
                    f"{self._path}: damaged; empty that file to redo the run"
                ) from None
            raise atomic.cannot_write(self._path, error) from None

    def _sql(self, statement: str, *values: Any) -> list[Any]:
        with self._guarded():
            return self._db.execute(statement, values).fetchall()

    def need(self, name: str, files: tuple[str, ...] = ()) -> None:
        """Spare a record and its files from `sweep`."""
        self._needed.add(name)
        self._files.update(files)

    def get(self, name: str, key: str | None = None, files: tuple[str, ...] = ()) -> Result | None:
        """The result under `name`, if it was made by recipe `key` and its `files` are whole."""
        rows = self._sql(
            "SELECT key, files, result, arrays FROM products WHERE name = ?", _text(name)
        )
        if not rows or key not in (None, rows[0][0]):
            return None
        _, sizes, text, arrays = rows[0]

        def restore(value: Result) -> Any:
            if "@" not in value:
                return value
            dtype, shape, offset = value["@"]
            return np.frombuffer(arrays, dtype, int(np.prod(shape)), offset).reshape(shape).copy()

        result: Result = json.loads(text, object_hook=restore)
        sizes = json.loads(sizes)
        whole = all(self._size(file) == sizes.get(file, -1) for file in files)
        return result if whole or "failure" in result else None

    def _size(self, file: str) -> int | None:
        try:
            return (self.folder / file).stat().st_size
        except OSError:
            return None

    def forget(self, name: str) -> None:
        """Void a record before its files change. Their names stay known to `sweep`."""
        self._sql("UPDATE products SET key = '' WHERE name = ?", _text(name))

    def put(
        self, name: str, key: str, recipe: str, result: Result, files: tuple[str, ...] = ()
    ) -> None:
        arrays = bytearray()

        def store(value: Any) -> Any:
            if not isinstance(value, np.ndarray):
                return value.item()
            offset = len(arrays)
            arrays.extend(value.tobytes())
            return {"@": [value.dtype.str, value.shape, offset]}

        text = json.dumps(result, default=store)
        earlier = self._sql("SELECT files FROM products WHERE name = ?", _text(name))
        sizes = dict.fromkeys(json.loads(earlier[0][0]) if earlier else ())
        sizes |= {file: self._size(file) for file in files}
        row = _text(name), key, recipe, json.dumps(sizes), text, bytes(arrays)
        self._sql("INSERT OR REPLACE INTO products VALUES (?, ?, ?, ?, ?, ?)", *row)
        if "failure" in result:
            self._files.difference_update(files)

    def sweep(self) -> None:
        """Remove the records and the files that this run had no use for."""
        needed = {_text(name) for name in self._needed}
        for name, text in self._sql("SELECT name, files FROM products"):
            sizes = json.loads(text)
            for file in (stale := sizes.keys() - self._files):
                path = self.folder / file
                if path.resolve().is_relative_to(self.folder.resolve()):
                    path.unlink(missing_ok=True)
                    with contextlib.suppress(OSError):
                        for parent in Path(file).parents[:-1]:
                            (self.folder / parent).rmdir()
            if name not in needed:
                self._sql("DELETE FROM products WHERE name = ?", name)
            elif stale:
                kept = json.dumps({file: sizes[file] for file in sizes.keys() - stale})
                self._sql("UPDATE products SET files = ? WHERE name = ?", kept, name)


def _text(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


def _claim(folder: Path) -> Path:
    """The folder, made if need be. One that holds anything but crowdia's output is refused."""
    try:
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"{folder}: a file, not a folder; choose another output")
        folder.mkdir(parents=True, exist_ok=True)
        harmless = ("lost+found", ".DS_Store")
        if not (folder / NAME).exists() and any(p.name not in harmless for p in folder.iterdir()):
            raise OutputError(
                f"{folder}: not empty, and not crowdia's; choose a new or empty folder"
            )
    except OSError as error:
        raise atomic.cannot_write(folder, error) from None
    return folder
