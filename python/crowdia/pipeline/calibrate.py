"""The steps that calibrate the science frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from crowdia import _core
from crowdia.config.sections import Config
from crowdia.engine.context import Context
from crowdia.engine.keys import Parts, Product, digest_of_bytes
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task
from crowdia.errors import InputError
from crowdia.exposure import Exposure
from crowdia.flags import Flag
from crowdia.frame import Frame, cut, derived, meta_of
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.plan import Note, Plan
from crowdia.io.fits import cards
from crowdia.io.raw import read_mask
from crowdia.pipeline.archive import Archive
from crowdia.pipeline.corrections import Correction, DefectMask
from crowdia.pipeline.masters import NOT_FOR_PIXELS, Masters, correction_of
from crowdia.pipeline.request import Request, Storage
from crowdia.products.frames import FrameMetrics, Verdicts
from crowdia.records import Floats, Seeing, Shape, Stars
from crowdia.stages.align.stars import find_stars
from crowdia.stages.ccd import calibrate, colours, cosmics
from crowdia.stages.stored import read_frame, write_frame
from crowdia.stopping import stop_if_asked

HELD = Note(
    "its masters or its gain have changed, but it keeps its calibration until its raw file is back"
)


@dataclass(frozen=True)
class Corrections:
    """Each science frame with its masters. A step that adds a master takes and gives this."""

    frames: Mapping[InputFile, Correction]


@dataclass(frozen=True)
class Defects:
    mask: DefectMask | None


@step(version=1, settings=("calibration.mask",))
def read_defect_mask(context: Context) -> Defects:
    if not (name := context.config.calibration.mask):
        return Defects(None)
    return Defects(DefectMask(Path(name), digest_of_bytes(read_mask(Path(name)).tobytes())))


@step(version=1)
def assign_masters(
    context: Context, plan: Plan, masters: Masters, defects: Defects, verdicts: Verdicts
) -> Corrections:
    frames = {}
    for file in plan.science:
        verdicts.note(file, *plan.needs[file].notes)
        frames[file] = replace(correction_of(file, plan, masters, verdicts), mask=defects.mask)
    return Corrections(frames)


class StoredStars(Result):
    table: Floats
    seeing: tuple[float, float] | None
    shape: Shape

    @classmethod
    def of(cls, stars: Stars) -> Self:
        return cls(table=stars.table, seeing=stars.seeing, shape=stars.shape)

    def load(self) -> Stars:
        return Stars.from_table(self.table, self.seeing, self.shape)


class CalibrationResult(Result):
    stars: StoredStars
    #: As FITS cards.
    wcs: str
    #: The median, and the typical error of a pixel.
    sky: float
    noise: float
    #: The pixels that were replaced as cosmic rays.
    cosmics: int
    saturation: float | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class CalibratedFile:
    """A calibrated frame: read if it is kept, and otherwise made again."""

    correction: Correction
    product: Product
    config: Config
    storage: Storage

    def load(self) -> Frame:
        stop_if_asked()
        return read_frame(self.product.path) if self.storage.calibrated else self._calibrated()[0]

    def make(self) -> CalibrationResult:
        frame, exposure = self._calibrated()
        if self.storage.calibrated:
            write_frame(
                self.product.target,
                frame,
                values={"file": Path(exposure.path).name, "gain": exposure.mean("gain")},
                key=self.product.key,
                compress=self.storage.compress,
            )
        levels, earlier = _core.levels(frame), self.correction.exposure.notes
        return CalibrationResult(
            stars=StoredStars.of(find_stars(frame, self.config.registration.stars)),
            wcs=cards.wcs_of(meta_of(frame).cards),
            sky=levels.median,
            noise=levels.error,
            cosmics=int(np.count_nonzero(frame.mask & Flag.COSMIC)),
            saturation=exposure.mean("saturation"),
            notes=tuple(note for note in exposure.notes if note not in earlier),
        )

    def _calibrated(self) -> tuple[Frame, Exposure]:
        """The masters, then the edges, the colour, cosmic rays, and the repair of bad pixels."""
        settings = self.config.calibration
        frame, exposure = self.correction.corrected(settings)
        if settings.trim_edge:
            frame = _trimmed(frame, settings.trim_edge)
        cleans = self.config.cosmics.enabled and "cosmics" not in exposure.done
        if exposure.channel:
            threshold = self.config.cosmics.threshold if cleans else None
            frame, notes = colours.extract(frame, exposure, threshold, settings.trim_edge)
            exposure = exposure.noting(*notes)
        if cleans:
            frame, note = cosmics.clean(frame, exposure.mean("gain"), None, self.config.cosmics)
            exposure = exposure.noting(note) if note else exposure
        return calibrate.repair(frame, settings), exposure


def _trimmed(frame: Frame, edge: int) -> Frame:
    if 2 * edge >= min(frame.shape):
        raise InputError(f"calibration.trim_edge leaves none of its {frame.shape} pixels")
    part = cut(frame, slice(edge, -edge), slice(edge, -edge))
    return derived(part, _core.sanitise(part), cards=cards.shifted(meta_of(part).cards, edge, edge))


@dataclass(frozen=True, eq=False)
class Calibrated:
    file: InputFile
    pixels: CalibratedFile
    #: The number of its stars, and their widths.
    stars: int
    seeing: Seeing | None
    #: The typical error of a pixel, and the median.
    noise: float
    sky: float

    @property
    def key(self) -> str:
        return self.pixels.product.key

    def result(self, context: Context) -> CalibrationResult:
        """With its stars, which are too many to hold for all frames."""
        result = context.stored(_task_name(self.file), CalibrationResult)
        assert result is not None
        return result


@dataclass(frozen=True)
class CalibratedFrames:
    frames: tuple[Calibrated, ...]


def _task_name(file: InputFile) -> str:
    return f"calibrate/{file.identity}"


def calibration_of(context: Context, identity: str) -> CalibrationResult | None:
    """That of a frame which this run need not have."""
    published, new = context.history(f"calibrate/{identity}", CalibrationResult)
    return new or published


def was_calibrated(context: Context, file: InputFile) -> bool:
    """Whether an earlier run has calibrated this science frame."""
    return context.stored(_task_name(file), Result) is not None


@step(
    version=4,
    settings=("calibration", "cosmics", "registration.stars"),
    except_for=(*NOT_FOR_PIXELS, "cosmics.reference_threshold"),
    writes=("{folder}calibrated/{name}.fits",),
    title="Calibrating",
)
def calibrate_frames(
    context: Context,
    corrections: Corrections,
    request: Request,
    storage: Storage,
    archive: Archive,
    verdicts: Verdicts,
) -> CalibratedFrames:
    """Apply the masters, remove cosmic rays, repair bad pixels, and find the stars."""
    files, jobs = list(corrections.frames), {}

    def task(file: InputFile) -> Task[CalibrationResult]:
        correction, compressed = corrections.frames[file], storage.compress and storage.calibrated
        # The product's header has the time, which follows from the file unless settings give it.
        time = {"time": file.exposure.mjd} if file.exposure.time_is_given else {}
        key = context.key(
            **file.key_parts(), **correction.key_parts(), **time, compressed=compressed
        )
        folder = "" if request.calibrate_only else f"{file.field}/{file.filter}/"
        product = context.product(key, folder=folder, name=file.stem)
        jobs[file] = job = CalibratedFile(correction, product, context.config, storage)
        return Task(
            _task_name(file),
            key,
            job.make,
            CalibrationResult,
            (product.name,) if storage.calibrated else (),
            redoable=file not in archive.frames,
            rests_on=dict if file.at_hand else _settings_and_file,
        )

    pixels = max((math.prod(file.exposure.shape) for file in files), default=0)
    frames = []
    for file, outcome in zip(
        files, context.run(map(task, files), len(files), pixels=pixels), strict=True
    ):
        result = outcome.result
        if isinstance(result, Failure):
            verdicts.reject(file, result.reason_for(file.path))
            continue
        if outcome.held:
            verdicts.note(file, HELD)
        stars = result.stars.load()
        job = replace(jobs[file], product=replace(jobs[file].product, key=outcome.key))
        frames.append(Calibrated(file, job, len(stars), stars.seeing, result.noise, result.sky))
        _report(file, result, stars.seeing, verdicts)
        if request.calibrate_only:
            verdicts.use(file)
    return CalibratedFrames(tuple(frames))


def _settings_and_file(parts: Parts) -> Parts:
    """Without what other files decide: the masters, and the detector's measured properties."""
    others = {"masters", "amplifiers", "pedestal"}
    return {name: part for name, part in parts.items() if name not in others}


def _report(
    file: InputFile, result: CalibrationResult, seeing: Seeing | None, verdicts: Verdicts
) -> None:
    verdicts.note(file, *map(Note, result.notes))
    verdicts.clips_at(file, result.saturation)
    verdicts.measured(file, FrameMetrics(sky=result.sky, cosmics=result.cosmics))
    if seeing:
        verdicts.measured(
            file, FrameMetrics(fwhm=seeing.fwhm, elongation=seeing.major / seeing.minor)
        )
