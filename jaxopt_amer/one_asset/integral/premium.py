"""The American put as the European one plus an integral over its exercise boundary."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.one_asset.contract import PlainPut
from jaxopt_amer.one_asset.formula import black, normal_density
from jaxopt_amer.one_asset.integral.boundary import Depth, Market, apply, depth_at, solve_depth
from jaxopt_amer.one_asset.integral.normal import cdf
from jaxopt_amer.one_asset.integral.scheme import Scheme, gauss_legendre
from jaxopt_amer.one_asset.limits import zero_vol_put
from jaxopt_amer.support.numerics import safe_sqrt

# Past this rate × time, the rest of the life adds under 1e-7 of the strike, and would only spread
# the quadrature too thin.
_FOREVER = 16.2


class SolvedBoundary(NamedTuple):
    """A solved boundary. The unit of time is the option's life."""

    market: Market
    horizon: Array
    depth: Depth

    @property
    def today(self) -> Array:
        """ln(B / strike) now."""
        return self.market.limit - self.market.over(self.horizon).vol * self.depth[-1]

    def log_level(self, scheme: Scheme, cube_root_time_left: Array) -> Array:
        """ln(B / strike)."""
        root = jnp.minimum(cube_root_time_left * jnp.exp(-jnp.log(self.horizon) / 3), 1)
        deviation = self.market.vol * jnp.sqrt(self.horizon) * root * safe_sqrt(root)
        return self.market.limit - deviation * depth_at(scheme, self.depth, root)


def fit_boundary(scheme: Scheme, put: PlainPut) -> tuple[SolvedBoundary, Array]:
    """The boundary, and where it is real. Elsewhere a harmless market stands in."""
    eps = jnp.finfo(put.vol.dtype).eps
    rate, dividend_yield = put.rate * put.maturity, put.dividend_yield * put.maturity
    deviation = put.vol * safe_sqrt(put.maturity)
    # The premium is at most the interest on the strike plus the cost of holding the share.
    worthwhile = (rate >= 0) & (rate + jnp.maximum(-dividend_yield, 0) > eps)
    real = worthwhile & (deviation > 0.05 * eps**0.5)
    market = Market(rate, dividend_yield, deviation).only(real)
    horizon = scheme.horizon / jnp.maximum(jax.lax.stop_gradient(market.relaxation), scheme.horizon)
    return SolvedBoundary(market, horizon, solve_depth(scheme, market.over(horizon))), real


def put_value(scheme: Scheme, put: PlainPut) -> Array:
    """The price of puts with at most one boundary, which lie along the only axis."""
    perpetual = put.rate * put.maturity > _FOREVER
    life = jax.lax.stop_gradient(_FOREVER / jnp.where(perpetual, put.rate, 1))
    put = dataclasses.replace(put, maturity=jnp.where(perpetual, life, put.maturity))
    boundary, real = fit_boundary(scheme, put)
    real &= (put.spot > 0) & (put.strike > 0)
    moneyness = jnp.where(real, put.spot, 1) / jnp.where(real, put.strike, 1)
    distance = jnp.log(moneyness) - boundary.today
    waits = ~(distance <= 0)
    premium = _premium(scheme, boundary, jnp.where(waits, distance, 1))
    european = black(
        -1,
        put.spot * jnp.exp(-put.dividend_yield * put.maturity),
        put.strike * jnp.exp(-put.rate * put.maturity),
        put.vol * safe_sqrt(put.maturity),
    )
    held = european + put.strike * jnp.where(premium < 0, 0, premium)
    value = jnp.where(real, jnp.where(waits, held, put.strike - put.spot), european)
    # This floor includes the payoff, and is the whole price where there is no vol.
    certain = zero_vol_put(put)
    return jnp.where(value <= certain, certain, value)


def _premium(scheme: Scheme, boundary: SolvedBoundary, distance: Array) -> Array:
    """The interest less the dividends earned below the boundary, for a strike of 1."""
    rate, dividend_yield, vol = market = boundary.market
    log_spot = distance + boundary.today
    spot = jnp.exp(log_spot)

    def flow(elapsed: Array) -> tuple[Array, Array]:
        wait = _wait(elapsed)
        deviation = vol * jnp.sqrt(wait)
        d = (boundary.log_level(scheme, 1 - elapsed) - log_spot - market.drift * wait) / deviation
        interest = rate * jnp.exp(-rate * wait) * cdf(d)
        dividends = dividend_yield * spot * jnp.exp(-dividend_yield * wait)
        return interest - dividends * cdf(d - deviation), deviation

    x, weights = (jnp.asarray(a[:, None], float) for a in gauss_legendre(scheme.price_points))
    # The Greeks are smoother, and cheaper, on panels that do not move.
    split = _split(*jax.lax.stop_gradient((boundary, distance)))
    elapsed = jnp.concatenate([split * x**2, split + (1 - split) * x])
    weight = jnp.concatenate([split * 2 * x * weights, (1 - split) * weights])
    weight *= 3 * (1 - elapsed) ** 2
    flows, deviation = flow(elapsed)
    # Near the boundary the flow starts too abruptly for any fixed rule, which would ruin gamma.
    # Its leading term has a known integral, so the rule's error on that term is taken out.
    early = slice(scheme.price_points)
    by_rule = _total(weight[early] * cdf(-distance / deviation[early]))
    span = _wait(split)
    reach = distance / (vol * jnp.sqrt(span))
    exact = span * ((1 + reach**2) * cdf(-reach) - reach * normal_density(reach))
    return _total(weight * flows) + (rate - dividend_yield * jnp.exp(boundary.today)) * (
        exact - by_rule
    )


def _wait(elapsed: Array) -> Array:
    """The time from today at which the cube root of the time left has fallen by `elapsed`."""
    return elapsed * (3 - elapsed * (3 - elapsed))


def _split(boundary: SolvedBoundary, distance: Array) -> Array:
    """Where the two panels meet: when the drift reaches the boundary, or has left it behind."""
    drift = boundary.market.drift
    arrival = jnp.where(drift < 0, distance / jnp.maximum(-drift, 1e-6), 0)
    wait = jnp.minimum(arrival * (1 - boundary.horizon) + boundary.horizon * 0.6, 0.98)
    return -jnp.expm1(jnp.log1p(-wait) / 3)


def _total(terms: Array) -> Array:
    return apply(np.ones((1, len(terms))), terms)[0]
