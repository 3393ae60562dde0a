"""The Philox 4x32-10 generator of Salmon, Moraes, Dror and Shaw, bit for bit as in `jax.random`.

JAX's own needs `lax.mulhi`, which jaxlib 0.10 fails to compile for several devices.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Words = UInt32[Array, "..."]

_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))
_ROUNDS = 10


@jax.jit
def philox(first_key: Words, second_key: Words, counter: Words) -> Words:
    """One random word for each counter. The three arguments broadcast."""
    zero = jnp.zeros_like(counter)
    a, b, c, d = zero, counter, zero, zero
    for _ in range(_ROUNDS):
        a, b, c, d = (
            _high_word(c, _MULTIPLIERS[1]) ^ b ^ first_key,
            c * _MULTIPLIERS[1],
            _high_word(a, _MULTIPLIERS[0]) ^ d ^ second_key,
            a * _MULTIPLIERS[0],
        )
        first_key, second_key = first_key + _KEY_STEPS[0], second_key + _KEY_STEPS[1]
    return a ^ b ^ c ^ d


def _high_word(words: Words, multiplier: np.uint32) -> Words:
    """The upper half of a 64-bit product."""
    if jax.device_count() == 1:
        return jax.lax.mulhi(words, multiplier)
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        return ((words.astype(jnp.uint64) * np.uint64(multiplier)) >> 32).astype(jnp.uint32)
    return high_word_by_halves(words, multiplier)


def high_word_by_halves(words: Words, multiplier: np.uint32) -> Words:
    """Long multiplication in 16-bit digits, for when JAX has no 64-bit integers."""
    high, low = words >> 16, words & 0xFFFF
    times_high, times_low = multiplier >> 16, multiplier & 0xFFFF
    middle = high * times_low + ((low * times_low) >> 16)
    return high * times_high + (middle >> 16) + ((low * times_high + (middle & 0xFFFF)) >> 16)
