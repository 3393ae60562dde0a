import _stopping
import numpy as np
import pytest
from _own_parts import Waits

import jaxopt_amer as ja

TERMS = {"coupon": 2, "strike": 100, "barrier": 70, "watches": 10}


@pytest.mark.parametrize("primal", [None, ja.ValueNetwork(steps=0)], ids=["fitted", "untrained"])
def test_a_tabulated_note(primal, key):
    contract, price, accuracy = _stopping.tabulated()["callable note: barrier 70"]
    low, high = ja.bracket(*contract, key=key, primal=primal, paths=4096).interval(0.999)
    assert low - accuracy < price < high + accuracy
    assert primal or high - low < 0.001 * price


@pytest.mark.parametrize(("recovery", "repaid"), [(0.39, 100), (0.41, 90)])
def test_the_barrier_is_watched_between_uneven_dates_and_at_no_other_time(recovery, repaid, key):
    """With no vol, the price is under the barrier only from 0.33 until the `recovery`."""
    times = [0.32, 0.33, recovery, recovery + 0.01]
    dip = np.log(100 / 60) / 0.01
    with pytest.warns(ja.PercentageWarning):
        yields = ja.PiecewiseConstant(times=times, values=[0, dip, 0, -np.log(1.5) / 0.01, 0])
        model = ja.BlackScholes(spot=100, rate=0, vol=0, dividend_yield=yields)
    note = ja.Option(ja.CallableNote(**TERMS), ja.Bermudan(times=[0.25, 0.35, 0.77, 1]))
    found = ja.upper_bound(Waits(), note, model, key=key, paths=2)
    assert found.value == pytest.approx(repaid + 4 * 2)


def test_an_even_schedule_has_no_call_today(key):
    class Eager(ja.Policy):
        def exercises(self, problem, date, state):
            return state[0] < np.inf

    note = ja.Option(ja.CallableNote(**TERMS), ja.Bermudan(maturity=1, dates=4))
    model = ja.BlackScholes(spot=100, rate=0, vol=0.2)
    assert ja.upper_bound(Eager(), note, model, key=key, paths=2).value == pytest.approx(102)


def test_bad_terms_are_named():
    with pytest.raises(ValueError, match="barrier must be positive"):
        ja.CallableNote(**TERMS | {"barrier": 0})
    with pytest.raises(ValueError, match="Bermudan schedule"):
        ja.Option(ja.CallableNote(**TERMS), ja.European(maturity=1))
