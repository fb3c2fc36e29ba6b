"""The step that gives each file its gain, read noise and saturation."""

from functools import cache, partial

from crowdia.engine.context import Context
from crowdia.engine.steps import step
from crowdia.engine.tasks import Result, Task
from crowdia.exposure import Exposure
from crowdia.ingest import cameras
from crowdia.ingest.inventory import InputFile, Inventory
from crowdia.ingest.outvoting import outvote
from crowdia.pipeline.calibrate import was_calibrated
from crowdia.stages.ccd.colours import in_one_colour
from crowdia.stages.ccd.detector import Counts, Measured, counts_of
from crowdia.stages.stored import read_raw


class Detector(Result):
    measured: Measured = Measured()


class FrameCounts(Result):
    counts: Counts


@step(version=3, title="Measuring the detector")
def measure_detectors(context: Context, inventory: Inventory) -> Inventory:
    """Headers are checked against each other, and then against the pixels of a few frames."""
    voted = outvote(inventory.usable, cache(partial(_counts, context, inventory.at_hand)))
    found = cameras.cameras_of(voted.files, voted.gain_ratios)
    tasks = [
        Task(
            f"detector/{camera.name}",
            context.key(**camera.samples.key_parts()),
            partial(_measure_detector, camera.samples),
            Detector,
            redoable=inventory.at_hand,
            # A measurement of the camera outlasts the frames that it was made from.
            rests_on=(lambda _: {}) if camera.samples.absent else None,
        )
        for camera in found
    ]
    results = (outcome.result for outcome in context.run(tasks, len(tasks), alone=True))
    measured = [one.measured if isinstance(one, Detector) else Measured() for one in results]
    pairs = list(zip(found, measured, strict=True))
    return inventory.updated(cameras.characterised(pairs, voted.gain_ratios))


def _measure_detector(samples: cameras.Samples) -> Detector:
    return Detector(measured=samples.measure())


def _counts(context: Context, all_at_hand: bool, file: InputFile) -> Counts | None:
    """While raw frames are archived, nothing new is learnt of those that are calibrated already.

    A vote on one of them could change a reference that the archived frames depend on.
    """
    name = f"counts/{file.identity}"
    if not file.at_hand or (not all_at_hand and was_calibrated(context, file)):
        stored = context.stored(name, FrameCounts)
        return stored.counts if stored else None
    call = partial(_count, file.exposure)
    task = Task(name, context.key(**file.key_parts()), call, FrameCounts)
    (outcome,) = context.run([task], 1, title="")
    return outcome.result.counts if isinstance(outcome.result, FrameCounts) else None


def _count(exposure: Exposure) -> FrameCounts:
    return FrameCounts(counts=counts_of(in_one_colour(exposure, read_raw(exposure))))
