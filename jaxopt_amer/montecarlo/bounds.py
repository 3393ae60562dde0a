"""Values a policy and a martingale on fresh paths: the one place where bounds are made."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxopt_amer.montecarlo.blocks import average, block_size, checked_paths, prepare_average
from jaxopt_amer.montecarlo.caveats import caveats_of, few_paid
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import (
    Martingale,
    Paddable,
    Policy,
    StepwiseMartingale,
    check_policy,
)
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.moments import Moments, Tally
from jaxopt_amer.montecarlo.paths import numbers_per_path
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import NEVER, walk
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import sliced
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import is_traced

# A martingale does much more work per path, and short blocks keep a run responsive.
MARTINGALE_BLOCK = 1024
# The most inner draws that a sample takes by default.
BUDGET_IN_DRAWS = 256_000_000
_BRIEF_INNER_DRAWS = 64
# A value this many standard errors below today's payoff adds no doubt to the upper bound.
_CERTAIN = 6.0
_ARRAYS_IN_A_STEP = 10
# Hedges work in float32. A very good one leaves less noise than its rounding, which is about this.
_ROUNDING = 4e-7
# A signed price may be near zero. This share of its paths' standard deviation then gives the scale.
_SHARE_OF_SPREAD = 0.5


class Bounds(NamedTuple):
    lower: Estimate
    upper: Estimate
    exercise_probability: Float[Array, " dates"]
    allowance: Float[Array, " dates"]
    """By date of exercise, about what the upper bound adds for exercise between the dates."""
    paths: Scalar
    paying_paths: Scalar
    least_scale: Scalar
    """What stands in for a price nearer to zero than this, where a tolerance is a share of it."""


def value_bounds(
    problem: Problem,
    policy: Policy | None,
    martingale: Martingale | None,
    *,
    key: PRNGKeyArray,
    paths: int,
    block: int | None = None,
    purpose: Purpose = Purpose.VALUE,
    progress: Progress | None = None,
    stage: str = "Valuing",
) -> Bounds:
    """Both bounds from one sample. No policy means waiting to maturity; no martingale, zero.

    The policy gives the lower bound, or the upper one if the issuer exercises.
    """
    check_policy(policy, problem)
    paths = checked_paths("paths", paths)
    inputs, settings = _plan(problem, policy, martingale, key, paths, block)
    moments = average(
        _samples, inputs, **settings, paths=paths, purpose=purpose, progress=progress, stage=stage
    )
    bounds = _summary(moments, problem.option.sign, problem.option.payoff.is_signed)
    chances, allowance = (sliced(dated, 0, len(problem.times)) for dated in bounds[2:4])
    bounds = bounds._replace(exercise_probability=chances, allowance=allowance)
    caveats = caveats_of(problem)
    require_finite((bounds.lower, bounds.upper))
    if not is_traced(bounds):
        caveats += few_paid(int(bounds.paying_paths), paths)
    lower, upper = (Estimate(bound.value, bound.stderr, caveats) for bound in bounds[:2])
    return bounds._replace(lower=lower, upper=upper)


def prepare_bounds(
    problem: Problem, policy: Policy, martingale: Martingale, *, key: PRNGKeyArray, paths: int
) -> None:
    """Starts to compile what `value_bounds` needs for fits of these shapes."""
    inputs, settings = _plan(problem, policy, martingale, key, paths, None)
    moments = prepare_average(_samples, inputs, **settings)
    _summary.prepare(moments, problem.option.sign, problem.option.payoff.is_signed)


def _plan(
    problem: Problem,
    policy: Policy | None,
    martingale: Martingale | None,
    key: PRNGKeyArray,
    paths: int,
    block: int | None,
) -> tuple[Any, dict[str, Any]]:
    """The inputs of an average, and the settings that decide its program."""
    inputs = (problem, policy, martingale)
    parts = [part for part in (policy, martingale) if part is not None]
    is_paddable = all(isinstance(part, Paddable) for part in parts) and not is_traced((parts, key))
    if is_paddable and problem.is_concrete:
        roomy = problem.padded()
        inputs = (roomy, *(part and part.padded(len(roomy.times)) for part in inputs[1:]))  # pyright: ignore[reportAttributeAccessIssue]
    whole_paths = not isinstance(martingale, StepwiseMartingale | None)
    block = checked_block(problem, block, hedged=martingale is not None, whole_paths=whole_paths)
    draws = getattr(martingale, "inner_draws", np.inf) if is_paddable else np.inf
    is_brief = draws <= _BRIEF_INNER_DRAWS and paths * problem.steps * draws <= BUDGET_IN_DRAWS
    return inputs, {"key": key, "block": block, "is_brief": is_brief and problem.is_brief}


def side_of(bounds: Bounds, problem: Problem, *, of_policy: bool) -> Estimate:
    return bounds.lower if of_policy == (problem.option.sign > 0) else bounds.upper


def require_finite(results: PyTree) -> None:
    leaves = jax.tree.leaves(results)
    if not is_traced(leaves) and not all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
        raise ValueError(
            "The simulation gave NaN or infinity. Either the prices overflow (check vol, rate and "
            "maturity), or the payoff, a boundary or a diverged fit returns NaN, or the model "
            "does, as when an Euler step takes a price below zero and into a square root."
        )


def _samples(
    inputs: tuple[Problem, Policy | None, Martingale | None], draws: Draws
) -> dict[str, Array | Tally]:
    problem, end = inputs[0], walk(*inputs, draws)
    own, dates = end.policy, len(problem.times)
    # Today is compared after averaging, which keeps the martingale's noise out of that choice.
    today = problem.payoff(0, problem.start(draws.paths))
    ends_today = problem.may_stop(0, today) & (problem.rights.count == 1)
    is_used = (own.dates < NEVER).astype(today.dtype)
    amounts = [own.earned - own.hedge, end.hindsight.best, today, own.earned]
    return {
        "values": jnp.stack([*amounts, ends_today.astype(today.dtype), is_used[0]]),
        "exercised": Tally(own.dates, is_used, dates),
        "allowance": Tally(jnp.minimum(own.dates[0], problem.grid.last), own.allowance, dates),
    }


@tiny
def _summary(moments: Moments, sign: int, is_signed: bool) -> Bounds:
    estimate = moments.estimate()
    values, errors = estimate.value["values"], estimate.stderr["values"]
    errors = jnp.where(errors > 0, jnp.maximum(errors, _ROUNDING * jnp.abs(values)), errors)
    followed, held, today, _, ends_today, paying = values
    followed_error, held_error, _, earned_error = errors[:4]
    # An option that can lapse is worth at least nothing.
    today = jnp.where(ends_today > 0, today, held if is_signed else 0)
    # The error fades so that value + z·stderr covers max(today, held + z·error) for z ≤ 6.
    dual_error = jnp.clip(held_error - (today - held) / _CERTAIN, 0, held_error)
    primal = Estimate(sign * followed, followed_error)
    dual = Estimate(sign * jnp.maximum(today, held), dual_error)
    lower, upper = (primal, dual) if sign > 0 else (dual, primal)
    return Bounds(
        lower,
        upper,
        estimate.value["exercised"],
        estimate.value["allowance"],
        moments.count,
        jnp.round(paying * moments.count),
        is_signed * _SHARE_OF_SPREAD * earned_error * jnp.sqrt(moments.count),
    )


def checked_block(problem: Problem, block: int | None, *, hedged: bool, whole_paths: bool) -> int:
    states = problem.rights.count * problem.rights.waits
    walking = _ARRAYS_IN_A_STEP * (
        problem.state_size + problem.model.factors * problem.grid.regular + states - 1
    )
    numbers = numbers_per_path(problem) if whole_paths else walking
    if block is None:
        block = block_size(numbers, MARTINGALE_BLOCK) if hedged else block_size(numbers)
    block = max(count("block", block), CHUNK)
    require_memory(
        2 * block * numbers * problem.times.dtype.itemsize,
        f"A block of {block:,} paths of {problem.model.assets:,} assets on {problem.steps:,} dates",
        "Use a smaller block, or fewer dates or assets.",
    )
    return block
