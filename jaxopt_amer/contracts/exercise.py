"""When the holder may exercise. Times are in years from today."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.inputs import NON_NEGATIVE, Numbers, count, increasing, is_traced, real

MOST_DATES = 10_000


class Exercise(eqx.Module):
    """An exercise schedule."""

    maturity: Float[Array, ""]


class European(Exercise):
    """Exercise at `maturity` only."""

    def __init__(self, *, maturity: Numbers) -> None:
        self.maturity = real("maturity", maturity, NON_NEGATIVE)


class American(Exercise):
    """Exercise at any time up to `maturity`."""

    def __init__(self, *, maturity: Numbers) -> None:
        self.maturity = real("maturity", maturity, NON_NEGATIVE)


class Bermudan(Exercise):
    """Exercise at 0, T/n, ..., T for `maturity=T, dates=n`, or at just the listed `times`."""

    times: Float[Array, " dates"] | None
    dates: int | None = eqx.field(static=True)
    starts_today: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        maturity: Numbers | None = None,
        dates: int | None = None,
        times: Numbers | None = None,
    ) -> None:
        if times is None and maturity is not None and dates is not None:
            self.maturity = real("maturity", maturity, NON_NEGATIVE)
            self.dates = count("dates", dates, most=MOST_DATES)
            self.times = None
            self.starts_today = True
        elif times is not None and maturity is None and dates is None:
            self.times = increasing("times", times)
            count("The number of times", len(self.times), most=MOST_DATES)
            self.maturity = self.times[-1]
            self.dates = None
            # Traced times are reached by a first step, which may have no length.
            known = not is_traced(times) and len(self.times) > 1
            self.starts_today = known and bool(np.asarray(times)[0] == 0)
        else:
            raise ValueError("A Bermudan schedule takes either maturity and dates, or times alone.")

    def exercise_times(self) -> Float[Array, " dates"]:
        """Every time at which exercise is allowed."""
        if self.times is None:
            assert self.dates is not None
            return even_times(self.maturity, self.dates)
        return self.times.at[-1].set(self.maturity)


def even_times(maturity: Float[Array, ""], steps: int) -> Float[Array, " dates"]:
    return maturity * np.linspace(0, 1, steps + 1, dtype=jnp.result_type(maturity))
