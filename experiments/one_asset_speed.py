"""Options a second against QuantLib, and error against time for every engine.

QuantLib uses one thread. Run under `taskset -c 0` to hold JAX to one core too.
"""

import dataclasses
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import _one_asset as books
import _quantlib
import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql
from _harness import BaseConfig, configure, timed, timed_warm, write_table

import jaxopt_amer as ja

Rows = list[dict[str, Any]]
QUANTLIB = "QuantLib, accurate scheme"
ROUNDS = 7


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    part: Literal["book", "engines", "both"] = "both"
    options: int = 100_000
    quantlib_options: int = 100_000
    """How many of those options QuantLib prices too."""
    engine_options: int = 256
    """The rows of `american_book` on which the engines are compared."""


def quantlib_prices(book: books.Book, engine: Callable[[Any], Any]) -> tuple[np.ndarray, float]:
    """The prices, and the seconds spent in the pricing calls alone."""
    prices, seconds = [], 0.0
    for kind, spot, strike, maturity, rate, dividend_yield, vol in zip(
        *(book[name].tolist() for name in books.COLUMNS), strict=True
    ):
        option = _quantlib.american(kind, strike, maturity)
        option.setPricingEngine(engine(_quantlib.process(spot, rate, vol, dividend_yield)))
        start = time.perf_counter()
        prices.append(option.NPV())
        seconds += time.perf_counter() - start
    return np.array(prices), seconds


def fixed_point(scheme: str) -> Callable[[Any], Any]:
    settings = getattr(ql.QdFpAmericanEngine, f"{scheme}Scheme")()
    return lambda process: ql.QdFpAmericanEngine(process, settings)


def throughput(config: Config) -> Rows:
    book = books.random_book(config.options, config.seed)
    prices, first_price = timed(lambda: ja.price_book(**book)["price"])
    tasks = {"price_book": book}
    if not config.quick:
        tasks["with all Greeks"] = book | {"greeks": True}
        tasks["implied vols"] = book | {"vol": None, "quote": prices}
    first = {name: timed(partial(ja.price_book, **task))[1] for name, task in tasks.items()}
    first["price_book"] = first_price
    shared = books.take(book, slice(config.quantlib_options))
    # Everything takes turns, so that a machine whose speed drifts treats all alike.
    warm: dict[str, list[float]] = {name: [] for name in (*tasks, QUANTLIB)}
    theirs = np.zeros(len(shared["spot"]))
    for rows in np.array_split(np.arange(len(theirs)), ROUNDS):
        for name, task in tasks.items():
            warm[name].append(timed(partial(ja.price_book, **task))[1] / config.options)
        theirs[rows], seconds = quantlib_prices(books.take(shared, rows), fixed_point("accurate"))
        warm[QUANTLIB].append(seconds / len(rows))
    each = {name: float(np.median(seconds)) for name, seconds in warm.items()}
    judge = None if config.quick else ja.IntegralEquation("precise")
    truth = ja.price_book(**shared, engine=judge)["price"]
    errors = {"price_book": prices[: len(truth)] - truth, QUANTLIB: theirs - truth}
    return [
        {
            "task": name,
            "options / s": round(1 / seconds),
            "× QuantLib": round(each[QUANTLIB] / seconds, 1),
            "cost in prices": round(seconds / each["price_book"], 2),
            "first call, s": round(first[name], 2) if name in first else "",
            "RMS error": books.rms(errors[name]) if name in errors else "",
            "worst": np.abs(errors[name]).max() if name in errors else "",
        }
        for name, seconds in each.items()
    ]


def contenders() -> list[tuple[str, str, str, Any]]:
    """Family, library, setting and engine."""
    entries: list[tuple[str, str, str, Any]] = []
    for preset, scheme in (
        ("fast", "fast"),
        ("accurate", "accurate"),
        ("precise", "highPrecision"),
    ):
        entries.append(("integral equation", "jaxopt_amer", preset, ja.IntegralEquation(preset)))
        entries.append(("integral equation", "QuantLib", scheme, fixed_point(scheme)))
    for nodes, steps in ((101, 25), (201, 50), (801, 200)):
        engine = ja.FiniteDifference(nodes=nodes, steps=steps)
        entries.append(("finite differences", "jaxopt_amer", f"{nodes} × {steps}", engine))
    for n in (100, 200, 800):
        grid = lambda process, n=n: ql.FdBlackScholesVanillaEngine(process, n, n)  # noqa: E731
        entries.append(("finite differences", "QuantLib", f"{n} × {n}", grid))
    for n in (100, 1000):
        tree = lambda process, n=n: ql.BinomialVanillaEngine(process, "crr", n)  # noqa: E731
        extrapolated = ja.BinomialTree(steps=n, extrapolate=True)
        entries.append(("tree", "jaxopt_amer", f"{n} steps", ja.BinomialTree(steps=n)))
        entries.append(("tree", "QuantLib", f"{n} steps", tree))
        entries.append(("extrapolated tree", "jaxopt_amer", f"{n} steps", extrapolated))
    entries.append(("Barone-Adesi-Whaley", "jaxopt_amer", "", ja.BaroneAdesiWhaley()))
    entries.append(("Barone-Adesi-Whaley", "QuantLib", "", ql.BaroneAdesiWhaleyApproximationEngine))
    return entries


def frontier(config: Config) -> Rows:
    book, truth = books.reference_book("american_book")
    book, truth = books.take(book, slice(config.engine_options)), truth[: config.engine_options]
    rows = []
    for family, library, setting, engine in contenders()[2:4] if config.quick else contenders():
        if library == "QuantLib":
            prices, seconds = quantlib_prices(book, engine)
        else:
            # The formulas are so fast that a short book would time only the call's overhead.
            copies = 40 if engine.elementwise else 1
            tiled = {name: np.tile(column, copies) for name, column in book.items()}
            table, seconds = timed_warm(partial(ja.price_book, **tiled, engine=engine))
            prices, seconds = table["price"][: len(truth)], seconds / copies
        row = {"engine": family, "library": library, "setting": setting}
        rows.append(
            row
            | {"µs / option": 1e6 * seconds / len(truth), "RMS error": books.rms(prices - truth)}
        )
    return rows


def plot(config: Config, rows: Rows) -> None:
    figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
    families = list(dict.fromkeys(row["engine"] for row in rows))
    for family, library in dict.fromkeys((row["engine"], row["library"]) for row in rows):
        points = [row for row in rows if (row["engine"], row["library"]) == (family, library)]
        ours = library != "QuantLib"
        axes.loglog(
            *([row[name] for row in points] for name in ("µs / option", "RMS error")),
            "o-" if ours else "s--",
            color=f"C{families.index(family)}",
            fillstyle="full" if ours else "none",
            label=family if ours else f"{family}, QuantLib",
        )
    axes.set(xlabel="microseconds for an option", ylabel="RMS error, strike 100")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8)
    figure.savefig(config.output / "one_asset_engines.png", dpi=90)
    plt.close(figure)


def main() -> None:
    config = configure(Config, options=300, quantlib_options=20, engine_options=8)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"Threads: {cores} for price_book, 1 for QuantLib {ql.__version__}.")
    if config.part != "engines":
        write_table(config, "one_asset_throughput", throughput(config))
    if config.part != "book":
        rows = frontier(config)
        write_table(config, "one_asset_engines", rows)
        plot(config, rows)


if __name__ == "__main__":
    main()
