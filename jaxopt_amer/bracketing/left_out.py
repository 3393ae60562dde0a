"""Measures what a grid leaves out of an American option, where no bound can cover it.

The price is found on three grids, each about three times as fine as the last. The ratio of its two
moves gives the order of convergence, and with that the rest of the way.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxopt_amer.bracketing.sizing import gap, middle, noise, scale
from jaxopt_amer.montecarlo.bounds import Bounds
from jaxopt_amer.support.formatting import decimals

# Finer grids than the last are slow to fit, and the fit's errors would hide their gain.
_CHOICES = (54, 162, 486)
_SHARE = 0.5
# Convergence is as the root of the step at a jump, and as the step elsewhere. A measured order far
# outside those is noise.
_SLOWEST, _FASTEST = 0.3, 1.6

Trial = Callable[[int], Bounds]
"""The default methods' bounds on a grid of so many dates."""


class LeftOut(NamedTuple):
    amount: float
    order: float | None
    """None if the moves were too small or too uneven to show it, and `amount` is only a limit."""
    grids: tuple[int, int, int]

    def described(self, watched: bool) -> str:
        grids = "On {:,}, {:,} and {:,} dates".format(*self.grids)
        subject = "Exercise and watching at any time" if watched else "Exercise at any time"
        size = f"{abs(self.amount):.{decimals(0, abs(self.amount))}f}"
        if self.order is None:
            return (
                f"{grids} the price shows no steady order. {subject} should change it "
                f"by no more than about {size}."
            )
        return (
            f"{grids} the price converges as the step to the power {self.order:.1f}. {subject} "
            f"should {'add' if self.amount > 0 else 'take off'} about {size}."
        )


def dates_for(trial: Trial, tolerance: float) -> int:
    """The fewest dates that seem to leave out only a part of the tolerance."""
    for dates in _CHOICES[:-1]:
        coarse, fine = middle(trial(dates // 3)), middle(trial(dates))
        # At first order, half of the last move is still to come.
        if abs(fine - coarse) / 2 <= _SHARE * tolerance * scale(trial(dates)):
            return dates
    return _CHOICES[-1]


def left_out(trial: Trial, dates: int) -> LeftOut:
    # On very few dates the order has not yet set in.
    top = min(dates * (1 if dates >= 135 else 3 if dates >= 15 else 9), _CHOICES[-1])
    grids = (round(top / 9), round(top / 3), top)
    found = [trial(grid) for grid in grids]
    prices, ratio = [middle(bounds) for bounds in found], math.sqrt(top / grids[0])
    first, second = prices[1] - prices[0], prices[2] - prices[1]
    doubt = math.hypot(*((gap(bounds) + noise(bounds)) / 2 for bounds in found[1:]))
    order = None
    if abs(second) > doubt and ratio**_SLOWEST < first / second < ratio**_FASTEST:
        order = math.log(first / second, ratio)
    power = order or 0.5
    rest = (second if order else abs(second) + doubt) / ((top / grids[1]) ** power - 1)
    if dates in grids:
        moved = prices[2] - prices[grids.index(dates)]
        return LeftOut(rest + (moved if order else abs(moved)), order, grids)
    return LeftOut(rest * (top / dates) ** power, order, grids)
