"""The perpetual American option, which pins down the price of one with a long life."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.formula import normal_cdf

# With less interest or variance than this over the life, the bounds' derivatives overflow float32.
_LEAST = 1e-6


def within_perpetual_bounds(contract: Contract, value: Array) -> Array:
    """An engine's `value` for a plain American option, moved between two bounds on the truth.

    The perpetual option is worth more. Its exercise rule, cut off at maturity, is worth less. The
    two meet as the life grows, which is when an engine's nodes and steps are spread too thin.
    """
    if contract.style != "american" or contract.features():
        return value
    put = contract.as_put()
    rate, variance = put.rate * put.maturity, put.vol**2 * put.maturity
    drift = rate - put.dividend_yield * put.maturity - variance / 2
    real = (rate >= 0) & (jnp.maximum(rate, drift) > _LEAST) & (variance > _LEAST)
    real &= (put.spot > 0) & (put.strike > 0)
    rate, variance, drift, spot, strike = (
        jnp.where(real, x, 1) for x in (rate, variance, drift, put.spot, put.strike)
    )
    speed = jnp.sqrt(drift**2 + 2 * rate * variance)
    # The price falls as spot^-power. Each form is free of cancellation where it is used.
    root = speed + jnp.abs(drift)
    power = jnp.where(drift > 0, root / variance, 2 * rate / root)
    distance = jnp.log(spot / strike) + jnp.log1p(1 / power)
    real &= distance > 0
    most = strike / (1 + power) * jnp.exp(-power * jnp.where(real, distance, 0))
    # The larger of the two terms in the value of a first touch before maturity.
    least = most * normal_cdf((speed - distance) / jnp.sqrt(variance))
    rounding = 8 * jnp.finfo(value.dtype).eps * strike
    value = jnp.where(real & (value < least - rounding), least, value)
    return jnp.where(real & (value > most + rounding), most, value)
