"""Decides, from pilot samples, whether to fit again and how many paths to value.

It sees no contract and no fit: only a `Cost`, and what each pilot found.
"""

import math
from typing import NamedTuple

from jaxopt_amer.bracketing.cost import COMPILING, Cost
from jaxopt_amer.bracketing.sizing import gap, leaves_room, noise, paths_needed, scale
from jaxopt_amer.bracketing.stepping_bias import DRAWS_A_PATH, Bias
from jaxopt_amer.continuation.inner import MOST_QUIET_FACTORS
from jaxopt_amer.contracts.exercise import MOST_DATES
from jaxopt_amer.montecarlo.bounds import BUDGET_IN_DRAWS, MARTINGALE_BLOCK, Bounds

TOLERANCE = 1e-3
PILOT_PATHS = 2048
TRIAL_DATES = 64
# What a fit may take at the default tolerance. A tighter one raises it in step.
_FIT_BUDGET = 200_000_000
# Levenberg-Marquardt steps beyond these gain nothing: on own dates, and for exercise at any time.
_LONGEST_SEARCH, _LONGEST_AT_ANY_TIME = 15, 30
# Fitting again to cut the noise pays if the final sample would cost this many such fits.
_WORTH_POLISHING = 2
# A pilot's gap is noisy. Beyond this share of the tolerance, it is not trusted to leave room.
_WIDEST_GAP = 0.65
# A new fit is followed by a pilot and a final sample, of at least so many paths together.
_PATHS_AFTER_FIT = 6144
# On this many dates, a longer search gains more than a larger sample or more inner draws.
_MANY_DATES = 30
# An interval this many tolerances wide is worth more time than the budgets allow.
_FAR_TOO_WIDE, _MOST_OVERTIME = 2, 2
# The shares of the interval's width that the bias of stepping, and its standard error, may take.
_BIAS_SHARE, _BIAS_ERROR_SHARE = 0.25, 0.1
# Measuring it may take this share of the final sample's budget, and this many times that share
# where its error would be far too wide.
_BIAS_BUDGET, _MOST_BIAS_OVERTIME = 0.5, 5
# A rough measure of the order is trusted to raise the steps by at most this factor.
_LONGEST_LEAP = 8
# Where no order shows, twice the steps are taken to leave this share of the bias.
_WITHOUT_ORDER = 0.7


class Size(NamedTuple):
    """The keywords of a `ValueNetwork`."""

    width: int
    paths: int
    inner_draws: int
    steps: int


class Effort(NamedTuple):
    network: Size
    inner_draws: int
    """The martingale's."""


_SIZES = (Size(24, 4096, 32, 5), Size(32, 16_384, 64, 8), Size(48, 32_768, 128, 10))
FIRST = Effort(_SIZES[0], 64)
# Short steps need few inner draws. A trial grid's gap hardly depends on the fit.
FOR_TRIAL = Effort(FIRST.network._replace(steps=3), 16)
# With many factors, the network's error outweighs that of the inner mean on short steps. On long
# ones it is the other way round, and more draws narrow the gap, so that fewer paths are needed.
_DRAWS_ON_SHORT_STEPS, _DRAWS_ON_LONG_STEPS = 32, 128


