"""Lowers an `Option`: one party may use a right, or wait.

A mode is the number of rights left and of dates still to wait: (left - 1) × waits + waiting.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxopt_amer.contracts.exercise import MOST_DATES, Exercise
from jaxopt_amer.contracts.modes import Modes
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Scene, worth_taking
from jaxopt_amer.contracts.spacing import dates_blocked
from jaxopt_amer.contracts.statistics import Memory, Underlying
from jaxopt_amer.contracts.terms import Continue, End, Holder, Pay, Term
from jaxopt_amer.contracts.tree import Leaf, Party, Picks, Tree
from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.features.rows import feature_rows, rivals_under
from jaxopt_amer.models.abilities import drop_times
from jaxopt_amer.models.base import Model, check_types, scene_of
from jaxopt_amer.montecarlo.admission import check_parts
from jaxopt_amer.montecarlo.coverage import Coverage, planned
from jaxopt_amer.montecarlo.option_grid import option_grid, option_times
from jaxopt_amer.montecarlo.problem import Features, Problem
from jaxopt_amer.montecarlo.ruin import without_ruin
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import padded
from jaxopt_amer.support.shapes import PerPath, Scalar, State
from jaxopt_amer.support.tracing import has_nan

OPTIONS_ONLY = (
    "boundaries and the Wiener chaos take an Option. Use ValueNetwork or LongstaffSchwartz for the "
    "policy, and ValueMartingale or LocalChaos for the martingale."
)


class OptionProblem(Problem):
    """`payoff` and `flow` are negated where the issuer exercises, so that more is always better."""

    option: Option
    blocked: Int[Array, " dates"] | None
    """How many of the following dates an exercise rules out. None if there is no wait."""

    @staticmethod
    def of(
        option: Option, model: Model, *, dates: int | None = None, substeps: int = 1
    ) -> "OptionProblem":
        """`dates` is the grid of an American option; `substeps` divides each step evenly."""
        check_types(option, model, OPTIONS_ONLY)
        check_parts(option, model)
        model = without_ruin(option, model)
        substeps = count("substeps", substeps, most=MOST_DATES)
        return _build(option, model, substeps, *planned(option, model, dates))

    def rebuilt(self, option: Option, model: Model) -> "OptionProblem":
        lent = None if self.dates is None else self.times
        return _build(option, model, self.grid.substeps, self.dates, lent, self.coverage)

    def thinned(self, dates: np.ndarray) -> "OptionProblem":
        """The same problem on just these of its dates, which include the first for exercise."""
        if len(dates) == len(self.times):
            return self
        return _thinned(self, dates, int(np.searchsorted(dates, self.grid.first_exercise)))

    def padded(self) -> Self:
        """Repeats the last date up to a round number of them.

        Code that stops at `grid.last` is then compiled once, whatever the number of dates.
        """
        size = next((size for size in (2**6, 2**14) if len(self.times) <= size), len(self.times))
        grid, modes = self.grid, self.modes
        by_date = (self.discounts, self.blocked, modes.leads_on, modes.is_live)
        discounts, blocked, leads_on, is_live = padded(by_date, size)
        ends = {"first_exercise": np.int32(grid.first_exercise), "last": np.int32(grid.last)}
        arrays = padded(dataclasses.replace(grid, first_exercise=None, last=None), size)
        return dataclasses.replace(
            self,
            option=eqx.tree_at(lambda o: o.exercise, self.option, Exercise(self.option.maturity)),
            grid=dataclasses.replace(arrays, **ends),
            discounts=discounts,
            modes=dataclasses.replace(modes, leads_on=leads_on, is_live=is_live),
            blocked=blocked,
            dates=None,
        )

    @property
    def best_rivals(self) -> Rivals:
        return rivals_under(self.model)

    @property
    def waits(self) -> int:
        return self.modes.count // self.most_uses

    def level(self, state: State, date: Any = -1) -> PerPath:
        return self.option.payoff.level_at(self._scene(self.times[date], state))

    def alive(self, state: State) -> PerPath | float:
        return self._on.alive(state[self.model_size :])

    def payoff(self, date: Any, state: State) -> PerPath:
        """What exercise pays, discounted to today. Zero on a date that allows none."""
        amount = self.option.payoff.stop_at(self._scene(self.times[date], state))
        return self._discounted(date, state, amount)

    def flow(self, date: Any, state: State) -> PerPath | float:
        """What a contract that is still running is paid on the date, in the terms of `payoff`."""
        if not self.option.payoff.has_flow:
            return 0.0
        amount = self.option.payoff.flow_at(self._scene(self.times[date], state))
        amount = jnp.where(self.times[date] > 0, amount, jnp.zeros(state.shape[-1]))
        return self._discounted(date, state, amount)

    def may_stop(self, date: Any, paid: PerPath) -> Bool[Array, " paths"]:
        """Where taking `paid` is a real choice."""
        return worth_taking(paid, not self.can_lapse) & (date >= self.grid.first_exercise)

    def observed(self, date: Any, state: State) -> tuple[PerPath, Any]:
        flow = self.flow(date, state) if self.option.payoff.has_flow else None
        return self.payoff(date, state), flow

    def terms_of(self, date: Any, observed: tuple[PerPath, Any]) -> Tree:
        paid, flow = observed
        term = self._term(date, paid)
        return self.modes.tree(term if flow is None else Pay(flow, term), date)

    def picks(self, answer: Any, terms: Tree) -> Picks:
        uses = jnp.asarray(answer, bool)
        uses = jnp.repeat(uses, self.waits, axis=0) if uses.ndim == 2 else uses
        return [jnp.where(uses, 0, terms.last_picks[0])]

    def answer(self, picks: Picks, paths: int) -> Bool[Array, "*rights paths"]:
        if self.most_uses == 1:
            return picks[0] == 0
        return jnp.broadcast_to(picks[0], (self.modes.count, paths))[:: self.waits] < 2

    def exercised(self, date: Any, moves: list[tuple[Leaf, Any]]) -> Bool[Array, " paths"]:
        return moves[0][1] if self.most_uses == 1 else moves[0][1] | moves[1][1]

    def features(self, date: Any, state: State, rivals: Rivals = "ranks") -> Features:
        following = self.times[jnp.minimum(date + 1, self.steps)]
        return self.features_at(self.times[date], following, state, rivals)

    def features_at(self, now: Scalar, following: Scalar, state: State, rivals: Rivals) -> Features:
        scene, horizons = self._scene(now, state), (following, self.times[-1])
        market = self.parts(state)[0]
        return feature_rows(self.option.payoff, scene, self.model, market, horizons, rivals)

    def _term(self, date: Any, paid: PerPath) -> Term:
        # A payoff of NaN is a choice too, so that the bounds show it.
        may_use = self.may_stop(date, paid) | jnp.isnan(paid)
        mode, least = np.arange(self.modes.count, dtype=np.int32)[:, None], self.option.least_rights

        def may_go_on(more: int) -> Any:
            """At maturity, only once enough rights have been used, with so many `more` now."""
            is_early = self.can_lapse or date < self.grid.last
            used = self.most_uses - 1 - (mode // self.waits if self.most_uses > 1 else 0) + more
            return is_early if least is None else is_early | (used >= least)

        if self.most_uses == 1:
            return Holder(End(paid, may_use), Continue(allowed=may_go_on(0)))
        is_free, has_more = mode % self.waits == 0, mode >= self.waits
        after = mode - self.waits + (0 if self.blocked is None else self.blocked[date])
        return Holder(
            End(paid, may_use & (is_free & ~has_more)),
            Continue(paid, after, may_use & (is_free & has_more) & may_go_on(1)),
            Continue(mode=None if self.waits == 1 else mode - ~is_free, allowed=may_go_on(0)),
        )

    def _first_memory(self, market: State) -> Memory:
        return self._on.start(self.model.prices(market))

    def _remembered(self, date: Any, part: Any, memory: Memory, old: State, new: State) -> Memory:
        knots, prices = self.grid.knots[date], self.model.prices(new)
        memory = self._on.accrue(
            memory, self.model.prices(old), prices, knots[part], knots[part + 1]
        )
        if self.grid.fixes is None:
            return memory
        return jnp.where(self.grid.fixes[date, part], self._on.watch(memory, prices), memory)

    def _arrived(self, date: Any, market: State, memory: Memory) -> Memory:
        return self._on.update(memory, self.model.prices(market), self.grid.knots[date, -1])

    def _scene(self, time: Scalar, state: State) -> Scene:
        return scene_of(self.model, *self.parts(state), time, self.times[-1])

    def _discounted(self, date: Any, state: State, amount: PerPath) -> PerPath:
        factor = self.sign * (date >= self.grid.first_exercise) * self.discount(date, state)
        return (factor * amount).astype(state.dtype)

    @property
    def _on(self) -> Underlying:
        return self.option.payoff.on


def as_option(problem: Problem) -> OptionProblem:
    """For the methods that stay with plain options."""
    check_types(problem.option, problem.model, OPTIONS_ONLY)
    assert isinstance(problem, OptionProblem)
    return problem


@tiny
def _build(
    option: Option, model: Model, substeps: int, dates: int | None, lent: Any, coverage: Coverage
) -> OptionProblem:
    on_drops = lent is None and coverage is Coverage.ANY_TIME and drop_times(model).size > 0
    grid = option_grid(*option_times(option, model, dates, lent, on_drops), option, model, substeps)
    rights = min(option.rights, grid.last - grid.first_exercise + 1)
    waits, blocked = option.waits if rights > 1 else 1, None
    # A traced bad input has become NaN; pass that on to every payoff.
    is_sound = ~has_nan((option, model, grid))
    is_sound &= option.payoff.suits(grid.times[grid.first_exercise :])
    if waits > 1:
        is_open = np.arange(grid.last + 1) >= grid.first_exercise
        blocked = dates_blocked(grid.times, option.wait) * is_open
        is_sound &= (blocked < waits).all()
    told = grid.told(model)
    problem = OptionProblem(
        option,
        told,
        grid,
        jax.vmap(model.discount)(grid.times),
        Modes(rights * waits, (rights - 1) * waits),
        len(told.start()),
        (Party(option.sign),),
        blocked,
        coverage=coverage,
        dates=dates,
        sign=option.sign,
        can_lapse=not option.payoff.is_signed,
        most_uses=rights,
    )
    modes = problem.modes
    if rights > 1 and not problem.can_lapse:
        outline = lambda date: problem._term(date, jnp.ones(()))  # noqa: E731
        modes = Modes.charted(modes.count, modes.first, grid.last + 1, outline)
        is_sound &= modes.has_way
    discounts = jnp.where(is_sound, problem.discounts, jnp.nan)
    return dataclasses.replace(problem, modes=modes, discounts=discounts)


@tiny
def _thinned(problem: OptionProblem, dates: Any, first_exercise: int) -> OptionProblem:
    grid = option_grid(
        problem.times[dates], first_exercise, problem.option, problem.model, problem.grid.substeps
    )
    model, discounts = grid.told(problem.model), problem.discounts[dates]
    is_alike = len(model.start()) == problem.model_size  # Or its state suits the fine grid alone.
    return dataclasses.replace(
        problem, grid=grid, model=model if is_alike else problem.model, discounts=discounts
    )
