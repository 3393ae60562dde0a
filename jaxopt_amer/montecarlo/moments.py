"""The running mean and variance of a sample that arrives in blocks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxopt_amer.montecarlo.estimate import Estimate
from jaxopt_amer.support.host import namespace
from jaxopt_amer.support.numerics import float_type


class Tally(eqx.Module):
    """A sample of `size` rows, in which each path has a `value` in a few, and 0 elsewhere."""

    row: Int[Array, "*few paths"]
    value: Float[Array, "*few paths"]
    size: int = eqx.field(static=True)

    def totals(self, values: Array) -> Any:
        """The sum of `values` in each row. A row beyond the last is dropped."""
        rows, values = self.row.ravel(), values.ravel()
        if namespace(rows) is jnp:
            return jax.ops.segment_sum(values, rows, self.size)
        found = np.bincount(np.minimum(rows, self.size), values, self.size + 1)
        return found[:-1].astype(values.dtype)


class Weighted(NamedTuple):
    """Samples whose paths do not count alike."""

    samples: PyTree
    weights: Float[Array, " paths"]


class Moments(eqx.Module):
    """The running mean and variance of each leaf of a pytree of samples.

    Blocks are merged around their own means, which keeps float32 accurate over long runs.
    """

    count: Array
    mean: PyTree
    variance: PyTree

    @staticmethod
    def of(samples: PyTree, weights: Array | None = None) -> "Moments":
        """The moments along the last axis. `count` is the sum of `weights`, which may be flags."""
        first = jax.tree.leaves(samples)[0]
        xp = namespace(first)
        counted: Array = xp.ones(first.shape[-1], bool) if weights is None else weights
        mask, count = counted > 0, counted.sum(dtype=float_type())
        shares = counted / (count + (count == 0))

        def both(x: Array | Tally) -> tuple[Array, Array]:
            if isinstance(x, Tally):
                values = xp.where(mask, x.value, 0)
                mean, square = (x.totals(shares * power) for power in (values, values**2))
                return mean, xp.maximum(square - mean**2, 0)
            # Measured from the first sample, a constant has exactly its own mean and no variance.
            rest = xp.where(mask, x - x[..., :1], 0)
            shift = (rest * shares).sum(axis=-1)
            return x[..., 0] + shift, ((rest - shift[..., None]) ** 2 * shares).sum(axis=-1)

        leaves, tree = jax.tree.flatten(samples, lambda x: isinstance(x, Tally))
        means, variances = zip(*map(both, leaves), strict=True)
        return Moments(count, tree.unflatten(means), tree.unflatten(variances))

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / (count + (count == 0))
        shift = jax.tree.map(lambda new, old: new - old, other.mean, self.mean)
        mean = jax.tree.map(lambda old, step: old + share * step, self.mean, shift)
        variance = jax.tree.map(
            lambda old, new, step: (1 - share) * (old + share * step**2) + share * new,
            self.variance,
            other.variance,
            shift,
        )
        return Moments(count, mean, variance)

    def estimate(self, caveats: tuple[str, ...] = ()) -> Estimate:
        def stderr(variance: Array) -> Array:
            # The inner `where` keeps the gradient finite at zero variance.
            xp = namespace(variance)
            root = xp.sqrt(xp.where(variance == 0, 1, variance) / (self.count - 1))
            return xp.where(variance == 0, 0, root)

        return Estimate(self.mean, jax.tree.map(stderr, self.variance), caveats)
