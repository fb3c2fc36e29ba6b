"""Which frames come from one camera in one setup."""

from typing import NamedTuple

import numpy as np

from crowdia.exposure import PLANES, Exposure


class Setup(NamedTuple):
    """How a camera was set up. Its repr is part of the names of stored records."""

    instrument: str
    detector: str
    binning: tuple[int, int] | None
    shape: tuple[int, int]
    #: Of a subframe, if the header gives it.
    origin: tuple[int, int] | None
    amplifiers: int
    #: Whether an overscan takes the bias level away.
    levelled: bool
    #: The colour, if the frames have a plane for each.
    plane: str = ""

    @classmethod
    def of(cls, exposure: Exposure) -> "Setup":
        return cls(
            "".join(exposure.instrument.split()).casefold(),
            exposure.detector,
            exposure.binning,
            exposure.shape,
            exposure.origin,
            len(exposure.amplifiers),
            exposure.has_overscan or "overscan" in exposure.done,
            (exposure.channel or "G") if exposure.colours == PLANES else "",
        )

    def __repr__(self) -> str:
        named = (item for item in self._asdict().items() if item != ("plane", ""))
        return f"Setup({', '.join(f'{name}={value!r}' for name, value in named)})"

    def window(self, other: "Setup") -> tuple[int, int] | None:
        """Where this setup's first pixel (x, y) lies in a frame of `other`, if that covers it."""
        named = {self.instrument, other.instrument} - {""}
        if len(named) > 1 or len({self.binning, other.binning} - {None}) > 1:
            return None
        if (self.detector, self.plane) != (other.detector, other.plane):
            return None
        if self.shape == other.shape and None in (self.origin, other.origin):
            return 0, 0
        if self.origin is None or (self.binning or (1, 1)) != (other.binning or (1, 1)):
            return (0, 0) if (self.shape, self.origin) == (other.shape, other.origin) else None
        x, y = np.subtract(self.origin, other.origin or (0, 0)).tolist()
        inside = x + self.shape[1] <= other.shape[1] and y + self.shape[0] <= other.shape[0]
        return (x, y) if inside and min(x, y) >= 0 else None

    def __str__(self) -> str:
        where = f" from {self.origin}" if self.origin and any(self.origin) else ""
        camera = f" of {self.instrument}" if self.instrument else ""
        binning = f" binned {self.binning[0]} x {self.binning[1]}" if self.binning else ""
        planes = " in three planes" if self.plane else ""
        return f"{self.shape[1]} x {self.shape[0]} px{planes}{where}{binning}{camera}"
