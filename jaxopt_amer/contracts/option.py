"""A payoff and its exercise schedule."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from jaxopt_amer.contracts.exercise import Exercise
from jaxopt_amer.contracts.payoffs import Payoff, as_payoff


class Option(eqx.Module):
    """The right to receive `payoff` once, at a time that `exercise` allows.

    `payoff` is a `Put`, a `Call`, or any JAX function from a vector of prices to an amount.
    """

    payoff: Payoff
    exercise: Exercise

    def __init__(self, payoff: Callable[[Array], Array], exercise: Exercise) -> None:
        self.payoff = as_payoff(payoff)
        if not isinstance(exercise, Exercise):
            raise ValueError(
                "exercise must be a European, Bermudan or American schedule, such as "
                f"American(maturity=1.0), but got {exercise!r}."
            )
        self.exercise = exercise

    @property
    def maturity(self) -> Float[Array, ""]:
        return self.exercise.maturity
