"""A newcomer's likely mistakes, each of which must name its remedy."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.cli.main import run

KEY = jax.random.key(0)
DATES = ja.Bermudan(maturity=1, dates=3)
PUT = ja.Option(ja.Put(strike=100), DATES)
STOCK = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
PAIR = ja.BlackScholes(spot=[100, 100], rate=0.07, vol=0.3)
MARKET = {"type": "put", "spot": 100, "strike": 100, "rate": 0.05, "vol": 0.3}
HESTON = {"spot": 1, "rate": 0, "reversion": 1, "long_variance": 0.04, "correlation": 0}
SAVED = Path(__file__).parent / "data/saved/v1/regression-policy.put.json"


def paying(function):
    return ja.bracket(ja.Option(function, DATES), PAIR, key=KEY)


MISTAKES = {
    "count from 0": lambda: paying(lambda prices: prices[1] - prices[2]),
    "Use jax.numpy": lambda: paying(lambda prices: max(prices[0] - 100, 0)),
    r"such as Put\(strike=100\)": lambda: ja.Option(ja.Put, DATES),
    "as times=": lambda: ja.Bermudan(maturity=1, dates=[0.5, 1]),
    "Use dual=": lambda: ja.bracket(PUT, STOCK, key=KEY, primal=ja.WienerChaos()),
    "Use primal=": lambda: ja.bracket(PUT, STOCK, key=KEY, dual=ja.LongstaffSchwartz()),
    r"LongstaffSchwartz\(\)": lambda: ja.bracket(PUT, STOCK, key=KEY, primal="regression"),
    "holds dates": lambda: ja.price_book(**MARKET, maturity=np.array([179], "timedelta64[D]")),
    "dt.days / 365": lambda: ja.price_book(**MARKET, maturity=[np.datetime64("2027-06-18")]),
}


@pytest.mark.parametrize("remedy", MISTAKES)
def test_a_mistake_raises(remedy):
    with pytest.raises(ValueError, match=remedy):
        MISTAKES[remedy]()


DOUBTS = {
    "pass 365 / 365": lambda: ja.American(maturity=365),
    "its square, 0.04": lambda: ja.Heston(**HESTON, variance=20, vol_of_vol=0.3),
    "vol_of_vol = 30": lambda: ja.Heston(**HESTON, variance=0.04, vol_of_vol=30),
}


@pytest.mark.parametrize("remedy", DOUBTS)
def test_a_doubtful_unit_warns(remedy):
    with pytest.warns(UserWarning, match=remedy) as caught:
        DOUBTS[remedy]()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("words", "other"), [("bracket a.csv", "book"), ("book a.toml", "bracket")]
)
def test_each_command_points_to_the_other(words, other, capsys):
    assert run(words.split()) == 2
    assert f"use jaxopt-amer {other}" in capsys.readouterr().err


def test_other_dates_give_nan_where_they_are_traced():
    policy = ja.load(SAVED)

    def value(maturity):
        option = ja.Option(PUT.payoff, ja.Bermudan(maturity=maturity, dates=3))
        return ja.lower_bound(policy, option, STOCK, key=KEY, paths=256).value

    assert np.isnan(jax.jit(jax.vmap(value))(np.array([1.0, 5.0]))).tolist() == [False, True]
