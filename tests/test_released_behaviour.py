"""Programs and files from the first release, held to the figures that it gave.

The classes here use only what docs/extending.md promised then.
"""

import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja

SAVED = Path(__file__).parent / "data" / "saved" / "v1" / "american"
KEY = jax.random.key(0)
PAYING = ja.BlackScholes(
    spot=100,
    rate=0.05,
    vol=ja.PiecewiseConstant(times=[0.4], values=[0.2, 0.3]),
    dividends=ja.CashDividends(times=[0.3, 0.5], amounts=[4, 6]),
)
AMERICAN = ja.Option(ja.Call(strike=100), ja.American(maturity=1))
QUARTERLY = ja.Bermudan(maturity=1, dates=4)


class ByDate(ja.Policy):
    levels: jax.Array

    def exercises(self, problem, date, state):
        assert self.levels.shape == problem.times.shape == problem.discounts.shape
        assert problem.features(date, state).shape[1:] == problem.level(state).shape
        return problem.payoff(date, state) > self.levels[date] * problem.discounts[date]


class Retraced(ja.Martingale):
    """Holds the first normal of each step, sized by what `advance` makes of the normals."""

    def increments(self, problem, paths):
        assert paths.normals.shape[:2] == (problem.steps, problem.factors)
        assert paths.payoffs.shape == paths.states[:, 0].shape
        rows = []
        for date in range(problem.steps):
            again = problem.advance(date, paths.states[date], paths.normals[date])
            slip = jnp.abs(again - paths.states[date + 1]).max(axis=0)
            holding = problem.prices(paths.states[date])[0] / 20 + paths.payoffs[date] / 10
            rows.append(holding * paths.normals[date, 0] + 1e3 * slip)
        return jnp.stack(rows)


class WanderingVol(ja.Model):
    def start(self):
        return jnp.array([100.0, 0.0])

    def step(self, state, normals, start, end):
        root = jnp.sqrt(end - start)
        shock = 20 * jnp.exp(state[1]) * root * (normals[0] + normals[2]) / 2**0.5
        return state + jnp.stack([shock, 0.5 * root * normals[1]])

    def discount(self, time):
        return 1 / (1 + time / 20)

    def prices(self, state):
        return state[:1]

    def hidden(self, state):
        return [state[1]]

    @property
    def factors(self):
        return 3

    @property
    def fewest_steps(self):
        return 7


class AreaLessLow(ja.RunningState):
    def start(self, prices):
        return jnp.vstack([prices, 0 * prices])

    def update(self, memory, prices, time):
        return memory.at[0].min(prices[0])

    def accrue(self, memory, before, after, start, end):
        return memory.at[1].add((end - start) * (before[0] + after[0]) / 2)

    def level(self, prices, memory):
        return memory[1] + prices[0] - memory[0]

    @property
    def fewest_steps(self):
        return 10


class Features(ja.Policy):
    """Stops on a mixture of all that the default network sees."""

    def exercises(self, problem, date, state):
        return jnp.sin(problem.features(date, state)).sum(axis=0) > 0


def own_parts(option, model):
    policy = ByDate(jnp.linspace(25, 10, 5))
    result = ja.bracket(option, model, key=KEY, primal=policy, dual=Retraced(), paths=2000)
    mixed = ja.lower_bound(Features(), option, model, key=KEY, paths=2000)
    return [result.lower.value, result.upper.value, *result.exercise_probability, mixed.value]


def saved_fit(name):
    fitted = ja.load(SAVED / f"{name}.json")
    bound = ja.lower_bound if isinstance(fitted, ja.Policy) else ja.upper_bound
    return bound(fitted, AMERICAN, PAYING, key=KEY, paths=20_000)


PROGRAMS = {
    "dividends": (ja.Option(ja.Call(strike=100), QUARTERLY), PAYING),
    "own model": (ja.Option(ja.Put(strike=100), QUARTERLY), WanderingVol()),
    "own state": (ja.Option(ja.Call(strike=60, on=AreaLessLow()), QUARTERLY), PAYING),
}


@pytest.fixture(scope="module")
def expected():
    return json.loads((SAVED / "expected.json").read_text())


@pytest.mark.parametrize("name", PROGRAMS)
def test_own_policies_martingales_models_and_states_give_what_they_gave(name, expected):
    np.testing.assert_allclose(own_parts(*PROGRAMS[name]), expected[name], rtol=1e-5)


@pytest.mark.parametrize("name", ["value-policy", "regression-policy", "chaos-martingale"])
def test_a_saved_american_fit_keeps_its_grid_and_its_value(name, expected):
    assert float(saved_fit(name).value) == pytest.approx(expected[name], rel=1e-4)


def test_a_saved_martingale_whose_grid_misses_the_dividends_says_so(expected):
    bound = saved_fit("value-martingale")
    assert abs(bound.value - expected["value-martingale"]) < 4 * 2**0.5 * bound.stderr
    assert "grid of 4 dates" in bound.caveats[0]


def test_an_american_option_with_dividends_keeps_the_shapes_of_its_grid():
    size = ja.chaos_size(degree=1, steps=6, factors=4)
    hedge = ja.ChaosMartingale(np.zeros(size), degree=1)
    result = ja.bracket(
        AMERICAN, PAYING, key=KEY, primal=ByDate(jnp.full(7, 20.0)), dual=hedge, dates=6, paths=512
    )
    assert result.times.shape == result.exercise_probability.shape == (7,)


def test_a_fit_serves_a_model_with_other_dividends():
    policy = ja.LongstaffSchwartz(paths=2000).fit(AMERICAN, PAYING, key=KEY, dates=6)
    later = eqx.tree_at(lambda model: model.dividends.times, PAYING, jnp.array([0.35, 0.6]))
    bound = ja.lower_bound(policy, AMERICAN, later, key=KEY, paths=20_000)
    assert 0.8 < (bound.value - 4 * bound.stderr) / ja.price(AMERICAN, later) < 1
