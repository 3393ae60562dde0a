import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.continuation.inner import mean_ahead
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.problem import Problem

PATHS = 2**18
SPOT, VOL = np.array([90.0, 100.0, 110.0]), np.array([0.2, 0.3, 0.4])


@pytest.mark.parametrize("inner_draws", [2, 64])
def test_inner_means_are_unbiased_and_beat_plain_sampling(inner_draws, key):
    option = ja.Option(ja.Put(strike=100, on=ja.Mean()), ja.European(maturity=1))
    problem = Problem.of(option, ja.BlackScholes(spot=SPOT, rate=0, vol=VOL, correlation=0.5))

    @jax.jit
    def means(draws):
        def product(state):
            return jnp.prod(problem.prices(state)[1:], axis=0)

        return mean_ahead(product, problem, 0, problem.start(PATHS), draws, inner_draws)

    sample = means(Draws.of(key, Purpose.VALUE, PATHS))
    exact = 100 * 110 * np.exp(0.5 * 0.3 * 0.4)
    plain_spread = exact * np.sqrt(np.expm1(0.3**2 + 0.4**2 + 0.3 * 0.4) / inner_draws)
    assert abs(sample.mean() - exact) < 3.5 * sample.std() / np.sqrt(PATHS)
    assert sample.std() < 0.7 * plain_spread


def test_inner_draws_must_be_a_power_of_two():
    with pytest.raises(ValueError, match="power of two, such as 128"):
        ja.ValueMartingale(inner_draws=100)
