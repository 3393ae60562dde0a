import _one_asset as books
import jax
import numpy as np
import pytest

import jaxopt_amer as ja

BOOK, TRUTH = books.reference_book("american_book")


def test_reference_book():
    errors = ja.price_book(**BOOK)["price"] - TRUTH
    assert books.rms(errors) < 2e-5 and np.abs(errors).max() < 3e-4
    precise = ja.price_book(**BOOK, engine=ja.IntegralEquation("precise"))["price"]
    np.testing.assert_allclose(precise, TRUTH, atol=1e-5, rtol=0)


def test_hard_cases_go_to_the_right_engines():
    book, truth = books.reference_book("american_hard_cases")
    table = ja.price_book(**book, greeks=True)
    assert (np.abs(table["price"] - truth) < 2e-5 * book["strike"]).all()
    assert all(np.isfinite(column).all() for column in table.values())


def test_float32(float32):
    book = {name: np.tile(column, 2) for name, column in BOOK.items()}
    prices = ja.price_book(**book, threads=2)["price"]
    assert prices.dtype == np.float32
    np.testing.assert_allclose(prices, np.tile(TRUTH, 2), atol=3e-4, rtol=0)


def test_a_row_does_not_depend_on_its_neighbours_and_lengths_compile_nothing(monkeypatch):
    whole = ja.price_book(**BOOK)["price"]
    monkeypatch.setattr(ja.IntegralEquation, "value", lambda *_: pytest.fail("Traced again."))
    for rows in (slice(0), slice(1), slice(5, 300), slice(None, None, -3)):
        part = ja.price_book(**books.take(BOOK, rows))["price"]
        np.testing.assert_allclose(part, whole[rows], rtol=1e-12)


def test_threads_keep_the_rows_in_order():
    rows = books.take(BOOK, np.arange(20_000) % 997)
    alone, shared = (ja.price_book(**rows, threads=threads)["price"] for threads in (1, 3))
    np.testing.assert_array_equal(shared, alone)
    np.testing.assert_allclose(shared[997:], shared[:-997], rtol=1e-12)


def test_bad_rows_are_reported_one_by_one():
    book = books.take(BOOK, np.arange(5))
    book["type"] = np.array([" PUT", "call", "swap", "put", "put"])
    book["vol"][1], book["spot"][3] = -0.2, np.nan
    with pytest.raises(ValueError, match=r"Row 1: vol must be zero or more.*-0.2.*3 of 5"):
        ja.price_book(**book)
    table = ja.price_book(**book, errors="report")
    np.testing.assert_allclose(table["price"], np.where([1, 0, 0, 0, 1], TRUTH[:5], np.nan), 1e-5)
    assert [message.split(" ")[0] for message in table["error"]] == ["", "vol", "type", "spot", ""]


def test_each_quote_gets_a_status():
    row = {"type": "put", "spot": 90, "strike": 100, "maturity": 1, "rate": 0.05}
    table = ja.price_book(**row, quote=[12, 9.9, 100, 10, np.nan], greeks=True, errors="report")
    names = ["SOLVED", "BELOW_MINIMUM", "ABOVE_MAXIMUM", "NOT_IDENTIFIABLE", "INVALID"]
    assert [ja.VolStatus(status).name for status in table["status"]] == names
    assert table["price"][0] == pytest.approx(12, abs=1e-6)
    assert np.isnan(table["implied_vol"][1:]).all() and np.isnan(table["delta"][1:]).all()


def test_a_named_engine_reports_the_rows_beyond_it():
    row = {"type": "put", "spot": 90, "strike": 100, "maturity": 1, "dividend_yield": -0.02}
    table = ja.price_book(
        **row, rate=[0.01, -0.01], vol=0.2, engine=ja.IntegralEquation(), errors="report"
    )
    assert table["price"][0] > 10 and np.isnan(table["price"][1])
    assert "two exercise boundaries" in table["error"][1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vol": None}, "Give vol"),
        ({"spot": [1.0, 2.0]}, "spot has 2 rows, but type has 1,000"),
        ({"rate": np.zeros((2, 2))}, "rate must be a vector"),
        ({"strike": "high"}, "strike must hold numbers"),
        ({"engine": ja.BlackScholesFormula()}, "early exercise"),
    ],
)
def test_bad_columns(changes, message):
    with pytest.raises(ValueError, match=message):
        ja.price_book(**BOOK | changes)


def test_tracing_is_pointed_to_vmap():
    with pytest.raises(ValueError, match="vmap over price"):
        jax.jit(lambda vol: ja.price_book(**BOOK | {"vol": vol}))(0.2)


@pytest.mark.filterwarnings("ignore:maturity")
def test_an_endless_life_gives_the_perpetual_put():
    power = 2 * 0.05 / 0.3**2
    level = 100 * power / (1 + power)
    market = {"spot": 100, "strike": 100, "rate": 0.05, "vol": 0.3}
    prices = ja.price_book(type="P", maturity=[1e3, 1e4, 1e6], **market)["price"]
    np.testing.assert_allclose(prices, (100 - level) * (level / 100) ** power, atol=2e-3)


def test_vega_over_a_life_beyond_the_boundarys_horizon():
    terms = {"type": "call", "spot": 106, "strike": 100, "maturity": 35, "rate": 0.042}
    terms["dividend_yield"] = 0.079
    below, above = ja.price_book(
        **terms, vol=[0.0709, 0.0711], engine=ja.IntegralEquation("precise")
    )["price"]
    vega = ja.price_book(**terms, vol=[0.071], greeks=True)["vega"]
    assert vega == pytest.approx((above - below) / 2e-4, rel=3e-3)
