"""Runs array code on NumPy where its inputs are known, so that nothing is compiled.

XLA takes 5 to 10 ms over each kernel, which is longer than most small jobs ever run.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_amer.support.tracing import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def hosted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that takes its array operations from `namespace`.

    It gets NumPy's arrays and returns them, unless they are traced or on an accelerator.
    """
    compiled = eqx.filter_jit(function)

    @functools.wraps(function)
    def either(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if not suits_host((given, named)):
            return compiled(*given, **named)
        arrays: Any = jax.tree.map(_as_numpy, (given, named))
        # As in JAX, a branch that is not taken may hold a NaN.
        with np.errstate(all="ignore"):
            return function(*arrays[0], **arrays[1])  # pyright: ignore[reportCallIssue]

    return either


def on_device(tree: Result) -> Result:
    """With JAX's arrays, as a user expects of a result."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def suits_host(tree: Any) -> bool:
    return jax.default_backend() == "cpu" and not is_traced(tree)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if is_traced(carry):
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def _as_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
