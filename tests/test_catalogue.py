"""Series with something special in them: impostors, poor frames, flips, drifts and filters."""

import numpy as np
import pytest

import crowdia
from crowdia import SourceFlag
from crowdia.simulate.campaign import write_raw
from crowdia.simulate.optics import Optics
from scenes import field

SIZE, EPOCHS, GAIN = 256, 16, 3.0
STARS = field(2200, SIZE, margin=40, brightest=1e5)
SEEING = np.random.default_rng(1).uniform(2.8, 3.8, EPOCHS)
SEEING[5] = 2.6
WAVE = np.sin(2.1 * np.arange(EPOCHS))


def reduce(folder, extra=None, *, stars=STARS, move=None, spoil=None, filters="R", **config):
    """Run a series of `stars`, slightly dithered. For each epoch, `extra` gives more
    stars, `move` changes where they all lie, and `spoil` changes the light."""
    rng = np.random.default_rng(2)
    for i in range(EPOCHS):
        own = np.vstack([stars, *([extra(i)] if extra else [])])
        own = own + np.array([*rng.uniform(-2, 2, 2) * (i > 0), 0])
        light = Optics(SEEING[i]).render(move(i, own) if move else own, (SIZE, SIZE)) + 400
        light = spoil(i, light) if spoil else light
        counts = (rng.poisson(GAIN * light) + rng.normal(0, 6, light.shape)) / GAIN
        header = {"GAIN": GAIN, "RDNOISE": 6.0, "EXPTIME": 60.0, "MJD-OBS": 60000.1 + 0.01 * i}
        header["FILTER"] = filters[i % len(filters)]
        write_raw(folder / "raw" / f"{i:02}.fits", np.rint(counts).astype(np.uint16), header)
    config = {"reference.grid": folder / "raw" / "00.fits", "photometry.depth_frames": 0} | config
    return crowdia.run(folder / "raw", folder / "out", config=config | {"output.report": False})


def clean(results):
    return results.sources[results.sources["flags"] == 0]


def only(results, x, y):
    """The one unflagged source, which must be here."""
    (source,) = clean(results)
    assert np.hypot(source["x"] - x, source["y"] - y) < 0.7
    return source


def test_a_constant_field_has_no_variable(tmp_path):
    assert len(clean(reduce(tmp_path))) == 0


def test_a_variable_too_faint_for_any_frame_is_found(tmp_path):
    results = reduce(tmp_path, lambda i: [100.0, 150.0, 400 + 260 * np.sign(WAVE[i] + 0.01)])
    curve = results.light_curve(int(only(results, 100, 150)["source_id"]))
    assert np.median(curve["flux_err"].value) > 260 / 4


def test_a_transient_in_a_frame_of_the_reference_is_kept(tmp_path):
    results = reduce(tmp_path, lambda i: [100.0, 150.0, 3000.0 * (i == 5)])
    assert results.frames["in_reference"][5]
    curve = results.light_curve(int(only(results, 100, 150)["source_id"]))
    rise = curve["flux"][5] - np.median(curve["flux"])
    assert abs(rise.value - 3000) < 4 * curve["flux_err"][5].value


def test_a_bright_blended_star_that_varies_by_a_percent_has_that_depth(tmp_path):
    neighbours = np.vstack([STARS, [104.5, 151.0, 6e4], [97.0, 146.0, 3e4]])
    results = reduce(
        tmp_path, lambda i: [100.0, 150.0, 3e5 * (1 + 0.01 * WAVE[i])], stars=neighbours
    )
    source = only(results, 100, 150)
    flux = results.light_curve(int(source["source_id"]))["flux"].value
    assert source["reference_flux_R"] == pytest.approx(3e5, rel=0.02)
    # Each point is good to 0.13%, so the depth is to 5% of itself.
    assert np.polyfit(WAVE, flux, 1)[0] / source["reference_flux_R"] == pytest.approx(
        0.01, rel=0.15
    )


def test_a_period_is_found_in_two_filters_that_share_their_sources(tmp_path):
    results = reduce(
        tmp_path, lambda i: [100.0, 150.0, 9000 + 4000 * np.sin(0.7 * i)], filters="RV"
    )
    source = only(results, 100, 150)
    assert source["period"] == pytest.approx(0.01 * 2 * np.pi / 0.7, rel=0.03)
    assert source["false_alarm_probability"] < 1e-4
    assert min(source["reference_flux_R"], source["reference_flux_V"]) > 4000


def test_an_asteroid_is_flagged(tmp_path):
    results = reduce(tmp_path, lambda i: [20.0 + 14 * i, 60.0 + 5 * i, 4000.0])
    assert len(clean(results)) == 0
    assert any(results.sources["flags"] & SourceFlag.MOVING)


def test_a_star_that_shifts_is_no_variable_and_keeps_its_flux(tmp_path):
    (tmp_path / "at.csv").write_text("name,x,y\nred,100.4,150\n")
    config = {"photometry.positions": tmp_path / "at.csv"}
    results = reduce(tmp_path, lambda i: [100.0 + 0.15 * WAVE[i], 150.0, 1e5], **config)
    assert len(clean(results)) == 0
    curve = results.light_curve("red")
    assert not curve["flags"].any()
    # A PSF fit at that place, 0.4 px off, would change by 1%.
    assert np.std(curve["flux"].value) < 0.005 * 1e5


