"""What the simulator asks of a model."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.statistics import Outlook

State = Float[Array, "state paths"]
Time = Float[Array, ""]


# From these sizes on, a percentage is the likelier reading.
SUSPECT_VOL = 4.0
SUSPECT_RATE = 1.0


class Shifts(NamedTuple):
    """Amounts added to a model's inputs. Sensitivities are derivatives in these, at zero."""

    spot: Array
    vol: Array
    rate: Array
    correlation: Array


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

    @property
    def fewest_steps(self) -> int:
        """The fewest steps over an option's life that `step` needs to be accurate."""
        return 1

    def outlook(self, state: State, start: Time, end: Time) -> Outlook | None:
        """Roughly where each log price will be at `end`, if that is cheap to say."""
        return None

    def shifts(self) -> Shifts:
        """Zero shifts, in the shapes that `shifted` takes."""
        raise ValueError(
            f"A {type(self).__name__} model names no spot, vol, rate and correlation to move. "
            "Use jax.grad of lower_bound for derivatives in its own parameters."
        )

    def shifted(self, shifts: Shifts) -> Self:
        raise NotImplementedError("A model that defines shifts must define shifted.")

    def on_edge(self) -> Array:
        """Whether the correlation is singular, so that it cannot move both ways."""
        return jnp.asarray(False)

    def breaks(self) -> Float[Array, " breaks"]:
        """Times that no step may straddle, such as dividend dates."""
        return jnp.zeros(0)

    def prepared(self) -> Self:
        """The same model with any costly constants worked out, ahead of many steps."""
        return self
