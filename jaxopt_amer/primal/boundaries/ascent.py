"""Stochastic gradient ascent on a boundary's parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.history import History
from jaxopt_amer.montecarlo.loops import scan
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.optim.affine import affine_invariant, affine_states
from jaxopt_amer.optim.supplied import Optimizer, with_wanted_extras
from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.bridges import bridged_values
from jaxopt_amer.primal.boundaries.dated import DatedRule
from jaxopt_amer.primal.boundaries.splash import splash_samples
from jaxopt_amer.primal.boundaries.starts import where_tested
from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import frozen, is_traced

_ADAM_RATE = 0.01
# The band narrows geometrically between these, in standard deviations of a step.
_FIRST_BAND, _LAST_BAND = 1.0, 0.25
# Without noise, the band must span a few dates, or the value is a staircase.
_DRIFT_BAND = 2.0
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

    def run(self, pilot: Draws, progress: Progress | None) -> tuple[Boundary, Array, History]:
        """The fitted boundary, whether to exercise today, and the record of the search."""
        indices = np.arange(self.iterations, dtype=np.int32)
        last, history = scan(_step, self, _begin(self), indices, progress=progress, stage="Fitting")
        boundary, today = _conclude(self, last, pilot)
        # At expiry there is no gradient, and the boundary decides nothing.
        if is_traced(self.rule.problem) or self.rule.problem.times[-1] > 0:
            _require_convergence(boundary, last.failures, self.iterations)
        return boundary, today, jax.tree.map(jnp.asarray, history)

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

    def loss(self, parameters: Any, index: Array) -> tuple[Scalar, Scalar]:
        """Minus the smoothed value, and the value with hard stops where there are dates."""
        draws, problem = self.draws.block(index + 1), self.rule.problem
        if self.continuous:
            value = bridged_values(self.stopping(parameters), draws)[0].mean()
            return -value, value
        rule = DatedRule(self.boundary(parameters), problem, self.rule.control)
        band = _FIRST_BAND * (_LAST_BAND / _FIRST_BAND) ** (index / self.iterations)
        paths, (spread, drift) = simulate(problem, draws), rule.step_scales()
        smooth = rule.held_values(paths, band * spread + _DRIFT_BAND * drift)[0]
        return -smooth.mean(), frozen(rule).held_values(paths, jnp.zeros(()))[0].mean()

    def testing(self, parameters: Any) -> "Ascent":
        """The same search, from a spot where the boundary with these parameters is tested."""
        rule = DatedRule(self.boundary(parameters), self.rule.problem, self.rule.control)
        return eqx.tree_at(lambda a: a.rule, self, where_tested(rule, continuous=self.continuous))


class _Iterate(NamedTuple):
    parameters: Any
    state: Any
    average: Any
    failures: Array


@eqx.filter_jit
def _begin(ascent: Ascent) -> _Iterate:
    parameters = eqx.filter(ascent.rule.boundary, eqx.is_inexact_array)
    return _Iterate(parameters, ascent.optimizer().init(parameters), parameters, jnp.int32(0))


def _step(ascent: Ascent, iterate: _Iterate, index: Array) -> tuple[_Iterate, History]:
    parameters = iterate.parameters
    ascent = ascent.testing(parameters)
    if ascent.splashes is not None:
        stopping, draws = ascent.stopping(parameters), ascent.draws.block(index + 1)
        slopes, *_, rewards = splash_samples(stopping, draws, ascent.paths, ascent.splashes)
        gradient = jax.tree.map(lambda x: -x.mean(axis=-1), slopes)
        loss, hard = ascent.loss(parameters, index)[0], rewards.mean()
        smooth = hard
    else:
        (loss, hard), gradient = jax.value_and_grad(ascent.loss, has_aux=True)(parameters, index)
        smooth = -loss
    values = (ascent.rule.priced(value) for value in (hard, smooth))
    record = History(*values, optax.tree.norm(gradient))
    failed = ~jnp.isfinite(optax.tree.sum(gradient))
    if not affine_states(iterate.state):
        gradient = jax.tree.map(lambda x: jnp.where(failed, 0, x), gradient)
    # A line search also wants the loss, on this iteration's paths.
    extras = {"value": loss, "grad": gradient, "value_fn": lambda p: ascent.loss(p, index)[0]}
    updates, state = ascent.optimizer().update(gradient, iterate.state, parameters, **extras)
    parameters = optax.apply_updates(parameters, updates)
    averaged = jnp.maximum(index + 1 - int((1 - _TAIL) * ascent.iterations), 1)
    average = jax.tree.map(
        lambda old, new: old + (new - old) / averaged, iterate.average, parameters
    )
    return _Iterate(parameters, state, average, iterate.failures + failed), record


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
