"""Puts a policy and a martingale together."""

import functools
import inspect
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxopt_amer.continuation.value_network import ValueNetwork, ValuePolicy
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.jumps import guard_slopes
from jaxopt_amer.dual.value_martingale import ValueMartingale
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import checked_paths
from jaxopt_amer.montecarlo.bounds import value_bounds
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.draws import Purpose
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, require_fitted, require_method
from jaxopt_amer.montecarlo.sizing import (
    PILOT_PATHS,
    checked_tolerance,
    default_budget,
    leaves_room,
    paths_needed,
    shortfalls,
)
from jaxopt_amer.support.formatting import (
    Readable,
    Report,
    decimals,
    is_one_number,
    spelled_out,
    with_error,
)
from jaxopt_amer.support.progress import Progress, progress_reporter
from jaxopt_amer.support.tracing import is_traced

TOLERANCE = 1e-3
# The default methods, tried in turn while the gap between the bounds takes up too much room.
_EFFORTS = (
    (ValueNetwork(), ValueMartingale()),
    (
        ValueNetwork(width=32, paths=16_384, inner_draws=64, steps=8),
        ValueMartingale(inner_draws=256),
    ),
    (
        ValueNetwork(width=48, paths=32_768, inner_draws=128, steps=10),
        ValueMartingale(inner_draws=512),
    ),
)
_PATHS_UNDER_TRACING = 16_384


class Bracket(Readable):
    """A lower and an upper bound on a price, with the policy and the martingale behind them.

    `exercise_probability[i]` is the chance that the policy exercises, for a positive payoff, at
    `times[i]`. `caveats` lists, in words, all that the interval does not cover.
    """

    lower: Estimate
    upper: Estimate
    policy: Policy = eqx.field(repr=False)
    martingale: Martingale = eqx.field(repr=False)
    times: Float[Array, " dates"]
    exercise_probability: Float[Array, " dates"]
    paths: int = eqx.field(static=True)
    caveats: tuple[str, ...] = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Holds the price with at least this probability, up to the normal approximation."""
        return self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]

    def summary(self, confidence: float = 0.95) -> str:
        """The bounds, the interval and the caveats, as text."""
        return self._report(confidence).text()

    def __repr__(self) -> str:
        return self.summary() if is_one_number(self.lower.value) else spelled_out(self)

    def _repr_html_(self) -> str | None:
        return self._report(0.95).html() if is_one_number(self.lower.value) else None

    def _report(self, confidence: float) -> Report:
        low, high = self.interval(confidence)
        places = decimals(self.upper.value, self.upper.stderr)
        interval = f"[{low:z.{places}f}, {high:z.{places}f}] from {self.paths:,} paths"
        rows = [
            ("Lower bound", with_error(self.lower.value, self.lower.stderr)),
            ("Upper bound", with_error(self.upper.value, self.upper.stderr)),
            (f"{100 * confidence:g}% interval", interval),
        ]
        return Report(rows, self.caveats)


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
        primal: a `Policy`, or a method whose `fit` returns one. The default is `ValueNetwork`.
        dual: a `Martingale`, or a method whose `fit` returns one. The default is `ValueMartingale`.
        tolerance: the wanted width of the 95% interval, as a fraction of the price. A separate
            pilot sample sizes the final one. With both defaults, a wide gap between the bounds
            also brings up to two larger fits. A tolerance that is missed is listed in `caveats`.
        dates: the grid of an American option, 50 unless a fitted `primal` or `dual` has its own.
        paths: the size of the final sample, in place of the pilot and the tolerance. Under `jit`,
            `vmap` or `grad` there can be no pilot, and the default is 16,384.
        max_paths: the budget for the final sample; by default 256,000,000 / (dates × inner draws).
        progress: `True` for a bar on standard error, or a function of (stage, done, total).
    """
    tolerance = checked_tolerance(tolerance)
    dates = problem_for(option, model, dates, policy=primal, martingale=dual).dates
    max_paths = None if max_paths is None else checked_paths("max_paths", max_paths)
    paths = None if paths is None else checked_paths("paths", paths)

    with progress_reporter(progress) as report:
        efforts = _methods(primal, dual)
        while True:
            methods = efforts.pop(0)
            policy, martingale = _fit(
                *methods, option, model, key=key, dates=dates, progress=report
            )
            problem = problem_for(option, model, dates, policy=policy, martingale=martingale)
            value = functools.partial(
                value_bounds, problem, policy, martingale, key=key, progress=report
            )
            # A martingale with no inner draws is given as many paths as the default one.
            inner_draws = getattr(martingale, "inner_draws", _EFFORTS[0][1].inner_draws)
            budget = max_paths or default_budget(problem.steps, inner_draws)
            if paths is not None or is_traced((problem, policy, martingale, key)):
                size = paths or _PATHS_UNDER_TRACING
                break
            pilot = jax.device_get(value(paths=PILOT_PATHS, purpose=Purpose.PILOT, stage="Sizing"))
            size = min(paths_needed(pilot, tolerance), budget)
            if not efforts or leaves_room(pilot, tolerance):
                break
        final = value(paths=size)

    caveats = final.lower.caveats
    if not is_traced(final):
        caveats += shortfalls(jax.device_get(final), size, None if paths else tolerance, budget)
    elif paths is None:
        caveats += (
            f"Under tracing the sample is fixed at {size:,} paths, whatever the tolerance.",
        )
    times, probability = problem.at_exercise_dates((problem.times, final.exercise_probability))
    lower, upper = guard_slopes([final.lower, final.upper], problem, key)
    return Bracket(lower, upper, policy, martingale, times, probability, size, caveats)


def _methods(primal: Any, dual: Any) -> list[tuple[Any, Any]]:
    for name, given, kind in (("primal", primal, Policy), ("dual", dual, Martingale)):
        if given is not None:
            require_method(name, given, kind)
    if primal is None and dual is None:
        return list(_EFFORTS)
    network, martingale = _EFFORTS[0]
    return [(network if primal is None else primal, martingale if dual is None else dual)]


def _fit(
    primal: Any, dual: Any, option: Option, model: Model, **keywords: Any
) -> tuple[Policy, Martingale]:
    def fitted(name: str, method: Any, kind: type) -> Any:
        if not isinstance(method, kind):
            # A user's own method need not take the optional keywords.
            reports = "progress" in inspect.signature(method.fit).parameters
            wanted = keywords if reports else keywords | {"progress": None}
            method = method.fit(option, model, **{k: v for k, v in wanted.items() if v is not None})
        require_fitted(name, method, kind)
        return method

    policy = fitted("primal", primal, Policy)
    if (
        isinstance(dual, ValueMartingale)
        and dual.network is None
        and isinstance(policy, ValuePolicy)
    ):
        dual = ValueMartingale(policy, inner_draws=dual.inner_draws)
    return policy, fitted("dual", dual, Martingale)
