"""Sizes a bracket's final sample from a pilot, and says when its tolerance was missed."""

import math

from jaxopt_amer.montecarlo.bounds import FEWEST_PAYING, MARTINGALE_BLOCK, Bounds
from jaxopt_amer.montecarlo.estimate import normal_quantile
from jaxopt_amer.support.inputs import POSITIVE, real

PILOT_PATHS = 2048
_GAP_SHARE = 0.5
_FEWEST_PATHS = 4096
_BUDGET_IN_DRAWS = 256_000_000
# The pilot's variance is itself noisy, and more often too low than too high.
_SAFETY = 1.6


def checked_tolerance(tolerance: float) -> float:
    real("tolerance", tolerance, POSITIVE)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance = {tolerance:g} is a fraction of the price. For {tolerance:g}%, pass "
            f"{tolerance / 100:g}."
        )
    return float(tolerance)


def default_budget(steps: int, inner_draws: int) -> int:
    """The most paths to spend, unless the user says otherwise."""
    return max(_BUDGET_IN_DRAWS // (steps * inner_draws), _FEWEST_PATHS)


def leaves_room(pilot: Bounds, tolerance: float) -> bool:
    """Whether the gap between the bounds leaves enough of the tolerance for their noise."""
    return _gap(pilot) <= _GAP_SHARE * tolerance * abs(_price(pilot))


def paths_needed(pilot: Bounds, tolerance: float) -> int:
    width, gap = tolerance * abs(_price(pilot)), _gap(pilot)
    if pilot.paying_paths(PILOT_PATHS) < FEWEST_PAYING or width == 0:
        return 2**62
    # Where the gap alone is too wide, more paths only help until the noise is small beside it.
    room = max(width - gap, gap / 4)
    needed = _SAFETY * PILOT_PATHS * (_noise(pilot) / room) ** 2
    return max(_FEWEST_PATHS, math.ceil(needed / MARTINGALE_BLOCK) * MARTINGALE_BLOCK)


def shortfalls(final: Bounds, paths: int, tolerance: float | None, budget: int) -> tuple[str, ...]:
    """The caveat, with its remedy, for a tolerance that the final sample missed."""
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


def _price(bounds: Bounds) -> float:
    return float(bounds.lower.value + bounds.upper.value) / 2


def _gap(bounds: Bounds) -> float:
    return float(bounds.upper.value - bounds.lower.value)


def _noise(bounds: Bounds) -> float:
    """What the two standard errors add to the width of the 95% interval."""
    return normal_quantile(0.95) * float(bounds.lower.stderr + bounds.upper.stderr)
