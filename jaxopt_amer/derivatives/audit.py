"""Holds a pathwise derivative against a bump on the same paths.

Over a bump, a continuous path changes by the integral of its slope. What is left over, on average,
is what autodiff misses, whatever the cause.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxopt_amer.contracts.spacing import SAME_TIME
from jaxopt_amer.derivatives.directions import Directions, moved, planned_trials, trials
from jaxopt_amer.montecarlo.draws import Draws, Purpose
from jaxopt_amer.montecarlo.moments import Moments
from jaxopt_amer.support.compiling import PATHS, compiled
from jaxopt_amer.support.shapes import PerPath, Scalar
from jaxopt_amer.support.threads import core_count, in_order
from jaxopt_amer.support.tracing import is_transformed

# The audit takes as many paths as the estimate did, within these limits.
_FEWEST_PATHS, _MOST_PATHS, _LARGEST_BLOCK = 4096, 2**16, 1024
# A bump is sized, in a few rounds, to change the paths' values by this share.
_CHANGE, _SIZING_ROUNDS = 0.1, 3
_SIGNIFICANT = 4.0
# A miss within this share of the typical slope does not matter.
_NEGLIGIBLE = 0.0025
# Fits and martingales work in float32 whatever the setting.
_ROUNDING = 1e-5
# A variance that comes from fewer paths than this, as on a very steep ramp, is not known.
_FEWEST_IN_VARIANCE = 8
# On a steep ramp a slope has over this many times the noise of a bump. Elsewhere they are alike.
NOISY = 2.0


class Values(NamedTuple):
    """What each path is worth if it makes given decisions, and if it is left to its rule."""

    held: PerPath
    free: PerPath
    stops: Array
    """The decisions that the rule took."""


class Doubts(NamedTuple):
    """Which of the `Values` may jump."""

    held: Any
    free: Any


class Subject(eqx.Module):
    """The sample behind an estimate. Its leaves are the inputs."""

    noisiest: ClassVar[float] = np.inf
    """How many times noisier than a bump a slope may be."""
    rule_slack: ClassVar[float] = _NEGLIGIBLE
    """The share of the typical slope that moving the decisions may add."""

    @abc.abstractmethod
    def __call__(self, draws: Draws, stops: Array) -> Values: ...

    @abc.abstractmethod
    def doubts(self, moving: Any) -> Doubts:
        """What needs an audit. `moving` is like `self`, with None for each leaf that stays put."""

    def any_stops(self, paths: int) -> Any:
        """Decisions of the right shape, for a call that wants only those of the rule."""
        return np.zeros(paths, np.int32)

    def edges(self) -> dict[str, Any]:
        """By name, whether an input is where the paths have no slope in it."""
        return {}

    @property
    def has_breaks(self) -> bool:
        return False

    def clearances(self) -> Array:
        """The time from each date to each of the model's breaks."""
        return jnp.zeros(0)


