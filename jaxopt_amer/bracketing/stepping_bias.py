"""Measures how far a model's steps move the price, against two and four times as many.

The bias is the sum over dates of what one step gets wrong in the mean of the next date's value. So
along each path, every step is also taken on the two finer grids, from the same state and with the
same noise, and the fitted value is compared. No decision can flip, and no two paths drift apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxopt_amer.continuation.policy import ValuePolicy
from jaxopt_amer.contracts.tree import ByMode, own_row
from jaxopt_amer.models.abilities import rare_events
from jaxopt_amer.montecarlo.blocks import average, prepare_average
from jaxopt_amer.montecarlo.bounds import checked_block
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import NEVER, Walk, decided, rule_of, started
from jaxopt_amer.support.host import hosted, namespace, on_device
from jaxopt_amer.support.numerics import float_type, single_precision, two_rows
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import State
from jaxopt_amer.support.tracing import frozen, is_traced

# A path here takes as many of the model's steps as one with this many inner draws.
DRAWS_A_PATH = 27
_FINE_USE = 6
# A move this many standard errors from zero is no noise.
_SURE = 3.0
# At half an order, as where a variance reaches zero, each move is this share of the one before.
_SLOWEST = 2**-0.5
# Controls are fitted to the value within so many deviations, where the points are this far apart.
_REACH, _LEAST_VOLUME = 1.7, 1e-3

Normals = Float[Array, "substeps parts factors paths"]


class Bias(NamedTuple):
    value: Any
    """The stepped model's price less the true one."""
    stderr: Any
    has_order: Any
    """False where the moves are clear, but do not shrink as they should."""
    ratio: Any
    """Of each move to the one before, as far as that shows."""


def measured_bias(
    problem: Problem,
    policy: ValuePolicy,
    *,
    key: PRNGKeyArray,
    paths: int,
    purpose: Purpose,
    progress: Progress | None,
) -> Bias:
    inputs, block = _plan(problem, policy, key)
    given = {"key": key, "paths": paths, "block": block, "purpose": purpose, "progress": progress}
    moments = average(_moves, inputs, **given, stage="Checking the steps")
    return frozen(on_device(extrapolated(moments)))


def prepare_bias(problem: Problem, policy: ValuePolicy, key: PRNGKeyArray) -> None:
    """Starts to compile what `measured_bias` needs for a fit of this shape."""
    inputs, block = _plan(problem, policy, key)
    prepare_average(_moves, inputs, key=key, block=block)


def _plan(problem: Problem, policy: ValuePolicy, key: PRNGKeyArray) -> tuple[Any, int]:
    problem, policy = frozen((problem, policy))
    grids = (problem, problem.refined(2), problem.refined(4))
    block = checked_block(grids[-1], None, hedged=True, whole_paths=False)
    if not is_traced((policy, key)) and problem.is_concrete:
        grids = tuple(own.padded() for own in grids)
        policy = policy.padded(len(grids[0].times))
    return (single_precision(grids), policy), block


def can_refine(problem: Problem) -> bool:
    """A model that is told its grid may keep a state that suits no other."""
    is_stepped = problem.model.any_grid and not problem.model.exact
    return is_stepped and problem.refined(2).model_size == problem.model_size


@hosted
def extrapolated(moments: Moments) -> Bias:
    """From the moments of the first move, the second, and their sum."""
    found, xp = moments.estimate(), namespace(moments.count)
    (first, second, both), errors = found.value, found.stderr
    is_clear = xp.abs(found.value) > _SURE * errors
    # The order is in doubt only where noise cannot explain how large the second move is.
    beyond = xp.abs(second) - _SURE * errors[1] - _SLOWEST * (xp.abs(first) + _SURE * errors[0])
    has_order = (beyond <= 0) & ~(is_clear[0] & is_clear[1] & (first * second < 0))
    ratio = xp.where(is_clear[:2].all(), xp.clip(second / first, 0.25, _SLOWEST), 0.5)
    # No faster order than the first is trusted with the moves that were not seen.
    unseen = xp.where(has_order, xp.maximum(ratio, 0.5), _SLOWEST)
    more = unseen / (1 - unseen)
    variance = (1 + more) * (errors[2] ** 2 + more * errors[1] ** 2) - more * errors[0] ** 2
    doubt = xp.where(has_order, 0, (more * second) ** 2)
    return Bias(both + more * second, xp.sqrt(xp.maximum(variance, 0) + doubt), has_order, ratio)


