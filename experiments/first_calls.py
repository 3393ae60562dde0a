"""What a user waits for in a new process, beside QuantLib or another checkout such as a release."""

import dataclasses
import json
import statistics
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
    tasks: tuple[str, ...] = ("dates", "loop", "greeks", "implied_vol", "book", "chaos")
    peer: Path | None = None
    """The checkout for the last four tasks to be compared with."""
    rounds: int = 3
    child: bool = False
    """Do the one task in this process, and print JSON."""


def dates(seed: int) -> dict[str, Any]:
    """The first bracket on 10, 11 and 12 dates after one on 9, against its own warm time."""
    call, model = _reference.max_call(5, 100)

    def seconds(count: int) -> float:
        option = ja.Option(call.payoff, ja.Bermudan(maturity=3, dates=count))
        return timed(lambda: ja.bracket(option, model, key=jax.random.key(seed)))[1]

    seconds(9)
    pairs = [[seconds(count), seconds(count)] for count in (10, 11, 12)]
    return dict(zip(("ours", "peer"), np.sum(pairs, axis=0), strict=True))


def loop(seed: int) -> dict[str, Any]:
    """1,000 puts, with their objects, against QuantLib's accurate scheme."""
    import _quantlib
    import QuantLib as ql

    book = _one_asset.random_book(1000, seed)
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

    return {f.__name__: timed_warm(lambda f=f: [f(*row) for row in rows])[1] for f in (ours, peer)}


def first(function: Callable[..., Any], *given: float) -> dict[str, Any]:
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
    return {"ours": timed(lambda: function(*given, put, stock))[1]}


def book(seed: int) -> dict[str, Any]:
    """100,000 options, warm."""
    options = _one_asset.random_book(100_000, seed)
    found, seconds = timed_warm(lambda: ja.price_book(**options)["price"], 21)
    exact = ja.price_book(**options, engine=ja.IntegralEquation("precise"))["price"]
    return {"ours": seconds, "error": float(np.sqrt(np.mean((found - exact) ** 2)))}


def chaos(seed: int) -> dict[str, Any]:
    """The published fit on 40 assets."""
    warnings.simplefilter("ignore", ja.SmallSampleWarning)
    contract = _reference.geometric_put(_reference.rows("bermudan_geometric_put")[5])
    method = ja.WienerChaos(degree=2, descent="polyak", paths=200_000)
    return {"ours": timed(lambda: method.fit(*contract, key=jax.random.key(seed)))[1]}


TASKS = {
    **{task.__name__: task for task in (dates, loop, book, chaos)},
    "greeks": lambda _: first(ja.greeks),
    "implied_vol": lambda _: first(ja.implied_vol, 9.0),
}


def one_round(config: Config, task: str) -> dict[str, Any]:
    command = [__file__, "--child", "--tasks", task, "--seed", str(config.seed)]
    found = _processes.run(command)[2]
    if "peer" not in found and config.peer:
        other = _processes.run(command, checkout=config.peer.resolve())[2]
        found |= {"peer": other["ours"], "peer's error": other.get("error")}
    return found


def main(config: Config) -> None:
    if config.child:
        return print(json.dumps(TASKS[config.tasks[0]](config.seed)))
    table = []
    for task in config.tasks:
        rounds = [one_round(config, task) for _ in range(config.rounds)]
        row = {"task": task, "seconds": f"{statistics.median(x['ours'] for x in rounds):.3g}"}
        ratios = sorted(x["ours"] / x["peer"] for x in rounds if "peer" in x)
        row["ratio"] = f"{statistics.median(ratios):.2f}" if ratios else ""
        row["range"] = f"{ratios[0]:.2f} to {ratios[-1]:.2f}" if ratios else ""
        errors = filter(None, map(rounds[0].get, ("error", "peer's error")))
        table.append(row | {"RMS error": " against ".join(f"{x:.2e}" for x in errors)})
    write_table(config, "first_calls", table)


if __name__ == "__main__":
    main(configure(Config, tasks=("implied_vol",), rounds=1))
