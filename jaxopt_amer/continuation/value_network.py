"""Fits the continuation value at each date, backward from maturity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxopt_amer.continuation.inner import checked_inner_draws, mean_ahead
from jaxopt_amer.continuation.network import Network, one_blas_thread
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import checked_paths
from jaxopt_amer.montecarlo.domain import Domain
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.interfaces import Policy
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import PerPath, State
from jaxopt_amer.support.tracing import frozen, is_traced

# Training paths range from a little calmer to much wilder than the model's own, so that the
# network is not extrapolating on the rare path.
_SPREADS = (0.9, 1.5)
# The last date starts from nothing; the others start from their successor.
_COLD_START = 5


class ValuePolicy(Policy):
    """Stops when the payoff reaches the fitted continuation value.

    `networks` holds one network for each date, stacked. The one at maturity returns zero.
    """

    networks: Network = eqx.field(repr=False)
    domain: Domain

    def continuation(self, problem: Problem, date: Any, state: State) -> PerPath:
        """The value of not exercising at `date`, in today's money."""
        network = jax.tree.map(lambda leaf: leaf[date], self.networks)
        return network(single_precision(problem.features(date, state))) * problem.alive(state)

    def value(self, problem: Problem, date: Any, state: State) -> PerPath:
        """The better of exercising and continuing, in today's money."""
        return jnp.maximum(problem.payoff(date, state), self.continuation(problem, date, state))

    def exercises(self, problem: Problem, date: Array, state: State) -> Bool[Array, " paths"]:
        return problem.payoff(date, state) >= self.continuation(problem, date, state)


class ValueNetwork(Readable):
    """The default policy: a small network for the continuation value at each date.

    Going backward, Cₖ(x) is fitted to the mean of max(payoff, Cₖ₊₁) over next states from x.

    Args:
        width: hidden units.
        paths: training states at each date.
        inner_draws: next states behind each training target, a power of two.
        steps: Levenberg-Marquardt steps at each date. Zero leaves the network untrained.
    """

    width: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    inner_draws: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(
        self, *, width: int = 24, paths: int = 4096, inner_draws: int = 32, steps: int = 5
    ) -> None:
        self.width = count("width", width)
        self.paths = checked_paths("paths", paths)
        self.inner_draws = checked_inner_draws(inner_draws)
        self.steps = count("steps", steps, least=0, most=10_000)

    def fit(
        self,
        option: Option,
        model: Model,
        *,
        key: PRNGKeyArray,
        dates: int | None = None,
        progress: Progress | None = None,
    ) -> ValuePolicy:
        """Fits the policy. `dates` is the grid of an American option."""
        problem = frozen(Problem.of(option, model, dates=dates))
        domain = Domain.of(problem)
        self._require_memory(problem, domain.features)
        draws = Draws.of(key, Purpose.FIT, self.paths)
        untrained = jax.tree.map(
            lambda leaf: jax.device_put(np.stack([leaf] * (problem.steps + 1))),
            Network.untrained(domain.features, self.width),
        )
        fixed = (self, problem, _training_states(problem, draws), draws)
        policy = ValuePolicy(untrained, domain)
        with one_blas_thread():
            policy = repeat(
                _fit_date, fixed, policy, problem.steps, progress=progress, stage="Fitting"
            )
            return policy if is_traced(policy) else jax.block_until_ready(policy)

    def _require_memory(self, problem: Problem, features: int) -> None:
        weights = (self.width + 1) * (features + 2)
        per_path = (problem.steps + 4) * problem.state_size + 4 * problem.factors + 2 * weights
        require_memory(
            4 * (self.paths * per_path + 4 * weights**2),
            f"Fitting a network of width {self.width:,} on {self.paths:,} paths of "
            f"{problem.model.assets:,} assets and {problem.steps:,} dates",
            "Use fewer paths, dates or assets, or a smaller width.",
        )


@eqx.filter_jit
def _training_states(problem: Problem, draws: Draws) -> Array:
    spread = np.linspace(*_SPREADS, draws.paths, dtype=np.float32)
    return simulate(single_precision(problem), draws, spread).states


def _fit_date(
    fixed: tuple[ValueNetwork, Problem, Array, Draws], policy: ValuePolicy, done: Array
) -> ValuePolicy:
    method, problem, states, draws = single_precision(fixed)
    date = problem.steps - 1 - done
    state = states[date]
    targets = mean_ahead(
        lambda ahead: policy.value(problem, date + 1, ahead),
        problem,
        date,
        state,
        draws,
        method.inner_draws,
    )
    successor = jax.tree.map(lambda leaf: leaf[date + 1], policy.networks)
    network = successor.refitted(
        problem.features(date, state),
        targets,
        _weights(problem.payoff(problem.steps, state), targets) * problem.alive(state),
        method.steps * jnp.where(done == 0, _COLD_START, 1),
    )
    # Today's states all coincide, so they give a value but no shape. Borrowing the next date's
    # keeps the rule sensible when it is used at another spot.
    shift = targets.mean() - successor(problem.features(date, state[:, :1]))[0]
    borrowed = eqx.tree_at(lambda network: network.offset, successor, successor.offset + shift)
    network = jax.tree.map(functools.partial(jnp.where, date == 0), borrowed, network)
    networks = jax.tree.map(lambda old, new: old.at[date].set(new), policy.networks, network)
    return ValuePolicy(networks, policy.domain)


def _weights(intrinsic: PerPath, targets: PerPath) -> PerPath:
    """Far in the money, errors count relative to the payoff, or a few such paths rule the fit."""
    typical = 2 * jnp.maximum(targets.mean(), intrinsic.mean())
    return 1 / (1 + jnp.where(typical > 0, intrinsic / typical, 0) ** 2)
