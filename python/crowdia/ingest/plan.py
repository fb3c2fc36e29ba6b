"""Which masters are made from which frames, and what each frame is corrected with."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

from crowdia.exposure import Exposure, Origin
from crowdia.ingest import names
from crowdia.ingest.fields import science_frames
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.pools import Pool
from crowdia.ingest.setups import Setup
from crowdia.io.headers.notation import iso
from crowdia.stages.ccd.flats import FEWEST

MasterKind = Literal["bias", "dark", "flat", "enhanced"]

#: The other nights whose flats may improve a night's pixel-to-pixel flat.
DONORS = 4
#: Exposure times within this fraction of each other are the same.
SAME_TIME = 0.02
#: Dark current doubles in about 6 degrees; within this many it is the same.
SAME_TEMPERATURE = 2.5


@dataclass(frozen=True, eq=False)
class Master:
    kind: MasterKind
    name: str
    members: tuple[InputFile, ...]
    setup: Setup
    #: Of an enhanced flat: the night's own, then the others.
    parts: tuple["Master", ...] = ()
    #: Of a flat: those of the next nights, for when too few of the members prove good.
    spares: tuple[InputFile, ...] = ()


@dataclass(frozen=True)
class Note:
    text: str
    #: Whether it tells of what is usual, and so is no warning.
    routine: bool = False


@dataclass(frozen=True)
class Needs:
    """The masters of one frame, by step."""

    masters: Mapping[str, Master]
    #: Why steps are skipped, or their masters are not ideal.
    notes: tuple[Note, ...]


@dataclass(frozen=True)
class Plan:
    science: tuple[InputFile, ...]
    masters: tuple[Master, ...]
    #: Of each science frame, and of each frame of a master dark or flat.
    needs: Mapping[InputFile, Needs]


def make_plan(files: Sequence[InputFile], min_frames: int, enhance: bool) -> Plan:
    """Frames that are added later never change what earlier nights are corrected with.

    `min_frames` and `enhance` are the settings ``calibration.min_frames`` and ``flat.enhance``.
    """
    return _Planner(files, min_frames, enhance).plan(science_frames(files))


class _Planner:
    def __init__(self, files: Sequence[InputFile], min_frames: int, enhance: bool) -> None:
        self._min_frames, self._enhance, self._namer = min_frames, enhance, names.Namer()
        self._pools = {kind: Pool.of(files, kind) for kind in ("bias", "dark", "flat")}
        chips: dict[tuple[str, str], list[InputFile]] = defaultdict(list)
        for file in files:
            chips[file.exposure.kind, file.exposure.detector].append(file)
        #: By kind and detector, since a file may have hundreds and none corrects another.
        self._chips = {key: Pool.of(own, key[0]) for key, own in chips.items()}
        self._masters: dict[Any, Master] = {}
        self._choices: dict[Any, Needs] = {}
        self._needs: dict[InputFile, Needs] = {}

    def plan(self, science: list[InputFile]) -> Plan:
        for file in science:
            self._plan(file)
        return Plan(tuple(science), tuple(self._masters.values()), self._needs)

    def _plan(self, file: InputFile) -> None:
        """Frames that are alike in all that `_choose` looks at share one choice."""
        exposure = file.exposure
        alike = exposure.kind, exposure.filter, exposure.seconds and round(exposure.seconds, 1)
        state = str(exposure.readout), exposure.temperature and round(exposure.temperature)
        done = exposure.done, exposure.sources.get("done")
        key = Setup.of(exposure), file.night, file.batch, done, alike, state
        if key not in self._choices:
            self._choices[key] = self._choose(file)
        self._needs[file] = self._choices[key]

    def _choose(self, file: InputFile) -> Needs:
        exposure = file.exposure
        masters: dict[str, Master] = {}
        notes: dict[str, list[Note]] = defaultdict(list)
        order = ["bias", "dark", "flat", "science"]
        choosers = {"bias": self._bias, "dark": self._dark, "flat": self._flat}
        for step in order[: order.index(exposure.kind)]:
            pool, note = self._pool(step, file)
            source = exposure.sources.get("done")
            # Where the biases have errors too, errors are no sign of calibration.
            guessed = exposure.origin_of("done") is Origin.HAS_ERRORS
            raw = guessed and pool and pool.first.exposure.has_errors
            if step in exposure.done and not raw:
                notes[step].append(Note(f"{step} skipped: applied already ({source})", True))
                continue
            if note:
                notes[step].append(note)
            if not pool:
                continue
            if step != "dark" or self._loses_bias(pool.first):
                masters[step] = choosers[step](pool, file)
            elif "bias" in masters or Setup.of(exposure).levelled:
                text = "dark skipped: the dark frames are raw, and no bias frame fits them"
                notes[step].append(Note(text))
            else:
                # Such a dark holds the bias too, so it cannot be scaled; it stands in for the bias.
                darks = _nearest_exposure(pool, exposure.seconds)
                masters["bias"] = self._master("bias", self._nearest(darks, file), "dark")
                notes["bias"].clear()
                if not _same_time(seconds := darks.first.exposure.seconds, exposure.seconds):
                    notes[step].append(Note(f"darks of {seconds} s stand in for the bias"))
        return Needs(masters, tuple(note for own in notes.values() for note in own))

    def _loses_bias(self, dark: InputFile) -> bool:
        return Setup.of(dark.exposure).levelled or bool(self._pool("bias", dark)[0])

    def _pool(self, kind: str, file: InputFile) -> tuple[Pool | None, Note | None]:
        """The frames of a kind that may correct `file`; why there are none, or are not ideal."""
        exposure, own = file.exposure, Setup.of(file.exposure)
        pool = self._chips.get((kind, own.detector), self._pools[kind])
        if not pool:
            return None, Note(f"{kind} skipped: there are no {kind} frames", routine=True)
        groups = pool.by_setup()
        if kind == "flat":
            groups = {
                setup: same
                for setup, group in groups.items()
                if (same := group.where(lambda other: other.filter == exposure.filter))
            }
            if not groups:
                cause = f"the flat frames are of other filters than {exposure.filter}"
                return None, Note(f"flat skipped: {cause}")
        fitting = [
            s for s in groups if own.window(s) and (kind != "bias" or s.levelled == own.levelled)
        ]
        if not fitting:
            other = next(iter(groups))
            differs = "of which only one has an overscan" if own.window(other) else f"not {own}"
            return None, Note(f"{kind} skipped: the {kind} frames are {other}, {differs}")
        fitting.sort(key=lambda s: (groups[s].first.batch, s.shape != own.shape, s != own))
        best, *others = (groups[setup] for setup in fitting)
        pool, remark = _most_alike(best.followed_by(others).known_to(file), exposure)
        return next(iter(pool.by_setup().values())), Note(remark) if remark else None

    def _nearest(self, pool: Pool, file: InputFile) -> list[InputFile]:
        """The frames of the file's night, and of the nearest nights until there are enough."""
        return self._enough(pool.nights(file))

    def _enough(self, nights: Iterator[list[InputFile]]) -> list[InputFile]:
        """It takes no more of `nights` than it needs."""
        chosen: list[InputFile] = []
        while len(chosen) < self._min_frames and (frames := next(nights, None)):
            chosen += frames
        return chosen

    def _bias(self, pool: Pool, file: InputFile) -> Master:
        return self._master("bias", self._nearest(pool, file), "bias")

    def _dark(self, pool: Pool, file: InputFile) -> Master:
        same = pool.where(lambda other: _same_time(other.seconds, file.exposure.seconds))
        # Scaling a short dark up would scale its read noise too.
        darks = self._nearest(same if len(same) >= FEWEST else _nearest_exposure(pool, 1e9), file)
        return self._master("dark", darks, f"dark_{darks[0].exposure.seconds or 0:.4g}s")

    def _flat(self, pool: Pool, file: InputFile) -> Master:
        # The sky lights the detector as the stars do, so its flats go first within a night.
        tonight = _by_light([next(pool.nights(file))])
        dome = min(tonight, key=lambda g: (len(g) < FEWEST, g[0].exposure.dome))[0].exposure.dome
        alike = pool.where(lambda other: other.dome == dome).nights(file)
        members, spares = self._enough(alike), self._enough(alike)
        label = f"flat_{names.safe(file.exposure.filter, 'filter')}"
        own = self._master("flat", members, label, spares)
        sets = _by_light(pool.nights(file, FEWEST))
        others = list(islice((g for g in sets if len(g) >= FEWEST and g[0] not in members), DONORS))
        if not others or not self._enhance:
            return own
        parts = (
            own,
            *(
                self._master("flat", g, f"{label}_dome" if g[0].exposure.dome else label)
                for g in others
            ),
        )
        if parts not in self._masters:
            name = self._namer.take(f"{own.name}_enhanced")
            self._masters[parts] = Master("enhanced", name, (), own.setup, parts)
        return self._masters[parts]

    def _master(
        self,
        kind: MasterKind,
        members: list[InputFile],
        label: str,
        spares: Sequence[InputFile] = (),
    ) -> Master:
        key = kind, frozenset(members)
        if key not in self._masters:
            first = members[0]
            night = "" if first.night is None else f"_{iso(first.night, date_only=True)}"
            plane = Setup.of(first.exposure).plane
            detector = names.safe(
                f"{first.exposure.detector}_{plane}" if plane else first.exposure.detector, ""
            )
            name = self._namer.take(f"{label}{night}_{detector}" if detector else label + night)
            members = sorted(members, key=lambda file: file.order)
            self._masters[key] = Master(
                kind, name, tuple(members), Setup.of(first.exposure), spares=tuple(spares)
            )
            if kind != "bias":
                for member in (*members, *spares):
                    self._plan(member)
        return self._masters[key]


