"""The grid's time levels, and the moving frame in which the drift vanishes.

A node stands at a fixed ratio to the forward price, and holds a value discounted to today. Between
events that value obeys ∂U/∂t + ½ vol² ratio² ∂²U/∂ratio² = 0, whatever the rate and the yield.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopt_amer.models.schedules import Parameter, PiecewiseConstant, integral
from jaxopt_amer.one_asset.contract import Contract

LEAST_STEPS = 6
# The frame follows the dividends down, but only to this share of the dividend-free forward.
LEAST_SHARE = 0.02


class Event(enum.IntEnum):
    """Events at one time happen in this order, so exercise on a date is ex-dividend."""

    DIVIDEND = 0
    CHANGE = 1
    START = 2
    DATE = 3


class Timeline(NamedTuple):
    """One entry for each level, from today on. A step leads to a level from the next one.

    An event has a level of its own, just before it, reached by a step of no length.
    """

    time: Float[Array, " levels"]
    variance: Float[Array, " levels"]
    """Of the log price over the step."""
    since_event: Array
    """Steps taken since the last event, going backward."""
    discount: Float[Array, " levels"]
    forward: Float[Array, " levels"]
    next_forward: Float[Array, " levels"]
    dividend: Float[Array, " levels"]
    continuous: Bool[Array, " levels"]
    """Whether American exercise is open."""
    kink: Bool[Array, " levels"]
    """Whether this is one isolated chance to exercise: a date, or just before a dividend."""
    growth: Float[Array, " levels"]
    """The forward over the spot, were there no cash dividends."""
    share: Float[Array, " levels"]
    """What the dividends paid so far leave of that forward."""


def timeline(contract: Contract, steps: int) -> Timeline:
    ends, kinds, amounts = _events(contract)
    starts = jnp.append(0, ends[:-1])
    segment, since_event, counts = _share_out(jax.lax.stop_gradient(ends - starts), steps)
    # Steps are short after an event, where the value has a kink. They are short at the other end
    # too, which damps what noise Crank-Nicolson has kept before gamma is read.
    elapsed = jnp.cos(np.pi / 2 * since_event / counts) ** 2 * (since_event < counts)
    at_event = since_event == 0
    time = jnp.where(at_event, ends[segment], starts[segment] + (ends - starts)[segment] * elapsed)

    dividend = jnp.where(at_event, amounts[segment], 0)
    interest = _accumulated(contract.rate, time)
    growth = jnp.exp(interest - _accumulated(contract.dividend_yield, time))
    spot = jax.lax.stop_gradient(contract.spot)
    paid = jnp.zeros_like(ends).at[segment].add(dividend / growth)
    left = jnp.append(1, 1 - jnp.cumsum(paid) / spot)
    shares = jnp.maximum(left, LEAST_SHARE)

    started = jnp.cumsum(kinds == Event.START) > 0
    is_open = jnp.where(at_event, started[segment], jnp.append(False, started)[segment])
    continuous = (is_open | (contract.start is None)) & (contract.style == "american")
    variance = _accumulated(contract.vol, time, power=2)
    return Timeline(
        time=time,
        variance=jnp.diff(variance, append=variance[-1]),
        since_event=since_event,
        discount=jnp.exp(-interest),
        forward=spot * growth * shares[segment],
        next_forward=spot * growth * shares[segment + 1],
        dividend=dividend,
        continuous=continuous,
        kink=at_event & (kinds[segment] == Event.DATE) | continuous & (dividend > 0),
        growth=growth,
        share=jnp.maximum(left, 0)[segment],
    )


def _events(contract: Contract) -> tuple[Array, Array, Array]:
    """The time, kind and dividend of each event, in order. The last is the maturity."""
    maturity = contract.maturity
    dates = maturity[None] if contract.dates is None else contract.dates
    groups: list[tuple[Array, Event, Array | int]] = [
        (parameter.times, Event.CHANGE, 0)
        for parameter in contract.parameters
        if isinstance(parameter, PiecewiseConstant)
    ]
    if contract.start is not None:
        groups.append((contract.start[None], Event.START, 0))
    groups.append((dates, Event.DATE, 0))
    if contract.dividends is not None:
        due = _snapped(contract.dividends.drop_times, dates)
        paid = contract.dividends.amounts * ((due > 0) & (due <= maturity))
        groups.insert(0, (due, Event.DIVIDEND, paid))
    # Events outside the option's life keep their levels, where they do nothing.
    times = jnp.concatenate([t for t, _, _ in groups])
    times = jnp.where((times < 0) | (times > maturity), maturity, times)
    kinds = jnp.concatenate([jnp.full(len(t), int(kind)) for t, kind, _ in groups])
    amounts = jnp.concatenate([jnp.zeros_like(t) + amount for t, _, amount in groups])
    order = jnp.argsort(times, stable=True) if len(groups) > 1 else slice(None)
    return times[order], kinds[order], amounts[order]


def _snapped(times: Array, dates: Array) -> Array:
    """Moves a time onto a date from which only rounding separates it."""
    nearest = dates[jnp.argmin(jnp.abs(times[:, None] - dates), axis=1)]
    return jnp.where(
        jnp.abs(times - nearest) <= 4 * jnp.finfo(times.dtype).eps * times, nearest, times
    )


def _share_out(lengths: Array, steps: int) -> tuple[Array, Array, Array]:
    """For each level: its segment, the steps from that segment's end, and the segment's steps."""
    spare, segments = steps - LEAST_STEPS, len(lengths)
    level = jnp.arange(spare + (LEAST_STEPS + 1) * segments)
    if segments == 1:
        return jnp.zeros_like(level), steps - level, jnp.full_like(level, steps)
    # The root favours short segments, each of which starts from a kink.
    weights = jnp.cumsum(jnp.sqrt(lengths) + 1e-12)
    stops = jnp.round(weights / weights[-1] * spare).astype(int)
    stops += (LEAST_STEPS + 1) * jnp.arange(1, segments + 1)
    segment = jnp.searchsorted(stops, level, side="right")
    return segment, stops[segment] - 1 - level, jnp.diff(stops, prepend=0)[segment] - 1


def _accumulated(parameter: Parameter, times: Array, power: int = 1) -> Array:
    return jax.vmap(lambda end: integral(parameter, jnp.zeros_like(end), end, power=power))(times)
