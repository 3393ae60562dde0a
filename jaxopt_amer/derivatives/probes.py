"""Which bumps a set of sensitivities needs, and how their results make up the Greeks."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.derivatives.differences import Differences, Figure, PerProbe
from jaxopt_amer.derivatives.shifts import Shifts, is_matrix_of_pairs


class Probes(NamedTuple):
    """The spots come first, then other inputs, then pairs of spots that move together."""

    inputs: tuple[int, ...]
    """Positions among all the model's inputs, laid end to end."""
    spots: int
    pairs: tuple[tuple[int, int], ...]

    @staticmethod
    def of(levels: Shifts, names: Collection[str], cross: bool) -> "Probes":
        """Those for the inputs of these names. Only bumps of the value need pairs."""
        places = {name: found for name, found in _places(levels).items() if name in names}
        spots = places.pop("spot", np.zeros(0, int)).ravel().tolist()
        others = sorted({int(i) for found in places.values() for i in found.ravel() if i >= 0})
        pairs = itertools.combinations(range(len(spots)), 2) if cross else ()
        return Probes((*spots, *others), len(spots), tuple(pairs))

    @property
    def for_gamma(self) -> np.ndarray:
        number = np.arange(len(self.inputs) + len(self.pairs))
        return (number < self.spots) | (number >= len(self.inputs))

    def moves(self, sizes: PerProbe, levels: Shifts) -> Float[Array, "probes inputs"]:
        total = sum(level.size for level in levels.values())
        marks = np.zeros((len(self.inputs), total), sizes.dtype)
        marks[np.arange(len(marks)), self.inputs] = 1
        single = sizes[:, None] * marks
        join = np.vstack if isinstance(sizes, np.ndarray) else jnp.vstack
        return join([single, *(single[i] + single[j] for i, j in self.pairs)])  # pyright: ignore[reportReturnType]


@eqx.filter_jit
def slopes(
    probes: Probes, levels: Shifts, sizes: PerProbe, found: Differences
) -> dict[str, Figure]:
    """The first derivative in each input, from bumps of the value."""
    first = _where_smooth(found, found.first)
    number = {place: k for k, place in enumerate(probes.inputs)} | {-1: len(sizes)}
    per_unit = Figure(*(jnp.append(part[: len(sizes)] / sizes, 0) for part in first))
    return {
        name: Figure(*(part[np.vectorize(number.get)(places)] for part in per_unit))
        for name, places in _places(levels).items()
        if places.max() in number
    }


@eqx.filter_jit
def gammas(probes: Probes, sizes: PerProbe, found: Differences, *, of_delta: bool) -> Figure:
    """The matrix of second derivatives in the spots. A pair that had no probe is NaN."""
    sizes = sizes[: probes.spots]
    is_own = np.eye(probes.spots, dtype=bool)
    if of_delta:
        # Each pair was seen from both sides, on different paths.
        value, stderr, bias = (
            jnp.where(found.is_kinked, jnp.nan, part) / sizes[:, None] for part in found.first
        )
        stderr = jnp.where(is_own, stderr, jnp.hypot(stderr, stderr.T) / 2)
        return Figure((value + value.T) / 2, stderr, (bias + bias.T) / 2)
    second, own = (_where_smooth(found, figure) for figure in (found.second, found.curvature))
    left, right = np.array(probes.pairs, int).reshape(-1, 2).T
    value, stderr, bias = (jnp.stack([p[len(probes.inputs) :], p[left], p[right]]) for p in second)
    crossed = (value[0] - value[1:].sum(0), jnp.linalg.norm(stderr, axis=0), bias.sum(0))

    def matrix(diagonal: Array, pairs: Array) -> Array:
        filled = jnp.where(is_own, diagonal[: probes.spots], jnp.nan)
        both = filled.at[left, right].set(pairs / 2).at[right, left].set(pairs / 2)
        return both / jnp.outer(sizes, sizes)

    return Figure(*map(matrix, own, crossed))


def _where_smooth(found: Differences, figure: Figure) -> Figure:
    return jax.tree.map(lambda part: jnp.where(found.is_kinked, jnp.nan, part)[:, 0], figure)


def _places(levels: Shifts) -> dict[str, np.ndarray]:
    """Each entry's position. A pair's two entries share one, and a diagonal has -1."""
    found, start = {}, 0
    for name, level in sorted(levels.items()):
        places = start + np.arange(math.prod(level.shape)).reshape(level.shape)
        if is_matrix_of_pairs(name, level):
            places = np.where(np.eye(len(places)), -1, np.minimum(places, places.T))
        found[name], start = places, start + level.size
    return found
