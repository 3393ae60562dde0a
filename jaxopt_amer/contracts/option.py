"""A payoff, its exercise schedule, and who may exercise how often."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxopt_amer.contracts.exercise import MOST_DATES, American, Bermudan, Exercise
from jaxopt_amer.contracts.payoffs import Payoff, as_payoff
from jaxopt_amer.contracts.spacing import dates_blocked, even_fixings, fixings_within, most_uses
from jaxopt_amer.support.cautions import warn, warn_if_unused
from jaxopt_amer.support.construction import quickly_built
from jaxopt_amer.support.formatting import Readable
from jaxopt_amer.support.inputs import NON_NEGATIVE, Numbers, choice, count, real, switch
from jaxopt_amer.support.shapes import Scalar
from jaxopt_amer.support.tracing import known


@quickly_built
class Option(Readable):
    """The right to receive `payoff`, at a time that `exercise` allows.

    Args:
        payoff: a `Put`, a `Call`, a `Reward`, or any JAX function from a vector of prices to an
            amount.
        exercise: a `European`, `Bermudan` or `American` schedule.
        convex: vouches that your own payoff is convex in the prices. An American option's upper
            bound then holds for exercise at any time. Built-in payoffs know this of themselves.
        exercised_by: the "holder" makes the price as large as possible, and the "issuer" as small.
            The default is the holder, but for a `CallableNote`.
        rights: how often the payoff may be taken, at most once a date. A payoff's rights may lapse,
            and a `Reward`'s must all be used.
        wait: the least time between two exercises, in years.
        least_rights: how many of a `Reward`'s rights must be used, if not all, as in take-or-pay.

    Examples:
        >>> put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
        >>> swing = ja.Option(ja.Call(strike=20), ja.Bermudan(maturity=1, dates=52), rights=10)
    """

    payoff: Payoff
    exercise: Exercise
    convex: bool = eqx.field(static=True, default=False)
    exercised_by: str = eqx.field(static=True, default="holder")
    rights: int = eqx.field(static=True, default=1)
    wait: Scalar | None = None
    waits: int = eqx.field(static=True, default=1, repr=False)
    """One more than the most dates that a wait rules out."""
    watches_between: int = eqx.field(static=True, default=0, repr=False)
    """The most of the payoff's watches that fall between two dates."""
    least_rights: int | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        payoff: Callable[[Array], Array],
        exercise: Exercise,
        *,
        convex: bool = False,
        exercised_by: Literal["holder", "issuer"] | None = None,
        rights: int = 1,
        wait: Numbers | None = None,
        least_rights: int | None = None,
    ) -> None:
        self.payoff = as_payoff(payoff)
        if not isinstance(exercise, Exercise):
            raise ValueError(
                "exercise must be a European, Bermudan or American schedule, such as "
                f"American(maturity=1.0), but got {exercise!r}."
            )
        self.exercise = exercise
        self.convex = switch("convex", convex)
        party = self.payoff.usual_party if exercised_by is None else exercised_by
        self.exercised_by = choice("exercised_by", party, ["holder", "issuer"])
        self.rights = count("rights", rights)
        self.wait = None if wait is None else real("wait", wait, NON_NEGATIVE)
        _check_terms(self.payoff, exercise, self.convex, self.exercised_by, self.rights)
        # Binding a module's method costs as much as all the rest.
        type(self.payoff).check_schedule(self.payoff, exercise, self.rights)
        self.least_rights = (
            None if least_rights is None else _least(least_rights, self.payoff, self.rights)
        )
        needed = self.rights * self.payoff.is_signed if least_rights is None else least_rights
        self.waits = _waits(exercise, self.rights, needed, wait)
        self.watches_between = _watches_between(exercise, self.payoff.on.watch_count)

    @property
    def maturity(self) -> Scalar:
        return self.exercise.maturity

    @property
    def sign(self) -> int:
        """What the price is multiplied by to give the amount that exercise maximises."""
        return 1 if self.exercised_by == "holder" else -1


def _check_terms(payoff: Payoff, exercise: Exercise, convex: bool, party: str, rights: int) -> None:
    if convex and (payoff.on.remembers or payoff.is_signed):
        raise ValueError(
            "convex = True is for a payoff of the present prices that can lapse, but this one "
            f"{'cannot lapse' if payoff.is_signed else 'depends on the path'}. Leave it out."
        )
    if party == "issuer" and not payoff.is_signed:
        raise ValueError(
            'exercised_by = "issuer" needs a Reward: an issuer would let this payoff lapse, and '
            "pay nothing. Write it as Reward(lambda prices, time: ...)."
        )
    if isinstance(exercise, American) and (rights > 1 or payoff.has_flow):
        raise ValueError(
            f"An American option cannot have {'a flow' if payoff.has_flow else 'several rights'}, "
            "as its price would depend on the grid. Give the dates as a Bermudan schedule."
        )


def _least(least: int, payoff: Payoff, rights: int) -> int:
    if rights == 1 or not payoff.is_signed:
        raise ValueError(
            "least_rights needs several rights to a Reward, since being made to take a put or a "
            "call costs nothing. Write it as Reward(lambda prices, time: prices[0] - strike)."
        )
    return count("least_rights", least, least=0, most=rights)


def _waits(exercise: Exercise, rights: int, needed: int, wait: Numbers | None) -> int:
    length = np.zeros(()) if wait is None else known(wait)
    if rights == 1:
        warn_if_unused("there is one right", wait=wait if length else None)
        return 1
    dates = exercise.size if isinstance(exercise, Bermudan) else 1
    times = exercise.known_times()
    is_known = times is not None and length is not None
    room = most_uses(times, float(length)) if is_known else dates  # pyright: ignore[reportArgumentType]
    if needed > room:
        name = "rights" if needed == rights else "least_rights"
        raise ValueError(
            f"{name} = {needed:,} must all be used, but the schedule has room for {room:,}. "
            "Give fewer rights, more dates or a shorter wait."
        )
    if room == 1 < dates:
        warn(f"wait = {length:g} is in years, and so long that only one right can be used.")
    if is_known:
        return 1 + int(dates_blocked(times, length).max())
    return 1 if wait is None else min(dates, MOST_DATES)


def _watches_between(exercise: Exercise, watches: int) -> int:
    if not watches:
        return 0
    times = exercise.known_times()
    if times is None:
        return watches
    return int(fixings_within(even_fixings(times[-1], watches), np.append([0.0], times))[1].max())
