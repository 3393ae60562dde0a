"""Finds out whether a payoff jumps as the prices move, which makes a pathwise derivative wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxopt_amer.contracts.payoffs import is_put_or_call
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.paths import payoffs_along, simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.shapes import Scalar
from jaxopt_amer.tracing import frozen, is_traced

_PAIRS = 4096
_HALVINGS = 14


def check_continuous(problem: Problem, key: PRNGKeyArray) -> Array | bool:
    """Raises if the payoff jumps. Under `jit` or `vmap`, returns whether it does."""
    if _is_known_continuous(problem):
        return False
    jumps = _jumps(frozen(problem), Draws.of(key, Purpose.PILOT, _PAIRS))
    if not is_traced(jumps) and jumps:
        raise ValueError(
            "The payoff jumps as the prices move, as a barrier or a digital does, so pathwise "
            "derivatives would be wrong. Take differences of bracket under one key instead."
        )
    return jumps


def guard_slopes(estimate: Estimate, problem: Problem, key: PRNGKeyArray) -> Estimate:
    """`estimate`, whose derivatives in what moves a jump raise, or under `jit` are NaN.

    Those in the strike, or in a martingale, stay right. The check runs only under differentiation.
    """
    if _is_known_continuous(problem) or not is_traced(problem):
        return estimate
    moving = (problem.model, problem.knots, problem.option.payoff.on)
    value = estimate.value + _checked_zero(moving, frozen(problem), key)
    return Estimate(value, estimate.stderr, estimate.caveats)


def _is_known_continuous(problem: Problem) -> bool:
    return is_put_or_call(problem.option.payoff) and problem.option.payoff.on.continuous


@eqx.filter_custom_jvp
def _checked_zero(moving: PyTree, problem: Problem, key: PRNGKeyArray) -> Scalar:
    return jnp.zeros((), problem.times.dtype)


@_checked_zero.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    zero = _checked_zero(*primals)
    if not (changes := jax.tree.leaves(tangents[0])):
        return zero, zero
    slope = jnp.where(check_continuous(*primals[1:]), jnp.nan, zero)
    return zero, slope * sum(change.sum() for change in changes)


@eqx.filter_jit
def _jumps(problem: Problem, draws: Draws) -> Array:
    """Closes in, by bisection, on the steepest point between pairs of paths.

    The change in a continuous payoff halves with the distance. That across a jump stays.
    """
    ends = [simulate(problem, draws.block(index)) for index in (0, 1)]

    def halve(_: int, pair: tuple[tuple[Array, Array], ...]) -> tuple[tuple[Array, Array], ...]:
        left, right = pair
        normals = (left[0] + right[0]) / 2
        middle = (normals, payoffs_along(problem, normals).sum(axis=0))
        on_left = jnp.abs(middle[1] - left[1]) > jnp.abs(middle[1] - right[1])
        return jax.tree.map(lambda a, b: jnp.where(on_left, a, b), (left, middle), (middle, right))

    first = tuple((paths.normals, paths.payoffs.sum(axis=0)) for paths in ends)
    left, right = jax.lax.fori_loop(0, _HALVINGS + problem.steps.bit_length(), halve, first)
    scale = jnp.abs(first[0][1] - first[1][1]).max() / (problem.steps + 1)
    return jnp.abs(left[1] - right[1]).max() > 0.02 * scale + 1e-5 * first[0][1].max()
