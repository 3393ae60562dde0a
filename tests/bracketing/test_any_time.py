import re
from pathlib import Path

import _reference
import jax
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.readers.contract_file import read_contract

TABLE = _reference.any_time_contracts()
(PUT, STOCK), PRICE, _ = TABLE["put at 100"]
SMALL = ja.ValueNetwork(width=8, paths=512)


def assert_holds(result, price, width, accuracy=0.0):
    low, high = result.interval(0.999)
    assert low - accuracy <= price <= high + accuracy
    assert np.ptp(result.interval()) < width * price
    assert not any("grid only" in caveat for caveat in result.caveats)


@pytest.fixture(scope="module")
def example():
    option, model, dates = read_contract(Path(__file__).parents[2] / "examples/american_put.toml")
    return ja.bracket(option, model, key=jax.random.key(0), dates=dates, tolerance=3e-3)


def test_the_example_reaches_its_tolerance(example):
    assert_holds(example, PRICE, 3e-3)
    assert example.caveats == ()


@pytest.mark.slow
def test_a_saved_fit_brings_its_dates(example, tmp_path, key):
    ja.save(tmp_path / "fit.json", example.martingale)
    loaded = ja.load(tmp_path / "fit.json")
    upper = ja.bracket(
        PUT, STOCK, key=key, primal=loaded.policy, dual=loaded, paths=example.paths
    ).upper
    assert float(upper.value) == pytest.approx(float(example.upper.value), rel=1e-7)
    delta = ja.sensitivities(loaded.policy, PUT, STOCK, key=key, paths=8192).delta
    # The fitted rule's own delta lies 0.3% from the option's, with or without the control.
    assert delta.stderr < 4e-4
    assert abs(delta.value + 0.3965) < 4 * delta.stderr + 0.003 * 0.3965


def test_the_fit_also_serves_the_released_grid_of_50_dates(example, key):
    regression = ja.LongstaffSchwartz(paths=20_000).fit(PUT, STOCK, key=key)
    hedged = {"key": key, "martingale": example.martingale, "paths": 4096}
    for bound in (
        ja.lower_bound(example.policy, PUT, STOCK, dates=50, **hedged),
        ja.lower_bound(regression, PUT, STOCK, **hedged),
    ):
        assert 9.15 < bound.value < 9.19244 + 4 * bound.stderr < 9.22
    beside = ja.bracket(
        PUT,
        STOCK,
        key=key,
        primal=ja.LongstaffSchwartz(paths=20_000),
        dual=example.martingale,
        paths=4096,
    )
    assert len(beside.times) == 51
    assert_holds(beside, PRICE, 0.015)
    with pytest.raises(ValueError, match="a date at 1, where the option has one at 2"):
        ja.lower_bound(
            example.policy, ja.Option(PUT.payoff, ja.American(maturity=2)), STOCK, key=key
        )


@pytest.mark.parametrize(
    "name",
    [
        "put at 110",
        "call at 100, dividends 1 × 20",
        "put on geometric of 5",
        "Heston put, spot 10",
    ],
)
def test_tabulated_prices(name, key):
    contract, price, accuracy = TABLE[name]
    assert_holds(ja.bracket(*contract, key=key, tolerance=0.01), price, 0.01, accuracy)


@pytest.mark.slow
def test_a_convex_function_with_a_late_start_dated_rates_and_a_dividend_at_maturity(key):
    dividends = ja.CashDividends(times=[0.2, 2], amounts=[3e3, 5e3])
    rate = ja.PiecewiseConstant(times=[1.1], values=[0.1, -0.01])
    model = ja.BlackScholes(spot=1e5, rate=rate, vol=0.2, dividends=dividends)
    late = ja.American(maturity=2, start=0.5)
    own = ja.Option(lambda prices: 1.1e5 - prices[0], late, convex=True)
    price = ja.price(ja.Option(ja.Put(strike=1.1e5), late), model)
    assert_holds(ja.bracket(own, model, key=key, tolerance=5e-3), price, 5e-3)


def test_few_dates_and_an_untrained_fit_only_widen_the_interval(key):
    few = ja.bracket(PUT, STOCK, key=key, dates=4, primal=SMALL, paths=2048)
    assert_holds(few, PRICE, 0.12)
    untrained = ja.ValueNetwork(width=8, paths=512, steps=0)
    assert_holds(ja.bracket(PUT, STOCK, key=key, dates=4, primal=untrained, paths=2048), PRICE, 1)


@pytest.mark.slow
def test_intervals_cover_the_american_price_as_often_as_they_claim():
    keys = jax.random.split(jax.random.key(0), 100)
    runs = [ja.bracket(PUT, STOCK, key=key, dates=8, primal=SMALL, paths=1024) for key in keys]
    low, high = np.array([run.interval() for run in runs]).T
    assert np.sum((low <= PRICE) & (high >= PRICE)) >= 90


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_under_tracing_the_dates_stay_50_and_the_bound_still_holds(key):
    def interval(spot):
        model = ja.BlackScholes(spot=spot, rate=0.07, vol=0.3)
        result = ja.bracket(PUT, model, key=key, paths=2048)
        assert result.times.shape == (51,)
        return result.interval(0.999)

    low, high = jax.jit(interval)(100.0)
    assert 9.17 < low < PRICE < high < 9.29


@pytest.mark.parametrize(
    ("payoff", "model", "price"),
    [
        (lambda p: 1.0 * (p[0] >= 100), ja.BlackScholes(spot=90, rate=0.04, vol=0.2), 0.6213),
        (lambda p: 100 - p[0], STOCK, PRICE),
    ],
    ids=["one-touch", "put"],
)
@pytest.mark.slow
def test_without_a_proof_what_the_grid_leaves_out_is_measured(payoff, model, price, key):
    result = ja.bracket(ja.Option(payoff, PUT.exercise), model, key=key, dates=20)
    assert "hold for that grid only" in result.caveats[0]
    limit = float(re.search(r"no more than (\S+)\.", result.caveats[0])[1])
    assert limit / 6 < price - result.price < limit


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_hedged_bound_has_a_gradient(example, key):
    def lower(spot):
        model = ja.BlackScholes(spot=spot, rate=0.07, vol=0.3)
        hedged = {"martingale": example.martingale, "paths": 1024, "dates": 100}
        return ja.lower_bound(example.policy, PUT, model, key=key, **hedged).value

    # The hedge's own slope takes out nearly all the noise.
    assert jax.grad(lower)(100.0) == pytest.approx(-0.3965, abs=0.01)
