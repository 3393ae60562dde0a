"""Delta and gamma against quadrature, their cost, and the guard's false alarms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import _reference
import jax
import jax.numpy as jnp
import numpy as np
from _harness import BaseConfig, configure, timed, timed_warm, write_table
from _own_parts import Jumping, Waits

import jaxopt_amer as ja

PUT = ja.Put(strike=100.0)
ONE_ASSET = {
    "put": (PUT, lambda price: 100 - price, 0),
    "put, out at 70": (ja.KnockOut(PUT, lower=70.0), lambda price: 100 - price, 70),
    "put, out at 85": (ja.KnockOut(PUT, lower=85.0), lambda price: 100 - price, 85),
    "digital under 90": (lambda prices: 1.0 * (prices[0] < 90), lambda price: price < 90, 0),
}


@dataclasses.dataclass(frozen=True)
class Config(BaseConfig):
    dates: tuple[int, ...] = (4, 12, 50)
    row: int = 2
    """Of bermudan_geometric_put.csv."""
    seeds: int = 100
    max_paths: int | None = None
    contracts: int | None = None
    """How many of each table's contracts to take."""


def stock(spot: Any = 100.0) -> ja.BlackScholes:
    return ja.BlackScholes(spot=spot, rate=0.07, vol=0.3)


def compared(found: Any, exact: dict[str, Any]) -> dict[str, Any]:
    """Over several assets, the worst."""
    row = {}
    for name, truth in exact.items():
        greek = getattr(found, name)
        miss = np.abs(greek.value - truth)
        row[name] = float(np.mean(truth))
        row[f"{name} error"] = f"{np.max(miss / np.abs(truth)):.2%}"
        row[f"{name}, in stderrs"] = round(float(np.max(miss / greek.stderr)), 1)
    return row


def one_asset_rows(config: Config) -> list[dict[str, Any]]:
    rows, given = [], {"key": jax.random.key(config.seed), "max_paths": config.max_paths}
    for name, (payoff, pays, lower) in list(ONE_ASSET.items())[: config.contracts]:
        for dates in config.dates:
            option = ja.Option(payoff, ja.Bermudan(maturity=1.0, dates=dates))
            fitted = (ja.ValueNetwork().fit(option, stock(), key=given["key"]), option, stock())
            found, seconds = timed(lambda fitted=fitted: ja.sensitivities(*fitted, **given))
            exact = _reference.convolved_greeks(pays, stock(), 1.0, dates, lower)
            del exact["price"]
            figures = compared(found, exact) | {"seconds": round(seconds, 1)}
            rows.append({"contract": name, "dates": dates} | figures)
    return rows


def geometric_row(config: Config) -> dict[str, Any]:
    row, key = _reference.rows("bermudan_geometric_put")[config.row], jax.random.key(config.seed)
    option, model = _reference.geometric_put(row)
    fitted = (ja.ValueNetwork().fit(option, model, key=key), option, model)
    found, seconds = timed_warm(
        lambda: ja.sensitivities(*fitted, key=key, max_paths=config.max_paths), 5
    )
    bound_seconds = timed_warm(lambda: ja.lower_bound(*fitted, key=key), 5)[1]
    terms = {"strike": row["strike"], "maturity": row["maturity"], "dates": int(row["dates"])}
    exact = _reference.geometric_greeks(model, **terms)
    figures = compared(found, {"delta": exact["delta"], "gamma": np.diag(exact["cross_gamma"])})
    cost = {"seconds": round(seconds, 2), "in lower bounds": round(seconds / bound_seconds, 1)}
    return {"assets": model.assets} | figures | cost


def audited_prices() -> dict[str, Callable[[Any, Any], Any]]:
    """Prices whose paths do not jump in the spot, though their code leaves that open."""
    dates = ja.Bermudan(maturity=1.0, dates=4)
    put = ja.Option(PUT, dates)
    own = ja.Option(lambda prices: jnp.where(prices[0] < 100, 100 - prices[0], 0), dates)
    policy = ja.LongstaffSchwartz().fit(own, stock(), key=jax.random.key(0))
    european = ja.Option(PUT, ja.European(maturity=1.0))
    square = ja.Option(lambda prices: prices[0] ** 2, european.exercise)

    def bound(policy: Any, option: ja.Option, model: Callable[[Any], Any]) -> Any:
        return lambda spot, key: (
            ja.lower_bound(policy, option, model(spot), key=key, paths=20_000).value
        )

    def kinked_vol(spot: Any) -> ja.Diffusion:
        return ja.Diffusion(
            spot=spot,
            drift=lambda p, _: 0 * p,
            diffusion=lambda p, _: jnp.where(p < 90, 27, 0.3 * p),
        )

    def followed(spot: Any, key: Any) -> Any:
        boundary = ja.ConstantBoundary(level=82.0)
        return ja.boundary_value(boundary, put, stock(spot), key=key, paths=20_000).value

    return {
        "a put written with where": bound(policy, own, stock),
        "a diffusion with a kinked vol": bound(Waits(), european, kinked_vol),
        "a jump model's delta": bound(Waits(), european, lambda spot: Jumping(spot, 1.0)),
        "a boundary on dates": followed,
        "the gamma of a square": jax.grad(bound(Waits(), square, stock)),
    }


def alarm_rows(config: Config) -> list[dict[str, Any]]:
    rows, keys = [], jax.random.split(jax.random.key(config.seed), config.seeds)
    for name, price in list(audited_prices().items())[: config.contracts]:
        slope = jax.jit(jax.grad(price))
        alarms = sum(bool(jnp.isnan(slope(100.0, key))) for key in keys)
        rows.append({"derivative in the spot": name, "seeds": config.seeds, "alarms": alarms})
    return rows


def main(config: Config) -> None:
    write_table(config, "greeks_many_assets", [geometric_row(config)])
    write_table(config, "greeks_one_asset", one_asset_rows(config))
    write_table(config, "greeks_false_alarms", alarm_rows(config))


if __name__ == "__main__":
    main(configure(Config, dates=(4,), row=1, seeds=2, max_paths=4096, contracts=1))
