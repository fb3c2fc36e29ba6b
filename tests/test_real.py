"""The scoring of `make real`, on simulated frames whose truth is known."""

import inspect
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import crowdia
from benches.real import board, figures
from benches.real.outcome import Outcome
from benches.real.truth import Figure, Truth, read_truth
from conftest import SMALL

ROOT = Path(__file__).parent.parent
#: The truth is given in this frame's pixels, and the run is on the grid of the first.
FRAME = int(np.argmax([np.hypot(*visit.shift) for visit in SMALL.visits]))


@pytest.fixture(scope="module")
def injected(small):
    return Table.read(small / "truth.ecsv")


@pytest.fixture(scope="module")
def truth(small, injected):
    """All variables but the flare, and the brightest constant star well inside the frame."""
    visit, centre = SMALL.visits[FRAME], complex(1, 1) * (SMALL.size - 1) / 2
    assert np.hypot(*visit.shift) > 4

    def moved(x, y):
        z = (complex(x, y) - centre) * np.exp(1j * visit.rotation) + centre + complex(*visit.shift)
        return [z.real, z.imag]

    inner = SMALL.stars[np.all(np.abs(SMALL.stars[:, :2] - centre.real) < 50, axis=1)]
    return Truth(
        "small",
        small / "raw",
        SMALL.epochs,
        [],
        pixels_of=f"bulge_{FRAME:04}.fits",
        target="pulsator",
        variables={r["kind"]: moved(r["x"], r["y"]) for r in injected if r["kind"] != "flare"},
        constants={"constant": moved(*inner[inner[:, 2].argmax(), :2])},
    )


@pytest.fixture(scope="module")
def outcome(truth, reduced):
    return Outcome(truth, reduced.path)


def test_positions_are_carried_onto_the_grid_of_the_run(outcome, injected):
    for row in injected[injected["kind"] != "flare"]:
        place = outcome.places["bulge"][row["kind"]]
        assert place == pytest.approx((row["x"], row["y"]), abs=0.2)


def test_positions_in_the_frame_of_a_widened_grid_move_by_its_offset(truth, reduced):
    outcome = Outcome(replace(truth, pixels_of="bulge_0000.fits"), reduced.path)
    outcome.fields[0].epochs.meta["grid_offset"] = [37, 5]
    x, y = truth.stars["constant"]
    assert outcome.places["bulge"]["constant"] == (x + 37, y + 5)


def test_a_row_tells_known_sources_from_others(truth, reduced):
    missing = replace(truth, variables=truth.variables | {"none": truth.constants["constant"]})
    (row,) = board.score(missing, reduced.path, 12.3)
    unflagged = np.sum(reduced.sources["flags"] == 0)
    assert row[:6] == ("small", "10 of 10", "3 of 4", "3", str(unflagged - 3), "10 of 10")
    assert row.time == "12 s"
    assert float(row.scatter_over_errors) == pytest.approx(1, abs=0.15)


def test_figures_agree_with_the_injected_curve(outcome, injected):
    (flux,) = injected["flux"][injected["kind"] == "pulsator"]
    files = [f"bulge_{number:04}.*" for number in np.argsort(flux)]
    low, high = np.sort(flux)[:3].mean(), np.sort(flux)[-3:].mean()
    # A total flux holds the neighbours that cannot be deblended, which dilute all three alike.
    found = [
        figures.magnitude_range(outcome, "pulsator").number,
        figures.transit_depth(outcome, "pulsator", files[:3], files[-3:]).number,
        figures.scatter(outcome, "pulsator").number,
    ]
    true = [2.5 * np.log10(flux.max() / flux.min()), 1 - low / high, flux.std(ddof=1) / flux.mean()]
    assert found == pytest.approx(true, rel=0.1)
    step = figures.flux_step(outcome, "pulsator", files[-3:], files[:3]).number
    # The reference has the transparency of one of the frames, from 0.7 to 1.
    assert 0.65 < step / (high - low) < 1.05


def test_an_undetected_star_is_measured_without_changing_the_output(outcome, reduced):
    before = (reduced[None].path / "sources.ecsv").read_bytes()
    assert figures.detection(outcome, "constant") == "not detected"
    assert figures.scatter(outcome, "constant").number < 0.01
    assert (reduced[None].path / "sources.ecsv").read_bytes() == before


def test_a_figure_that_cannot_be_measured_gives_its_reason(truth, reduced):
    figure = Figure("scatter", "scatter", {"star": "pulsator", "files": ["nothing*"]})
    (row,) = board.score(replace(truth, figures=[figure]), reduced.path)
    assert row.measured == "not measured: 0 usable points"


def test_the_truth_file_asks_only_for_figures_and_stars_that_exist():
    for truth in read_truth(Path()).values():
        assert truth.target in {None, *truth.stars}
        for figure in truth.figures:
            inspect.signature(getattr(figures, figure.measure)).bind(None, **figure.arguments)
            assert {figure.arguments.get("star"), *figure.arguments.get("stars", ())} <= {
                None,
                *truth.stars,
            }


def test_the_colour_frames_of_a_seestar(data, tmp_path):
    """Only green is reduced here, for speed; `make real` has all colours."""
    truth = read_truth(data)["seestar"]
    config = {"input.channel": "G", "photometry.depth_frames": 0, "output.report": False}
    crowdia.run(truth.folder, tmp_path, config=config)
    outcome = Outcome(truth, tmp_path)
    assert board.score(truth, tmp_path)[0].frames_used == "10 of 10"
    assert outcome.unflagged <= 1
    for figure in figures.pixel_scatter, figures.star_scatter:
        assert figure(outcome).number == pytest.approx(1, abs=0.15)


def scoreboard(data, *words):
    words = [sys.executable, "-m", "benches.real", *map(str, words)]
    environment = os.environ | {"CROWDIA_TEST_DATA": str(data)}
    return subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_refused_and_absent_sets_are_rows_with_their_reasons(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "truth.toml").write_text("empty.frames = 1\nabsent.frames = 1\n")
    done = scoreboard(tmp_path, "--truth", tmp_path / "truth.toml")
    _, _, empty, absent = done.stdout.splitlines()
    assert done.returncode == 0
    assert "no FITS files" in empty and "there is no" in absent


def test_no_frames_and_a_foreign_output_are_refused_in_one_line(tmp_path):
    done = scoreboard(tmp_path / "nowhere")
    assert done.returncode == 1 and "set CROWDIA_TEST_DATA" in done.stderr
    (tmp_path / "bulge").mkdir()
    done = scoreboard(tmp_path, "bulge", "-o", tmp_path)
    assert done.returncode == 1 and "not from this script" in done.stderr
    assert (tmp_path / "bulge").exists()
