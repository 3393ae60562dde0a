"""The stopped-path simulator: sampled touches of a linearised boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxopt_amer.primal.boundaries.stopping import Stopping
from jaxopt_amer.primal.boundaries.streams import Stream, branch, noise
from jaxopt_amer.support.rounding import nudged
from jaxopt_amer.support.shapes import PerPath, State, StepNormals

# The steps between two gatherings of the paths that still run.
_ROUND = 8
# Less than this share of a step before maturity counts as maturity.
_SLIVER = 1e-4


class Stopped(NamedTuple):
    """Where and when each path stopped, and whether on the boundary."""

    state: State
    time: PerPath
    touched: Bool[Array, " paths"]


class _Walk(NamedTuple):
    """A path that has touched waits at the start of that step, which would `end` at a distance."""

    state: State
    time: PerPath
    running: Bool[Array, " paths"]
    touched: Bool[Array, " paths"]
    end: PerPath


def run_to_stop(
    stopping: Stopping,
    state: State,
    time: PerPath,
    key: Stream,
    *,
    wanted: Bool[Array, " paths"] | bool = True,
    lanes: int | None = None,
) -> Stopped:
    """Runs each wanted path from its own state and time to its first touch, or to maturity.

    Where most paths stop early, give `lanes`: that many running paths are stepped at a time.
    """
    walking, placing = branch(key, 0), branch(key, 1)
    running = wanted & has_time_left(stopping, time)
    never = jnp.zeros_like(running)
    walk = _Walk(state, time, running, never, jnp.zeros_like(time))
    if stopping.straight:
        walk = _step(stopping, walk, *_noise(walking, stopping, walk))
    elif lanes is None or lanes >= len(time):
        walk = _steps(stopping, walk, walking, stopping.steps)
    else:
        walk = _steps_in_lanes(stopping, walk, walking, lanes)
    return _placed(stopping, walk, placing)


def has_time_left(stopping: Stopping, time: PerPath) -> Bool[Array, " paths"]:
    return stopping.option.maturity - time > _SLIVER * stopping.step


def touch_fractions(start: Array, end: Array, normal: Array) -> tuple[Array, Array, Array]:
    """When a Brownian bridge over unit time first touches zero, given that it does.

    The odds τ / (1 - τ) are inverse Gaussian, drawn as the two roots of a quadratic in a squared
    normal. Returns both times, and the chance of the first. In this form nothing cancels.
    """
    product, square = start * jnp.abs(end), normal**2
    root = product + (square + jnp.sqrt(square * (square + 4 * product))) / 2
    return start**2 / (start**2 + root), root / (root + end**2), root / (root + product)


def _noise(key: Stream, stopping: Stopping, walk: _Walk) -> tuple[StepNormals, Array]:
    return noise(key, len(walk.time), normals=stopping.model.factors, uniforms=1)


def _length(stopping: Stopping, time: PerPath) -> PerPath:
    left = jnp.maximum(stopping.option.maturity - time, _SLIVER * stopping.step + 1e-20)
    return left if stopping.straight else jnp.minimum(stopping.step, left)


def _step(stopping: Stopping, walk: _Walk, normals: StepNormals, uniform: Array) -> _Walk:
    length = _length(stopping, walk.time)
    plane, root = stopping.plane(walk.state, walk.time, length), jnp.sqrt(length)
    end = plane.distance + plane.speed * length + root * plane.across(normals)
    # A bridge between two positive distances touches with probability exp(-2 y₀ y₁ / Δt).
    chance = jnp.exp(-2 * jnp.maximum(plane.distance, 0) * jnp.maximum(end, 0) / length)
    # A NaN in h counts as a touch, whose place and time are then NaN too.
    touches = walk.running & ~(uniform[0] >= chance)
    moves = walk.running & ~touches
    move = plane.motion.drift * length + root * plane.motion.shock(normals)
    moved = nudged(walk.state, move, walk.time)
    time = jnp.where(moves, walk.time + length, walk.time)
    return _Walk(
        jnp.where(moves, moved, walk.state),
        time,
        moves & has_time_left(stopping, time),
        walk.touched | touches,
        jnp.where(touches, end, walk.end),
    )


def _steps(stopping: Stopping, walk: _Walk, key: Stream, steps: int) -> _Walk:
    def advance(index: Array, walk: _Walk) -> _Walk:
        drawn = _noise(branch(key, index), stopping, walk)
        return _step(stopping, walk, *drawn)

    return jax.lax.fori_loop(0, steps, advance, walk)


def _steps_in_lanes(stopping: Stopping, walk: _Walk, key: Stream, lanes: int) -> _Walk:
    paths = len(walk.time)

    def one_round(carry: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
        index, walk = carry
        (chosen,) = jnp.nonzero(walk.running, size=lanes, fill_value=paths)
        some = jax.tree.map(lambda x: x.at[..., chosen].get(mode="clip"), walk)
        some = _steps(stopping, some, branch(key, index), _ROUND)
        return index + 1, jax.tree.map(
            lambda whole, part: whole.at[..., chosen].set(part, mode="drop"), walk, some
        )

    start = (jnp.int32(0), walk)
    return jax.lax.while_loop(lambda carry: carry[1].running.any(), one_round, start)[1]


def _placed(stopping: Stopping, walk: _Walk, key: Stream) -> Stopped:
    """Samples the time and place of each touch, once, so that the steps stay cheap."""
    length = _length(stopping, walk.time)
    plane, root = stopping.plane(walk.state, walk.time, length), jnp.sqrt(length)
    # The noise across the plane is free to draw the time, as only the rest moves the path.
    normals, uniform = _noise(key, stopping, walk)
    distance = jnp.maximum(plane.distance, 0)
    across = plane.across(normals) + 1e-9
    early, late, chance = touch_fractions(distance / root, walk.end / root, across)
    elapsed = length * jnp.where(uniform[0] <= chance, early, late)
    touch = walk.state + plane.move(elapsed, -distance) + jnp.sqrt(elapsed) * plane.along(normals)
    return Stopped(
        jnp.where(walk.touched, touch, walk.state),
        jnp.where(walk.touched, walk.time + elapsed, walk.time),
        walk.touched,
    )
