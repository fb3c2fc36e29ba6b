"""Where tasks run: on threads of this process, or on a dask.distributed cluster."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from crowdia import _core
from crowdia.errors import ConfigError, CrowdiaError

_thread = threading.local()


class Pending(Protocol):
    def result(self) -> Any: ...


class Executor(Protocol):
    #: Whether the tasks share this machine's memory.
    local: bool

    @property
    def slots(self) -> int:
        """How many tasks run at once."""

    def submit(self, call: Callable[[], Any]) -> Pending: ...

    def close(self) -> None: ...


def stop_if_asked() -> None:
    """End a long task between two frames, once its run has been interrupted."""
    if getattr(_thread, "stop", None) and _thread.stop.is_set():
        raise KeyboardInterrupt


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Threads:
    """Python threads read and write, while all of them share one pool for the arithmetic."""

    local = True

    def __init__(self, jobs: int | None) -> None:
        self.slots = jobs or cores()
        self._before = _core.set_threads(self.slots)
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(
            self.slots, "crowdia", setattr, (_thread, "stop", self._stop)
        )

    def submit(self, call: Callable[[], Any]) -> Pending:
        return self._pool.submit(call)

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)
        _core.set_threads(self._before)


class Cluster:
    """A client of dask.distributed: one that the user has made, or one for an address."""

    local = False

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise ConfigError("a scheduler needs dask: pip install 'crowdia[dask]'") from None
        self._owned = isinstance(scheduler, str)
        try:
            self._client: Any = scheduler
            if self._owned:
                self._client = distributed.Client(scheduler, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise CrowdiaError(
                f"{scheduler}: no dask scheduler answers ({error}); start one, or check the address"
            ) from None
        if not hasattr(self._client, "nthreads"):
            raise ConfigError("give the scheduler as an address or as a distributed.Client")

    @property
    def slots(self) -> int:
        return max(int(sum(self._client.nthreads().values())), 2)

    def submit(self, call: Callable[[], Any]) -> Pending:
        return _Remote(self._client.submit(_on_worker, _Opaque(call), pure=False))

    def close(self) -> None:
        if self._owned:
            self._client.close()


class _Opaque:
    """Hides a call from dask, which would search its arguments for tasks."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self.call = call


class _Remote:
    def __init__(self, future: Any) -> None:
        self._future = future

    def result(self) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            return self._future.result()
        except (KilledWorker, CancelledError, OSError) as error:
            raise CrowdiaError(f"the cluster failed ({error}); run again to resume") from None


def _on_worker(task: _Opaque) -> Any:
    from distributed import get_worker

    _core.set_threads(get_worker().state.nthreads)
    return task.call()