def _most_alike(pool: Pool, exposure: Exposure) -> tuple[Pool, str]:
    """The frames taken with the camera as it was for `exposure`, or all and what differs."""
    kind, remark = pool.first.exposure.kind, ""
    if kind != "flat":
        if not (alike := pool.where(lambda other: other.reads_like(exposure))):
            theirs = pool.first.exposure.readout
            keys = [key for key, own in exposure.readout.items() if theirs.get(key, own) != own]
            remark = f"the {kind} frames have another {' and '.join(keys)}, but are used"
        pool = alike or pool
    if kind == "dark" and (own := exposure.temperature) is not None:

        def apart(other: Exposure) -> float:
            return 0.0 if other.temperature is None else abs(other.temperature - own)

        least = min(map(apart, pool.states))
        pool = pool.where(lambda other: apart(other) <= least + SAME_TEMPERATURE)
        if least > SAME_TEMPERATURE:
            remark = f"the dark frames are at a temperature {least:.0f} degrees away, but are used"
    # A master among the frames that it was made from would count them twice.
    return pool.where(lambda other: not other.master) or pool, remark


def _by_light(nights: Iterable[list[InputFile]]) -> Iterator[list[InputFile]]:
    """The flats of each night, with those of the dome apart from those of the sky."""
    for flats in nights:
        for dome in dict.fromkeys(flat.exposure.dome for flat in flats):
            yield [flat for flat in flats if flat.exposure.dome == dome]


def _same_time(one: float | None, other: float | None) -> bool:
    return abs((one or 0.0) - (other or 0.0)) <= SAME_TIME * (other or 0.0)


def _nearest_exposure(pool: Pool, seconds: float | None) -> Pool:
    times = (other.seconds or 0.0 for other in pool.states)
    best = min(times, key=lambda own: abs(own - (seconds or 0.0)))
    return pool.where(lambda other: _same_time(other.seconds, best))
