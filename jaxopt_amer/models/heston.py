"""Heston's stochastic-variance model, stepped by a form of Andersen's (2008) QE scheme."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.models.abilities import HasCarry, IsContinuous, ScalesWithSpot
from jaxopt_amer.models.base import Model
from jaxopt_amer.models.dividends import PaysDividends, checked_dividends, dividend_shape
from jaxopt_amer.models.schedules import (
    Dividends,
    Parameter,
    PiecewiseConstant,
    checked_parameter,
    integral,
)
from jaxopt_amer.support.cautions import SUSPECT_RATE, SUSPECT_VOL, warn_if_percentage
from jaxopt_amer.support.inputs import (
    CORRELATION,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Numbers,
    count,
    real,
)
from jaxopt_amer.support.numerics import polynomial, safe_sqrt, two_rows
from jaxopt_amer.support.rounding import nudged
from jaxopt_amer.support.shapes import (
    PerPath,
    Scalar,
    State,
)

_SUSPECT_VOL_OF_VOL = 10.0
# Both of the scheme's laws exist for variance / mean² between 1 and 2. Blending them over part of
# that range, in place of a switch, keeps each path continuous in the parameters.
_BLEND = (1.3, 1.7)
# At 1 the price would have no mean. Only a very long step with a positive correlation comes near.
_STEEPEST = 0.9
# Per unit of vol_of_vol², ∫ v dt has a covariance with the variance's next value, here over the
# step's length², and a variance of its own, over length³. Each is a · variance + b · long_variance.
# With x = reversion · length, k = exp(-x) and m = (1 - k) / x, these are the four coefficients, as
# mixes of (1, k, m, k·m) over x or x². Under the limit those lose digits, and the series serve.
_MIXES = np.array([[0, 0, 0, 1], [1, -1, -2, 2], [0, 0.5, 1, -2.5], [-1, 0.5, 1, -0.5]])
_IS_OVER_SQUARE = np.array([False, False, True, True])
_SHORT_PULL = 0.25
_SERIES = np.array(
    [
        (19 / 240, -13 / 60, 11 / 24, -2 / 3, 1 / 2),
        (31 / 720 - 19 / 240, 11 / 120, -1 / 6, 1 / 6, 0),
        (19 / 840, -13 / 180, 11 / 60, -1 / 3, 1 / 3),
        (31 / 2520 - 19 / 840, 11 / 360, -1 / 15, 1 / 12, 0),
    ]
).T


class Heston(Model, HasCarry, IsContinuous, ScalesWithSpot, PaysDividends):
    """One asset with a stochastic variance v, which stays non-negative whatever the parameters.

    dS / S = (rate - dividend_yield) dt + √v dW, and dv = reversion (long_variance - v) dt +
    vol_of_vol √v dB, with d⟨W, B⟩ = correlation dt.

    Args:
        spot: today's price.
        rate: continuously compounded, and 0.05 means 5%. It may be `PiecewiseConstant`.
        variance: today's variance, so a vol of 20% is 0.04.
        reversion: the speed at which the variance returns to its long-run level.
        long_variance: that level.
        vol_of_vol: the vol of the variance.
        correlation: between the price and the variance.
        dividend_yield: a continuous yield, in the same form as `rate`.
        dividends: `CashDividends` or `ProportionalDividends`.
        steps: the fewest steps over the life. By default 40, and `bracket` takes more as needed.

    Examples:
        >>> variance = dict(variance=0.04, reversion=2, long_variance=0.04, vol_of_vol=0.3)
        >>> model = ja.Heston(spot=100, rate=0.05, correlation=-0.7, **variance)
    """

    spot: Scalar
    rate: Parameter
    variance: Scalar
    reversion: Scalar
    long_variance: Scalar
    vol_of_vol: Scalar
    correlation: Scalar
    dividend_yield: Parameter
    dividends: Dividends | None = eqx.field(default=None, kw_only=True)
    steps: int = eqx.field(static=True)
    keeps_steps: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)

    def __init__(
        self,
        *,
        spot: Numbers,
        rate: Numbers | PiecewiseConstant,
        variance: Numbers,
        reversion: Numbers,
        long_variance: Numbers,
        vol_of_vol: Numbers,
        correlation: Numbers,
        dividend_yield: Numbers | PiecewiseConstant = 0.0,
        dividends: Dividends | None = None,
        steps: int | None = None,
    ) -> None:
        self.spot = real("spot", spot, POSITIVE)
        self.rate = checked_parameter("rate", rate, FINITE, SUSPECT_RATE)
        self.variance = real("variance", variance, NON_NEGATIVE)
        self.reversion = real("reversion", reversion, NON_NEGATIVE)
        self.long_variance = real("long_variance", long_variance, NON_NEGATIVE)
        self.vol_of_vol = real("vol_of_vol", vol_of_vol, NON_NEGATIVE)
        self.correlation = real("correlation", correlation, CORRELATION)
        self.dividend_yield = checked_parameter(
            "dividend_yield", dividend_yield, FINITE, SUSPECT_RATE
        )
        self.dividends = checked_dividends(dividends)
        if dividend_shape(self.dividends) not in ((), (1,)):
            raise ValueError("Heston has one asset, so give one amount for each dividend.")
        self.steps = count("steps", 40 if steps is None else steps, most=10_000)
        self.keeps_steps = steps is not None
        warn_if_percentage("variance", variance, SUSPECT_VOL, is_variance=True)
        warn_if_percentage("long_variance", long_variance, SUSPECT_VOL, is_variance=True)
        warn_if_percentage("vol_of_vol", vol_of_vol, _SUSPECT_VOL_OF_VOL)

    @property
    def assets(self) -> int:
        return 1

    @property
    def factors(self) -> int:
        return 2

    @property
    def fewest_steps(self) -> int:
        return self.steps

    def start(self) -> Float[Array, "2"]:
        return jnp.stack([jnp.zeros_like(self.variance), self.variance])

    def prices(self, state: State) -> Float[Array, "1 paths"]:
        return self.spot * jnp.exp(state[:1])

    def hidden(self, state: State) -> list[PerPath]:
        return [safe_sqrt(state[1])]

    def discount(self, time: Scalar) -> Scalar:
        return jnp.exp(-integral(self.rate, jnp.zeros_like(time), time))

    def rate_and_yields(self) -> tuple[Parameter, Parameter]:
        return self.rate, self.dividend_yield

    def step(
        self, state: State, normals: Float[Array, "2 paths"], start: Scalar, end: Scalar
    ) -> State:
        return self.after_drops(self._diffused(state, normals, start, end), start, end)

    def _diffused(self, state: State, normals: Array, start: Scalar, end: Scalar) -> State:
        log_price, variance = state
        target = self.long_variance
        length, pull, reverted, kept, horizon, carry, *moments = self._constants(start, end)
        mean = variance + (target - variance) * reverted
        unit_variance = horizon * (variance * kept + target * reverted / 2)

        # ∫ v dt is regressed on the variance's surprise. Its own equation then gives ∫ √v dB.
        with_surprise, alone = (variance * x + target * y for x, y in (moments[:2], moments[2:]))
        slope = with_surprise / jnp.maximum(unit_variance, 1e-18) * length
        rise = self.vol_of_vol * length * slope
        loading = self.correlation * (1 + pull * slope) - self.correlation**2 * rise / 2

        # The surprise is kept per unit of vol_of_vol, which may then be zero.
        surprise, growth = _surprise(mean, unit_variance, self.vol_of_vol, normals[1], loading)
        shock = self.vol_of_vol * surprise
        moved = nudged(variance, (target - variance) * reverted + shock, end)
        # The mass at zero must land there exactly, whatever the rounding.
        following = jnp.where(mean + shock <= 0, 0, jnp.maximum(moved, 0))

        integrated = target * length + (variance - target) * horizon + rise * surprise
        # What the regression leaves is small on a short step, and nearly normal on a long one.
        left = length * (alone - slope * with_surprise)
        left *= (self.correlation * pull - self.vol_of_vol * length / 2) ** 2
        own = (1 - self.correlation**2) * jnp.maximum(integrated, 0) + jnp.maximum(left, 0)
        # This drift keeps the discounted price a martingale, however long the step.
        drift = carry - growth - own / 2
        noise = loading * surprise + safe_sqrt(own) * normals[0]
        # Added on its own, a tiny drift would round the same way at every step.
        return two_rows(log_price + (drift + noise), following)

    def _constants(self, start: Scalar, end: Scalar) -> Array:
        """What a step needs that is the same on all paths. Each kernel would compile it again."""
        length = end - start
        pull = jnp.maximum(self.reversion * length, 1e-12)
        carry = integral(self.rate, start, end) - integral(self.dividend_yield, start, end)
        reverted, dtype = -jnp.expm1(-pull), pull.dtype
        kept, decay, is_short = 1 - reverted, reverted / pull, pull < _SHORT_PULL
        # As one vector that ends in a division, they take one kernel. A stack would take one each.
        own = (length, pull, reverted, kept, length * decay, carry)
        places, before = np.eye(len(own) + 4, dtype=dtype), ((0, 0), (len(own), 0))
        mixes, series = (np.pad(table, before).astype(dtype) for table in (_MIXES, _SERIES))
        closed = mixes[0] + mixes[1] * kept + (mixes[2] + mixes[3] * kept) * decay
        above = jnp.where(is_short, polynomial(series, pull), closed)
        below = jnp.where(np.pad(_IS_OVER_SQUARE, before[1]), pull**2, pull)
        below = jnp.where(is_short | (np.arange(len(places)) < len(own)), 1, below)
        return sum((x * place for x, place in zip(own, places, strict=False)), above) / below

    def rising_normals(self) -> Array:
        """The direction in which a step's normals raise the price most."""
        rho = self.correlation
        return jnp.pad(jnp.stack([safe_sqrt(1 - rho**2), rho]), (0, self.factors - 2))


