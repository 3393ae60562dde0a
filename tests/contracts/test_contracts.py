import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.features.companions import leading

PRICES = np.array([90.0, 120.0])


@pytest.mark.parametrize(
    ("on", "level"),
    [
        (ja.Maximum(), 120),
        (ja.Minimum(), 90),
        (ja.Mean(), 105),
        (ja.Mean(weights=[2, -1]), 60),
        (ja.GeometricMean(), np.sqrt(90 * 120)),
        (ja.GeometricMean(weights=[0.25, 0.5]), 90**0.25 * 120**0.5),
        (ja.Spread(), -30),
        (lambda prices: prices[1] ** 2 / prices[0], 160),
    ],
)
def test_puts_and_calls_pay_on_their_statistic(on, level):
    for strike in (level - 7, level + 7):
        assert ja.Call(strike=strike, on=on)(PRICES) == pytest.approx(max(level - strike, 0))
        assert ja.Put(strike=strike, on=on)(PRICES) == pytest.approx(max(strike - level, 0))


def test_a_users_payoff_is_floored_and_passes_through_jit():
    option = ja.Option(lambda prices: prices[0] - 100, ja.European(maturity=1))
    pay = jax.jit(lambda option, prices: option.payoff(prices))
    assert pay(option, PRICES) == 0
    assert pay(option, PRICES[::-1]) == 20


def test_leading_sorts_and_survives_ties():
    values = jnp.array([[1.0, 5.0], [3.0, 5.0], [2.0, 5.0]])
    np.testing.assert_array_equal(leading(values, 5), [[3, 5], [2, 5], [1, 5]])


def test_bermudan_dates_include_today_only_on_an_even_grid():
    np.testing.assert_allclose(ja.Bermudan(maturity=3, dates=3).exercise_times(), [0, 1, 2, 3])
    np.testing.assert_allclose(ja.Bermudan(times=[0.5, 2]).exercise_times(), [0.5, 2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ja.Put(strike=-1), "strike must be zero or more.*-1"),
        (lambda: ja.Put(strike=float("nan")), "strike.*nan"),
        (lambda: ja.Put(strike="100"), "strike must be numeric"),
        (lambda: ja.Put(strike=[1, 2]), "strike must be a number"),
        (lambda: ja.Put(strike=1, on=ja.Maximum), "on must be a function or an instance"),
        (lambda: ja.American(maturity=-1), "maturity"),
        (lambda: ja.Bermudan(times=[1, 0.5]), "times must increase, but 0.5 follows 1"),
        (lambda: ja.Bermudan(times=[]), "times must be a vector"),
        (lambda: ja.Bermudan(maturity=1), "either maturity and dates"),
        (lambda: ja.Bermudan(maturity=1, dates=2.5), "dates must be a whole number"),
        (lambda: ja.Bermudan(maturity=1, dates=10**9), "dates must be at most"),
        (lambda: ja.Option(ja.Put(strike=1), "american"), "exercise must be"),
    ],
)
def test_bad_terms_name_their_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
