import _one_asset as books
import _reference
import numpy as np
import pytest

import jaxopt_amer as ja

PUT = _reference.rows("american_hard_cases")[0]
TWO_BOUNDARIES = PUT | {"maturity": 2.0, "rate": -0.01, "dividend_yield": -0.02, "vol": 0.1}
DIVIDEND = PUT | {"type": "call", "dividend_times": 0.5, "dividend_amounts": 5.0}
GRID = ja.FiniteDifference()


@pytest.mark.parametrize("row", _reference.rows("american_cash_dividends"))
def test_cash_dividends(row):
    assert ja.price(*books.contract(row)) == pytest.approx(row["price"], abs=2e-5 * row["strike"])


def test_bermudan_dates():
    for row in _reference.rows("bermudan_put"):
        if row["dates"] == 50:
            assert ja.price(*_reference.bermudan_put(row)) == pytest.approx(row["price"], abs=2e-4)


def test_the_two_solvers_agree():
    book = books.random_book(64, seed=2)
    # Half the rows get negative rates, and half of those two boundaries.
    factor = np.resize([1, -0.3], 64)
    book |= {name: book[name] * factor for name in ("rate", "dividend_yield")}
    direct, iterative = (
        ja.price_book(**book, engine=ja.FiniteDifference(nodes=100, steps=25, solver=solver))
        for solver in ("brennan-schwartz", "psor")
    )
    np.testing.assert_allclose(iterative["price"], direct["price"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("settings", [{"solver": "psor", "max_iterations": 2}, {"theta": 0}])
def test_a_failure_is_reported(settings):
    with pytest.raises(ValueError, match="FiniteDifference cannot price this contract"):
        ja.price(*books.contract(PUT), ja.FiniteDifference(nodes=101, steps=20, **settings))


def test_piecewise_parameters():
    rate = ja.PiecewiseConstant(times=[0.4, 3.0], values=[0.02, 0.08, 0.5])
    vol = ja.PiecewiseConstant(times=[0.7], values=[0.4, 0.1])
    model = ja.BlackScholes(spot=[100.0], rate=rate, vol=vol)
    # A call with no dividends is never exercised early, so only the averages matter.
    flat = ja.BlackScholes(spot=100, rate=0.056, vol=np.sqrt(0.7 * 0.16 + 0.3 * 0.01))
    european = ja.Option(ja.Call(strike=105), ja.European(maturity=1))
    american = ja.Option(ja.Call(strike=105), ja.American(maturity=1))
    assert ja.price(european, model) == pytest.approx(float(ja.price(european, flat)), rel=1e-12)
    assert ja.price(american, model) == pytest.approx(float(ja.price(european, flat)), abs=2e-4)
    # With no vol, a put is exercised just as the rate turns positive.
    rate = ja.PiecewiseConstant(times=[0.4, 3.0], values=[-0.05, 0.08, 0.5])
    model = ja.BlackScholes(
        spot=80, rate=rate, vol=ja.PiecewiseConstant(times=[0.7], values=[0, 0])
    )
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    assert ja.price(put, model) == pytest.approx(100 * np.exp(0.02) - 80, abs=1e-9)


def test_a_date_is_ex_dividend_but_american_exercise_comes_just_before():
    row = DIVIDEND | {"spot": 120.0, "rate": 0.0, "vol": 0.0, "dividend_times": 1.0}
    assert ja.price(*books.contract(row, ja.European(maturity=1))) == pytest.approx(15)
    row |= {"rate": 0.01}
    assert ja.price(*books.contract(row)) == pytest.approx(120 - 100 * np.exp(-0.01))


def test_a_dividend_cannot_take_the_price_below_zero():
    option, model = books.contract(DIVIDEND | {"type": "put", "dividend_amounts": 1000.0})
    assert ja.price(option, model) == pytest.approx(100 * np.exp(-0.07 * 0.5), abs=1e-6)


def test_greeks_with_a_dividend_match_differences():
    def price(**changes):
        return float(ja.price(*books.contract(DIVIDEND | changes)))

    greeks = ja.greeks(*books.contract(DIVIDEND))
    for greek, name, bump in [("delta", "spot", 0.1), ("vega", "vol", 1e-3), ("rho", "rate", 1e-3)]:
        up, down = (price(**{name: DIVIDEND[name] + move}) for move in (bump, -bump))
        assert getattr(greeks, greek) == pytest.approx((up - down) / (2 * bump), rel=1e-3)
    assert greeks.gamma == pytest.approx(price(spot=101) + price(spot=99) - 2 * price(), rel=2e-3)
    later, earlier = (price(maturity=1 - t, dividend_times=0.5 - t) for t in (0.005, -0.005))
    assert greeks.theta == pytest.approx((later - earlier) / 0.01, rel=1e-3)


def test_surface_is_convex_and_its_gamma_does_not_oscillate():
    surface = GRID.surface(*books.contract(PUT))
    assert (surface.times[0], surface.times[-1]) == (0, 1)
    spots, values = np.array(surface.spots[0]), np.array(surface.values[0])
    assert np.interp(100, spots, values) == pytest.approx(PUT["price"], abs=1e-4)
    gamma = np.diff(np.diff(values) / np.diff(spots)) / (spots[2:] - spots[:-2]) * 2
    assert gamma.min() > -1e-9
    waiting = gamma[(spots[1:-1] > surface.upper[0] + 0.5) & (spots[1:-1] < 120)]
    assert (np.diff(waiting) < 0).all()


def test_boundaries():
    times = np.array([0, 0.5, 0.9, 1])
    for row in (PUT, PUT | {"type": "call", "dividend_yield": 0.04}):
        on_grid = ja.exercise_boundary(*books.contract(row), times, GRID)
        np.testing.assert_allclose(on_grid, ja.exercise_boundary(*books.contract(row), times), 2e-3)
    never = books.contract(PUT | {"type": "call"})
    assert np.isnan([ja.exercise_boundary(*never, times, e) for e in (None, GRID)]).all()

    lower, upper = ja.exercise_boundary(*books.contract(TWO_BOUNDARIES), 2 * times)
    assert (np.diff(lower) < 0).all() and (np.diff(upper) > 0).all()
    assert (lower[-1], upper[-1]) == pytest.approx((50, 100))
    for spot, exercised in [(lower[0] - 1, False), (lower[0] + 1, True), (upper[0] + 1, False)]:
        value = ja.price(*books.contract(TWO_BOUNDARIES | {"spot": spot}))
        assert (value == 100 - spot) == exercised


def test_a_call_is_exercised_only_just_before_its_dividend():
    lower, upper = ja.exercise_boundary(*books.contract(DIVIDEND), np.array([0, 0.499, 0.5, 0.7]))
    assert np.isnan(lower).tolist() == [True, True, False, True] and upper[2] == np.inf
    after = PUT | {"type": "call", "spot": lower[2] - 5}
    held = ja.price(*books.contract(after, ja.European(maturity=0.5)))
    assert held == pytest.approx(float(lower[2]) - 100, abs=2e-3)


def test_a_later_start():
    # So deep in the money, the put is exercised as soon as it may be.
    option, model = books.contract(PUT | {"spot": 20.0}, ja.American(maturity=1, start=0.25))
    assert ja.price(option, model) == pytest.approx(100 * np.exp(-0.07 * 0.25) - 20, abs=1e-6)
