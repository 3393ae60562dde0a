"""The Black-Scholes formula, element by element, with finite derivatives at zero vol and expiry."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

Real = Array | float


def normal_cdf(x: Array) -> Array:
    # Several times as fast as `ndtr` in float64.
    return jax.lax.erfc(-x * math.sqrt(0.5)) / 2


def normal_density(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x - math.log(2 * math.pi) / 2)


def black(sign: Real, asset: Real, cash: Real, deviation: Real) -> Array:
    """A European call (`sign` 1) or put (-1).

    `asset` and `cash` are today's values of the share and of the strike, both delivered at
    maturity, and `deviation` is the standard deviation of the log price by then.
    """
    certain = (deviation == 0) | (asset == 0) | (cash == 0)
    width = jnp.where(certain, 1, deviation)
    middle = jnp.log(jnp.where(certain, 1, asset) / jnp.where(certain, 1, cash)) / width
    asset_leg = asset * normal_cdf(sign * (middle + width / 2))
    cash_leg = cash * normal_cdf(sign * (middle - width / 2))
    forward = jnp.maximum(sign * (asset - cash), 0)
    return jnp.where(certain, forward, sign * (asset_leg - cash_leg))
