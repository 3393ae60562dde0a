"""The decisions and the value function that fitted networks stand for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.continuation.anchors import pasted
from jaxopt_amer.continuation.network import Network
from jaxopt_amer.contracts.contract import Now
from jaxopt_amer.contracts.tree import ByMode
from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.features.underlyings import user_rows
from jaxopt_amer.models.schedules import SAME_DAY
from jaxopt_amer.montecarlo.ceiling import carry_of
from jaxopt_amer.montecarlo.domain import Domain
from jaxopt_amer.montecarlo.interfaces import Paddable, Policy
from jaxopt_amer.montecarlo.option_problem import as_option
from jaxopt_amer.montecarlo.problem import Features, Problem
from jaxopt_amer.support.numerics import padded, single_precision
from jaxopt_amer.support.shapes import PerPath, State
from jaxopt_amer.support.tracing import frozen

MoreFeatures = Callable[[Now, Any], Any] | None


class ValuePolicy(Policy, Paddable):
    """Takes each decision by the fitted continuation values.

    `networks` holds one network for each date, stacked. The one at maturity returns zero.
    """

    networks: Network = eqx.field(repr=False)
    domain: Domain
    features: MoreFeatures = eqx.field(default=None, kw_only=True)

    @property
    def is_near_best(self) -> bool:
        return True

    def continuation(self, problem: Problem, date: Any, state: State) -> ByMode:
        """The value of going on from `date`, in today's money, in each of the contract's modes."""
        return continuation_by(self._network(date), self.features, problem, date)(state)

    def value_at(self, problem: Problem, date: Any) -> Callable[[State], ByMode]:
        """The contract's value at `date` in today's money, as a function of the state."""
        held = continuation_by(self._network(date), self.features, problem, date)

        def value(state: State) -> ByMode:
            best = problem.terms(date, state).value(held(state))
            return jnp.maximum(best, 0) if problem.can_lapse else best

        return value

    def exercises(self, problem: Problem, date: Array, state: State) -> Array:
        policy, problem, state = frozen((self, problem, state))  # A decision has no slope.
        picks = problem.terms(date, state).best_picks(policy.continuation(problem, date, state))
        return problem.answer(picks, state.shape[-1])

    def remoteness(self, problem: Problem, date: Any, state: State) -> PerPath:
        network = self._network(self._row_from(problem, date))
        return network.remoteness(
            seen_by_network(network.rivals, self.features, problem, date, state)
        )

    def _row_from(self, problem: Problem, date: Any) -> Any:
        return date

    def padded(self, dates: int) -> Self:
        bare = padded(dataclasses.replace(self, domain=None, features=None), dates)
        return dataclasses.replace(bare, features=self.features)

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
        return lambda state: pasted(as_option(problem).payoff(date, state), *both(state))

    def _row_from(self, problem: Problem, date: Any) -> Any:
        return jnp.sum(self.anchors < problem.grid.clock[date] * (1 - SAME_DAY / 2))

    def _held_and_margin(
        self, problem: Problem, date: Any
    ) -> Callable[[State], tuple[PerPath, PerPath]]:
        problem = as_option(problem)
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
        problem.modes.require_shape(())
        networks = [self._network(rows[end]).function() for end in (0, 1)]
        margin = shares @ self.margins[rows[:2]]

        def both(state: State) -> tuple[PerPath, PerPath]:
            def at(end: int) -> PerPath:
                own = problem.features_at(times[end], times[end + 1], state, self.networks.rivals)
                return networks[end](
                    _with_more(own, self.features, problem, date, times[end], state)
                )

            before, after = at(0), at(1)
            held = (weights[0] * before + weights[1] * after) * problem.alive(state)
            return held, carry_of(problem, date, state, margin)

        return both


def continuation_by(
    network: Network, more: MoreFeatures, problem: Problem, date: Any
) -> Callable[[State], ByMode]:
    problem.modes.require_shape(network.offset.shape)
    function = network.function()
    seen = functools.partial(seen_by_network, network.rivals, more, problem, date)
    return lambda state: function(seen(state)) * problem.alive(state)


def seen_by_network(
    rivals: Rivals, more: MoreFeatures, problem: Problem, date: Any, state: State
) -> Features:
    own = problem.features(date, state, rivals)
    return _with_more(own, more, problem, date, problem.times[date], state)


def _with_more(
    own: Features, more: MoreFeatures, problem: Problem, date: Any, time: Array, state: State
) -> Features:
    if more is not None:
        added = problem.on_each_path(user_rows(more), date, time, problem.parts(state))
        own = jnp.vstack([own, added])
    return single_precision(own)
