"""Array operations that several methods need."""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.support.host import namespace
from jaxopt_amer.support.tracing import is_traced, is_transformed

_MOST_ADDED = 8
# A ridge leaves this share of the digits alone, and is still far above the rounding.
_RIDGE_DIGITS = 0.75


def float_type() -> np.dtype:
    """The float type that JAX is set to."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


@jax.jit  # So that it is traced once, and not at each use.
def mean_decay(x: Array) -> Array:
    """(1 - exp(-x)) / x, with the right value and slope at zero."""
    is_small = jnp.abs(x) < 1e-3
    safe = jnp.where(is_small, 1, x)
    return jnp.where(is_small, 1 - x / 2 + x**2 / 6 - x**3 / 24, -jnp.expm1(-safe) / safe)


@jax.jit
def safe_sqrt(value: Array) -> Array:
    """A square root that is zero, with zero slope, at and below zero."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def polynomial(coefficients: Iterable[Any], x: Array) -> Array:
    """Highest power first. Unlike `jnp.polyval`, it is no loop, and keeps the precision of `x`."""
    return functools.reduce(lambda total, c: total * x + c, coefficients)  # pyright: ignore[reportReturnType, reportArgumentType]


def two_rows(first: Array, second: Array) -> Array:
    """`jnp.stack`. XLA does not vectorise what it fuses into that, which takes 15 times as long."""
    return jnp.where(np.array([[True], [False]]), first, second)


def summed(rows: Array) -> Array:
    """`rows.sum(axis=0)`, which XLA does not vectorise once it has fused anything into it."""
    if len(rows) <= _MOST_ADDED:
        return functools.reduce(jax.lax.add, jax.lax.split(rows, [1] * len(rows)))[0]
    # With a row more, the rows cannot be computed in place, which is not vectorised either.
    return jnp.dot(np.ones(len(rows) + 1, rows.dtype), jnp.pad(rows, ((0, 1), (0, 0))))


def eliminated(matrix: Array, right: Array) -> Array:
    """Solves a small system for each index of a third axis, by Gauss-Jordan with no pivoting.

    LAPACK would take them one by one. And on one core, jaxlib 0.10.2 loses the calls to it in some
    programs with nested branches.
    """
    rows = jnp.arange(len(matrix))[:, None]

    def eliminate(pivot: Array, system: Array) -> Array:
        factor = (system[:, pivot] - (rows == pivot)) / system[pivot, pivot]
        return system - factor[:, None] * system[pivot]

    system = jnp.concatenate([matrix, right], axis=1)
    return jax.lax.fori_loop(0, len(matrix), eliminate, system)[:, len(matrix) :]


def ridge_solved(squares: Array, right: Array) -> Array:
    """Likewise for normal equations, which may be singular, with one right side for each."""
    share = float(jnp.finfo(squares.dtype).eps) ** _RIDGE_DIGITS
    ridge = np.eye(len(squares), dtype=squares.dtype)[..., None] * (share * squares + 1e-30)
    return eliminated(squares + ridge, right[:, None])[:, 0]


def single_precision(tree: Any) -> Any:
    """`tree` with its float arrays in float32, for inner loops."""

    def narrowed(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or leaf.dtype == np.float32:
            return leaf
        if is_transformed():
            return leaf.astype(np.float32)
        return jax.device_put(np.asarray(leaf, np.float32))  # The host needs no compiling.

    return jax.tree.map(narrowed, tree)


def standardisation(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's mean and reciprocal spread, under weights that sum to one.

    The second is zero for a row that does not vary, such as a price on today's date.
    """
    mean = rows[:, 0] + (rows - rows[:, :1]) @ weights
    # Dividing first keeps the squares of very large or small prices within float32.
    xp, size = namespace(rows, weights), abs(rows) @ weights
    relative = xp.sqrt(((rows - mean[:, None]) / size[:, None]) ** 2 @ weights)
    return mean, xp.where(relative > 2e-6, 1 / (relative * size), 0)


@jax.custom_jvp
def computed_once(tree: Any) -> Any:
    """`tree`, kept in memory for all that read it.

    On CPU, XLA repeats a costly expression in each kernel that reads it, and stops vectorising
    where it fuses a reshape. It fuses through `optimization_barrier`, but not through a branch.
    """
    return _through_branch(tree)


computed_once.defjvp(lambda given, moves: (computed_once(*given), moves[0]))


@jax.custom_batching.custom_vmap
def _through_branch(tree: Any) -> Any:
    first = jax.tree.leaves(tree)[-1].ravel()[0]
    return jax.lax.cond(first > 0, lambda: tree, lambda: jax.tree.map(jnp.copy, tree))


# Left to `vmap`, the branch would become a select.
_through_branch.def_vmap(lambda size, batched, tree: (_through_branch(tree), batched[0]))


def padded(tree: Any, size: int) -> Any:
    """Concrete arrays with their last rows repeated up to `size`. The host needs no compiling."""
    rows = np.arange(size)
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x).take(rows, 0, mode="clip")), tree)


def sliced(array: Array, start: int, stop: int | None = None) -> Array:
    """`array[start:stop]`, on the host if it is concrete, where a new size compiles nothing."""
    return array[start:stop] if is_traced(array) else jax.device_put(np.asarray(array)[start:stop])
