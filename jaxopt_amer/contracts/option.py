"""A payoff and its exercise schedule."""

from collections.abc import Callable

from jaxtyping import Array

from jaxopt_amer.contracts.exercise import Exercise
from jaxopt_amer.contracts.payoffs import Payoff, as_payoff
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.shapes import Scalar


class Option(Readable):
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
    def maturity(self) -> Scalar:
        return self.exercise.maturity
