"""The fitted value between two dates, as the mean of the next date's."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxopt_amer.continuation.policy import ValuePolicy
from jaxopt_amer.continuation.sobol import sobol_bits
from jaxopt_amer.contracts.tree import ByMode
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.shapes import State

# Times that agree to this share of the life are the same.
SAME = 1e-6
# Next states are valued in groups of about this many, which stay in the cache.
_AT_ONCE = 4096


def between(problem: Problem, date: Any, start: Any, end: Any) -> Any:
    """The same problem, but its step from `date` goes only from `start` to `end`."""
    grid, slack = problem.grid, SAME * problem.times[-1]
    knots, fixes, paid = grid.knots[date], grid.fixes, grid.paid_until
    if fixes is not None:
        fixes = fixes.at[date].set(
            fixes[date] & (knots[1:] > start + slack) & (knots[1:] <= end + slack)
        )
    if paid is not None:
        paid = paid.at[date].set(jnp.where(start > knots[0] + slack, start, paid[date]))
    knots = grid.knots.at[date].set(jnp.clip(knots, start, end).astype(knots.dtype))
    return dataclasses.replace(
        problem, grid=dataclasses.replace(grid, knots=knots, fixes=fixes, paid_until=paid)
    )


def held_at(
    problem: Problem, policy: ValuePolicy, date: Any, time: Any, state: State, draws: int
) -> ByMode:
    """The value of going on from `time`, on or after `date`, in today's money and by mode."""
    problem = single_precision(between(problem, date, time, problem.times[date + 1]))
    value, paths = policy.value_at(problem, date + 1), state.shape[-1]
    normals = _normals(problem.factors, draws)
    batch = int(np.clip(2 ** int(np.log2(max(_AT_ONCE // paths, 1))), 1, normals.shape[1]))
    repeated = jnp.tile(single_precision(state), batch)

    def add(total: ByMode, own: Any) -> tuple[ByMode, None]:
        ahead = problem.advance(date, repeated, jnp.repeat(own, paths, axis=1))
        return total + value(ahead).reshape(problem.modes.count, batch, paths).sum(axis=1), None

    turns = normals.reshape(problem.factors, -1, batch).swapaxes(0, 1)
    total = jax.lax.scan(add, jnp.zeros((problem.modes.count, paths), np.float32), turns)[0]
    return (total / normals.shape[1]).astype(state.dtype)


@functools.cache
def _normals(rows: int, draws: int) -> Float[np.ndarray, "rows draws"]:
    """The same for every state, which keeps the mean smooth, and with exact first two moments."""
    draws = max(draws, 2 ** int(np.ceil(np.log2(2 * rows))))
    points = sobol_bits(rows, draws // 2, 1)
    cells = np.vstack([points, ~points]).T.argsort().argsort()
    half = ndtri((cells + 0.5) / draws)
    half = half[:, half[0] > 0]
    normals = np.hstack([half, -half])
    values, vectors = np.linalg.eigh(normals @ normals.T / draws)
    return ((vectors / np.sqrt(np.maximum(values, 0.05))) @ vectors.T @ normals).astype(np.float32)
