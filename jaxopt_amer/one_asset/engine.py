"""What every engine provides, and the Greeks that follow from it."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.models.schedules import raised
from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.support.formatting import Readable, Report, is_one_number, spelled_out
from jaxopt_amer.support.tracing import known

_STEPS_A_YEAR = 8


class Greeks(NamedTuple):
    """A price and its plain derivatives: per 1.00 of vol, rate or yield, and per year.

    For a piecewise-constant parameter, the whole curve shifts.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    """The change as today moves forward and every date stays put. Usually negative."""
    rho: Array
    dividend_rho: Array

    def __repr__(self) -> str:
        return self._report().text() if is_one_number(self.price) else spelled_out(self)

    def _repr_html_(self) -> str | None:
        return self._report().html() if is_one_number(self.price) else None

    def _report(self) -> Report:
        return Report([(name, f"{float(x): z.6g}") for name, x in self._asdict().items()])


class ExerciseRegion(NamedTuple):
    """Exercise where lower ≤ spot ≤ upper. Both are NaN at a time when it never pays.

    With one boundary, a put has `lower` 0 and a call has `upper` infinity.
    """

    lower: Array
    upper: Array

    def __repr__(self) -> str:
        return spelled_out(self)


class Engine(Readable):
    """A deterministic way to price a put or a call on one asset."""

    elementwise: ClassVar[bool] = False
    """Whether `value` takes a contract with an axis of rows, which is faster than `vmap`."""
    rows_at_once: ClassVar[int] = 128
    """If so, as many as fit the processor's cache."""
    failure: ClassVar[str] = "Its numbers overflow. Check the units of its inputs."
    """Why `value` may be NaN for a valid contract, and what to do about it."""

    @abc.abstractmethod
    def value(self, contract: Contract) -> Array:
        """The price, or NaN where the contract's numbers are beyond this engine."""

    def unsupported(self, contract: Contract) -> list[str]:
        """The contract's features that this engine cannot price."""
        return contract.features()

    def doubt(self, contract: Contract, life: float) -> str | None:
        """Why the price is rough over a long `life`, if it is, and what to do about it."""
        return None

    def region(self, contract: Contract, times: Float[Array, " times"]) -> ExerciseRegion:
        raise ValueError(
            f"{type(self).__name__} gives no exercise boundary. Leave the engine out, or use "
            "FiniteDifference()."
        )

    def _theta(self, contract: Contract, greeks: Greeks) -> Array:
        """Theta, given Greeks that hold minus the derivative in the maturity in its place."""
        return greeks.theta

    def greeks(self, contract: Contract) -> Greeks:
        zero = jnp.zeros_like(contract.spot)

        def value(spot: Array, vol: Array, age: Array, rate: Array, dividend: Array) -> Array:
            moved = contract.replace(
                spot=spot,
                vol=raised(contract.vol, vol),
                maturity=contract.maturity - age,
                rate=raised(contract.rate, rate),
                dividend_yield=raised(contract.dividend_yield, dividend),
            )
            return self.value(moved)

        def first_order(spot: Array) -> tuple[Array, tuple[Array, ...]]:
            price, pull_back = jax.vjp(value, spot, zero, zero, zero, zero)
            delta, *others = pull_back(zero + 1)
            return delta, (price, *others)

        delta, gamma, (price, *others) = jax.jvp(
            first_order, (contract.spot,), (zero + 1,), has_aux=True
        )
        greeks = Greeks(price, delta, gamma, *others)
        greeks = greeks._replace(theta=self._theta(contract, greeks))
        return Greeks(*(jnp.where(jnp.isnan(price), jnp.nan, greek) for greek in greeks))


class Lattice(Engine):
    """An engine that steps back in time over nodes, three of which surround today's spot."""

    steps: eqx.AbstractVar[int]

    def doubt(self, contract: Contract, life: float) -> str | None:
        is_pinned = contract.style == "american" and not contract.features()
        if is_pinned or self.steps >= (wanted := round(_STEPS_A_YEAR * life)):
            return None
        return f"its {self.steps:,} steps are long. Name an engine with steps={wanted} or more."

    def _theta(self, contract: Contract, greeks: Greeks) -> Array:
        exercised = contract.exercisable_today() & (greeks.price <= contract.payoff(contract.spot))
        return jnp.where(exercised, 0, contract.decay(greeks.price, greeks.delta, greeks.gamma))


def value_today(contract: Contract, ratios: Float[Array, "3"], values: Float[Array, "3"]) -> Array:
    """The price, from a lattice's `values` at `ratios` times the spot; the middle ratio is 1.

    A lattice is piecewise linear in the spot that it is built on, so it is built on a frozen
    copy. The live spot enters only through this parabola, which gives autodiff a true gamma.
    """
    frozen = jax.lax.stop_gradient(contract.spot)
    move = (contract.spot - frozen) / frozen
    left, right = jnp.diff(values) / jnp.diff(ratios)
    bend = (right - left) / (ratios[2] - ratios[0])
    held = values[1] + move * (left + bend * (move + 1 - ratios[0]))
    payoff = contract.payoff(contract.spot)
    return contract.guard(jnp.where(contract.exercisable_today() & (held <= payoff), payoff, held))


def one_sided(contract: Contract, level: Array) -> ExerciseRegion:
    """The region below `level` for a put, and above it for a call."""
    is_put, level = contract.sign < 0, contract.guard(level)
    lower, upper = jnp.where(is_put, 0, level), jnp.where(is_put, level, jnp.inf)
    return ExerciseRegion(*(jnp.where(jnp.isnan(level), jnp.nan, x) for x in (lower, upper)))


def require_result(engine: Engine | None, contract: Contract, value: Array) -> None:
    """Raises if a contract that is known to be valid has come out as NaN."""
    result = known(value)
    if result is None or not np.isnan(result).any():
        return
    if not np.isnan(known(contract.guard(jnp.ones(())))):  # pyright: ignore[reportArgumentType, reportCallIssue]
        name = "The default engine" if engine is None else type(engine).__name__
        raise ValueError(f"{name} cannot price this contract. {(engine or Engine).failure}")
