"""Puts a policy and a martingale together, and sizes the sample that values them."""

import functools
import inspect
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxopt_amer.continuation.value_network import ValueNetwork, ValuePolicy
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.display import progress_reporter
from jaxopt_amer.dual.value_martingale import ValueMartingale
from jaxopt_amer.inputs import POSITIVE, is_traced, real
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import checked_paths
from jaxopt_amer.montecarlo.bounds import FEWEST_PAYING, MARTINGALE_BLOCK, Bounds, value_bounds
from jaxopt_amer.montecarlo.draws import Purpose
from jaxopt_amer.montecarlo.estimate import Estimate, decimals, normal_quantile, notes, with_error
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, problem_for, require_fitted
from jaxopt_amer.montecarlo.loops import Progress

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
_GAP_SHARE = 0.5
_PILOT_PATHS = 2048
_FEWEST_PATHS = 4096
_PATHS_UNDER_TRACING = 16_384
_BUDGET_IN_DRAWS = 256_000_000
# The pilot's variance is itself noisy, and more often too low than too high.
_SAFETY = 1.6


class Bracket(eqx.Module):
    """A lower and an upper bound on a price, with the policy and the martingale behind them.

    `exercise_probability[i]` is the chance that the policy exercises, for a positive payoff, at
    `times[i]`. `caveats` lists, in words, all that the interval does not cover.
    """

    lower: Estimate
    upper: Estimate
    policy: Policy
    martingale: Martingale
    times: Float[Array, " dates"]
    exercise_probability: Float[Array, " dates"]
    paths: int = eqx.field(static=True)
    caveats: tuple[str, ...] = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """Holds the price with at least this probability, up to the normal approximation."""
        return self.lower.interval(confidence)[0], self.upper.interval(confidence)[1]

    def __repr__(self) -> str:
        if is_traced(self) or self.lower.value.ndim:
            return eqx.tree_pformat(self)
        return self.summary()

    def summary(self, confidence: float = 0.95) -> str:
        """The bounds, the interval and the caveats, as text."""
        low, high = self.interval(confidence)
        places = decimals(self.upper.value, self.upper.stderr)
        return "\n".join(
            [
                f"Lower bound   {with_error(self.lower.value, self.lower.stderr)}",
                f"Upper bound   {with_error(self.upper.value, self.upper.stderr)}",
                f"{100 * confidence:g}% interval".ljust(13)
                + f" [{low:.{places}f}, {high:.{places}f}] from {self.paths:,} paths",
                *notes(self.caveats),
            ]
        )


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
    tolerance = _checked_tolerance(tolerance)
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
            budget = max_paths or _default_budget(problem.steps, martingale)
            if paths is not None or is_traced((problem, policy, martingale, key)):
                size = paths or _PATHS_UNDER_TRACING
                break
            pilot = jax.device_get(value(paths=_PILOT_PATHS, purpose=Purpose.PILOT, stage="Sizing"))
            size = min(_paths_needed(pilot, tolerance), budget)
            if not efforts or _gap(pilot) <= _GAP_SHARE * tolerance * abs(_price(pilot)):
                break
        final = value(paths=size)

    caveats = final.lower.caveats
    if not is_traced(final):
        caveats += _shortfalls(jax.device_get(final), size, None if paths else tolerance, budget)
    elif paths is None:
        caveats += (
            f"Under tracing the sample is fixed at {size:,} paths, whatever the tolerance.",
        )
    times, probability = problem.at_exercise_dates((problem.times, final.exercise_probability))
    return Bracket(final.lower, final.upper, policy, martingale, times, probability, size, caveats)


def _checked_tolerance(tolerance: float) -> float:
    real("tolerance", tolerance, POSITIVE)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance = {tolerance:g} is a fraction of the price. For {tolerance:g}%, pass "
            f"{tolerance / 100:g}."
        )
    return float(tolerance)


def _methods(primal: Any, dual: Any) -> list[tuple[Any, Any]]:
    for name, given, kind in (("primal", primal, Policy), ("dual", dual, Martingale)):
        if isinstance(given, type) or not (given is None or hasattr(given, "fit")):
            require_fitted(name, given, kind)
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


def _default_budget(steps: int, martingale: Martingale) -> int:
    # A martingale with no inner draws is given as many paths as the default one.
    inner_draws = getattr(martingale, "inner_draws", _EFFORTS[0][1].inner_draws)
    return max(_BUDGET_IN_DRAWS // (steps * inner_draws), _FEWEST_PATHS)


def _price(bounds: Bounds) -> float:
    return float(bounds.lower.value + bounds.upper.value) / 2


def _gap(bounds: Bounds) -> float:
    return float(bounds.upper.value - bounds.lower.value)


def _noise(bounds: Bounds) -> float:
    """What the two standard errors add to the width of the 95% interval."""
    return normal_quantile(0.95) * float(bounds.lower.stderr + bounds.upper.stderr)


def _paths_needed(pilot: Bounds, tolerance: float) -> int:
    width, gap = tolerance * abs(_price(pilot)), _gap(pilot)
    if pilot.paying_paths(_PILOT_PATHS) < FEWEST_PAYING or width == 0:
        return 2**62
    # Where the gap alone is too wide, more paths only help until the noise is small beside it.
    room = max(width - gap, gap / 4)
    needed = _SAFETY * _PILOT_PATHS * (_noise(pilot) / room) ** 2
    return max(_FEWEST_PATHS, math.ceil(needed / MARTINGALE_BLOCK) * MARTINGALE_BLOCK)


def _shortfalls(final: Bounds, paths: int, tolerance: float | None, budget: int) -> tuple[str, ...]:
    price = abs(_price(final))
    if final.paying_paths(paths) < FEWEST_PAYING:
        return ()  # The bounds say so themselves, and the width means nothing.
    if tolerance is None or _gap(final) + _noise(final) <= tolerance * price:
        return ()
    if _gap(final) > _noise(final):
        remedy = "Most of it is the gap between the bounds, which needs a better primal or dual."
    elif paths == budget:
        remedy = f"The budget of {budget:,} paths ran out; raise max_paths."
    else:
        remedy = "The pilot sample understated the noise; ask for a little less than you need."
    width = (_gap(final) + _noise(final)) / price
    return (
        f"The tolerance of {100 * tolerance:.3g}% was not reached: the 95% interval is "
        f"{100 * width:.3g}% of the price. {remedy}",
    )
