"""Tells concrete values from those that `jit`, `vmap` or `grad` is tracing."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    if type(tree) in (float, int):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def has_nan(tree: Any) -> Array:
    """Whether any float leaf holds a NaN, as a traced bad input does."""
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.isnan(sum(leaf.sum() for leaf in leaves))


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None if it is traced. Under `grad` alone it is still known."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def frozen(tree: Any) -> Any:
    """`tree`, cut off from gradients. A fit is held fixed when its bound is differentiated."""

    def cut(leaf: Any) -> Any:
        # Behind a tracer may be a Python number, which is no array.
        return jnp.asarray(jax.lax.stop_gradient(leaf)) if is_traced(leaf) else leaf

    return jax.tree.map(cut, tree)


def closes_over_tracer(function: Callable[[], Any]) -> bool:
    """Whether `function` reads a traced value, even one that only a user's own code holds."""
    return is_transformed() and is_traced(jax.make_jaxpr(function)().consts)


def is_transformed() -> bool:
    """Whether this code runs under `jit`, `vmap`, `grad` or the like, whatever its inputs."""
    return get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> object:
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return get_opaque_trace_state()
