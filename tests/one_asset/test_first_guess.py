import jax
import numpy as np

from jaxopt_amer.one_asset.integral.boundary import Market, _first_guess, solve_depth
from jaxopt_amer.one_asset.integral.engine import PRESETS


def test_the_first_guess_is_near_enough_for_two_rounds():
    random, scheme = np.random.default_rng(1), PRESETS["accurate"]
    ranges = ((0.005, 0.1), (0, 0.08), (0.1, 0.6), (0.02, 3))
    *market, life = (random.uniform(*ends, 1000) for ends in ranges)
    both = jax.jit(lambda market: (_first_guess(scheme, market), solve_depth(scheme, market)))
    guess, solved = both(Market(*market).over(life))
    assert np.quantile(np.abs(guess - solved), 0.99) < 0.1
