"""Model inputs that depend on the date."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.support.cautions import warn_if_dates_are_days
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import FINITE, NON_NEGATIVE, Numbers, increasing, real
from jaxopt_amer.support.numerics import float_type
from jaxopt_amer.support.tracing import is_traced

# A dividend this close to a date falls on that date, whichever way the two were rounded.
SAME_DAY = 1e-6
# A dividend this close to today is paid this long from now: after the spot, and before all else.
INSTANT = 1e-12


class PiecewiseConstant(Readable):
    """A rate, yield or vol that changes at the given `times`.

    `values[0]` holds until `times[0]`, and `values[-1]` from `times[-1]` on, so there is one more
    value than times. For several assets, a value may be a row with one entry for each.
    Values that have ended by today are left out.
    """

    times: Float[Array, " changes"]
    values: Float[Array, " changes+1 *assets"]

    def __init__(self, *, times: Numbers, values: Numbers) -> None:
        changes, levels = _checked_times(times), real("values", values, ranks=(1, 2))
        if len(levels) != len(changes) + 1:
            raise ValueError(
                f"values has {len(levels)} entries, but {len(changes)} times of change "
                f"need {len(changes) + 1}: one before the first change and one after each."
            )
        self.times, self.values = _from(INSTANT, times, changes, levels)


class CashDividends(Readable):
    """The price drops by `amounts[i]` at `times[i]`, but not below zero.

    For several assets, an amount may be a row with one entry for each. The lists may be empty, and
    past dividends are left out. One at time 0 is still in the spot: exercise today sees the spot,
    and the drop follows at once.
    """

    times: Float[Array, " dividends"]
    amounts: Float[Array, " dividends *assets"]

    def __init__(self, *, times: Numbers, amounts: Numbers) -> None:
        dates = _checked_times(times)
        cash = (
            _none() if is_empty(amounts) else real("amounts", amounts, NON_NEGATIVE, ranks=(1, 2))
        )
        if len(cash) != len(dates):
            raise ValueError(
                f"amounts has {len(cash)} entries, but times has {len(dates)}. "
                "Give one amount for each time."
            )
        self.times, self.amounts = _from(-INSTANT, times, dates, cash)

    @property
    def drop_times(self) -> Float[Array, " dividends"]:
        """When the price drops. Past times, which remain where they are traced, are negative."""
        return jnp.where(jnp.abs(self.times) <= INSTANT, INSTANT, self.times)

    def paid(self, start: Array | float, end: Array | float) -> Float[Array, "*assets"]:
        """The sum of the dividends after `start` and up to `end`."""
        return falls_within(self.drop_times, start, end).astype(self.amounts.dtype) @ self.amounts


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


def is_empty(value: Any) -> bool:
    """Whether `value` is a list or an array with no entries."""
    return not value if isinstance(value, list | tuple) else 0 in getattr(value, "shape", ())


def _none() -> Array:
    return jax.device_put(np.zeros(0, float_type()))


def _checked_times(times: Numbers) -> Array:
    if is_empty(times):
        return _none()
    checked = increasing("times", times, FINITE)
    warn_if_dates_are_days("times", times)
    return checked


def _from(earliest: float, given: Numbers, times: Array, entries: Array) -> tuple[Array, Array]:
    """The times and their entries, without those known to come before `earliest`."""
    past = 0 if is_traced(given) else int(np.sum(np.asarray(given) < earliest))
    return (times[past:], entries[past:]) if past else (times, entries)
