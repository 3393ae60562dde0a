"""Shares blocks of paths among all JAX devices, in this process and in any others."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxopt_amer.support.settings import AXIS, shared_devices
from jaxopt_amer.support.tracing import is_traced


def across_devices(function: Callable[[Any, Array], PyTree], inputs: PyTree) -> PyTree:
    """Runs `function(inputs, device number)` on every device.

    Every device holds all of `inputs`. The function must return the same on each of them, so it
    ends with `total`.
    """
    if shared_devices() == 1:
        return function(inputs, np.int32(0))  # pyright: ignore[reportArgumentType]
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    return jax.shard_map(
        lambda arrays: function(eqx.combine(arrays, rest), jax.lax.axis_index(AXIS)),
        mesh=Mesh(np.array(jax.devices()), (AXIS,)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(),
        check_vma=False,  # Or every loop's first carry would have to be marked as varying.
    )(arrays)


def total(tree: PyTree) -> PyTree:
    """The sum over all devices, inside `across_devices`. This is the only communication."""
    if shared_devices() == 1:
        return tree
    # Each array would be an exchange of its own, however small.
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.psum(flat, AXIS))


def local(tree: PyTree) -> PyTree:
    """Results that every device holds, as ordinary arrays of this process."""
    if shared_devices() == 1 or is_traced(tree):
        return tree
    return jax.tree.map(
        lambda x: jax.device_put(np.asarray(x)) if isinstance(x, jax.Array) else x, tree
    )
