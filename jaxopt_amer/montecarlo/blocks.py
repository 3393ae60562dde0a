"""Averages over any number of paths, in the memory of one block."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxopt_amer.montecarlo.devices import across_devices, local, total
from jaxopt_amer.montecarlo.draws import CHUNK, Draws, Purpose
from jaxopt_amer.montecarlo.loops import repeat
from jaxopt_amer.montecarlo.moments import Moments, Weighted
from jaxopt_amer.support.compiling import GRADIENTS, PATHS, compiled
from jaxopt_amer.support.host import hosted
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.progress import Progress
from jaxopt_amer.support.settings import shared_devices
from jaxopt_amer.support.threads import core_count, in_order
from jaxopt_amer.support.tracing import closes_over_tracer, is_traced

MOST_PATHS = 2_000_000_000
_NUMBERS_IN_CACHE = 2**20
_LARGEST_BLOCK = 8192
# An exchange between processes can take longer than a block, so each device does many between two.
_TURNS = 64
# Each thread holds a block in memory.
_MOST_THREADS = 8

Sampler = Callable[[Any, Draws], PyTree]
"""`sampler(inputs, draws)` gives a pytree of float samples, with the paths on their last axis.

A sample may stand for a group of consecutive paths, if `paths` is a multiple of its size.
"""


class Differentiating(eqx.Module):
    """Marks a sampler that takes gradients, which is compiled in another way."""

    sampler: Sampler

    def __call__(self, inputs: Any, draws: Draws) -> PyTree:
        return self.sampler(inputs, draws)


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
    blocks = -(-paths // draws.paths)
    # Threads would not inherit a choice among several devices.
    is_plain = jax.device_count() == 1 and not is_traced(fixed)
    if is_plain and not closes_over_tracer(lambda: _block_moments(fixed, np.int32(0))):
        return _on_threads(fixed, blocks, progress, stage)
    shapes = eqx.filter_eval_shape(_block_moments, fixed, np.int32(0))
    empty = jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)
    rounds = blocks if shared_devices() == 1 else -(-blocks // (_TURNS * shared_devices()))
    return local(repeat(_add_round, fixed, empty, rounds, progress=progress, stage=stage))


def prepare_average(sampler: Sampler, inputs: PyTree, *, key: PRNGKeyArray, block: int) -> None:
    """`Program.prepare`, for an `average` over inputs of these shapes."""
    _block_samples.prepare(sampler, inputs, Draws.of(key, Purpose.VALUE, block), np.int32(0))


def gathered(
    sampler: Sampler, inputs: PyTree, *, key: PRNGKeyArray, paths: int, block: int
) -> PyTree:
    """Every sample, with the paths first, from the stream that is kept for users."""
    return _gathered(sampler, inputs, Draws.of(key, Purpose.USER, min(block, paths)), paths)


@eqx.filter_jit
def _gathered(sampler: Sampler, inputs: PyTree, draws: Draws, paths: int) -> PyTree:
    def paths_first(index: Array) -> PyTree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sampler(inputs, draws.block(index)))

    blocks = jax.lax.map(paths_first, jnp.arange(-(-paths // draws.paths)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], blocks)


def checked_paths(name: str, paths: int) -> int:
    # Two paths are the fewest that have a standard error.
    return count(name, paths, least=2, most=MOST_PATHS)


def block_size(numbers_per_path: int, largest: int = _LARGEST_BLOCK) -> int:
    """The paths in a block whose arrays stay near the cache."""
    block = largest
    while block > CHUNK and block * numbers_per_path > _NUMBERS_IN_CACHE:
        block //= 2
    return block


def _on_threads(
    fixed: tuple[Sampler, Any, Draws, Any],
    blocks: int,
    progress: Progress | None,
    stage: str,
) -> Moments:
    """XLA keeps a block's short kernels on one core, so each core is given blocks of its own."""

    def one_block(index: int) -> Moments:
        return jax.device_get(_block_moments(fixed, np.int32(index)))

    threads = min(core_count(), _MOST_THREADS) if fixed[2].paths <= _LARGEST_BLOCK else 1
    merged = None
    if progress is not None:
        progress(stage, 0, blocks)
    for done, moments in enumerate(in_order(one_block, range(blocks), threads), 1):
        merged = moments if merged is None else merged.merge(moments)
        if progress is not None:
            progress(stage, done, blocks)
    return jax.device_put(merged)


def _add_round(fixed: tuple[Sampler, Any, Draws, Any], moments: Moments, index: Array) -> Moments:
    if shared_devices() == 1:
        return moments.merge(_block_moments(fixed, index))
    return moments.merge(across_devices(_share_of_round, (fixed, moments, index)))


def _share_of_round(inputs: tuple[Any, Moments, Array], device: Array) -> Moments:
    """The devices take a round's blocks in turn, and pool what they found at its end."""
    fixed, like, index = inputs
    draws, paths = fixed[2:]

    def add(own: Moments, turn: Array) -> tuple[Moments, None]:
        block = (index * _TURNS + turn) * shared_devices() + device
        is_needed = block * draws.paths < paths
        return jax.lax.cond(
            is_needed, lambda: own.merge(_block_moments(fixed, block)), lambda: own
        ), None

    empty = jax.tree.map(jnp.zeros_like, like)
    return _pooled(jax.lax.scan(jax.checkpoint(add), empty, jnp.arange(_TURNS, dtype=jnp.int32))[0])  # pyright: ignore[reportPrivateImportUsage]


def _pooled(own: Moments) -> Moments:
    """The moments of all devices' samples together."""
    count, sums = total((own.count, jax.tree.map(lambda mean: own.count * mean, own.mean)))
    mean = jax.tree.map(lambda summed: summed / count, sums)
    squares = jax.tree.map(
        lambda variance, ours, common: own.count * (variance + (ours - common) ** 2),
        own.variance,
        own.mean,
        mean,
    )
    return Moments(count, mean, jax.tree.map(lambda summed: summed / count, total(squares)))


def _block_moments(fixed: tuple[Sampler, Any, Draws, Any], index: Any) -> Moments:
    sampler, inputs, draws, paths = fixed
    program = _block_gradients if isinstance(sampler, Differentiating) else _block_samples
    found = program(sampler, inputs, draws, index)
    return _moments(found, draws.paths, paths - index * draws.paths)


@compiled(PATHS)
def _block_samples(sampler: Sampler, inputs: Any, draws: Draws, index: Any) -> PyTree:
    return sampler(inputs, draws.block(index))


@compiled(GRADIENTS)
def _block_gradients(sampler: Sampler, inputs: Any, draws: Draws, index: Any) -> PyTree:
    return sampler(inputs, draws.block(index))


@hosted
def _moments(samples: PyTree, paths: int, wanted: Any) -> Moments:
    samples, weights = samples if isinstance(samples, Weighted) else (samples, True)
    group = paths // jax.tree.leaves(samples)[0].shape[-1]
    is_wanted = wanted > np.arange(0, paths, group, dtype=np.int32)
    return Moments.of(samples, is_wanted if weights is True else is_wanted * weights)
