"""Keeps the parameters between a lower and an upper bound."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxopt_amer.optim.regression import Matrix, Vector
from jaxopt_amer.support.tracing import is_traced

_ACTIVE_SET_PASSES = 5


def checked_box(
    lower: PyTree, upper: PyTree, start_points: PyTree, rows: Array
) -> tuple[Vector, Vector] | None:
    if lower is None and upper is None:
        return None
    low = _flat_bound("lower", lower, start_points, -np.inf).astype(rows.dtype)
    high = _flat_bound("upper", upper, start_points, np.inf).astype(rows.dtype)
    if not is_traced((low, high, rows)):
        inside = (np.asarray(low) <= rows) & (rows <= np.asarray(high))
        if not inside.all():
            raise ValueError(
                f"start_points must lie between lower = {low} and upper = {high}, but one is "
                f"{rows[~inside.all(axis=1)][0]}. Move it, or widen the box."
            )
    return low, high


def projected(target: Vector, gain: Matrix, lower: Vector, upper: Vector) -> Vector:
    """The point of the box nearest to `target` in the Hessian's metric, by active sets.

    Clipping a Newton step instead would settle on the wrong point of a face.
    """
    reach = jnp.where(jnp.diag(gain) > 0, jnp.diag(gain), 1)

    def refine(_: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        point, force = carry
        released = point + reach * force
        held = (released < lower) | (released > upper)
        system = jnp.where(held & held[:, None], gain, 0).at[np.diag_indices(len(gain))].set(reach)
        excess = jnp.where(held, target - jnp.clip(released, lower, upper), 0)
        force = jnp.linalg.solve(system, excess)
        return target - gain @ force, force

    point = jax.lax.fori_loop(0, _ACTIVE_SET_PASSES, refine, (target, jnp.zeros_like(target)))[0]
    return jnp.where(jnp.isfinite(point).all(), point, target)


def _flat_bound(name: str, bound: PyTree, start_points: PyTree, default: float) -> Vector:
    """`bound`, which is None, one number or a tree like the parameters, as a vector."""
    bound = default if bound is None else bound
    try:
        if jax.tree.structure(bound) == jax.tree.structure(0.0):
            bound = jax.tree.map(lambda _: bound, start_points)
        spread = jax.tree.map(
            lambda points, side: jnp.broadcast_to(side, np.shape(points)[1:]), start_points, bound
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be one number or be shaped like the parameters, but got {bound!r}."
        ) from None
    return ravel_pytree(spread)[0]
