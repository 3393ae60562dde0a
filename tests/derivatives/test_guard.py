import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxopt_amer.derivatives.jumps import check_continuous

import jaxopt_amer as ja
from jaxopt_amer.montecarlo.problem import Problem

MATURITY = ja.European(maturity=1)
DIGITAL = ja.Option(lambda prices: jnp.where(prices[0] < 95, 1.0, 0.0), MATURITY)


class Waits(ja.Policy):
    def exercises(self, problem, date, state):
        return jnp.zeros(state.shape[-1], bool)


def stock(spot=100.0):
    return ja.BlackScholes(spot=spot, rate=0.05, vol=0.3)


def value(option, spot):
    return ja.lower_bound(Waits(), option, stock(spot), key=jax.random.key(0), paths=4096).value


def test_a_derivative_across_a_jump_raises_or_is_nan():
    delta = jax.grad(lambda spot: value(DIGITAL, spot))
    with pytest.raises(ValueError, match="jumps"):
        delta(100.0)
    price, traced = jax.jit(jax.value_and_grad(lambda spot: value(DIGITAL, spot)))(100.0)
    assert np.isnan(traced)
    assert price == pytest.approx(float(value(DIGITAL, 100.0)))


def test_a_continuous_function_keeps_its_derivative():
    own = ja.Option(lambda prices: 100 - prices[0], MATURITY)
    delta = jax.jit(jax.grad(value, argnums=1))
    put = ja.Option(ja.Put(strike=100), MATURITY)
    np.testing.assert_allclose(delta(own, 100.0), delta(put, 100.0))


def test_a_barrier_keeps_its_derivative_in_the_strike():
    @jax.jit
    def price(strike):
        dates = ja.Bermudan(maturity=1, dates=2)
        return value(ja.Option(ja.KnockOut(ja.Put(strike=strike), lower=70), dates), 100.0)

    difference = (price(100.001) - price(99.999)) / 0.002
    assert jax.grad(price)(100.0) == pytest.approx(float(difference), rel=1e-3)


def test_a_payoff_may_close_over_what_is_being_differentiated():
    def price(strike, spot):
        return value(ja.Option(lambda prices: strike - prices[0], MATURITY), spot)

    by_strike, by_spot = jax.jit(jax.grad(price, (0, 1)))(100.0, 100.0)
    # A price is homogeneous in the two.
    assert float(100 * (by_strike + by_spot)) == pytest.approx(float(price(100.0, 100.0)))


WILD = {"variance": 0.04, "reversion": 1, "long_variance": 0.04, "vol_of_vol": 1}


@pytest.mark.parametrize(
    ("payoff", "model"),
    [
        (lambda prices: 100 - prices[0], ja.Heston(spot=100, rate=0, correlation=-0.7, **WILD)),
        (lambda prices: jnp.clip(prices[0] - 100, 0, 0.1), stock()),
    ],
    ids=["steep model", "steep payoff"],
)
def test_what_is_only_steep_is_no_jump(payoff, model, key):
    option = ja.Option(payoff, ja.Bermudan(maturity=1, dates=3))
    assert not check_continuous(Problem.of(option, model), key)
