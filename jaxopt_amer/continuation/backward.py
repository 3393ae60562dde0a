"""Fits a network at each date, backward from maturity."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.continuation.inner import MOST_QUIET_FACTORS, mean_ahead
from jaxopt_amer.continuation.network import Network
from jaxopt_amer.continuation.policy import MoreFeatures, continuation_by, seen_by_network
from jaxopt_amer.continuation.training import Examples, Search, refitted
from jaxopt_amer.contracts.payoffs import worth_taking
from jaxopt_amer.contracts.tree import ByMode
from jaxopt_amer.montecarlo.ceiling import carry_of
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.loops import scan
from jaxopt_amer.montecarlo.option_problem import OptionProblem, as_option
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.blas import limit_until_closed, loaded_blas
from jaxopt_amer.support.compiling import PATHS, SHORT, compiled
from jaxopt_amer.support.host import hosted, namespace, suits_host
from jaxopt_amer.support.numerics import single_precision, standardisation
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import PerPath, Scalar, State
from jaxopt_amer.support.threads import sharing
from jaxopt_amer.support.tracing import is_traced

# Training paths range from a little calmer to much wilder than the model's own, so that the
# network is not extrapolating on the rare path.
_SPREADS = (0.9, 1.5)
# A wide fit's first step spreads the prices by this share, with its noise scaled within this range.
_WIDE, _SCATTERS = 0.1, (1.5, 20.0)
# The last date starts from nothing, and takes this many times the steps of the others. The more
# dates there are, the sharper its bend, and the smaller its share of the work.
_COLD_START = (5, 12)
# The default steps. Within them, only the last date has enough to stall.
_SHORT_SEARCH = 5
# In bonuses under the payoff: past the true boundary, where the value no longer depends on the fit.
_DEEP, _DEEP_WEIGHT = 2.2, 0.03
# Where a contract does not say at which level it bends, this many are tried.
_KINKS_TRIED = 64
# Not quite nothing, as on some date no training path may go on.
_UNREAD_WEIGHT = 1e-6


def prepared_fit(
    problem: Problem,
    untrained: Network,
    draws: Draws,
    *,
    inner_draws: int,
    steps: int,
    features: MoreFeatures,
    bonus: Float[Array, " dates"] | None,
    is_wide: bool = False,
) -> Callable[[Progress | None], Network]:
    """Starts to compile a fit, and returns what runs it and gives the networks, stacked.

    Exercise at each date also pays the carry of a wait of `bonus`.
    """
    dates = np.arange(problem.steps, dtype=np.int32)
    efforts = np.full_like(dates, steps)
    efforts[-1] *= np.clip(len(dates) // 4, *_COLD_START)
    problem = problem if is_traced((problem, draws)) else problem.padded()
    scatter = _scatter(problem) if is_wide else None
    problem, features = single_precision((problem, features))
    fixed, start = (problem, draws, inner_draws, features), (problem, draws, scatter)
    blank: Any = np.zeros((problem.state_size, draws.paths), np.float32)
    first_bonus, bonus = (None, None) if bonus is None else (bonus[1], bonus[1:])
    _onward.prepare(start, blank, dates[0])
    _examples.prepare(fixed, untrained, dates[0], blank, first_bonus)
    # The search for libraries holds the loader's lock, so it must not run beside another thread.
    blas = loaded_blas(not suits_host(fixed))

    # On quiet targets, a long search is asked for where small gains add up, so it runs in full.
    may_stall = problem.model.factors > MOST_QUIET_FACTORS or steps <= _SHORT_SEARCH

    def run(progress: Progress | None) -> Network:
        def fit_date(fixed: Any, successor: Network, item: Any) -> tuple[Network, Network]:
            date, state, steps, bonus = item
            limit_until_closed(blas, fitting)
            examples = _examples(fixed, successor, date, state, bonus)
            search = Search(steps, may_stall, share if suits_host(examples) else map)
            network = _refitted(successor, examples, date, search)
            return network, network

        with contextlib.ExitStack() as fitting, sharing() as share:
            states = scan(_onward, start, blank, dates, is_compiled=True)[1]
            items = (dates, states, efforts, bonus)
            fitted = scan(
                fit_date,
                fixed,
                untrained,
                items,
                reverse=True,
                is_compiled=True,
                stage="Fitting",
                progress=progress,
            )[1]
        join = jnp.concatenate if is_traced(fitted) else np.concatenate
        return jax.device_put(
            jax.tree.map(lambda rest, last: join([rest, last[None]]), fitted, untrained)
        )

    return run


def _scatter(problem: Problem) -> Float[np.ndarray, "normals 1"]:
    """What the first step's normals are multiplied by, so that it spreads the prices widely."""
    model, rows = problem.model, problem.grid.regular * problem.model.factors
    is_price = (np.arange(problem.factors) % model.factors < model.assets)[:, None]
    today, normals = problem.start(2), is_price * np.array([-1, 1]) / problem.grid.regular**0.5
    low, high = np.asarray(problem.prices(problem.advance(0, today, normals))).T
    spread = np.max(abs(high - low) / (abs(high) + abs(low) + 1e-30))
    return np.where(is_price[:rows], np.clip(_WIDE / (spread + 1e-30), *_SCATTERS), 1).astype(
        np.float32
    )


