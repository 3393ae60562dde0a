"""Random numbers for splashes, which are regrouped as they stop and so belong to no chunk."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxopt_amer.inputs import float_type
from jaxopt_amer.montecarlo.draws import normal_from_bits

Stream = UInt32[Array, "2"]
"""The two words of a Philox key."""

_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA77], np.uint32)


def branch(key: Stream, index: Any) -> Stream:
    """A stream for each index. Philox needs its keys only to differ, so a cheap hash will do."""
    return (key ^ (key >> 15)) * _MULTIPLIERS + jnp.asarray(index + 1).astype(jnp.uint32)


def noise(
    key: Stream, paths: int, *, normals: int, uniforms: int
) -> tuple[Float[Array, "normals paths"], Float[Array, "uniforms paths"]]:
    """Rows of standard normals, and of uniforms on (0, 1), from one draw of bits."""
    philox = jax.random.wrap_key_data(stored(key), impl="philox4x32")
    bits = stored(jax.random.bits(philox, (normals + uniforms, paths), jnp.uint32))
    uniform = ((bits[normals:] >> 9).astype(jnp.float32) + 0.5) * np.float32(2.0**-23)
    return normal_from_bits(bits[:normals]).astype(float_type()), uniform.astype(float_type())


@jax.custom_batching.custom_vmap
def stored(tree: Any) -> Any:
    """`tree`, computed once and kept.

    On CPU, XLA repeats a costly expression in each kernel that reads it, and stops vectorising
    where it fuses a reshape. It fuses through `optimization_barrier`, but not through a branch.
    """
    first = jax.tree.leaves(tree)[-1].ravel()[0]
    return jax.lax.cond(first > 0, lambda: tree, lambda: jax.tree.map(jnp.copy, tree))


# Left to `vmap`, the branch would become a select.
stored.def_vmap(lambda size, batched, tree: (stored(tree), batched[0]))
