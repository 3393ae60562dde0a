"""Lowers a user's `Contract`: its code for one path and one mode is mapped over all of both."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopt_amer.contracts.contract import Contract, Now
from jaxopt_amer.contracts.modes import Modes
from jaxopt_amer.contracts.outline import outline_of
from jaxopt_amer.contracts.reading import Reading, checked_term, read
from jaxopt_amer.contracts.schedule import Schedule, require_room
from jaxopt_amer.contracts.spacing import fixings_reached
from jaxopt_amer.contracts.statistics import Memory
from jaxopt_amer.contracts.terms import Continue, Term, When
from jaxopt_amer.contracts.tree import Leaf, Party, Picks, Tree
from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.features.underlyings import MOST_RAW_PRICES, underlyings, user_rows
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.admission import check_model
from jaxopt_amer.montecarlo.faults import NO_WAY, flaws_in, raise_first
from jaxopt_amer.montecarlo.grid import Fixings, Grid
from jaxopt_amer.montecarlo.problem import Features, Problem
from jaxopt_amer.support.compiling import tiny
from jaxopt_amer.support.foreign import (
    is_built_in,
    once_for_each_shape,
    shape_of,
    with_float_leaves,
)
from jaxopt_amer.support.shapes import PerPath, State
from jaxopt_amer.support.tracing import has_nan, known


class _Layout(NamedTuple):
    """All that sets the shapes of a contract's arrays."""

    schedule: Schedule
    reading: Reading
    substeps: int