def _moves(inputs: tuple[tuple[Problem, ...], ValuePolicy], draws: Draws) -> Array:
    """For each path: the first move, the second, and their sum."""
    (grids, policy), draws = inputs, draws.sibling(_FINE_USE)
    problem, rule = grids[0], rule_of(policy, grids[0])

    def onward(date: Array, carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
        here = decided(problem, date, carry[0], rule)
        state, values = _on_each_grid(grids, policy, draws, date, here.state)
        coarse, middle, fine = (own_row(value, here.followed.mode) for value in values)
        moves = problem.sign * two_rows(coarse - middle, middle - fine)
        return here._replace(state=state), carry[1] + jnp.where(
            here.followed.end == NEVER, moves, 0
        )

    start = started(problem, draws.paths)._replace(hindsight={})
    none = jnp.zeros((2, draws.paths), float_type())
    moves = jax.lax.fori_loop(0, problem.grid.last, onward, (start, none))[1]
    return jnp.vstack([moves, moves[0] + moves[1]])


def _on_each_grid(
    grids: tuple[Problem, ...], policy: ValuePolicy, draws: Draws, date: Array, state: State
) -> tuple[State, list[ByMode]]:
    """A next state on the first grid, and the mean of the next date's value on each."""
    problem, paths = grids[0], draws.paths
    fine = draws.normal(grids[-1].factors, date, _FINE_USE)
    fine = fine.reshape(-1, 4, problem.model.factors, paths)
    # With the opposite sign and in the opposite order too, most of the noise cancels.
    fine = jnp.concatenate([fine, -fine], axis=-1)
    fine = jnp.concatenate([fine, fine[:, ::-1]], axis=-1)
    middle = _merged(fine, problem, date)
    normals, repeated = (_merged(middle, problem, date), middle, fine), jnp.tile(state, 4)
    each = zip(grids, normals, strict=True)
    ahead = jnp.hstack([own.advance(date, repeated, z.reshape(-1, 4 * paths)) for own, z in each])
    value = policy.value_at(problem, date + 1)
    values = value(ahead) - _controls(problem, value, date, state, ahead)
    means = values.reshape(*values.shape[:-1], len(grids), 4, paths).mean(axis=-2)
    return ahead[:, :paths], list(jnp.unstack(means, axis=-2))


def _controls(
    problem: Problem, value: Callable[[State], Array], date: Array, state: State, ahead: State
) -> Array | float:
    """At the states `ahead`, the mix of the model's `exact_means` that follows the value.

    Where a model is rough, paths on two grids part widely though they share their noise.
    """

    def known(state: State) -> list[Array]:
        return problem.model.exact_means(problem.parts(state)[0])

    if not (rows := len(known(state))):
        return 0.0
    calm = jnp.zeros((problem.factors, paths := state.shape[-1]), state.dtype)
    way = jax.grad(lambda z: problem.level(problem.advance(date, state, z), date + 1).sum())(calm)
    way /= jnp.linalg.norm(way, axis=0) + 1e-30
    reaches = np.linspace(-_REACH, _REACH, rows + 1, dtype=np.float32).repeat(paths)
    tried = problem.advance(date, jnp.tile(state, rows + 1), jnp.tile(way, rows + 1) * reaches)
    moves, gains = (
        jnp.diff(x.reshape(-1, rows + 1, paths), axis=1).T
        for x in (jnp.stack(known(tried)), value(tried))
    )
    mix = jnp.linalg.solve(moves, gains).T
    # Where the points nearly coincide, the mix would be all rounding.
    is_sound = jnp.abs(jnp.linalg.det(moves)) > _LEAST_VOLUME * jnp.abs(moves).max(1).prod(-1)
    mix = jnp.tile(jnp.where(is_sound, mix, 0), ahead.shape[-1] // paths)
    moved = jnp.stack(known(ahead)) - jnp.tile(jnp.stack(known(state)), ahead.shape[-1] // paths)
    return (mix * moved).sum(axis=1).reshape(*problem.modes.shape, -1)


def _diffusive(problem: Problem) -> Array:
    """Which of the model's normals move it in a step with no jump."""
    model, ends = problem.model, problem.grid.knots.max() * jnp.array([0, 1e-4])
    calm = problem.parts(problem.start(model.factors + 1))[0]
    moved = model.step(calm, -jnp.eye(model.factors, model.factors + 1, dtype=calm.dtype), *ends)
    return (moved[:, :-1] != moved[:, -1:]).any(axis=0)


def _merged(normals: Normals, problem: Problem, date: Array) -> Normals:
    """Standard normals for steps of twice the length, which follow these as closely as may be."""
    first, second = normals[:, 0::2], normals[:, 1::2]
    merged = (first + second) * np.float32(0.5**0.5)
    if (jumps := rare_events(problem.model)) is None:
        return merged
    row = slice(jumps[0], jumps[0] + 1)
    length = jnp.diff(problem.grid.knots[date]).max() / normals.shape[1]
    expected = (jumps[1] * length).astype(normals.dtype)
    tails = jax.lax.erfc(normals[:, :, row] * 0.5**0.5) / 2
    short, long = _count_edges(expected), _count_edges(2 * expected)
    counts = (tails < short[1]).astype(np.int32) + (tails < short[2])
    # Where a tail chance lies among those of its count. That is uniform whatever the count.
    places = (tails - short[counts + 1]) / (short[counts] - short[counts + 1])
    early, late = counts[:, 0::2], counts[:, 1::2]
    place = jnp.where(early >= late, places[:, 0::2], places[:, 1::2])
    total = jnp.minimum(early + late, 2)
    tail = jnp.clip(long[total + 1] + place * (long[total] - long[total + 1]), 1e-30, 1 - 1e-7)
    # The long step then has the jumps of both halves, and the sum of their sizes.
    share = (early / jnp.maximum(early + late, 1)).astype(normals.dtype)
    sizes = jnp.sqrt(share) * first + jnp.sqrt(1 - share) * second
    chosen = jnp.where((total > 0) & ~_diffusive(problem)[:, None], sizes, merged)
    return chosen.at[:, :, row].set(-jax.scipy.special.ndtri(tail))


def _count_edges(expected: Array) -> Array:
    """The chances of at least 0, 1 and 2 jumps, and then zero."""
    some = -jnp.expm1(-expected)
    several = jnp.maximum(some - expected * jnp.exp(-expected), 0)
    return jnp.stack([jnp.ones_like(some), some, several, 0 * some])
