import _reference
import numpy as np
import pytest

import jaxopt_amer as ja

BOOK = _reference.dividend_book(24, seed=0)
PUT = {"type": "put", "spot": 100, "strike": 100, "maturity": 1, "rate": 0.05, "vol": 0.25}


def by_grid(times, amounts, exercise=ja.American, **changes):
    row = PUT | changes
    option = ja.Option(
        _reference.PAYOFFS[row.pop("type")](strike=row.pop("strike")),
        exercise(maturity=row.pop("maturity")),
    )
    dividends = ja.CashDividends(times=times, amounts=amounts)
    return ja.greeks(option, ja.BlackScholes(**row, dividends=dividends))


def test_the_tabulated_prices():
    rows = _reference.rows("american_cash_dividends")
    book = {name: [row[name] for row in rows] for name in rows[0]}
    for name in ("dividend_times", "dividend_amounts"):
        book[name] = [np.pad(np.ravel(x), (0, 8 - np.size(x))) for x in book[name]]
    wanted = book.pop("price")
    assert np.all(np.abs(ja.price_book(**book)["price"] - wanted) < 2e-5 * np.array(book["strike"]))


@pytest.mark.parametrize(
    ("times", "amounts", "changes"),
    [
        ([0.3, 0.8], [3, 3], {}),
        ([0.3, 0.8], [3, 3], {"type": "call", "dividend_yield": 0.02}),
        ([0, 1], [2, 1], {}),
        ([0, 1], [2, 1], {"type": "call"}),
        ([0.3, 0.8], [0.1, 0.1], {"spot": 60, "rate": 0.1}),
        ([0.3, 0.8], [1, 1], {"rate": -0.01, "dividend_yield": -0.03}),
    ],
    ids=["put", "call", "today and at expiry", "the same, a call", "exercised", "negative rates"],
)
def test_the_greeks_are_those_of_the_grid(times, amounts, changes):
    found = ja.price_book(
        **PUT | changes, dividend_times=times, dividend_amounts=amounts, greeks=True
    )
    for name, wanted in by_grid(times, amounts, **changes)._asdict().items():
        # The rhos feel the exercise boundary move between nodes, in the grid too.
        share = 2e-4 if name == "price" else 1e-2 if "rho" in name else 5e-3
        assert found[name][0] == pytest.approx(float(wanted), rel=share)


def test_a_european_option_keeps_parity():
    schedule = {"dividend_times": [0.3, 0.8], "dividend_amounts": [3, 3], "exercise": "european"}
    call, put = ja.price_book(**PUT | {"type": ["call", "put"]}, **schedule)["price"]
    forward = 100 - 3 * np.exp(-0.015) - 3 * np.exp(-0.04) - 100 * np.exp(-0.05)
    assert call - put == pytest.approx(forward, abs=1e-5)


def test_implied_vols_return_the_vols_even_beyond_the_lattice():
    book = BOOK | {"vol": np.append(3.0, BOOK["vol"][1:]), "spot": np.full(24, 100.0)}
    book["maturity"] = np.append(1.0, book["maturity"][1:])
    vol = book.pop("vol")
    found = ja.price_book(**book, quote=ja.price_book(**book, vol=vol)["price"])
    np.testing.assert_allclose(found["implied_vol"], vol, atol=2e-6)


@pytest.mark.parametrize("changes", [{"vol": 0}, {"vol": 5.0}, {"spot": 8}, {"maturity": 0.2}])
@pytest.mark.filterwarnings("ignore::jaxopt_amer.PercentageWarning")
def test_rows_that_the_lattice_does_not_suit_get_another_engine(changes):
    schedule = {"dividend_times": [0.3, 0.8], "dividend_amounts": [3, 3]}
    found = ja.price_book(**PUT | changes, **schedule)["price"][0]
    assert found == pytest.approx(float(by_grid([0.3, 0.8], [3, 3], **changes).price), rel=1e-4)


def test_a_price_depends_on_no_other_row_and_on_no_order_of_dividends():
    whole = ja.price_book(**BOOK)["price"]
    alone = {name: x[5:6, ::-1] if x.ndim == 2 else x[5:6] for name, x in BOOK.items()}
    assert ja.price_book(**alone)["price"][0] == pytest.approx(whole[5], rel=1e-13)


def test_float32_is_as_accurate(float32):
    found = ja.price_book(**PUT, dividend_times=[100 / 365, 280 / 365], dividend_amounts=[3, 3])
    assert found["price"].dtype == np.float32
    assert found["price"][0] == pytest.approx(10.6047, abs=2e-3)


def test_bad_dividends():
    table = ja.price_book(
        **PUT,
        dividend_times=[[0.3, np.nan], [np.nan, 0.5], [0.3, 0.5]],
        dividend_amounts=[[1, 0], [1, 1], [1, -1]],
        errors="report",
    )
    assert [error[:16] for error in table["error"]] == ["", "dividend_times m", "dividend_amounts"]
    with pytest.raises(ValueError, match="both dividend_times and"):
        ja.price_book(**PUT, dividend_times=[0.3])
    with pytest.raises(ValueError, match="padded with zero"):
        ja.price_book(**PUT, dividend_times=[0.3], dividend_amounts=[1, 1])
    with pytest.raises(ValueError, match="cannot price a contract with cash"):
        ja.price_book(**PUT, dividend_times=0.3, dividend_amounts=1, engine=ja.IntegralEquation())
    with pytest.warns(UserWarning, match="in years"):
        ja.price_book(**PUT, dividend_times=[73, 164], dividend_amounts=[1, 1])