class ContractProblem(Problem):
    option: Contract
    layout: _Layout = eqx.field(static=True)
    never_loses: Any = None
    """Whether no amount is ever negative. None where that would make no difference."""

    @staticmethod
    def of(
        contract: Contract, model: Model, *, substeps: int = 1, steps: int | None = None
    ) -> "ContractProblem":
        """`steps` is that of a fit. It says whether today is a date, where the times are traced."""
        check_model(model)
        schedule = Schedule.of(contract, steps)
        where = schedule.first_date(contract)
        try:
            # As arrays, new numbers compile nothing.
            own = with_float_leaves(contract)
            reading = _read(own, model, where)
        except ValueError:
            # The contract's code may branch on a number of its own.
            own, reading = contract, _read(contract, model, where)
        require_room(contract, schedule, reading.choices)
        substeps = max(substeps, schedule.substeps_for(model.fewest_steps))
        problem, has_way, strays = _build(own, model, _Layout(schedule, reading, substeps))
        if (has_way := known(has_way)) is not None and not has_way:
            raise_first(problem, _dead_ends(problem), NO_WAY)
        if (strays := known(strays)) is not None and strays.any():
            raise_first(problem, strays)
        return problem

    def rebuilt(self, option: Contract, model: Model) -> "ContractProblem":
        is_converted = jax.tree.structure(option) != jax.tree.structure(self.option)
        return _build(with_float_leaves(option) if is_converted else option, model, self.layout)[0]

    def as_written(self) -> "ContractProblem":
        """With the choices that are never worth taking left in."""
        return dataclasses.replace(self, never_loses=None)

    def observed(self, date: Any, state: State) -> State:
        return state

    def terms_of(self, date: Any, observed: State) -> Tree:
        term = self._from_first_date(date, self.stated(date, observed))
        terms = self.modes.tree(term, date, self.discount(date, observed))
        return terms if self.never_loses is None else terms.without_idle_ends(self.never_loses)

    def stated(self, date: Any, state: State) -> Term:
        """The contract's own terms, with each array by mode and by path."""
        contract, first = self.option, self.grid.first_exercise
        if first:
            # Today is no date. Whatever the code makes of it must not reach a gradient.
            contract, state = jax.tree.map(
                lambda x: _only_where(date >= first, x), (contract, state)
            )

        def in_mode(mode: Array) -> Term:
            def on_path(now: Now, memory: Any) -> Term:
                return checked_term(contract.on_date(now, mode, memory), state.dtype)

            time = self.times[jnp.maximum(date, first)]
            return self.on_each_path(on_path, date, time, self.parts(state))

        modes = jnp.arange(self.modes.count, dtype=np.int32)
        term = in_mode(modes[0]) if len(modes) == 1 else eqx.filter_vmap(in_mode)(modes)
        leaves, structure = jax.tree.flatten(term)
        # What the market does not set is the same on every path.
        pairs = zip(leaves, self.layout.reading.on_market, strict=True)
        return structure.unflatten(
            x[..., :1] if eqx.is_array(x) and not on else x for x, on in pairs
        )

    def outline(self, date: Any, *, is_sure: bool = False) -> Term:
        """The ways through a date that some path may have, or that every path has."""

        def in_mode(mode: Array) -> Term:
            def terms_at(state: Array) -> Term:
                market, rows = self.parts(state)
                now = self.now(date, time, self.model.prices(market[:, None])[:, 0], market)
                return checked_term(self.option.on_date(now, mode, self._memory_of(rows)), dtype)

            return outline_of(terms_at, today, self.layout.reading.on_market, is_sure=is_sure)

        time, today = self.times[jnp.maximum(date, self.grid.first_exercise)], self.start(1)[:, 0]
        dtype, modes = today.dtype, jnp.arange(self.modes.count, dtype=np.int32)
        term = eqx.filter_vmap(in_mode)(modes)
        by_mode = jax.tree.map(lambda x: x[:, None] if eqx.is_array(x) else x, term)
        return self._from_first_date(date, by_mode)

    def picks(self, answer: Any, terms: Tree) -> Picks:
        answer = jnp.asarray(answer)
        each = list(answer) if answer.ndim == 3 else [answer] * len(self.deciders)
        if answer.dtype == bool:
            each = [jnp.where(own, 0, last) for own, last in zip(each, terms.last_picks)]  # noqa: B905
        return [own[0] if own.ndim == 2 and self.modes.count == 1 else own for own in each]

    def answer(self, picks: Picks, paths: int) -> Array:
        shape = (self.modes.count, paths)
        return jnp.array([jnp.broadcast_to(pick, shape) for pick in picks], int).reshape(-1, *shape)

    def exercised(self, date: Any, moves: list[tuple[Leaf, Any]]) -> Bool[Array, " paths"]:
        # At maturity, to end for nothing is to lapse.
        chosen = (
            is_taken & ((date < self.grid.last) | (leaf.pays != 0))
            for leaf, is_taken in moves
            if not leaf.goes_on and leaf.cause != Party.NOBODY
        )
        return functools.reduce(operator.or_, chosen, jnp.zeros((), bool))

    def level(self, state: State, date: Any = -1) -> PerPath:
        return self._underlyings(state, date % len(self.times))[0]

    def features(self, date: Any, state: State, rivals: Rivals = "ranks") -> Features:
        (market, memory), prices = self.parts(state), self.prices(state)
        own = self.on_each_path(
            user_rows(self.option.features), date, self.times[date], (market, memory)
        )
        rows = [*self._underlyings(state, date), memory, *self.model.hidden(market), own]
        if 1 < len(prices) <= MOST_RAW_PRICES:
            rows.append(prices)
        return jnp.vstack(rows).astype(state.dtype)

    def _underlyings(self, state: State, date: Any) -> list[PerPath]:
        if self.model.assets == 1:
            return [self.prices(state)[0]]

        def found(now: Now, memory: Any) -> list[Array]:
            def reads(prices: Array) -> None:
                seen = now._replace(prices=prices)
                self.option.on_date(seen, jnp.asarray(self.modes.first, np.int32), memory)
                self.option.remember(memory, seen)

            return underlyings(reads, now.prices)

        return self.on_each_path(found, date, self.times[date], self.parts(state))

    def _from_first_date(self, date: Any, term: Term) -> Term:
        return When(date > 0, term, Continue()) if self.grid.first_exercise else term

    def _memory_of(self, rows: Array) -> Any:
        memory = self.layout.reading.memory
        return memory and memory.from_rows(rows)

    def _first_memory(self, market: State) -> Memory:
        if (memory := self.layout.reading.memory) is None:
            return market[:0]
        now = self.now(0, self.times[0], self.model.prices(market)[:, 0], market[:, 0])
        first = memory.from_rows(jnp.asarray(self.option.first_memory(now), market.dtype))
        is_fixing = (
            fixings_reached(jnp.asarray(self.option.fixings, market.dtype), self.times[0]) > 0
        )
        found = _at_fixing(is_fixing, self.option, first, now)
        return found.reshape(-1, 1).astype(market.dtype)

    def _remembered(self, date: Any, part: Any, memory: Memory, old: State, new: State) -> Memory:
        if (fixes := self.grid.fixes) is None:
            return memory

        def on_path(now: Now, memory: Any) -> Array:
            return _at_fixing(fixes[date, part], self.option, memory, now).ravel()

        return self.on_each_path(on_path, date + 1, self.grid.knots[date, part + 1], (new, memory))


def _at_fixing(is_fixing: Array, contract: Contract, memory: Array, now: Now) -> Array:
    own, seen, prices = jax.tree.map(
        lambda x: _only_where(is_fixing, x), (contract, memory, now.prices)
    )
    later = jnp.asarray(own.remember(seen, now._replace(prices=prices)))
    return jnp.where(is_fixing, later, memory)


