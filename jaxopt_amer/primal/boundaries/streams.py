"""Random numbers for splashes, which are regrouped as they stop and so belong to no chunk."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxopt_amer.montecarlo.draws import normal_from_bits, uniform_from_bits
from jaxopt_amer.montecarlo.philox import philox
from jaxopt_amer.support.numerics import computed_once, float_type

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
    counters = jnp.arange((normals + uniforms) * paths, dtype=jnp.uint32).reshape(-1, paths)
    bits = computed_once(philox(*computed_once(key), counters))
    uniform = uniform_from_bits(bits[normals:])
    return normal_from_bits(bits[:normals]).astype(float_type()), uniform.astype(float_type())
