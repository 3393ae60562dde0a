"""An option and its model as the engines see them: one flat record."""

import dataclasses
import functools
from typing import Any, Literal, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopt_amer.contracts.exercise import American, Bermudan, European
from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import is_put_or_call
from jaxopt_amer.contracts.statistics import OnlyAsset
from jaxopt_amer.models.base import check_types
from jaxopt_amer.models.black_scholes import BlackScholes
from jaxopt_amer.models.schedules import (
    INSTANT,
    CashDividends,
    Parameter,
    PiecewiseConstant,
    integral,
    value_at,
)
from jaxopt_amer.support.cautions import warn_if_dividends_are_days

Style = Literal["american", "bermudan", "european"]
BERMUDAN_DATES = "Bermudan dates"
LATER_START = "a later first exercise date"
USE_BRACKET = "Use bracket(option, model, key=key), which bounds the price by simulation."
_USE_OTHERS = "Use price with no engine if there is one factor, and otherwise bracket."


class Contract(eqx.Module):
    """A put (`sign` -1) or a call (+1) on one asset. A book gives each number an axis of rows."""

    sign: Array
    spot: Array
    strike: Array
    maturity: Array
    rate: Parameter
    dividend_yield: Parameter
    vol: Parameter
    style: Style = eqx.field(static=True, default="american")
    dividends: CashDividends | None = None
    dates: Float[Array, " dates"] | None = None
    start: Array | None = None

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def parameters(self) -> tuple[Parameter, Parameter, Parameter]:
        return self.rate, self.dividend_yield, self.vol

    def features(self) -> list[str]:
        """What sets this contract apart from a plain American or European option."""
        present = {
            BERMUDAN_DATES: self.style == "bermudan",
            LATER_START: self.start is not None,
            "cash dividends": self.dividends is not None,
            "piecewise-constant parameters": any(
                isinstance(parameter, PiecewiseConstant) for parameter in self.parameters
            ),
        }
        return [name for name, is_present in present.items() if is_present]

    def today(self) -> tuple[Array, Array, Array]:
        """The rate, the yield and the vol that hold now."""
        rate, dividend_yield, vol = (value_at(p, jnp.zeros(())) for p in self.parameters)
        return rate, dividend_yield, vol

    def totals(self) -> tuple[Array, Array, Array]:
        """The rate, the yield and the variance, each summed over the option's life."""
        life = (jnp.zeros_like(self.maturity), self.maturity)
        variance = integral(self.vol, *life, power=2)
        return integral(self.rate, *life), integral(self.dividend_yield, *life), variance

    def legs(self) -> tuple[Array, Array]:
        """Today's values of the share and of the strike, both delivered at maturity."""
        interest, dividends, _ = self.totals()
        return self.spot * jnp.exp(-dividends), self.strike * jnp.exp(-interest)

    def payoff(self, spot: Array) -> Array:
        return jnp.maximum(self.sign * (spot - self.strike), 0)

    def decay(self, price: Array, delta: Array, gamma: Array) -> Array:
        """Theta by the pricing equation, which holds whatever dates and dividends lie ahead."""
        rate, dividend_yield, vol = self.today()
        # Time passes only after today's dividend has left the price.
        paid = 0 if self.dividends is None else self.dividends.paid(0, INSTANT)
        spot = jnp.maximum(self.spot - paid, 0)
        diffusion = vol**2 / 2 * spot * (spot * gamma)
        return rate * price - (rate - dividend_yield) * spot * delta - diffusion

    def exercisable_today(self) -> Bool[Array, "..."]:
        if self.style == "american":
            return jnp.asarray(True) if self.start is None else self.start <= 0
        return (self.maturity if self.dates is None else self.dates[0]) <= 0

    def as_put(self) -> "PlainPut":
        """The put of equal value. A call swaps spot with strike, and rate with yield."""
        rate, dividend_yield, vol = self.today()
        is_put = self.sign < 0
        return PlainPut(
            spot=jnp.where(is_put, self.spot, self.strike),
            strike=jnp.where(is_put, self.strike, self.spot),
            maturity=self.maturity,
            rate=jnp.where(is_put, rate, dividend_yield),
            dividend_yield=jnp.where(is_put, dividend_yield, rate),
            vol=vol,
        )

    def guard(self, value: Array) -> Array:
        """`value`, or NaN where an input is. A maximum or a mask could otherwise hide that."""
        if self.spot.ndim:
            broken = [jnp.isnan(leaf) for leaf in jax.tree.leaves(self)]
        else:
            broken = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self)]
        # A product, unlike a selection, carries the NaN into derivatives too.
        return value * jnp.where(functools.reduce(jnp.logical_or, broken), jnp.nan, 1)


