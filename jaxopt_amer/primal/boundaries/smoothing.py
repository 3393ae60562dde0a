"""Each path's value under a boundary, smoothed so that autodiff sees the boundary move.

A path is not stopped. It sheds weight wherever it might have been, and is paid for that weight.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.models.base import State
from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.montecarlo.paths import Paths
from jaxopt_amer.montecarlo.problem import PerPath, Problem
from jaxopt_amer.primal.boundaries.base import Boundary, Scalar, gaps
from jaxopt_amer.primal.boundaries.lognormal import Lognormal
from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.primal.boundaries.touches import touch_fractions

# A touch less likely than exp(-2 · this) is ignored.
_OUT_OF_REACH = 12.0
_PROBES = 64


def bridged_values(stopping: Stopping, draws: Draws, mirror: float = 1.0) -> PerPath:
    """The reward under continuous exercise, each step weighted by its bridge's survival."""
    stopping, length = stopping.prepared(), jnp.maximum(stopping.step, 1e-20)
    root = jnp.sqrt(length)

    def advance(carry: tuple[State, PerPath, PerPath], index: Array) -> tuple[tuple, None]:
        state, alive, earned = carry
        time = index * length
        drawn = mirror * draws.normal(stopping.model.factors + 1, index).astype(state.dtype)
        normals, timing = drawn[:-1], drawn[-1]
        plane = stopping.plane(state, time, length)
        start = jnp.maximum(plane.distance, 0) / root
        end = plane.distance / root + plane.speed * root + plane.across(normals)
        product = start * jnp.maximum(end, 0)
        near = product < _OUT_OF_REACH
        shed = alive * jnp.where(near, jnp.exp(-2 * product), 0)

        # Choosing between the two times would be a jump in the parameters, so both are paid.
        early, late, chance = touch_fractions(start, end, timing)
        for share, weight in ((early, chance), (late, 1 - chance)):
            share = jnp.where(near & (start > 0), share, 0)
            touch = state + plane.move(share * length, jnp.where(near, -start * root, 0))
            # Nearly √share, with a finite slope at zero.
            touch += root * share * jax.lax.rsqrt(share + 0.003) * plane.along(normals)
            earned += shed * weight * stopping.reward(touch, time + share * length)
        state += plane.motion.drift * length + root * plane.motion.shock(normals)
        return (state, alive - shed, earned), None

    start = (stopping.start(draws.paths), jnp.ones(draws.paths), jnp.zeros(draws.paths))
    # Recomputing a step is cheaper than storing all that its gradient needs.
    step = jax.checkpoint(advance, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    (state, alive, earned), _ = jax.lax.scan(step, start, jnp.arange(stopping.steps))
    return earned + alive * stopping.reward(state, stopping.option.maturity)


class Dated(eqx.Module):
    """A boundary consulted on the problem's dates, where exercise pays something."""

    boundary: Boundary
    problem: Problem
    control: Lognormal | None

    def gap(self, date: Array | int, state: State) -> PerPath:
        problem = self.problem
        prices, time = problem.prices(state), problem.times[date]
        return gaps(self.boundary, prices, time, problem.option, problem.model)

    def reward(self, date: Array | int, state: State) -> PerPath:
        """The discounted payoff, less the European option's value where there is a control."""
        problem = self.problem
        paid = problem.payoff(date, state)
        if self.control is None:
            return paid
        level, time = problem.level(state), problem.times[date]
        return paid - self.control.european(problem.option, level, time)

    def step_spread(self) -> Scalar:
        """The standard deviation of h over an average step, from a few fixed moves."""
        problem, last = self.problem, self.problem.steps - 1
        normals = np.random.default_rng(0).normal(size=(problem.factors, _PROBES))
        moved = problem.advance(last, problem.start(_PROBES), jnp.asarray(normals))
        length = jnp.maximum(problem.times[-1] - problem.times[-2], 1e-20)
        spread = self.gap(last, moved).std() * jnp.sqrt(problem.times[-1] / problem.steps / length)
        return jax.lax.stop_gradient(spread)

    def held_values(self, paths: Paths, width: Scalar) -> PerPath:
        """The reward for waiting today, then exercising gradually as h falls through ±width."""

        def earlier(value: PerPath, date: Array) -> tuple[PerPath, None]:
            state = paths.states[date]
            share = _exercised_share(self.gap(date, state), width) * (paths.payoffs[date] > 0)
            return value + share * (self.reward(date, state) - value), None

        last = self.problem.steps
        final = self.reward(last, paths.states[-1])
        return jax.lax.scan(earlier, final, jnp.arange(1, last), reverse=True)[0]

    def values(self, paths: Paths, width: Scalar) -> PerPath:
        """`held_values`, unless the rule exercises today."""
        today = paths.states[0, :, :1]
        stops = (self.gap(0, today) <= 0) & (paths.payoffs[0] > 0)
        return jnp.where(stops, self.reward(0, today), self.held_values(paths, width))


def _exercised_share(gap: PerPath, width: Scalar) -> PerPath:
    depth = jnp.clip(-gap / jnp.where(width > 0, width, 1), -1, 1)
    # Adding 0 · gap lets a NaN in h show.
    return jnp.where(width > 0, 0.5 + depth * (3 - depth**2) / 4, (gap <= 0) + 0 * gap)
