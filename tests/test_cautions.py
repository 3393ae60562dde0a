"""Input that is valid, but is in the wrong unit or does nothing."""

import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.montecarlo.coverage import planned

SOON = ja.BlackScholes(spot=1, rate=0, vol=0.2, dividends=ja.CashDividends(times=[3], amounts=[1]))
PUT = ja.Option(ja.Put(strike=1), ja.European(maturity=0.1))
DOUBTS = {
    "pass 180 / 365": lambda: ja.CashDividends(times=[90, 180], amounts=[2, 2]),
    "pass 60 / 365": lambda: ja.PiecewiseConstant(times=[30, 60], values=[0.1, 0.2, 0.3]),
    "pass 364 / 365": lambda: ja.Bermudan(times=np.arange(7, 365, 7)),
    "start = 30 is in years": lambda: ja.American(maturity=90, start=30),
    "pass 3 / 365": lambda: planned(PUT, SOON, None),
    "relaxation is not used": lambda: ja.FiniteDifference(relaxation=1.5),
    "max_iterations is not used": lambda: ja.FiniteDifference(max_iterations=5),
    "smooth = False is not used": lambda: ja.BinomialTree(smooth=False, extrapolate=True),
    "max_step = 2 is not": lambda: ja.affine_invariant(np.eye(2, 1), safeguard=False, max_step=2),
    "correlation = 0.5 is not": lambda: ja.BlackScholes(spot=1, rate=0, vol=0.2, correlation=0.5),
}


@pytest.mark.parametrize("words", DOUBTS)
def test_it_warns_once_at_the_callers_line(words):
    with pytest.warns(UserWarning, match=words) as caught:
        DOUBTS[words]()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_long_schedules_in_years_pass():
    ja.PiecewiseConstant(times=[10, 30, 50], values=[0.01] * 4)
    ja.Bermudan(times=np.arange(10, 61))
    ja.American(maturity=30, start=10)
