"""The reference tables in tests/data, and the contracts that they describe."""

import csv
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.signal import fftconvolve

import jaxopt_amer as ja

DATA = Path(__file__).parents[1] / "tests" / "data"
PAYOFFS = {"put": ja.Put, "call": ja.Call}
STATISTICS = {
    "maximum": ja.Maximum,
    "minimum": ja.Minimum,
    "mean": ja.Mean,
    "geometric": ja.GeometricMean,
    "spread": ja.Spread,
}
HESTON_INPUTS = (
    "spot",
    "rate",
    "variance",
    "reversion",
    "long_variance",
    "vol_of_vol",
    "correlation",
)
# By spot: finite differences of Longstaff and Schwartz (2001), table 3, good to about 0.03.
ASIAN_PRICES = {80: 1.108, 90: 3.710, 100: 8.658, 110: 15.717, 120: 23.811}
Contract = tuple[ja.Option, ja.Model]


def rows(table: str) -> list[dict[str, Any]]:
    """A table's rows. A numeric cell becomes a float, and one with spaces a list of floats."""
    with open(DATA / f"{table}.csv", newline="") as file:
        return [{name: _cell(text) for name, text in row.items()} for row in csv.DictReader(file)]


def max_call(assets: int, spot: float, vols: str = "equal") -> Contract:
    """The max-call of Becker, Cheridito and Jentzen."""
    assets, vol = int(assets), 0.2
    if vols == "unequal":
        number = np.arange(1, assets + 1)
        vol = np.linspace(0.08, 0.4, assets) if assets <= 5 else 0.1 + number / (2 * assets)
    option = ja.Option(ja.Call(strike=100, on=ja.Maximum()), ja.Bermudan(maturity=3, dates=9))
    spots = np.full(assets, spot)
    return option, ja.BlackScholes(spot=spots, rate=0.05, vol=vol, dividend_yield=0.1)


def basket_put(dates: int, spot: float) -> Contract:
    """Lelong's put on the mean of five assets."""
    option = ja.Option(ja.Put(strike=100, on=ja.Mean()), ja.Bermudan(maturity=3, dates=dates))
    return option, ja.BlackScholes(spot=np.full(5, spot), rate=0.05, vol=0.2)


def bermudan_put(row: dict[str, Any]) -> Contract:
    option = ja.Option(ja.Put(strike=row["strike"]), _schedule(row))
    return option, ja.BlackScholes(spot=row["spot"], rate=row["rate"], vol=row["vol"])


def geometric_put(row: dict[str, Any]) -> Contract:
    option = ja.Option(ja.Put(strike=row["strike"], on=ja.GeometricMean()), _schedule(row))
    market = {name: row[name] for name in ("rate", "vol", "correlation")}
    return option, ja.BlackScholes(spot=np.full(int(row["assets"]), row["spot"]), **market)


def two_assets(row: dict[str, Any]) -> Contract:
    payoff = PAYOFFS[row["type"]](strike=row["strike"], on=STATISTICS[row["on"]]())
    market = {name: row[name] for name in ("spot", "rate", "vol", "dividend_yield", "correlation")}
    return ja.Option(payoff, _schedule(row)), ja.BlackScholes(**market)


def _schedule(row: dict[str, Any]) -> ja.Bermudan:
    return ja.Bermudan(maturity=row["maturity"], dates=row["dates"])


def _cell(text: str) -> Any:
    try:
        numbers = [float(part) for part in text.split()]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0] if numbers else None


def heston_put(row: dict[str, Any], **changes: Any) -> Contract:
    market = {name: row[name] for name in HESTON_INPUTS}
    return ja.Option(ja.Put(strike=row["strike"]), _schedule(row)), ja.Heston(**market | changes)


def asian_call(spot: float) -> Contract:
    """The American call on an average of Longstaff and Schwartz (2001), table 3."""
    call = ja.Call(strike=100, on=ja.RunningAverage(elapsed=0.25, so_far=100))
    option = ja.Option(call, ja.American(maturity=2, start=0.25))
    return option, ja.BlackScholes(spot=spot, rate=0.06, vol=0.2)


def geometric_reduction(
    row: dict[str, Any], spot: Any, vol: Any, rate: Any, correlation: Any
) -> Any:
    """The geometric put's price from a fine grid, as the one-asset put that it equals."""
    covariance = jnp.where(np.eye(len(spot)), 1, correlation) * vol * vol[:, None]
    variance = covariance.mean()
    stock = ja.BlackScholes(
        spot=jnp.exp(jnp.log(spot).mean()),
        rate=rate,
        vol=jnp.sqrt(variance),
        dividend_yield=((vol**2).mean() - variance) / 2,
    )
    return ja.price(ja.Option(ja.Put(strike=row["strike"]), _schedule(row)), stock)


