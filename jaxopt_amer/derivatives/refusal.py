"""Refuses the derivative of a function that has none worth the name."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.tracing import frozen, is_transformed


def without_derivative(function: Callable[[Any], Any], inputs: Any, why: str) -> Any:
    """`function(inputs)`, whose derivative in any number that it reads is NaN, with a warning."""
    if not is_transformed():
        return function(inputs)
    closed = eqx.filter_closure_convert(lambda: function(inputs))

    @jax.custom_jvp
    def zero(number: Any) -> Any:
        return jnp.zeros_like(number)

    @zero.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        warn(f"This derivative is NaN. {why} To hold the inputs still, use stop_gradient on them.")
        return zero(*primals), jnp.nan * tangents[0]

    numbers = jax.tree.leaves(eqx.filter(closed, eqx.is_inexact_array))
    spoiler = zero(jnp.asarray(sum((number.sum() for number in numbers), 0.0)))
    return jax.tree.map(
        lambda x: x + spoiler.astype(x.dtype) if eqx.is_inexact_array(x) else x, frozen(closed)()
    )
