"""Model inputs that depend on the date."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import NON_NEGATIVE, POSITIVE, Numbers, increasing, real

# A dividend this close to a date falls on that date, whichever way the two were rounded.
SAME_DAY = 1e-6


class PiecewiseConstant(Readable):
    """A rate, yield or vol that changes at the given `times`.

    `values[0]` holds until `times[0]`, and `values[-1]` from `times[-1]` on, so there is one more
    value than times. For several assets, a value may be a row with one entry for each.
    """

    times: Float[Array, " changes"]
    values: Float[Array, " changes+1 *assets"]

    def __init__(self, *, times: Numbers, values: Numbers) -> None:
        self.times = increasing("times", times, POSITIVE)
        self.values = real("values", values, ranks=(1, 2))
        if len(self.values) != len(self.times) + 1:
            raise ValueError(
                f"values has {len(self.values)} entries, but {len(self.times)} times of change "
                f"need {len(self.times) + 1}: one before the first change and one after each."
            )


class CashDividends(Readable):
    """The price drops by `amounts[i]` at `times[i]`, but not below zero.

    For several assets, an amount may be a row with one entry for each.
    """

    times: Float[Array, " dividends"]
    amounts: Float[Array, " dividends *assets"]

    def __init__(self, *, times: Numbers, amounts: Numbers) -> None:
        self.times = increasing("times", times, POSITIVE)
        self.amounts = real("amounts", amounts, NON_NEGATIVE, ranks=(1, 2))
        if len(self.amounts) != len(self.times):
            raise ValueError(
                f"amounts has {len(self.amounts)} entries, but times has {len(self.times)}. "
                "Give one amount for each time."
            )


Parameter = Array | PiecewiseConstant


def integral(parameter: Parameter, start: Array, end: Array, *, power: int = 1) -> Array:
    """The integral of `parameter ** power` over time, from `start` to `end`."""
    if not isinstance(parameter, PiecewiseConstant):
        return parameter**power * (end - start)
    edges = jnp.concatenate([start[None], jnp.clip(parameter.times, start, end), end[None]])
    return jnp.diff(edges) @ parameter.values**power


def value_at(parameter: Parameter, time: Array) -> Array:
    """The value that holds from `time` on."""
    if not isinstance(parameter, PiecewiseConstant):
        return parameter
    return parameter.values[jnp.sum(parameter.times <= time)]


def raised(parameter: Parameter, amount: Array) -> Parameter:
    """The parameter plus an amount, which may differ by asset, at all times."""
    if not isinstance(parameter, PiecewiseConstant):
        return parameter + amount
    values = parameter.values
    values = values[:, None] if values.ndim == amount.ndim == 1 else values
    return eqx.tree_at(lambda schedule: schedule.values, parameter, values + amount)


def asset_shape(parameter: Parameter) -> tuple[int, ...]:
    """() where all assets share the parameter, or else (assets,)."""
    is_schedule = isinstance(parameter, PiecewiseConstant)
    return parameter.values.shape[1:] if is_schedule else parameter.shape


def falls_within(drops: Any, start: Any, end: Any) -> Any:
    """Which dividend times lie after `start` and up to `end`. Works on NumPy and JAX arrays."""
    times = drops * (1 - SAME_DAY)
    return (start < times) & (times <= end)
