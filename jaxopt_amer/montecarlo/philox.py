"""The Philox 4x32-10 generator of Salmon, Moraes, Dror and Shaw, bit for bit as in `jax.random`.

JAX's own needs `lax.mulhi`, which jaxlib 0.10 fails to compile for several devices.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, UInt32

Words = UInt32[Array, "..."]

_MULTIPLIERS = (np.uint32(0xD2511F53), np.uint32(0xCD9E8D57))
_KEY_STEPS = (np.uint32(0x9E3779B9), np.uint32(0xBB67AE85))
_ROUNDS = 10


def philox_rounds(first_key: Any, second_key: Any, counter: Any) -> Words:
    """One random word for each counter. The arguments broadcast, and may all be NumPy's."""
    zero = counter & np.uint32(0)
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


philox = jax.jit(philox_rounds)


def _high_word(words: Any, multiplier: np.uint32) -> Words:
    """The upper half of a 64-bit product."""
    if isinstance(words, np.ndarray):
        return _in_64_bits(words, multiplier=int(multiplier))
    return _HIGH_WORD.bind(words, multiplier=int(multiplier))


def _in_64_bits(words: Any, *, multiplier: int) -> Any:
    return ((words.astype(np.uint64) * np.uint64(multiplier)) >> np.uint64(32)).astype(np.uint32)


def _lowered(context: Any, words: Any, *, multiplier: int) -> Any:
    with jax.enable_x64():
        product = mlir.lower_fun(_in_64_bits, multiple_results=False)
        return product(context, words, multiplier=multiplier)


# As a primitive it keeps its 64 bits under any transformation, even where JAX is set to 32.
_HIGH_WORD = Primitive("high_word")
_HIGH_WORD.def_impl(lambda words, **named: jnp.asarray(_in_64_bits(np.asarray(words), **named)))
_HIGH_WORD.def_abstract_eval(lambda words, **_: words)
batching.defvectorized(_HIGH_WORD)
mlir.register_lowering(_HIGH_WORD, _lowered)
