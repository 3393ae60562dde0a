"""The default methods, in growing sizes, and when a larger one is worth its time.

Work is counted in inner draws, so that the choice does not depend on the machine.
"""

import math
from typing import Any, NamedTuple

from jaxopt_amer.bracketing.sizing import leaves_room, paths_needed
from jaxopt_amer.continuation.anchors import anchors_of
from jaxopt_amer.continuation.value_network import ValueNetwork
from jaxopt_amer.dual.value_martingale import ValueMartingale
from jaxopt_amer.montecarlo.bounds import Bounds
from jaxopt_amer.montecarlo.problem import Problem

TOLERANCE = 1e-3
TRIAL_DATES = 64
# What a fit on many dates may take at the default tolerance. A tighter one raises it in step.
_FIT_BUDGET = 200_000_000
# Levenberg-Marquardt steps beyond these gain nothing: on own dates, and for exercise at any time.
_LONGEST_SEARCH, _LONGEST_AT_ANY_TIME = 15, 30
# Fitting again to cut the noise pays if the final sample would cost this many such fits.
_WORTH_POLISHING = 2
# On this many dates, a longer search gains more than a larger sample or more inner draws.
MANY_DATES = 30


class Effort(NamedTuple):
    primal: Any
    dual: Any


FIRST = Effort(ValueNetwork(), ValueMartingale())
# Short steps need few inner draws.
FIRST_ON_FINE_GRID = FIRST._replace(dual=ValueMartingale(inner_draws=16))
_LARGER = (
    ValueNetwork(width=32, paths=16_384, inner_draws=64, steps=8),
    ValueNetwork(width=48, paths=32_768, inner_draws=128, steps=10),
)


def first_martingale(problem: Problem, dates: int | None) -> ValueMartingale:
    if problem.coverage.needs_ceiling:
        return FIRST_ON_FINE_GRID.dual if (dates or 0) >= TRIAL_DATES else FIRST.dual
    # With short steps and many factors, the network's error outweighs that of the inner mean.
    is_rough = (dates or problem.steps) >= MANY_DATES and problem.model.factors > 2
    return ValueMartingale(inner_draws=32) if is_rough else FIRST.dual


def next_effort(last: Effort, problem: Problem, pilot: Bounds, tolerance: float) -> Effort | None:
    """What to try after `last` gave `pilot`, or None to go on with `last`."""
    dates, is_wide = len(anchors_of(problem)) - 1, not leaves_room(pilot, tolerance)
    budget = math.inf if dates < MANY_DATES else _FIT_BUDGET * max(1, TOLERANCE / tolerance)
    if last.primal is FIRST.primal and dates >= MANY_DATES:
        # A longer search reuses what was compiled.
        most = _LONGEST_AT_ANY_TIME if problem.coverage.needs_ceiling else _LONGEST_SEARCH
        longer = [ValueNetwork(steps=steps) for steps in range(10, most + 1, 5)]
        polished = next((net for net in longer[::-1] if _work(net, dates) <= budget), None)
        valuing = paths_needed(pilot, tolerance) * problem.steps * last.dual.inner_draws
        if polished and (is_wide or valuing > _WORTH_POLISHING * _work(polished, dates)):
            return last._replace(primal=polished)
    if not is_wide or last.primal is _LARGER[-1]:
        return None
    is_second = last.primal is _LARGER[0]
    martingale = ValueMartingale(inner_draws=last.dual.inner_draws * (2 if is_second else 4))
    return (
        Effort(_LARGER[is_second], martingale)
        if _work(_LARGER[is_second], dates) <= budget
        else None
    )


def _work(network: ValueNetwork, dates: int) -> float:
    # A Levenberg-Marquardt step costs each path about as much as this many inner draws.
    step = network.width**2 / 30
    return dates * network.paths * (network.inner_draws + network.steps * step)
