"""Which frames come from one camera in one setup, what its detector is like, and their nights."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from crowdia.campaign.inventory import Entry
from crowdia.campaign.ledger import Result
from crowdia.campaign.workshop import Task, Workshop, recipe
from crowdia.errors import InputError
from crowdia.exposure import Exposure
from crowdia.io.raw import read_raw
from crowdia.stages import detector

#: The frames of each kind from which a detector is measured.
SAMPLES = {"bias": 2, "flat": 3, "science": 4}


class Setup(NamedTuple):
    instrument: str
    detector: str
    binning: tuple[int, int]
    shape: tuple[int, int]
    #: Of a subframe, if the header gives it.
    origin: tuple[int, int] | None
    amplifiers: int
    #: Whether an overscan takes the bias level away.
    levelled: bool

    @classmethod
    def of(cls, exposure: Exposure) -> "Setup":
        return cls(
            "".join(exposure.instrument.split()).casefold(),
            exposure.detector,
            exposure.binning,
            exposure.shape,
            exposure.origin if "origin_x" in exposure.sources else None,
            len(exposure.amplifiers),
            exposure.has_overscan or "overscan" in exposure.done,
        )

    def window(self, other: "Setup") -> tuple[int, int] | None:
        """Where this setup's first pixel (x, y) lies in a frame of `other`, if that covers it."""
        named = {self.instrument, other.instrument} - {""}
        if len(named) > 1 or (self.detector, self.binning) != (other.detector, other.binning):
            return None
        if self.origin is None:
            return (0, 0) if self.shape == other.shape else None
        x, y = np.subtract(self.origin, other.origin or (0, 0)).tolist()
        inside = x + self.shape[1] <= other.shape[1] and y + self.shape[0] <= other.shape[0]
        return (x, y) if inside and min(x, y) >= 0 else None

    def __str__(self) -> str:
        where = f" from {self.origin}" if self.origin and any(self.origin) else ""
        camera = f" of {self.instrument}" if self.instrument else ""
        binning = f"binned {self.binning[0]} x {self.binning[1]}"
        return f"{self.shape[1]} x {self.shape[0]} px{where} {binning}{camera}"


def first_batch(entries: Iterable[Entry]) -> list[Entry]:
    """Those that came first. What is measured from them stays when more frames are added."""
    entries = list(entries)
    batch = min((entry.batch for entry in entries), default=0)
    return sorted(
        (entry for entry in entries if entry.batch == batch), key=lambda entry: entry.order
    )


def spread(entries: list[Entry], count: int) -> list[Entry]:
    """Up to `count` of them, evenly spaced."""
    return [
        entries[i] for i in np.linspace(0, len(entries) - 1, min(count, len(entries))).astype(int)
    ]


def characterise(shop: Workshop, entries: list[Entry]) -> None:
    """Give each entry its night, gain, read noise and saturation."""
    setups: dict[tuple[Setup, bool], list[Entry]] = defaultdict(list)
    for entry in entries:
        setups[Setup.of(entry.exposure), "bias" in entry.exposure.done].append(entry)
    tasks = []
    for (setup, reduced), group in setups.items():
        chosen = {}
        for kind, count in SAMPLES.items():
            own = first_batch(
                e for e in group if e.exposure.kind == kind and not e.exposure.has_errors
            )
            # Flats of one filter, taken in a row, differ only in level and noise.
            filters = [entry.exposure.filter for entry in own]
            common = [e for e in own if e.exposure.filter == max(filters, key=filters.count)]
            chosen[kind] = spread(own, count) if kind == "science" else common[:count]
        frames = {kind: [entry.exposure for entry in some] for kind, some in chosen.items()}
        essence = {kind: [entry.essence() for entry in some] for kind, some in chosen.items()}
        tasks.append(
            Task(partial(_measure, frames), f"detector/{setup!r}/{reduced}", recipe(**essence))
        )
    results = list(shop.each("Measuring the detector", tasks, len(tasks), alone=True))
    found = {
        key: detector.Measured(**r.get("measured", {}))
        for key, r in zip(setups, results, strict=True)
    }
    for (setup, reduced), group in setups.items():
        # Calibration frames of another size share the detector of the science frames.
        kin = (
            m
            for (s, _), m in found.items()
            if m.gains and s.amplifiers == setup.amplifiers and s.window(setup)
        )
        measured = found[setup, reduced]
        measured = measured if measured.gains else next(kin, measured)
        for entry in group:
            entry.known = detector.resolve(entry.exposure, measured)
    _assign_nights(entries)


def _measure(frames: dict[str, list[Exposure]]) -> Result:
    raws: dict[str, list[detector.Raw]] = {kind: [] for kind in frames}
    for kind, exposures in frames.items():
        for exposure in exposures:
            try:
                raws[kind].append((exposure, read_raw(exposure)))
            except InputError:
                continue  # Its own calibration rejects it, with the reason.
    if not any(raws.values()):
        return {}
    return {"measured": detector.measure(raws["bias"], raws["flat"], raws["science"]).model_dump()}


def _assign_nights(entries: list[Entry]) -> None:
    """A night runs from noon to noon. Midnight is the science frames' mean time of day."""
    cameras: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        cameras[entry.exposure.instrument].append(entry)
    science = [e for e in entries if e.exposure.kind == "science" and e.exposure.mjd is not None]
    for instrument, group in cameras.items():
        own = first_batch([e for e in science if e.exposure.instrument == instrument] or science)
        turn = np.sum(np.exp(2j * np.pi * np.array([entry.exposure.mjd for entry in own], float)))
        midnight = (np.angle(turn) / (2 * np.pi) + 0.5) % 1 - 0.5
        for entry in group:
            if entry.exposure.day is not None:
                timed = entry.exposure.mjd is not None
                entry.night = int(np.floor(entry.exposure.day - timed * (midnight + 0.5)))
