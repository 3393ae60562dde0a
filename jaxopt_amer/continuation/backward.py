"""Fits a network at each date, backward from maturity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.continuation.inner import mean_ahead
from jaxopt_amer.continuation.network import Network, one_blas_thread
from jaxopt_amer.continuation.policy import best_value, continuation_by
from jaxopt_amer.contracts.payoffs import worth_taking
from jaxopt_amer.montecarlo.ceiling import carry_of
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.loops import scan
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.rights import ByState
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import PerPath, State
from jaxopt_amer.support.tracing import is_traced

# Training paths range from a little calmer to much wilder than the model's own, so that the
# network is not extrapolating on the rare path.
_SPREADS = (0.9, 1.5)
# The last date starts from nothing, and takes this many times the steps of the others. The more
# dates there are, the sharper its bend, and the smaller its share of the work.
_COLD_START = (5, 12)
# In bonuses under the payoff: past the true boundary, where the value no longer depends on the fit.
_DEEP, _DEEP_WEIGHT = 2.2, 0.03
# Up to this many dates, and inner draws at each, a fit takes longer to compile than to run.
_BRIEF_DATES, _BRIEF_DRAWS = 24, 2**17


def fitted_networks(
    problem: Problem,
    untrained: Network,
    draws: Draws,
    *,
    inner_draws: int,
    steps: int,
    bonus: Float[Array, " dates"] | None,
    progress: Progress | None,
) -> Network:
    """The networks, stacked. Exercise at each date also pays the carry of a wait of `bonus`."""
    dates = np.arange(problem.steps, dtype=np.int32)
    efforts = np.full_like(dates, steps)
    efforts[-1] *= np.clip(len(dates) // 4, *_COLD_START)
    problem = problem if is_traced((problem, draws)) else problem.padded()
    is_brief = len(dates) <= _BRIEF_DATES and draws.paths * inner_draws <= _BRIEF_DRAWS
    states = scan(_onward, (problem, draws), _today(problem, draws), dates, is_brief=is_brief)[1]
    items = (dates, states, efforts, None if bonus is None else bonus[1:])
    fixed = (problem, draws, inner_draws)
    with one_blas_thread():
        fitted = scan(
            _fit_date,
            fixed,
            untrained,
            items,
            reverse=True,
            is_brief=is_brief,
            progress=progress,
            stage="Fitting",
        )[1]
    join = jnp.concatenate if is_traced(fitted) else np.concatenate
    return jax.device_put(
        jax.tree.map(lambda rest, last: join([rest, last[None]]), fitted, untrained)
    )


@tiny
def _today(problem: Problem, draws: Draws) -> State:
    return single_precision(problem).start(draws.paths)


def _onward(fixed: tuple[Problem, Draws], state: State, date: Array) -> tuple[State, State]:
    problem, draws = single_precision(fixed)
    spread = np.linspace(*_SPREADS, draws.paths, dtype=np.float32)
    return problem.advance(date, state, problem.shocks(draws, date, spread)), state


def _fit_date(
    fixed: tuple[Problem, Draws, int], successor: Network, item: tuple[Array, State, Array, Any]
) -> tuple[Network, Network]:
    (problem, draws, inner_draws), (date, state, steps, bonus) = single_precision(fixed), item

    def value(ahead: State) -> ByState:
        paid = problem.payoff(date + 1, ahead)
        if bonus is not None:
            paid += carry_of(problem, date + 1, ahead, bonus)
        held = continuation_by(successor, problem, date + 1, ahead)
        # Flooring at a payoff of zero would keep the network's errors of one sign only.
        return best_value(problem, date + 1, ahead, paid, held, problem.may_stop(date + 1, paid))

    targets = mean_ahead(value, problem, date, state, draws, inner_draws)
    features = problem.features(date, state)
    weights = _weights(problem, state, targets) * problem.alive(state)
    if bonus is not None:
        # Deep in the exercise region, the network has only to stay under the payoff.
        paid = problem.payoff(date, state)
        is_deep = targets < paid - _DEEP * carry_of(problem, date, state, bonus)
        is_under = successor(features) < problem.payoff(date + 1, state)
        weights *= jnp.where(worth_taking(paid) & is_deep & is_under, _DEEP_WEIGHT, 1)
    network = successor.refitted(
        features, targets, weights, steps, problem.option.payoff.level_of_kink
    )
    # Today's states all coincide, so they give a value but no shape. Borrowing the next date's
    # keeps the rule sensible when it is used at another spot.
    shift = targets.mean(axis=-1) - successor(features[:, :1])[..., 0]
    borrowed = eqx.tree_at(lambda network: network.offset, successor, successor.offset + shift)
    network = jax.tree.map(functools.partial(jnp.where, date == 0), borrowed, network)
    return network, network


def _weights(problem: Problem, state: State, targets: ByState) -> PerPath:
    """Far in the money, errors count relative to the payoff, or a few such paths rule the fit."""
    targets = targets[0, 0] if targets.ndim > 1 else targets
    if problem.option.payoff.is_signed:
        far = jnp.abs(targets - targets.mean())
        return 1 / (1 + jnp.where(far.mean() > 0, far / (4 * far.mean()), 0) ** 2)
    intrinsic = problem.payoff(problem.steps, state)
    when_paid = intrinsic.sum() / jnp.maximum(worth_taking(intrinsic).sum(), 1)
    typical = 2 * jnp.maximum(targets.mean(), when_paid)
    return 1 / (1 + jnp.where(typical > 0, intrinsic / typical, 0) ** 2)
