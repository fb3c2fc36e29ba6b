"""The gain, read noise and saturation of each camera, from a few of its frames."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from crowdia.errors import InputError
from crowdia.exposure import Exposure
from crowdia.ingest.inventory import InputFile, first_batch, spread
from crowdia.ingest.setups import Setup
from crowdia.stages.ccd import colour_gains, detector, reconcile
from crowdia.stages.stored import read_raw

#: The science frames from which a detector is measured.
SAMPLES = 4


@dataclass(frozen=True)
class Samples:
    """The frames from which a detector is measured."""

    bias: list[InputFile]
    flat: list[InputFile]
    science: list[InputFile]

    @property
    def absent(self) -> list[str]:
        """Those that a measurement must do without."""
        return [file.identity for file in self.bias + self.flat + self.science if not file.at_hand]

    def key_parts(self) -> dict[str, Any]:
        kinds = {"bias": self.bias, "flat": self.flat, "science": self.science}
        parts = {kind: [file.key_parts() for file in own] for kind, own in kinds.items()}
        return {**parts, "absent": self.absent} if self.absent else parts

    def measure(self) -> detector.Measured:
        first = next(iter(self.science + self.flat + self.bias), None)
        if first and first.exposure.channels:
            return colour_gains.measure(first.exposure, self._read)
        raws = self._read("")
        return detector.measure(*raws) if any(raws) else detector.Measured()

    def _read(self, channel: str) -> list[list[detector.Raw]]:
        kinds = self.bias, self.flat, self.science
        return [_read([file.exposure.but(channel=channel) for file in own]) for own in kinds]


@dataclass(frozen=True)
class Camera:
    """Frames of one setup that were read out alike, and are calibrated as far."""

    name: str
    files: list[InputFile]
    samples: Samples


def cameras_of(files: Sequence[InputFile], unusual: Collection[InputFile] = ()) -> list[Camera]:
    """The `unusual` files have another gain than the rest of their camera, and are no samples."""
    groups: dict[tuple[Any, ...], list[InputFile]] = defaultdict(list)
    for file in files:
        own = file.exposure
        key = Setup.of(own), "bias" in own.done, str(own.readout)
        groups[(*key, "mosaic") if own.is_mosaic else key].append(file)
    chips: dict[str, list[list[InputFile]]] = defaultdict(list)
    for name, group in groups.items():
        chips[name[0].detector].append(group)
    cameras = []
    for name, group in groups.items():
        kin = [other for other in chips[name[0].detector] if _shares_detector(group[0], other[0])]
        kin.sort(key=lambda other: other is not group)
        samples = _samples(group, [[f for f in other if f not in unusual] for other in kin])
        cameras.append(Camera(repr(name), group, samples))
    return cameras


def characterised(
    found: Sequence[tuple[Camera, detector.Measured]], gain_ratios: Mapping[InputFile, float]
) -> list[InputFile]:
    """The cameras' files, with the values of their headers or those that were measured."""
    chips: dict[str, list[tuple[Camera, detector.Measured]]] = defaultdict(list)
    for camera, measured in found:
        chips[camera.files[0].exposure.detector].append((camera, measured))
    files: list[InputFile] = []
    for camera, measured in found:
        if not measured.gains:
            # Biases and darks tell no gain, but the frames that they correct may.
            lenders = (
                theirs
                for other, theirs in chips[camera.files[0].exposure.detector]
                if theirs.gains and _shares_detector(other.files[0], camera.files[0])
            )
            lender = next(lenders, measured)
            colours = {c: own.with_gains_of(lender.of(c)) for c, own in measured.colours.items()}
            measured = measured.with_gains_of(lender).but(colours=colours)
        files += (_resolved(f, measured, camera.samples, gain_ratios.get(f)) for f in camera.files)
    return files


def _resolved(
    file: InputFile, measured: detector.Measured, samples: Samples, gain_ratio: float | None
) -> InputFile:
    """A colour frame as a whole has the values of its green."""
    exposure = file.exposure
    own = partial(_for_file, exposure=exposure, samples=samples, gain_ratio=gain_ratio)
    if not exposure.channels:
        return replace(file, header=reconcile.resolve(exposure, own(measured)))
    parts = [colour_gains.resolve(exposure, c, own(measured.of(c))) for c in exposure.channels]
    return replace(file, header=parts[0].but(channel=""), channels=tuple(parts))


def _for_file(
    measured: detector.Measured, exposure: Exposure, samples: Samples, gain_ratio: float | None
) -> detector.Measured:
    """What holds of the samples' measurement for a frame that may be of another mode."""
    stated, clip = exposure.mean("saturation"), measured.saturation
    if clip and not reconcile.alike(stated, clip):
        # Samples that clip where their own headers say so tell nothing against another header.
        theirs = (file.exposure.mean("saturation") for file in (*samples.science, *samples.flat))
        if gain_ratio or (stated and any(reconcile.alike(one, clip) for one in theirs)):
            measured = measured.but(saturation=None)
    if gain_ratio is None:
        return measured
    gains = measured.gains and tuple(gain * gain_ratio for gain in measured.gains)
    noises = measured.read_noises if exposure.mean("read_noise") is None else None
    sky = measured.sky and (measured.sky[0], measured.sky[1] / gain_ratio)
    return measured.but(gains=gains, read_noises=noises, sky=sky)


def _shares_detector(file: InputFile, other: InputFile) -> bool:
    """Whether `other` covers the same pixels, read in the same way, and is calibrated as far."""
    one, two = file.exposure, other.exposure
    a, b = Setup.of(one), Setup.of(two)
    alike = (a.amplifiers, a.levelled, "bias" in one.done) == (
        b.amplifiers,
        b.levelled,
        "bias" in two.done,
    )
    alike &= one.is_mosaic == two.is_mosaic
    return alike and a.window(b) is not None and one.reads_like(two)


def _samples(group: list[InputFile], kin: list[list[InputFile]]) -> Samples:
    """`kin` has the groups that share the detector, with `group` first."""

    def of(kind: str, groups: list[list[InputFile]]) -> list[InputFile]:
        for frames in groups:
            plain = (e for e in frames if e.exposure.kind == kind and not e.exposure.has_errors)
            if found := first_batch(plain):
                return found
        return []

    darks = [] if Setup.of(group[0].exposure).levelled else of("dark", kin)
    shortest = min((file.exposure.seconds or 0.0 for file in darks), default=0.0)
    zeros = of("bias", kin) or [e for e in darks if (e.exposure.seconds or 0.0) == shortest]
    # A master tells the bias level, but has too little noise.
    single = [file for file in zeros if not file.exposure.master]
    flats = [file for file in of("flat", kin) if not file.exposure.master]
    # Flats of one filter, taken in a row, differ only in level and noise.
    filters = Counter(file.exposure.filter for file in flats).most_common(1)
    flats = [file for file in flats if file.exposure.filter == filters[0][0]]
    return Samples(
        bias=single[:2] or zeros[:1],
        # A pair from each end, since twilight flats at one end are often too bright or too faint.
        flat=list(dict.fromkeys(flats[:2] + flats[-2:])),
        science=spread(of("science", kin[:1]), SAMPLES),
    )


def _read(exposures: list[Exposure]) -> list[detector.Raw]:
    raws = []
    for exposure in exposures:
        # Its own calibration rejects a frame that cannot be read, with the reason.
        with contextlib.suppress(InputError):
            raws.append((exposure, read_raw(exposure)))
    return raws
