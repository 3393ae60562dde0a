"""Bermudan swaptions beside QuantLib's lattices, and with three factors, which they cannot take."""

import dataclasses
from typing import Any

import _reference
import _stopping
import jax
import numpy as np
import QuantLib as ql
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    rows: tuple[int, ...] = (1, 6)
    """Of bermudan_swaption.csv."""
    three_factors: bool = True


def by_quantlib(row: dict[str, Any]) -> float:
    """Finite differences. On this calendar and day count, each period is exactly as in the row."""
    today, days, calendar = ql.Date(15, 1, 2025), ql.SimpleDayCounter(), ql.NullCalendar()
    ql.Settings.instance().evaluationDate = today
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, row["rate"], days))
    months = np.arange(12 * row["start"], 12 * row["end"] + 1, 12 * row["period"])
    dates = [today + ql.Period(int(month), ql.Months) for month in months]
    tenor, schedule = ql.Period(int(12 * row["period"]), ql.Months), ql.Schedule(dates)
    index = ql.IborIndex(
        "", tenor, 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, curve
    )
    side = ql.Swap.Payer if row["side"] == "payer" else ql.Swap.Receiver
    swap = ql.VanillaSwap(side, 100, schedule, row["fixed_rate"], days, schedule, index, 0, days)
    option = ql.Swaption(swap, ql.BermudanExercise(dates[:-1]))
    if isinstance(row["vol"], float):
        model = ql.HullWhite(curve, row["reversion"], row["vol"])
        option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 400, 400))
    else:
        (a, b), (sigma, eta) = row["reversion"], row["vol"]
        model = ql.G2(curve, a, sigma, b, eta, row["correlation"])
        option.setPricingEngine(ql.FdG2SwaptionEngine(model, 200, 150, 150))
    return option.NPV()


def bracketed(name: str, contract: _reference.Contract, key: Any) -> dict[str, Any]:
    (result, cold), (_, warm) = (timed(lambda: ja.bracket(*contract, key=key)) for _ in range(2))
    low, high = result.interval()
    return {
        "contract": name,
        "95% interval": f"[{low:.5f}, {high:.5f}]",
        "width": f"{(high - low) / result.price:.3%}",
        "first call, s": round(cold, 1),
        "again, s": round(warm, 2),
    }


def main(config: Config) -> None:
    table, key, listed = [], jax.random.key(config.seed), _reference.rows("bermudan_swaption")
    for row in (listed[number] for number in config.rows):
        ours = bracketed(f"{np.size(row['vol'])}-factor", _stopping.swaption(row), key)
        price, seconds = timed(lambda row=row: by_quantlib(row))
        table.append(ours | {"peer": f"QuantLib, {price:.5f}", "peer, s": round(seconds, 2)})
    if config.three_factors:
        option, model = _stopping.swaption(listed[1] | _stopping.THREE)
        table.append(bracketed("3-factor", (option, model), key) | {"peer": "", "peer, s": ""})
        european = ja.Option(option.payoff, ja.European(maturity=1))
        price, seconds = timed(
            lambda: _stopping.european_swaption(0.04, range(1, 7), **_stopping.THREE)
        )
        peer = {"peer": f"quadrature, {price:.5f}", "peer, s": round(seconds, 2)}
        table.append(bracketed("3-factor, one date", (european, model), key) | peer)
    write_table(config, "swaption_peers", table)


if __name__ == "__main__":
    main(configure(Config, rows=(1,), three_factors=False))
