"""What the holder receives on exercise."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeGuard

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopt_amer.contracts.statistics import OnlyAsset, Underlying, UserStatistic, curvatures
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import FINITE, NON_NEGATIVE, Numbers, Rule, as_tree, real
from jaxopt_amer.support.shapes import PerPath, Prices, Scalar
from jaxopt_amer.support.tracing import is_traced

_SIGNED = Rule(lambda x: x < np.inf, "finite, or -inf where stopping is not allowed")


class Payoff(Readable):
    """An amount that depends on the prices through one statistic, `on`."""

    on: Underlying

    @abc.abstractmethod
    def amount(self, level: PerPath) -> PerPath:
        """The payment, never negative, when the statistic stands at `level`."""

    @property
    def level_of_kink(self) -> Scalar | float:
        """The level at which the payment sets in."""
        return 0.0

    def is_convex(self, assets: int) -> bool:
        """Whether the payment is known to be convex in the present prices."""
        return False

    def __call__(self, prices: Prices) -> PerPath:
        """What exercise would pay today, were these the prices."""
        prices = jnp.atleast_1d(jnp.asarray(prices, float))
        memory = self.on.start(prices)
        return self.amount(self.on.level(prices, memory)) * self.on.alive(memory)


class Vanilla(Payoff):
    """A put or a call. `sign` is -1 for a put and +1 for a call."""

    strike: Scalar
    sign: ClassVar[int]

    def __init__(
        self, *, strike: Numbers, on: Callable[[Array], Array] | Underlying | None = None
    ) -> None:
        self.on = OnlyAsset() if on is None else as_statistic("on", on)
        # A spread, or a basket with short holdings, can be struck below zero.
        self.strike = real("strike", strike, NON_NEGATIVE if on is None else FINITE)

    def amount(self, level: PerPath) -> PerPath:
        return floored(self.sign * (level - self.strike))

    @property
    def level_of_kink(self) -> Scalar:
        return self.strike

    def is_convex(self, assets: int) -> bool:
        return is_put_or_call(self) and self.sign in curvatures(self.on, assets)


class Put(Vanilla):
    """max(strike - x, 0), where x is the price, or `on(prices)` for several assets."""

    sign: ClassVar[int] = -1


class Call(Vanilla):
    """max(x - strike, 0), where x is the price, or `on(prices)` for several assets."""

    sign: ClassVar[int] = 1


class UserPayoff(Payoff):
    """A user's function of the prices. It is floored at zero, as an option can lapse."""

    def amount(self, level: PerPath) -> PerPath:
        return floored(level)


def is_put_or_call(payoff: Payoff) -> TypeGuard[Vanilla]:
    """A subclass does not count: it may pay another amount, which a formula would ignore."""
    return type(payoff) in (Put, Call)


def as_payoff(payoff: Callable[[Array], Array] | Underlying) -> Payoff:
    return payoff if isinstance(payoff, Payoff) else UserPayoff(as_statistic("payoff", payoff))


def as_statistic(name: str, function: Callable[[Array], Array] | Underlying) -> Underlying:
    if isinstance(function, Underlying):
        return function
    example = "Put(strike=100)" if name == "payoff" else "Maximum()"
    return UserStatistic(as_tree(name, function, example))


def worth_taking(paid: Array, signed: bool = False) -> Bool[Array, "..."]:
    """Where stopping is a real choice. The holder can always walk away for nothing, so some best
    rule never stops early for that, and policies, fits and the dual's maximum all skip it.

    A `signed` reward has no such way out. Only -inf, which forbids stopping, is skipped.
    """
    return paid > (-jnp.inf if signed else 0)


def floored(amount: Array) -> Array:
    """What a holder who can walk away makes of `amount`."""
    return jnp.maximum(amount, 0)


def checked_payoff_table(payoffs: Numbers, signed: bool) -> Float[Array, "paths dates"]:
    """A user's array of what stopping pays. Unless `signed`, it is floored, with a warning."""
    table = real("payoffs", payoffs, _SIGNED if signed else FINITE, ranks=(2,))
    if is_traced(payoffs):
        return table if signed else floored(table)
    host = np.asarray(payoffs)
    if np.isneginf(host[:, -1]).any():
        raise ValueError("payoffs has -inf in its last column, but every path must stop by then.")
    if signed or host.min() >= 0:
        return table
    warn(
        f"payoffs goes down to {host.min():g}, and was floored at zero, as an option can lapse. "
        "For a reward that must be taken, pass signed=True. Otherwise floor it yourself."
    )
    return floored(table)
