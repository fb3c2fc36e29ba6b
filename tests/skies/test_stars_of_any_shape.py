"""Stars are found once each, centred and matched, whatever their shape."""

import numpy as np
import pytest
from astropy.io import fits
from star_shapes import FINE, draw, gaussian, lattice, moffat, observed, pair, ring, trail

import crowdia
from crowdia.stages.align.register import match, to_frame
from crowdia.stages.align.stars import find_stars

SIZE = 320
STARS = lattice(5, SIZE, (1e5, 1e6))
#: Each shape, and the length and width of its light at half its height.
SHAPES = {
    "undersampled": (lambda: gaussian(1.2), 1.2, 1.2),
    "wide": (lambda: moffat(12), 12, 12),
    "small ring": (lambda: ring(4, 2.5), 8.5, 8.5),
    "uneven ring": (lambda: ring(10, 2.5, tilt=0.3), 20, 20),
    "trail": (lambda: trail(12, 3), 12, 3),
    "blended pair": (lambda: pair(4, 3), 7, 3),
    "even pair": (lambda: pair(9, 3), 12, 3),
    "uneven pair": (lambda: pair(14, 3, 0.3), 17, 3),
}


def with_hot_pixels(light):
    rng = np.random.default_rng(1)
    light[tuple(rng.integers(0, SIZE, (2, 100)))] += np.geomspace(100, 2e4, 100)
    return light


@pytest.mark.parametrize("name", SHAPES)
def test_each_star_is_found_once_and_matched(name):
    shape, major, minor = SHAPES[name]
    moved = STARS * [1, 1, 0.6] + [3.3, -2.6, 0]
    stars = find_stars(observed(with_hot_pixels(draw(shape(), moved, SIZE))))
    # A hot pixel may spoil a star.
    assert len(STARS) - 2 <= len(stars) <= len(STARS)
    # The outline is interpolated between pixels, and the shapes are drawn `FINE` times as finely.
    assert stars.seeing == pytest.approx((major, minor), rel=0.1, abs=3 / FINE if major > 2 else 0)
    warp = match(stars, find_stars(observed(draw(moffat(3), STARS, SIZE), seed=1)), 1)
    assert warp.stars >= len(stars) - 2 and warp.residual < 0.1
    assert warp.flux_ratio == pytest.approx(0.6, rel=0.04)
    # The centre of an uneven shape is a matter of definition, but the same for all its stars.
    misses = to_frame(warp, STARS[:, :2]) - moved[:, :2]
    assert np.abs(misses - misses.mean(axis=0) * name.startswith("uneven")).max() < 0.1


def test_stars_on_a_lattice_are_no_pairs():
    places = np.indices((12, 12)).reshape(2, -1).T * 16.0 + 20.3
    frame = observed(draw(moffat(3), np.column_stack([places, np.full(144, 1e5)]), 220))
    assert find_stars(frame).seeing == pytest.approx((3, 3), rel=0.05)


def test_a_galaxys_nucleus_is_not_the_seeing(data):
    for path in sorted((data / "seestar").glob("*.fz"))[:4]:
        mosaic = fits.getdata(path).astype(float)
        green = 0.5 * (mosaic[::2, ::2] + mosaic[1::2, 1::2])
        noise = np.median(np.abs(np.diff(green))) / 0.954
        stars = find_stars(crowdia.Frame(green, np.full_like(green, noise)))
        assert len(stars) > 20 and stars.seeing.major < 2.1
