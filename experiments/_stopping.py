"""Swing rights, swaptions, jumps and notes: the tabulated contracts, and prices by quadrature."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from _reference import PAYOFFS, Contract, rows
from scipy.signal import fftconvolve
from scipy.stats import norm

import jaxopt_amer as ja

# For one to five rights, by quadrature. The problem is Hinz and Yee's.
MEAN_REVERTING = (3.2595, 6.0947, 8.6912, 11.1221, 13.4267)
THREE = {
    "rate": 0.04,
    "reversion": [0.8, 0.2, 0.02],
    "vol": [0.01, 0.012, 0.008],
    "correlation": np.array([[1, -0.6, 0.2], [-0.6, 1, -0.4], [0.2, -0.4, 1]]),
}
Case = tuple[Contract, float, float]


class Reverting(ja.Model):
    def start(self) -> Any:
        return jnp.zeros(1)

    def step(self, state: Any, normals: Any, start: Any, end: Any) -> Any:
        return 0.1 * state + 0.5 * normals

    def discount(self, time: Any) -> Any:
        return jnp.ones_like(time)

    @property
    def exact(self) -> bool:
        return True


def _picked(row: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: row[name] for name in names.split()}


def swing(row: dict[str, Any]) -> Contract:
    wait = row["wait"] * row["maturity"] / row["dates"] if row["rights"] > 1 else None
    dates = ja.Bermudan(**_picked(row, "maturity dates"))
    option = ja.Option(
        PAYOFFS[row["type"]](strike=row["strike"]), dates, rights=row["rights"], wait=wait
    )
    return option, ja.BlackScholes(**_picked(row, "spot rate vol dividend_yield"))


def swaption(row: dict[str, Any]) -> Contract:
    times = np.arange(row["start"], row["end"] + row["period"] / 2, row["period"])
    payoff = ja.Swaption(fixed_rate=row["fixed_rate"], times=times, payer=row["side"] == "payer")
    model = ja.HullWhite(**_picked(row, "rate reversion vol correlation"))
    return ja.Option(payoff, ja.Bermudan(times=times[:-1])), model


def jumping(row: dict[str, Any]) -> Contract:
    market = dict(row)
    kind, strike, maturity, dates, _ = map(
        market.pop, ["type", "strike", "maturity", "dates", "price"]
    )
    exercise = (
        ja.American(maturity=maturity)
        if dates == "any"
        else ja.Bermudan(maturity=maturity, dates=dates)
    )
    model = ja.Merton if "vol" in market else ja.Bates
    return ja.Option(PAYOFFS[kind](strike=strike), exercise), model(**market)


def note(row: dict[str, Any]) -> Contract:
    payoff = ja.CallableNote(**_picked(row, "coupon strike barrier watches"))
    times = np.arange(1, row["dates"] + 1) * row["maturity"] / row["dates"]
    model = ja.BlackScholes(**_picked(row, "spot rate vol dividend_yield"))
    return ja.Option(payoff, ja.Bermudan(times=times)), model


def published_note(row: dict[str, Any]) -> Contract:
    """That of Becker, Cheridito and Jentzen."""
    payoff = ja.CallableNote(coupon=7 / 12, strike=100, barrier=70, watches=252)
    model = ja.BlackScholes(
        spot=np.full(int(row["assets"]), 100),
        rate=0,
        vol=0.2,
        correlation=row["correlation"],
        dividends=ja.ProportionalDividends(times=[0.5], fractions=[0.05]),
    )
    return ja.Option(payoff, ja.Bermudan(times=np.arange(1, 13) / 12)), model


@functools.cache
def tabulated() -> dict[str, Case]:
    """Each contract, its price, and the accuracy of that."""
    tables = {
        "swing": (swing, "{type} at {strike:g}, {rights:g} rights", 0),
        "bermudan_swaption": (swaption, "{side} at {fixed_rate:g}, to {end:g}, vol {vol}", 2e-4),
        "merton": (jumping, "{type}, spot {spot:g}, intensity {intensity:g}, dates {dates}", 3e-4),
        "bermudan_bates": (jumping, "{type}", 2e-3),
        "callable_note": (note, "barrier {barrier:g}", 2e-4),
    }
    cases = {
        f"{table.removeprefix('bermudan_').replace('_', ' ')}: {name.format(**row)}".replace(
            ".0,", ","
        ).removesuffix(".0"): (
            make(row),
            row["price"],
            accuracy or 1e-6 * row["price"],
        )
        for table, (make, name, accuracy) in tables.items()
        for row in rows(table)
    }
    reward, dates = ja.Reward(lambda z, _: jnp.exp(z[0])), ja.Bermudan(maturity=1, dates=100)
    for rights, price in enumerate(MEAN_REVERTING, 1):
        contract = (ja.Option(reward, dates, rights=rights), Reverting())
        cases[f"mean-reverting swing: {rights} rights"] = contract, price, 1e-3
    return cases


def convolved_reward(
    stop: Callable[..., Any],
    flow: Callable[..., Any],
    times: list[float],
    market: tuple[float, float, float],
    rights: int = 1,
    wait: float = 0.0,
) -> float:
    """A `Reward` on one asset with that spot, rate and vol, by backward convolution.

    `times` begin after today. A state is the rights left and the time of the last exercise.
    """
    (spot, rate, vol), logs = market, np.linspace(-4, 4, 2**14 + 1)
    prices, knots = spot * np.exp(logs)[None], [0, *times]

    @functools.cache
    def held(date: int, left: int, used: float) -> Any:
        if left == 0 or date == len(times):
            return np.zeros_like(logs) - 1e9 * left
        time, step = knots[date + 1], knots[date + 1] - knots[date]
        value = held(date + 1, left, used)
        if time >= used + wait - 1e-9:
            value = np.maximum(value, stop(prices, time) + held(date + 1, left - 1, time))
        weights = norm.pdf(logs, (rate - vol**2 / 2) * step, vol * step**0.5)
        weights *= np.exp(-rate * step) / weights.sum()
        return fftconvolve(value + flow(prices, time), weights[::-1], "same")

    return float(held(0, rights, -np.inf)[len(logs) // 2])


def european_swaption(
    fixed_rate: float, times: Any, rate: float, reversion: Any, vol: Any, correlation: Any
) -> float:
    """A payer's, on a flat curve, by quadrature under the measure of the bond to its expiry."""
    speeds, expiry, ends = np.asarray(reversion), times[0], np.asarray(times[1:])
    sums = speeds[:, None] + speeds
    covariance = np.outer(vol, vol) * correlation * -np.expm1(-sums * expiry) / sums
    loads = -np.expm1(-speeds * (ends[:, None] - expiry)) / speeds @ np.linalg.cholesky(covariance)
    coupons = fixed_rate * np.diff(times) + (ends == ends[-1])
    # The payoff bends along one direction, which gets a fine grid. The others get Gauss's nodes.
    loads = loads @ np.linalg.svd((coupons @ loads)[None])[2].T
    line, (nodes, weights) = np.linspace(-8, 8, 4001), np.polynomial.hermite_e.hermegauss(7)
    others = len(speeds) - 1
    points = np.stack(np.meshgrid(line, *[nodes] * others)).reshape(len(speeds), -1)
    chances = np.prod(np.meshgrid(norm.pdf(line), *[weights] * others), axis=0).ravel()
    drifts = -rate * (ends - expiry) - (loads**2).sum(axis=1) / 2
    swaps = 1 - coupons @ np.exp(drifts[:, None] - loads @ points)
    return float(100 * np.exp(-rate * expiry) * np.average(np.maximum(swaps, 0), weights=chances))
