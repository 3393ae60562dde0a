"""Each path's value under continuous exercise, smoothed so that autodiff sees the boundary move.

A path is not stopped. It sheds weight wherever it might have been, and is paid for that weight.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.montecarlo.draws import Draws
from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.primal.boundaries.touches import touch_fractions
from jaxopt_amer.support.rounding import nudged
from jaxopt_amer.support.shapes import PerPath, State

# A touch less likely than exp(-2 · this) is ignored.
_OUT_OF_REACH = 12.0


def bridged_values(
    stopping: Stopping, draws: Draws, mirror: float = 1.0
) -> tuple[PerPath, PerPath]:
    """The reward under continuous exercise, each step weighted by its bridge's survival, and the
    share of each path's weight that was paid anything."""
    stopping, length = stopping.prepared(), jnp.maximum(stopping.step, 1e-20)
    root = jnp.sqrt(length)

    def advance(carry: tuple[State, PerPath, PerPath, PerPath], index: Array) -> tuple[tuple, None]:
        state, alive, earned, paying = carry
        time = index * length
        drawn = mirror * draws.normal(stopping.model.factors + 1, index).astype(state.dtype)
        normals, timing = drawn[:-1], drawn[-1]
        plane = stopping.plane(state, time, length)
        start = jnp.maximum(plane.distance, 0) / root
        end = plane.distance / root + plane.speed * root + plane.across(normals)
        product = start * jnp.maximum(end, 0)
        near = ~(product >= _OUT_OF_REACH)  # Put this way, a NaN in h shows in the result.
        shed = alive * jnp.where(near, jnp.exp(-2 * product), 0)

        # Choosing between the two times would be a jump in the parameters, so both are paid.
        early, late, chance = touch_fractions(start, end, timing)
        for share, weight in ((early, chance), (late, 1 - chance)):
            share = jnp.where(near & (start > 0), share, 0)
            touch = state + plane.move(share * length, jnp.where(near, -start * root, 0))
            # Nearly √share, with a finite slope at zero.
            touch += root * share * jax.lax.rsqrt(share + 0.003) * plane.along(normals)
            earned += shed * weight * stopping.reward(touch, time + share * length)
            paying += shed * weight * stopping.pays(touch)
        state = nudged(
            state, plane.motion.drift * length + root * plane.motion.shock(normals), time
        )
        return (state, alive - shed, earned, paying), None

    zero = jnp.zeros(draws.paths)
    start = (stopping.start(draws.paths), zero + 1, zero, zero)
    # Recomputing a step is cheaper than storing all that its gradient needs.
    step = jax.checkpoint(advance, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    (state, alive, earned, paying), _ = jax.lax.scan(step, start, jnp.arange(stopping.steps))
    earned += alive * stopping.reward(state, stopping.option.maturity)
    return earned, paying + alive * stopping.pays(state)
