"""A payoff and its exercise schedule."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array

from jaxopt_amer.contracts.exercise import Exercise
from jaxopt_amer.contracts.payoffs import Payoff, as_payoff
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import switch
from jaxopt_amer.support.shapes import Scalar


class Option(Readable):
    """The right to receive `payoff` once, at a time that `exercise` allows.

    `payoff` is a `Put`, a `Call`, or any JAX function from a vector of prices to an amount.

    `convex=True` vouches that your own payoff is convex in the prices. An American option's upper
    bound then holds for exercise at any time. Built-in payoffs know this of themselves.
    """

    payoff: Payoff
    exercise: Exercise
    convex: bool = eqx.field(static=True, default=False)

    def __init__(
        self, payoff: Callable[[Array], Array], exercise: Exercise, *, convex: bool = False
    ) -> None:
        self.payoff = as_payoff(payoff)
        if not isinstance(exercise, Exercise):
            raise ValueError(
                "exercise must be a European, Bermudan or American schedule, such as "
                f"American(maturity=1.0), but got {exercise!r}."
            )
        self.exercise = exercise
        self.convex = switch("convex", convex)
        if self.convex and self.payoff.on.remembers:
            raise ValueError(
                "convex = True is for a payoff of the present prices, but this one depends on the "
                "path. Leave it out."
            )

    @property
    def maturity(self) -> Scalar:
        return self.exercise.maturity
