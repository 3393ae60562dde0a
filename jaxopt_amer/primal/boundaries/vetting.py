"""Tries a user's own h, for the slips that JAX would let pass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.dated import DatedRule
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.foreign import is_built_in, shape_of
from jaxopt_amer.support.tracing import is_traced


def vet(boundary: Boundary, option: Option, model: Model) -> None:
    """Raises if h reads a price that the model does not have, an index which JAX would clamp."""
    if is_built_in(boundary):
        return
    name, assets = f"{type(boundary).__name__}.h", model.assets
    gap = shape_of(
        name,
        lambda: jnp.asarray(boundary.h(jnp.ones(assets), jnp.zeros(()), option, model)),
        f"It gets the prices of one path, here {assets} of them.",
    )
    if gap.dtype == bool:
        warn(f"{name} returns True or False, and True means wait. Return a signed distance.")


def require_numbers(rule: DatedRule, pilot: Draws) -> None:
    """Raises if h is NaN where a pilot path could be exercised. A policy would wait there."""
    if is_built_in(rule.boundary):
        return
    is_nan, time, prices = found = _first_nan(rule, pilot)
    if not is_traced(found) and is_nan:
        raise ValueError(
            f"h of {rule.boundary!r} is NaN at time {time:g} and prices {prices}. Make it a number "
            "everywhere: look for a root or a logarithm of something negative."
        )


@eqx.filter_jit
def _first_nan(rule: DatedRule, pilot: Draws) -> tuple[Array, Array, Array]:
    problem = rule.problem
    paths = simulate(problem, pilot)
    gaps = jax.vmap(rule.gap)(jnp.arange(problem.steps), paths.states[:-1])
    bad = jnp.isnan(gaps) & problem.may_stop(np.arange(problem.steps)[:, None], paths.payoffs[:-1])
    date, path = jnp.unravel_index(bad.argmax(), bad.shape)
    return bad.any(), problem.times[date], problem.prices(paths.states[date])[:, path]
