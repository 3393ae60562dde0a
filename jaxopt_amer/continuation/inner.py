"""The mean of a function one date ahead, without bias and with little noise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.inputs import count
from jaxopt_amer.models.base import State
from jaxopt_amer.montecarlo.draws import Draws, normal_from_bits
from jaxopt_amer.montecarlo.problem import PerPath, Problem, frozen

_SHIFT_USE = 1
_NUMBERS_AT_ONCE = 2**18
_WIDEST = 8192


def checked_inner_draws(value: int) -> int:
    draws = count("inner_draws", value, least=2, most=2**16)
    if draws & (draws - 1):
        raise ValueError(
            f"inner_draws must be a power of two, such as {1 << draws.bit_length()}, "
            f"but got {draws}."
        )
    return draws


def mean_ahead(
    function: Callable[[State], PerPath],
    problem: Problem,
    date: Any,
    state: State,
    draws: Draws,
    inner_draws: int,
) -> PerPath:
    """E[function(next state) | state], from `inner_draws` next states for each path.

    The draws are Sobol points under a random digital shift of each path's own, so each one is
    exactly normal and independent of the path's real next step. They come in mirrored pairs, and
    are reflected so that the best-spread coordinate moves the option's statistic.
    """
    factors, paths, pairs = problem.factors, draws.paths, inner_draws // 2
    batch = _pairs_at_once(factors, paths, pairs)
    points = _sobol_bits(factors, pairs).reshape(-1, batch, factors).transpose(0, 2, 1)
    shift = draws.bits(factors, date, _SHIFT_USE)[:, None]
    mirror = _mirror(problem, date, state)[:, None] if factors > 1 else None
    repeated = jnp.tile(state, 2 * batch)
    signs = np.array([1, -1], np.float32)[:, None]

    def add(total: Array, points: Array) -> tuple[Array, None]:
        normals = normal_from_bits(points[:, :, None] ^ shift)
        if mirror is not None:
            normals = normals - mirror * (mirror * normals).sum(axis=0)
        # The barrier stops XLA from recomputing the normals for each sign.
        normals = jax.lax.optimization_barrier(normals.reshape(factors, 1, -1))
        ahead = problem.advance(date, repeated, (signs * normals).reshape(factors, -1))
        return total + function(ahead), None

    total, _ = jax.lax.scan(add, jnp.zeros(2 * batch * paths, state.dtype), jnp.asarray(points))
    return total.reshape(-1, paths).sum(axis=0) / inner_draws


def _mirror(problem: Problem, date: Any, state: State) -> Float[Array, "factors paths"]:
    """The v for which z - v (v·z) maps the first axis onto the statistic's steepest direction."""
    problem, state = frozen((problem, state))
    calm = jnp.zeros((problem.factors, state.shape[-1]), state.dtype)
    slope = jax.grad(lambda z: problem.level(problem.advance(date, state, z)).sum())(calm)
    slope = slope / jnp.abs(slope).max(axis=0)
    direction = slope / jnp.linalg.norm(slope, axis=0)
    first_axis = (np.arange(problem.factors) == 0)[:, None]
    mirror = direction + jnp.where(first_axis, jnp.where(direction[0] < 0, -1, 1), 0)
    mirror = mirror * jax.lax.rsqrt(1 + jnp.abs(direction[0]))
    # A flat statistic has no direction, and needs no reflection.
    return jnp.where(jnp.isfinite(mirror).all(axis=0), mirror, 0)


def _pairs_at_once(factors: int, paths: int, pairs: int) -> int:
    batch = 1
    while batch < pairs and 4 * batch * paths <= min(_WIDEST, _NUMBERS_AT_ONCE // factors):
        batch *= 2
    return batch


@functools.lru_cache(maxsize=16)
def _sobol_bits(dimensions: int, points: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and only needed here.

    # One fixed scramble breaks up the ties between high dimensions; the shift does the rest.
    sobol = qmc.Sobol(dimensions, bits=32, rng=0)
    return (sobol.random(points) * 2.0**32).astype(np.uint32)
