"""The normal distribution and its density from one exponential: the engine's inner loop."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from jaxopt_amer.one_asset.formula import normal_density
from jaxopt_amer.support.numerics import polynomial
from jaxopt_amer.support.settings import entry_point

_SCALE = 4.0
_DEGREE = 13


@jax.custom_jvp
def cdf(x: Array) -> Array:
    """Within 1e-11 of the true value, and 1e-9 of it relatively in the left tail."""
    t = _SCALE / (_SCALE + jnp.abs(x))
    centred = 2 * t - 1
    # Odd and even powers apart, the chain of operations that wait for each other is half as long.
    odd, even = (polynomial(_coefficients()[first::2], centred**2) for first in (0, 1))
    mills_ratio = t * (odd * centred + even)
    tail = normal_density(x) * mills_ratio
    return jnp.where(x < 0, tail, 1 - tail)


@cdf.defjvp
@entry_point
def _exact_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return cdf(*primals), normal_density(*primals) * tangents[0]


@functools.cache
def _coefficients() -> list[float]:
    """The polynomial that interpolates the Mills ratio over t, highest power first."""
    # Beyond 12 standard deviations the tail is below 1e-32, and the fit need not hold.
    t = 0.625 + 0.375 * chebyshev.chebpts1(_DEGREE + 1)
    tails = [math.erfc(x / 2**0.5) / 2 * math.exp(x * x / 2) for x in _SCALE / t - _SCALE]
    ratio = np.array(tails) * math.sqrt(2 * math.pi) / t
    return chebyshev.cheb2poly(chebyshev.chebfit(2 * t - 1, ratio, _DEGREE))[::-1].tolist()
