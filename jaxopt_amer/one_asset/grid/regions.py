"""Reads the exercise region off a solved grid, between its nodes and between its levels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.models.schedules import INSTANT, value_at
from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.engine import ExerciseRegion
from jaxopt_amer.one_asset.grid.nodes import Values
from jaxopt_amer.one_asset.grid.timeline import Timeline


def region_at_level(
    contract: Contract, level: Timeline, spots: Values, gap: Values
) -> ExerciseRegion:
    """The region at one level, where `gap` is the value of waiting less that of exercising."""
    # On a date a tie is no reason to exercise. Between dates the gap is never below zero.
    rounding = 16 * jnp.finfo(gap.dtype).eps * (contract.strike + spots)
    stops = jnp.where(level.kink, gap < -rounding, level.continuous & (gap <= rounding))
    lower = _edge(spots[::-1], gap[::-1], stops[::-1], level.kink, beyond=0.0)
    upper = _edge(spots, gap, stops, level.kink, beyond=jnp.inf)
    least, most = _gaining(contract, level.time)
    limited = level.continuous & (level.dividend == 0)
    lower = jnp.where(limited, jnp.maximum(lower, least), lower)
    upper = jnp.where(limited, jnp.minimum(upper, most), upper)
    exists = stops.any() & (lower < upper)
    return ExerciseRegion(jnp.where(exists, lower, jnp.nan), jnp.where(exists, upper, jnp.nan))


def region_at_times(
    contract: Contract, levels: Timeline, region: ExerciseRegion, times: Float[Array, " times"]
) -> ExerciseRegion:
    rounding = 8 * jnp.finfo(times.dtype).eps * contract.maturity + INSTANT
    # At an event's time, its own level is the one that counts.
    is_event = (levels.since_event == 0) & (levels.kink | levels.continuous)
    matches = is_event & (jnp.abs(times[:, None] - levels.time) <= rounding)
    ranked = matches * (1 + levels.kink)
    after = jnp.clip(jnp.searchsorted(levels.time, times, side="right"), 1, len(levels.time) - 1)
    length = levels.time[after] - levels.time[after - 1]
    weight = (times - levels.time[after - 1]) / jnp.where(length > 0, length, 1)

    def read(edge: Array) -> Array:
        early, late = edge[after - 1], edge[after]
        # The level before a dividend belongs to that instant alone.
        blends = jnp.isfinite(early) & jnp.isfinite(late) & (levels.dividend[after] == 0)
        between = early + weight * (jnp.where(blends, late, 0) - jnp.where(blends, early, 0))
        between = jnp.where(levels.continuous[after - 1], between, jnp.nan)
        return jnp.where(matches.any(axis=1), edge[jnp.argmax(ranked, axis=1)], between)

    return jax.tree.map(read, region)


def _edge(spots: Values, gap: Values, stops: Array, kink: Array, beyond: float) -> Array:
    """Where the last run of `stops` ends, or `beyond` if it reaches the end of the grid."""
    size = len(spots)
    last = size - 1 - jnp.argmax(stops[::-1])
    nearby = jnp.minimum(last, size - 3) + jnp.arange(3)
    x, y = spots[nearby], gap[nearby]
    slopes, middles = jnp.diff(y) / jnp.diff(x), (x[1:] + x[:-1]) / 2
    # On a date the gap crosses zero. Otherwise it leaves zero as a parabola, whose vertex counts.
    rise = jnp.where(kink, slopes[0], (slopes[1] - slopes[0]) / (middles[1] - middles[0]))
    edge = jnp.where(kink, x[0], middles[0]) - jnp.where(kink, y[0], slopes[0]) / jnp.where(
        rise == 0, 1, rise
    )
    ends = spots[jnp.clip(last + jnp.array([-1, 1]), 0, size - 1)]
    return jnp.where(last == size - 1, beyond, jnp.clip(edge, ends.min(), ends.max()))


def _gaining(contract: Contract, time: Array) -> tuple[Array, Array]:
    """The prices at which exercising earns more interest and yield than it gives up."""
    time = jnp.minimum(time, contract.maturity * (1 - jnp.finfo(time.dtype).eps))
    per_share = contract.sign * value_at(contract.dividend_yield, time)
    cost = contract.sign * value_at(contract.rate, time) * contract.strike
    even = cost / jnp.where(per_share == 0, 1, per_share)
    never = (per_share == 0) & (cost >= 0)
    return jnp.where(per_share > 0, even, 0), jnp.where(
        per_share < 0, even, jnp.where(never, 0, jnp.inf)
    )
