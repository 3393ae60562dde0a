"""The books and contracts that the one-asset experiments and tests share."""

from typing import Any

import _reference
import numpy as np

import jaxopt_amer as ja

Book = dict[str, Any]
COLUMNS = ("type", "spot", "strike", "maturity", "rate", "dividend_yield", "vol")


def reference_book(table: str) -> tuple[Book, np.ndarray]:
    """A reference table as arguments for `price_book`, and its prices."""
    rows = _reference.rows(table)
    book = {name: np.array([row[name] for row in rows]) for name in COLUMNS}
    return book, np.array([row["price"] for row in rows])


def random_book(size: int, seed: int) -> Book:
    """Options drawn from the ranges of `american_book`. Lives are whole days, for QuantLib."""
    random = np.random.default_rng(seed)
    return {
        "type": random.choice(["put", "call"], size),
        "spot": random.uniform(70, 130, size),
        "strike": np.full(size, 100.0),
        "maturity": random.integers(7, 1096, size) / 365,
        "rate": random.uniform(0.005, 0.1, size),
        "dividend_yield": random.uniform(0, 0.08, size),
        "vol": random.uniform(0.1, 0.6, size),
    }


def wide_book(size: int, seed: int) -> Book:
    """Lives of half a day to 30 years, vols of 0.5% to 150%, rates and yields of -3% to 25%.

    None has two boundaries. The strike is 1.
    """
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> np.ndarray:
        return np.exp(random.uniform(np.log(low), np.log(high), size))

    maturity, vol = spread(0.0014, 30), spread(0.005, 1.5)
    rate, dividend_yield = (spread(1e-3, 0.25) * random.choice([0, 1, 1, 1], size) for _ in "rq")
    negative = random.choice(3, size, p=[0.8, 0.1, 0.1])
    width = np.where(random.random(size) < 0.7, np.minimum(vol * np.sqrt(maturity), 1), 0.4)
    return {
        "type": random.choice(["put", "call"], size),
        "spot": np.exp(width * random.normal(size=size)),
        "strike": np.ones(size),
        "maturity": maturity,
        "rate": np.where(negative == 1, -spread(1e-3, 0.03), rate),
        "dividend_yield": np.where(negative == 2, -spread(1e-3, 0.03), dividend_yield),
        "vol": vol,
    }


def take(book: Book, rows: Any) -> Book:
    return {name: column[rows] for name, column in book.items()}


def contract(row: dict[str, Any], exercise: Any = None) -> _reference.Contract:
    """The option and the model of one row, American unless `exercise` is given."""
    dividends = None
    if "dividend_times" in row:
        times, amounts = (np.atleast_1d(row[f"dividend_{name}"]) for name in ("times", "amounts"))
        dividends = ja.CashDividends(times=times, amounts=amounts)
    market = {name: row[name] for name in ("spot", "rate", "dividend_yield", "vol")}
    payoff = _reference.PAYOFFS[row["type"]](strike=row["strike"])
    option = ja.Option(payoff, exercise or ja.American(maturity=row["maturity"]))
    return option, ja.BlackScholes(**market, dividends=dividends)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=float))))
