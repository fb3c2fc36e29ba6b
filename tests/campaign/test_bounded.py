"""Threads, memory, open files and storage change what a run costs, not what it gives."""

import resource
import sys
import threading
import tracemalloc
from contextlib import closing
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import crowdia
from campaign.support import copy_of, differing, files, run, status_of, watching
from crowdia.engine import budget
from crowdia.engine.budget import Budget
from crowdia.engine.executors import Threads
from crowdia.engine.scheduler import Job, Scheduler
from crowdia.io.tables import lightcurves
from crowdia.stages.coadd import frame_stack as pile
from crowdia.stages.coadd.combine import combine_stack
from crowdia.stages.coadd.frame_stack import FrameStack

TABLES = {"bulge/lightcurves.fits", "bulge/sources.ecsv", "bulge/stamps.fits"}


@pytest.fixture
def cramped(monkeypatch):
    """A budget that sends every pile to disk, and through bands of a few rows."""
    monkeypatch.setattr(budget, "BASE", budget.LEAST)
    monkeypatch.setattr(pile, "_BAND", 50_000)
    return "300MB"


def test_results_do_not_depend_on_the_jobs(raw, whole, tmp_path):
    assert not differing(run(raw, tmp_path, jobs=5).path, whole)


def test_results_do_not_depend_on_the_memory(raw, whole, tmp_path, cramped, caplog):
    assert not differing(run(raw, tmp_path, jobs=1, memory=cramped).path, whole)
    assert caplog.text.count("more than --memory") == 1


def test_stacks_do_not_depend_on_the_memory_or_on_what_is_kept(raw, out, tmp_path, cramped):
    stacked = run(raw, out, {"stack.by": "night"})
    assert len(stacked[None].epochs) == 3
    other = run(raw, tmp_path / "b", {"stack.by": "night", "output.keep": "none"}, memory=cramped)
    assert not TABLES & set(differing(stacked.path, other.path))


def folders(output):
    return {Path(name).parent.name for name in files(output)} & {"calibrated", "difference"}


@pytest.mark.parametrize(("keep", "kept"), [("differences", {"difference"}), ("none", set())])
def test_frames_that_are_not_kept_give_the_same_results(raw, whole, tmp_path, keep, kept):
    run(raw, tmp_path, {"output.keep": keep})
    assert folders(tmp_path) == kept
    assert not TABLES & set(differing(tmp_path, whole))
    with watching(tmp_path) as written:
        run(raw, tmp_path, {"output.keep": keep})
    assert not written
    run(raw, tmp_path)
    assert not differing(tmp_path, whole)


def test_keeping_less_frees_the_space_and_a_night_can_still_be_added(raw, early, added, tmp_path):
    out = copy_of(early, tmp_path / "out")
    with watching(out) as written:
        run(raw / "early", out, {"output.keep": "none"})
    assert not folders(out)
    assert not TABLES & written
    run(raw / "late", out, {"output.keep": "none"})
    assert not TABLES & set(differing(out, added))


def test_compression_saves_space_and_costs_little_of_the_noise(raw, whole, tmp_path):
    packed, plain = run(raw, tmp_path, {"output.compress": True}), crowdia.open(whole)
    for name in ("bulge/R/calibrated/bulge_0004.fits", "bulge/R/difference/bulge_0004.fits"):
        assert (tmp_path / name).stat().st_size < 0.6 * (whole / name).stat().st_size
        one, other = crowdia.read(tmp_path / name), crowdia.read(whole / name)
        good = one.usable & other.usable
        assert np.std((one.data - other.data)[good] / other.error[good]) < 0.1
    # Two of the three best sources are equally significant, so they are paired by position.
    ids = (r.sources["source_id"][:3][np.argsort(r.sources["x"][:3])] for r in (packed, plain))
    for first, second in zip(*ids, strict=True):
        one, other = packed.light_curve(first), plain.light_curve(second)
        assert np.all(np.abs(one["flux"] - other["flux"]) < 0.3 * other["flux_err"])


