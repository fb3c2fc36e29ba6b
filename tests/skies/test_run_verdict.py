"""A run and a subtraction say whether they can be trusted, and warn only for a reason."""

import shutil

import numpy as np
import pytest

import crowdia
from crowdia.pipeline.subtract import DifferenceFile
from crowdia.simulate.campaign import write_raw
from crowdia.simulate.optics import Optics
from crowdia.stages.difference.subtract import PreparedReference
from scenes import field, picture

SIZE, GAIN = 128, 2.0
STARS = field(150, SIZE, faintest=3000.0, brightest=1e5, margin=8)
QUICK = {"photometry.depth_frames": 0, "input.files": [{"field": "M31"}]}


def series(folder, count=6, *, clouded=(), filters="R", **config):
    rng = np.random.default_rng(1)
    for i in range(count):
        stars = STARS + np.array([*rng.uniform(-2, 2, 2) * (i > 0), 0])
        light = (i not in clouded) * Optics(3.0).render(stars, (SIZE, SIZE)) + 400
        header = {"GAIN": GAIN, "MJD-OBS": 60000.1001 + 0.01 * i, "EXPTIME": 60.0}
        header["FILTER"] = filters[i % len(filters)]
        counts = np.float32(rng.poisson(GAIN * light) / GAIN)
        write_raw(folder / "raw" / f"{i}.fits", counts, header)
    return crowdia.run(folder / "raw", folder / "out", config=QUICK | config)


def test_a_good_run_opens_with_a_verdict_without_warnings(small, reduced, command, tmp_path):
    assert reduced.verdict.trusted and not reduced.verdict.warnings
    page = (reduced.path / "report.html").read_text()
    assert page.index(reduced.verdict.headline[:20]) < page.index('<section id="sources"')
    done = command("run", *sorted(small.glob("raw/bulge_*"))[:1], "-o", tmp_path)
    assert done.stdout.startswith("verdict: no variable could be found")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 2, "filters": "Rr"}, "input.files.filter"),
        ({"clouded": (1, 3, 4)}, "3 of 6 science frames were rejected"),
        ({"input.gain": 20}, "gain is too high"),
        ({"input.gain": 0.2}, "too low"),
    ],
    ids=str,
)
def test_a_warning_names_its_cause(tmp_path, options, words):
    verdict = series(tmp_path, **options).verdict
    assert not verdict.trusted
    assert words in verdict.warnings[0], verdict
    assert words in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [("fwhm", 1.1, "too sharp"), ("excess_factor", 3, "fringes"), ("flux_scale", 3e-8, "nothing")],
)
def test_the_verdict_follows_from_the_stored_tables(reduced, column, value, words):
    results = crowdia.open(reduced.path)
    results.frames[column][:] = value
    (warning,) = results.verdict.warnings
    assert words in warning


def test_sharp_stars_without_a_pattern_draw_a_warning_of_flickering_pixels(reduced, tmp_path):
    results = crowdia.open(shutil.copytree(reduced.path, tmp_path / "out"))
    results.frames["fwhm"][:] = 1.4
    assert results.verdict.trusted
    (results[None].path / "R/pattern.fits").unlink()
    results = crowdia.open(results.path)
    results.frames["fwhm"][:] = 1.4
    (warning,) = results.verdict.warnings
    assert "flickering pixels" in warning


def test_a_saturated_target_draws_a_warning(tmp_path):
    inside = STARS[np.all((STARS[:, :2] > 20) & (STARS[:, :2] < SIZE - 20), axis=1)]
    x, y, flux = inside[inside[:, 2].argmax()]
    (tmp_path / "target.csv").write_text(f"x,y\n{x},{y}\n")
    settings = {"photometry.positions": tmp_path / "target.csv", "input.saturation": flux / 20}
    (warning,) = series(tmp_path, **settings).verdict.warnings
    assert "forced positions" in warning and "--saturation" in warning


def test_an_epoch_with_an_absurd_flux_scale_is_rejected(tmp_path, monkeypatch):
    make = DifferenceFile.make

    def spoilt(self):
        result = make(self)
        wrong = self.frames[0].file.label == "4.fits"
        return result.model_copy(update={"flux_scale": 3e-8}) if wrong else result

    monkeypatch.setattr(DifferenceFile, "make", spoilt)
    results = series(tmp_path)
    (row,) = results.frames[results.frames["status"] == "rejected"]
    assert row["file"] == "4.fits" and "flux scale comes out as 3e-08" in row["reason"]
    assert len(results[None].epochs) == 5


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_frames_in_other_units_are_subtracted_without_a_word(caplog, unit):
    frame = picture(STARS, 3.4, 2, SIZE)
    frame = crowdia.Frame(unit * frame.data, unit * frame.error)
    found = crowdia.subtract(picture(STARS, 2.8, 1, SIZE), frame)
    assert found.flux_scale == pytest.approx(unit, rel=0.02)
    assert not caplog.records


def test_subtract_refuses_an_absurd_flux_scale(monkeypatch):
    subtract = PreparedReference.with_findings

    def spoilt(*arguments, **options):
        found, fit = subtract(*arguments, **options)
        found.flux_scale *= 1e-3
        return found, fit

    monkeypatch.setattr(PreparedReference, "with_findings", spoilt)
    with pytest.raises(crowdia.FitError, match="flux scale"):
        crowdia.subtract(picture(STARS, 2.8, 1, SIZE), picture(STARS, 3.4, 2, SIZE))


def test_subtract_warns_of_errors_that_are_far_off(caplog):
    frames = [picture(STARS, fwhm, seed, SIZE) for seed, fwhm in enumerate([2.8, 3.4])]
    crowdia.subtract(*(crowdia.Frame(frame.data, frame.error / 3) for frame in frames))
    assert "as much as its errors say" in caplog.text
