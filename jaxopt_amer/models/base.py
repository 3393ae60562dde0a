"""What the simulator asks of a model."""

import abc
import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.payoffs import Scene, no_bonds
from jaxopt_amer.contracts.statistics import Memory
from jaxopt_amer.models.schedules import Parameter
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.shapes import (
    PerPath,
    Prices,
    Scalar,
    State,
    StepNormals,
)


class Model(Readable):
    """Risk-neutral dynamics, stepped for many paths at once. Paths lie along the last axis.

    A subclass gives `start`, `step` and `discount`. By default the state is the vector of prices,
    and a step takes one normal for each of them.
    """

    is_continuous: ClassVar[bool] = False
    """A built-in model's word that its paths never jump as its inputs move."""

    @abc.abstractmethod
    def start(self) -> Float[Array, " state"]:
        """Today's state."""

    @abc.abstractmethod
    def step(self, state: State, normals: StepNormals, start: Scalar, end: Scalar) -> State:
        """The state at time `end`, given that at `start` and independent standard normals."""

    @abc.abstractmethod
    def discount(self, time: Scalar) -> Scalar:
        """Today's value of one unit paid at `time`."""

    def deflator(self, state: State) -> PerPath | float:
        """Where rates are random, each path's own discount as a multiple of `discount`."""
        return 1.0

    def bonds(self, state: State, maturities: Array) -> Float[Array, "maturities paths"]:
        """In a model of rates, the prices of bonds that pay 1 at later times."""
        return no_bonds(maturities)

    def rare_events(self) -> tuple[int, Scalar] | None:
        """The row of normals whose highest values make a jump, and about how often in a year."""
        return None

    def prices(self, state: State) -> Prices:
        """The prices that a payoff sees."""
        return state

    def hidden(self, state: State) -> list[PerPath]:
        """Whatever else the future depends on, such as a stochastic variance."""
        return []

    @property
    def assets(self) -> int:
        return eqx.filter_eval_shape(lambda: self.prices(self.start()[:, None])).shape[0]

    @property
    def factors(self) -> int:
        """The normals that one step takes."""
        return self.assets

    @property
    def exact(self) -> bool:
        """Whether `step` has the true law however long the step."""
        return False

    @property
    def fewest_steps(self) -> int:
        """The fewest steps over an option's life that `step` needs to be accurate."""
        return 1

    def breaks(self) -> Float[Array, " breaks"]:
        """Times that no step may straddle, such as dividend dates."""
        return self.drop_times()

    def rate_and_yields(self) -> tuple[Parameter, Parameter] | None:
        """The rate and the yields, if each price less its yield is known to earn that rate.

        That is, between drops, price · exp(∫ (yield - rate)) is a martingale.
        """
        return None

    def drop_times(self) -> Float[Array, " drops"]:
        """The times, in order, at which prices drop by a dividend. `step` includes the drops."""
        return jax.device_put(np.zeros(0))

    def without_drops(self) -> Self:
        return self

    def after_drops(self, state: State, start: Scalar, end: Scalar) -> State:
        """The state after the drops that fall after `start` and up to `end`."""
        return state

    def until(self, maturity: Scalar) -> Self:
        """The same model, told when the option ends."""
        return self

    def prepared(self) -> Self:
        """The same model with any costly constants worked out, ahead of many steps."""
        return self


def scene_of(model: Model, market: State, memory: Memory, time: Array, maturity: Scalar) -> Scene:
    spots = model.prices(jnp.asarray(model.start(), market.dtype)[:, None])
    bonds = functools.partial(model.bonds, market)
    return Scene(model.prices(market), memory, time, time >= maturity, spots, bonds)


def check_types(option: Option, model: Model) -> None:
    """Raises unless the two are an option and a model, in that order."""
    if not isinstance(option, Option):
        raise ValueError(f"option must be an Option(payoff, exercise), but got {option!r}.")
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model such as BlackScholes(...), but got {model!r}.")
