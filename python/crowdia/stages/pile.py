"""Any number of frames of one shape, within a budget of memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import IO, Self

import numpy as np

from crowdia import _core
from crowdia.errors import InputError
from crowdia.frame import Frame

_TYPES = (np.float32, np.float32, np.uint16, np.float32)
#: Larger bands are no faster.
_LARGEST_BAND = 128 * 2**20


class Pile:
    """Frames that stay in memory up to `budget` bytes, and go to a nameless file beyond it."""

    def __init__(self, budget: float = np.inf, scratch: Path | None = None) -> None:
        self._budget, self._scratch = budget, scratch
        self._file: IO[bytes] | None = None
        #: For each frame, itself or the offset of each of its planes.
        self._items: list[Frame | list[int]] = []
        self._held = 0
        #: The inverse of each frame's typical variance.
        self.weights: list[float] = []
        self.shape = (0, 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._file:
            self._file.close()

    def empty(self) -> "Pile":
        """Another pile, with what is left of the budget."""
        return Pile(self._budget - self._held, self._scratch)

    def append(self, frame: Frame) -> None:
        if self._items and frame.shape != self.shape:
            raise InputError(
                f"the shapes differ: {self.shape} and {frame.shape} (rows, columns); "
                "resample or trim to one grid"
            )
        self.shape = frame.shape
        self.weights.append(_core.typical_error(frame) ** -2)
        planes = [plane for plane in frame._planes if plane is not None]
        size = sum(plane.nbytes for plane in planes)
        if self._held + size <= 0.5 * self._budget:
            self._held += size
            self._items.append(frame)
            return
        self._file = self._file or tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        offsets = []
        for plane in planes:
            offsets.append(self._file.seek(0, 2))
            self._file.write(np.ascontiguousarray(plane).data)
        self._items.append(offsets)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, number: int) -> Frame:
        return self.rows(number, slice(0, self.shape[0]))

    def __iter__(self) -> Iterator[Frame]:
        return (self[number] for number in range(len(self)))

    def rows(self, number: int, rows: slice) -> Frame:
        item = self._items[number]
        if isinstance(item, Frame):
            return item._cut(rows)
        assert self._file is not None
        planes = []
        for offset, kind in zip(item, _TYPES, strict=False):
            planes.append(np.empty((rows.stop - rows.start, self.shape[1]), kind))
            self._file.seek(offset + rows.start * planes[-1].strides[0])
            self._file.readinto(planes[-1].data)  # type: ignore[attr-defined]
        return Frame._of((*planes, None)[:4])  # type: ignore[arg-type]

    def bands(self) -> Iterator[slice]:
        """Runs of rows, each of which fits into the budget for all frames at once."""
        height, width = self.shape
        room = min(_LARGEST_BAND, 0.5 * self._budget)
        step = max(int(room / (14 * width * len(self))), 8) if self._file else height
        return (slice(start, min(start + step, height)) for start in range(0, height, step))
