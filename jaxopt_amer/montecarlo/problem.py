"""An option and a model on a grid of dates: all that a Monte Carlo method sees of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.exercise import MOST_DATES, American
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.statistics import Memory, Underlying
from jaxopt_amer.features.rows import feature_rows
from jaxopt_amer.models.base import Model, check_types
from jaxopt_amer.montecarlo.grid import checked_dates, model_steps, option_dates
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.shapes import (
    PerPath,
    Prices,
    State,
    StepNormals,
)
from jaxopt_amer.support.tracing import has_nan


class Problem(eqx.Module):
    """A discrete optimal stopping problem.

    Date 0 is today and date `steps` is maturity. Step k leads from date k to date k + 1, through
    the model's steps in `knots[k]`. A date index may be traced. A state is the model's state
    followed by the payoff's memory, with the paths along its last axis.
    """

    option: Option
    model: Model
    times: Float[Array, " dates"]
    knots: Float[Array, "steps substeps+1"]
    discounts: Float[Array, " dates"]
    first_exercise: int = eqx.field(static=True)
    model_size: int = eqx.field(static=True)
    dates: int | None = eqx.field(static=True)
    """The `dates=` that the grid was made with, where the option does not fix it."""

    @staticmethod
    def of(
        option: Option, model: Model, *, dates: int | None = None, substeps: int = 1
    ) -> "Problem":
        """`dates` is the grid of an American option; `substeps` divides each step evenly."""
        check_types(option, model)
        option.payoff.on.check_assets(model.assets)
        substeps = count("substeps", substeps, most=MOST_DATES)
        return _build(option, model, checked_dates(option, dates), substeps)

    def under(self, model: Model) -> "Problem":
        """The same grid, with a model whose numbers have moved."""
        moved = (model.prepared(), jax.vmap(model.discount)(self.times))
        return eqx.tree_at(lambda problem: (problem.model, problem.discounts), self, moved)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def substeps(self) -> int:
        return self.knots.shape[1] - 1

    @property
    def factors(self) -> int:
        """The normals that one step takes."""
        return self.substeps * self.model.factors

    @property
    def state_size(self) -> int:
        if not self._on.remembers:
            return self.model_size
        return eqx.filter_eval_shape(Problem.start, self, 1).shape[0]

    @property
    def caveats(self) -> tuple[str, ...]:
        """What a bound on this problem leaves out of the option's true price."""
        found, on = [], self._on
        steps = self.steps * (self.substeps - eqx.filter_eval_shape(self.model.breaks).size)
        if isinstance(self.option.exercise, American):
            found.append(
                f"The American option was put on a grid of {self.dates} dates. The upper bound "
                "and the interval hold for that grid only. Exercise at any time is worth more, by "
                "an amount that falls about as 1 / dates."
            )
        if not self.model.exact:
            found.append(
                f"The model was stepped approximately, in {steps} steps. "
                "The standard errors and the interval leave that bias out."
            )
        if on.accrues:
            found.append(f"The running average or integral took {steps} steps, not continuously.")
        if on.remembers and type(on).update is not Underlying.update:
            found.append(
                f"The path was watched today and on {self.steps} dates. Both bounds are for that "
                "contract, not for one that is watched continuously."
            )
        return tuple(found)

    def start(self, paths: int) -> State:
        """Today's state, repeated for each path."""
        state = jnp.asarray(self.model.start(), self.times.dtype)[:, None]
        if self._on.remembers:
            state = jnp.vstack([state, self._on.start(self.prices(state))], dtype=state.dtype)
        return jnp.broadcast_to(state, (len(state), paths))

    def advance(self, date: Any, state: State, normals: StepNormals) -> State:
        """The state at the date after `date`."""
        knots, dtype = self.knots[date], state.dtype

        def substep(parts: tuple[State, Memory], inputs: Any) -> tuple[tuple[State, Memory], None]:
            (market, memory), (normals, start, end) = parts, inputs
            moved = self.model.step(market, normals, start, end).astype(dtype)
            prices = (self.model.prices(market), self.model.prices(moved))
            return (moved, self._on.accrue(memory, *prices, start, end).astype(dtype)), None

        parts = (state[: self.model_size], state[self.model_size :])
        if self.substeps == 1:
            (market, memory), _ = substep(parts, (normals.astype(dtype), knots[0], knots[1]))
        else:
            shocks = normals.astype(dtype).reshape(self.substeps, self.model.factors, -1)
            (market, memory), _ = jax.lax.scan(substep, parts, (shocks, knots[:-1], knots[1:]))
        if not self._on.remembers:
            return market
        memory = self._on.update(memory, self.model.prices(market), knots[-1])
        return jnp.vstack([market, memory], dtype=dtype)

    def prices(self, state: State) -> Prices:
        return self.model.prices(state[: self.model_size])

    def level(self, state: State) -> PerPath:
        """The statistic that the option is written on."""
        return self._on.level(*self._seen(state))

    def alive(self, state: State) -> PerPath | float:
        """0 where the option has been knocked out, and otherwise 1."""
        return self._on.alive(state[self.model_size :])

    def payoff(self, date: Any, state: State) -> PerPath:
        """What exercise pays, discounted to today. Zero on a date that allows none."""
        amount = self.option.payoff.amount(self.level(state)) * self.alive(state)
        return (self.discounts[date] * (date >= self.first_exercise) * amount).astype(state.dtype)

    def at_exercise_dates(self, dated: Any) -> Any:
        """A pytree of arrays by date, without the leading dates that allow no exercise."""
        first = self.first_exercise
        return jax.tree.map(lambda array: array[first:], dated) if first else dated

    def observables(self, state: State) -> Float[Array, "observables paths"]:
        """The prices, followed by anything else that the future depends on."""
        prices, memory = self._seen(state)
        return jnp.vstack([prices, *self.model.hidden(state[: self.model_size]), memory])

    def features(self, date: Any, state: State) -> Float[Array, "features paths"]:
        """What a fit should predict the option's value from. The first row is `level`."""
        horizons = (self.times[jnp.minimum(date + 1, self.steps)], self.times[-1])
        parts = (state[: self.model_size], state[self.model_size :])
        return feature_rows(self._on, self.model, *parts, self.times[date], horizons)

    @property
    def _on(self) -> Underlying:
        return self.option.payoff.on

    def _seen(self, state: State) -> tuple[Prices, Memory]:
        return self.prices(state), state[self.model_size :]


@eqx.filter_jit
def _build(option: Option, model: Model, dates: int | None, substeps: int) -> Problem:
    times, first_exercise = option_dates(option, model, dates)
    knots = model_steps(option, model, times, substeps)
    # A traced bad input has become NaN; pass that on to every payoff.
    discounts = jnp.where(has_nan((option, model)), jnp.nan, jax.vmap(model.discount)(times))
    size = len(model.start())
    return Problem(option, model.prepared(), times, knots, discounts, first_exercise, size, dates)
