"""What the holder receives on exercise."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.statistics import (
    OnlyAsset,
    PerPath,
    Prices,
    Underlying,
    UserStatistic,
)
from jaxopt_amer.inputs import FINITE, NON_NEGATIVE, Numbers, as_tree, real


class Payoff(eqx.Module):
    """An amount that depends on the prices through one statistic, `on`."""

    on: Underlying

    @abc.abstractmethod
    def amount(self, level: PerPath) -> PerPath:
        """The payment, never negative, when the statistic stands at `level`."""

    def __call__(self, prices: Prices) -> PerPath:
        """What exercise would pay today, were these the prices."""
        prices = jnp.atleast_1d(jnp.asarray(prices, float))
        memory = self.on.start(prices)
        return self.amount(self.on.level(prices, memory)) * self.on.alive(memory)


class Vanilla(Payoff):
    """A put or a call. `sign` is -1 for a put and +1 for a call."""

    strike: Float[Array, ""]
    sign: ClassVar[int]

    def __init__(
        self, *, strike: Numbers, on: Callable[[Array], Array] | Underlying | None = None
    ) -> None:
        self.on = OnlyAsset() if on is None else as_statistic("on", on)
        # A spread, or a basket with short holdings, can be struck below zero.
        self.strike = real("strike", strike, NON_NEGATIVE if on is None else FINITE)

    def amount(self, level: PerPath) -> PerPath:
        return jnp.maximum(self.sign * (level - self.strike), 0)


class Put(Vanilla):
    """max(strike - x, 0), where x is the price, or `on(prices)` for several assets."""

    sign: ClassVar[int] = -1


class Call(Vanilla):
    """max(x - strike, 0), where x is the price, or `on(prices)` for several assets."""

    sign: ClassVar[int] = 1


class UserPayoff(Payoff):
    """A user's function of the prices. It is floored at zero, as an option can lapse."""

    def amount(self, level: PerPath) -> PerPath:
        return jnp.maximum(level, 0)


def as_payoff(payoff: Callable[[Array], Array] | Underlying) -> Payoff:
    return payoff if isinstance(payoff, Payoff) else UserPayoff(as_statistic("payoff", payoff))


def as_statistic(name: str, function: Callable[[Array], Array] | Underlying) -> Underlying:
    return function if isinstance(function, Underlying) else UserStatistic(as_tree(name, function))