def run_with_few_files(raw, out):
    pile._WHOLE = 0.0
    # Room for the record and its log, and a few for each thread, but not for one of each epoch.
    limit = len(list(Path("/dev/fd").iterdir())) + 9
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    run(raw, out, jobs=2)


def test_few_files_are_open_at_once(raw, whole, tmp_path):
    assert status_of(run_with_few_files, raw, tmp_path) == 0
    assert not differing(tmp_path, whole)


def noise(count, shape=(200, 200)):
    rng = np.random.default_rng(1)
    return (crowdia.Frame(rng.normal(size=shape), 1.0) for _ in range(count))


def test_piles_side_by_side_stay_within_one_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(pile, "_BAND", 2**19)
    size = 5e6
    tracemalloc.start()
    try:
        with FrameStack(size, tmp_path) as one, FrameStack(size, tmp_path) as other:
            for frame in noise(40):
                one.append(frame)
                other.append(crowdia.Frame(frame.data, 2.0))
            mean = combine_stack(one, 3.0)
            peak = tracemalloc.get_traced_memory()[1]
            held = sum(isinstance(item, crowdia.Frame) for item in one._items + other._items)
    finally:
        tracemalloc.stop()
    assert 0 < held * sum(plane.nbytes for plane in (frame.data, frame.error, frame.mask)) <= size
    assert peak < size
    np.testing.assert_array_equal(mean.data, crowdia.combine(noise(40)).data)
    assert not list(tmp_path.iterdir())


def test_a_long_combine_ends_when_its_run_is_interrupted(tmp_path):
    begun = threading.Event()

    def endless():
        with FrameStack(0, tmp_path) as frames:
            frames.append(next(noise(1)))
            begun.set()
            while True:
                combine_stack(frames, 3.0)

    with closing(Threads(1)) as threads:
        pending = threads.submit(endless)
        assert begun.wait(300)
    assert isinstance(pending.exception(), KeyboardInterrupt)


@pytest.mark.parametrize(("room", "most"), [(0, 1), (2, 3), (100, 16)])
def test_the_budget_limits_the_tasks_that_are_under_way(room, most):
    pixels, taken = 10**6, []
    size = Budget(0).least(pixels) + (room + 0.5) * budget.TASK_BYTES * pixels
    jobs = (Job(partial(dict, number=taken.append(n) or n), attrgetter("value")) for n in range(50))
    with closing(Threads(8)) as threads:
        results = Scheduler(threads, Budget(size), None).run(jobs, 50, pixels=pixels)
        assert max(len(taken) - result["number"] for result in results) == most


@pytest.mark.parametrize(
    ("given", "size"), [("2GB", 2e9), ("512 MiB", 2**29), ("1.5g", 1.5e9), (4e8, 4e8), (None, 4e9)]
)
def test_a_budget_is_read_with_its_unit(given, size):
    assert Budget.of(given).size == size


@pytest.mark.parametrize("given", ["2", "lots", "-1GB", "100MB", "1e999", float("nan")])
def test_a_wrong_budget_is_refused_before_anything_is_written(raw, tmp_path, given):
    with pytest.raises(crowdia.ConfigError, match="give at least 300MB"):
        run(raw, tmp_path / "out", memory=given)
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the kernel's count of bytes")
def test_one_curve_is_read_without_the_others(tmp_path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    path, ids, epochs = tmp_path / "curves.fits", 3 * np.arange(1000), 500
    flux = ids[:, None] + np.linspace(0, 1, epochs)
    with lightcurves.writer(path, len(ids), ["a"] * epochs, ["R"] * epochs, "") as add:
        add(source_id=ids[:, None], flux=flux)
    before = bytes_read()
    found = lightcurves.read(path, ids[[999, 0, 400]])
    assert found.nbytes < bytes_read() - before < 0.05 * path.stat().st_size
    np.testing.assert_array_equal(found["flux"], np.float32(flux[[999, 0, 400]]))
    with pytest.raises(crowdia.InputError, match="no source 4,"):
        lightcurves.read(path, np.array([3, 4]))
