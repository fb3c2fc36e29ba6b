"""Running tasks, of which only the stale ones are done again."""

import collections
import hashlib
import json
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from pydantic import BaseModel

from crowdia.campaign.executors import Executor, Pending, stop_if_asked
from crowdia.campaign.ledger import Ledger, Result
from crowdia.errors import CrowdiaError, FitError, OutputError
from crowdia.io.atomic import cannot_write
from crowdia.io.products import FORMAT

#: Called with a stage's name, the tasks that are done, and the tasks in all.
Progress: TypeAlias = Callable[[str, int, int], None]
T = TypeVar("T")

#: The interpreter, its libraries and the tables, in bytes.
BASE_MEMORY = 250e6
#: What a task holds at its peak, and what all tasks of a process share, for each pixel of a frame.
TASK_BYTES, SHARED_BYTES = 90, 90


@dataclass(frozen=True)
class Recipe:
    """All that a product depends on. Other products appear in it by their keys."""

    parts: dict[str, Any]

    @cached_property
    def text(self) -> str:
        def plain(value: Any) -> Any:
            return value.model_dump(mode="json") if isinstance(value, BaseModel) else value.tolist()

        return json.dumps({"format": FORMAT, **self.parts}, sort_keys=True, default=plain)

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()[:24]


def recipe(**parts: Any) -> Recipe:
    return Recipe(parts)


@dataclass(frozen=True)
class Task:
    """A call whose result is recorded under `name`. Without a name it is always made."""

    call: Callable[[], Result]
    name: str | None = None
    recipe: Recipe = Recipe({})
    #: What it writes, relative to the output folder.
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class Product:
    """A file of the output, and the key of its recipe."""

    folder: Path
    name: str
    key: str

    @property
    def path(self) -> Path:
        return self.folder / self.name


class Workshop:
    """Gives the results of tasks in order, from the ledger or from the executor.

    A task that fails gives ``{"failure": reason}``.
    """

    def __init__(
        self, ledger: Ledger, executor: Executor, memory: float, progress: Progress | None
    ) -> None:
        self.ledger, self.folder = ledger, ledger.folder
        self._executor, self._memory, self._progress = executor, memory, progress
        #: How many recorded tasks this run has done.
        self.made = 0

    def spare_memory(self, pixels: int) -> float:
        """What one task on frames of this size may use for a pile."""
        return max(self._memory - BASE_MEMORY - (TASK_BYTES + SHARED_BYTES) * pixels, 0.0)

    def each(
        self, stage: str, tasks: Iterable[Task], total: int, *, pixels: int = 0, alone: bool = False
    ) -> Iterator[Result]:
        """`pixels` is the size of the frames, and tasks that fill the memory run `alone`."""
        window = 2 * self._executor.slots
        if self._executor.local:
            room = 1 if alone else 1 + int(self.spare_memory(pixels) / (TASK_BYTES * pixels + 1))
            window = window if room >= self._executor.slots else room
        queue: collections.deque[tuple[Task, Pending | Result]] = collections.deque()
        done = running = 0

        def finish() -> Result:
            nonlocal done, running
            task, pending = queue.popleft()
            result = pending if isinstance(pending, dict) else self._record(task, *pending.result())
            done, running = done + 1, running - (result is not pending)
            if self._progress and stage:
                self._progress(stage, done, total)
            return result

        if self._progress and stage and total:
            self._progress(stage, 0, total)
        for task in tasks:
            known = self._known(task)
            running += known is None
            queue.append(
                (
                    task,
                    self._executor.submit(partial(attempt, task.call)) if known is None else known,
                )
            )
            while queue and (
                running >= window or len(queue) > 64 + window or isinstance(queue[0][1], dict)
            ):
                yield finish()
        while queue:
            yield finish()

    def one(self, stage: str, task: Task) -> Result:
        return next(iter(list(self.each(stage, [task], 1))))

    def here(self, task: Task) -> Result:
        """Do a task in this thread, where it may use the workshop itself. Its errors are raised."""
        known = self._known(task)
        return self._record(task, task.call(), True) if known is None else known

    def _known(self, task: Task) -> Result | None:
        if task.name is None:
            return None
        self.ledger.need(task.name, task.files)
        known = self.ledger.get(task.name, task.recipe.key, task.files)
        if known is None:
            self.ledger.forget(task.name)
        return known

    def _record(self, task: Task, result: Result, lasting: bool) -> Result:
        if task.name is not None:
            self.made += lasting
            key = task.recipe.key if lasting else ""
            self.ledger.put(task.name, key, task.recipe.text, result, task.files)
        return result


def attempt(call: Callable[[], Result]) -> tuple[Result, bool]:
    """The result or the failure, and whether another try would give the same."""
    stop_if_asked()
    try:
        return call(), True
    except OutputError:
        raise
    except CrowdiaError as error:
        return {"failure": str(error)}, isinstance(error, FitError)
    except OSError as error:
        raise cannot_write(error.filename or "a scratch file in the output", error) from None
    except MemoryError:
        raise CrowdiaError("out of memory; run again with a lower --memory or --jobs") from None


class Cache:
    """The last few things that a process has loaded. Threads wait for one that is being made."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._items: dict[Any, Any] = {}

    def get(self, key: Any, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._items:
                while len(self._items) >= self._size:
                    del self._items[next(iter(self._items))]
                self._items[key] = make()
            item: T = self._items.pop(key)
            self._items[key] = item
            return item

    def clear(self) -> None:
        with self._lock:
            self._items.clear()


#: Master frames, and references with their normal matrices.
MASTERS, REFERENCES = Cache(4), Cache(2)
