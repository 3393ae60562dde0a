"""The grid on which a bracket runs, and what that grid leaves out of an American option."""

import math

import jax

from jaxopt_amer.bracketing.controller import FOR_TRIAL, TRIAL_DATES
from jaxopt_amer.bracketing.fine_grid import fine_dates
from jaxopt_amer.bracketing.job import Job
from jaxopt_amer.bracketing.left_out import dates_for, described
from jaxopt_amer.bracketing.steps import keeps_steps
from jaxopt_amer.montecarlo.bounds import Bounds
from jaxopt_amer.montecarlo.coverage import Coverage
from jaxopt_amer.montecarlo.domain import dates_of
from jaxopt_amer.montecarlo.option_grid import Dates, checked_dates, is_european, takes_dates
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.support.tracing import is_traced

# A hedge that is reset this often has far less noise than one over all of a stepped model's steps.
_HEDGING_DATES = 20


def may_choose_dates(job: Job, asked: int | None) -> bool:
    """Whether the option is American, and neither its terms nor the methods fix a grid."""
    problem, (primal, dual, _) = job.problem(asked), job.methods
    # A boundary serves on any grid.
    is_open = asked is None and dual is None and (primal is None or isinstance(primal, Boundary))
    is_open = is_open and job.model.any_grid
    if not is_open or problem.coverage is Coverage.OWN_DATES or is_traced((job.key, primal)):
        return False
    return problem.is_concrete and not problem.option.payoff.on.is_watched_on_dates


def chosen_dates(job: Job, asked: int | None) -> int | None:
    model, option = job.model, job.option
    if job.methods.are_default and is_european(option) and not (takes_dates(option) or model.exact):
        checked_dates(option, asked)
        dates = (
            math.gcd(model.fewest_steps, _HEDGING_DATES) if keeps_steps(model) else _HEDGING_DATES
        )
        return Dates(dates, None) if dates > 1 else None
    if not may_choose_dates(job, asked):
        return dates_of(job.option, job.model, asked, *job.methods.with_grids)
    if job.problem(asked).coverage.is_grid_only:
        return dates_for(job.trial, job.tolerance)
    coarse = job.fitted(FOR_TRIAL, TRIAL_DATES, by_default=True)
    return fine_dates(coarse.problem, job.pilot(coarse), job.tolerance)


def left_out(job: Job, problem: Problem, final: Bounds) -> str | None:
    """What can be said of exercise between the dates, where no bound covers it."""
    if not problem.coverage.is_grid_only or is_traced(final) or problem.dates is None:
        return None
    if not job.model.any_grid:
        return "What that leaves out is not known, as the model is valid on no other grid."
    if problem.option.payoff.on.counts_dates:
        return "What that leaves out is not known, as other dates would make another contract."
    if job.methods.are_default:
        job.trials[problem.dates] = jax.device_get(final)
    try:
        return described(job.trial, problem.dates, problem.option.payoff.on.is_watched_on_dates)
    except ValueError as error:
        # The bounds stand, though the default methods cannot take this contract.
        return f"What that leaves out could not be measured: {error}"
