"""What must hold for any American option, checked on a wide random book."""

import _one_asset as books
import numpy as np
import pytest

import jaxopt_amer as ja

BOOK = books.wide_book(3000, seed=1)
SIGN = np.where(BOOK["type"] == "call", 1, -1)
SCALE = np.maximum(BOOK["spot"], BOOK["strike"])
DEVIATION = BOOK["vol"] * np.sqrt(BOOK["maturity"])


def prices(**changes):
    return ja.price_book(**BOOK | changes)["price"]


@pytest.fixture(scope="module")
def greeks():
    return ja.price_book(**BOOK, greeks=True)


def test_default_is_accurate_over_the_whole_range():
    assert np.abs((prices() - prices(engine=ja.IntegralEquation("precise"))) / SCALE).max() < 2e-5


def test_at_least_intrinsic_and_european():
    assert (prices() >= np.maximum(SIGN * (BOOK["spot"] - 1), 0)).all()
    assert (prices() >= prices(exercise="european") - 1e-14 * SCALE).all()


@pytest.mark.parametrize("name", ["vol", "maturity"])
@pytest.mark.parametrize("factor", [1.01, 1.3])
def test_increasing_in(name, factor):
    change = (prices(**{name: BOOK[name] * factor}) - prices()) / SCALE
    # A put that is as good as perpetual gains nothing from a longer life, so its error shows.
    assert change.min() > (-2e-6 if name == "maturity" else -1e-12)


@pytest.mark.parametrize("name", ["spot", "strike"])
@pytest.mark.parametrize("width", [0.01, 0.3])
def test_convex_in(name, width):
    bump = BOOK[name] * width * np.minimum(DEVIATION, 1)
    bend = prices(**{name: BOOK[name] + bump}) + prices(**{name: BOOK[name] - bump}) - 2 * prices()
    assert (bend / SCALE).min() > -1e-7


def test_put_call_symmetry():
    mirrored = prices(
        type=np.where(SIGN > 0, "put", "call"),
        spot=BOOK["strike"],
        strike=BOOK["spot"],
        rate=BOOK["dividend_yield"],
        dividend_yield=BOOK["rate"],
    )
    np.testing.assert_allclose(mirrored, prices(), atol=1e-13)


@pytest.mark.parametrize("unit", [0.01, 1e6])
def test_scales_with_spot_and_strike(unit):
    scaled = prices(spot=BOOK["spot"] * unit, strike=BOOK["strike"] * unit)
    np.testing.assert_allclose(scaled / unit, prices(), atol=1e-11)


def test_identifiable_implied_vols_round_trip(greeks):
    result = ja.price_book(**BOOK | {"vol": None}, quote=greeks["price"])
    identifiable = greeks["vega"] * BOOK["vol"] > 1e-7 * SCALE
    assert identifiable.mean() > 0.6
    assert (result["status"][identifiable] == ja.VolStatus.SOLVED).all()
    np.testing.assert_allclose(result["implied_vol"][identifiable], BOOK["vol"][identifiable], 1e-4)
    assert set(result["status"]) == {ja.VolStatus.SOLVED, ja.VolStatus.NOT_IDENTIFIABLE}


@pytest.mark.parametrize(
    ("greek", "name"),
    [
        ("delta", "spot"),
        ("gamma", "spot"),
        ("vega", "vol"),
        ("theta", "maturity"),
        ("rho", "rate"),
        ("dividend_rho", "dividend_yield"),
    ],
)
def test_greeks_match_differences(greeks, greek, name):
    # A natural unit for each input, in which every Greek is of the order of the price's range.
    units = {"spot": BOOK["spot"] * np.minimum(DEVIATION, 1), "vol": BOOK["vol"]}
    unit = units.get(name, BOOK["maturity"] if name == "maturity" else np.abs(BOOK[name]))
    # At a rate of zero the price has a kink, and a bump would leave this book's range.
    rows = unit > 0
    source = "delta" if greek == "gamma" else "price"
    up, down = (
        ja.price_book(**BOOK | {name: BOOK[name] + bump * unit}, greeks=True)[source]
        for bump in (1e-6, -1e-6)
    )
    difference = (up - down) / 2e-6 * (-1 if greek == "theta" else 1)
    size = 1 if greek == "gamma" else SCALE * np.minimum(DEVIATION, 1)
    errors = np.abs(difference - greeks[greek] * unit) / (size + np.abs(difference))
    assert errors[rows].max() < 1e-3


@pytest.mark.parametrize(("rate", "dividend_yield", "vol"), [(0.07, 0, 0.3), (0.03, 0.06, 0.2)])
def test_gamma_is_smooth_up_to_the_boundary(greeks, rate, dividend_yield, vol):
    assert (greeks["gamma"] * BOOK["spot"] * DEVIATION).min() > -1e-9
    row = {"type": "put", "strike": 100.0, "maturity": 1.0, "rate": rate, "vol": vol}
    row |= {"dividend_yield": dividend_yield}
    edge = float(ja.exercise_boundary(*books.contract(row | {"spot": 100.0}), 0.0).upper)
    spots = edge * (1 + np.linspace(1e-7, 0.05, 500))
    table = ja.price_book(**row, spot=spots, greeks=True)
    gamma = table["gamma"][table["price"] > 100 - spots]
    assert len(gamma) > 490
    # The pricing equation fixes gamma on the boundary.
    assert gamma[0] == pytest.approx(
        2 * (100 * rate - dividend_yield * edge) / (vol * edge) ** 2, 0.02
    )
    assert np.abs(np.diff(gamma, 2)).max() < 1e-3 * gamma.max()
