"""Lelong's descent: the hard maximum on a fixed sample, with Polyak's step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.dual.chaos.expansion import Coefficients
from jaxopt_amer.dual.chaos.objective import Objective, Sums, whole_pass
from jaxopt_amer.dual.chaos.samples import Sample
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.numerics import sliced
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.tracing import is_traced, is_transformed

Record = Float[Array, "passes 3"]
"""A row for each pass: the fields of `History`."""

# After this many halvings no step along the gradient descends: the iterate sits on a kink.
_MOST_HALVINGS = 20
_STAGE = "Fitting the dual"


class _Search(NamedTuple):
    coefficients: Coefficients
    sums: Sums
    direction: Coefficients
    damping: Array
    finished: Array
    passes: Array
    record: Record


def polyak_descent(
    objective: Objective, sample: Sample, passes: int, tolerance: Array, progress: Progress | None
) -> tuple[Coefficients, Sums, Record]:
    """The best coefficients that `passes` passes find, and their sums."""
    search, fixed = _start(objective.expansion.size, passes), (objective, sample, tolerance)
    if is_transformed():
        search = repeat(_advance, fixed, search, passes)
        if is_traced(search):
            was_run = jnp.arange(passes)[:, None] < search.passes
            return search.coefficients, search.sums, jnp.where(was_run, search.record, jnp.nan)
    report = progress or (lambda *_: None)
    while not search.finished and int(search.passes) < passes:
        report(_STAGE, int(search.passes), passes)
        search = _try_step(*fixed, search)
    report(_STAGE, passes, passes)
    if not search.finished:
        warn(
            f"The descent had not reached its tolerance after steps = {passes:,}. Its martingale "
            "still gives a bound; more steps may tighten it.",
            RuntimeWarning,
        )
    return search.coefficients, search.sums, sliced(search.record, 0, int(search.passes))


@tiny
def _start(size: int, passes: int) -> _Search:
    zero, blank = jnp.zeros(size), Sums(*jnp.ones(len(Sums._fields)))
    record = jnp.zeros((passes, 3))
    return _Search(zero, blank, zero, jnp.ones(()), jnp.array(False), jnp.int32(0), record)


def _advance(fixed: tuple[Objective, Sample, Array], search: _Search, _: Array) -> _Search:
    return jax.lax.cond(search.finished, lambda: search, lambda: _try_step(*fixed, search))


def _try_step(objective: Objective, sample: Sample, tolerance: Array, search: _Search) -> _Search:
    trial, hard = _trial(search)
    return _judged(objective, tolerance, search, trial, *whole_pass(objective, trial, hard, sample))


@tiny
def _trial(search: _Search) -> tuple[Coefficients, Array]:
    return search.coefficients - search.damping * search.direction, jnp.full((), jnp.inf, float)


@tiny
def _judged(
    objective: Objective,
    tolerance: Array,
    search: _Search,
    trial: Coefficients,
    sums: Sums,
    gradient: Coefficients,
) -> _Search:
    gradient = gradient / sums.paths
    if objective.over == "paying":
        # Without today's date, the first step's gradient is noise that can be followed for ever.
        gradient = gradient.at[: objective.expansion.first_step].set(0)
    slope = gradient @ gradient
    # The European price stands in for the unknown minimum.
    excess = jnp.maximum(sums.hard - sums.european, 0) / sums.paths
    direction = gradient * (excess / jnp.where(slope > 0, slope, 1))

    is_first, fall = search.passes == 0, search.sums.value - sums.value
    settled = ~is_first & (fall <= tolerance * jnp.abs(search.sums.value))
    accepted = search._replace(
        coefficients=trial, sums=sums, direction=direction, finished=settled | ~(excess * slope > 0)
    )
    rejected = search._replace(
        damping=search.damping / 2, finished=search.damping < 2.0**-_MOST_HALVINGS
    )
    following = jax.lax.cond(is_first | (fall > 0), lambda: accepted, lambda: rejected)
    row = jnp.stack([sums.value, sums.value, jnp.sqrt(slope)])
    return following._replace(
        passes=search.passes + 1, record=search.record.at[search.passes].set(row)
    )
