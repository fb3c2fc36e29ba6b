"""Runs that are killed, stopped or disturbed end as an undisturbed one does."""

import errno
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

import crowdia
from campaign.support import (
    arguments,
    copy_of,
    die_before_record,
    die_in_file,
    differing,
    files,
    run,
    status_of,
    watching,
)
from crowdia.engine.provenance import Provenance
from crowdia.engine.tasks import Result
from crowdia.io import atomic
from crowdia.io.fits import products
from crowdia.io.folder import RECORD
from crowdia.stages import stored

KILLED = -signal.SIGKILL
DIFFERENCE = "bulge/R/difference/bulge_0004.fits"


def test_a_rerun_writes_nothing_wherever_the_output_is(raw, whole, out, caplog):
    with watching(out) as written, caplog.at_level("INFO"):
        run(raw, out)
    assert not written
    assert "nothing was stale" in caplog.text
    assert not differing(out, whole)


def test_a_rerun_imports_only_what_it_needs_to_see_that_nothing_is_stale(raw, out, command):
    done = command(*arguments(raw, out), env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert "variables and" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "sqlite3" in imported
    assert not imported & {"astropy", "matplotlib", "jinja2", "distributed"}


def test_a_run_killed_within_its_files_resumes_to_the_same_bytes(raw, whole, tmp_path):
    for name in (
        "masters/flat_R_2024-09-17.fits",
        "bulge/R/calibrated/bulge_0003.fits",
        "bulge/R/reference.fits",
        DIFFERENCE,
        "bulge/lightcurves.fits",
        "bulge/stamps.fits",
        "frames.ecsv",
    ):
        assert status_of(die_in_file, raw, tmp_path, name) == KILLED
        assert any(file.endswith(atomic.SUFFIX) for file in files(tmp_path))
        assert not (tmp_path / name).exists()
    with watching(tmp_path) as written:
        run(raw, tmp_path)
    assert written == {"frames.ecsv", "config.toml", "report.html"}
    assert not differing(tmp_path, whole)


def test_a_run_killed_between_its_records_resumes_to_the_same_bytes(raw, whole, tmp_path):
    for prefix in (
        "inputs",
        "calibrate/",
        "grid/",
        "reference choice/",
        DIFFERENCE,
        "catalogue/",
        "tables/",
        "report.html",
    ):
        assert status_of(die_before_record, raw, tmp_path, prefix) == KILLED
    run(raw, tmp_path)
    assert not differing(tmp_path, whole)


def test_a_night_killed_while_it_is_added_resumes_and_mixes_no_tables(raw, early, added, tmp_path):
    out = copy_of(early, tmp_path / "out")
    assert status_of(die_before_record, raw / "late", out, "catalogue/") == KILLED
    assert len(crowdia.open(out).light_curve(1)) == len(crowdia.open(early).light_curve(1))
    assert status_of(die_in_file, raw / "late", out, "bulge/sources.ecsv") == KILLED
    assert not [name for name in differing(out, early) if (early / name).exists()]
    run(raw / "late", out)
    assert not differing(out, added)


def test_a_file_that_a_killed_run_never_recorded_is_swept(raw, tmp_path):
    assert status_of(die_before_record, raw, tmp_path, "calibrate/") == KILLED
    assert any("/calibrated/" in name for name in files(tmp_path))
    run(raw, tmp_path, {"output.keep": "differences"})
    assert not any("/calibrated/" in name for name in files(tmp_path))


def fill_the_disk(raw, out, size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    with pytest.raises(crowdia.OutputError, match=r"cannot be written .* free some space"):
        run(raw, out)


def test_a_limit_on_the_size_of_files_stops_the_run_and_it_resumes(raw, whole, tmp_path):
    for size in (1000, 100_000, 400_000, 800_000):
        assert status_of(fill_the_disk, raw, tmp_path, size) == 0
        assert not (tmp_path / "frames.ecsv").exists()
    run(raw, tmp_path)
    assert not differing(tmp_path, whole)


@pytest.mark.parametrize("name", [DIFFERENCE, "bulge/lightcurves.fits"])
def test_a_full_disk_rejects_no_frame_and_leaves_no_part(raw, whole, out, monkeypatch, name):
    def full(stream, text):
        stream.write(text.encode())
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (out / name).unlink()
    with monkeypatch.context() as patch, pytest.raises(crowdia.OutputError) as caught:
        patch.setattr(products, "write_header", full)
        run(raw, out)
    assert f"{out / name}: cannot be written (No space left" in str(caught.value)
    assert set(differing(out, whole)) - {"frames.ecsv"} == {name}
    run(raw, out)
    assert not differing(out, whole)


@pytest.mark.parametrize("damage", ["deleted", "truncated", "zeroed"])
def test_damaged_products_are_made_again_and_no_others(raw, whole, out, damage):
    spared = {name for name in files(out) if "bulge_000" in name}
    spared -= {DIFFERENCE, "bulge/R/calibrated/bulge_0002.fits", "bulge/R/search/bulge_0000.fits"}
    damaged = files(out).keys() - spared
    for name in damaged:
        content = (out / name).read_bytes()
        (out / name).unlink()
        if damage != "deleted":
            kept = content[: len(content) // 3]
            (out / name).write_bytes(kept.ljust(len(content) * (damage == "zeroed"), b"\0"))
    with watching(out) as written:
        run(raw, out)
    assert written == damaged
    assert not differing(out, whole)


def test_a_new_threshold_redoes_no_subtraction(raw, whole, out, monkeypatch):
    monkeypatch.setattr(stored, "write_difference", None)
    between = float(crowdia.open(whole).sources["significance"][1:3].mean())
    with watching(out) as written:
        strict = run(raw, out, {"detection.threshold": between})
    assert not [name for name in written if name.startswith(("masters/", "bulge/R/"))]
    assert 0 < len(strict.sources) < len(crowdia.open(whole).sources)
    run(raw, out)
    assert not differing(out, whole)


def test_a_new_kernel_redoes_no_calibration(raw, out):
    with watching(out) as written:
        run(raw, out, {"kernel.reject": 4.0})
    assert DIFFERENCE in written
    assert not [name for name in written if name.startswith(("masters/", "bulge/R/calibrated"))]


def test_a_changed_input_is_noticed_and_moved_ones_are_not_reduced_again(raw, whole, out, tmp_path):
    moved = copy_of(raw, tmp_path / "moved")
    with watching(out) as written:
        frames = run(moved, out).frames
    assert written == {"frames.ecsv", "report.html"}
    assert len(frames) == len(crowdia.open(whole).frames)
    flat = moved / "early/flat_00.fits"
    flat.write_bytes(flat.read_bytes()[:-8000] + flat.read_bytes()[-8002:-2])
    with watching(out) as written:
        run(moved, out)
    assert {name[:12] for name in written if "masters/" in name} == {"masters/flat"}


def test_each_product_records_the_parts_of_its_key(whole, out):
    with closing(sqlite3.connect(out / RECORD)) as record:
        query = "SELECT key, recipe FROM products WHERE name = ?"
        key, recipe = record.execute(query, [DIFFERENCE]).fetchone()
    assert all(f'"{part}"' in recipe for part in ("format", "frames", "reference", "kernel"))
    assert products.open_product(whole / DIFFERENCE).units[0].values.get("CRWKEY") == key


#: The command line, with a subtraction that says when it has begun and then never ends.
STUCK = """
import threading
from crowdia.cli import main
from crowdia.stages import stored
stored.write_difference = lambda *_, **__: print("stuck", flush=True) or threading.Event().wait()
main()
"""


def test_a_second_run_is_refused_and_ctrl_c_waits_for_no_task(raw, whole, out, command):
    (out / DIFFERENCE).unlink()
    words = [sys.executable, "-c", STUCK, *map(str, arguments(raw, out))]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, **pipes) as first:
        try:
            assert first.stdout.readline() == "stuck\n"
            assert "another run is using it" in command(*arguments(raw, out), status=1).stderr
            first.send_signal(signal.SIGINT)
            errors = first.communicate(timeout=300)[1]
        finally:
            first.kill()
    assert first.returncode == 130
    assert errors.endswith("interrupted; the same command resumes\n")
    run(raw, out)
    assert not differing(out, whole)


def test_an_interrupt_in_python_ends_the_threads_and_frees_the_output(raw, whole, tmp_path):
    def interrupt(stage, done, total):
        if (stage, done) == ("Subtracting", 2):
            with pytest.raises(crowdia.OutputError, match="another run"):
                run(raw, tmp_path)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(raw, tmp_path, jobs=2, progress=interrupt)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("crowdia")]
    assert "bulge/R/difference/bulge_0008.fits" not in files(tmp_path)
    run(raw, tmp_path)
    assert not differing(tmp_path, whole)


@pytest.mark.parametrize("name", ["frames.ecsv", ".hidden", "bulge/sources.ecsv"])
def test_a_foreign_folder_is_left_as_it_is(raw, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(crowdia.OutputError, match="not crowdia's"):
        run(raw, tmp_path)
    with pytest.raises(crowdia.OutputError, match="a file, not a folder"):
        run(raw, tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before
    assert (tmp_path / name).read_text() == "mine"


def test_the_users_files_in_an_output_outlive_the_products_beside_them(raw, out):
    mine = out / "bulge/R/calibrated/mine.fits"
    mine.write_text("mine")
    run(raw, out, {"output.keep": "differences"})
    assert list(mine.parent.iterdir()) == [mine]


def test_an_input_within_the_output_is_refused(raw, out):
    with pytest.raises(crowdia.ConfigError, match="within the output"):
        run(out / "bulge", out)


def test_calibrate_does_not_sweep_the_products_of_an_unfinished_run(raw, whole, out, command):
    (out / "frames.ecsv").unlink()
    assert "holds the results of a run" in command("calibrate", raw, "-o", out, status=1).stderr
    assert differing(out, whole) == ["frames.ecsv"]


def test_a_record_that_is_no_database_is_rebuilt(raw, whole, out, caplog):
    shutil.copy(out / "report.html", out / RECORD)
    with watching(out) as written:
        run(raw, out)
    assert f"{RECORD}: damaged; it is rebuilt" in caplog.text
    assert not written
    assert not differing(out, whole)


def test_an_output_of_a_later_format_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / RECORD)) as record:
        record.execute(f"PRAGMA user_version = {products.FORMAT + 1}")
    with pytest.raises(crowdia.OutputError, match="upgrade crowdia"):
        Provenance(tmp_path)


class Value(Result):
    value: int


def test_a_file_that_another_task_has_written_since_is_stale(tmp_path):
    with closing(Provenance(tmp_path)) as record:
        for name in ("first", "second"):
            atomic.waiting(tmp_path / "file", name).write_text("same")
            record.put(name, name, "", Value(value=1), ("file",))
            record.publish()
        assert record.get("first", Value, "first", ("file",)) is None
        assert record.get("second", Value, "second", ("file",)).result == Value(value=1)
