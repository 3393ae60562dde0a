"""The moves of its inputs along which the audit tries a derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxopt_amer.support.shapes import Scalar

Directions = dict[int, Array]
"""How each leaf moves, by its number."""

_TIMES = ("times", "fixings")
# A bump moves an input by at most this, or by this share of one that is above 1.
_LONGEST = 0.25


def trials(
    tree: PyTree, moving: tuple[int, ...], *, jointly: bool
) -> tuple[np.ndarray, Directions, Float[Array, " trials"]]:
    """Which trials move each of the `moving` leaves, their directions, and their longest bumps.

    Times move `jointly`, or a fixing would leave the date that it falls on.
    """
    leaves, each = planned_trials(tree, moving, jointly=jointly)
    directions = {
        i: jnp.stack([direction(*leaves[i], signed) * (i in own) for own, signed in each])
        for i in moving
    }
    owners = np.array([[i in own for own, _ in each] for i in moving])
    return owners, directions, jnp.stack([_longest_bump(*leaves[own[0]]) for own, _ in each])


def planned_trials(
    tree: PyTree, moving: tuple[int, ...], *, jointly: bool
) -> tuple[dict[int, tuple[str, Array]], list[tuple[tuple[int, ...], int]]]:
    """The `moving` leaves with their names; and for each trial, its leaves and its pattern."""
    found = jax.tree.leaves_with_path(tree)
    leaves = {i: (name_of(found[i][0]), found[i][1]) for i in moving}
    times = tuple(i for i in moving if jointly and leaves[i][0] in _TIMES)
    groups = dict.fromkeys(times if i in times else (i,) for i in moving)
    # In one direction alone, the misses of a vector's entries might cancel.
    each = [(own, signed) for own in groups for signed in range(1 + (leaves[own[0]][1].size > 1))]
    return leaves, each


def direction(name: str, leaf: Array, signed: int = 0) -> Array:
    """A move of about the leaf's own size, with no pattern among its entries."""
    if name in _TIMES:
        # A warp of the clock keeps times in their order, and today where it is.
        return leaf * jnp.cos(2 * signed * jnp.log(jnp.where(leaf > 0, leaf, 1)))
    random = np.random.default_rng(0)
    signs = np.resize([1, -1], leaf.size) if signed else np.ones(leaf.size)
    pattern = random.permutation(signs) * random.uniform(0.5, 1, leaf.size)
    return jnp.maximum(jnp.abs(leaf), 0.01) * pattern.reshape(leaf.shape).astype(leaf.dtype)


def moved(tree: PyTree, directions: Directions, amount: Scalar) -> PyTree:
    """`tree`, with the leaves of those numbers moved along their directions."""
    leaves, structure = jax.tree.flatten(tree)
    for i, way in directions.items():
        leaves[i] = leaves[i] + amount.astype(way.dtype) * way
    return structure.unflatten(leaves)


def name_of(path: tuple[Any, ...]) -> str:
    """What a user calls the leaf at this path."""
    fields = [key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey)]
    return "a number that a function closes over" if "closure" in fields else fields[-1]


def _longest_bump(name: str, leaf: Array) -> Scalar:
    """In lengths of `direction`."""
    size = jnp.abs(leaf).max().astype(float)
    if name in _TIMES:
        return jnp.full_like(size, _LONGEST)
    if name == "correlation":
        # Its root is infinitely steep where it turns singular, so a bump goes only half way there.
        is_matrix = leaf.ndim == 2 and len(leaf) == leaf.shape[1]
        room = jnp.linalg.eigvalsh(leaf)[0] if is_matrix else 1 - size
        return jnp.maximum(room, 0.01) / (2 * jnp.linalg.norm(direction(name, leaf).ravel()))
    # An input of zero gives no hint of its units.
    return jnp.where(size == 0, 1e4, _LONGEST / jnp.clip(size, 0.01, 1))
