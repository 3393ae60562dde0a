"""Walks a block of paths through the dates, and keeps only what the bounds need of each.

Amounts are as the party that exercises sees them, so an issuer's are negated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxopt_amer.montecarlo.ceiling import ceiling_of
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, StepwiseMartingale
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.rights import ByState
from jaxopt_amer.support.shapes import PerPath, State

StopDates = Int[Array, " paths"]
NEVER = 2**30


class Followed(NamedTuple):
    """What the policy has done on each path."""

    left: Int[Array, " paths"]
    waiting: Int[Array, " paths"]
    dates: Int[Array, "rights paths"]
    """When each right was used, or `NEVER`."""
    earned: PerPath
    hedge: PerPath
    allowance: PerPath
    """What the ceiling for exercise at any time adds to the payoff."""


class Hindsight(NamedTuple):
    """The most that any choices could have earned on each path, less the martingale."""

    ways: ByState
    best: PerPath
    """Of those that have ended, but not today."""
    date: StopDates


class Walk(NamedTuple):
    state: State
    paid: PerPath
    most: PerPath
    """The ceiling, where there is one, and otherwise `paid`."""
    policy: Followed
    hindsight: Hindsight


def walk(
    problem: Problem,
    policy: Policy | StopDates | None,
    martingale: Martingale | None,
    draws: Draws,
) -> Walk:
    """The walk at maturity. No policy means waiting as long as possible; no martingale, zero.

    In place of a policy, each path may be given a date on which to exercise.
    """
    move, rights = _mover(problem, martingale, draws), problem.rights
    ceiling = ceiling_of(problem) if problem.coverage.needs_ceiling else None

    def onward(date: Array, so_far: Walk) -> Walk:
        if isinstance(policy, Policy):
            wanted = rights.own(policy.exercises(problem, date, so_far.state), so_far.policy.left)
            is_broken = policy.undecided(problem, date, so_far.state)
            if is_broken is not False:
                is_broken &= problem.may_stop(date, so_far.paid)
                so_far = so_far._replace(paid=jnp.where(is_broken, jnp.nan, so_far.paid))
        else:
            wanted = policy is not None and date == policy
        own, hindsight = _decided(problem, date, so_far, wanted)
        state, increment = move(date, so_far.state)
        paid, flow = problem.payoff(date + 1, state), problem.flow(date + 1, state)
        most = paid if ceiling is None else ceiling(date + 1, state)
        own = own._replace(
            earned=own.earned + jnp.where(own.left > 0, flow, 0),
            hedge=own.hedge + jnp.where(own.left > 0, rights.own(increment, *own[:2]), 0),
        )
        hindsight = hindsight._replace(ways=hindsight.ways + (flow - increment))
        return Walk(state, paid, most, own, hindsight)

    state = problem.start(draws.paths)
    zero, none = jnp.zeros(draws.paths, state.dtype), jnp.zeros(draws.paths, jnp.int32)
    unused = jnp.full((rights.count, draws.paths), NEVER, jnp.int32)
    own = Followed(none + rights.count, none, unused, zero, zero, zero)
    paid = problem.payoff(0, state)
    start = Walk(state, paid, paid, own, Hindsight(rights.at_start(zero), zero - jnp.inf, none))
    # Under autodiff, recomputing each step keeps its inner draws out of memory.
    onward = jax.checkpoint(onward, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    end = jax.lax.fori_loop(0, problem.grid.last, onward, start)
    own, hindsight = _decided(problem, problem.grid.last, end, True)
    if not problem.option.payoff.is_signed:
        own = own._replace(allowance=own.allowance + (own.left > 0) * (end.most - end.paid))
        lapsed = hindsight.ways.reshape(-1, draws.paths).max(axis=0)
        hindsight = _ended(hindsight, problem.grid.last, lapsed)
    return end._replace(policy=own, hindsight=hindsight)


def exercises_today(problem: Problem, policy: Policy) -> Bool[Array, " 1"]:
    today = problem.start(1)
    wanted = jnp.asarray(policy.exercises(problem, jnp.zeros((), int), today), bool)
    is_wanted = wanted.ravel()[-1:] | problem.rights.are_due(0, jnp.array(problem.rights.count))
    return is_wanted & problem.may_stop(0, problem.payoff(0, today))


def _decided(problem: Problem, date: Any, here: Walk, wanted: Any) -> tuple[Followed, Hindsight]:
    """The choices on `date`. A payoff of NaN is always taken, so that the bounds show it."""
    rights, own, paid = problem.rights, here.policy, here.paid
    wanted = jnp.logical_or(wanted, rights.are_due(date, own.left)) & problem.may_stop(date, paid)
    uses = (wanted | jnp.isnan(paid)) & (own.left > 0) & (own.waiting == 0)
    is_next = jnp.arange(rights.count)[:, None] == rights.count - own.left
    own = Followed(
        own.left - uses,
        jnp.where(uses, rights.wait(date), jnp.maximum(own.waiting - 1, 0)).astype(jnp.int32),
        jnp.where(uses & is_next, jnp.int32(date), own.dates),
        own.earned + jnp.where(uses, paid, 0),
        own.hedge,
        own.allowance + jnp.where(uses, here.most - paid, 0),
    )
    counts = problem.may_stop(date, here.most) | jnp.isnan(here.most)
    most = jnp.where(counts, here.most, -jnp.inf)
    ways, ending = rights.best_ways(date, here.hindsight.ways, most)
    hindsight = _ended(here.hindsight, date, jnp.where(date > 0, ending, -jnp.inf))
    return own, hindsight._replace(ways=ways)


def _ended(hindsight: Hindsight, date: Any, net: PerPath) -> Hindsight:
    date = jnp.where(net > hindsight.best, jnp.int32(date), hindsight.date)
    return hindsight._replace(best=jnp.maximum(hindsight.best, net), date=date)


def _mover(
    problem: Problem, martingale: Martingale | None, draws: Draws
) -> Callable[[Any, State], tuple[State, Any]]:
    """A function from a date and a state to the next state and the martingale's increment."""
    if martingale is None or isinstance(martingale, StepwiseMartingale):
        increment = None if martingale is None else martingale.stepwise(problem, draws)

        def move(date: Any, state: State) -> tuple[State, Any]:
            shocks = problem.shocks(draws, date)
            gain = 0.0 if increment is None else increment(date, state, shocks).astype(state.dtype)
            return problem.advance(date, state, shocks), gain

        return move

    paths = simulate(problem, draws)
    increments = martingale.increments(problem, paths).astype(paths.payoffs.dtype)
    if increments.shape != paths.payoffs[1:].shape:
        raise ValueError(
            f"{type(martingale).__name__}.increments must return shape (steps, paths) = "
            f"{paths.payoffs[1:].shape}, but returned {increments.shape}."
        )
    return lambda date, _: (paths.states[date + 1], increments[date])
