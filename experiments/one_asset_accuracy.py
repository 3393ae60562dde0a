"""The one-asset engines against the reference tables, and their orders of convergence."""

import dataclasses
from typing import Any

import _one_asset as books
import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja

PRECISE = ja.IntegralEquation("precise")


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    options: int = 20_000
    """The size of each random book."""
    grid_options: int = 64
    """How many of them go to the trees and grids."""


def error_row(book: str, engine: str, errors: np.ndarray) -> dict[str, Any]:
    worst = float(np.abs(errors).max())
    return {
        "book": book,
        "engine": engine,
        "rows": len(errors),
        "RMS": books.rms(errors),
        "worst": worst,
    }


def book_errors(config: Config) -> list[dict[str, Any]]:
    book, truth = books.reference_book("american_book")
    rows = [error_row("american_book", "default", ja.price_book(**book)["price"] - truth)]
    if config.quick:
        return rows
    for preset in ("fast", "precise"):
        prices = ja.price_book(**book, engine=ja.IntegralEquation(preset))["price"]
        rows.append(error_row("american_book", preset, prices - truth))
    with jax.enable_x64(False):
        prices = ja.price_book(**book)["price"]
    rows.append(error_row("american_book", "default, float32", prices - truth))
    for name, draw in (
        ("random, strike 100", books.random_book),
        ("wide, strike 1", books.wide_book),
    ):
        book = draw(config.options, config.seed)
        truth = ja.price_book(**book, engine=PRECISE)["price"]
        rows.append(error_row(name, "default", ja.price_book(**book)["price"] - truth))
        few = slice(4 * config.grid_options)
        prices = ja.price_book(**books.take(book, few), engine=ja.FiniteDifference())["price"]
        rows.append(error_row(name, "FiniteDifference()", prices - truth[few]))
    return rows


def hard_errors() -> list[dict[str, Any]]:
    results = []
    for table in ("american_hard_cases", "american_cash_dividends"):
        rows = _reference.rows(table)
        greeks = np.array([ja.greeks(*books.contract(row)) for row in rows])
        errors = np.abs(greeks[:, 0] - [row["price"] for row in rows]) / [
            row["strike"] for row in rows
        ]
        finite = int(np.isfinite(greeks).all(axis=1).sum())
        results.append(
            {
                "table": table,
                "rows": len(rows),
                "worst / strike": errors.max(),
                "finite Greeks": finite,
            }
        )
    return results


def orders(config: Config) -> list[dict[str, Any]]:
    book = books.random_book(config.grid_options, config.seed)
    truth = ja.price_book(**book, engine=PRECISE)["price"]
    families = {
        "Crank-Nicolson, n steps, 4n nodes": lambda n: ja.FiniteDifference(nodes=4 * n, steps=n),
        "implicit, n steps, 4n nodes": lambda n: ja.FiniteDifference(nodes=4 * n, steps=n, theta=1),
        "tree, 4n steps": lambda n: ja.BinomialTree(steps=4 * n),
        "smoothed tree, 4n steps": lambda n: ja.BinomialTree(steps=4 * n, smooth=True),
        "extrapolated tree, 4n steps": lambda n: ja.BinomialTree(steps=4 * n, extrapolate=True),
    }
    sizes, rows = (25, 100, 400), []
    for name, engine in families.items():
        errors = [
            books.rms(ja.price_book(**book, engine=engine(n))["price"] - truth) for n in sizes
        ]
        order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
        by_size = {f"n = {n}": error for n, error in zip(sizes, errors, strict=True)}
        rows.append({"engine": name, **by_size, "order": round(order, 2)})
    return rows


def solver_gap(config: Config) -> list[dict[str, Any]]:
    book = books.random_book(config.grid_options, config.seed)
    two_boundaries = book | {
        "rate": -book["rate"] / 4,
        "dividend_yield": -book["dividend_yield"] / 4,
    }
    rows = []
    for name, rates in (("positive rates", book), ("negative rates and yields", two_boundaries)):
        direct, iterative = (
            ja.price_book(**rates, engine=ja.FiniteDifference(nodes=201, steps=50, solver=solver))
            for solver in ("brennan-schwartz", "psor")
        )
        rows.append(
            error_row(name, "PSOR less Brennan-Schwartz", iterative["price"] - direct["price"])
        )
    return rows


def main() -> None:
    config = configure(Config)
    write_table(config, "one_asset_books", book_errors(config))
    if not config.quick:
        write_table(config, "one_asset_orders", orders(config))
        write_table(config, "one_asset_solvers", solver_gap(config))
        write_table(config, "one_asset_hard_cases", hard_errors())


if __name__ == "__main__":
    main()