class Controller(NamedTuple):
    tolerance: float
    cost: Cost
    max_paths: int | None = None

    def first(self) -> Effort:
        cost = self.cost
        is_rich = cost.factors > MOST_QUIET_FACTORS
        # On noisy targets a search stops once it stalls, so a long one costs no more than it gains.
        network = self._longest_search() if is_rich else FIRST.network
        if cost.is_any_time and cost.steps >= TRIAL_DATES:
            # Paths cannot narrow the gap, so a raised budget goes first to inner draws.
            is_raised = (self.max_paths or 0) * cost.steps * _DRAWS_ON_SHORT_STEPS > BUDGET_IN_DRAWS
            draws = _DRAWS_ON_SHORT_STEPS if is_rich and is_raised else FOR_TRIAL.inner_draws
        elif is_rich and not cost.is_any_time and cost.steps >= _MANY_DATES:
            draws = _DRAWS_ON_SHORT_STEPS
        elif is_rich and not cost.is_any_time and cost.substeps == 1:
            draws = _DRAWS_ON_LONG_STEPS
        else:
            draws = FIRST.inner_draws
        return Effort(network, draws)

    def next(self, last: Effort, pilot: Bounds) -> Effort | None:
        """What to try after `last` gave `pilot`, or None to go on with `last`."""
        is_wide = not leaves_room(pilot, self.tolerance)
        is_short = last.network == FIRST.network and self.cost.fitted >= _MANY_DATES
        if is_short and (longer := self._longest_search()) != last.network:
            valuing = paths_needed(pilot, self.tolerance) * self.cost.of_path(last.inner_draws)
            if is_wide or valuing > _WORTH_POLISHING * self.cost.of_fit(*longer):
                return last._replace(network=longer)
        larger = next((size for size in _SIZES if size.width > last.network.width), None)
        if not is_wide or larger is None or self.cost.of_fit(*larger) > self._fit_budget(pilot):
            return None
        more = 4 if larger == _SIZES[1] and last.inner_draws <= FIRST.inner_draws else 2
        effort = Effort(larger, more * last.inner_draws)
        return None if self._can_go_on(last, pilot, effort) else effort

    def paths(self, inner_draws: int, pilot: Bounds, bias: Bias | None = None) -> tuple[int, bool]:
        """The size of the final sample, and whether a budget kept it down."""
        taken = 0 if bias is None or not scale(pilot) else abs(float(bias.value)) / scale(pilot)
        tolerance = max(self.tolerance - taken, self.tolerance / 2)
        needed, most = paths_needed(pilot, tolerance), self.most_paths(inner_draws)
        if self.max_paths is None:
            # Slow walks get only a share of the budget, unless the interval is far too wide.
            is_long = self.cost.is_any_time or self.cost.steps >= _MANY_DATES
            # A block takes as long however few of its paths count.
            blocks = math.ceil(most / max(self.cost.weight, 1 + is_long) / MARTINGALE_BLOCK)
            share = blocks * MARTINGALE_BLOCK
            wanted = paths_needed(pilot, _FAR_TOO_WIDE * self.tolerance)
            most = min(most, max(share, min(wanted, _MOST_OVERTIME * share)))
        return min(needed, most), needed >= most

    def more_steps(self, inner_draws: int, pilot: Bounds, bias: Bias) -> int:
        """By what factor to raise the model's steps, or 0 to keep them."""
        size = abs(float(bias.value))
        sure = size - (2 * float(bias.stderr) if bias.has_order else 0)
        room = min(MOST_DATES // (self.cost.steps * self.cost.substeps), _LONGEST_LEAP)

        def allowed(factor: int) -> float:
            # More steps leave time for fewer paths.
            slower = self._replace(cost=self.cost._replace(weight=self.cost.weight * factor))
            return _BIAS_SHARE * slower._reachable_width(inner_draws, pilot)

        factor = 1
        while sure > allowed(1) / 2 and size > allowed(factor) and 2 * factor <= room:
            factor, size = 2 * factor, size * (bias.ratio if bias.has_order else _WITHOUT_ORDER)
        return factor if factor > 1 else 0

    def paths_for_bias(self, inner_draws: int, pilot: Bounds, bias: Bias) -> int:
        """Enough to measure the bias, which a first `PILOT_PATHS` found."""
        wanted = _BIAS_ERROR_SHARE * self._reachable_width(inner_draws, pilot)
        most = _BIAS_BUDGET * self.most_paths(inner_draws) * inner_draws / DRAWS_A_PATH
        most /= self.cost.weight
        needed = PILOT_PATHS * (bias.stderr / wanted) ** 2 if wanted > 0 else 0
        most = max(most, min(needed / _FAR_TOO_WIDE**2, _MOST_BIAS_OVERTIME * most))
        return int(min(needed, most))

    def _can_go_on(self, last: Effort, pilot: Bounds, larger: Effort) -> bool:
        """Whether more paths reach the tolerance as it is, and for less than a new fit would."""
        paths, is_capped = self.paths(last.inner_draws, pilot)
        refitting = self.cost.of_fit(*larger.network) + COMPILING
        refitting += _PATHS_AFTER_FIT * self.cost.of_path(larger.inner_draws)
        has_room = gap(pilot) <= _WIDEST_GAP * self.tolerance * scale(pilot)
        return (
            has_room and not is_capped and paths * self.cost.of_path(last.inner_draws) < refitting
        )

    def _reachable_width(self, inner_draws: int, pilot: Bounds) -> float:
        shrinks = math.sqrt(pilot.paths / self.paths(inner_draws, pilot)[0])
        return max(self.tolerance * scale(pilot), gap(pilot) + shrinks * noise(pilot))

    def most_paths(self, inner_draws: int) -> int:
        usual = max(BUDGET_IN_DRAWS // (inner_draws * self.cost.steps), PILOT_PATHS)
        return self.max_paths or usual

    def _longest_search(self) -> Size:
        """The first network, with the steps that the budget allows. It compiles nothing new."""
        size, most = (
            FIRST.network,
            _LONGEST_AT_ANY_TIME if self.cost.is_any_time else _LONGEST_SEARCH,
        )
        longer = (size._replace(steps=steps) for steps in range(most, size.steps, -5))
        return next((s for s in longer if self.cost.of_fit(*s) <= self._fit_budget(None)), size)

    def _fit_budget(self, pilot: Bounds | None) -> float:
        if pilot is not None and self.cost.fitted < _MANY_DATES:
            is_far = not leaves_room(pilot, _FAR_TOO_WIDE * self.tolerance)
            if self.cost.weight == 1 or is_far:
                return math.inf
        return _FIT_BUDGET * max(1, TOLERANCE / self.tolerance)
