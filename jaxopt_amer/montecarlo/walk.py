"""Walks a block of paths through the dates, and keeps only what the bounds need of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopt_amer.contracts.tree import ByMode, Party, Picks, Tree, carried, is_astray, own_row
from jaxopt_amer.montecarlo.ceiling import ceiling_of
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, StepwiseMartingale
from jaxopt_amer.montecarlo.option_problem import as_option
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.shapes import PerPath, State

Indices = Int[Array, " paths"]
Script = Int[Array, "dates decisions paths"]
Rule = Callable[[Any, State, Tree], Picks]
"""From a date, its state and its terms to the picks. A negative one says that the rule failed."""
NEVER = 2**30


class Followed(NamedTuple):
    """What has become of each path where all follow the rule."""

    mode: Indices
    end: Indices
    """The date on which the contract ended, or `NEVER`."""
    cause: Indices
    uses: Int[Array, "uses paths"]
    """The date of each exercise, or `NEVER`."""
    script: Script
    earned: PerPath
    hedge: PerPath
    allowance: PerPath
    """What the ceiling for exercise at any time adds to the payoff."""


class Hindsight(NamedTuple):
    """The most that one party could have made of each path, less the martingale, against the
    other's rule. Amounts are as that party sees them, and -inf where there is no way."""

    ways: ByMode
    today: PerPath
    """Of the ways that end today."""
    best: PerPath
    """Of those that have ended since."""
    date: Indices


class Walk(NamedTuple):
    state: State
    followed: Followed
    hindsight: dict[Party, Hindsight]
    noise: Float[Array, "factors paths"]
    """How far each factor's Brownian motion has moved, in deviations over the whole life."""


