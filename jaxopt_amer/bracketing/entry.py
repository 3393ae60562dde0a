"""The way of one contract from the call to the interval."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxopt_amer.bracketing.efforts import (
    FIRST,
    FIRST_ON_FINE_GRID,
    TOLERANCE,
    TRIAL_DATES,
    Effort,
    first_martingale,
    next_effort,
)
from jaxopt_amer.bracketing.fine_grid import fine_dates
from jaxopt_amer.bracketing.job import Job, borrows_network, final_size
from jaxopt_amer.bracketing.left_out import Trial, dates_for, left_out
from jaxopt_amer.bracketing.result import Bracket
from jaxopt_amer.bracketing.sizing import (
    checked_tolerance,
    shortfalls,
)
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.bounds import guarded_bound
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import checked_paths
from jaxopt_amer.montecarlo.caveats import UNMEASURED
from jaxopt_amer.montecarlo.coverage import Coverage
from jaxopt_amer.montecarlo.domain import dates_of, problem_for
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, require_method
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.support.cautions import warn_if_unused
from jaxopt_amer.support.numerics import sliced
from jaxopt_amer.support.progress import Progress, progress_reporter
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.tracing import is_traced

_PATHS_UNDER_TRACING = 16_384


@entry_point
def bracket(
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    primal: Any = None,
    dual: Any = None,
    tolerance: float = TOLERANCE,
    dates: int | None = None,
    paths: int | None = None,
    max_paths: int | None = None,
    progress: Progress | bool | None = None,
) -> Bracket:
    """Fits a policy and a martingale, and values both on fresh paths.

    Args:
        primal: a `Policy`, such as a `Boundary`, or a method whose `fit` returns one. The default
            is `ValueNetwork`.
        dual: a `Martingale`, or a method whose `fit` returns one. The default is `ValueMartingale`.
        tolerance: the wanted width of the 95% interval, as a fraction of the price. A separate
            pilot sample sizes the final one. With both defaults, a wide gap between the bounds
            also brings larger fits. A tolerance that is missed is listed in `caveats`.
        dates: the grid of an American option. A fitted `primal` or `dual` has its own, and with
            both defaults it is chosen from the tolerance. It is 50 for other methods, under
            tracing, and for a payoff that watches the path on those dates.
        paths: the size of the final sample, in place of a pilot. Under `jit`,
            `vmap` or `grad` there can be no pilot, and the default is 16,384.
        max_paths: the budget for the final sample; by default 256,000,000 / (dates × inner draws).
        progress: `True` for a bar on standard error, or a function of (stage, done, total).
    """
    tolerance = checked_tolerance(tolerance)
    problem = problem_for(option, model, dates, policy=primal, martingale=dual)
    max_paths = None if max_paths is None else checked_paths("max_paths", max_paths)
    paths = None if paths is None else checked_paths("paths", paths)
    if paths is not None and paths > (max_paths or paths):
        warn_if_unused("paths fixes the sample", max_paths=max_paths)
    effort = _first_effort(primal, dual)
    # A boundary serves on any grid, so it leaves the choice of dates open.
    is_open = dual is None and (primal is None or isinstance(primal, Boundary))
    is_open = is_open and not is_traced((key, primal)) and problem.is_concrete
    is_ours = is_open and primal is None

    with progress_reporter(progress) as report:
        job = Job(option, model, key, report, max_paths, {})
        if dates is None and is_open and _is_free(problem):
            dates = _chosen_dates(job, problem, tolerance)
        else:
            if paths is not None and tolerance != TOLERANCE:
                warn_if_unused("paths fixes the sample", tolerance=tolerance)
            dates = dates_of(option, model, dates, primal, None if borrows_network(dual) else dual)
        if dual is None:
            effort = effort._replace(dual=first_martingale(problem, dates))
        fit, is_capped = job.fitted(effort, dates), False
        size = paths or min(_PATHS_UNDER_TRACING, max_paths or _PATHS_UNDER_TRACING)
        if paths is None and not is_traced((fit, key)) and problem.is_concrete:
            pilot = job.pilot(fit)
            while is_ours and (effort := next_effort(effort, fit.problem, pilot, tolerance)):
                fit = job.fitted(effort, dates)
                pilot = job.pilot(fit)
            size, is_capped = final_size(fit, job.telling(fit, pilot), tolerance, max_paths)
        final = job.valued(fit, size)
        caveats = final.lower.caveats
        if fit.problem.coverage.is_grid_only and not is_traced(final):
            if is_ours:
                job.trials[fit.problem.dates] = jax.device_get(final)
            caveats = _with_left_out(caveats, fit.problem, job.trial)

    lower, upper = (Estimate(bound.value, bound.stderr, caveats) for bound in final[:2])
    if not is_traced(final):
        caveats += shortfalls(jax.device_get(final), None if paths else tolerance, is_capped)
    elif paths is None:
        caveats += (
            f"Under tracing the sample is fixed at {size:,} paths, whatever the tolerance.",
        )
    dated = (fit.problem.times, final.exercise_probability)
    times, probability = (sliced(array, fit.problem.grid.first_exercise) for array in dated)
    lower, upper = (
        guarded_bound(
            bound, (option, model), fit.problem, policy, fit.martingale, key=key, paths=size
        )
        for bound, policy in zip((lower, upper), (fit.policy, None)[:: option.sign], strict=True)
    )
    return Bracket(lower, upper, fit.policy, fit.martingale, times, probability, size, caveats)


def _first_effort(primal: Any, dual: Any) -> Effort:
    for name, given, kind in (("primal", primal, Policy), ("dual", dual, Martingale)):
        if given is not None:
            require_method(name, given, kind)
    return Effort(FIRST.primal if primal is None else primal, FIRST.dual if dual is None else dual)


def _is_free(problem: Problem) -> bool:
    """Whether the option is American, and its terms do not depend on the grid."""
    return (
        problem.coverage is not Coverage.OWN_DATES
        and not problem.option.payoff.on.is_watched_on_dates
    )


def _chosen_dates(job: Job, problem: Problem, tolerance: float) -> int:
    if problem.coverage.is_grid_only:
        return dates_for(job.trial, tolerance)
    coarse = job.fitted(FIRST_ON_FINE_GRID, TRIAL_DATES)
    return fine_dates(coarse.problem, job.telling(coarse, job.pilot(coarse)), tolerance)


def _with_left_out(caveats: tuple[str, ...], problem: Problem, trial: Trial) -> tuple[str, ...]:
    assert problem.dates is not None
    try:
        found = left_out(trial, problem.dates).described(
            problem.option.payoff.on.is_watched_on_dates
        )
    except ValueError as error:
        # The bounds stand, though the default methods cannot take this contract.
        found = f"What that leaves out could not be measured: {error}"
    return tuple(caveat.replace(UNMEASURED, found) for caveat in caveats)
