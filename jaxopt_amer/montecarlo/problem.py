"""An option and a model on a grid of dates: all that a Monte Carlo method sees of them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopt_amer.contracts.exercise import MOST_DATES, Exercise
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Scene, worth_taking
from jaxopt_amer.contracts.statistics import Underlying
from jaxopt_amer.features.rows import feature_rows
from jaxopt_amer.models.base import Model, check_types, scene_of
from jaxopt_amer.montecarlo.admission import check_parts
from jaxopt_amer.montecarlo.coverage import Coverage, planned
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.grid import Grid, Times
from jaxopt_amer.montecarlo.rights import Rights
from jaxopt_amer.montecarlo.stepping import Parts, Shocks, step
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.foreign import is_built_in
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import padded
from jaxopt_amer.support.shapes import PerPath, Prices, Scalar, State, StepNormals
from jaxopt_amer.support.tracing import closes_over_tracer, has_nan, is_traced

_BRIEF_STEPS, _BRIEF_FACTORS = 24, 20


class Problem(eqx.Module):
    """A discrete optimal stopping problem.

    Date 0 is today and date `steps` is maturity. A date index may be traced. A state is the model's
    state followed by the payoff's memory, with the paths along its last axis.
    """

    option: Option
    model: Model
    grid: Grid
    discounts: Float[Array, " dates"]
    rights: Rights
    model_size: int = eqx.field(static=True)
    coverage: Coverage = eqx.field(static=True)
    dates: int | None = eqx.field(static=True)
    """The `dates=` that the grid was made with, where the option does not fix it."""

    @staticmethod
    def of(
        option: Option, model: Model, *, dates: int | None = None, substeps: int = 1
    ) -> "Problem":
        """`dates` is the grid of an American option; `substeps` divides each step evenly."""
        check_types(option, model)
        check_parts(option, model)
        substeps = count("substeps", substeps, most=MOST_DATES)
        return _build(option, model, substeps, *planned(option, model, dates))

    def under(self, model: Model) -> "Problem":
        """The same grid, with a model whose numbers have moved."""
        discounts = jax.vmap(model.discount)(self.times)
        return dataclasses.replace(self, model=_prepared(model, self.times), discounts=discounts)

    def rebuilt(self, option: Option, model: Model) -> "Problem":
        """The like of this problem, for a contract whose numbers have moved, its times too."""
        lent = None if self.dates is None else self.times
        substeps = self.grid.regular - self.option.watches_between
        return _build(option, model, substeps, self.dates, lent, self.coverage)

    def thinned(self, dates: np.ndarray) -> "Problem":
        """The same problem on just these of its dates, which include the first for exercise."""
        if len(dates) == len(self.times):
            return self
        return _thinned(self, dates, int(np.searchsorted(dates, self.grid.first_exercise)))

    def padded(self) -> "Problem":
        """A concrete problem with its last date repeated up to a round number of them.

        Code that stops at `grid.last` is then compiled once, whatever the number of dates.
        """
        grid, size = self.grid, _round_size(len(self.times))
        times, knots, paid_until, discounts, rights = padded(
            (grid.times, grid.knots, grid.paid_until, self.discounts, self.rights), size
        )
        ends = (np.int32(grid.first_exercise), np.int32(grid.last))
        grid = Grid(times, knots, paid_until, *ends, grid.regular)
        option = eqx.tree_at(lambda o: o.exercise, self.option, Exercise(self.option.maturity))
        dated = {"grid": grid, "discounts": discounts, "rights": rights}
        return dataclasses.replace(self, option=option, dates=None, **dated)

    @property
    def is_concrete(self) -> bool:
        """Whether nothing is traced, not even a number that a user's function closes over."""
        return not (is_traced(self) or closes_over_tracer(lambda: _one_step(self)))

    @property
    def is_brief(self) -> bool:
        """Whether the default methods take longer to compile well than to run."""
        return self.steps <= _BRIEF_STEPS and self.factors <= _BRIEF_FACTORS

    @property
    def times(self) -> Times:
        return self.grid.times

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def factors(self) -> int:
        """The normals that one step takes."""
        return (self.grid.regular + self.grid.spares) * self.model.factors

    @property
    def state_size(self) -> int:
        if not self._on.remembers:
            return self.model_size
        return eqx.filter_eval_shape(Problem.start, self, 1).shape[0]

    def start(self, paths: int) -> State:
        """Today's state, repeated for each path."""
        state = jnp.asarray(self.model.start(), self.times.dtype)[:, None]
        if self._on.remembers:
            state = jnp.vstack([state, self._on.start(self.prices(state))], dtype=state.dtype)
        return jnp.broadcast_to(state, (len(state), paths))

    def shocks(self, draws: Draws, date: Any, spread: ArrayLike = 1.0) -> Shocks:
        """What moves the paths of `draws` on from `date`."""
        return Shocks.drawn(draws, date, self.grid, self.model, spread)

    def advance(self, date: Any, state: State, normals: StepNormals | Shocks) -> State:
        """The state at the date after `date`."""
        if not isinstance(normals, Shocks):
            normals = Shocks.listed(jnp.asarray(normals), self.grid, self.model)
        market, memory = step(self.grid, self.model, self._on, date, self._parts(state), normals)
        return jnp.vstack([market, memory]) if self._on.remembers else market

    def prices(self, state: State) -> Prices:
        return self.model.prices(state[: self.model_size])

    def level(self, state: State, date: Any = -1) -> PerPath:
        """The statistic that the option is written on. A few depend on the date too."""
        return self.option.payoff.level_at(self._scene(self.times[date], state))

    def alive(self, state: State) -> PerPath | float:
        """0 where the option has been knocked out, and otherwise 1."""
        return self._on.alive(state[self.model_size :])

    def payoff(self, date: Any, state: State) -> PerPath:
        """What exercise pays, discounted to today. Zero on a date that allows none.

        It is negated where the issuer exercises, so that more is always better.
        """
        amount = self.option.payoff.stop_at(self._scene(self.times[date], state))
        if not is_built_in(self.model):
            # A payoff's comparisons would turn a broken state into a payment of zero.
            is_sound = jnp.isfinite(self.prices(state)).all(0) & ~jnp.isnan(state).any(0)
            amount = jnp.where(is_sound, amount, jnp.nan)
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
        is_signed = self.option.payoff.is_signed
        return worth_taking(paid, is_signed) & (date >= self.grid.first_exercise)

    def observables(self, state: State) -> Float[Array, "observables paths"]:
        """The prices, followed by anything else that the future depends on."""
        market, memory = self._parts(state)
        return jnp.vstack([self.prices(state), *self.model.hidden(market), memory])

    def features(self, date: Any, state: State) -> Float[Array, "features paths"]:
        """What a fit should predict the option's value from. The first row is `level`."""
        following = self.times[jnp.minimum(date + 1, self.steps)]
        return self.features_at(self.times[date], following, state)

    def features_at(
        self, now: Scalar, following: Scalar, state: State
    ) -> Float[Array, "features paths"]:
        scene, horizons = self._scene(now, state), (following, self.times[-1])
        return feature_rows(self.option.payoff, scene, self.model, self._parts(state)[0], horizons)

    def _scene(self, time: Scalar, state: State) -> Scene:
        return scene_of(self.model, *self._parts(state), time, self.times[-1])

    def _discounted(self, date: Any, state: State, amount: PerPath) -> PerPath:
        allowed = date >= self.grid.first_exercise
        factor = self.option.sign * self.discounts[date] * allowed
        return (factor * self.model.deflator(self._parts(state)[0]) * amount).astype(state.dtype)

    @property
    def _on(self) -> Underlying:
        return self.option.payoff.on

    def _parts(self, state: State) -> Parts:
        return state[: self.model_size], state[self.model_size :]


