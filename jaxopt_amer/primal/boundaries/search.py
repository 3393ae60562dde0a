"""The method that fits a boundary: its settings, and where its search starts."""

from typing import Any, Literal

import equinox as eqx
import jax
import optax
from jaxtyping import PRNGKeyArray

from jaxopt_amer.contracts.exercise import MOST_DATES
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import block_size, checked_paths
from jaxopt_amer.montecarlo.domain import Domain
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.paths import numbers_per_path
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.optim.checks import checked_optimizer
from jaxopt_amer.primal.boundaries.ascent import (
    Ascent,
)
from jaxopt_amer.primal.boundaries.base import Boundary, checked_boundary
from jaxopt_amer.primal.boundaries.dated import DatedRule
from jaxopt_amer.primal.boundaries.families import PiecewiseBoundary, Threshold
from jaxopt_amer.primal.boundaries.lognormal import is_lognormal
from jaxopt_amer.primal.boundaries.neural import NeuralBoundary
from jaxopt_amer.primal.boundaries.policy import BoundaryPolicy
from jaxopt_amer.primal.boundaries.starts import first_guess, start_points
from jaxopt_amer.primal.boundaries.stopping import require_american
from jaxopt_amer.primal.boundaries.value import dated_problem, european_control
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import choice, count, switch
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.tracing import frozen

# Beyond this many parameters, a Hessian takes more gradients to learn than it saves.
_MOST_FOR_NEWTON = 24


class BoundarySearch(Readable):
    """Maximises the value of a boundary, on new paths at every iteration.

    Args:
        boundary: a boundary to start from, or a built-in family such as `ExponentialBoundary`,
            whose start comes from a pilot sample. The default is `PiecewiseBoundary` for one asset
            or a geometric mean, and `NeuralBoundary` otherwise.
        gradient: "autodiff", or "splash", which needs an American option.
        continuous: fits the boundary for exercise at any time, as the splash always does. By
            default an American option's boundary is fitted for the grid that bounds value it on.
        optimizer: any optax optimizer; it receives the gradient of minus the value. The default is
            `affine_invariant`, with start points of its own, or Adam beyond 24 parameters.
        paths: for each iteration; by default 2,048, or 256 with the splash.
        splashes: the short paths started at each touch.
        steps: the time steps of continuous exercise, or of a model stepped approximately.
        control: whether to subtract the European option; by default wherever it has a formula.
    """

    boundary: Boundary | None
    family: type | None = eqx.field(static=True)
    gradient: str = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    splashes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    control: bool | None = eqx.field(static=True)

    def __init__(
        self,
        boundary: Boundary | type[Boundary] | None = None,
        *,
        gradient: Literal["autodiff", "splash"] = "autodiff",
        continuous: bool = False,
        optimizer: optax.GradientTransformation | None = None,
        iterations: int = 400,
        paths: int | None = None,
        splashes: int = 16,
        steps: int = 50,
        control: bool | None = None,
    ) -> None:
        is_family = isinstance(boundary, type) and issubclass(boundary, Threshold | NeuralBoundary)
        self.family = boundary if is_family else None  # pyright: ignore[reportAttributeAccessIssue]
        self.boundary = None if is_family or boundary is None else checked_boundary(boundary)
        self.gradient = choice("gradient", gradient, ["autodiff", "splash"])
        self.continuous = switch("continuous", continuous) or gradient == "splash"
        self.optimizer = checked_optimizer(optimizer)
        self.iterations = count("iterations", iterations)
        usual = 256 if gradient == "splash" else 2048
        self.paths = checked_paths("paths", usual if paths is None else paths)
        self.splashes = count("splashes", splashes)
        self.steps = count("steps", steps, most=MOST_DATES)
        self.control = None if control is None else switch("control", control)

    def fit(
        self,
        option: Option,
        model: Model,
        *,
        key: PRNGKeyArray,
        dates: int | None = None,
        progress: Progress | None = None,
    ) -> BoundaryPolicy:
        """The fitted policy, with its `boundary`. `dates` is the grid of an American option."""
        option, model = frozen((option, model))
        problem = dated_problem(option, model, dates, self.steps)
        if self.continuous:
            name = "The splash gradient" if self.gradient == "splash" else "continuous = True"
            require_american(option, model, name)
        self._require_memory(problem)
        controlled = is_lognormal(option, model) if self.control is None else self.control
        control = european_control(option, model) if controlled else None
        pilot = Draws.of(key, Purpose.FIT, block_size(numbers_per_path(problem), largest=4096))
        boundary = frozen(self.boundary)
        if boundary is None:
            boundary = first_guess(self._family(problem, key), problem, control, pilot)
        rule = DatedRule(boundary, problem, control)

        sizes = [x.size for x in jax.tree.leaves(eqx.filter(boundary, eqx.is_inexact_array))]
        count("The number of the boundary's float parameters", sum(sizes))
        newton = self.optimizer is None and sum(sizes) <= _MOST_FOR_NEWTON
        starts = start_points(rule, pilot) if newton else None
        boundary, today = Ascent(
            rule,
            starts,
            Draws.of(key, Purpose.FIT, self.paths),
            chosen=self.optimizer,
            iterations=self.iterations,
            paths=self.paths,
            continuous=self.continuous,
            steps=self.steps,
            splashes=self.splashes if self.gradient == "splash" else None,
        ).run(pilot, progress)
        substeps = 1 if model.exact else -(-self.steps // problem.steps)
        return BoundaryPolicy(boundary, today, Domain.of(problem, substeps), self.continuous)

    def _family(self, problem: Problem, key: PRNGKeyArray) -> Any:
        option, model = problem.option, problem.model
        one_price = model.assets == 1 and hasattr(option.payoff, "strike")
        usual = PiecewiseBoundary if one_price or is_lognormal(option, model) else NeuralBoundary
        family: Any = self.family or usual
        return family(option, model, key=key) if issubclass(family, NeuralBoundary) else family

    def _require_memory(self, problem: Problem) -> None:
        steps = max(problem.steps, self.steps * self.continuous, self.splashes)
        require_memory(
            8 * self.paths * steps * (4 * problem.model.assets + 64),
            f"An iteration on {self.paths:,} paths",
            "Use fewer paths and more iterations.",
        )
