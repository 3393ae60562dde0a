"""The summaries of a state, beside the level itself, on which an option's future depends."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp

from jaxopt_amer.contracts.running import Barrier, Touch, Tracker
from jaxopt_amer.contracts.statistics import (
    Maximum,
    Mean,
    Memory,
    Minimum,
    OnlyAsset,
    Spread,
    Statistic,
    Underlying,
    UserStatistic,
)
from jaxopt_amer.features.market import Outlook
from jaxopt_amer.support.numerics import safe_sqrt, summed
from jaxopt_amer.support.shapes import PerPath, Prices

# Further prices matter to a maximum or a minimum only as a crowd.
LEADERS = 5
_LEAST_PRICE = 1e-30
# A high power tells close rivals apart, as near maturity or at a low vol. A low one counts those
# that are far behind.
_POWERS = (2, 4, 8, 16, 64)

Rivals = Literal["ranks", "powers", "powers and outlooks"]
"""How a fit sees the prices behind the best: in order, or as sums of powers of their shares of it.
Ranks have a kink wherever two prices cross, and the value has none, so sums give a better hedge.
They need positive prices."""


def companions(
    on: Underlying,
    prices: Prices,
    memory: Memory,
    outlooks: Sequence[Outlook] = (),
    rivals: Rivals = "ranks",
) -> list[PerPath]:
    """Anything that is not listed here describes itself."""

    def of(part: Underlying, memory: Memory) -> list[PerPath]:
        return companions(part, prices, memory, outlooks, rivals)

    match on:
        case Maximum() | Minimum():
            sign = 1 if isinstance(on, Maximum) else -1
            own = (
                ranked(prices, sign, LEADERS)[1:]
                if rivals == "ranks"
                else _power_sums(prices, sign)
            )
            return own if rivals == "powers" else own + _contenders(outlooks, sign)
        case Mean():
            return _basket_risks(on, prices, outlooks)
        case Spread():
            return [prices[0] + prices[1]]
        case UserStatistic() if len(prices) > 2:
            # Nothing is known of the function, so offer the usual suspects.
            return [*leading(prices, 2), prices.min(axis=0), prices.mean(axis=0)]
        case Tracker():
            return [*on.features(prices, memory), *of(on.of, memory[:0])]
        case Touch():
            return [*of(on.of, memory[:0]), *memory]
        case Barrier():
            return of(on.inner, memory[:-1]) + ([] if on.watched is None else [on.watched(prices)])
    return list(on.features(prices, memory))


def needs_prices(on: Underlying, exchangeable: bool) -> bool:
    """Whether a fit should see each price too. Exchangeable assets differ only in price."""
    match on:
        case OnlyAsset() | Spread():
            return False
        case Mean() if on.weights is not None:
            return True
        case Tracker() | Touch():
            return needs_prices(on.of, exchangeable)
        case Barrier():
            return on.watched is not None or needs_prices(on.inner, exchangeable)
    return not (exchangeable and isinstance(on, Statistic)) or isinstance(on, UserStatistic)


def leading(values: Prices, most: int) -> list[PerPath]:
    """The largest values in falling order. Ties count once, and the last is repeated to fill.

    Repeated masked maxima cost less than a sort, to compile and to run.
    """
    leaders, least = [values.max(axis=0)], values.min(axis=0)
    for _ in range(min(most, len(values)) - 1):
        leaders.append(jnp.where(values < leaders[-1], values, least).max(axis=0))
    return leaders


def ranked(values: Prices, sign: int, most: int) -> list[PerPath]:
    """The largest values or, with a `sign` of -1, the smallest."""
    return leading(values, most) if sign > 0 else [-value for value in leading(-values, most)]


def _power_sums(prices: Prices, sign: int) -> list[PerPath]:
    below, above = (prices, prices.max(axis=0)) if sign > 0 else (prices.min(axis=0), prices)
    shares = below / (above + _LEAST_PRICE)
    return [summed(shares**power) for power in _POWERS]


def _contenders(outlooks: Sequence[Outlook], sign: int) -> list[PerPath]:
    """For each outlook, how far the best-placed asset may get, and what the crowd may add.

    Each asset enters with its own vol and yield, at a cost linear in their number.
    """
    features = []
    for centre, spread in outlooks:
        reach = (sign * centre + spread).max(axis=0)
        z = (sign * centre - reach) / (spread + 1e-6)
        # Within a factor, this is E[max(z + normal, 0)] for z between -4 and 0.
        crowd = (spread * jnp.exp(z * (1.2 - 0.36 * z))).sum(axis=0)
        features += [jnp.exp(sign * reach), crowd]
    return features


def _basket_risks(mean: Mean, prices: Prices, outlooks: Sequence[Outlook]) -> list[PerPath]:
    if not outlooks:
        # A basket dominated by a few holdings is more volatile.
        return [] if len(prices) == 1 else [jnp.linalg.norm(mean.weighted(prices), axis=0)]
    centre, spread = outlooks[-1]
    forwards = mean.weighted(jnp.exp(centre + spread**2 / 2))
    risks = forwards * spread
    return [forwards.sum(axis=0), risks.sum(axis=0), safe_sqrt((risks**2).sum(axis=0))]