def _surprise(
    mean: PerPath, unit_variance: PerPath, vol_of_vol: Array, normal: PerPath, loading: PerPath
) -> tuple[PerPath, PerPath]:
    """(next variance - mean) / vol_of_vol, with mean zero and variance `unit_variance`; and the log
    of the mean of exp(loading × that)."""
    mean = jnp.maximum(mean, 1e-12)
    ratio = vol_of_vol**2 * unit_variance / mean**2
    low, high = _BLEND

    # Away from zero: a multiple of a squared, shifted normal.
    room = 2 - jnp.minimum(ratio, high)
    scale = safe_sqrt(unit_variance / (room + jnp.sqrt(2 * room)))
    skew = jnp.minimum(vol_of_vol * scale / mean, 10)
    scale /= 1 + skew**2
    quadratic = scale * (2 * normal + skew * (normal**2 - 1))
    bend = jnp.minimum(2 * loading * scale * skew, _STEEPEST)
    growth = 2 * (loading * scale) ** 2 / (1 - bend) - (bend + jnp.log1p(-bend)) / 2

    # Near zero: a mass at zero and an exponential tail.
    alive, unit = 2 / (jnp.maximum(ratio, low) + 1), mean / jnp.maximum(vol_of_vol, 1e-12)
    tail = jnp.maximum(jax.lax.erfc(normal * 0.5**0.5) / 2, 1e-30)
    exponential = unit * (jnp.maximum(jnp.log(alive / tail), 0) / alive - 1)
    bend = jnp.clip(loading * unit / alive, -1e4, _STEEPEST)
    near = jnp.log1p(alive * bend / (1 - bend)) - alive * bend

    weight = jnp.clip((ratio - low) / (high - low), 0, 1)
    blends = ((quadratic, exponential), (growth, near))
    surprise, growth = (jnp.where(weight > 0, x + weight * (y - x), x) for x, y in blends)
    return surprise, growth