def walk(
    problem: Problem, rule: Policy | Rule | None, martingale: Martingale | None, draws: Draws
) -> Walk:
    """The walk at maturity. No rule means the last choice listed; no martingale, zero."""
    move, rule = _mover(problem, martingale, draws), rule_of(rule, problem)
    shares = problem.grid.noise_shares

    def onward(date: Array, so_far: Walk) -> Walk:
        state, own, hindsight, noise = decided(problem, date, so_far, rule)
        state, increment, normals = move(date, state)
        normals = normals.reshape(-1, *noise.shape)[: problem.grid.regular].sum(0, noise.dtype)
        hedge = own.hedge + jnp.where(own.end == NEVER, own_row(increment, own.mode), 0)
        hindsight = {
            party: seen._replace(ways=seen.ways - party.value * increment)
            for party, seen in hindsight.items()
        }
        return Walk(state, own._replace(hedge=hedge), hindsight, noise + shares[date] * normals)

    # Under autodiff, recomputing each step keeps its inner draws out of memory.
    onward = jax.checkpoint(onward, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    end = jax.lax.fori_loop(0, problem.grid.last, onward, started(problem, draws.paths))
    return decided(problem, problem.grid.last, end, None)


def rule_of(policy: Policy | Rule | None, problem: Problem) -> Rule:
    if not isinstance(policy, Policy):
        return policy or (lambda date, state, terms: terms.last_picks)

    def rule(date: Any, state: State, terms: Tree) -> Picks:
        picks = problem.picks(policy.exercises(problem, date, state), terms)
        if (fails := policy.undecided(problem, date, state)) is False:
            return picks
        return [jnp.where(fails & terms.has_choice, -1, pick) for pick in picks]

    return rule


def scripted(script: Script) -> Rule:
    """The rule that repeats each path's picks, wherever the path now lies."""
    return lambda date, state, terms: list(jnp.asarray(script)[date])


def picks_today(problem: Problem, policy: Policy) -> Picks:
    date, today = jnp.zeros((), int), problem.start(1)
    return rule_of(policy, problem)(date, today, problem.terms(date, today))


def started(problem: Problem, paths: int) -> Walk:
    state, modes = problem.start(paths), problem.modes
    zero, none = jnp.zeros(paths, state.dtype), jnp.zeros(paths, jnp.int32)
    uses = jnp.full((problem.most_uses, paths), NEVER, jnp.int32)
    script = jnp.zeros((len(problem.times), len(problem.deciders), paths), jnp.int16)
    own = Followed(none + modes.first, none + NEVER, none, uses, script, zero, zero, zero)
    ways = jnp.where(modes.at_start(paths), zero, -jnp.inf).reshape(*modes.shape, paths)
    seen = Hindsight(ways, zero - jnp.inf, zero - jnp.inf, none)
    noise = jnp.zeros((problem.model.factors, paths), np.float32)
    return Walk(state, own, dict.fromkeys(problem.deciders, seen), noise)


def decided(problem: Problem, date: Any, here: Walk, rule: Rule | None) -> Walk:
    """The forward step. With no rule it is that of the last date, whose best picks are known."""
    state, is_last = here.state, rule is None
    terms = most = problem.terms(date, state)
    picks = terms.best_picks(jnp.zeros(())) if rule is None else rule(date, state, terms)
    if problem.coverage.needs_ceiling:
        most = problem.terms_of(date, (ceiling_of(as_option(problem))(date, state), None))
    if problem.sign < 0:
        terms = most = terms.swapped()
    is_broken = ~problem.is_sound(state)
    own = _followed(problem, date, here.followed, terms, picks, is_broken, is_last)
    if most is not terms:
        added = most.value(jnp.zeros(())) - (own.earned - here.followed.earned)
        added = jnp.where(own.end == date, added.astype(state.dtype), own.allowance)
        own = own._replace(allowance=added)
    hindsight = {
        party: _with_hindsight(party, date, seen, most, picks, is_broken, is_last)
        for party, seen in here.hindsight.items()
    }
    return Walk(state, own, hindsight, here.noise)


def _followed(
    problem: Problem,
    date: Any,
    own: Followed,
    terms: Tree,
    picks: Picks,
    is_broken: Any,
    last: bool,
) -> Followed:
    is_on, now = own.end == NEVER, jnp.int32(date)
    terms, picks = terms.in_mode(own.mode), [own_row(pick, own.mode) for pick in picks]
    moves = [(leaf, is_on & is_open) for leaf, is_open in terms.moves(picks)]
    mode, end, cause, _, script, earned, *_ = own
    for leaf, is_taken in moves:
        earned += jnp.where(is_taken, leaf.pays, 0).astype(earned.dtype)
        is_broken |= is_taken & is_astray(leaf, problem.modes.count)
        if last or not leaf.goes_on:
            end, cause = jnp.where(is_taken, now, end), jnp.where(is_taken, leaf.cause.value, cause)
        elif leaf.mode is not None:
            mode = jnp.where(is_taken, leaf.mode, mode).astype(mode.dtype)
    for leaf, is_open in terms.moves(None):
        is_broken |= is_open & jnp.isnan(leaf.pays)
    for number, pick in enumerate(picks):
        is_broken |= not last and pick < 0
        script = script.at[date, number].set(jnp.asarray(pick, script.dtype))
    earned = jnp.where(is_on & (is_broken | jnp.logical_not(terms.root.allowed)), jnp.nan, earned)
    used = (own.uses < NEVER).sum(axis=0) if len(own.uses) > 1 else 0
    is_next = np.arange(len(own.uses))[:, None] == used
    uses = jnp.where(problem.exercised(date, moves) & is_next, now, own.uses)
    return Followed(mode, end, cause, uses, script, earned, own.hedge, own.allowance)


def _with_hindsight(
    party: Party, date: Any, seen: Hindsight, terms: Tree, picks: Picks, is_broken: Any, last: bool
) -> Hindsight:
    is_in, modes = seen.ways != -jnp.inf, len(seen.ways) if seen.ways.ndim > 1 else 1
    ways = ended = jnp.full_like(seen.ways, -jnp.inf)
    is_broken |= jnp.logical_not(terms.root.allowed)
    for leaf, is_open in terms.moves(picks, party):
        net = jnp.where(is_in & is_open, seen.ways + party.value * leaf.pays, -jnp.inf)
        is_broken |= is_open & is_astray(leaf, modes)
        if leaf.goes_on and not last:
            ways = jnp.maximum(ways, carried(leaf, net.astype(ways.dtype), modes))
        else:
            ended = jnp.maximum(ended, net.astype(ways.dtype))
    ended = jnp.where(is_in & is_broken, jnp.nan, ended)
    ended = ended.max(axis=0) if modes > 1 else ended
    later = jnp.where(date > 0, ended, -jnp.inf)
    return Hindsight(
        ways,
        jnp.where(date > 0, seen.today, ended),
        jnp.maximum(seen.best, later),
        jnp.where(later > seen.best, jnp.int32(date), seen.date),
    )


def _mover(
    problem: Problem, martingale: Martingale | None, draws: Draws
) -> Callable[[Any, State], tuple[State, Any, Array]]:
    """From a date and a state to the next state, the martingale's increment and the normals."""
    if martingale is None or isinstance(martingale, StepwiseMartingale):
        increment = None if martingale is None else martingale.stepwise(problem, draws)

        def move(date: Any, state: State) -> tuple[State, Any, Array]:
            shocks = problem.shocks(draws, date)
            gain = 0.0 if increment is None else increment(date, state, shocks).astype(state.dtype)
            return problem.advance(date, state, shocks), problem.sign * gain, shocks.regular

        return move

    paths, shape = simulate(problem, draws), (problem.steps, draws.paths)
    increments = martingale.increments(problem, paths).astype(paths.states.dtype)
    by_mode = (problem.steps, problem.modes.count, draws.paths)
    if increments.shape not in (shape, by_mode):
        raise ValueError(
            f"{type(martingale).__name__}.increments must return shape (steps, paths) = {shape}, "
            f"or (steps, modes, paths) = {by_mode}, but returned {increments.shape}."
        )
    increments = increments.reshape(shape) if problem.modes.count == 1 else increments
    return lambda date, _: (
        paths.states[date + 1],
        problem.sign * increments[date],
        paths.normals[date],
    )
