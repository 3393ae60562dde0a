"""Pathwise derivatives of a policy's value, with each path's stopping date held still.

Moving the rule changes the value only to second order where the rule is best, so these are the
price's own derivatives to the extent that the policy is good.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxopt_amer.derivatives.shifts import Shifts, shifted
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Policy
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import NEVER, walk
from jaxopt_amer.support.shapes import PathNormals, PerPath, State

# A reverse pass sums over paths, so the standard errors come from groups of this many.
GROUP = 64
Uses = Int[Array, "rights paths"]
# No input has such a name.
VALUE, PAYING = "(value)", "(share paying)"


class Recorded(Draws):
    """Draws that keep the paths' own normals, which cost more to make than a walk does."""

    normals: PathNormals

    @staticmethod
    def once(draws: Draws, problem: Problem) -> "Recorded":
        if isinstance(draws, Recorded):
            return draws
        normals = jax.lax.map(lambda k: draws.normal(problem.factors, k), jnp.arange(problem.steps))
        return Recorded(draws.root, draws.first_chunk, draws.chunks, normals)

    def normal(self, rows: int, step: Any = 0, use: int = 0, first: Any = 0) -> Array:
        assert use == 0
        return jax.lax.dynamic_slice_in_dim(self.normals[step], first, rows)


def group_gradients(
    inputs: tuple[Problem, Model, Policy, Shifts], draws: Draws
) -> dict[str, Array]:
    """For each group of paths: the gradient in those shifts, and `VALUE` and `PAYING`."""
    problem, model, policy, shifts = inputs
    draws = Recorded.once(draws, problem)
    own, sign = walk(problem, policy, None, draws).policy, problem.option.sign

    def value(shifts: Shifts, normals: PathNormals, stops: Uses) -> Array:
        return sign * _earned(problem.under(shifted(model, shifts)), normals, stops).mean()

    def grouped(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], -1, GROUP)

    gradients = jax.vmap(jax.grad(value), in_axes=(None, -2, -2), out_axes=-1)
    return gradients(shifts, grouped(draws.normals), grouped(own.dates)) | {
        VALUE: sign * grouped(own.earned).mean(axis=-1),
        PAYING: grouped(own.dates[0] < NEVER).mean(axis=-1, dtype=own.earned.dtype),
    }


def _earned(problem: Problem, normals: PathNormals, uses: Uses) -> PerPath:
    """What the paths that `normals` drive are paid on their dates, cheap to differentiate."""

    def step(carry: tuple[State, Array, PerPath], inputs: tuple[Array, Array]) -> tuple[Any, None]:
        (state, stopped, flows), (date, normals) = carry, inputs
        state = problem.advance(date, state, normals)
        flows += jnp.where(date < uses[-1], problem.flow(date + 1, state), 0)
        return (state, jnp.where(date < uses[:, None], state, stopped), flows), None

    today = problem.start(normals.shape[-1])
    start = (today, jnp.broadcast_to(today, (len(uses), *today.shape)), jnp.zeros_like(today[0]))
    # Recomputing a step costs less than storing what its derivative needs.
    step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    _, stopped, flows = jax.lax.scan(step, start, (jnp.arange(problem.steps), normals))[0]
    on_own_dates = jax.vmap(lambda date, state: problem.payoff(date, state[:, None])[0], (0, 1))
    paid = jax.vmap(on_own_dates)(jnp.minimum(uses, problem.steps), stopped)
    return flows + jnp.where(uses < NEVER, paid, 0).sum(axis=0)
