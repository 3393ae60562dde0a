"""What a user waits for in a new process, beside QuantLib or another checkout such as a release."""

import dataclasses
import functools
import importlib
import json
import statistics
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import _one_asset
import _processes
import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, timed, timed_warm, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    tasks: tuple[str, ...] = ("dates", "loop", "greeks", "implied_vol", "book", "engines", "chaos")
    peer: Path | None = None
    """The checkout for the last five tasks to be compared with."""
    rounds: int = 3
    child: bool = False
    """Do the one task in this process, and print JSON."""


def dates(config: Config) -> dict[str, Any]:
    """The first bracket on 10, 11 and 12 dates after one on 9, against its own warm time."""
    call, model = _reference.max_call(5, 100)

    def seconds(count: int) -> float:
        option = ja.Option(call.payoff, ja.Bermudan(maturity=3, dates=count))
        return timed(lambda: ja.bracket(option, model, key=jax.random.key(config.seed)))[1]

    seconds(9)
    pairs = [[seconds(count), seconds(count)] for count in (10, 11, 12)]
    return dict(zip(("ours", "peer"), np.sum(pairs, axis=0), strict=True))


def loop(config: Config) -> dict[str, Any]:
    """1,000 puts, with their objects, against QuantLib's accurate scheme."""
    import _quantlib
    import QuantLib as ql

    book = _one_asset.random_book(1000, config.seed)
    rows = np.column_stack([book[x] for x in ("maturity", "spot", "rate", "vol")]).tolist()

    def ours(maturity: float, spot: float, rate: float, vol: float) -> float:
        option = ja.Option(ja.Put(strike=100.0), ja.American(maturity=maturity))
        return float(ja.price(option, ja.BlackScholes(spot=spot, rate=rate, vol=vol)))

    def peer(maturity: float, *market: float) -> float:
        option, scheme = (
            _quantlib.american("put", 100, maturity),
            ql.QdFpAmericanEngine.accurateScheme(),
        )
        option.setPricingEngine(ql.QdFpAmericanEngine(_quantlib.process(*market), scheme))
        return option.NPV()

    tasks = [lambda f=f: [f(*row) for row in rows] for f in (ours, peer)]
    seconds = np.median([[timed(task)[1] for task in tasks] for _ in range(8)][1:], axis=0)
    return dict(zip(("ours", "peer"), seconds, strict=True))


def first(function: Callable[..., Any], *given: float) -> dict[str, Any]:
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
    return {"ours": timed(lambda: function(*given, put, stock))[1]}


def book(config: Config) -> dict[str, Any]:
    """100,000 options, warm. Both packages take turns in one process, so they share its drift."""
    options, functions = _one_asset.random_book(100_000, config.seed), [ja.price_book]
    exact = ja.price_book(**options, engine=ja.IntegralEquation("precise"))["price"]
    if config.peer:
        sys.path.insert(0, str(config.peer))
        for name in [name for name in sys.modules if name.startswith(ja.__name__)]:
            del sys.modules[name]
        functions.append(importlib.import_module(ja.__name__).price_book)
    tasks = [functools.partial(function, **options) for function in functions]
    errors = [float(np.sqrt(np.mean((task()["price"] - exact) ** 2))) for task in tasks]
    # Whichever goes first is a little slower, so they swap places in each round.
    rounds = [[timed(task)[1] for task in tasks[::way]][::way] for way in (1, -1) * 15]
    seconds = np.median(rounds, axis=0)
    return dict(zip(("ours", "peer"), seconds, strict=False)) | {"errors": errors}


def engines(config: Config) -> dict[str, Any]:
    """One put by each named engine, warm: the geometric mean of their times."""
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
    named = (ja.IntegralEquation("precise"), ja.FiniteDifference(), ja.BinomialTree())
    seconds = [timed_warm(functools.partial(ja.price, put, stock, x), 101)[1] for x in named]
    return {"ours": statistics.geometric_mean(seconds)}


def chaos(config: Config) -> dict[str, Any]:
    """The published fit on 40 assets."""
    warnings.simplefilter("ignore", ja.SmallSampleWarning)
    contract = _reference.geometric_put(_reference.rows("bermudan_geometric_put")[5])
    method = ja.WienerChaos(degree=2, descent="polyak", paths=200_000)
    return {"ours": timed(lambda: method.fit(*contract, key=jax.random.key(config.seed)))[1]}


TASKS = {
    **{task.__name__: task for task in (dates, loop, book, engines, chaos)},
    "greeks": lambda _: first(ja.greeks),
    "implied_vol": lambda _: first(ja.implied_vol, 9.0),
}


def one_round(config: Config, task: str) -> dict[str, Any]:
    command = [__file__, "--child", "--tasks", task, "--seed", str(config.seed)]
    found = _processes.run(command + [f"--peer={config.peer}"] * bool(config.peer))[2]
    if "peer" not in found and config.peer:
        found["peer"] = _processes.run(command, checkout=config.peer)[2]["ours"]
    return found


def main(config: Config) -> None:
    if config.child:
        return print(json.dumps(TASKS[config.tasks[0]](config)))
    table, config = [], dataclasses.replace(config, peer=config.peer and config.peer.resolve())
    for task in config.tasks:
        rounds = [one_round(config, task) for _ in range(config.rounds)]
        row = {"task": task, "seconds": f"{statistics.median(x['ours'] for x in rounds):.3g}"}
        ratios = sorted(x["ours"] / x["peer"] for x in rounds if "peer" in x)
        row["ratio"] = f"{statistics.median(ratios):.2f}" if ratios else ""
        row["range"] = f"{ratios[0]:.2f} to {ratios[-1]:.2f}" if ratios else ""
        errors = rounds[0].get("errors", [])
        table.append(row | {"RMS error": " against ".join(f"{x:.2e}" for x in errors)})
    write_table(config, "first_calls", table)


if __name__ == "__main__":
    main(configure(Config, tasks=("implied_vol",), rounds=1))
