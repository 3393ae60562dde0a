"""What the simulator asks of a model."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.option import Option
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

    @abc.abstractmethod
    def start(self) -> Float[Array, " state"]:
        """Today's state."""

    @abc.abstractmethod
    def step(self, state: State, normals: StepNormals, start: Scalar, end: Scalar) -> State:
        """The state at time `end`, given that at `start` and independent standard normals."""

    @abc.abstractmethod
    def discount(self, time: Scalar) -> Scalar:
        """Today's value of one unit paid at `time`."""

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
        return jnp.zeros(0)

    def without_drops(self) -> Self:
        return self

    def after_drops(self, state: State, start: Scalar, end: Scalar) -> State:
        """The state after the drops that fall after `start` and up to `end`."""
        return state

    def prepared(self) -> Self:
        """The same model with any costly constants worked out, ahead of many steps."""
        return self


def check_types(option: Option, model: Model) -> None:
    """Raises unless the two are an option and a model, in that order."""
    if not isinstance(option, Option):
        raise ValueError(f"option must be an Option(payoff, exercise), but got {option!r}.")
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model such as BlackScholes(...), but got {model!r}.")
