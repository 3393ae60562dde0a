"""Lets networks on a few dates, the anchors, serve a fine grid for exercise at any time.

Fitting every date of a fine grid is slow, and worse: there the payoff and the continuation value
nearly touch, so small errors move the boundary far and pile up. The fit keeps to coarse steps and
corrects for them. Near the boundary, in units of the carry that a coarse step forgoes, a random
walk's time value differs from Brownian motion's by a curve that is the same for every contract.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopt_amer.models.abilities import drop_times
from jaxopt_amer.montecarlo.option_grid import eves
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.shapes import PerPath
from jaxopt_amer.support.tracing import is_traced, known

_USUAL_STEPS = 64
_WIDEST_GAP = 24
# Before maturity or a dividend the value bends sharply, so a gap is a fraction of the time left.
_GRADING = 8
# What coarse exercise loses, and how far its continuation value lies under the payoff at the true
# boundary. tests/continuation/test_anchors.py derives both.
LOSS, DEPTH = 0.25, 0.61


class Corrections(NamedTuple):
    """For each anchor, two waits whose carry corrects for the dates that the fit skips."""

    bonus: Float[Array, " anchors"]
    """Added to the payoff in the fit, it makes up for exercising late."""
    margin: Float[Array, " anchors"]
    """The continuation value must lie this far under the payoff for exercise to be right."""


def anchors_of(problem: Problem) -> Int[np.ndarray, " anchors"]:
    """The dates to fit, among them today, maturity and both dates of each dividend."""
    steps, marks = problem.steps, [0, problem.grid.first_exercise, problem.steps]
    if not problem.coverage.needs_ceiling:
        return np.arange(steps + 1, dtype=np.int32)
    if drop_times(problem.model).size:
        if (times := known(problem.times)) is None:
            return np.arange(steps + 1, dtype=np.int32)
        marks += [date + after for date in np.flatnonzero(eves(times)) for after in (0, 1)]
    widest, found = min(-(-steps // _USUAL_STEPS), _WIDEST_GAP), [steps]
    for end, start in itertools.pairwise(sorted(set(marks), reverse=True)):
        while found[-1] > start:
            gap = min(1 + int((end - found[-1]) / _GRADING), widest)
            found.append(max(found[-1] - gap, start))
    # A network serves until the next anchor. One just after today has seen too few states for that.
    if len(found) > 2 and found[-2] not in marks:
        found[-2] = max(found[-2], -(-found[-3] // 2))
    return np.array(found[::-1], np.int32)


def corrections(anchors: np.ndarray, times: Any) -> Corrections:
    """Concrete `times` are worked on by NumPy, which compiles nothing."""
    times = times if is_traced(times) else np.asarray(times)
    gaps = np.diff(anchors, append=anchors[-1] + 1)
    lengths: Any = times[np.minimum(np.arange(len(times)) + 1, len(times) - 1)] - times
    bonus = LOSS * (1 - 1 / gaps)
    margin = DEPTH * (1 - gaps**-0.5) - bonus
    return Corrections(*((lengths * share).astype(np.float32) for share in (bonus, margin)))


def pasted(payoff: PerPath, continuation: PerPath, margin: PerPath) -> PerPath:
    """The value, which leaves the payoff smoothly where `continuation` is `margin` under it."""
    above = jnp.maximum(continuation - payoff + margin, 0)
    # Far above the margin the exponential is nothing, and its slope must not be 0 / 0.
    is_near = above < 20 * margin
    depth = jnp.where(is_near, above / jnp.where(is_near, margin, 1), 20)
    return payoff + above + margin * (jnp.exp(-depth) - 1)
