"""Pathwise derivatives of a policy's value, with each path's decisions held still.

Moving the rule changes the value only to second order where the rule is best, so these are the
price's own derivatives to the extent that the policy is good.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.continuation.policy import ValuePolicy
from jaxopt_amer.derivatives.likelihood import Scores
from jaxopt_amer.derivatives.shifts import Shifts, shifted
from jaxopt_amer.models.abilities import IsLognormal, promises
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.interfaces import Martingale, Policy, StepwiseMartingale
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.stepping import Shocks
from jaxopt_amer.montecarlo.walk import Rule, Script, scripted, walk
from jaxopt_amer.support.numerics import single_precision
from jaxopt_amer.support.shapes import PathNormals, PerPath, State
from jaxopt_amer.support.tracing import frozen

# A reverse pass sums over paths, so the standard errors come from groups of this many.
GROUP = 64
# No input has such a name.
VALUE, PAYING, GAMMA = "(value)", "(share paying)", "(gamma)"


class Recorded(Draws):
    """Draws that keep the paths' own normals, which cost more to make than a walk does."""

    normals: PathNormals

    @staticmethod
    def once(draws: Draws, problem: Problem) -> "Recorded":
        if isinstance(draws, Recorded):
            return draws
        normals = jax.lax.map(lambda k: draws.normal(problem.factors, k), jnp.arange(problem.steps))
        return Recorded(draws.root, draws.first_chunk, draws.chunks, normals)

    @property
    def paths(self) -> int:
        return self.normals.shape[-1]

    def normal(self, rows: int, step: Any = 0, use: int = 0, first: Any = 0) -> Array:
        assert use == 0
        return jax.lax.dynamic_slice_in_dim(self.normals[step], first, rows)


class _FourImages(StepwiseMartingale):
    """The fitted value after a step, less its mean over four images of that step's normals.

    Each image has the law of the step, so the derivatives have mean zero too. It is the default
    martingale with the fewest draws that remove both the slope's noise and most of the bend's.
    """

    policy: ValuePolicy
    fitted: Problem
    """The network reads the prices as in this problem, whose inputs have not moved."""

    def stepwise(self, problem: Problem, draws: Draws) -> Callable[[Array, State, Shocks], PerPath]:
        problem, fitted = single_precision((problem, self.fitted))
        moved = jnp.log(problem.prices(problem.start(1)) / fitted.prices(fitted.start(1)))

        def increment(date: Array, state: State, shocks: Shocks) -> PerPath:
            def images(normals: Array) -> Array:
                # Gamma needs a slope in the first normals whose mean is zero given those.
                own = frozen(single_precision(normals))
                other = _counterpart(own)
                return jnp.hstack([own, -own, other, -other])

            spread = Shocks(images(shocks.regular), lambda index: images(shocks.spare(index)))
            ahead = problem.advance(date, jnp.tile(single_precision(state), 4), spread)
            ahead += jnp.pad(moved, ((0, len(ahead) - len(moved)), (0, 0)))
            own, *others = jnp.split(self.policy.value_at(fitted, date + 1)(ahead), 4, axis=-1)
            change = sum(own - other for other in others) / 4
            return change * problem.discounts[date + 1] / fitted.discounts[date + 1]

        return increment


def _counterpart(normals: Array) -> Array:
    """Standard normals too, but large where these are small. Every second sign is turned, so that
    products of two cancel as squares do."""
    tail = jnp.minimum(jax.lax.erfc(jnp.abs(normals) * 0.5**0.5), 1 - 1e-7)
    turned = np.resize(np.array([1, -1], np.float32), (len(normals), 1))
    return jnp.sign(normals) * turned * jax.lax.erf_inv(tail) * 2**0.5


def control_for(problem: Problem, policy: Policy) -> Martingale | None:
    """Under other models the fit sees such things as a vol, whose slope has no bound at zero."""
    suits = isinstance(policy, ValuePolicy) and promises(problem.model, IsLognormal)
    return _FourImages(policy, problem) if suits else None  # pyright: ignore[reportArgumentType]


class Pathwise(NamedTuple):
    problem: Problem
    model: Model
    policy: Policy | Rule
    shifts: Shifts
    control: Martingale | None = None
    scores: Scores | None = None


def group_gradients(inputs: Pathwise, draws: Draws) -> dict[str, Array]:
    """For each group of paths: the gradient in the shifts, `VALUE`, `PAYING` and any `GAMMA`."""
    problem, model, policy, shifts, control, scores = inputs
    draws = Recorded.once(draws, problem)
    own = walk(problem, policy, None, draws).followed

    def value(shifts: Shifts, normals: PathNormals, script: Script) -> Array:
        there, group = problem.under(shifted(model, shifts)), Recorded(draws.root, 0, 1, normals)
        followed = walk(there, scripted(script), control, group).followed
        return (followed.earned - followed.hedge).mean()

    def derivatives(normals: PathNormals, script: Script) -> dict[str, Array]:
        if scores is None:
            return jax.grad(value)(shifts, normals, script)
        first, slopes = jax.grad(value, (0, 1))(shifts, normals, script)
        return first | {GAMMA: _gammas(problem, scores, normals[0], GROUP * slopes[0])}

    def grouped(array: Array) -> Array:
        return array.reshape(*array.shape[:-1], -1, GROUP)

    each = jax.vmap(derivatives, in_axes=-2, out_axes=-1)
    return each(grouped(draws.normals), grouped(own.script)) | {
        VALUE: grouped(own.earned).mean(axis=-1),
        PAYING: grouped(own.earned != 0).mean(axis=-1, dtype=own.earned.dtype),
    }


def _gammas(problem: Problem, scores: Scores, normals: Array, slopes: Array) -> Array:
    """The likelihood ratio of the first step, applied to each path's own delta."""
    score, delta = (scores @ rows[: problem.model.assets] for rows in (normals, slopes))
    mean, spot = delta.mean(axis=1), problem.prices(problem.start(1))
    second = jnp.asarray(score) @ (delta - mean[:, None]).T / (GROUP - 1)
    return ((second + second.T) / 2 - jnp.diag(mean)) / (spot * spot.T)
