"""Dividends today, in the past, or not at all."""

import jax
import numpy as np
import pytest

import jaxopt_amer as ja

YEAR = ja.American(maturity=1)
PUT = ja.Option(ja.Put(strike=100), YEAR)
# The put with no dividend, at a spot of 95 and of 100.
EX_DIVIDEND, PLAIN = 10.2542, 7.9744


def stock(times, amounts, spot=100.0):
    dividends = ja.CashDividends(times=times, amounts=amounts)
    return ja.BlackScholes(spot=spot, rate=0.05, vol=0.25, dividends=dividends)


def test_a_dividend_today_gives_the_greeks_of_the_price_after_it():
    option = ja.Option(PUT.payoff, ja.European(maturity=1))
    found = ja.greeks(option, stock([-0.25, 0], [3, 5]))
    np.testing.assert_allclose(found, ja.greeks(option, stock([], [], spot=95)), rtol=1e-3)


def test_a_call_can_still_be_exercised_before_todays_dividend():
    call = ja.Option(ja.Call(strike=100), YEAR)
    assert ja.price(call, stock([0], [20], spot=130)) == pytest.approx(30, abs=1e-9)
    # Without the dividend it would never pay.
    lower = ja.exercise_boundary(call, stock([0], [20]), [0, 0.5]).lower
    assert 100 < lower[0] < 130 and np.isnan(lower[1])


def test_traced_times_may_have_passed():
    value = jax.jit(lambda time: ja.price(PUT, stock([time], [5])))
    # The second is today but for rounding.
    found = [value(time) for time in (0.0, 0.3 - (0.1 + 0.2), -0.25)]
    np.testing.assert_allclose(found, [EX_DIVIDEND, EX_DIVIDEND, PLAIN], atol=1e-4)


@pytest.mark.parametrize(("times", "amounts"), [([], []), (np.array([-0.5, -0.1]), [2, 2])])
def test_with_none_left_any_engine_will_do(times, amounts):
    value = ja.price(PUT, stock(times, amounts), ja.IntegralEquation())
    assert value == pytest.approx(PLAIN, abs=2e-4)


def test_small_whole_times_that_all_miss_the_life_look_like_days(recwarn):
    ja.price(PUT, stock([1.5], [2]))
    assert not recwarn
    with pytest.warns(UserWarning, match="pass 14 / 365"):
        ja.price(PUT, stock([14], [2]))
