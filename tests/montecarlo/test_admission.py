"""A user's own model, payoff or policy is checked when it comes in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from _own_parts import Jumping, Waits

import jaxopt_amer as ja

DATES = ja.Bermudan(maturity=2, dates=4)
PUT, STOCK = ja.Option(ja.Put(strike=100), DATES), ja.BlackScholes(spot=100, rate=0.05, vol=0.3)


class TooFewFactors(Jumping):
    factors = ja.Model.factors


class DropsAnAxis(Jumping):
    def step(self, *given):
        return super().step(*given)[0]


class Margin(ja.Policy):
    def exercises(self, problem, date, state):
        return 80 - problem.prices(state)[0]


class Forgetful(ja.RunningMaximum):
    def update(self, memory, prices, time):
        return memory.max()


MISTAKES = {
    "the property factors sets how many": (Waits(), PUT, TooFewFactors(100.0, 1.0)),
    "DropsAnAxis.step must return shape": (Waits(), PUT, DropsAnAxis(100.0, 1.0)),
    "True or False for each path": (Margin(), PUT, STOCK),
    "Forgetful.update must return shape": (
        Waits(),
        ja.Option(ja.Call(strike=100, on=Forgetful()), DATES),
        STOCK,
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_wrong_shape_is_named(message, key):
    with pytest.raises(ValueError, match=message):
        ja.lower_bound(*MISTAKES[message], key=key)


def test_a_nan_state_never_pays_zero(key):
    option = ja.Option(lambda p: jnp.where(p[0] < 100, 100 - p[0], 0), DATES)
    model = ja.Diffusion(spot=100, drift=lambda p, _: 0 * p, diffusion=lambda p, _: 10 * p**0.5)
    methods = {"primal": ja.LongstaffSchwartz(paths=2048), "dual": ja.WienerChaos(1, steps=2)}
    with pytest.raises(ValueError, match="NaN"):
        ja.bracket(option, model, key=key, **methods)
    with pytest.raises(ValueError, match="below zero and into a square root"):
        ja.lower_bound(Waits(), option, model, key=key, paths=2048)
    traced = jax.jit(lambda key: ja.lower_bound(Waits(), option, model, key=key, paths=2048).value)
    assert np.isnan(traced(key))


def test_a_bracket_names_what_a_fixed_sample_leaves_idle(key):
    for name, idle in (("tolerance", 0.01), ("max_paths", 1000)):
        with pytest.warns(UserWarning, match=f"{name} = {idle} has no effect"):
            ja.bracket(PUT, STOCK, key=key, paths=4096, **{name: idle})
