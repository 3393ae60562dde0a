"""The mean of a function one date ahead, without bias and with little noise."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopt_amer.continuation.sobol import sobol_bits
from jaxopt_amer.contracts.tree import ByMode
from jaxopt_amer.models.abilities import rare_events
from jaxopt_amer.montecarlo.draws import Draws, normal_from_bits
from jaxopt_amer.montecarlo.problem import Problem
from jaxopt_amer.montecarlo.stepping import Shocks
from jaxopt_amer.support.inputs import count
from jaxopt_amer.support.numerics import computed_once, summed
from jaxopt_amer.support.shapes import PerPath, Scalar, State, StepNormals
from jaxopt_amer.support.tracing import frozen

# With up to so many factors, a few Sobol points give a mean with hardly any noise.
MOST_QUIET_FACTORS = 2
_SHIFT_USE = 1
_NUMBERS_AT_ONCE = 2**17
_WIDEST = 1024
_WIDENING = 1.35
# Beyond this, the squares of a slope would leave float32's range.
_FLATTEST = 1e-14


def checked_inner_draws(value: int) -> int:
    draws = count("inner_draws", value, least=2, most=2**16)
    if draws & (draws - 1):
        raise ValueError(
            f"inner_draws must be a power of two, such as {1 << draws.bit_length()}, "
            f"but got {draws}."
        )
    return draws


def mean_ahead(
    function: Callable[[State], ByMode],
    problem: Problem,
    date: Any,
    state: State,
    draws: Draws,
    inner_draws: int,
    own: Shocks | None = None,
) -> ByMode:
    """E[function(next state) | state], from `inner_draws` next states for each path.

    The draws' weights apply to the difference from a step without noise, which is small.

    Given the path's `own` step, the function's value there is taken off. The same loop finds it,
    so it is rounded alike. Otherwise a steep function would turn the difference into a drift.
    """
    inner = _InnerDraws(problem, date, state, draws, inner_draws)
    batch, paths, repeated = inner.batch, draws.paths, jnp.tile(state, inner.batch)
    own_normals = 0.0 if own is None else jnp.tile(own.regular, batch)
    own_weight = 0.0 if own is None else -inner_draws / batch

    def spare(turn: Array, sign: Array, index: Any) -> StepNormals:
        def given() -> StepNormals:
            return jnp.tile(own.spare(index), batch)  # pyright: ignore[reportOptionalMemberAccess]

        drawn = functools.partial(inner.spare, turn, index)
        return sign * (drawn() if own is None else jax.lax.cond(turn < 0, given, drawn))

    def add_pair(sums: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
        drawn, weight = inner.regular(turn)
        drawn = jnp.where(turn < 0, own_normals, drawn)
        weight = jnp.where(turn < 0, own_weight, weight)

        def add(sums: tuple[Array, Array], side: Array) -> tuple[tuple[Array, Array], None]:
            is_calm = (turn < 0) & (side < 0)
            sign = jnp.where(is_calm, 0, side).astype(np.float32)
            normals, chance = inner.with_jumps(turn, sign * drawn)
            shocks = Shocks(normals.astype(state.dtype), functools.partial(spare, turn, sign))
            # Fused into the sums, which are updated in place, the values would not be vectorised.
            values = computed_once(function(problem.advance(date, repeated, shocks)))
            calm = jnp.where(is_calm, values, sums[0])
            return (calm, sums[1] + (chance * weight).astype(state.dtype) * (values - calm)), None

        return jax.lax.scan(add, sums, jnp.array([-1, 1], np.int32))

    # Turn -1 is the step without noise, and then the path's own. So each is compiled once.
    zeros = jnp.zeros((*problem.modes.shape, batch * paths), state.dtype)
    turns = jnp.arange(-1, inner.turns, dtype=np.int32)
    calm, total = jax.lax.scan(add_pair, (zeros, zeros), turns)[0]
    excess = total.reshape(*total.shape[:-1], batch, paths).sum(axis=-2) / inner_draws
    return calm[..., :paths] + excess if own is None else excess


class _InnerDraws:
    """Weighted normals for the step from `state`: `batch` for each path at each of `turns` turns.

    They are Sobol points under a random digital shift of each path's own, so each one is exactly
    normal and independent of the path's real next step. Each serves with both signs. They are
    reflected so that the best-spread coordinate moves the contract's level.

    Most of a mean's error comes from its outermost draws. So the leading coordinates are widened,
    and weights that fade in the tails undo that.

    Where the model has rare jumps, the points serve once without any and once with some.
    """

    def __init__(self, problem: Problem, date: Any, state: State, draws: Draws, size: int) -> None:
        self._problem, self._date, self._draws = problem, date, draws
        self.rows = problem.grid.regular * problem.model.factors
        self.batch = _draws_at_once(self.rows, draws.paths, size // 2)
        self._wide = self.rows if self.rows <= 2 else 1
        self._points = sobol_bits(problem.factors, size // 2, self._wide)
        self._has_jumps = rare_events(problem.model) is not None
        self._leaders = np.vstack([self._points[:: self.batch]] * (1 + self._has_jumps))
        self.turns = len(self._leaders)
        self._bits = self._first_batch(0, self.rows)
        self._mirror = (
            jnp.tile(_mirror(problem, date, state), self.batch) if self.rows > 1 else None
        )

    def regular(self, turn: Array) -> tuple[StepNormals, PerPath]:
        rows, wide, mirror = self.rows, self._wide, self._mirror
        normals = normal_from_bits(self._bits ^ self._leader(turn)[:rows, None])
        weight = _WIDENING**wide * jnp.exp((1 - _WIDENING**2) / 2 * (normals[:wide] ** 2).sum(0))
        normals *= np.where(np.arange(rows) < wide, _WIDENING, 1).astype(np.float32)[:, None]
        if mirror is not None:
            normals = normals - mirror * summed(mirror * normals)
        return normals, weight

    def with_jumps(self, turn: Array, normals: StepNormals) -> tuple[StepNormals, Any]:
        """The normals of a turn with jumps or without, and the chance of that."""
        if not self._has_jumps:
            return normals, 1.0
        given, chance = _given_jumps(self._problem, self._date, normals, turn >= self.turns // 2)
        return jnp.where(turn < 0, normals, given), jnp.where(turn < 0, 1, chance)

    def spare(self, turn: Array, index: Any) -> StepNormals:
        each = self._problem.model.factors
        part = jax.lax.dynamic_slice_in_dim(self._leader(turn), index * each, each)
        return normal_from_bits(self._first_batch(index * each, each) ^ part[:, None])

    def _first_batch(self, first: Any, rows: int) -> Array:
        # The points form a group under XOR, so one batch is another one XOR a single point. All
        # that varies within a batch is thus laid out once, and the loop has no reshape to slow it.
        columns = jnp.asarray(self._points[: self.batch].T)
        columns = jax.lax.dynamic_slice_in_dim(columns, first, rows)
        shift = self._draws.bits(rows, self._date, _SHIFT_USE, first)
        return (columns[:, :, None] ^ shift[:, None]).reshape(rows, -1)

    def _leader(self, turn: Array) -> Array:
        leaders = self._leaders
        return jax.lax.dynamic_index_in_dim(leaders, turn, 0, False, allow_negative_indices=False)


def _given_jumps(
    problem: Problem, date: Any, normals: StepNormals, jumps: Array
) -> tuple[StepNormals, Scalar]:
    """The normals, conditioned on whether any of those for jumps is high, and the chance of that.

    This splits their law exactly wherever the line is drawn, so the model's word need not be exact.
    """
    row, intensity = rare_events(problem.model)  # pyright: ignore[reportGeneralTypeIssues]
    expected = frozen(intensity * (problem.times[date + 1] - problem.times[date]))
    some = -jnp.expm1(-expected)
    rows = slice(row, None, problem.model.factors)
    logs = jnp.log1p(-jax.lax.erfc(normals[rows] * 0.5**0.5) / 2 * (1 - 1e-7))
    # Of m uniforms, the largest to the power m is uniform, and the others are so below it.
    count, top = len(logs), logs.max(axis=0)
    moved = jnp.where(jumps, jnp.log1p(some * jnp.expm1(count * top)), count * top - expected)
    tails = jnp.clip(-jnp.expm1(logs - top + moved / count), 1e-30, 1 - 1e-7)
    given = normals.at[rows].set(-jax.scipy.special.ndtri(tails).astype(normals.dtype))
    return given, jnp.where(jumps, some, 1 - some).astype(normals.dtype)


def _mirror(problem: Problem, date: Any, state: State) -> StepNormals:
    """The v for which z - v (v·z) maps the first axis onto the level's steepest direction."""
    problem, state = frozen((problem, state))
    # Spare sub-steps are left out of the reflection, and so of its direction.
    grid = problem.grid
    problem = eqx.tree_at(lambda old: old.grid.knots, problem, grid.knots[:, : grid.regular + 1])
    calm = jnp.zeros((problem.factors, state.shape[-1]), state.dtype)

    def level(normals: StepNormals) -> Array:
        return problem.level(problem.advance(date, state, normals), date + 1).sum()

    rising = getattr(problem.model, "rising_normals", None)
    if rising is not None and len(state) == problem.model_size:
        # A scheme's gradient may take as long to compile as all the rest.
        slope = calm + jnp.tile(rising(), grid.regular)[:, None].astype(calm.dtype)
    else:
        slope = jax.grad(level)(calm)
    length = jnp.linalg.norm(slope, axis=0)
    first_axis = (np.arange(problem.factors) == 0)[:, None]
    mirror = slope + jnp.where(first_axis, jnp.where(slope[0] < 0, -length, length), 0)
    # A flat level has no direction, and needs no reflection.
    is_clear = (length > _FLATTEST) & (length < 1 / _FLATTEST)
    return jnp.where(is_clear, mirror * jax.lax.rsqrt(length * (length + jnp.abs(slope[0]))), 0)


def _draws_at_once(factors: int, paths: int, inner_draws: int) -> int:
    batch = 1
    while batch < inner_draws and 2 * batch * paths <= min(_WIDEST, _NUMBERS_AT_ONCE // factors):
        batch *= 2
    return batch
