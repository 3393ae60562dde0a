"""Stochastic gradient ascent on a boundary's parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.optim.affine import affine_invariant, affine_states
from jaxopt_amer.optim.supplied import Optimizer, with_wanted_extras
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.bridges import bridged_values
from jaxopt_amer.primal.boundaries.dated import DatedRule
from jaxopt_amer.primal.boundaries.splash import splash_samples
from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import is_traced

_ADAM_RATE = 0.01
# The band narrows geometrically between these, in standard deviations of a step.
_FIRST_BAND, _LAST_BAND = 1.0, 0.25
# The share of the iterates, at the end, that is averaged for an optimizer with no average.
_TAIL = 0.2
_DECISION_BLOCKS = 16


class Ascent(eqx.Module):
    """A search's settings, its first `rule`, and start points if it is to take Newton steps."""

    rule: DatedRule
    starts: Any
    draws: Draws
    chosen: Optimizer | None = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    continuous: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    splashes: int | None = eqx.field(static=True)
    """None for the autodiff gradient."""

    def run(self, pilot: Draws, progress: Progress | None) -> tuple[Boundary, Array]:
        """The fitted boundary, and whether to exercise today."""
        last = repeat(
            _step, self, _begin(self), self.iterations, progress=progress, stage="Fitting"
        )
        boundary, today = _conclude(self, last, pilot)
        # At expiry there is no gradient, and the boundary decides nothing.
        if is_traced(self.rule.problem) or self.rule.problem.times[-1] > 0:
            _require_convergence(boundary, last.failures, self.iterations)
        return boundary, today

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        chosen = self.chosen
        if self.starts is not None:
            chosen = affine_invariant(self.starts, recency=2.0)
        elif chosen is None:
            rate = optax.cosine_decay_schedule(_ADAM_RATE, self.iterations, alpha=0.05)
            chosen = optax.adam(rate, b2=0.99, eps=1e-12)
        return with_wanted_extras(chosen)

    def boundary(self, parameters: Any) -> Boundary:
        return eqx.combine(parameters, self.rule.boundary)

    def stopping(self, parameters: Any) -> Stopping:
        problem, control = self.rule.problem, self.rule.control
        boundary = self.boundary(parameters)
        return Stopping(boundary, problem.option, problem.model, control, self.steps)

    def loss(self, parameters: Any, index: Array) -> Scalar:
        draws, problem = self.draws.block(index + 1), self.rule.problem
        if self.continuous:
            return -bridged_values(self.stopping(parameters), draws)[0].mean()
        rule = DatedRule(self.boundary(parameters), problem, self.rule.control)
        band = _FIRST_BAND * (_LAST_BAND / _FIRST_BAND) ** (index / self.iterations)
        return -rule.held_values(simulate(problem, draws), band * rule.step_spread())[0].mean()


class _Iterate(NamedTuple):
    parameters: Any
    state: Any
    average: Any
    failures: Array


@eqx.filter_jit
def _begin(ascent: Ascent) -> _Iterate:
    parameters = eqx.filter(ascent.rule.boundary, eqx.is_inexact_array)
    return _Iterate(parameters, ascent.optimizer().init(parameters), parameters, jnp.int32(0))


def _step(ascent: Ascent, iterate: _Iterate, index: Array) -> _Iterate:
    parameters = iterate.parameters
    if ascent.splashes is not None:
        draws, loss = ascent.draws.block(index + 1), ascent.loss(parameters, index)
        samples = splash_samples(ascent.stopping(parameters), draws, ascent.paths, ascent.splashes)[
            0
        ]
        gradient = jax.tree.map(lambda x: -x.mean(axis=-1), samples)
    else:
        loss, gradient = jax.value_and_grad(ascent.loss)(parameters, index)
    failed = ~jnp.isfinite(optax.tree.sum(gradient))
    if not affine_states(iterate.state):
        gradient = jax.tree.map(lambda x: jnp.where(failed, 0, x), gradient)
    # A line search also wants the loss, on this iteration's paths.
    extras = {"value": loss, "grad": gradient, "value_fn": lambda p: ascent.loss(p, index)}
    updates, state = ascent.optimizer().update(gradient, iterate.state, parameters, **extras)
    parameters = optax.apply_updates(parameters, updates)
    averaged = jnp.maximum(index + 1 - int((1 - _TAIL) * ascent.iterations), 1)
    average = jax.tree.map(
        lambda old, new: old + (new - old) / averaged, iterate.average, parameters
    )
    return _Iterate(parameters, state, average, iterate.failures + failed)


@eqx.filter_jit
def _conclude(ascent: Ascent, iterate: _Iterate, pilot: Draws) -> tuple[Boundary, Array]:
    """The averaged boundary, and whether exercise today beats following it from tomorrow."""
    own = affine_states(iterate.state)
    boundary = ascent.boundary(own[0].average if len(own) == 1 else iterate.average)
    problem = ascent.rule.problem
    rule = DatedRule(boundary, problem, ascent.rule.control)

    def waiting() -> Scalar:
        def block(index: Array) -> Scalar:
            paths = simulate(problem, pilot.block(index))
            return rule.held_values(paths, jnp.zeros(()))[0].mean()

        return jax.lax.map(block, jnp.arange(_DECISION_BLOCKS)).mean()

    today = problem.start(1)
    pays = problem.may_stop(0, problem.payoff(0, today)[0])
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
