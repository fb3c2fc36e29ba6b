"""A stack leaves out what only one frame has, and nothing else."""

import numpy as np
import pytest
from scipy import ndimage

import crowdia
from crowdia import Flag, Frame
from crowdia.pipeline import commands
from crowdia.simulate.optics import Optics
from scenes import SKY, field, is_unit_normal, rms

SIZE, PLAIN = 160, {"stack.reject": False}
SEEING = 3.0, 2.4, 4.0, 3.3, 3.7
STARS = field(25, SIZE, faintest=5e3, brightest=5e5, margin=8)
STARS = STARS[np.abs(STARS[:, 1] - 80) > 25]
X = np.arange(SIZE)


def light(fwhm, stars=STARS):
    return Optics(fwhm).render(np.asarray(stars, float), (SIZE, SIZE)) + SKY


def seen(image, seed, extra=0.0):
    noise = np.random.default_rng(seed).normal(size=image.shape) * np.sqrt(image)
    return Frame(image + noise + extra, np.sqrt(image + np.maximum(extra, 0)))


def track(height):
    """A curved one, as a resampling by half a pixel leaves it."""
    hit = np.zeros((SIZE, SIZE))
    hit[np.rint(80 + 6 * np.sin(X[30:70] / 8)).astype(int), X[30:70]] = height
    return ndimage.shift(hit, (0.5, 0.5))


def both(frames):
    return crowdia.stack(frames), crowdia.stack(frames, config=PLAIN)


def series(count, extra, stars=STARS):
    """The second frame has the `extra`."""
    return [seen(light(f, stars), i, extra * (i == 1)) for i, f in enumerate(SEEING[:count])]


@pytest.mark.parametrize(("count", "height"), [(2, 1000), (3, 250), (5, 250), (5, 1e5)])
def test_a_track_goes_and_the_errors_under_it_are_right(count, height):
    hit = track(height)
    clean, plain = both(series(count, hit))
    under, true = np.abs(hit) > 0.05 * height, np.mean([light(f) for f in SEEING[:count]], axis=0)
    assert is_unit_normal(((clean.data - true) / clean.error)[under])
    assert not is_unit_normal(((plain.data - true) / plain.error)[under])
    assert np.median(clean.error[under]) == pytest.approx(np.sqrt(SKY / (count - 1)), rel=0.03)
    far = ~ndimage.binary_dilation(under, iterations=10)
    assert np.array_equal(clean.data[far], plain.data[far]) and clean.usable.all()


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("stars", [STARS, field(1500, SIZE)], ids=["sparse", "crowded"])
def test_stars_of_unequal_seeing_are_untouched(stars, count):
    clean, plain = both(series(count, 0, stars))
    assert np.array_equal(clean.data, plain.data) and np.array_equal(clean.error, plain.error)


@pytest.mark.parametrize(
    ("fluxes", "kept"),
    [
        ((2000, 1e5, 2000, 2000, 2000), True),
        ((5e4, 0, 5e4, 5e4, 5e4), True),
        ((0, 2e4, 0, 2e4, 0), True),
        ((0, 2e4), True),
        ((0, 2e4, 0), False),
    ],
    ids=["flare", "eclipse", "in two", "in one of two", "in one of three"],
)
def test_a_variable_keeps_its_mean_flux_unless_only_one_frame_has_it(fluxes, kept):
    images = (
        light(f, [*STARS, (80.3, 79.6, flux)]) for f, flux in zip(SEEING, fluxes, strict=False)
    )
    clean, plain = both([seen(image, i) for i, image in enumerate(images)])
    assert np.array_equal(clean.data, plain.data) == kept
    # Apertures on unequal stars give the frames weights that differ by up to a tenth.
    box, mean = np.s_[68:92, 68:92], np.mean(fluxes)
    limit = 4 * 24 * rms(clean.error[box]) + 0.1 * mean
    assert np.sum(clean.data[box] - SKY) == pytest.approx(kept * mean, abs=limit)


def test_a_hit_on_a_star_a_saturated_one_and_a_dead_column_go():
    stars, extra = [*STARS, (80.3, 79.6, 3e4)], np.zeros((SIZE, SIZE))
    extra[81, 82] = extra[80, 20] = 6e4
    extra[70:90, 130] = -SKY
    frames = series(5, extra, stars)
    frames[1].mask[80, 20] = Flag.SATURATED
    clean, true = crowdia.stack(frames), crowdia.stack(series(5, 0, stars))
    assert clean.usable.all()
    assert np.abs((clean.data - true.data) / clean.error)[:, np.r_[:70, 90:SIZE]].max() < 3
    # Under the hit the star has the others' seeing, so a few per cent of its flux are amiss.
    assert np.sum((clean.data - true.data)[70:90, 70:90]) == pytest.approx(0, abs=0.04 * 3e4)


def test_a_patch_leaves_no_step_where_the_skies_differ():
    hit, slope = track(2000), 3.0 * (X - 80)
    clean, true = (crowdia.stack(series(3, slope + own)) for own in (hit, 0))
    patch = clean.error > 1.1 * true.error
    assert abs(np.mean((clean.data - true.data)[patch])) < 4 * np.sqrt(SKY / 6 / patch.sum()) + 1


def test_the_command_takes_real_tracks_out(data, tmp_path):
    paths = sorted(data.glob("decam/frames/*OBS04*"))
    for name, config in ("clean", {}), ("plain", PLAIN):
        said = commands.stack(paths, tmp_path / f"{name}.fits", True, crowdia.load_config(config))
        assert ("artefacts" in said) == (name == "clean")
    clean, plain = (crowdia.read(tmp_path / f"{name}.fits") for name in ("clean", "plain"))
    for box in np.s_[148:165, 10:35], np.s_[40:95, 70:88]:
        assert (clean.data / clean.error)[box].max() < 5 < (plain.data / plain.error)[box].max()
    transient = np.s_[115:140, 115:145]
    assert np.array_equal(clean.data[transient], plain.data[transient])
