"""The fit of the flat's large-scale error, on stars whose fluxes are drawn directly."""

import numpy as np
import pytest

from crowdia.stages.align.register import affine, probes, to_frame
from crowdia.stages.ccd.illumination import CELLS, fit_illumination

SHAPE, ERROR, STARS, FRAMES = (300, 400), 0.004, 80, 16


def response(places):
    x, y = (places / SHAPE[::-1] - 0.5).T
    return 0.08 * x + 0.1 * (x * x + y * y)


def series(seed, flat, clouds=0.0):
    """Every other pair of frames is flipped. One star in eight steps by 20% with the flips."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(20, np.array(SHAPE[::-1]) - 20, (STARS, 2))
    ratios, warps, own = [], [], rng.normal(0, 0.05, STARS)
    for number in range(FRAMES):
        flipped, shift = number % 4 > 1, rng.uniform(-15, 15, 2)
        corner, sign = (np.array(SHAPE[::-1]) - 1, -1) if flipped else (0, 1)
        warps.append(affine(lambda at, start=corner + shift, sign=sign: start + sign * at, SHAPE))
        values = own + rng.normal(0, 0.2) + rng.normal(0, ERROR, STARS)
        values += flat * response(to_frame(warps[-1], places))
        values += clouds * (places / SHAPE[::-1]) @ rng.normal(0, 1, 2)
        values[::8] += 0.2 * flipped
        ratios.append(np.column_stack([places, values, np.full(STARS, ERROR**2)]))
    return ratios, warps


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_flat_is_found_in_spite_of_variables(seed):
    ratios, warps = series(seed, flat=1)
    found = fit_illumination(ratios, warps, SHAPE)
    true = response(probes(SHAPE, CELLS)).reshape(CELLS, CELLS)
    # What a star gains in a flip. No move shows the rest as well.
    measured = np.log(found.map(SHAPE))
    miss = (measured - measured[::-1, ::-1]) - (true - true[::-1, ::-1])
    assert np.std(miss) < 0.5 * ERROR


@pytest.mark.parametrize("seed", range(5))
def test_a_right_flat_is_left_alone(seed):
    assert fit_illumination(*series(seed, flat=0), SHAPE) is None


def test_clouds_seldom_pass_for_a_flat():
    found = [fit_illumination(*series(seed, 0, clouds=0.02), SHAPE) for seed in range(10)]
    assert sum(one is not None for one in found) <= 3
