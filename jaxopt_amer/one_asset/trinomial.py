"""Books with cash dividends: explicit steps, taken for many options at once.

Each stretch between two dividends has its own nodes, at fixed ratios to the forward price, and
holds values discounted to today. Two such lattices are extrapolated. Options lie along the last
axis, and no option's numbers depend on its neighbours.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.one_asset.contract import Contract
from jaxopt_amer.one_asset.engine import Engine, Greeks

Values = Float[Array, "nodes options"]

# The nodes reach this many standard deviations each way.
_REACH = 4.2
# The chance of a step to each neighbour, at most. Nearer one half, the nodes' noise would not die.
_BRANCH = 0.4
# Beyond these the lattice is too coarse: see `is_beyond`.
_MOST_PAID, _MOST_DEVIATION, _MOST_DRIFT = 0.4, 2.0, 3.0
# A search for a vol goes further, where the nodes must still be finite.
_WIDEST = 12.0


class Stretch(NamedTuple):
    """The time from one dividend to the next. `level` is today's value of the forward over it."""

    start: Array
    end: Array
    dividend: Array
    """Paid at the end."""
    level: Array
    horizon: Array
    """The nodes span the moves of this much time."""


class Trinomial(Engine):
    """For `price_book` alone: dividends in order, then zeros. It has no reverse-mode derivative."""

    half: int = eqx.field(static=True, default=36)
    """The coarser lattice's nodes on each side of the forward."""
    elementwise: ClassVar[bool] = True
    rows_at_once: ClassVar[int] = 32

    def value(self, contract: Contract) -> Array:
        held, payoff = self._held(contract)[0], contract.payoff(contract.spot)
        return jnp.maximum(held, payoff if contract.style == "american" else 0)

    def greeks(self, contract: Contract) -> Greeks:
        def held(shifts: Array) -> Array:
            rate, dividend_yield, vol = shifts + jnp.stack(contract.parameters)  # pyright: ignore[reportArgumentType]
            return self._held(contract.replace(rate=rate, dividend_yield=dividend_yield, vol=vol))

        zero, moves = jnp.zeros((3, 1)), jnp.eye(3)[..., None]
        found, slopes = jax.vmap(lambda x: jax.jvp(held, (zero,), (x,)), 0, (None, 0))(moves)
        rho, dividend_rho, vega = slopes[:, 0]
        theta = jax.vmap(Contract.decay)(contract, *found)
        waiting = Greeks(found[0], found[1], found[2], vega, theta, rho, dividend_rho)
        floor = contract.payoff(contract.spot) * (contract.style == "american")
        stopped = (floor, contract.sign * (floor > 0), 0, 0, 0, 0, 0)
        return Greeks(
            *(jnp.where(found[0] <= floor, *x) for x in zip(stopped, waiting, strict=True))
        )

    def _held(self, contract: Contract) -> Float[Array, "3 options"]:
        """The value of waiting today, its delta and its gamma."""
        coarse, fine = (_roll_back(contract, self.half, refinement) for refinement in (1, 2))
        return fine + (fine - coarse) / 3


def is_beyond(contract: Any) -> Any:
    """Where the dividends, the vol or the drift are too large. Works on NumPy arrays."""
    carry = (contract.rate - contract.dividend_yield)[:, None]
    paid = (contract.dividends.amounts * np.exp(-carry * contract.dividends.times)).sum(axis=1)
    deviation = contract.vol * np.sqrt(contract.maturity)
    drift = np.abs(carry[:, 0]) * contract.maturity
    is_wild = (deviation > _MOST_DEVIATION) | (drift > _MOST_DRIFT * deviation)
    return (paid > _MOST_PAID * contract.spot) | is_wild


def _stretches(contract: Any) -> Stretch:
    """Each field has shape (dividends + 1, options). Those past an option's last are empty."""
    maturity, amounts = contract.maturity, jnp.pad(contract.dividends.amounts.T, ((0, 1), (0, 0)))
    ends = jnp.where(amounts > 0, jnp.pad(contract.dividends.times.T, ((0, 1), (0, 0))), maturity)
    carry = jax.lax.stop_gradient(contract.rate - contract.dividend_yield)
    worth = amounts * jnp.exp(-carry * ends)
    earlier = jnp.tri(len(ends), k=-1, dtype=ends.dtype)
    # Early stretches need fewer standard deviations of the whole life, so their nodes lie closer.
    horizon = jnp.sqrt(jnp.maximum(ends, maturity / 400) * maturity)
    starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
    return Stretch(starts, ends, amounts, contract.spot - earlier @ worth, horizon)


