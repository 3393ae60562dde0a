"""Sizes a bracket's final sample from a pilot, and says when its tolerance was missed."""

import math

from jaxopt_amer.montecarlo.bounds import MARTINGALE_BLOCK, Bounds
from jaxopt_amer.montecarlo.caveats import FEWEST_PAYING
from jaxopt_amer.montecarlo.estimate import normal_quantile
from jaxopt_amer.support.inputs import POSITIVE, real

_GAP_SHARE = 0.5
_FEWEST_PATHS = 4096
# Each path of a fine grid costs more, and varies less.
_FINE_GRID, _FEWEST_ON_FINE_GRID = 200, 2048
# The pilot's variance is itself noisy, and more often too low than too high.
_SAFETY = 2.2
# Where so few paths pay, half the variance is in errors too rare for any pilot to meet.
_RARE = 1 / 16


def checked_tolerance(tolerance: float) -> float:
    real("tolerance", tolerance, POSITIVE)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance = {tolerance:g} is a fraction of the price. For {tolerance:g}%, pass "
            f"{tolerance / 100:g}."
        )
    return float(tolerance)


def leaves_room(pilot: Bounds, tolerance: float) -> bool:
    """Whether the fit's part of the gap leaves enough of the tolerance for the bounds' noise."""
    width, allowance = tolerance * scale(pilot), _allowance(pilot)
    # No fit can take the allowance away, so beyond the tolerance it sets the standard itself.
    return gap(pilot) - allowance <= _GAP_SHARE * max(width - allowance, allowance / 2)


def paths_needed(pilot: Bounds, tolerance: float) -> int:
    width = tolerance * scale(pilot)
    if pilot.paying_paths < FEWEST_PAYING or width == 0:
        return 2**62
    room = width - gap(pilot)
    # Where the gap alone is too wide, more paths only help until the noise is small beside it.
    room = room if room >= gap(pilot) / 8 else gap(pilot) / 3
    safety = _SAFETY * (2 if pilot.paying_paths < _RARE * pilot.paths else 1)
    needed = safety * int(pilot.paths) * (noise(pilot) / room) ** 2
    fewest = _FEWEST_ON_FINE_GRID if len(pilot.allowance) > _FINE_GRID else _FEWEST_PATHS
    return max(fewest, math.ceil(needed / MARTINGALE_BLOCK) * MARTINGALE_BLOCK)


def shortfalls(final: Bounds, tolerance: float | None, is_budget_spent: bool) -> tuple[str, ...]:
    """The caveat, with its remedy, for a tolerance that the final sample missed."""
    price, width = scale(final), gap(final) + noise(final)
    if final.paying_paths < FEWEST_PAYING:
        return ()  # The bounds say so themselves, and the width means nothing.
    if tolerance is None or width <= tolerance * price:
        return ()
    if _allowance(final) > width / 2:
        remedy = "Most of it covers exercise between the grid's dates, which needs more dates."
    elif gap(final) > noise(final):
        remedy = "Most of it is the gap between the bounds, which needs a better primal or dual."
    elif is_budget_spent:
        remedy = f"The budget of {int(final.paths):,} paths ran out; raise max_paths."
    else:
        remedy = "The pilot sample understated the noise; ask for a little less than you need."
    whole = "the price" if price == abs(middle(final)) else f"{price:.3g}, the reward's scale"
    return (
        f"The tolerance of {100 * tolerance:.3g}% was not reached: the 95% interval is "
        f"{100 * width / price:.3g}% of {whole}. {remedy}",
    )


def middle(bounds: Bounds) -> float:
    return float(bounds.lower.value + bounds.upper.value) / 2


def scale(bounds: Bounds) -> float:
    """What a tolerance is a fraction of."""
    return max(abs(middle(bounds)), float(bounds.least_scale))


def gap(bounds: Bounds) -> float:
    return float(bounds.upper.value - bounds.lower.value)


def noise(bounds: Bounds) -> float:
    """What the two standard errors add to the width of the 95% interval."""
    return normal_quantile(0.95) * float(bounds.lower.stderr + bounds.upper.stderr)


def _allowance(bounds: Bounds) -> float:
    return float(bounds.allowance.sum())
