"""Default brackets, each from a cold start: American options, cheap ones, and other problems.

Times are in units of QuantLib's five-asset max-call, which is timed between them.
"""

import dataclasses
import json
from typing import Literal

import _own_term_sheets
import _processes
import _reference
import _smiles
import _stopping
import _term_sheets
import jax
from _harness import BaseConfig, configure, write_table

import jaxopt_amer as ja

Cases = dict[str, tuple[_reference.Contract, float | None, float]]


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    table: Literal[
        "tabulated",
        "max-calls",
        "cheap",
        "stopping",
        "term-sheets",
        "own",
        "rewritten",
        "local-vol",
    ] = "tabulated"
    only: str | None = None
    """Bracket just this contract, in this process, and print JSON."""
    names: tuple[str, ...] = ()
    """The contracts of the table; by default all."""
    tolerance: float = 1e-3
    max_paths: int | None = None


def max_calls() -> Cases:
    cases: Cases = {}
    for spot in (90, 100, 110):
        option, model = _reference.max_call(5, spot)
        american = ja.Option(option.payoff, ja.American(maturity=3))
        cases[f"five-asset max-call, spot {spot}"] = (american, model), None, 0
    return cases


def cheap() -> Cases:
    def stock(vol: float, dividend_yield: float = 0.0) -> ja.BlackScholes:
        return ja.BlackScholes(spot=100, rate=0.05, vol=vol, dividend_yield=dividend_yield)

    basket = ja.BlackScholes(spot=[100] * 5, rate=0.05, vol=0.25, correlation=0.3)
    heston = _reference.any_time_contracts()["Heston put, spot 100"][0][1]
    terms = {
        "put at 67, vol 0.2": (ja.Put(strike=67), 50, stock(0.2)),
        "put at 38.5, vol 0.4": (ja.Put(strike=38.5), 50, stock(0.4)),
        "call at 150, yield 0.06": (ja.Call(strike=150), 40, stock(0.2, 0.06)),
        "put at 73.5 on the mean of 5": (ja.Put(strike=73.5, on=ja.Mean()), 50, basket),
        "call at 160 on the maximum of 5": (
            ja.Call(strike=160, on=ja.Maximum()),
            40,
            _reference.max_call(5, 100)[1],
        ),
        "Heston put at 55": (ja.Put(strike=55), 50, heston),
    }
    # By backward convolution on 160,001 nodes. The one-asset grid errs by 3e-5 here.
    prices = dict(zip(terms, (0.0690781, 0.046612, 0.160153), strict=False))
    cases: Cases = {}
    for name, (payoff, dates, model) in terms.items():
        option = ja.Option(payoff, ja.Bermudan(maturity=1, dates=dates))
        cases[name] = (option, model), prices.get(name), 1e-7
    return cases


def cases_of(config: Config) -> Cases:
    if config.table == "tabulated":
        return dict(_reference.any_time_contracts())
    if config.table == "stopping":
        return dict(_stopping.tabulated())
    if config.table == "term-sheets":
        return _term_sheets.tabulated()
    if config.table == "own":
        return _own_term_sheets.tabulated() | _term_sheets.on_five_assets()
    if config.table == "local-vol":
        return _smiles.tabulated()
    if config.table == "rewritten":
        return _term_sheets.rewritten()
    return max_calls() if config.table == "max-calls" else cheap()


def report_one(config: Config, contract: _reference.Contract) -> None:
    settings = {"tolerance": config.tolerance, "max_paths": config.max_paths}
    result = ja.bracket(*contract, key=jax.random.key(config.seed), **settings)
    intervals = [[float(end) for end in result.interval(level)] for level in (0.95, 0.999)]
    print(json.dumps({"intervals": intervals, "dates": len(result.times) - 1}))


def main(config: Config) -> None:
    cases, rows = cases_of(config), []
    if config.only is not None:
        return report_one(config, cases[config.only][0])
    flags = ["--table", config.table, "--tolerance", str(config.tolerance)]
    flags += ["--max-paths", str(config.max_paths)]
    runs = _processes.each_cold(__file__, config, config.names or cases, flags)
    for name, units, megabytes, found in runs:
        (low, high), (wide_low, wide_high) = found["intervals"]
        _, price, accuracy = cases[name]
        is_held = price is not None and wide_low - accuracy <= price <= wide_high + accuracy
        rows.append(
            {
                "contract": name,
                "price": "" if price is None else price,
                "95% interval": f"[{low:.6g}, {high:.6g}]",
                "width": f"{2 * (high - low) / (high + low):.3%}",
                "in the 99.9% interval": "" if price is None else "yes" if is_held else "no",
                "dates": found["dates"],
                "units": units,
                "peak MB": megabytes,
            }
        )
    write_table(config, f"cold_{config.table}" + "_raised" * bool(config.max_paths), rows)


if __name__ == "__main__":
    main(configure(Config, names=("put at 100",), tolerance=0.05))
