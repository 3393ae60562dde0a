"""A book with quarterly cash dividends: error and rate, beside QuantLib's finite differences."""

import dataclasses
import functools
import statistics
from typing import Any

import _quantlib
import _reference
import numpy as np
import QuantLib as ql
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    options: int = 20_000
    judged: int = 256
    """The first of them, which QuantLib and a fine grid price too."""
    nodes: int = 1601
    """Of that grid, which has half as many steps."""
    greeks: int = 64
    """Those whose Greeks are held against the default grid's."""
    rounds: int = 3


def by_quantlib(book: dict[str, Any]) -> np.ndarray:
    prices = []
    for row in (dict(zip(book, cells, strict=True)) for cells in zip(*book.values(), strict=True)):
        is_paid = row["dividend_times"] <= row["maturity"]
        dates = [_quantlib.date(time) for time in row["dividend_times"][is_paid]]
        dividends = ql.DividendVector(dates, row["dividend_amounts"][is_paid].tolist())
        stock = _quantlib.process(row["spot"], row["rate"], row["vol"])
        option = _quantlib.american(row["type"], row["strike"], row["maturity"])
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(stock, dividends, 400, 400))
        prices.append(option.NPV())
    return np.array(prices)


def greek_errors(book: dict[str, Any], rows: int) -> list[dict[str, Any]]:
    few = {name: column[:rows] for name, column in book.items()}
    found, exact = (
        ja.price_book(**few, greeks=True, engine=x) for x in (None, ja.FiniteDifference())
    )
    errors = {name: np.abs(found[name] - x) / np.mean(np.abs(x)) for name, x in exact.items()}
    return [
        {"error, over the mean size": label}
        | {name: f"{sum_up(x):.3%}" for name, x in errors.items()}
        for label, sum_up in (("median", np.median), ("worst", np.max))
    ]


def main(config: Config) -> None:
    book = _reference.dividend_book(config.options, config.seed)
    few = {name: column[: config.judged] for name, column in book.items()}
    fine = ja.FiniteDifference(nodes=config.nodes, steps=config.nodes // 2)
    exact = ja.price_book(**few, engine=fine)["price"]
    quoted = {name: x for name, x in book.items() if name != "vol"}
    quoted["quote"] = ja.price_book(**book)["price"]
    grid = functools.partial(ja.price_book, **few, engine=ja.FiniteDifference(nodes=201, steps=100))
    tasks = {
        "QuantLib, 400 × 400": lambda: {"price": by_quantlib(few)},
        "`price_book`": lambda: ja.price_book(**book),
        "The same on one thread": lambda: ja.price_book(**book, threads=1),
        "With all Greeks": lambda: ja.price_book(**book, greeks=True),
        "Implied vols": lambda: ja.price_book(**quoted),
        "`FiniteDifference(nodes=201, steps=100)`": grid,
    }
    for task in tasks.values():
        task()
    # Taking turns exposes every task to the same drift in the machine's speed.
    rounds = [[timed(task) for task in tasks.values()] for _ in range(config.rounds)]
    table, rates = [], []
    for name, runs in zip(tasks, zip(*rounds, strict=True), strict=True):
        found = runs[0][0]
        rates.append(len(next(iter(found.values()))) / statistics.median(x[1] for x in runs))
        if "price" in found:
            errors = found["price"][: config.judged] - exact
        else:
            # A vol is not pinned down where it barely moves the price.
            vega = ja.price_book(**book, greeks=True)["vega"]
            errors = (found["implied_vol"] - book["vol"])[vega > 0.1]
        table.append(
            {
                "task": name,
                "options a second": f"{rates[-1]:,.0f}",
                "× QuantLib": round(rates[-1] / rates[0], 1),
                "RMS error": f"{np.sqrt(np.mean(errors**2)):.1e}",
                "worst": f"{np.abs(errors).max():.1e}",
            }
        )
    write_table(config, "dividend_books", table)
    write_table(config, "dividend_books_greeks", greek_errors(book, config.greeks))


if __name__ == "__main__":
    main(configure(Config, options=32, judged=4, greeks=2, nodes=201, rounds=1))