class PlainPut(eqx.Module):
    """An American put with constant parameters."""

    spot: Array
    strike: Array
    maturity: Array
    rate: Array
    dividend_yield: Array
    vol: Array


def has_two_boundaries(sign: Any, rate: Any, dividend_yield: Any) -> Any:
    """Whether exercise pays only in a band of prices. Works on NumPy and JAX arrays."""
    return (rate < 0) & (dividend_yield < 0) & (sign * (dividend_yield - rate) > 0)


def is_vanilla(option: Any, model: Any) -> bool:
    return isinstance(option, Option) and _beyond_vanilla(option, model) is None


def _beyond_vanilla(option: Option, model: Any) -> str | None:
    # A subclass may change the dynamics, which the engines would then ignore.
    if type(model) is not BlackScholes:
        return f"need a BlackScholes model, but got {type(model).__name__}"
    if model.assets != 1:
        return f"take one asset, but the model has {model.assets}"
    if not is_put_or_call(option.payoff) or type(option.payoff.on) is not OnlyAsset:
        return "take a Put or a Call with no `on`"
    if model.quanto is not None:
        return "take no quanto"
    if option.rights > 1:
        return "take one right"
    return (
        None
        if isinstance(model.dividends, CashDividends | None)
        else "take no ProportionalDividends"
    )


def contract_of(option: Option, model: Any) -> Contract:
    """The record for a put or a call on one Black-Scholes asset. Anything else is refused."""
    check_types(option, model, f"the one-asset engines take an Option. {_USE_OTHERS}")
    if reason := _beyond_vanilla(option, model):
        raise ValueError(f"The one-asset engines {reason}. {_USE_OTHERS}")
    payoff, exercise = cast(Any, option.payoff), option.exercise
    if model.dividends is not None:
        warn_if_dividends_are_days(model.dividends.times, exercise.maturity)
    return Contract(
        # A NumPy sign stays concrete under `jit`, which helps to choose the engine.
        sign=np.asarray(payoff.sign, model.spot.dtype),  # pyright: ignore[reportArgumentType]
        spot=_for_one_asset(model.spot),  # pyright: ignore[reportArgumentType]
        strike=payoff.strike,
        maturity=exercise.maturity,
        rate=_for_one_asset(model.rate),
        dividend_yield=_for_one_asset(model.dividend_yield),
        vol=_for_one_asset(model.vol),
        style=_style(exercise),
        dividends=jax.tree.map(jnp.ravel, model.dividends),
        dates=exercise.exercise_times() if isinstance(exercise, Bermudan) else None,
        start=exercise.start if isinstance(exercise, American) else None,
    )


def _style(exercise: Any) -> Style:
    if isinstance(exercise, American):
        return "american"
    if isinstance(exercise, Bermudan):
        return "bermudan"
    if isinstance(exercise, European):
        return "european"
    raise ValueError(f"The engines do not know a {type(exercise).__name__}. {USE_BRACKET}")


def _for_one_asset(parameter: Parameter) -> Parameter:
    if isinstance(parameter, PiecewiseConstant):
        return jax.tree.map(jnp.ravel, parameter)
    return parameter.reshape(()) if parameter.ndim else parameter
