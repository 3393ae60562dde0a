"""Takes a block of paths from one date to the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxopt_amer.contracts.statistics import Memory
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.grid import Grid
from jaxopt_amer.support.shapes import State, StepNormals

Parts = tuple[State, Memory]
Remembered = Callable[[Any, Any, Memory, State, State], Memory]
"""From a date, a sub-step, the memory, and the market at its two ends, to the new memory."""


class Shocks(NamedTuple):
    """The normals of one step. Those of a spare sub-step are only made if it is taken."""

    regular: StepNormals
    spare: Callable[[Any], StepNormals]
    """From the number of a sub-step to its normals."""

    @staticmethod
    def listed(normals: StepNormals, grid: Grid, model: Model) -> "Shocks":
        by_substep = normals.reshape(-1, model.factors, normals.shape[-1])
        return Shocks(normals[: grid.regular * model.factors], lambda index: by_substep[index])

    @staticmethod
    def drawn(
        draws: Draws, date: Any, grid: Grid, model: Model, spread: ArrayLike = 1.0
    ) -> "Shocks":
        """The paths' own normals. A `spread` above 1 widens them, for training."""
        each = model.factors
        return Shocks(
            draws.normal(grid.regular * each, date) * spread,
            lambda index: draws.normal(each, date, first=index * each) * spread,
        )


def substep(
    grid: Grid,
    model: Model,
    remembered: Remembered,
    date: Any,
    index: Any,
    parts: Parts,
    normals: StepNormals,
) -> Parts:
    """The market and the contract's memory after one of the model's steps from `date`."""
    (market, memory), knots = parts, grid.knots[date]
    start, end, normals = knots[index], knots[index + 1], normals.astype(market.dtype)
    if grid.paid_until is None:
        moved = _stepped(model, market, normals, start, end)
    else:
        paying: Any = model
        moved = _stepped(paying.without_drops(), market, normals, start, end)
        first, last = grid.paid_until[date], grid.paid_until[date + 1]
        since = jnp.where(index == 0, first, jnp.minimum(start, last))
        moved = paying.after_drops(moved, since, jnp.minimum(end, last))
    moved = moved.astype(market.dtype)
    return moved, remembered(date, index, memory, market, moved).astype(market.dtype)


@eqx.filter_jit  # So that it is traced once for all the programs of a bracket.
def _stepped(model: Model, market: State, normals: StepNormals, start: Any, end: Any) -> State:
    return model.step(market, normals, start, end)


def step(
    grid: Grid, model: Model, remembered: Remembered, date: Any, parts: Parts, shocks: Shocks
) -> Parts:
    """The market and the contract's memory at the date after `date`."""
    knots, onward = grid.knots[date], functools.partial(substep, grid, model, remembered, date)

    def spare(index: Any, parts: Parts) -> Parts:
        return jax.lax.cond(
            knots[index] < knots[-1],
            lambda: onward(index, parts, shocks.spare(index)),
            lambda: parts,
        )

    if grid.regular == 1:
        parts = onward(0, parts, shocks.regular)
    else:
        each = (jnp.arange(grid.regular), shocks.regular.reshape(grid.regular, model.factors, -1))
        parts = jax.lax.scan(lambda old, x: (onward(x[0], old, x[1]), None), parts, each)[0]
    if grid.spares:
        parts = jax.lax.cond(
            knots[grid.regular] < knots[-1],
            lambda parts: jax.lax.fori_loop(grid.regular, len(knots) - 1, spare, parts),
            lambda parts: parts,
            parts,
        )
    return parts
