"""What is known without solving anything: the price at zero vol, and the boundary at expiry."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxopt_amer.one_asset.contract import Contract, PlainPut


def zero_vol_put(put: PlainPut) -> Array:
    """The best of exercising now, at maturity, and when the dividends equal the interest."""
    interest, dividends = put.rate * put.strike, put.dividend_yield * put.spot
    turning = jnp.log(dividends / interest) / (put.dividend_yield - put.rate)
    # The value is stationary in this time, so its derivative is not needed.
    turning = jax.lax.stop_gradient(turning)
    turning = jnp.where((turning > 0) & (turning < put.maturity), turning, 0)

    def value(time: Array) -> Array:
        asset = put.spot * jnp.exp(-put.dividend_yield * time)
        return put.strike * jnp.exp(-put.rate * time) - asset

    early, late = value(turning), value(put.maturity)
    now = put.strike - put.spot
    best = jnp.where(early > now, early, now)
    return jnp.maximum(jnp.where(late > best, late, best), 0)


def expiry_boundary(contract: Contract) -> Array:
    """The limit of a single boundary at expiry, or NaN if early exercise never pays."""
    put = contract.as_put()
    pays = (put.rate >= 0) & ((put.rate > 0) | (put.dividend_yield < 0))
    inside = pays & (put.dividend_yield > put.rate)
    ratio = jnp.where(inside, put.rate, 1) / jnp.where(inside, put.dividend_yield, 1)
    return jnp.where(pays, contract.strike * ratio**-contract.sign, jnp.nan)
