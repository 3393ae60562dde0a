"""One time step's problem: find x ≥ floor with A x ≥ right, and equality in one or the other."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.one_asset.grid.nodes import Values
from jaxopt_amer.support.settings import entry_point


class System(NamedTuple):
    """Row i of A is (-below[i], 1 + below[i] + above[i], -above[i]): always an M-matrix."""

    below: Values
    above: Values
    right: Values
    floor: Values

    def residual(self, x: Values) -> Values:
        """right - A x."""
        return self.right - x + second_difference(self.below, self.above, x)


def second_difference(below: Values, above: Values, x: Values) -> Values:
    padded = jnp.pad(x, 1)
    return below * (padded[:-2] - x) + above * (padded[2:] - x)


def solve_equations(below: Values, above: Values, right: Values) -> Values:
    """The solution without a floor."""
    return jax.lax.linalg.tridiagonal_solve(-below, 1 + below + above, -above, right[:, None])[:, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(method: Callable[[System, Values], Values], system: System, scale: Values) -> Values:
    """The solution by `method`, with a derivative that does not pass through its loops."""
    return method(system, scale)


@solve.defjvp
@entry_point
def _on_fixed_active_set(method: Any, primals: Any, tangents: Any) -> tuple[Values, Values]:
    system, x = primals[0], solve(method, *primals)
    free = x > system.floor
    _, change = jax.jvp(lambda system: system.residual(x), (system,), (tangents[0],))
    right = jnp.where(free, change, tangents[0].floor)
    return x, solve_equations(system.below * free, system.above * free, right)


def brennan_schwartz(system: System, scale: Values) -> Values:
    """Elimination toward one end, then substitution back with the floor applied on the way.

    One such pass is exact only on one side of the exercise region, and too low on the other. So
    it is run from both ends and the larger kept, which is exact for any one interval.
    """
    below, above, right, floor = system
    upward = _sweep(below, above, right, floor)
    downward = _sweep(above, below, right, floor, reverse=True)
    return jnp.maximum(upward, downward)


def _sweep(
    behind: Values, ahead: Values, right: Values, floor: Values, reverse: bool = False
) -> Values:
    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (weight, offset), (behind, ahead, right) = last, row
        inverse_pivot = 1 / (1 + ahead + behind * (1 - weight))
        this = ahead * inverse_pivot, (right + behind * offset) * inverse_pivot
        return this, this

    def substitute(neighbour: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        weight, offset, floor = row
        x = jnp.maximum(offset + weight * neighbour, floor)
        return x, x

    zero = jnp.zeros_like(right[0])
    _, rows = jax.lax.scan(eliminate, (zero, zero), (behind, ahead, right), reverse=reverse)
    return jax.lax.scan(substitute, zero, (*rows, floor), reverse=not reverse)[1]


class ProjectedSOR(NamedTuple):
    """Over-relaxation in red-black order. It gives NaN if it does not converge."""

    relaxation: float | None
    most_iterations: int

    def __call__(self, system: System, scale: Values) -> Values:
        diagonal = 1 + system.below + system.above
        # Young's optimum, from each row's own bound on the Jacobi spectral radius.
        best = 2 / (1 + jnp.sqrt(2 * diagonal - 1) / diagonal)
        gain = (best if self.relaxation is None else self.relaxation) / diagonal
        even = jnp.arange(len(diagonal)) % 2 == 0
        eps = jnp.finfo(diagonal.dtype).eps

        def sweep(state: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
            x = before = state[0]
            for colour in (even, ~even):
                x = jnp.where(colour, jnp.maximum(x + gain * system.residual(x), system.floor), x)
            # Dividing by the gain turns a small move into a small residual.
            tolerance = max(1e-11, eps / 4) * scale * gain + 64 * eps * jnp.abs(x)
            return x, (jnp.abs(x - before) > tolerance).any(), state[2] + 1

        def unfinished(state: tuple[Values, Array, Array]) -> Array:
            return state[1] & (state[2] < self.most_iterations)

        start = jnp.maximum(system.floor, 0), jnp.asarray(True), jnp.zeros((), int)
        x, moving, _ = jax.lax.while_loop(unfinished, sweep, start)
        return jnp.where(moving, jnp.nan, x)
