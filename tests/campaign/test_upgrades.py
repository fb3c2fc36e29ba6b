"""A step whose version has risen is redone where its frames are at hand, and nothing is lost."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import crowdia
from campaign.support import EARLY, NIGHTS, copy_of, differing, run, watching
from crowdia.engine.steps import ForEach, flattened
from crowdia.pipeline import steps

VERSIONS = {step.name: step.version for step in flattened(steps.STEPS)}
NAMES = list(VERSIONS)
STAYS = "of an earlier crowdia stay as they are"


@pytest.fixture
def upgrade(monkeypatch):
    """Raises the versions of the steps of these names, as a later release would."""

    def risen(item, names):
        if isinstance(item, ForEach):
            return replace(item, steps=tuple(risen(step, names) for step in item.steps))
        return replace(item, version=item.version + 1) if item.name in names else item

    return lambda *names: monkeypatch.setattr(
        steps, "STEPS", tuple(risen(item, names) for item in steps.STEPS)
    )


def assert_same_curves(one, other):
    one, other = crowdia.open(one), crowdia.open(other)
    assert list(one.frames["status"]) == list(other.frames["status"])
    assert len(one.sources) == len(other.sources) >= 2
    for number in one.sources["source_id"]:
        for column in ("flux", "flux_err", "flags"):
            np.testing.assert_array_equal(*(r.light_curve(number)[column] for r in (one, other)))


def kinds(names):
    return {name.split("/")[-2] for name in names if "/" in name} - {"bulge"}


@pytest.fixture
def archived(raw, tmp_path):
    """Makes an output of all frames, and moves the raw frames of the early nights away."""

    def make(settings=None):
        frames = copy_of(raw, tmp_path / "raw")
        out = run(frames, tmp_path / "out", settings).path
        shutil.move(frames / "early", tmp_path / "archive")
        return frames / "late", out, copy_of(out, tmp_path / "before")

    return make


@pytest.mark.parametrize(
    ("name", "redone"),
    [
        ("combine_flats", {"masters", "calibrated", "R", "difference", "search"}),
        ("subtract_references", {"difference", "search"}),
        ("measure_sources", set()),
    ],
)
def test_it_says_so_and_redoes_the_step_and_what_follows(
    raw, whole, out, upgrade, caplog, name, redone
):
    upgrade(name)
    with watching(out) as written:
        run(raw, out)
    assert f"{name} now has version {VERSIONS[name] + 1}" in caplog.text
    assert kinds(written) == redone
    assert "bulge/lightcurves.fits" in written
    assert_same_curves(out, whole)

    caplog.clear()
    with watching(out) as written:
        run(raw, out)
    assert not written
    assert "now has version" not in caplog.text


def test_an_upgraded_output_is_a_fresh_one_of_the_new_version(raw, out, upgrade, tmp_path, caplog):
    upgrade(*NAMES)
    fresh = run(raw, tmp_path / "fresh").path
    assert "now has version" not in caplog.text
    run(raw, out)
    assert not differing(out, fresh)


def test_archived_frames_stay_and_the_others_are_redone(archived, upgrade, caplog, tmp_path):
    late, out, before = archived()
    upgrade(*NAMES)
    with watching(out) as written:
        run(late, out)
    assert f"calibrate_frames: {EARLY} results {STAYS}" in caplog.text
    assert len([name for name in written if "/calibrated/" in name]) == NIGHTS.epochs - EARLY
    assert len([name for name in written if "/difference/" in name]) == NIGHTS.epochs
    assert_same_curves(out, before)

    caplog.clear()
    with watching(out) as written:
        run([tmp_path / "archive", late], out)
    assert STAYS not in caplog.text
    assert {f"bulge/R/calibrated/bulge_{n:04}.fits" for n in range(EARLY)} <= written
    assert_same_curves(out, before)


@pytest.mark.parametrize(("keep", "redone"), [("differences", {"search"}), ("none", set())])
def test_a_reference_stays_with_the_differences_that_cannot_be_made_again(
    archived, upgrade, caplog, keep, redone
):
    late, out, before = archived({"output.keep": keep})
    upgrade(*NAMES)
    for _ in range(2):
        caplog.clear()
        with watching(out) as written:
            run(late, out, {"output.keep": keep})
        assert f"subtract_references: {NIGHTS.epochs} results {STAYS}" in caplog.text
        assert kinds(written) == redone
        assert_same_curves(out, before)
        redone = set()


def test_a_night_is_added_to_outdated_differences(raw, added, upgrade, tmp_path, caplog):
    early, settings = copy_of(raw / "early", tmp_path / "early"), {"output.keep": "differences"}
    out = run(early, tmp_path / "out", settings).path
    shutil.rmtree(early)
    upgrade("calibrate_frames", "build_references", "subtract_references")
    run(raw / "late", out, settings)
    assert f"subtract_references: {EARLY} results {STAYS}" in caplog.text
    assert list(crowdia.open(out).light_curve(1)["flux"]) == list(
        crowdia.open(added).light_curve(1)["flux"]
    )


@pytest.mark.parametrize("keep", ["all", "differences"])
def test_a_master_stays_while_any_frame_that_it_corrects_is_archived(
    raw, added, upgrade, tmp_path, keep
):
    frames, out, settings = copy_of(raw, tmp_path / "raw"), tmp_path / "out", {"output.keep": keep}
    run(frames / "early", out, settings)
    shutil.move(frames / "early", tmp_path / "archive")
    upgrade("combine_flats")
    run(frames / "late", out, settings)
    shutil.rmtree(frames / "late")
    with watching(out) as written:
        run(tmp_path / "archive", out, settings)
    assert "masters" not in kinds(written)
    assert_same_curves(out, added)


@pytest.mark.parametrize("name", ["sum_differences", "model_errors"])
def test_the_search_is_redone_when_what_it_reads_has_a_new_version(raw, out, upgrade, name):
    upgrade(name)
    titles = set()
    run(raw, out, progress=lambda title, *_: titles.add(title))
    assert "Examining candidates" in titles


def test_frames_that_are_not_kept_may_be_archived(archived, caplog):
    late, out, before = archived({"output.keep": "none"})
    run(late, out, {"output.keep": "none"})
    assert STAYS not in caplog.text
    assert_same_curves(out, before)
    assert crowdia.open(out).stamps(1).file == crowdia.open(before).stamps(1).file


def test_a_result_of_other_inputs_does_not_pass_for_one_of_an_earlier_version(
    raw, upgrade, tmp_path
):
    frames, out = copy_of(raw, tmp_path / "raw"), tmp_path / "out"
    run(frames, out)
    shutil.rmtree(frames / "late")
    upgrade("combine_flats")
    with watching(out) as written:
        run(frames / "early", out, {"input.exclude": ["flat_00.fits"]})
    assert "masters" in kinds(written)


def test_forced_positions_keep_their_grid(raw, whole, out, upgrade, tmp_path):
    best, grid = crowdia.open(whole).sources[0], crowdia.open(whole)[None].epochs.meta["grid"]
    assert grid != "bulge_0000.fits"
    (tmp_path / "at.csv").write_text(f"name,x,y\nmine,{best['x']},{best['y']}\n")
    upgrade("calibrate_frames")
    results = run(raw, out, {"photometry.positions": tmp_path / "at.csv"})
    assert results[None].epochs.meta["grid"] == grid
    mine, own = (results.light_curve(name) for name in ("mine", str(best["name"])))
    assert np.all(np.abs(mine["flux"] - own["flux"]) < own["flux_err"])
