"""What the simulator asks of a model."""

import abc
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

State = Float[Array, "state paths"]
Time = Float[Array, ""]


class Model(eqx.Module):
    """Risk-neutral dynamics, stepped for many paths at once. Paths lie along the last axis.

    A subclass gives `start`, `step` and `discount`. By default the state is the vector of prices,
    and a step takes one normal for each of them.
    """

    @abc.abstractmethod
    def start(self) -> Float[Array, " state"]:
        """Today's state."""

    @abc.abstractmethod
    def step(
        self, state: State, normals: Float[Array, "factors paths"], start: Time, end: Time
    ) -> State:
        """The state at time `end`, given that at `start` and independent standard normals."""

    @abc.abstractmethod
    def discount(self, time: Time) -> Float[Array, ""]:
        """Today's value of one unit paid at `time`."""

    def prices(self, state: State) -> Float[Array, "assets paths"]:
        """The prices that a payoff sees."""
        return state

    def hidden(self, state: State) -> list[Float[Array, " paths"]]:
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
    def exchangeable(self) -> bool:
        """Whether the assets are known to differ in nothing but their prices."""
        return False

    def breaks(self) -> Float[Array, " breaks"]:
        """Times that no step may straddle, such as dividend dates."""
        return jnp.zeros(0)

    def prepared(self) -> Self:
        """The same model with any costly constants worked out, ahead of many steps."""
        return self