def _roll_back(contract: Any, half: int, refinement: int) -> Float[Array, "3 options"]:
    stretches, middle = _stretches(contract), half * refinement
    places = np.arange(-middle, middle + 1.0)[:, None]
    vol = jnp.minimum(contract.vol, _WIDEST / jnp.sqrt(contract.maturity))
    least = float(jnp.finfo(vol.dtype).eps) ** 0.25
    steps_in_horizon = (half / _REACH) ** 2 / (2 * _BRANCH)

    def one_stretch(done: Array, later: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
        own = Stretch(*(field[last - done] for field in stretches))
        # Dividends lower the forward but not the spread around it, so the ratios fan out.
        deviation = jnp.maximum(vol * jnp.sqrt(own.horizon), least)
        deviation = jnp.minimum(deviation * contract.spot / own.level, _WIDEST)
        gap = jax.lax.stop_gradient(deviation * _REACH / middle)
        ratios = jnp.exp(places * gap)
        growth = jnp.exp((contract.rate - contract.dividend_yield) * own.end)
        spots, (values, next_gap, next_level) = ratios * (own.level * growth), later
        dropped = jnp.maximum(spots - own.dividend, 0) / (next_level * growth)
        held = jnp.where(own.dividend > 0, _interpolated(values, next_gap, dropped), 0)
        # A kink is rounded off only as far as there is time left for it to spread.
        rounding = jnp.minimum(vol**2 * own.end / gap**2, 1)
        gains = jnp.exp(-contract.rate * own.end) * contract.sign * (spots - contract.strike)
        payoff = _rounded_maximum(jnp.zeros_like(gains), gains, rounding)
        if contract.style == "american":
            values = jnp.where(own.dividend > 0, _rounded_maximum(held, payoff, rounding), payoff)
        else:
            values = jnp.where(own.dividend > 0, held, payoff)
        pairs = jnp.ceil(steps_in_horizon / 2 * (own.end - own.start) / own.horizon)
        values = _diffused(contract, own, vol, gap, ratios, values, pairs * refinement**2)
        return values, gap, own.level

    last = (stretches.dividend > 0).sum(axis=0).max()
    start = (jnp.zeros((len(places), len(vol))), jnp.ones_like(vol), contract.spot)
    values, gap, _ = jax.lax.fori_loop(0, last + 1, one_stretch, start)
    below, centre, above = values[middle - 1 : middle + 2]
    down, up = -contract.spot * jnp.expm1(-gap), contract.spot * jnp.expm1(gap)
    left, right = (centre - below) / down, (above - centre) / up
    bend = (right - left) / (down + up)
    return jnp.stack([centre, left + bend * down, 2 * bend])


def _diffused(
    contract: Any,
    own: Stretch,
    vol: Array,
    gap: Array,
    ratios: Values,
    values: Values,
    pairs: Array,
) -> Values:
    """The values at the stretch's start, after so many `pairs` of steps for each option."""
    length = (own.end - own.start) / jnp.maximum(2 * pairs, 1)
    # These weights leave a value that is linear in the price alone, as the end nodes are left.
    shared = vol**2 * length / (2 * jnp.sinh(gap))
    down, up = -shared / jnp.expm1(-gap), shared / jnp.expm1(gap)
    inner = ratios[1:-1]

    def step(index: Array, values: Values) -> Values:
        is_running = index < 2 * pairs
        time = own.end - (index + 1) * length
        terms = jnp.stack([down * is_running, up * is_running])
        centre = values[1:-1]
        moved = centre + terms[0] * (values[:-2] - centre) + terms[1] * (values[2:] - centre)
        if contract.style == "american":
            # Today's exercise is settled after the extrapolation.
            is_open = is_running & ((own.start > 0) | (index + 1 < 2 * pairs))
            asset = contract.sign * own.level * jnp.exp(-contract.dividend_yield * time)
            cash = contract.sign * contract.strike * jnp.exp(-contract.rate * time)
            moved = jnp.maximum(moved, asset * inner - jnp.where(is_open, cash, jnp.inf))
        return jnp.concatenate([values[:1], moved, values[-1:]])

    return jax.lax.fori_loop(0, 2 * pairs.max().astype(int), step, values)


def _interpolated(values: Values, gap: Array, ratios: Values) -> Values:
    """Cubic in the ratio between the nodes, and linear beyond them."""
    middle = len(values) // 2
    place = jnp.log(jax.lax.stop_gradient(ratios)) / gap
    cell = jnp.clip(jnp.floor(place), 1 - middle, middle - 2)
    rows = cell.astype(jnp.int32) + middle
    nearby = [jnp.take_along_axis(values, rows + k, 0, mode="clip") for k in (0, 1, -1, 2)]
    nodes, at = [jnp.expm1(k * gap) for k in (0, 1, -1, 2)], ratios * jnp.exp(-cell * gap) - 1
    total, is_inside = nearby[0], jnp.abs(place) < middle
    for order in (1, 2, 3):
        nearby = [
            (nearby[k + 1] - nearby[k])
            * (at - nodes[order - 1])
            * (1 / (nodes[k + order] - nodes[k]))
            for k in range(4 - order)
        ]
        total += jnp.where(is_inside | (order == 1), nearby[0], 0)
    return total


def _rounded_maximum(first: Values, second: Values, weight: Array) -> Values:
    """The maximum, amended at the two nodes around a crossing so that its integral is right.

    Otherwise the error would depend on where the kink falls, and could not be extrapolated.
    """
    lead = first - second
    padded, total = jnp.concatenate([lead[:1], lead, lead[-1:]]), jnp.maximum(first, second)
    for other in (padded[:-2], padded[2:]):
        crosses = (lead > 0) != (other > 0)
        jump = jnp.where(crosses, jnp.abs(lead - other), 1)
        nearness = jnp.abs(other) / jump
        total += jnp.where(crosses, weight * jump * nearness * (2 * nearness**2 - 1) / 12, 0)
    return total
