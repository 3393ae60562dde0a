"""Finds in a contract's own code what it is written on, such as the worst of its performances."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.contracts.contract import Now
from jaxopt_amer.features.companions import LEADERS, ranked
from jaxopt_amer.support.jaxprs import Trace

# A fit that needs each price gets them up to this many assets; its cost grows as their square.
MOST_RAW_PRICES = 12
_KINDS = {
    "reduce_max": 1,
    "reduce_min": -1,
    **dict.fromkeys(("reduce_sum", "reduce_prod", "dot_general"), 0),
}


def underlyings(reads: Callable[[Array], None], prices: Array) -> list[Array]:
    """The first maximum, minimum and sum that `reads` takes over one path's prices, and the
    runners-up of the first two. Where it takes none, they are those of the prices themselves."""
    trace, found = Trace(reads, prices), {}
    for step in trace.moving:
        kind, given = _KINDS.get(step.primitive.name), next(filter(trace.moves, step.invars))
        if kind is not None and _is_real(given, 1) and _is_real(step.outvars[0], 0):
            found.setdefault(kind, given if kind else step.outvars[0])
    if not found:
        return [prices.mean(), *ranked(prices, 1, 2), *ranked(prices, -1, 2)[: len(prices) - 2]]
    values = trace.values(list(found.values()))
    return [
        row
        for kind, value in zip(found, values, strict=True)
        for row in (ranked(value, kind, LEADERS) if kind else [value])
    ]


def user_rows(function: Callable[[Now, Any], Any]) -> Callable[[Now, Any], Array]:
    """A user's `features`, made to return one vector."""

    def rows(now: Now, memory: Any) -> Array:
        parts = (jnp.ravel(part) for part in jax.tree.leaves(function(now, memory)))
        return jnp.hstack([now.prices[:0], *parts]).astype(now.prices.dtype)

    return rows


def _is_real(variable: Any, rank: int) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact) and variable.aval.ndim == rank
