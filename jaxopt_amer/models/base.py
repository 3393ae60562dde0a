"""What the simulator asks of a model."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.statistics import Outlook
from jaxopt_amer.formatting import Readable
from jaxopt_amer.shapes import (
    PerPath,
    Prices,
    Scalar,
    State,
    StepNormals,
)


class Shifts(NamedTuple):
    """Amounts added to a model's inputs. Sensitivities are derivatives in these, at zero."""

    spot: Array
    vol: Array
    rate: Array
    correlation: Array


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
    def exchangeable(self) -> bool:
        """Whether the assets are known to differ in nothing but their prices."""
        return False

    @property
    def fewest_steps(self) -> int:
        """The fewest steps over an option's life that `step` needs to be accurate."""
        return 1

    def outlook(self, state: State, start: Scalar, end: Scalar) -> Outlook | None:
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


def check_types(option: Option, model: Model) -> None:
    """Raises unless the two are an option and a model, in that order."""
    if not isinstance(option, Option):
        raise ValueError(f"option must be an Option(payoff, exercise), but got {option!r}.")
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model such as BlackScholes(...), but got {model!r}.")
