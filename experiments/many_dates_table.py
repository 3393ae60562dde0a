"""The calls of Haugh and Kogan (2004) on up to 99 dates, beside their 95% intervals."""

import dataclasses
import functools
from typing import Any

import _reference
import jax
import numpy as np
from _harness import BaseConfig, configure, timed, write_table

import jaxopt_amer as ja

_REACH = 1.96


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    most: int | None = None
    """Stop after this many rows."""
    share: float = 0.85
    """The tolerance, as a share of the published width."""


def contract(row: dict[str, Any], assets: int, on: Any, **changes: float) -> _reference.Contract:
    market = {name: row[name] for name in ("rate", "vol", "dividend_yield")} | changes
    schedule = ja.Bermudan(maturity=row["maturity"], dates=row["dates"])
    model = ja.BlackScholes(spot=np.full(assets, row["spot"]), **market)
    return ja.Option(ja.Call(strike=100, on=on), schedule), model


def exact(row: dict[str, Any]) -> str:
    """A geometric mean's price, by the one asset that it equals."""
    if row["on"] != "geometric":
        return ""
    variance = row["vol"] ** 2 / row["assets"]
    dividend_yield = row["dividend_yield"] + (row["vol"] ** 2 - variance) / 2
    return (
        f"{ja.price(*contract(row, 1, None, vol=variance**0.5, dividend_yield=dividend_yield)):.4f}"
    )


def main(config: Config) -> None:
    rows, key = [], jax.random.key(config.seed)
    for row in _reference.rows("many_dates_published")[: config.most]:
        first = row["lower"] - _REACH * row["lower_stderr"]
        last = row["upper"] + _REACH * row["upper_stderr"]
        terms = contract(row, int(row["assets"]), _reference.STATISTICS[row["on"]]())
        tolerance = config.share * (last - first) / last
        result, seconds = timed(functools.partial(ja.bracket, *terms, key=key, tolerance=tolerance))
        low, high = map(float, result.interval())
        rows.append(
            {name: row[name] for name in ("on", "assets", "dates", "spot")}
            | {
                "ours": f"[{low:.4f}, {high:.4f}]",
                "published": f"[{first:.4f}, {last:.4f}]",
                "exact": exact(row),
                "width ratio": round((high - low) / (last - first), 2),
                "overlaps": "yes" if low <= last and high >= first else "no",
                "seconds": round(seconds, 1),
            }
        )
    write_table(config, "many_dates_table", rows)


if __name__ == "__main__":
    main(configure(Config, most=1, share=5))
