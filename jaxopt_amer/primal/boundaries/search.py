"""Fits a boundary by stochastic gradient ascent on the value of following it."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxopt_amer.contracts.exercise import MOST_DATES
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.inputs import choice, count, is_traced
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import block_size, checked_paths
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.interfaces import Domain
from jaxopt_amer.montecarlo.loops import Progress, repeat
from jaxopt_amer.montecarlo.memory import require_memory
from jaxopt_amer.montecarlo.paths import numbers_per_path, simulate
from jaxopt_amer.montecarlo.problem import Problem, frozen
from jaxopt_amer.optim.affine import affine_invariant, affine_states
from jaxopt_amer.primal.boundaries.base import Boundary, Scalar, checked_boundary
from jaxopt_amer.primal.boundaries.families import PiecewiseBoundary, Threshold
from jaxopt_amer.primal.boundaries.lognormal import is_lognormal
from jaxopt_amer.primal.boundaries.neural import NeuralBoundary
from jaxopt_amer.primal.boundaries.policy import BoundaryPolicy
from jaxopt_amer.primal.boundaries.smoothing import Dated, bridged_values
from jaxopt_amer.primal.boundaries.splash import splash_samples
from jaxopt_amer.primal.boundaries.starts import first_guess, start_points
from jaxopt_amer.primal.boundaries.stopping import Stopping, require_american
from jaxopt_amer.primal.boundaries.value import dated_problem, european_control

# Beyond this many parameters, a Hessian takes more gradients to learn than it saves.
_MOST_FOR_NEWTON = 24
_ADAM_RATE = 0.01
# The band narrows geometrically between these, in standard deviations of a step.
_FIRST_BAND, _LAST_BAND = 1.0, 0.25
# The share of the iterates, at the end, that is averaged for an optimizer with no average.
_TAIL = 0.2
_DECISION_BLOCKS = 16


class BoundarySearch(eqx.Module):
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
        self.continuous = bool(continuous) or gradient == "splash"
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"optimizer must come from optax, such as optax.adam(0.01), but got {optimizer!r}."
            )
        self.optimizer = optimizer
        self.iterations = count("iterations", iterations)
        usual = 256 if gradient == "splash" else 2048
        self.paths = checked_paths("paths", usual if paths is None else paths)
        self.splashes = count("splashes", splashes)
        self.steps = count("steps", steps, most=MOST_DATES)
        self.control = control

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
        rule = Dated(boundary, problem, control)

        sizes = [x.size for x in jax.tree.leaves(eqx.filter(boundary, eqx.is_inexact_array))]
        count("The number of the boundary's float parameters", sum(sizes))
        newton = self.optimizer is None and sum(sizes) <= _MOST_FOR_NEWTON
        starts = start_points(rule, pilot) if newton else None
        task = _Task(self, rule, starts, Draws.of(key, Purpose.FIT, self.paths))
        ascent = repeat(
            _iterate, task, _begin(task), self.iterations, progress=progress, stage="Fitting"
        )
        boundary, today = _conclude(task, ascent, pilot)
        # At expiry there is no gradient, and the boundary decides nothing.
        if is_traced(problem) or problem.times[-1] > 0:
            _require_convergence(boundary, ascent.failures, self.iterations)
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


class _Task(eqx.Module):
    method: BoundarySearch
    rule: Dated
    starts: Any
    draws: Draws

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        chosen = self.method.optimizer
        if self.starts is not None:
            chosen = affine_invariant(self.starts, recency=2.0)
        elif chosen is None:
            rate = optax.cosine_decay_schedule(_ADAM_RATE, self.method.iterations, alpha=0.05)
            chosen = optax.adam(rate, b2=0.99, eps=1e-12)
        return optax.with_extra_args_support(chosen)

    def boundary(self, parameters: Any) -> Boundary:
        return eqx.combine(parameters, self.rule.boundary)

    def stopping(self, parameters: Any) -> Stopping:
        problem, control = self.rule.problem, self.rule.control
        boundary = self.boundary(parameters)
        return Stopping(boundary, problem.option, problem.model, control, self.method.steps)

    def loss(self, parameters: Any, index: Array) -> Scalar:
        draws, problem = self.draws.block(index + 1), self.rule.problem
        if self.method.continuous:
            return -bridged_values(self.stopping(parameters), draws).mean()
        rule = Dated(self.boundary(parameters), problem, self.rule.control)
        band = _FIRST_BAND * (_LAST_BAND / _FIRST_BAND) ** (index / self.method.iterations)
        return -rule.held_values(simulate(problem, draws), band * rule.step_spread()).mean()


class _Ascent(NamedTuple):
    parameters: Any
    state: Any
    average: Any
    failures: Array


@eqx.filter_jit
def _begin(task: _Task) -> _Ascent:
    parameters = eqx.filter(task.rule.boundary, eqx.is_inexact_array)
    return _Ascent(parameters, task.optimizer().init(parameters), parameters, jnp.int32(0))


def _iterate(task: _Task, ascent: _Ascent, index: Array) -> _Ascent:
    method, parameters = task.method, ascent.parameters
    if method.gradient == "splash":
        draws, loss = task.draws.block(index + 1), task.loss(parameters, index)
        samples = splash_samples(task.stopping(parameters), draws, method.paths, method.splashes)
        gradient = jax.tree.map(lambda x: -x.mean(axis=-1), samples)
    else:
        loss, gradient = jax.value_and_grad(task.loss)(parameters, index)
    failed = ~jnp.isfinite(optax.tree.sum(gradient))
    if not affine_states(ascent.state):
        gradient = jax.tree.map(lambda x: jnp.where(failed, 0, x), gradient)
    # A line search also wants the loss, on this iteration's paths.
    extras = {"value": loss, "grad": gradient, "value_fn": lambda p: task.loss(p, index)}
    updates, state = task.optimizer().update(gradient, ascent.state, parameters, **extras)
    parameters = optax.apply_updates(parameters, updates)
    averaged = jnp.maximum(index + 1 - int((1 - _TAIL) * method.iterations), 1)
    average = jax.tree.map(
        lambda old, new: old + (new - old) / averaged, ascent.average, parameters
    )
    return _Ascent(parameters, state, average, ascent.failures + failed)


@eqx.filter_jit
def _conclude(task: _Task, ascent: _Ascent, pilot: Draws) -> tuple[Boundary, Array]:
    """The averaged boundary, and whether exercise today beats following it from tomorrow."""
    own = affine_states(ascent.state)
    boundary = task.boundary(own[0].average if len(own) == 1 else ascent.average)
    problem = task.rule.problem
    rule = Dated(boundary, problem, task.rule.control)

    def waiting() -> Scalar:
        def block(index: Array) -> Scalar:
            return rule.held_values(simulate(problem, pilot.block(index)), jnp.zeros(())).mean()

        return jax.lax.map(block, jnp.arange(_DECISION_BLOCKS)).mean()

    today = problem.start(1)
    pays = problem.payoff(0, today)[0] > 0
    return boundary, jax.lax.cond(
        pays, lambda: rule.reward(0, today)[0] >= waiting(), lambda: False
    )


def _require_convergence(boundary: Boundary, failures: Array, iterations: int) -> None:
    if is_traced((boundary, failures)):
        return
    leaves = jax.tree.leaves(eqx.filter(boundary, eqx.is_inexact_array))
    if 2 * int(failures) > iterations or not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError(
            f"The boundary search diverged: {int(failures):,} of {iterations:,} gradients were not "
            "finite. Lower the optimizer's rate, and check h, the payoff and the model for NaN."
        )
