"""Averages over any number of paths, in the memory of one block."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxopt_amer.inputs import count
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.estimate import Moments
from jaxopt_amer.montecarlo.loops import Progress, repeat

MOST_PATHS = 2_000_000_000
_NUMBERS_IN_CACHE = 2**20
_LARGEST_BLOCK = 8192

Sampler = Callable[[Any, Draws], PyTree]
"""`sampler(inputs, draws)` gives a pytree of float samples, with the paths on their last axis."""


def average(
    sampler: Sampler,
    inputs: PyTree,
    *,
    key: PRNGKeyArray,
    paths: int,
    block: int,
    purpose: Purpose = Purpose.VALUE,
    progress: Progress | None = None,
    stage: str = "Valuing",
) -> Moments:
    """The moments of a module-level `sampler` over exactly `paths` paths, `block` at a time."""
    paths = checked_paths("paths", paths)
    draws = Draws.of(key, purpose, block)
    fixed = (sampler, inputs, draws, np.int32(paths))
    shapes = eqx.filter_eval_shape(_block_moments, fixed, np.int32(0))
    empty = jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)
    blocks = -(-paths // draws.paths)
    return repeat(_add_block, fixed, empty, blocks, progress=progress, stage=stage)


def checked_paths(name: str, paths: int) -> int:
    # Two paths are the fewest that have a standard error.
    return count(name, paths, least=2, most=MOST_PATHS)


def block_size(numbers_per_path: int, largest: int = _LARGEST_BLOCK) -> int:
    """The paths in a block whose arrays stay near the cache."""
    block = largest
    while block > CHUNK and block * numbers_per_path > _NUMBERS_IN_CACHE:
        block //= 2
    return block


def _add_block(fixed: tuple[Sampler, Any, Draws, Any], total: Moments, index: Array) -> Moments:
    return total.merge(_block_moments(fixed, index))


@eqx.filter_jit
def _block_moments(fixed: tuple[Sampler, Any, Draws, Any], index: Any) -> Moments:
    sampler, inputs, draws, paths = fixed
    included = jnp.arange(draws.paths) < paths - index * draws.paths
    return Moments.of(sampler(inputs, draws.block(index)), included)
