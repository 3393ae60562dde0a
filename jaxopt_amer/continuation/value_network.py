"""Fits the continuation value at each date, backward from maturity."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxopt_amer.continuation.anchors import anchors_of, corrections
from jaxopt_amer.continuation.backward import prepared_fit
from jaxopt_amer.continuation.inner import checked_inner_draws
from jaxopt_amer.continuation.network import Network
from jaxopt_amer.continuation.policy import (
    AnchoredPolicy,
    MoreFeatures,
    ValuePolicy,
    seen_by_network,
)
from jaxopt_amer.contracts.contract import Contract
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.features.companions import Rivals
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import checked_paths
from jaxopt_amer.montecarlo.domain import Domain, OpenDomain, problem_for
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.option_grid import ChosenDates
from jaxopt_amer.montecarlo.option_problem import as_option
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.support.foreign import shape_of
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import as_tree, count
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.settings import fitting
from jaxopt_amer.support.tracing import frozen


class PreparedFit(NamedTuple):
    untrained: ValuePolicy
    """It has the shapes of the policy that `run` gives."""
    run: Callable[[Progress | None], ValuePolicy]


class ValueNetwork(Readable):
    """The default policy: a small network for the continuation value at each date.

    Going backward, Cₖ(x) is fitted to the mean over next states from x of the next date's value,
    which for an option is max(payoff, Cₖ₊₁). Each mode has an output of its own.

    Args:
        width: hidden units.
        paths: training states at each date.
        inner_draws: next states behind each training target, a power of two.
        steps: the most Levenberg-Marquardt steps at each date. With over two factors, it stops
            once they gain little. Zero leaves the network untrained.
        features: a function of `(now, memory)` on one path, as in a `Contract`, that gives more
            numbers for the network to see.

    Examples:
        >>> put = ja.Option(ja.Put(strike=100), ja.Bermudan(maturity=1, dates=4))
        >>> stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
        >>> key = jax.random.key(0)
        >>> policy = ja.ValueNetwork().fit(put, stock, key=key)
        >>> print(f"{ja.lower_bound(policy, put, stock, key=key).value:.0f}")
        9
    """

    width: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    inner_draws: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    features: MoreFeatures

    def __init__(
        self,
        *,
        width: int = 24,
        paths: int = 4096,
        inner_draws: int = 32,
        steps: int = 5,
        features: MoreFeatures = None,
    ) -> None:
        self.width = count("width", width)
        self.paths = checked_paths("paths", paths)
        self.inner_draws = checked_inner_draws(inner_draws)
        self.steps = count("steps", steps, least=0, most=10_000)
        self.features = None if features is None else as_tree("features", features)

    @property
    def size(self) -> tuple[int, int, int, int]:
        return self.width, self.paths, self.inner_draws, self.steps

    @fitting
    def fit(
        self,
        option: Option | Contract,
        model: Model,
        *,
        key: PRNGKeyArray,
        dates: int | None = None,
        progress: Progress | None = None,
    ) -> ValuePolicy:
        """Fits the policy. `dates` is the grid of an American option."""
        return prepared(
            self, problem_for(option, model, dates), key, isinstance(dates, ChosenDates)
        ).run(progress)


def prepared(
    method: ValueNetwork,
    problem: Problem,
    key: PRNGKeyArray,
    is_open: bool = False,
    *,
    is_wide: bool = False,
) -> PreparedFit:
    """The first half of `method.fit`, for a caller with other things to do while it compiles.

    An open fit serves other grids too, and a wide one other spots.
    """
    draws = Draws.of(key, Purpose.FIT, method.paths)
    coarse = problem = frozen(problem)
    domain, more, bonus, margins = Domain.of(problem), frozen(method.features), None, None
    if problem.coverage.needs_ceiling:
        coarse = as_option(problem).thinned(anchors := anchors_of(problem))
        bonus, margins = corrections(anchors, coarse.times)
    rivals = problem.best_rivals
    is_usual = more is None and rivals == "ranks"
    size = domain.features if is_usual else _feature_count(rivals, more, problem)
    _require_memory(method, coarse, size)
    untrained = Network.untrained(size, method.width, problem.modes.shape, rivals)
    settings = {"inner_draws": method.inner_draws, "steps": method.steps, "features": more}
    run = prepared_fit(coarse, untrained, draws, **settings, bonus=bonus, is_wide=is_wide)
    networks = jax.tree.map(lambda x: np.stack([x] * len(coarse.times)), untrained)
    if margins is None:
        blank = ValuePolicy(networks, domain, features=more)
    else:
        domain = OpenDomain(**vars(domain)) if is_open else domain
        dated = (coarse.grid.clock, jax.device_put(margins))
        blank = AnchoredPolicy(networks, domain, *dated, features=more)
    return PreparedFit(blank, lambda progress: dataclasses.replace(blank, networks=run(progress)))


def _feature_count(rivals: Rivals, more: MoreFeatures, problem: Problem) -> int:
    hint = "It is called as features(now, memory), for one path."
    return shape_of(
        "features", lambda: seen_by_network(rivals, more, problem, 0, problem.start(1)), hint
    ).shape[0]


def _require_memory(method: ValueNetwork, problem: Problem, features: int) -> None:
    weights = (method.width + 1) * (features + 2)
    per_path = 2 * (problem.steps + 2) * problem.state_size + 4 * problem.factors + 2 * weights
    per_path += 12 * problem.modes.count
    require_memory(
        4 * (method.paths * per_path + 4 * weights**2),
        f"Fitting a network of width {method.width:,} on {method.paths:,} paths of "
        f"{problem.model.assets:,} assets and {problem.steps:,} dates",
        "Use fewer paths, dates or assets, or a smaller width.",
    )
