"""Sample means with their standard errors."""

import math
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxopt_amer.inputs import is_traced

IN_SAMPLE = "This is an in-sample value, from the paths that the fit was tuned on. It is no bound."


class Estimate(eqx.Module):
    """A Monte Carlo mean. `caveats` says what its standard error leaves out."""

    value: Any
    stderr: Any
    caveats: tuple[str, ...] = eqx.field(static=True, default=())

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """The two ends of the normal confidence interval."""
        reach = normal_quantile(confidence)
        # On the host this costs nothing, where JAX would compile each operation.
        pair = (self.value, self.stderr)
        pair = pair if is_traced(pair) else jax.device_get(pair)
        low = jax.tree.map(lambda value, stderr: value - reach * stderr, *pair)
        return low, jax.tree.map(lambda value, stderr: value + reach * stderr, *pair)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value) or self.value.ndim:
            return eqx.tree_pformat(self, short_arrays=False)
        return "\n".join([with_error(self.value, self.stderr), *notes(self.caveats)])


class Moments(eqx.Module):
    """The running mean and variance of each leaf of a pytree of samples.

    Blocks are merged around their own means, which keeps float32 accurate over long runs.
    """

    count: Array
    mean: PyTree
    variance: PyTree

    @staticmethod
    def of(samples: PyTree, included: Bool[Array, " paths"] | None = None) -> "Moments":
        """The moments along the last axis, over the included paths."""
        first = jax.tree.leaves(samples)[0]
        mask = jnp.ones(first.shape[-1], bool) if included is None else included
        count = mask.sum().astype(jnp.result_type(float))

        def average(values: Array) -> Array:
            return jnp.where(mask, values, 0).sum(axis=-1) / jnp.maximum(count, 1)

        # Measured from the first sample, a constant has exactly its own mean and no variance.
        mean = jax.tree.map(lambda x: x[..., 0] + average(x - x[..., :1]), samples)
        variance = jax.tree.map(lambda x, m: average((x - m[..., None]) ** 2), samples, mean)
        return Moments(count, mean, variance)

    def merge(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / jnp.maximum(count, 1)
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
            root = jnp.sqrt(jnp.where(variance == 0, 1, variance) / (self.count - 1))
            return jnp.where(variance == 0, 0, root)

        return Estimate(self.mean, jax.tree.map(stderr, self.variance), caveats)


def standardisation(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Each row's mean and reciprocal spread, under weights that sum to one.

    The second is zero for a row that does not vary, such as a price on today's date.
    """
    mean = rows[:, 0] + (rows - rows[:, :1]) @ weights
    # Dividing first keeps the squares of very large or small prices within float32.
    size = jnp.abs(rows) @ weights
    relative = jnp.sqrt(((rows - mean[:, None]) / size[:, None]) ** 2 @ weights)
    return mean, jnp.where(relative > 2e-6, 1 / (relative * size), 0)


def normal_quantile(confidence: float) -> float:
    """How many standard errors each side of a two-sided interval reaches."""
    if not 0 < confidence < 1:
        raise ValueError(
            f"confidence must lie between 0 and 1, such as 0.95, but got {confidence!r}."
        )
    return NormalDist().inv_cdf((1 + confidence) / 2)


def decimals(value: Any, stderr: Any) -> int:
    """The decimal places that show two digits of the error, and at most seven of the value."""
    resolution = max(float(stderr), 1e-5 * abs(float(value)))
    if not np.isfinite(resolution) or resolution == 0:
        return 4
    return max(0, 1 - math.floor(math.log10(resolution)))


def with_error(value: Any, stderr: Any) -> str:
    places = decimals(value, stderr)
    return f"{float(value):.{places}f} ± {float(stderr):.{places}f}"


def notes(caveats: tuple[str, ...]) -> list[str]:
    return [f"Note: {caveat}" for caveat in caveats]
