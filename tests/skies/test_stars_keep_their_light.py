"""In one frame, only what no star could be is a cosmic ray."""

import numpy as np
import pytest
from star_shapes import draw, gaussian, lattice, moffat, observed, pair, ring, trail

import crowdia

SIZE = 240
STARS = lattice(8, SIZE, (2e3, 3e6))
SHAPES = {
    "sharpest": lambda: gaussian(1.2),
    "sharp with wings": lambda: moffat(1.4, 2.5),
    "core on a halo": lambda: 0.2 * gaussian(1.25) + 0.8 * moffat(6),
    "weak core on a halo": lambda: 0.03 * gaussian(1.25) + 0.97 * moffat(6),
    "small ring": lambda: ring(4, 1.3),
    "thin ring": lambda: ring(8, 1.2, 0.8),
    "pair": lambda: pair(7, 1.3),
    "trail along a row": lambda: trail(5, 1.2, 0),
}


def replaced(frame, **options):
    return crowdia.remove_cosmics(frame, **options).mask & crowdia.Flag.COSMIC != 0


@pytest.mark.parametrize("fwhm", [None, 2.0, 3.0, 6.0])
@pytest.mark.parametrize("name", SHAPES)
def test_no_star_loses_light_whatever_the_seeing_is_said_to_be(request, name, fwhm):
    if (name, fwhm) == ("thin ring", 6.0):
        request.applymarker(pytest.mark.xfail(reason="one pixel of a ring's far wing is replaced"))
    assert not replaced(observed(draw(SHAPES[name](), STARS, SIZE)), fwhm=fwhm).any()


def test_no_star_loses_light_where_the_focus_is_best():
    widths = np.linspace(1.3, 4.0, 8)
    columns = STARS[:, 0] // (SIZE / 8)
    light = sum(draw(moffat(fwhm), STARS[columns == n], SIZE) for n, fwhm in enumerate(widths))
    assert not replaced(observed(light)).any()


def test_one_bright_star_may_be_sharper_than_all_others():
    light = draw(moffat(3.0), STARS * [1, 1, 0.01], SIZE)
    for phase in 0.0, 0.25, 0.5:
        target = draw(moffat(1.7), [[120 + phase, 120, 3e5]], SIZE)
        assert not replaced(observed(light + target)).any()


@pytest.mark.parametrize("fwhm", [1.5, 2.1])
def test_hot_pixels_go_and_the_stars_beside_them_stay(fwhm):
    light, hot = draw(moffat(fwhm), STARS * [1, 1, 0.1], SIZE), np.zeros((SIZE, SIZE))
    x, y = np.rint(STARS[:, :2]).astype(int).T
    hot[y + 1, x + 4] = 2e4
    np.testing.assert_array_equal(replaced(observed(light + hot)), hot > 0)


def test_the_sharpest_star_of_spitzer_keeps_its_light(data):
    for path in sorted((data / "spitzer").glob("*.fits.gz")):
        for fwhm in None, 3.0:
            assert not replaced(crowdia.read(path), fwhm=fwhm)[86:95, 217:226].any()