@compiled(SHORT)
def _onward(fixed: tuple[Problem, Draws, Any], state: State, date: Array) -> tuple[State, State]:
    problem, draws, scatter = fixed
    # Set here, today's state needs no program of its own.
    state = jnp.where(date == 0, problem.start(draws.paths), state)
    spread = np.linspace(*_SPREADS, draws.paths, dtype=np.float32)
    shocks = problem.shocks(draws, date, spread)
    if scatter is not None:
        shocks = shocks._replace(regular=shocks.regular * jnp.where(date == 0, scatter, 1))
    return problem.advance(date, state, shocks), state


@compiled(PATHS)
def _examples(
    fixed: tuple[Problem, Draws, int, MoreFeatures],
    successor: Network,
    date: Any,
    state: State,
    bonus: Any,
) -> Examples:
    problem, draws, inner_draws, more = fixed
    held = continuation_by(successor, more, problem, date + 1)

    def value(ahead: State) -> ByMode:
        """The backward step."""
        observed = problem.observed(date + 1, ahead)
        if bonus is not None:
            observed = (observed[0] + carry_of(as_option(problem), date + 1, ahead, bonus), None)
        # Flooring at zero would keep the network's errors of one sign only.
        return problem.terms_of(date + 1, observed).value(held(ahead))

    targets = mean_ahead(value, problem, date, state, draws, inner_draws)
    features = seen_by_network(successor.rivals, more, problem, date, state)
    typical = targets if targets.ndim == 1 else targets[0] if problem.can_lapse else targets.mean(0)
    weights = _weights(problem, state, typical) * problem.alive(state)
    if not isinstance(problem, OptionProblem):
        # Past a trigger the continuation value may jump, and is never read.
        weights *= jnp.where(problem.terms(date, state).may_go_on, 1, _UNREAD_WEIGHT)
        return Examples(features, targets, weights, _sharpest_bend(features[0], typical, weights))
    if bonus is not None:
        # Deep in the exercise region, the network has only to stay under the payoff.
        paid = problem.payoff(date, state)
        is_deep = targets < paid - _DEEP * carry_of(problem, date, state, bonus)
        is_under = successor(features) < problem.payoff(date + 1, state)
        weights *= jnp.where(worth_taking(paid) & is_deep & is_under, _DEEP_WEIGHT, 1)
    return Examples(features, targets, weights, jnp.float32(problem.option.payoff.level_of_kink))


@hosted
def _refitted(successor: Network, examples: Examples, date: Any, search: Search) -> Network:
    features, targets = examples[:2]
    network = refitted(successor, examples, search._replace(steps=search.steps * (date > 0)))
    # Today's states all coincide, so they give a value but no shape. Borrowing the next date's
    # keeps the rule sensible when it is used at another spot.
    shift = targets.mean(axis=-1) - successor(features[:, :1])[..., 0]
    borrowed = dataclasses.replace(successor, offset=successor.offset + shift)
    return jax.tree.map(functools.partial(namespace(shift).where, date == 0), borrowed, network)


def _weights(problem: Problem, state: State, targets: PerPath) -> PerPath:
    """Far in the money, errors count relative to the payoff, or a few such paths rule the fit."""
    if not problem.can_lapse:
        far = jnp.abs(targets - targets.mean())
        return 1 / (1 + jnp.where(far.mean() > 0, far / (4 * far.mean()), 0) ** 2)
    intrinsic = as_option(problem).payoff(problem.steps, state)
    when_paid = intrinsic.sum() / jnp.maximum(worth_taking(intrinsic).sum(dtype=np.float32), 1)
    typical = 2 * jnp.maximum(targets.mean(), when_paid)
    return 1 / (1 + jnp.where(typical > 0, intrinsic / typical, 0) ** 2)


def _sharpest_bend(level: PerPath, targets: PerPath, weights: PerPath) -> Scalar:
    """The level at which one hinge adds most to a straight line through the targets."""
    weights = weights / weights.sum()
    centre, gain = standardisation(jnp.stack([level, targets]), weights)
    x, y = (level - centre[0]) * gain[0], (targets - centre[1]) * gain[1]
    hinges = jnp.maximum(x - x[-_KINKS_TRIED:, None], 0)
    mean, slope = hinges @ weights, hinges @ (weights * x)
    explained = (hinges @ (weights * y) - slope * (x @ (weights * y))) ** 2
    left = hinges**2 @ weights - mean**2 - slope**2
    return level[-_KINKS_TRIED:][jnp.argmax(explained / (left + 1e-4))]
