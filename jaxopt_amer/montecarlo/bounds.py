"""Values a policy and a martingale on fresh paths: the one place where bounds are made."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxopt_amer.montecarlo.blocks import average, block_size
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.paths import Paths, numbers_per_path, simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import PerDate
from jaxopt_amer.support.tracing import is_traced

# A martingale does much more work per path, and short blocks keep a run responsive.
MARTINGALE_BLOCK = 1024
# A value this many standard errors below today's payoff adds no doubt to the upper bound.
_CERTAIN = 6.0
# With fewer paying paths than this, a sample's variance means little.
FEWEST_PAYING = 30


class Bounds(NamedTuple):
    lower: Estimate
    upper: Estimate
    exercise_probability: Float[Array, " dates"]

    def paying_paths(self, paths: int) -> int:
        return round(float(np.asarray(self.exercise_probability).sum()) * paths)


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
    """Both bounds from one sample. No policy means waiting to maturity; no martingale, zero."""
    moments = average(
        _samples,
        (problem, policy, martingale),
        key=key,
        paths=paths,
        block=checked_block(problem, block, hedged=martingale is not None),
        purpose=purpose,
        progress=progress,
        stage=stage,
    )
    bounds, caveats = _summary(moments), problem.caveats
    require_finite((bounds.lower, bounds.upper))
    if not is_traced(bounds) and (paying := bounds.paying_paths(paths)) < FEWEST_PAYING:
        caveats += (
            f"Only {paying} of {paths:,} paths paid anything, so the standard errors cannot be "
            "trusted. The option is worth next to nothing, or its value lies in rarer events.",
        )
    lower, upper = (Estimate(bound.value, bound.stderr, caveats) for bound in bounds[:2])
    return bounds._replace(lower=lower, upper=upper)


def require_finite(estimates: tuple[Estimate, ...]) -> None:
    leaves = jax.tree.leaves(estimates)
    if not is_traced(leaves) and not all(np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
        raise ValueError(
            "The simulation gave NaN or infinity. Either the prices overflow (check vol, rate and "
            "maturity), or the payoff, the model, a boundary or a diverged fit returns NaN."
        )


def stops(problem: Problem, policy: Policy | None, paths: Paths) -> Bool[Array, "dates paths"]:
    """True at the one date where each path stops."""

    def decide(alive: Array, date: Array) -> tuple[Array, Array]:
        stop = date == problem.steps
        if policy is not None:
            # Clamped, so that a policy is never asked about maturity.
            earlier = jnp.minimum(date, problem.steps - 1)
            wanted = policy.exercises(problem, earlier, paths.states[earlier])
            stop = stop | (wanted & (paths.payoffs[date] > 0))
        return alive & ~stop, alive & stop

    alive = jnp.ones(paths.draws.paths, bool)
    return jax.lax.scan(decide, alive, jnp.arange(problem.steps + 1))[1]


def paying_dates(payoffs: PerDate) -> Bool[Array, "dates paths"]:
    """The dates in the upper bound's maximum: maturity, and those after today that pay."""
    # Some best rule never stops for nothing, so the maximum may skip dates that pay nothing.
    # Today is compared after averaging, which keeps the martingale's noise out of that choice.
    date = np.arange(len(payoffs))[:, None]
    return ((payoffs > 0) & (date > 0)) | (date == len(payoffs) - 1)


def _samples(
    inputs: tuple[Problem, Policy | None, Martingale | None], draws: Draws
) -> dict[str, Array]:
    problem, policy, martingale = inputs
    paths = simulate(problem, draws)
    hedged = paths.payoffs - _running_total(problem, martingale, paths)
    stopped = stops(problem, policy, paths)
    lower = jnp.where(stopped, hedged, 0).sum(axis=0)
    held = jnp.where(paying_dates(paths.payoffs), hedged, -jnp.inf).max(axis=0)
    return {
        "values": jnp.stack([lower, held, paths.payoffs[0]]),
        "exercised": (stopped & (paths.payoffs > 0)).astype(lower.dtype),
    }


def _running_total(problem: Problem, martingale: Martingale | None, paths: Paths) -> PerDate:
    if martingale is None:
        return jnp.zeros_like(paths.payoffs)
    increments = martingale.increments(problem, paths).astype(paths.payoffs.dtype)
    if increments.shape != paths.payoffs[1:].shape:
        raise ValueError(
            f"{type(martingale).__name__}.increments must return shape (steps, paths) = "
            f"{paths.payoffs[1:].shape}, but returned {increments.shape}."
        )
    zero = jnp.zeros_like(increments[0])
    total, earlier = jax.lax.scan(lambda total, step: (total + step, total), zero, increments)
    return jnp.vstack([earlier, total])


@eqx.filter_jit
def _summary(moments: Moments) -> Bounds:
    estimate = moments.estimate()
    (lower, held, today), (lower_error, held_error, _) = (
        estimate.value["values"],
        estimate.stderr["values"],
    )
    # The error fades so that value + z·stderr covers max(today, held + z·error) for z ≤ 6.
    upper_error = jnp.clip(held_error - (today - held) / _CERTAIN, 0, held_error)
    return Bounds(
        Estimate(lower, lower_error),
        Estimate(jnp.maximum(today, held), upper_error),
        estimate.value["exercised"],
    )


def checked_block(problem: Problem, block: int | None, *, hedged: bool) -> int:
    numbers = numbers_per_path(problem)
    if block is None:
        block = block_size(numbers, MARTINGALE_BLOCK) if hedged else block_size(numbers)
    block = max(count("block", block), CHUNK)
    require_memory(
        2 * block * numbers * problem.times.dtype.itemsize,
        f"A block of {block:,} paths of {problem.model.assets:,} assets on {problem.steps:,} dates",
        "Use a smaller block, or fewer dates or assets.",
    )
    return block
