"""The tree and the formulas, and the order of every engine that has one."""

import _one_asset as books
import _quantlib
import _reference
import jax
import numpy as np
import pytest
import QuantLib as ql

import jaxopt_amer as ja
from jaxopt_amer.one_asset.integral.normal import cdf

BOOK, TRUTH = books.reference_book("american_book")
FEW = books.take(BOOK, slice(64))
PUT = {"type": "put", "spot": 100, "strike": 110, "maturity": 1, "dividend_yield": 0, "vol": 0.15}


@pytest.mark.parametrize(
    ("engine", "order"),
    [
        (lambda n: ja.FiniteDifference(nodes=4 * n, steps=n), 2),
        (lambda n: ja.FiniteDifference(nodes=8 * n, steps=n, theta=1), 1),
        (lambda n: ja.BinomialTree(steps=4 * n), 1),
    ],
    ids=["crank-nicolson", "implicit", "tree"],
)
def test_order_of_convergence(engine, order):
    coarse, fine = (
        books.rms(ja.price_book(**FEW, engine=engine(n))["price"] - TRUTH[:64]) for n in (25, 100)
    )
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(order, abs=0.2)


def test_extrapolation_beats_the_plain_tree():
    plain, extrapolated = (
        books.rms(ja.price_book(**FEW, engine=engine)["price"] - TRUTH[:64])
        for engine in (ja.BinomialTree(steps=400), ja.BinomialTree(steps=400, extrapolate=True))
    )
    assert extrapolated < plain / 8


def test_tree_takes_bermudan_dates_and_says_when_it_fails():
    row = _reference.rows("bermudan_put")[0]
    option, model = _reference.bermudan_put(row)
    assert ja.price(option, model, ja.BinomialTree()) == pytest.approx(row["price"], abs=1e-3)
    with pytest.raises(ValueError, match="probabilities lie outside"):
        ja.price(option, ja.BlackScholes(spot=36, rate=0.06, vol=1e-4), ja.BinomialTree())


def test_barone_adesi_whaley_matches_its_published_values_and_quantlib():
    engine = ja.BaroneAdesiWhaley()
    published = ja.price_book(**PUT, rate=[0.03, 0.06], engine=engine)["price"]
    np.testing.assert_allclose(published, [10.9805, 10.2353], atol=1e-4)
    for index, ours in enumerate(ja.price_book(**FEW, engine=engine)["price"]):
        row = books.take(FEW, index)
        option = _quantlib.american(row["type"], row["strike"], row["maturity"])
        process = _quantlib.process(row["spot"], row["rate"], row["vol"], row["dividend_yield"])
        option.setPricingEngine(ql.BaroneAdesiWhaleyApproximationEngine(process))
        assert ours == pytest.approx(option.NPV(), abs=2e-4)


def test_black_scholes_greeks_match_quantlib():
    contract = books.contract(PUT | {"rate": 0.03, "dividend_yield": 0.01}, ja.European(maturity=1))
    option = ql.VanillaOption(_quantlib.payoff("put", 110), ql.EuropeanExercise(_quantlib.date(1)))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(_quantlib.process(100, 0.03, 0.15, 0.01)))
    names = ("NPV", "delta", "gamma", "vega", "theta", "rho", "dividendRho")
    np.testing.assert_allclose(ja.greeks(*contract), [getattr(option, n)() for n in names], 1e-10)


def test_fast_normal_cdf():
    x = np.linspace(-12, 12, 1001)
    np.testing.assert_allclose(jax.jit(cdf)(x), jax.jit(jax.scipy.special.ndtr)(x), rtol=1e-10)