def _only_where(is_read: Any, leaf: Any) -> Any:
    """`leaf`, with no gradient unless it `is_read`. Zero times a NaN would be NaN."""
    is_real = isinstance(leaf, jax.Array) and eqx.is_inexact_array(leaf)
    return jnp.where(is_read, leaf, jax.lax.stop_gradient(leaf)) if is_real else leaf


def _read(contract: Contract, model: Model, where: str) -> Reading:
    return _reading(contract, model, where).value


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


@once_for_each_shape
def _reading(contract: Contract, model: Model, where: str) -> _Static:
    times = jnp.arange(2.0)
    grid = Grid.on(times, 1, model, 1)
    told = grid.told(model)
    market = jnp.asarray(told.start(), times.dtype)
    blank: Any = None
    stand_in = ContractProblem(contract, told, grid, times, Modes(), len(market), (), blank)

    def now_at(market: Array) -> Now:
        return stand_in.now(jnp.ones((), int), times[1], told.prices(market[:, None])[:, 0], market)

    reading = read(contract, now_at, market, where)
    memory = reading.memory and reading.memory.from_rows(jnp.zeros(reading.memory.shape))
    name = f"{where}, {type(contract).__name__}.features"
    shape_of(name, lambda: user_rows(contract.features)(now_at(market), memory))
    return _Static(reading)


@tiny
def _build(contract: Contract, model: Model, layout: _Layout) -> tuple[ContractProblem, Any, Any]:
    """The problem, whether it can end, and where a move that is surely allowed is out of range."""
    schedule, dtype = layout.schedule, jnp.result_type(float)
    own, fixings = jnp.asarray(contract.times, dtype), jnp.asarray(contract.fixings, dtype)
    times = jnp.append(jnp.zeros(schedule.lead, dtype), own)
    within = layout.reading.memory and Fixings(fixings, schedule.between, schedule.most_between)
    grid = Grid.on(times, schedule.lead, model, layout.substeps, within)
    told, first = grid.told(model), jnp.asarray(contract.first_mode, np.int32)
    problem = ContractProblem(
        contract,
        told,
        grid,
        jax.vmap(model.discount)(times),
        Modes(schedule.modes, first),
        len(told.start()),
        layout.reading.deciders,
        layout,
    )
    modes = Modes.charted(schedule.modes, first, len(times), problem.outline)
    # In our own term sheets, a NaN is a traced bad input, which a comparison would hide.
    ours = contract if is_built_in(contract) else None
    is_sound = schedule.holds(own, fixings) & ~has_nan((model, grid, ours)) & modes.has_way
    strays, never_loses = np.zeros(0, bool), None
    if Party.HOLDER in problem.deciders and layout.reading.may_end:

        def may_lose(date: Array) -> Array:
            moves = modes.tree(problem.outline(date), date).moves(None)
            losses = (modes.live_on(date) & is_open & (leaf.pays < 0) for leaf, is_open in moves)
            return jnp.any(functools.reduce(operator.or_, losses))

        never_loses = ~jax.vmap(may_lose)(jnp.arange(len(times))).any()
    if layout.reading.changes_mode:

        def astray(date: Array) -> Array:
            terms = modes.tree(problem.outline(date, is_sure=True), date)
            is_in = jnp.broadcast_to(modes.live_on(date), (modes.count, 1))
            # Only the middle kind is sure: the market may open a way, or set a payment.
            return flaws_in(terms, is_in, modes.count).at[::2].set(False)

        strays = jax.vmap(astray)(jnp.arange(len(times)))
        is_sound &= ~strays.any()
    discounts = jnp.where(is_sound, problem.discounts, jnp.nan)
    return (
        dataclasses.replace(problem, modes=modes, discounts=discounts, never_loses=never_loses),
        modes.has_way,
        strays,
    )


def _dead_ends(problem: ContractProblem) -> np.ndarray:
    """The flaws on the last date that any way can reach."""
    modes, is_in, found = Modes(problem.modes.count), problem.modes.at_start(1), []
    for date in range(len(problem.times)):
        flaws, is_in = _tried(problem, modes, np.int32(date), is_in)
        found.append(np.asarray(flaws) & ~np.asarray(is_in).any())
    return np.stack(found)


@eqx.filter_jit
def _tried(problem: ContractProblem, modes: Modes, date: Any, is_in: Array) -> tuple[Array, Array]:
    terms = Tree.of(problem.outline(date))
    return flaws_in(terms, is_in, modes.count), modes.reached(terms, is_in)
