"""Walks a block of paths through the dates, and keeps only what the bounds need of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxopt_amer.contracts.payoffs import worth_taking
from jaxopt_amer.montecarlo.ceiling import ceiling_of
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, StepwiseMartingale
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.shapes import PerPath, State

StopDates = Int[Array, " paths"]


class Stop(NamedTuple):
    """Where the policy stopped each path: its date, the payoff, and the martingale."""

    date: StopDates
    paid: PerPath
    hedge: PerPath
    allowance: PerPath
    """What the ceiling for exercise at any time adds to the payoff."""


class Walk(NamedTuple):
    state: State
    hedge: PerPath
    running: Bool[Array, " paths"]
    stop: Stop
    best: PerPath
    """The most that the ceiling less the martingale has been, on the dates after today."""
    best_date: StopDates


def walk(
    problem: Problem,
    policy: Policy | StopDates | None,
    martingale: Martingale | None,
    draws: Draws,
) -> Walk:
    """The walk at maturity. No policy means waiting until then; no martingale, zero.

    In place of a policy, each path may be given the date on which it stops.
    """
    move = _mover(problem, martingale, draws)
    ceiling = ceiling_of(problem) if problem.coverage.needs_ceiling else None

    def onward(date: Array, so_far: Walk) -> Walk:
        # A path that has gone NaN stops there, so that the bound shows it.
        running = so_far.running & ~jnp.isnan(so_far.stop.paid)
        if isinstance(policy, Policy):
            wanted = policy.exercises(problem, date, so_far.state)
            running &= ~(wanted & worth_taking(so_far.stop.paid))
        elif policy is not None:
            running &= date < policy
        state, increment = move(date, so_far.state)
        date, hedge = date + 1, so_far.hedge + increment
        paid = problem.payoff(date, state)
        most = paid if ceiling is None else ceiling(date, state)
        here = Stop(date.astype(jnp.int32), paid, hedge, most - paid)
        stop = jax.tree.map(lambda new, old: jnp.where(running, new, old), here, so_far.stop)
        counts = worth_taking(most) | jnp.isnan(most) | (date == problem.grid.last)
        net = jnp.where(counts, most - hedge, -jnp.inf)
        best_date = jnp.where(net > so_far.best, here.date, so_far.best_date)
        return Walk(state, hedge, running, stop, jnp.maximum(so_far.best, net), best_date)

    state = problem.start(draws.paths)
    zero = jnp.zeros(draws.paths, state.dtype)
    today = Stop(zero.astype(jnp.int32), problem.payoff(0, state), zero, zero)
    start = Walk(state, zero, zero == 0, today, zero - jnp.inf, today.date)
    # Under autodiff, recomputing each step keeps its inner draws out of memory.
    onward = jax.checkpoint(onward, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.fori_loop(0, problem.grid.last, onward, start)


def exercises_today(problem: Problem, policy: Policy) -> Bool[Array, " 1"]:
    today = problem.start(1)
    wanted = jnp.asarray(policy.exercises(problem, jnp.zeros((), int), today), bool)
    return wanted & worth_taking(problem.payoff(0, today))


def _mover(
    problem: Problem, martingale: Martingale | None, draws: Draws
) -> Callable[[Any, State], tuple[State, PerPath | float]]:
    """A function from a date and a state to the next state and the martingale's increment."""
    if martingale is None or isinstance(martingale, StepwiseMartingale):
        increment = None if martingale is None else martingale.stepwise(problem, draws)

        def move(date: Any, state: State) -> tuple[State, PerPath | float]:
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
