"""Pathwise derivatives of a lower bound, with each path's stopping date held fixed.

Moving the rule changes the value only to second order where the rule is best, so these are the
price's own sensitivities to the extent that the policy is good.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.derivatives.jumps import check_continuous
from jaxopt_amer.derivatives.shifts import Movable, Shifts, movable, on_edge, shifted, zero_shifts
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.blocks import average, checked_paths
from jaxopt_amer.montecarlo.bounds import checked_block, require_finite
from jaxopt_amer.montecarlo.caveats import caveats_of
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.montecarlo.interfaces import Policy, require_fitted
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.montecarlo.paths import simulate
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.walk import walk
from jaxopt_amer.support.formatting import Readable, Report, is_one_number, spelled_out, with_error
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.shapes import (
    PathNormals,
    PerDate,
    State,
)
from jaxopt_amer.support.tracing import is_traced

DERIVATIVES = ("delta", "vega", "rho", "correlation")

# A reverse pass sums over paths, so the standard errors come from groups of this many.
_GROUP = 64
_FEWEST_GROUPS = 32
_FROZEN = "Sensitivities hold the exercise rule fixed, and their errors leave out the rule's own."
_ON_EDGE = "The correlation is at the edge of what is possible, so its sensitivity is NaN."


class Sensitivities(Readable):
    """A policy's value and its derivatives, per unit of each input: a vega of 40 is 0.40 a point.

    `delta` and `vega` have one entry for each asset. `correlation` is shaped like the model's: one
    number moves every pair, and entry (i, j) of a matrix moves that pair.
    """

    price: Estimate
    delta: Estimate
    vega: Estimate
    rho: Estimate
    correlation: Estimate
    caveats: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        return self._report().text() if is_one_number(self.price.value) else spelled_out(self)

    def _repr_html_(self) -> str | None:
        return self._report().html() if is_one_number(self.price.value) else None

    def _report(self) -> Report:
        rows = []
        for name in DERIVATIVES:
            estimate = getattr(self, name)
            values, errors = np.asarray(estimate.value), np.asarray(estimate.stderr)
            if name == "correlation" and not (values.any() or errors.any()):
                continue  # One asset has none.
            # A matrix is symmetric, so its upper triangle says it all.
            for index in (i for i in np.ndindex(values.shape) if len(i) < 2 or i[0] < i[1]):
                label = f"{name} {', '.join(str(i + 1) for i in index)}".rstrip()
                rows.append((label, with_error(values[index], errors[index])))
        return Report(rows, self.caveats)


def sensitivities(
    policy: Policy,
    option: Option,
    model: Model,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    dates: int | None = None,
    block: int | None = None,
    progress: Progress | None = None,
) -> Sensitivities:
    """Delta and vega for each asset, rho and correlation, from one reverse pass on fresh paths.

    A payoff that jumps, such as a barrier or a digital, has no pathwise derivative and is refused.
    `paths` is rounded up to a multiple of 64, and to at least 2,048.
    """
    require_fitted("policy", policy, Policy)
    problem = problem_for(option, model, dates, policy=policy)
    model = movable(model)
    jumps = check_continuous(problem, key)
    groups = max(-(-checked_paths("paths", paths) // _GROUP), _FEWEST_GROUPS)
    moments = average(
        _group_gradients,
        (problem, model, policy),
        key=key,
        paths=groups * _GROUP,
        block=checked_block(problem, block, hedged=False, whole_paths=True),
        progress=progress,
        stage="Differentiating",
    )
    singular = on_edge(model)
    caveats = (*caveats_of(problem), _FROZEN)
    if not is_traced(singular) and singular:
        caveats += (_ON_EDGE,)
    result = _summary(moments, jumps, singular, caveats)
    require_finite((result.price, result.delta, result.vega, result.rho))
    return result


def _group_gradients(inputs: tuple[Problem, Movable, Policy], draws: Draws) -> tuple[Array, Shifts]:
    problem, model, policy = inputs
    normals, stops = simulate(problem, draws).normals, walk(problem, policy, None, draws).stop.date

    def value(shifts: Shifts, normals: PathNormals, stops: Int[Array, " paths"]) -> Array:
        payoffs = _payoffs_along(problem.under(shifted(model, shifts)), normals)
        return jnp.where(jnp.arange(len(payoffs))[:, None] == stops, payoffs, 0).sum(axis=0).mean()

    def grouped(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], -1, _GROUP)

    gradients = jax.vmap(jax.value_and_grad(value), in_axes=(None, -2, -2), out_axes=-1)
    return gradients(zero_shifts(model), grouped(normals), grouped(stops))


@eqx.filter_jit
def _summary(
    moments: Moments, jumps: Array | bool, singular: Array, caveats: tuple[str, ...]
) -> Sensitivities:
    found = moments.estimate()
    values, errors = (jax.tree.leaves(part) for part in (found.value, found.stderr))
    invalid = (False, jumps, jumps, jumps, jumps | singular)
    price, delta, vega, rho, correlation = (
        Estimate(jnp.where(bad, jnp.nan, value), jnp.where(bad, jnp.nan, error))
        for value, error, bad in zip(values, errors, invalid, strict=True)
    )
    return Sensitivities(price, delta, vega, rho, correlation, caveats)


def _payoffs_along(problem: Problem, normals: PathNormals) -> PerDate:
    """The discounted payoffs of the paths that `normals` drive, cheap to differentiate."""

    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
        date, normals = inputs
        state = problem.advance(date, state, normals)
        return state, problem.payoff(date + 1, state)

    start = problem.start(normals.shape[-1])
    # Recomputing a step costs less than storing what its derivative needs.
    step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    later = jax.lax.scan(step, start, (jnp.arange(problem.steps), normals))[1]
    return jnp.vstack([problem.payoff(0, start), later])
