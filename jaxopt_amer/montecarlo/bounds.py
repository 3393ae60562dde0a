"""Values a policy and a martingale on fresh paths: the one place where bounds are made."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxopt_amer.contracts.contract import Contract
from jaxopt_amer.contracts.tree import Party
from jaxopt_amer.montecarlo.blocks import average, block_size, checked_paths, prepare_average
from jaxopt_amer.montecarlo.caveats import caveats_of, few_paid
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.faults import explain
from jaxopt_amer.montecarlo.interfaces import (
    Martingale,
    Paddable,
    Policy,
    StepwiseMartingale,
    check_policy,
)
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.moments import Moments, Tally, Weighted
from jaxopt_amer.montecarlo.paths import numbers_per_path
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.tilting import INTO_THE_TAILS, tilted, weights_of
from jaxopt_amer.montecarlo.walk import NEVER, walk
from jaxopt_amer.support.host import hosted, namespace, on_device
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import sliced
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import is_traced

# A martingale does much more work per path, and short blocks keep a run responsive.
MARTINGALE_BLOCK = 1024
# The most inner draws that a sample takes by default.
BUDGET_IN_DRAWS = 256_000_000
# A value this many standard errors below today's payoff adds no doubt to the upper bound.
_CERTAIN = 6.0
_ARRAYS_IN_A_STEP = 10
# A pilot's errors are noisy too, so only this share of them is a floor to a final sample's.
_PILOT_TRUST = 0.85
# Hedges work in float32. A very good one leaves less noise than its rounding, which is about this.
_ROUNDING = 4e-7
# Where paths of both signs cancel, the price may be near zero. This share of their standard
# deviation then gives the scale.
_SHARE_OF_SPREAD = 0.5


class Bounds(NamedTuple):
    lower: Estimate
    upper: Estimate
    followed: Estimate
    """The value where all follow the policy. It is a bound where only one party decides."""
    exercise_probability: Float[Array, " dates"]
    endings: Float[Array, "dates 3"]
    """The chance of ending on each date by the issuer's choice, by nobody's and by the holder's."""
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
    """Both bounds from one sample. No policy means the last choice listed; no martingale, zero.

    Each bound gives one party hindsight, against the other's part of the policy. A pilot's paths
    are tilted, so that its errors are those of a plain sample that met its share of rare events.
    """
    check_policy(policy, problem)
    paths = checked_paths("paths", paths)
    inputs, settings = _plan(problem, policy, martingale, key, block)
    inputs = (*inputs, np.float32(INTO_THE_TAILS * (purpose is Purpose.PILOT)))
    moments = average(
        _samples, inputs, **settings, paths=paths, purpose=purpose, progress=progress, stage=stage
    )
    bounds = on_device(_summary(moments, *_sides(problem)))
    dated = ("exercise_probability", "endings", "allowance")
    bounds = bounds._replace(
        **{n: sliced(getattr(bounds, n), 0, len(problem.times)) for n in dated}
    )
    if not is_finite(bounds[:3]) and isinstance(problem.option, Contract):
        explain(problem, Draws.of(key, purpose, settings["block"]), paths)
    require_finite(bounds[:3])
    return with_caveats(bounds, caveats_of(problem))


def with_rare_events(final: Bounds, pilot: Bounds) -> Bounds:
    """`final`, with errors that allow for what the pilot found in the tails and it has missed."""
    share = _PILOT_TRUST * np.sqrt(float(pilot.paths) / float(final.paths))
    lower, upper, followed = (
        Estimate(
            own.value, jax.device_put(np.maximum(own.stderr, share * other.stderr)), own.caveats
        )
        for own, other in zip(final[:3], pilot[:3], strict=True)
    )
    return final._replace(lower=lower, upper=upper, followed=followed)


def with_caveats(bounds: Bounds, caveats: tuple[str, ...]) -> Bounds:
    if not is_traced(bounds):
        caveats += few_paid(round(float(bounds.paying_paths)), round(float(bounds.paths)))
    lower, upper, followed = (Estimate(bound.value, bound.stderr, caveats) for bound in bounds[:3])
    return bounds._replace(lower=lower, upper=upper, followed=followed)


