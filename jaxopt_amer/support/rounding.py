"""Long sums of small terms, which float32 would otherwise round away."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA77], np.uint32)
_EXPONENT = np.uint32(0x7F800000)


def compensated(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's sum: `total + term`, and what rounding has lost so far, for the next call."""
    term = term + lost
    following = total + term
    return following, term - (following - total)


def nudged(value: Array, move: Array, time: Array) -> Array:
    """`value + move`, for one of many steps that have nowhere to keep a remainder.

    In float32 it is rounded up or down by lot, so that a move below the last digit still counts in
    the mean. The lot is a hash of the move and the step's `time`, and so needs no key.
    """
    if jnp.result_type(value, move) != jnp.float32:
        return value + move
    size, what, when = (
        jax.lax.bitcast_convert_type(jnp.asarray(x, jnp.float32), jnp.uint32)
        for x in (value, move, time)
    )
    mixed = (what ^ (when * _MULTIPLIERS[1])) * _MULTIPLIERS[0]
    mixed = (mixed ^ (mixed >> 15)) * _MULTIPLIERS[1]
    lot = jax.lax.bitcast_convert_type(mixed, jnp.int32).astype(jnp.float32) * 2.0**-32
    digit = jax.lax.bitcast_convert_type(size & _EXPONENT, jnp.float32) * 2.0**-23
    return value + (move + jnp.where(move == 0, 0, lot * digit))
