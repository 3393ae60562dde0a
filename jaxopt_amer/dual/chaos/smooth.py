"""The default descent: any optax optimizer on the log-sum-exp, which sharpens as it goes.

The optimizer sees money in units of the spread of the option's best payoff, so its settings and
the sharpness mean the same at any strike.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxopt_amer.dual.chaos.basis import product_count, words
from jaxopt_amer.dual.chaos.expansion import Coefficients, Expansion
from jaxopt_amer.dual.chaos.objective import Objective, Sums, sweep
from jaxopt_amer.dual.chaos.polyak import Record
from jaxopt_amer.dual.chaos.samples import Sample, block_count
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.optim.supplied import Optimizer, with_wanted_extras
from jaxopt_amer.support.cautions import warn
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.tracing import is_traced

_LEARNING_RATE = 0.05

_State = tuple[Coefficients, Any, Record]


class SmoothDescent(eqx.Module):
    """Takes `steps` steps of `batch_blocks` blocks each, going round the sample.

    The first `report_blocks` blocks set the unit of money, and give the in-sample value.
    """

    objective: Objective
    sample: Sample
    sharpness: Float[Array, "2"]
    optimizer: Optimizer | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    batch_blocks: int = eqx.field(static=True)
    report_blocks: int = eqx.field(static=True)

    def run(self, progress: Progress | None) -> tuple[Coefficients, Sums, Record]:
        start = _start(self)
        unhedged = self._report(start[0])
        unit = _unit(unhedged)
        scaled, _, record = repeat(
            _step, (self, unit), start, self.steps, progress=progress, stage="Fitting the dual"
        )
        coefficients = unit * scaled
        sums = self._report(coefficients)
        if not is_traced(sums):
            _warn_if_worse(*jax.device_get((sums.estimate(), unhedged.estimate())))
        return coefficients, sums, record

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        if self.optimizer is None:
            return _default_optimizer(self.objective.expansion, self.steps)
        return with_wanted_extras(self.optimizer)

    def _report(self, coefficients: Coefficients) -> Sums:
        blocks = jnp.asarray(np.arange(self.report_blocks))
        return sweep(self.objective, coefficients, jnp.asarray(np.inf), self.sample, blocks)[0]


@eqx.filter_jit
def _start(descent: SmoothDescent) -> _State:
    zero = jnp.zeros(descent.objective.expansion.size)
    return zero, descent.transformation().init(zero), jnp.zeros((descent.steps, 3))


@eqx.filter_jit
def _unit(unhedged: Sums) -> Array:
    """Counts only the paths that pay, so that a remote option is not measured by its zeros."""
    return jnp.sqrt(unhedged.variance * unhedged.paths / jnp.maximum(unhedged.paying, 1))


def _step(fixed: tuple[SmoothDescent, Array], state: _State, index: Array) -> _State:
    (descent, unit), (scaled, optimizer_state, record) = fixed, state
    # With no spread there is nothing to hedge, and the coefficients stay at zero.
    divisor = jnp.where(unit > 0, unit, 1)
    done = index / max(descent.steps - 1, 1)
    sharpness = descent.sharpness[0] ** (1 - done) * descent.sharpness[1] ** done / divisor
    total = block_count(descent.sample)
    blocks = (index * descent.batch_blocks + jnp.arange(descent.batch_blocks)) % total
    # Dividing by the mean batch gives each path the same weight, even in a short last block.
    batch = descent.sample.paths * descent.batch_blocks / total
    # The first step shifts every later date alike, so its gradient is pure noise. Following that
    # would add variance to the bound, and on a fixed sample would never end.
    first_step = descent.objective.expansion.first_step

    def evaluate(point: Coefficients) -> tuple[Array, Coefficients, Sums]:
        sums, gradient = sweep(descent.objective, unit * point, sharpness, descent.sample, blocks)
        return sums.smooth / (batch * divisor), gradient.at[:first_step].set(0) / batch, sums

    value, gradient, sums = evaluate(scaled)
    updates, optimizer_state = descent.transformation().update(
        gradient, optimizer_state, scaled, value=value, grad=gradient, value_fn=_value_fn(evaluate)
    )
    row = jnp.stack([sums.value, sums.smooth / sums.paths, jnp.linalg.norm(gradient)])
    return scaled + updates, optimizer_state, record.at[index].set(row)  # pyright: ignore[reportOperatorIssue]


def _value_fn(evaluate: Callable[[Array], tuple[Array, Array, Sums]]) -> Callable[[Array], Array]:
    """The value alone, for a line search. Differentiating it reuses the one-pass gradient."""

    @jax.custom_jvp
    def value_fn(point: Array) -> Array:
        return evaluate(point)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient, _ = evaluate(*primals)
        return value, gradient @ tangents[0]

    return value_fn


def _default_optimizer(expansion: Expansion, steps: int) -> optax.GradientTransformationExtraArgs:
    """Adam, with a rate that falls to zero. The more coefficients of a degree, the smaller each."""
    degrees = (words(expansion.variables, expansion.degree)[1:] > 0).sum(axis=1, dtype=np.int8)
    peers = [float(product_count(expansion.variables - 1, k)) for k in range(expansion.degree + 1)]
    return optax.chain(
        optax.adam(optax.linear_schedule(_LEARNING_RATE, 0.0, steps)),
        optax.stateless(lambda updates, _: updates / jnp.sqrt(jnp.asarray(peers))[degrees]),  # pyright: ignore[reportOperatorIssue]
    )


def _warn_if_worse(fitted: Any, unhedged: Any) -> None:
    if fitted.value > unhedged.value + 1e-3 * abs(unhedged.value) + 3 * fitted.stderr:
        warn(
            f"The fit diverged: its in-sample value is {fitted.value:.4g}, against "
            f"{unhedged.value:.4g} with no martingale at all. Its bound holds but is loose. Use a "
            "smaller learning rate, a larger batch or a lower degree.",
            RuntimeWarning,
        )