def prepare_bounds(
    problem: Problem, policy: Policy, martingale: Martingale, *, key: PRNGKeyArray
) -> None:
    """Starts to compile what `value_bounds` needs for fits of these shapes."""
    inputs, settings = _plan(problem, policy, martingale, key, None)
    prepare_average(_samples, (*inputs, np.float32(0)), **settings)


def _plan(
    problem: Problem,
    policy: Policy | None,
    martingale: Martingale | None,
    key: PRNGKeyArray,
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
    return inputs, {"key": key, "block": block}


def is_finite(results: PyTree) -> bool:
    """Or not known to be otherwise."""
    leaves = jax.tree.leaves(results)
    return is_traced(leaves) or all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves)


def require_finite(results: PyTree) -> None:
    if not is_finite(results):
        raise ValueError(
            "The simulation gave NaN or infinity. Either the prices overflow (check vol, rate and "
            "maturity), or the payoff, a boundary or a diverged fit returns NaN, or the model "
            "does, as when an Euler step takes a price below zero and into a square root."
        )


def _samples(
    inputs: tuple[Problem, Policy | None, Martingale | None, Scalar], draws: Draws
) -> Weighted:
    problem, policy, martingale, spread = inputs
    end = walk(problem, policy, martingale, tilted(problem, draws, spread))
    own, dates, dtype = end.followed, len(problem.times), end.state.dtype
    rows = [own.earned - own.hedge, own.earned, jnp.abs(own.earned), own.earned != 0]
    for party in _sides(problem)[0]:
        # Today is compared after averaging, which keeps the martingale's noise out of that choice.
        _, today, held, _ = end.hindsight[party]
        ends_today, goes_on = today != -jnp.inf, held != -jnp.inf
        rows += [jnp.where(goes_on, held, today), jnp.where(ends_today, today, 0), ends_today]
    ones = jnp.ones(draws.paths, dtype)
    allowance = Tally(own.end, own.allowance, dates) if problem.coverage.needs_ceiling else None
    samples = {
        "values": jnp.stack(rows, dtype=dtype),
        "exercised": Tally(own.uses, (own.uses < NEVER).astype(dtype), dates),
        "endings": Tally(3 * jnp.minimum(own.end, dates) + own.cause + 1, ones, 3 * dates),
        "allowance": allowance,
    }
    return Weighted(samples, weights_of(end.noise, spread))


def _sides(problem: Problem) -> tuple[tuple[Party, ...], bool]:
    return tuple(sorted(set(problem.deciders))), problem.can_lapse


@hosted
def _summary(moments: Moments, parties: tuple[Party, ...], can_lapse: bool) -> Bounds:
    estimate, xp = moments.estimate(), namespace(moments.count)
    values, errors = estimate.value["values"], estimate.stderr["values"]
    errors = xp.where(errors > 0, xp.maximum(errors, _ROUNDING * xp.abs(values)), errors)
    followed = Estimate(values[0], errors[0])
    bounds = {Party.ISSUER: followed, Party.HOLDER: followed}
    for party, (held, today, ends_today), error in zip(
        parties, values[4:].reshape(-1, 3), errors[4::3], strict=True
    ):
        today = xp.where(ends_today > 0, today, 0 if can_lapse else held)
        # The error fades so that value + z·stderr covers max(today, held + z·error) for z ≤ 6.
        error = xp.clip(error - (today - held) / _CERTAIN, 0, error)
        bounds[party] = Estimate(party.value * xp.maximum(today, held), error)
    allowance = estimate.value["allowance"]
    spread, cancelled = errors[1] * xp.sqrt(moments.count), values[2] - xp.abs(values[1])
    return Bounds(
        bounds[Party.ISSUER],
        bounds[Party.HOLDER],
        followed,
        estimate.value["exercised"],
        estimate.value["endings"].reshape(-1, 3),
        xp.zeros_like(estimate.value["exercised"]) if allowance is None else allowance,
        moments.count,
        values[3] * moments.count,
        xp.minimum(_SHARE_OF_SPREAD * spread, cancelled),
    )


def checked_block(problem: Problem, block: int | None, *, hedged: bool, whole_paths: bool) -> int:
    walking = _ARRAYS_IN_A_STEP * (
        problem.state_size + problem.model.factors * problem.grid.regular + problem.modes.count - 1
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
