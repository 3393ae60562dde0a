"""Random numbers that belong to paths, however the paths are grouped into blocks.

Paths come in chunks of `CHUNK`. Each chunk has its own Philox key, made from the caller's key,
the purpose of the sample and the chunk's number. Philox gives independent streams for any two
distinct keys, so the numbers can be mixed in without a further hash.
"""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

from jaxopt_amer.montecarlo.philox import philox, philox_rounds
from jaxopt_amer.support.numerics import computed_once, polynomial
from jaxopt_amer.support.tracing import is_traced

CHUNK = 256
_USES = 8
# The ratio of these polynomials in -ln(1 - u²) is within 1e-8 of √2 erfinv(u) / u, relatively.
_QUANTILE = (
    (3.5119938e-05, 0.00090815267, 0.01093808, 0.083928965, 0.43215212, 1.2533141),
    (1.3300244e-06, 0.00018157902, 0.0018522652, 0.03220087, 0.08300838, 1.0),
)


class Purpose(enum.IntEnum):
    """Samples with different purposes are independent, even under one key."""

    FIT = 0
    PILOT = 1
    VALUE = 2
    DUAL_FIT = 3
    USER = 4


class Draws(eqx.Module):
    """The random numbers of a run of consecutive chunks.

    Every method returns an array with the paths on its last axis. A pair (`step`, `use`) names a
    stream: asking for one twice gives the same numbers, so give each need its own `use` in 0..7.
    Use 0 drives the paths themselves.
    """

    root: UInt32[Array, "2"]
    first_chunk: ArrayLike
    chunks: int = eqx.field(static=True)

    @staticmethod
    def of(key: PRNGKeyArray, purpose: Purpose, paths: int = CHUNK) -> "Draws":
        """The first `paths` paths of a sample, rounded up to whole chunks."""
        return Draws(_root(_checked_key(key), purpose), np.uint32(0), -(-paths // CHUNK))

    @property
    def paths(self) -> int:
        return self.chunks * CHUNK

    def block(self, index: Any) -> "Draws":
        """The run of equal length that lies `index` runs further on."""
        offset = jnp.asarray(index).astype(jnp.uint32) * self.chunks
        return Draws(self.root, self.first_chunk + offset, self.chunks)

    def sibling(self, number: Any) -> "Draws":
        """The same run of another sample, which is independent for each `number`."""
        words = 2 * jnp.asarray(number).astype(jnp.uint32) + np.arange(2, dtype=np.uint32)
        return Draws(philox(~self.root[0], ~self.root[1], words), self.first_chunk, self.chunks)

    def bits(
        self, rows: int, step: Any = 0, use: int = 0, first: Any = 0
    ) -> UInt32[Array, "rows paths"]:
        """`rows` rows of a stream, from the `first` on."""
        assert 0 <= use < _USES
        chunks = self.first_chunk + jnp.arange(self.chunks, dtype=jnp.uint32)
        stream = jnp.asarray(step).astype(jnp.uint32) * _USES + use
        counters = jnp.arange(rows * CHUNK, dtype=jnp.uint32).reshape(rows, 1, CHUNK)
        counters += jnp.asarray(first).astype(jnp.uint32) * CHUNK
        numbers = philox((self.root[0] ^ chunks)[:, None], self.root[1] ^ stream, counters)
        return computed_once(numbers).reshape(-1, self.paths)

    def uniform(self, rows: int, step: Any = 0, use: int = 0) -> Float32[Array, "rows paths"]:
        """Uniform on the open interval (0, 1)."""
        return uniform_from_bits(self.bits(rows, step, use))

    def normal(
        self, rows: int, step: Any = 0, use: int = 0, first: Any = 0
    ) -> Float32[Array, "rows paths"]:
        """Standard normal. Always float32, so that both precisions follow the same paths."""
        return normal_from_bits(self.bits(rows, step, use, first))


def uniform_from_bits(bits: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    return (_centred(bits) + 1) / 2


@jax.jit
def normal_from_bits(bits: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """The normal quantile, to float32's rounding.

    XLA's `erf_inv` is five times the code, and is repeated in each kernel that reads its result.
    XLA never repeats a division.
    """
    centred = _centred(bits)
    rarity = -jax.lax.log((1 - centred) * (1 + centred))
    above, below = (polynomial(terms, rarity) for terms in _QUANTILE)
    return centred * above / below


def _centred(bits: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """The midpoints of 2²³ equal cells of (-1, 1), each exact in float32."""
    cell = (bits >> 9).astype(jnp.int32)
    return (2 * cell + 1 - 2**23).astype(jnp.float32) * np.float32(2.0**-23)


def _root(key: PRNGKeyArray, purpose: Purpose) -> UInt32[Array, "2"]:
    """Any kind of key is folded to two words, and hashed with the purpose."""
    data = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    # On the host there is nothing to compile.
    data, mix = (data, philox) if is_traced(data) else (np.asarray(data), philox_rounds)
    words = data if len(data) < 4 else data[:2] * np.uint32(0x9E3779B1) + data[2:4]
    counters = np.arange(2 * purpose, 2 * purpose + 2, dtype=np.uint32)
    return jax.device_put(mix(words[:1], words[:2][-1:], counters))


def _checked_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()
        if typed or (key.dtype == np.uint32 and key.ndim == 1):
            return key  # pyright: ignore[reportReturnType]
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but got {key!r}.")
