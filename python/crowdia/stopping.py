"""Ending the tasks of an interrupted run, which no signal reaches on their own threads."""

import threading

_thread = threading.local()


def obey(stop: threading.Event) -> None:
    """Let `stop` end the work of this thread."""
    _thread.stop = stop


def stop_if_asked() -> None:
    """End a long task between two of its steps, once its run has been interrupted."""
    if getattr(_thread, "stop", None) and _thread.stop.is_set():
        raise KeyboardInterrupt
