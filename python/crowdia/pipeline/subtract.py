"""The step that subtracts the reference from each epoch."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from crowdia import _core
from crowdia.config.sections import Config
from crowdia.engine.cache import Cache
from crowdia.engine.context import Context
from crowdia.engine.keys import Product
from crowdia.engine.steps import step
from crowdia.engine.tasks import Failure, Result, Task, stored_as
from crowdia.errors import FitError
from crowdia.frame import Frame, derived
from crowdia.ingest.inventory import InputFile
from crowdia.ingest.plan import Note
from crowdia.pipeline import first_keys
from crowdia.pipeline.align import Aligned, pattern_parts
from crowdia.pipeline.fields import FieldFrames
from crowdia.pipeline.grid import FieldGrid
from crowdia.pipeline.reference import References, load_reference
from crowdia.pipeline.request import Storage
from crowdia.pipeline.stacks import Groups
from crowdia.products.frames import FrameMetrics, Verdicts
from crowdia.stages import stored
from crowdia.stages.align.register import probes
from crowdia.stages.ccd import series
from crowdia.stages.coadd.frame_stack import FrameStack
from crowdia.stages.coadd.stack import stack_in
from crowdia.stages.difference.quality import measure_quality
from crowdia.stages.difference.subtract import Difference, PreparedReference, record_of, with_frame
from crowdia.stages.photometry.measure import measure_points, point_flags
from crowdia.stopping import stop_if_asked

#: The error of a faint source is the median at this many places along each axis.
PLACES = 4
STARLESS = Note(
    "the reference has no star, so the PSF is a transient's own or a guess: fluxes are uncertain "
    "by 10 to 30%, and a faint transient is found only with --positions"
)
#: References with their normal matrices, which a process builds once.
_PREPARED = Cache(2)


class SubtractionResult(Result):
    """The columns of epochs.ecsv say what those of their names mean."""

    #: By the number of each frame: its share of the epoch, or why it is left out.
    shares: tuple[tuple[int, float], ...]
    dropped: tuple[tuple[int, str], ...]
    flux_scale: float
    fwhm: float
    blur: float
    trails: int
    photon_err: float
    #: See `_core.variance_removed_by_sky_fit`.
    removed_by_sky_fit: float = stored_as("spared")
    #: See `Quality`.
    pixel_scatter: float
    outliers: float
    patches: int
    pulls: NDArray[np.int64]
    hits: int = 0
    #: See `DifferenceNoise`.
    reference_share: float = 0.0
    #: See `Mismatch`.
    psf_error: float = 0.0


@dataclass(frozen=True)
class EpochImage:
    """An epoch on the grid."""

    frame: Frame
    shares: Mapping[int, float]
    dropped: Mapping[int, str]
    #: The pixels of a single frame that were replaced against the reference.
    hits: int = 0


@dataclass(frozen=True)
class DifferenceFile:
    """A difference: read if it is kept, and otherwise made again."""

    frames: tuple[Aligned, ...]
    reference: Product
    product: Product
    config: Config
    storage: Storage
    #: The bytes of frames that a stack may hold in memory.
    budget: float

    def load(self) -> Difference:
        stop_if_asked()
        if self.storage.differences:
            return stored.read_difference(self.product.path)
        return self._subtracted()[1]

    def image(self) -> EpochImage:
        if len(self.frames) == 1:
            return EpochImage(self._cleaned(self.frames[0])[0], {0: 1.0}, {})
        stars, widths = load_reference(self.reference).stars, [f.seeing.fwhm for f in self.frames]
        with FrameStack(self.budget, self.product.folder) as stack:
            stacked = stack_in(stack, map(self._for_stack, self.frames), widths, stars, self.config)
        return EpochImage(stacked.frame, stacked.shares, stacked.dropped)

    def subtract(self, image: EpochImage) -> tuple[Difference, int]:
        """The difference, and the number of trails that are flagged in it."""
        widths = [share * np.array(self.frames[i].seeing) for i, share in image.shares.items()]
        major, minor = np.sum(widths, axis=0)
        return self._with_trails(self._difference(image.frame, (major, minor)))

    def _difference(self, frame: Frame, seeing: tuple[float, float]) -> Difference:
        reference = self._prepared()
        difference, fit = reference.with_findings(frame, seeing)
        if doubt := reference.doubt(fit):
            raise FitError(doubt)
        return difference

    def _prepared(self) -> PreparedReference:
        config = self.config
        return _PREPARED.get(
            (self.reference, config.kernel.model_dump_json(), config.photometry.psf),
            lambda: load_reference(self.reference).subtractor(config),
        )

    def _cleaned(self, frame: Aligned) -> tuple[Frame, Difference, int]:
        """A frame on the grid and its difference, without the hits that only the reference shows;
        and the pixels of those."""
        detector = frame.on_detector()
        aligned = frame.onto_grid(detector)
        difference = self._difference(aligned, frame.seeing)
        of = frame.compare(detector, aligned, difference, self.config.cosmics)
        pattern = frame.pattern.load() if frame.pattern else None
        return series.corrected(aligned, difference, of, pattern)

    def _for_stack(self, frame: Aligned) -> Frame:
        try:
            return self._cleaned(frame)[0]
        except FitError:
            return frame.load()  # Too shallow to be subtracted alone, it may still add to a stack.

    def _with_trails(self, difference: Difference) -> tuple[Difference, int]:
        if not self.config.kernel.mask_trails:
            return difference, 0
        trails = _core.flag_trails(difference.frame)
        return with_frame(difference, derived(difference.frame, trails.planes)), trails.count

    def _subtracted(self) -> tuple[EpochImage, Difference, int]:
        if len(self.frames) > 1:
            image = self.image()
            return image, *self.subtract(image)
        frame, difference, hits = self._cleaned(self.frames[0])
        return EpochImage(frame, {0: 1.0}, {}, hits), *self._with_trails(difference)

    def make(self) -> SubtractionResult:
        image, difference, trails = self._subtracted()
        quality, record = measure_quality(difference), record_of(difference)
        points = measure_points(difference, probes(image.frame.shape, PLACES), np.empty((0, 2)))
        errors = points.error[point_flags(points) == 0]
        if self.storage.differences:
            path, key = self.product.target, self.product.key
            stored.write_difference(path, difference, key=key, compress=self.storage.compress)
        return SubtractionResult(
            shares=tuple(image.shares.items()),
            dropped=tuple(image.dropped.items()),
            flux_scale=difference.flux_scale,
            fwhm=difference.fwhm,
            blur=difference.blur,
            trails=trails,
            photon_err=float(np.median(errors)) if len(errors) else np.nan,
            removed_by_sky_fit=_core.variance_removed_by_sky_fit(record),
            pixel_scatter=quality.pixel_scatter,
            outliers=quality.outliers,
            patches=quality.patches,
            pulls=quality.pulls,
            hits=image.hits,
            reference_share=record.noise.reference_share,
            psf_error=record.mismatch.psf_error if record.mismatch else 0.0,
        )


@dataclass(frozen=True, eq=False)
class Epoch:
    #: Those that are in it. The first gives it its name.
    files: tuple[InputFile, ...]
    difference: DifferenceFile
    result: SubtractionResult
    #: Whether its subtraction left residuals all over, as after a jump of the telescope.
    poor: bool = False
    #: Whether it only stands for a template; see `anchors`. It borrows another epoch's files.
    anchor: bool = False

    @property
    def key(self) -> str:
        return self.difference.product.key

    @property
    def name(self) -> str:
        return self.difference.product.name

    @property
    def filter(self) -> str:
        return self.files[0].filter

    @property
    def batch(self) -> int:
        return max(file.batch for file in self.files)

    @property
    def mjd(self) -> float:
        """Mid-exposure, weighted as the frames are; NaN if unknown."""
        times = [file.exposure.mjd or np.nan for file in self.files]
        shares = [share for _, share in self.result.shares]
        return times[0] + float(np.dot(shares, np.subtract(times, times[0])))


@dataclass(frozen=True)
class Differences:
    #: The reference of each filter that has epochs.
    references: Mapping[str, Product]
    #: In order of time.
    epochs: tuple[Epoch, ...]
    anchors: tuple[Epoch, ...] = ()

    def in_filter(self, name: str) -> list[Epoch]:
        return [epoch for epoch in self.epochs if epoch.filter == name]


@step(
    version=4,
    settings=(
        "kernel",
        "cosmics.enabled",
        "cosmics.reference_threshold",
        "photometry.psf",
        "stack.max_seeing",
        "reference.scale_by",
    ),
    writes=("{field}/{filter}/difference/{name}.fits",),
    title="Subtracting",
    first_keys=first_keys.subtract_references,
)
def subtract_references(
    context: Context,
    field: FieldFrames,
    grid: FieldGrid,
    groups: Groups,
    references: References,
    storage: Storage,
    verdicts: Verdicts,
) -> Differences | None:
    """Resample or stack each epoch, fit its kernel, subtract, and flag satellite trails."""
    budget, compressed = context.budget.spare(grid.pixels), storage.compress and storage.differences

    def epochs_of(name: str, reference: Product) -> Iterator[Epoch]:
        own, jobs = groups.filters[name], []

        def task(frames: list[Aligned]) -> Task[SubtractionResult]:
            key = context.key(
                frames=frames, reference=reference, compressed=compressed, **pattern_parts(frames)
            )
            product = context.product(key, field=field.name, filter=name, name=frames[0].file.stem)
            job = DifferenceFile(tuple(frames), reference, product, context.config, storage, budget)
            jobs.append(job)
            files = (product.name,) if storage.differences else ()
            record = product.name + frames[0].edition
            return Task(
                record, key, job.make, SubtractionResult, files, redoable=field.frames_at_hand
            )

        stacked = any(len(frames) > 1 for frames in own)
        outcomes = context.run(map(task, own), len(own), pixels=grid.pixels, alone=stacked)
        for number, outcome in enumerate(outcomes):
            job = replace(jobs[number], product=replace(jobs[number].product, key=outcome.key))
            if isinstance(outcome.result, Failure):
                for frame in job.frames:
                    verdicts.reject(frame.file, f"cannot be subtracted: {outcome.result.failure}")
            else:
                yield _epoch(job, outcome.result, verdicts)

    found = {name: list(epochs_of(name, one.product)) for name, one in references.filters.items()}
    epochs = sorted((e for own in found.values() for e in own), key=lambda e: e.files[0].order)
    used = {name: references.filters[name].product for name, own in found.items() if own}
    return Differences(used, tuple(epochs)) if epochs else None


def _epoch(job: DifferenceFile, result: SubtractionResult, verdicts: Verdicts) -> Epoch:
    for number, reason in result.dropped:
        verdicts.reject(job.frames[number].file, reason)
    files = tuple(job.frames[number].file for number, _ in result.shares)
    for file in files:
        verdicts.use(file)
        verdicts.measured(
            file, FrameMetrics(flux_scale=result.flux_scale, pixel_scatter=result.pixel_scatter)
        )
        if result.hits:
            earlier = verdicts.on(file).metrics.cosmics or 0
            verdicts.measured(file, FrameMetrics(cosmics=earlier + result.hits))
        if result.psf_error:
            verdicts.note(file, STARLESS)
        if result.blur:
            verdicts.note(
                file, Note("sharper than the reference, so it was smoothed before subtraction")
            )
    return Epoch(files, job, result)