def test_hits_that_escape_the_filter_are_no_variables(tmp_path):
    def strike(i, light):
        light[np.ix_([20 + 13 * i], [30, 90, 170])] += [400, 1500, 6000]
        return light

    results = reduce(tmp_path, spoil=strike, **{"cosmics.enabled": False})
    assert len(clean(results)) == 0
    assert any(results.sources["flags"] & SourceFlag.SHARP)


def test_a_satellite_is_masked(tmp_path):
    y, x = np.indices((SIZE, SIZE))
    trail = 150 * np.exp(-0.25 * (0.6 * x + 0.8 * y - 190) ** 2)
    results = reduce(tmp_path, spoil=lambda i, light: light + trail * (i == 9))
    assert list(results[None].epochs["trails"] > 0) == [i == 9 for i in range(EPOCHS)]
    assert len(clean(results)) == 0


def test_a_frame_with_a_ghost_of_every_star_is_flagged(tmp_path):
    def slip(i, light):
        return light + (i == 9) * 0.05 * (np.roll(light, (22, 17), (0, 1)) - 400)

    results = reduce(tmp_path, lambda i: [100.0, 150.0, 5000 + 2000 * WAVE[i]], spoil=slip)
    flags = results.light_curve(int(only(results, 100, 150)["source_id"]))["flags"]
    assert list(np.flatnonzero(flags & crowdia.PointFlag.POOR_EPOCH)) == [9]


def test_clouded_and_foreign_frames_are_rejected_and_a_trailed_one_is_used(tmp_path):
    def spoil(i, light):
        smeared = np.mean([np.roll(light, step, 1) for step in range(14)], axis=0)
        return {3: 0 * light + 400, 7: smeared}.get(i, light)

    def other(i, stars):
        return field(2200, SIZE, 7, margin=40) if i == 11 else stars

    results = reduce(tmp_path, move=other, spoil=spoil)
    assert list(np.flatnonzero(results.frames["status"] == "rejected")) == [3, 11]
    assert "clouded" in results.frames["reason"][3]
    assert "another field" in results.frames["reason"][11]
    assert len(clean(results)) == 0


def test_a_flip_of_the_telescope_leaves_no_step(tmp_path):
    def flip(i, light):
        return light[::-1, ::-1] if i >= 8 else light

    results = reduce(tmp_path, lambda i: [100.0, 150.0, 2e4 + 5000 * WAVE[i]], spoil=flip)
    curve = results.light_curve(int(only(results, 100, 150)["source_id"]))
    rest = curve["flux"].value - np.polyval(np.polyfit(WAVE, curve["flux"].value, 1), WAVE)
    assert abs(rest[8:].mean() - rest[:8].mean()) < 4 * np.mean(curve["flux_err"].value) / 2


def test_the_reference_covers_a_drifting_series(tmp_path):
    results = reduce(
        tmp_path,
        lambda i: [290.0, 150.0, 9000 + 4000 * WAVE[i]],
        stars=field(6000, SIZE, margin=170, brightest=1e5),
        move=lambda i, stars: stars - np.array([10.0 * i, 0, 0]),
        **{"reference.grid": None},
    )
    (source,) = clean(results)
    assert results[None].reference().shape[1] > SIZE + 60
    assert source["points"] >= 10


def test_variables_that_are_all_equally_bright_do_not_hide_each_other(tmp_path):
    places = np.mgrid[35:230:45, 35:230:45].reshape(2, -1).T + 0.3

    def pulsators(i):
        return np.column_stack([places, 2e4 + 3000 * np.sin(2.1 * i + np.arange(len(places)))])

    assert len(clean(reduce(tmp_path, pulsators))) == len(places)


def test_bright_stars_that_the_edge_cuts_leave_no_variable(tmp_path):
    along, off = 25.0 + 50 * np.arange(5), np.linspace(-3, 7, 5)
    cut = np.vstack([np.column_stack(pair) for pair in ((along, off), (SIZE - 1 - off, along))])
    assert len(clean(reduce(tmp_path, stars=np.vstack([STARS, np.insert(cut, 2, 5e5, 1)])))) == 0


def test_steep_moonlight_spoils_no_frame(tmp_path):
    y, x = np.indices((SIZE, SIZE)) / SIZE - 0.5

    def moon(i, light):
        return light + 300 * i * (1 + 1.3 * (x * np.cos(i) + y * np.sin(i)))

    results = reduce(tmp_path, lambda i: [100.0, 150.0, 2e4 + 5000 * WAVE[i]], spoil=moon)
    assert only(results, 100, 150)["points"] == EPOCHS
    assert np.max(results.frames["pixel_scatter"]) < 1.05


def test_errors_that_the_differences_belie_draw_a_warning(tmp_path):
    notes = reduce(tmp_path, **{"input.gain": 10 * GAIN}).frames["notes"]
    assert all("times as much as their errors say" in note for note in notes)