def audit_sample(key: PRNGKeyArray, paths: int, block: int) -> tuple[Draws, int]:
    """The first block of an audit, and the number of them."""
    draws = Draws.of(key, Purpose.PILOT, min(block, _LARGEST_BLOCK))
    return draws, -(-int(np.clip(paths, _FEWEST_PATHS, _MOST_PATHS)) // draws.paths)


@eqx.filter_jit
def leaves_break(sample: Subject, moving: tuple[int, ...]) -> Bool[Array, " moving"]:
    """For each of the `moving` leaves, whether it parts a date from a break that falls on it."""
    owners, directions, _ = trials(sample, moving, jointly=False)

    def parts(way: Directions) -> Array:
        along = lambda amount: moved(sample, way, amount).clearances()  # noqa: E731
        gaps, changes = jax.jvp(along, (jnp.zeros(()),), (jnp.ones(()),))
        return jnp.any((jnp.abs(gaps) <= SAME_TIME) & (changes != 0))

    return (owners & jax.vmap(parts)(directions)).any(axis=1)  # pyright: ignore[reportReturnType]


def audited(
    sample: Subject, moving: tuple[int, ...], doubts: Doubts, draws: Draws, blocks: int
) -> Doubts:
    """For each of the `moving` leaves, whether the derivative in it is wrong."""
    run = functools.partial(_tried, sample, moving, doubts, draws, blocks)
    numbers = np.arange(len(planned_trials(sample, moving, jointly=True)[1]), dtype=np.int32)
    if is_transformed() or jax.device_count() > 1:
        return run(numbers)
    found = in_order(lambda own: jax.device_get(run(own)), numbers[:, None], core_count())
    return Doubts(*np.any(list(found), axis=0))


@compiled(PATHS)
def _tried(
    sample: Subject,
    moving: tuple[int, ...],
    doubts: Doubts,
    draws: Draws,
    blocks: int,
    numbers: Any,
) -> Doubts:
    """The same, as far as the trials of these numbers show."""
    owners, *probes = trials(sample, moving, jointly=True)
    owners, probes = jnp.asarray(owners)[:, numbers], jax.tree.map(lambda x: x[numbers], probes)
    wrong = jax.lax.map(lambda probe: _is_wrong(sample, doubts, draws, blocks, *probe), probes)
    by_leaf = iter((owners[:, :, None] & wrong).any(axis=1).T)
    return Doubts(*(next(by_leaf) if doubt else np.zeros(len(moving), bool) for doubt in doubts))


def _is_wrong(
    sample: Subject,
    doubts: Doubts,
    draws: Draws,
    blocks: int,
    directions: Directions,
    longest: Scalar,
) -> Bool[Array, " doubts"]:
    @jax.jit  # So that it is traced once.
    def measured(bump: Scalar, block: Draws) -> Moments:
        stops = sample(block, sample.any_stops(block.paths)).stops

        def along(amount: Scalar) -> Float[Array, "doubts paths"]:
            found = moved(sample, directions, amount)(block, stops)
            return jnp.stack([row for row, doubt in zip(found, doubts, strict=False) if doubt])

        points = bump * jnp.array([0, 0.5, 1])
        values, slopes = jax.lax.map(lambda at: jax.jvp(along, (at,), (jnp.ones(()),)), points)
        change, trapezoid = values[2] - values[0], bump * (slopes[0] + slopes[2]) / 2
        simpson = (trapezoid + 2 * bump * slopes[1]) / 3
        sizes = {"change": change, "slope": simpson, "value": values[0]}
        signed = {"miss": change - simpson, "bend": simpson - trapezoid, "slope": simpson}
        # In units of the typical value, so that its own variance fits float32.
        square = (signed["miss"] / (jnp.abs(values).mean(axis=(0, 2))[:, None] + 1e-30)) ** 2
        signed |= {"change": change, "square": square}
        return Moments.of((signed, jax.tree.map(jnp.abs, sizes)))

    # Sizing shares the loop with the sample proper, so that the walk is compiled once.
    def one_round(carry: tuple[Scalar, Scalar, Moments], index: Array) -> tuple[Any, None]:
        bump, limit, so_far = carry
        found = measured(bump, draws.block(index))
        limit = jnp.where(jnp.isnan(found.mean[1]["change"][0]), jnp.abs(bump) / 2, limit)
        resized = jnp.clip(bump * _growth(found.mean[1]), -limit, limit)
        choices = ((resized, limit, so_far), (bump, limit, so_far.merge(found)))
        return jax.tree.map(lambda *both: jnp.where(index < _SIZING_ROUNDS, *both), *choices), None

    bump = jnp.minimum(0.05, longest)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(measured, bump, draws))
    total = jax.lax.scan(one_round, (bump, longest, empty), jnp.arange(_SIZING_ROUNDS + blocks))
    return _verdict(sample, total[0][2], np.array([True, False])[np.array(doubts)])


def _growth(sizes: dict[str, Array]) -> Scalar:
    change, value = sizes["change"][0], sizes["value"][0]
    growth = jnp.where(change > 0, _CHANGE * value / change, jnp.inf)
    # NaN means that the bump left the input's range, so a shorter one goes the other way.
    return jnp.where(jnp.isnan(change), -0.25, jnp.clip(growth, 1 / 30, 30))


def _verdict(sample: Subject, total: Moments, is_held: np.ndarray) -> Bool[Array, " doubts"]:
    found = total.estimate()
    (means, sizes), errors = found.value, found.stderr[0]
    # A few large jumps make a noisy miss, which still counts if the slope claims to be surer.
    # Not so where the rule is free, as even the best one moves paths from date to date.
    is_strict = is_held | (errors["slope"] == 0)
    noise = jnp.where(is_strict, jnp.minimum(errors["miss"], errors["slope"]), errors["miss"])
    allowed = _SIGNIFICANT * noise + jnp.abs(means["bend"])
    # One path on a steep ramp would excuse any miss, by the noise that it adds.
    is_unknown = means["square"] < _FEWEST_IN_VARIANCE**0.5 * errors["square"]
    noisiest = jnp.where(is_unknown, NOISY, sample.noisiest)
    share = np.where(is_held, _NEGLIGIBLE, sample.rule_slack)
    slack = share * sizes["slope"] + _ROUNDING * sizes["value"]
    is_noisy = is_held & (errors["slope"] > noisiest * errors["change"] + slack)
    return is_noisy | ~(jnp.abs(means["miss"]) <= allowed + slack)
