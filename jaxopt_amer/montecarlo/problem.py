"""A contract and a model on a grid of dates: all that a Monte Carlo method sees of them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopt_amer.contracts.contract import Now
from jaxopt_amer.contracts.modes import Modes
from jaxopt_amer.contracts.statistics import Memory
from jaxopt_amer.contracts.tree import Leaf, Party, Picks, Tree
from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.models.abilities import HasRandomRates, can, deflator
from jaxopt_amer.models.base import Model, scene_of
from jaxopt_amer.montecarlo.coverage import Coverage
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.grid import Grid, Times
from jaxopt_amer.montecarlo.stepping import Parts, Shocks, step, substep
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.foreign import is_built_in
from jaxopt_amer.support.shapes import PerPath, Prices, Scalar, State, StepNormals
from jaxopt_amer.support.tracing import closes_over_tracer, is_traced

Features = Float[Array, "features paths"]


class Problem(eqx.Module):
    """What may happen on each date, and how a state moves from one date to the next.

    Date 0 is today and date `steps` is maturity. A date index may be traced. A state is the model's
    state followed by the contract's memory, with the paths along its last axis.

    A subclass lowers one kind of contract, by giving the abstract methods.
    """

    option: Any
    model: Model
    grid: Grid
    discounts: Float[Array, " dates"]
    modes: Modes
    model_size: int = eqx.field(static=True)
    deciders: tuple[Party, ...] = eqx.field(static=True)
    """Who takes each decision of a date's terms."""
    coverage: Coverage = eqx.field(static=True, default=Coverage.OWN_DATES, kw_only=True)
    dates: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The `dates=` that the grid was made with, where the contract does not fix it."""
    sign: int = eqx.field(static=True, default=1, kw_only=True)
    """What a fit's values and a martingale are multiplied by to give the holder's amounts."""
    can_lapse: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the contract is known never to be worth less than nothing."""
    most_uses: int = eqx.field(static=True, default=1, kw_only=True)
    """How often one path may see an exercise."""

    @abc.abstractmethod
    def observed(self, date: Any, state: State) -> Any:
        """As little of the state as the date's terms need."""

    @abc.abstractmethod
    def terms_of(self, date: Any, observed: Any) -> Tree:
        """The date's terms in today's money, times `sign`, as a fit sees them."""

    @abc.abstractmethod
    def features(self, date: Any, state: State, rivals: Rivals = "ranks") -> Features:
        """What a fit should predict the value from. The first row is `level`."""

    @abc.abstractmethod
    def level(self, state: State, date: Any = -1) -> PerPath:
        """The one number that matters most to the value."""

    @abc.abstractmethod
    def rebuilt(self, option: Any, model: Model) -> Self:
        """Rebuilds the problem after the contract's numbers or dates have changed."""

    @abc.abstractmethod
    def picks(self, answer: Any, terms: Tree) -> Picks:
        """Reads what a policy's `exercises` returned."""

    @abc.abstractmethod
    def answer(self, picks: Picks, paths: int) -> Array:
        """What a policy's `exercises` returns for these picks."""

    @abc.abstractmethod
    def exercised(self, date: Any, moves: list[tuple[Leaf, Any]]) -> Bool[Array, " paths"]:
        """Where the move that is taken counts as an exercise."""

    @abc.abstractmethod
    def _first_memory(self, market: State) -> Memory: ...

    @abc.abstractmethod
    def _remembered(self, date: Any, part: Any, memory: Memory, old: State, new: State) -> Memory:
        """The memory after one part of the step from `date`."""

    def terms(self, date: Any, state: State) -> Tree:
        return self.terms_of(date, self.observed(date, state))

    def alive(self, state: State) -> PerPath | float:
        """0 where the memory shows that nothing more will be paid, and otherwise 1."""
        return 1.0

    def under(self, model: Model) -> Self:
        """The same grid, with a model whose numbers have moved."""
        discounts = jax.vmap(model.discount)(self.times)
        return dataclasses.replace(self, model=self.grid.told(model), discounts=discounts)

    def with_date_at(self, date: Any, time: Scalar) -> Self:
        """For the terms of `date` at another time, as an American option has them."""
        discounts = self.discounts.at[date].set(self.model.discount(time))
        grid = dataclasses.replace(self.grid, times=self.times.at[date].set(time))
        return dataclasses.replace(self, grid=grid, discounts=discounts)

    def refined(self, parts: int) -> Self:
        """With each of the model's steps divided into so many parts."""
        return _refined(self, parts)

    def padded(self) -> Self:
        """The form of a concrete problem that shares its programs with the most others."""
        return self

    @property
    def is_concrete(self) -> bool:
        """Whether nothing is traced, not even a number that a user's function closes over."""
        return not (is_traced(self) or closes_over_tracer(lambda: _one_step(self)))

    @property
    def has_early_choice(self) -> bool:
        """Whether anybody decides anything before maturity."""
        return bool(self.deciders) and self.grid.first_exercise < self.grid.last

    @property
    def best_rivals(self) -> Rivals:
        """The form of `features` that serves a network best."""
        return "ranks"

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
        return eqx.filter_eval_shape(_start, self).shape[0]

    def start(self, paths: int) -> State:
        """Today's state, repeated for each path."""
        market = jnp.asarray(self.model.start(), self.times.dtype)[:, None]
        state = _joined(market, self._first_memory(market))
        return jnp.broadcast_to(state, (len(state), paths))

    def shocks(self, draws: Draws, date: Any, spread: ArrayLike = 1.0) -> Shocks:
        """What moves the paths of `draws` on from `date`."""
        return Shocks.drawn(draws, date, self.grid, self.model, spread)

    def advance(self, date: Any, state: State, normals: StepNormals | Shocks) -> State:
        """The state at the date after `date`."""
        if not isinstance(normals, Shocks):
            normals = Shocks.listed(jnp.asarray(normals), self.grid, self.model)
        parts = step(self.grid, self.model, self._remembered, date, self.parts(state), normals)
        return _joined(parts[0], self._arrived(date, *parts))

    def partway(self, date: Any, index: Any, state: State, normals: StepNormals) -> State:
        """The state after just one of the model's steps from `date`."""
        given = (self.grid, self.model, self._remembered, date, index, self.parts(state), normals)
        return _joined(*substep(*given))

    def arrived(self, date: Any, state: State) -> State:
        """What a state that is `partway` from `date` would be, were it on the next date."""
        return _joined(state[: self.model_size], self._arrived(date, *self.parts(state)))

    def parts(self, state: State) -> Parts:
        return state[: self.model_size], state[self.model_size :]

    def prices(self, state: State) -> Prices:
        return self.model.prices(state[: self.model_size])

    def is_sound(self, state: State) -> Bool[Array, " paths"] | np.bool_:
        """A contract's comparisons would turn a broken state into a payment of zero."""
        if is_built_in(self.model):  # Only its inputs can break it, and `discounts` shows those.
            return np.True_
        return jnp.isfinite(self.prices(state)).all(0) & ~jnp.isnan(state).any(0)

    def discount(self, date: Any, state: State) -> PerPath | Scalar:
        return self.discounts[date] * deflator(self.model, state[: self.model_size])

    def observables(self, state: State) -> Float[Array, "observables paths"]:
        """The prices, followed by anything else that the future depends on."""
        market, memory = self.parts(state)
        return jnp.vstack([self.prices(state), *self.model.hidden(market), memory])

    def on_each_path(
        self, function: Callable[[Now, Any], Any], date: Any, time: Scalar, parts: Parts
    ) -> Any:
        """A user's `function(now, memory)`, with the paths on the last axis of what it returns."""

        def one(prices: Array, market: Array, rows: Array) -> Any:
            return function(self.now(date, time, prices, market), self._memory_of(rows))

        each = eqx.filter_vmap(one, in_axes=-1, out_axes=eqx.if_array(-1))
        return each(self.model.prices(parts[0]), *parts)

    def now(self, date: Any, time: Scalar, prices: Array, market: Array) -> Now:
        def bonds(maturities: ArrayLike) -> Array:
            ends = jnp.asarray(maturities, time.dtype)
            if can(self.model, HasRandomRates):
                scene = scene_of(self.model, market[:, None], market[:0], time, self.times[-1])
                return scene.bonds(ends.ravel()).reshape(ends.shape)
            later = jax.vmap(self.model.discount)(jnp.maximum(ends.ravel(), time))
            return later.reshape(ends.shape) / self.model.discount(time)

        own = jnp.maximum(date - self.grid.first_exercise, 0).astype(jnp.int32)
        is_last = jnp.asarray((date == self.grid.last) & (time >= self.times[-1]))
        return Now(own, time, is_last, prices, bonds)

    def _memory_of(self, rows: Array) -> Any:
        return rows

    def _arrived(self, date: Any, market: State, memory: Memory) -> Memory:
        """The memory on reaching the date after `date`."""
        return memory


@tiny
def _refined(problem: Any, parts: int) -> Any:
    grid = problem.grid.refined(parts)
    model = grid.told(problem.model)
    return dataclasses.replace(problem, grid=grid, model=model, model_size=len(model.start()))


def _joined(market: State, memory: Memory) -> State:
    return jnp.vstack([market, memory], dtype=market.dtype) if memory.size else market


@eqx.filter_jit  # Neither of these is run, but this way each is traced once.
def _start(problem: Problem) -> State:
    return problem.start(1)


@eqx.filter_jit
def _one_step(problem: Problem) -> PerPath:
    state = problem.advance(0, problem.start(1), jnp.zeros((problem.factors, 1)))
    return problem.terms(1, state).value(jnp.zeros((*problem.modes.shape, 1)))
