"""An option and a model on a grid of dates: all that a Monte Carlo method sees of them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.contracts.exercise import MOST_DATES, American, Bermudan, even_times
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.inputs import count, is_traced
from jaxopt_amer.models.base import Model, State

AMERICAN_DATES = 50
# A fit that needs each price gets them up to this many assets; its cost grows as their square.
_MOST_RAW_PRICES = 24

PerPath = Float[Array, " paths"]


class Problem(eqx.Module):
    """A discrete optimal stopping problem.

    Date 0 is today and date `steps` is maturity. Step k leads from date k to date k + 1, through
    the model's steps in `knots[k]`. A date index may be traced. Paths lie along the last axis.
    """

    option: Option
    model: Model
    times: Float[Array, " dates"]
    knots: Float[Array, "steps substeps+1"]
    discounts: Float[Array, " dates"]
    first_exercise: int = eqx.field(static=True)

    @staticmethod
    def of(
        option: Option, model: Model, *, dates: int | None = None, substeps: int = 1
    ) -> "Problem":
        """`dates` is the grid of an American option; `substeps` divides each step evenly."""
        _check_pair(option, model)
        if isinstance(option.exercise, American):
            dates = AMERICAN_DATES if dates is None else count("dates", dates, most=MOST_DATES)
        elif dates is not None:
            raise ValueError(
                f"dates = {dates!r} sets the grid of an American option, but this one is "
                f"{type(option.exercise).__name__} and has its own dates. Leave it out."
            )
        substeps = count("substeps", substeps, most=MOST_DATES)
        return _build(option, model, dates, substeps, _most_breaks(option, model, dates))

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
        return eqx.filter_eval_shape(Problem.start, self, 1).shape[0]

    @property
    def caveats(self) -> tuple[str, ...]:
        """What a bound on this problem leaves out of the option's true price."""
        found = []
        if isinstance(self.option.exercise, American):
            found.append(
                f"The American option was put on a grid of {self.steps} dates. The upper bound "
                "holds for that grid only; exercise at any time is worth a little more."
            )
        if not self.model.exact:
            found.append(
                f"The model was stepped approximately, in {self.steps * self.substeps} steps. "
                "The standard errors and the interval leave that bias out."
            )
        return tuple(found)

    def start(self, paths: int) -> State:
        """Today's state, repeated for each path."""
        state = jnp.asarray(self.model.start(), self.times.dtype)
        return jnp.broadcast_to(state[:, None], (len(state), paths))

    def advance(self, date: Any, state: State, normals: Float[Array, "factors paths"]) -> State:
        """The state at the date after `date`."""

        def substep(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, None]:
            return self.model.step(state, *inputs).astype(state.dtype), None

        knots = self.knots[date]
        normals = normals.astype(state.dtype)
        if self.substeps == 1:
            return substep(state, (normals, knots[0], knots[1]))[0]
        shocks = normals.reshape(self.substeps, self.model.factors, -1)
        return jax.lax.scan(substep, state, (shocks, knots[:-1], knots[1:]))[0]

    def prices(self, state: State) -> Float[Array, "assets paths"]:
        return self.model.prices(state)

    def level(self, state: State) -> PerPath:
        """The statistic that the option is written on."""
        return self.option.payoff.on(self.prices(state))

    def payoff(self, date: Any, state: State) -> PerPath:
        """What exercise pays, discounted to today. Zero on a date that allows none."""
        amount = self.option.payoff.amount(self.level(state))
        return (self.discounts[date] * (date >= self.first_exercise) * amount).astype(state.dtype)

    def at_exercise_dates(self, dated: Any) -> Any:
        """A pytree of arrays by date, without the leading dates that allow no exercise."""
        first = self.first_exercise
        return jax.tree.map(lambda array: array[first:], dated) if first else dated

    def observables(self, state: State) -> Float[Array, "observables paths"]:
        """The prices, followed by anything else that the future depends on."""
        return jnp.vstack([self.prices(state), *self.model.hidden(state)])

    def features(self, date: Any, state: State) -> Float[Array, "features paths"]:
        """What a fit should predict the option's value from. The first row is `level`."""
        prices, on = self.prices(state), self.option.payoff.on
        rows = [self.level(state), *on.features(prices), *self.model.hidden(state)]
        if on.needs_prices(self.model.exchangeable) and len(prices) <= _MOST_RAW_PRICES:
            rows.append(prices)
        return jnp.vstack(rows).astype(state.dtype)


def single_precision(tree: Any) -> Any:
    """`tree` with its float arrays in float32, for inner loops."""
    return jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def frozen(tree: Any) -> Any:
    """`tree`, cut off from gradients. A fit is held fixed when its bound is differentiated."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _check_pair(option: Option, model: Model) -> None:
    if not isinstance(option, Option):
        raise ValueError(f"option must be an Option(payoff, exercise), but got {option!r}.")
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model such as BlackScholes(...), but got {model!r}.")
    option.payoff.on.check_assets(model.assets)


def _grid(option: Option, dates: int | None) -> tuple[Array, int]:
    """The times from today to maturity, and the first of them that allows exercise."""
    exercise = option.exercise
    if isinstance(exercise, Bermudan):
        times, today = exercise.exercise_times(), exercise.starts_today
    elif dates is not None:
        times, today = even_times(exercise.maturity, dates), True
    else:
        times, today = exercise.maturity[None], False
    if not today:
        times = jnp.concatenate([jnp.zeros(1, times.dtype), times])
    return times, 0 if today else 1


def _most_breaks(option: Option, model: Model, dates: int | None) -> int:
    """A bound on the model's breaks inside any one step."""
    return eqx.filter_eval_shape(model.breaks).size


@eqx.filter_jit
def _build(option: Option, model: Model, dates: int | None, substeps: int, breaks: int) -> Problem:
    times, first_exercise = _grid(option, dates)
    starts, ends = times[:-1, None], times[1:, None]
    inside = starts + (ends - starts) * np.arange(1, substeps, dtype=times.dtype) / substeps
    if breaks:
        # Breaks outside a step collapse onto its end, where they make steps of no length.
        clipped = jnp.where(model.breaks() > starts, jnp.minimum(model.breaks(), ends), ends)
        inside = jnp.sort(jnp.hstack([inside, jnp.sort(clipped)[:, :breaks]]))
    # A traced bad input has become NaN; pass that on to every payoff.
    leaves = jax.tree.leaves(eqx.filter((option, model), eqx.is_inexact_array))
    spoiled = jnp.isnan(sum(leaf.sum() for leaf in leaves))
    discounts = jnp.where(spoiled, jnp.nan, jax.vmap(model.discount)(times))
    knots = jnp.hstack([starts, inside, ends])
    return Problem(option, model.prepared(), times, knots, discounts, first_exercise)
