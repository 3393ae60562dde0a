"""Fits and values one contract, as often as a bracket needs."""

import inspect
from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from jaxopt_amer.bracketing.efforts import FIRST, MANY_DATES, Effort
from jaxopt_amer.bracketing.sizing import paths_needed
from jaxopt_amer.continuation.policy import ValuePolicy
from jaxopt_amer.continuation.value_network import ValueNetwork, prepared
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.dual.value_martingale import NestedMartingale, ValueMartingale
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.bounds import BUDGET_IN_DRAWS, Bounds, prepare_bounds, value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.draws import Purpose
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, require_fitted
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.threads import meanwhile
from jaxopt_amer.support.tracing import is_transformed

_PILOT_PATHS = 2048
_TRIAL_PATHS = 4096
# With fewer paying paths than this, a pilot is taken again at this many times the size.
_TELLING, _GROWTH = 128, 4


class Fit(NamedTuple):
    problem: Problem
    policy: Policy
    martingale: Martingale


class Job(NamedTuple):
    option: Option
    model: Model
    key: PRNGKeyArray
    progress: Progress | None
    max_paths: int | None
    trials: dict[int | None, Bounds]

    def fitted(self, effort: Effort, dates: int | None) -> Fit:
        policy, dual = self._policy(effort, dates), effort.dual
        if borrows_network(dual) and isinstance(policy, ValuePolicy):
            dual = ValueMartingale(policy, inner_draws=dual.inner_draws)
        martingale = self._fitted("dual", dual, Martingale, dates)
        problem = problem_for(self.option, self.model, dates, policy=policy, martingale=martingale)
        return Fit(problem, policy, martingale)

    def valued(self, fit: Fit, paths: int) -> Bounds:
        return value_bounds(*fit, key=self.key, paths=paths, progress=self.progress)

    def pilot(self, fit: Fit) -> Bounds:
        """Bounds that may steer the bracket, as the final sample shares no path with them."""
        return self._aside(fit, _PILOT_PATHS, "Sizing")

    def telling(self, fit: Fit, pilot: Bounds) -> Bounds:
        """`pilot`, or a larger one if too few of its paths paid to size anything by."""
        if pilot.paying_paths < _TELLING and _default_budget(fit) > _GROWTH * _PILOT_PATHS:
            return self._aside(fit, _GROWTH * _PILOT_PATHS, "Sizing")
        return pilot

    def trial(self, dates: int) -> Bounds:
        """The same, by the default methods on another grid."""
        if dates not in self.trials:
            fit = self.fitted(FIRST, dates)
            paths = min(_TRIAL_PATHS, self.max_paths or _default_budget(fit))
            self.trials[dates] = self._aside(fit, paths, "Comparing grids")
        return self.trials[dates]

    def _policy(self, effort: Effort, dates: int | None) -> Policy:
        primal, dual = effort
        is_known = type(primal) is ValueNetwork and borrows_network(dual)
        if not is_known or jax.device_count() > 1 or is_transformed():
            return self._fitted("primal", primal, Policy, dates)
        # The default methods' shapes are known, so their valuation compiles beside their fit.
        untrained, run = prepared(primal, self.option, self.model, self.key, dates)
        problem = problem_for(self.option, self.model, dates, policy=untrained)
        fit = Fit(problem, untrained, NestedMartingale(untrained, dual.inner_draws))
        with meanwhile(lambda: prepare_bounds(*fit, key=self.key, paths=_PILOT_PATHS)):
            return run(self.progress)

    def _aside(self, fit: Fit, paths: int, stage: str) -> Bounds:
        keywords = {"purpose": Purpose.PILOT, "progress": self.progress, "stage": stage}
        return jax.device_get(value_bounds(*fit, key=self.key, paths=paths, **keywords))

    def _fitted(self, name: str, method: Any, kind: type, dates: int | None) -> Any:
        if not isinstance(method, kind):
            # A user's own method need not take the optional keywords.
            reports = "progress" in inspect.signature(method.fit).parameters
            optional = {"dates": dates, "progress": self.progress if reports else None}
            given = {word: value for word, value in optional.items() if value is not None}
            method = method.fit(self.option, self.model, key=self.key, **given)
        require_fitted(name, method, kind)
        return method


def borrows_network(dual: Any) -> bool:
    return isinstance(dual, ValueMartingale) and dual.network is None


def final_size(
    fit: Fit, pilot: Bounds, tolerance: float, max_paths: int | None
) -> tuple[int, bool]:
    """The paths of the final sample, and whether the budget kept them down."""
    needed, budget = paths_needed(pilot, tolerance), max_paths or _default_budget(fit)
    is_long = fit.problem.coverage.needs_ceiling or fit.problem.steps >= MANY_DATES
    if max_paths is None and is_long:
        # Long walks are slow, so the second half is kept for an interval that is far too wide.
        budget = min(budget, max(budget // 2, paths_needed(pilot, 2 * tolerance)))
    return min(needed, budget), needed >= budget


def _default_budget(fit: Fit) -> int:
    # A martingale with no inner draws is given as many paths as the default one.
    draws = getattr(fit.martingale, "inner_draws", FIRST.dual.inner_draws) * fit.problem.steps
    return max(BUDGET_IN_DRAWS // draws, _PILOT_PATHS)