@eqx.filter_jit  # Never run, but this way it is traced once.
def _one_step(problem: Problem) -> PerPath:
    normals = jnp.zeros((problem.factors, 1))
    state = problem.advance(0, problem.start(1), normals)
    return problem.payoff(1, state) + problem.flow(1, state)


def _prepared(model: Model, times: Times) -> Model:
    return model.until(times[-1]).prepared()


def _round_size(dates: int) -> int:
    return next((size for size in (2**6, 2**14) if dates <= size), dates)


@tiny
def _build(
    option: Option, model: Model, substeps: int, dates: int | None, lent: Any, coverage: Coverage
) -> Problem:
    on_drops = lent is None and coverage is Coverage.ANY_TIME and model.drop_times().size > 0
    grid = Grid.of(option, model, dates, substeps, lent, on_drops)
    rights = Rights.of(option, grid)
    # A traced bad input has become NaN; pass that on to every payoff.
    is_sound = ~has_nan((option, model, grid)) & rights.fit_in(grid)
    is_sound &= option.payoff.suits(grid.times[grid.first_exercise :])
    discounts = jnp.where(is_sound, jax.vmap(model.discount)(grid.times), jnp.nan)
    model, size = _prepared(model, grid.times), len(model.start())
    return Problem(option, model, grid, discounts, rights, size, coverage, dates)


@tiny
def _thinned(problem: Problem, dates: Any, first_exercise: int) -> Problem:
    grid = Grid.on(problem.times[dates], first_exercise, problem.option, problem.model, 1)
    return dataclasses.replace(problem, grid=grid, discounts=problem.discounts[dates])
