"""Finds out whether a payoff jumps as the prices move, which makes a pathwise derivative wrong."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxopt_amer.contracts.payoffs import is_put_or_call
from jaxopt_amer.contracts.running import KnockOut, Tracker
from jaxopt_amer.contracts.statistics import Memory, Statistic, UserStatistic
from jaxopt_amer.montecarlo.blocks import block_size
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.paths import numbers_per_path, simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.shapes import PerPath, Scalar
from jaxopt_amer.support.tracing import frozen, is_traced

Markets = Float[Array, "dates state paths"]

_MOST_PAIRS = 4096
_HALVINGS = 12
# Over these last halvings, the change in a continuous payoff falls sixteenfold.
_LAST_HALVINGS = 4


def check_continuous(problem: Problem, key: PRNGKeyArray) -> Array | bool:
    """Raises if the payoff jumps. Under `jit` or `vmap`, returns whether it does."""
    return _refused(_jumps(problem, key))


def guard_slopes(estimates: list[Estimate], problem: Problem, key: PRNGKeyArray) -> list[Estimate]:
    """`estimates`, whose derivatives in what moves a jump raise, or under `jit` are NaN.

    Those in the strike, or in a martingale, stay right.
    """
    if not is_traced(problem) or (jumps := _jumps(problem, key)) is False:
        return estimates
    zero = _checked_zero((problem.model, problem.grid.knots, problem.option.payoff.on), jumps)
    return [Estimate(found.value + zero, found.stderr, found.caveats) for found in estimates]


def _refused(jumps: Array | bool) -> Array | bool:
    if not is_traced(jumps) and jumps:
        raise ValueError(
            "The payoff jumps as the prices move, as a barrier or a digital does, so pathwise "
            "derivatives would be wrong. Take differences of bracket under one key instead."
        )
    return jumps


@eqx.filter_custom_jvp
def _checked_zero(moving: PyTree, jumps: Array | bool) -> Scalar:
    return jnp.zeros(())


@_checked_zero.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
    zero = jnp.zeros(())
    if not (changes := jax.tree.leaves(tangents[0])):
        return zero, zero
    slope = jnp.where(_refused(primals[1]), jnp.nan, zero)
    return zero, slope * sum(change.sum() for change in changes)


def _jumps(problem: Problem, key: PRNGKeyArray) -> Array | bool:
    payoff = problem.option.payoff
    if isinstance(payoff, KnockOut):
        return True
    on = payoff.on.of if isinstance(payoff.on, Tracker) else payoff.on
    if is_put_or_call(payoff) and isinstance(on, Statistic) and not isinstance(on, UserStatistic):
        return False
    pairs = block_size(numbers_per_path(problem), _MOST_PAIRS)
    return _found_by_bisection(frozen(problem), Draws.of(key, Purpose.PILOT, pairs))


@eqx.filter_jit
def _found_by_bisection(problem: Problem, draws: Draws) -> Array:
    """Closes in on the steepest point between pairs of paths.

    The change in a continuous payoff halves with the distance. That across a jump stays. The paths
    are blended as states and not as normals, in which a model's step may itself be steep.
    """
    ends = [simulate(problem, draws.block(i)).states[:, : problem.model_size] for i in (0, 1)]
    first = tuple((markets, _total_payoff(problem, markets)) for markets in ends)

    def halve(pair: tuple[tuple[Markets, PerPath], ...], _: None) -> tuple[Any, Scalar]:
        left, right = pair
        markets = (left[0] + right[0]) / 2
        middle = (markets, _total_payoff(problem, markets))
        on_left = jnp.abs(middle[1] - left[1]) > jnp.abs(middle[1] - right[1])
        pair = jax.tree.map(lambda a, b: jnp.where(on_left, a, b), (left, middle), (middle, right))
        return pair, jnp.abs(pair[0][1] - pair[1][1]).max()

    halvings = _HALVINGS + problem.steps.bit_length() + _LAST_HALVINGS
    changes = jax.lax.scan(halve, first, length=halvings)[1]
    scale = jnp.abs(first[0][1] - first[1][1]).max() / (problem.steps + 1)
    is_large = changes[-1] > 0.02 * scale + 1e-5 * first[0][1].max()
    return is_large & (changes[-1] > changes[-1 - _LAST_HALVINGS] / 4)


def _total_payoff(problem: Problem, markets: Markets) -> PerPath:
    """The sum over the dates after today, along any sequence of the model's states."""
    on, times = problem.option.payoff.on, problem.times

    def step(memory: Memory, date: Array) -> tuple[Memory, PerPath]:
        before, after = (problem.model.prices(markets[k]) for k in (date - 1, date))
        accrued = on.accrue(memory, before, after, times[date - 1], times[date])
        memory = on.update(accrued, after, times[date]).astype(memory.dtype)
        return memory, problem.payoff(date, jnp.vstack([markets[date], memory]))

    start = problem.start(markets.shape[-1])[problem.model_size :]
    return jax.lax.scan(step, start, jnp.arange(1, problem.steps + 1))[1].sum(axis=0)
