"""Runs against a template from a second telescope, and references of named frames."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import crowdia
from benches.supernova import outcome
from crowdia.config.spans import span_of
from crowdia.ingest.templates import Template, band_of, candidates
from crowdia.simulate.supernova import Supernova, Survey

SCENE = Supernova(size=160, epochs=6, nights=6, galaxies=2, calibrations=3, psf_variation=0.0)
QUICK = {"photometry.depth_frames": 0, "output.report": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("supernova")


@pytest.fixture(scope="module")
def found(folder):
    return outcome(SCENE, folder)


def frames(folder, *numbers):
    calibrations = [path for path in (folder / "raw").iterdir() if "bulge" not in path.name]
    return calibrations + [folder / "raw" / f"bulge_{number:04}.fits" for number in numbers]


def test_the_supernova_is_the_only_variable_and_has_its_true_flux(found):
    assert (found.found, found.others, len(found.pulls)) == (True, 0, SCENE.epochs)
    assert found.ratio == pytest.approx(1, abs=0.03)
    # Six pulls have an RMS above 1.94 once in a thousand times.
    assert np.sqrt(np.mean(found.pulls**2)) < 1.94


def test_the_template_is_no_epoch_and_the_curve_starts_from_zero(found, folder):
    results = crowdia.open(folder / "out")
    curve, source = results.light_curve(1), results.sources[0]
    assert len(results[None].epochs) == len(curve) == source["points"] == SCENE.epochs
    assert results[None].epochs.meta["templates"]["R"]["file"] == "template.fits"
    assert np.all(np.abs(curve["total_flux"][:2]) < 4 * curve["flux_err"][:2])
    assert source["peak_mjd"] in curve["mjd"].value[2:4] and results.verdict.trusted


def test_one_frame_is_enough_and_the_template_may_lie_among_the_inputs(
    found, folder, tmp_path, command
):
    template = folder / "template.fits"
    done = command("run", *frames(folder, 3), template, "--template", template, "-o", tmp_path)
    results = crowdia.open(tmp_path)
    (source,), curve = results.sources, results.light_curve(1)
    (flux,), (error,) = curve["flux"].value, curve["flux_err"].value
    true = SCENE.survey.unit * SCENE._variables[3][0, 3]
    assert source["flags"] == 0 and abs(flux - true) < 4 * error
    assert source["amplitude"] == pytest.approx(flux)
    assert "1 variables" in done.stdout and "--gain" not in done.stderr


def test_a_night_is_added_after_the_template_has_gone(found, folder, tmp_path):
    template = Path(shutil.copy(folder / "template.fits", tmp_path))
    settings = QUICK | {"reference.template": template}
    before = crowdia.run(frames(folder, 2, 3), tmp_path / "out", config=settings).light_curve(1)
    template.unlink()
    after = crowdia.update(tmp_path / "out", frames(folder, 4)).light_curve(1)
    assert len(after) == 3
    for name in ("flux", "flux_err"):
        assert np.array_equal(after[name][:2], before[name])


def test_a_weight_map_beside_the_template_is_read(found, folder, tmp_path):
    template = Path(shutil.copy(folder / "template.fits", tmp_path))
    weights = np.ones(fits.getdata(template).shape, np.float32)
    middle = len(weights) // 2
    weights[middle - 90 : middle - 70, middle - 10 : middle + 10] = 0
    fits.writeto(tmp_path / "template.weight.fits", weights)
    settings = QUICK | {"reference.template": template}
    results = crowdia.run([*frames(folder, 0), tmp_path], tmp_path / "out", config=settings)
    holes = np.count_nonzero(results[None].reference().mask & crowdia.Flag.INVALID)
    assert 20**2 <= holes * SCENE.survey.finer**2 < 30**2


def test_a_template_of_another_sky_or_none_at_all_is_refused(found, folder, tmp_path):
    image, header = replace(SCENE, seed=2).template()
    fits.writeto(other := tmp_path / "other.fits", image, fits.Header(header))
    for template, cause in (other, "must show the frames' sky"), (tmp_path / "no.fits", "no such"):
        with pytest.raises(crowdia.InputError, match=cause) as error:
            crowdia.run(
                frames(folder, 0), tmp_path / "out", config={"reference.template": template}
            )
        assert error.value.path == template


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_empty_template_is_refused(found, folder, tmp_path, value):
    image, header = fits.getdata(folder / "template.fits", header=True)
    fits.writeto(empty := tmp_path / "empty.fits", np.full_like(image, value), header)
    with pytest.raises(crowdia.InputError) as error:
        crowdia.run(frames(folder, 0), tmp_path / "out", config={"reference.template": empty})
    assert error.value.path == empty


STARLESS = replace(SCENE, field_stars=0, galaxies=0, epochs=4, nights=4, transparency=(1, 1))


@pytest.mark.parametrize("scale_is_known", [False, True])
def test_a_field_without_stars_is_right_within_its_errors(tmp_path, scale_is_known):
    pulls = outcome(STARLESS, tmp_path, scale_is_known).pulls
    assert len(pulls) >= 3 and np.abs(pulls).max() < 3.5


def test_a_host_too_faint_to_give_the_flux_scale_asks_for_it(tmp_path):
    with pytest.raises(crowdia.CrowdiaError, match="--flux-scale"):
        outcome(replace(STARLESS, survey=Survey(noise=300.0)), tmp_path)


@pytest.mark.parametrize("setting", [{"frames": "*_000[01].fits"}, {"dates": "..2024-09-19"}])
def test_named_frames_keep_the_transient_out_of_the_reference(found, folder, tmp_path, setting):
    settings = QUICK | {"reference": setting}
    results = crowdia.run(frames(folder, 0, 1, 3, 4), tmp_path, config=settings)
    named = results.frames["file"][results.frames["in_reference"]]
    assert set(named) == {"bulge_0000.fits", "bulge_0001.fits"}
    curve = results.light_curve(1)
    assert np.all(np.abs(curve["flux"][:2]) < 4 * curve["flux_err"][:2])
    assert np.all(curve["flux"][2:] > 10 * curve["flux_err"][2:])


def test_names_that_match_no_frame_are_refused(found, folder, tmp_path):
    with pytest.raises(crowdia.ConfigError, match="name no usable frame"):
        crowdia.run(frames(folder, 0, 1), tmp_path, config={"reference.frames": "night9/*"})


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("2000-01-01", (51544, 51545)),
        ("..2000-01-01T12:00", (-np.inf, 51544.5)),
        ("51544..", (51544, np.inf)),
        ("51544.25..2451546.0", (51544.25, 51545.5)),
    ],
)
def test_spans_of_time(text, span):
    assert span_of(text) == span


@pytest.mark.parametrize("text", ["..", "May", "2001-01-01..2000-01-01", "2024"])
def test_what_is_no_span_is_refused(text):
    with pytest.raises(crowdia.ConfigError, match=r"reference\.dates"):
        crowdia.load_config({"reference.dates": text})


def test_bands_are_read_from_names():
    names = "r.00000", "SDSS-g'", "R_SPECIAL", "ps1_i", "rp", "Ic", "TG", "Halpha", "g_minus_r"
    assert list(map(band_of, names)) == ["r", "g", "R", "i", "r", "I", "V", "", ""]


def test_templates_are_matched_to_filters_unless_that_is_ambiguous():
    def matched(filters, *given):
        templates = [Template(Path(file), file, label, band, True) for file, label, band in given]
        found = candidates(templates, filters)
        return {name: [one.digest for one in own] for name, own in found.items()}

    g, r, bare = ("a.fits", "", "g.00000"), ("ps1_r.fits", "", "none"), ("c.fits", "", "none")
    assert matched(["B"], g) == {"B": ["a.fits"]}
    assert matched(["R", "g", "i"], r, g) == {"R": ["ps1_r.fits"], "g": ["a.fits"]}
    assert matched(["g", "V"], g, bare) == {"g": ["a.fits"], "V": ["c.fits"]}
    assert matched(["B", "V"], ("a.fits", "V", "g")) == {"V": ["a.fits"]}
    with pytest.raises(crowdia.ConfigError, match=r"B or V; say which, as --template B=c\.fits"):
        matched(["B", "V"], bare)


def test_a_settings_file_finds_its_templates_beside_it(tmp_path):
    (tmp_path / "g.fits").touch()
    (tmp_path / "s.toml").write_text('reference.template = ["V=g.fits", "g.fits"]')
    settings = crowdia.load_config(tmp_path / "s.toml").reference
    assert settings.template == [f"V={tmp_path / 'g.fits'}", str(tmp_path / "g.fits")]
