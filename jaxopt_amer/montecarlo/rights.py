"""The states of a contract, and the moves between them.

A state is the number of rights left, 1 to `count`, and the number of dates still to wait, below
`waits`. An array by state has those two axes before the paths. With one right it has neither.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxopt_amer.contracts.option import Option
from jaxopt_amer.contracts.spacing import dates_blocked
from jaxopt_amer.montecarlo.grid import Grid
from jaxopt_amer.support.shapes import PerPath

ByState = Float[Array, "*states paths"]
ByRights = Float[Array, "*rights paths"]
Choices = Bool[Array, "*rights paths"]


class Rights(eqx.Module):
    count: int = eqx.field(static=True, default=1)
    waits: int = eqx.field(static=True, default=1)
    blocked: Int[Array, " dates"] | None = None
    """How many of the following dates an exercise rules out. None if there is no wait."""
    room: Int[Array, " dates"] | None = None
    """How many rights could still be used after each date. None if they may lapse."""

    @staticmethod
    def of(option: Option, grid: Grid) -> "Rights":
        dates = jnp.arange(grid.last + 1)
        is_open = dates >= grid.first_exercise
        blocked = dates_blocked(grid.times, option.wait) * is_open if option.waits > 1 else None
        room = None
        if option.payoff.is_signed:
            following = dates + 1 + (0 if blocked is None else blocked)

            def earlier(done: Any, room: Array) -> Array:
                date = grid.last - done
                return room.at[date].set(is_open[date] + room[following[date]])

            room = jax.lax.fori_loop(0, len(dates), earlier, jnp.zeros(len(dates) + 1, int))[1:]
        count = min(option.rights, grid.last - grid.first_exercise + 1)
        return Rights(count, option.waits if count > 1 else 1, blocked, room)

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.count == 1 else (self.count, self.waits)

    def require_shape(self, fitted: tuple[int, ...]) -> None:
        if fitted != self.shape:
            raise ValueError(
                f"The fit was made for {(*fitted, 1)[0]:,} rights or another wait, but the option "
                f"has {self.count:,}. Fit it again on this contract."
            )

    def fit_in(self, grid: Grid) -> Array | bool:
        """Whether traced times have left these states enough, and the rights room to be used."""
        if self.blocked is None or self.count == 1:
            return True
        fits = (self.blocked < self.waits).all()
        if self.room is None:
            return fits
        return fits & (
            self.count <= 1 + self.room[grid.first_exercise + self.wait(grid.first_exercise)]
        )

    def wait(self, date: Any) -> Array | int:
        return 0 if self.blocked is None or self.count == 1 else self.blocked[date]

    def are_due(self, date: Any, left: Array | None = None) -> Array | bool:
        """Whether waiting would leave a right that must be used without a date. By default, for
        each number of rights `left`."""
        if self.room is None:
            return False
        every = jnp.arange(1, self.count + 1)[:, None] if self.count > 1 else 1
        return (every if left is None else left) > self.room[date]

    def prices(self, date: Any, held: ByState) -> ByRights:
        """What a right must pay to be worth using, given the value `held` in each next state."""
        return held if self.count == 1 else held[:, 0] - self._after_use(date, held)

    def values(self, date: Any, paid: PerPath, held: ByState, uses: Choices | bool) -> ByState:
        """The value in each state, where a free holder of each number of rights `uses` one."""
        if self.count == 1:
            return jnp.where(uses, paid, held)
        free = jnp.where(uses, paid + self._after_use(date, held), held[:, 0])
        return jnp.concatenate([free[:, None], held[:, :-1]], axis=1)

    def best_ways(self, date: Any, so_far: ByState, paid: PerPath) -> tuple[ByState, PerPath]:
        """The most that any choices could have earned on the way into each next state, and on the
        way to using the last right now. `paid` is -inf where no right may be used."""
        if self.count == 1:
            return so_far, so_far + paid
        used, never = so_far[:, 0] + paid, jnp.full_like(so_far[:, :1], -jnp.inf)
        waited = jnp.concatenate([so_far[:, 1:], never], axis=1).at[:, 0].max(so_far[:, 0])
        fewer = jnp.concatenate([used[1:, None], never[:1]])
        lands = jnp.arange(self.waits)[:, None] == self.wait(date)
        return jnp.maximum(waited, jnp.where(lands, fewer, -jnp.inf)), used[0]

    def at_start(self, zero: PerPath) -> ByState:
        """Zero in today's state, and -inf in the others."""
        if self.count == 1:
            return zero
        return jnp.full((*self.shape, len(zero)), -jnp.inf, zero.dtype).at[-1, 0].set(0)

    def own(self, array: Array, left: Array, waiting: Array | None = None) -> Array:
        """Each path's entry of an array by rights or by state, unless it is the same for all."""
        if jnp.ndim(array) < 2:
            return array
        row = left - 1 if waiting is None else (left - 1) * self.waits + waiting
        return jnp.take_along_axis(array.reshape(-1, len(left)), row.clip(0)[None], axis=0)[0]

    def _after_use(self, date: Any, held: ByState) -> ByRights:
        return jnp.concatenate([jnp.zeros_like(held[:1, 0]), held[:-1, self.wait(date)]])
