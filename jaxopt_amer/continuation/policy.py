"""The exercise rule and the value function that fitted networks stand for."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopt_amer.continuation.anchors import pasted
from jaxopt_amer.continuation.network import Network
from jaxopt_amer.models.schedules import SAME_DAY
from jaxopt_amer.montecarlo.ceiling import carry_of
from jaxopt_amer.montecarlo.domain import Domain
from jaxopt_amer.montecarlo.interfaces import Paddable, Policy
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.rights import ByState
from jaxopt_amer.support.numerics import padded, single_precision
from jaxopt_amer.support.shapes import PerPath, State
from jaxopt_amer.support.tracing import frozen


class ValuePolicy(Policy, Paddable):
    """Stops when the payoff reaches the fitted continuation value.

    `networks` holds one network for each date, stacked. The one at maturity returns zero.
    """

    networks: Network = eqx.field(repr=False)
    domain: Domain

    def continuation(self, problem: Problem, date: Any, state: State) -> ByState:
        """The value of going on from `date`, in today's money, in each of the contract's states."""
        return continuation_by(self._network(date), problem, date, state)

    def value_at(self, problem: Problem, date: Any) -> Callable[[State], ByState]:
        """The option's value at `date` in today's money, as a function of the state."""
        network = self._network(date)

        def value(state: State) -> ByState:
            paid, held = problem.payoff(date, state), continuation_by(network, problem, date, state)
            is_open = problem.may_stop(date, paid) if problem.option.payoff.is_signed else True
            return best_value(problem, date, state, paid, held, is_open)

        return value

    def exercises(self, problem: Problem, date: Array, state: State) -> Bool[Array, " paths"]:
        held = self.continuation(problem, date, state)
        return problem.payoff(date, state) >= problem.rights.prices(date, held)

    def padded(self, dates: int) -> Self:
        return padded(dataclasses.replace(self, domain=None), dates)

    def _network(self, row: Any) -> Network:
        return jax.tree.map(lambda leaf: leaf[row], self.networks)


class AnchoredPolicy(ValuePolicy):
    """The policy of an American option. It has networks at its `anchors`, and interpolates between.

    `anchors` are times as in `Grid.clock`, and `margins` is as in `Corrections`.
    """

    anchors: Float[Array, " anchors"] = eqx.field(repr=False)
    margins: Float[Array, " anchors"] = eqx.field(repr=False)

    def continuation(self, problem: Problem, date: Any, state: State) -> PerPath:
        held, margin = self._held_and_margin(problem, date)(state)
        return held + margin

    def value_at(self, problem: Problem, date: Any) -> Callable[[State], PerPath]:
        both = self._held_and_margin(problem, date)
        return lambda state: pasted(problem.payoff(date, state), *both(state))

    def _held_and_margin(
        self, problem: Problem, date: Any
    ) -> Callable[[State], tuple[PerPath, PerPath]]:
        now = problem.grid.clock[date]
        # The slack is for rounding. It is less than what parts a dividend's two dates.
        reached = jnp.sum(self.anchors <= now * (1 + SAME_DAY / 2)) - 1
        rows = jnp.minimum(reached + np.arange(3), len(self.anchors) - 1)
        times = self.anchors[rows].astype(now.dtype)
        is_between = now > times[0] * (1 + SAME_DAY / 2)
        passed = jnp.where(is_between, (now - times[0]) / (times[1] - times[0] + 1e-30), 0)
        shares = frozen(jnp.clip(jnp.stack([1 - passed, passed]), 0, 1).astype(jnp.float32))
        # It is the value in money of the day that is steady near the boundary.
        weights = shares * problem.discounts[date] / jax.vmap(problem.model.discount)(times[:2])
        problem.rights.require_shape(())
        networks = [self._network(rows[end]) for end in (0, 1)]
        margin = shares @ self.margins[rows[:2]]

        def both(state: State) -> tuple[PerPath, PerPath]:
            before, after = (
                networks[end](
                    single_precision(problem.features_at(times[end], times[end + 1], state))
                )
                for end in (0, 1)
            )
            held = (weights[0] * before + weights[1] * after) * problem.alive(state)
            return held, carry_of(problem, date, state, margin)

        return both


def continuation_by(network: Network, problem: Problem, date: Any, state: State) -> ByState:
    problem.rights.require_shape(network.offset.shape)
    return network(single_precision(problem.features(date, state))) * problem.alive(state)


def best_value(
    problem: Problem, date: Any, state: State, paid: PerPath, held: ByState, is_open: Any
) -> ByState:
    """The date's flow, and the better of going on and, where it `is_open`, using a right."""
    rights = problem.rights
    # Put this way, a NaN in the payoff shows.
    uses = (~(paid < rights.prices(date, held)) | rights.are_due(date)) & is_open
    values = rights.values(date, paid, held, uses)
    return values + problem.flow(date, state) if problem.option.payoff.has_flow else values
