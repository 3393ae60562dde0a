"""Tries a user's own h, for the slips that JAX would let pass."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jaxtyping import Array

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import worth_taking
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.dated import DatedRule
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.tracing import is_traced


def vet(boundary: Boundary, option: Option, model: Model) -> None:
    """Raises if h reads a price that the model does not have, an index which JAX would clamp."""
    if _is_built_in(boundary):
        return
    name, assets = f"{type(boundary).__name__}.h", model.assets
    # Indices seldom depend on the numbers, so stand-ins let this run under `jit` too.
    boundary, option, model = jax.tree.map(
        lambda x: np.ones(x.shape, x.dtype) if is_traced(x) and eqx.is_inexact_array(x) else x,
        (boundary, option, model),
    )
    with jax.core.eval_context():
        error, is_boolean = _tried(boundary, option, model, np.ones(assets))
        found = None if is_traced(error) else error.get()
    if found and f"with size {assets}." in found:
        raise ValueError(
            f"{name} reads a price that the {assets} assets do not have. They count from 0: {found}"
        )
    if is_boolean:
        warn(f"{name} returns True or False, and True means wait. Return a signed distance.")


def require_numbers(rule: DatedRule, pilot: Draws) -> None:
    """Raises if h is NaN where a pilot path could be exercised. A policy would wait there."""
    if _is_built_in(rule.boundary):
        return
    is_nan, time, prices = found = _first_nan(rule, pilot)
    if not is_traced(found) and is_nan:
        raise ValueError(
            f"h of {rule.boundary!r} is NaN at time {time:g} and prices {prices}. Make it a number "
            "everywhere: look for a root or a logarithm of something negative."
        )


def _is_built_in(boundary: Boundary) -> bool:
    return type(boundary).__module__.startswith("jaxopt_amer.")


@eqx.filter_jit
def _first_nan(rule: DatedRule, pilot: Draws) -> tuple[Array, Array, Array]:
    problem = rule.problem
    paths = simulate(problem, pilot)
    gaps = jax.vmap(rule.gap)(jnp.arange(problem.steps), paths.states[:-1])
    bad = jnp.isnan(gaps) & worth_taking(paths.payoffs[:-1])
    date, path = jnp.unravel_index(bad.argmax(), bad.shape)
    return bad.any(), problem.times[date], problem.prices(paths.states[date])[:, path]


@eqx.filter_jit
def _tried(boundary: Boundary, option: Option, model: Model, prices: Any) -> tuple[Any, bool]:
    def h() -> Array:
        return jnp.asarray(boundary.h(prices, option.maturity / 2, option, model))

    error, gap = checkify.checkify(h, checkify.index_checks)()
    return error, gap.dtype == bool