def any_time_contracts() -> dict[str, tuple[Contract, float, float]]:
    """By name, each tabulated American option, with its price and the accuracy of that."""
    found = {}
    for row in rows("american_any_time"):
        on = None if row["on"] == "one" else STATISTICS[row["on"]]()
        market = {name: row[name] for name in ("rate", "vol", "dividend_yield", "correlation")}
        spots = np.broadcast_to(row["spot"], int(row["assets"]))
        model = ja.BlackScholes(spot=spots if on else row["spot"], **market)
        written_on = f"on {row['on']} of {len(spots)}" if on else f"at {row['strike']:g}"
        accuracy = 3e-4 if row["on"] in ("maximum", "minimum", "mean") else 1e-5
        found[f"{row['type']} {written_on}"] = (_american(row, on), model), row["price"], accuracy
    for row in rows("american_cash_dividends"):
        times, amounts = (np.atleast_1d(row[f"dividend_{part}"]) for part in ("times", "amounts"))
        market = {name: row[name] for name in ("spot", "rate", "vol", "dividend_yield")}
        model = ja.BlackScholes(**market, dividends=ja.CashDividends(times=times, amounts=amounts))
        name = f"{row['type']} at {row['strike']:g}, dividends {len(times)} × {amounts[0]:g}"
        found[name] = (_american(row), model), row["price"], 5e-6 * row["strike"]
    heston = [(row, row["price"], 2e-3) for row in rows("american_heston")]
    heston += [(row, row["published_american"], 2e-4) for row in rows("bermudan_heston_put")]
    for row, *price in heston:
        model = ja.Heston(**{name: row[name] for name in HESTON_INPUTS})
        found[f"Heston put, spot {row['spot']:g}"] = (_american(row), model), *price
    return found


def _american(row: dict[str, Any], on: Any = None) -> ja.Option:
    payoff = PAYOFFS[row.get("type", "put")](strike=row["strike"], on=on)
    return ja.Option(payoff, ja.American(maturity=row["maturity"]))


def convolved_greeks(
    pays: Any, model: ja.BlackScholes, maturity: float, dates: int, lower: float = 0.0
) -> dict[str, float]:
    """The price, delta and gamma of `pays(prices)` on even dates after today, by quadrature.

    It is knocked out at or below `lower`. The cells are so small that a jump may lie anywhere.
    """
    spot, rate, vol = float(model.spot), float(model.rate), float(model.vol)  # pyright: ignore
    step, logs = maturity / dates, np.linspace(-8, 8, 2**18 + 1) * vol * maturity**0.5
    spread = vol * step**0.5
    normal = (logs - (rate - float(model.dividend_yield) - vol**2 / 2) * step) / spread  # pyright: ignore
    weights = np.exp(-(normal**2) / 2)
    weights *= np.exp(-rate * step) / weights.sum()
    prices, held = spot * np.exp(logs), 0.0
    paid = np.maximum(np.asarray(pays(prices), float), 0)
    for _ in range(dates):
        value = np.maximum(paid, held) * (prices > lower)
        held = fftconvolve(value, weights[::-1], "same")
    slope, bend = (
        value @ (weights * normal) / spread,
        value @ (weights * (normal**2 - 1)) / spread**2,
    )
    return {"price": value @ weights, "delta": slope / spot, "gamma": (bend - slope) / spot**2}


def geometric_greeks(
    model: ja.BlackScholes, *, strike: float, maturity: float, dates: int
) -> dict[str, np.ndarray]:
    """The deltas and the matrix of gammas of a Bermudan put on the geometric mean."""
    spot = np.broadcast_to(model.spot, model.assets)
    mean, (carry, vol) = np.exp(np.log(spot).mean()), model.geometric_mean(None, jnp.zeros(()))
    one = ja.BlackScholes(spot=mean, rate=model.rate, vol=vol, dividend_yield=carry)
    found = convolved_greeks(lambda price: strike - price, one, maturity, dates)
    slope = mean / (len(spot) * spot)
    bend = np.outer(slope, slope) / mean - np.diag(slope / spot)
    gammas = found["gamma"] * np.outer(slope, slope) + found["delta"] * bend
    return {"delta": found["delta"] * slope, "cross_gamma": gammas}


def dividend_book(size: int, seed: int) -> dict[str, np.ndarray]:
    """Puts and calls of up to two years, on shares that pay up to 6% a year in quarterly cash."""
    random = np.random.default_rng(seed)
    spot = random.uniform(70, 130, size)
    days = random.integers(1, 92, (size, 1)) + 91 * np.arange(9)
    return {
        "type": random.choice(["put", "call"], size),
        "spot": spot,
        "strike": np.full(size, 100.0),
        "maturity": random.integers(7, 731, size) / 365,
        "rate": random.uniform(0, 0.08, size),
        "vol": random.uniform(0.1, 0.6, size),
        "dividend_times": days / 365,
        "dividend_amounts": np.outer(spot * random.uniform(0.001, 0.015, size), np.ones(9)),
    }
