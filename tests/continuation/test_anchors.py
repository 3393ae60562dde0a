import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.continuation.anchors import DEPTH, LOSS, anchors_of, pasted
from jaxopt_amer.montecarlo.domain import problem_for


def test_the_corrections_turn_a_random_walks_time_value_into_brownian_motions():
    # With unit steps and unit carry, Brownian motion's time value is the squared distance from its
    # boundary. The walk's solves u = max(0, E[u] - 1), here with that boundary at zero.
    x = np.linspace(-8, 14, 1101)
    chances = np.exp(-((x - x[:, None]) ** 2) / 2)
    chances /= chances.sum(axis=1, keepdims=True)
    brownian = np.maximum(x, 0) ** 2
    value = brownian
    for _ in range(1500):
        held = chances @ value - 1
        value = np.where(x < 8, np.maximum(held, 0), brownian - LOSS)
    # The loss is a constant far from the boundary only if it was guessed right.
    np.testing.assert_allclose((brownian - value)[(x > 3) & (x < 8)], LOSS, atol=2e-3)
    assert x[held > 0][0] == pytest.approx(0.5826, abs=0.02)
    assert np.interp(0, x, held) == pytest.approx(-DEPTH, abs=0.01)
    near = np.abs(x) < 5
    np.testing.assert_allclose(
        pasted(0, held + LOSS, DEPTH - LOSS)[near], brownian[near], atol=0.03
    )


@pytest.mark.parametrize("dates", [700, 2238, 2240, 2260])
def test_no_network_serves_states_much_wider_than_those_it_saw(dates):
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    anchors = anchors_of(problem_for(put, ja.BlackScholes(spot=100, rate=0.05, vol=0.2), dates))
    assert (anchors[0], anchors[-1]) == (0, dates)
    assert np.all(np.diff(anchors) > 0)
    # The spread of the states goes as the root of the date.
    assert np.all(anchors[2:] <= 2 * anchors[1:-1])
