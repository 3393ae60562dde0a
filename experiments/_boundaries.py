"""The problems that the boundary experiments and tests share."""

from collections.abc import Callable
from typing import Any

import _reference
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

import jaxopt_amer as ja
from jaxopt_amer.primal.boundaries.splash import slope_mismatch
from jaxopt_amer.primal.boundaries.stopping import Stopping

AMERICAN_PRICE = 9.209497
_BATCH = 2**15


def source_put() -> _reference.Contract:
    """The put of Alcalá-Burgos (2016)."""
    option = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    return option, ja.BlackScholes(spot=100, rate=0.07, vol=0.3)


def exponential(row: dict[str, Any]) -> ja.ExponentialBoundary:
    return ja.ExponentialBoundary(level=row["level"], growth=row["growth"])


def curved_case() -> tuple[ja.Boundary, ja.Option, ja.Model]:
    return ja.ShiftedExponentialBoundary(level=2.0, growth=2.0, shift=78.0), *source_put()


def three_asset_case() -> tuple[ja.Boundary, ja.Option, ja.Model]:
    """A put on an arithmetic mean, whose boundary is curved in log prices."""
    option = ja.Option(ja.Put(strike=100, on=ja.Mean()), ja.American(maturity=1))
    model = ja.BlackScholes(spot=[95, 100, 105], rate=0.07, vol=[0.2, 0.3, 0.4], correlation=0.3)
    return ja.LinearBoundary(level=88.0, slope=5.0), option, model


def flat(tree: Any) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def batch_means(estimate: Callable[[Array], Any], key: Array, batches: int) -> tuple[Any, Any]:
    """The mean and the standard error of independent estimates, as flat vectors."""
    values = np.array([flat(estimate(part)) for part in jax.random.split(key, batches)])
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(batches)


@eqx.filter_jit
def smoothed_value(boundary: Any, option: Any, model: Any, key: Array, **settings: Any) -> Array:
    return ja.boundary_value(boundary, option, model, key=key, **settings).value


autodiff_gradient = eqx.filter_jit(eqx.filter_grad(smoothed_value))


def differences(boundary: Any, option: Any, model: Any, key: Array, **settings: Any) -> Any:
    """Central differences on common random numbers, over 0.2% of each parameter or of 1."""
    point, unravel = ravel_pytree(boundary)
    bumps = np.diag(2e-3 * np.maximum(np.abs(point), 1))

    def value(bump: np.ndarray) -> Array:
        return smoothed_value(unravel(point + bump), option, model, key, **settings)

    return [(value(bump) - value(-bump)) / (2 * bump.sum()) for bump in bumps]


class Ball(ja.Boundary):
    """Wait inside a growing ball."""

    centre: Array

    def h(self, prices: Array, time: Array, option: ja.Option, model: ja.Model) -> Array:
        return (1 + time / 2) ** 2 - jnp.sum((prices - self.centre) ** 2)


class KnownSolution(Stopping):
    """d ln X = σ dW, with the reward u + lift (T - t) h, where u solves the backward equation.

    So ∂(u - V)/∂h = -lift (T - t) on the boundary. Without the lift any stopping rule looks right.
    """

    sigma: Array
    frequency: Array
    lift: Array
    length: Array

    @staticmethod
    def of(assets: int, lift: float, length: float) -> "KnownSolution":
        sigma = np.array([[0.3, 0, 0], [0.09, 0.27, 0], [0.06, -0.09, 0.24]])[:assets, :assets]
        sigma, centre = jnp.asarray(sigma), jnp.asarray(np.full(assets, 3.0))
        drift, diffusion = (jax.tree_util.Partial(f, sigma) for f in (_ito_drift, _proportional))
        model = ja.Diffusion(spot=centre, drift=drift, diffusion=diffusion)
        numbers = map(jnp.asarray, (np.array([2.0, -1.4, 1.0])[:assets], lift, length))
        return KnownSolution(Ball(centre), source_put()[0], model, None, 1, sigma, *numbers)

    @property
    def step(self) -> Array:
        return self.length

    def reward(self, state: Array, time: Array) -> Array:
        decay = jnp.exp(-(1 - time) * jnp.sum((self.frequency @ self.sigma) ** 2) / 2)
        solution = decay * jnp.cos(self.frequency @ jnp.log(jnp.maximum(state, 1e-9)))
        return solution + self.lift * (1 - time) * self.gap(state, time)

    def point_on_boundary(self) -> np.ndarray:
        direction = np.array([2.0, 1.0, -2.0])[: self.model.assets]
        return 3 + direction / np.linalg.norm(direction)


def splashes_at(
    stopping: Stopping, point: Any, key: Array, splashes: int, epsilon: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Single-splash estimates of ∂(u - V)/∂h at a state on today's boundary, and their steps."""
    distance = None if epsilon is None else np.asarray(epsilon)
    keys = jax.random.split(key, -(-splashes // _BATCH))
    batches = [_splash_batch(stopping, np.asarray(point), part, distance) for part in keys]
    return np.hstack([batch[0] for batch in batches]), np.hstack([batch[1] for batch in batches])


@eqx.filter_jit
def _splash_batch(stopping: Stopping, point: Array, key: Array, epsilon: Any) -> tuple[Any, Any]:
    state, stream = jnp.repeat(point[:, None], _BATCH, 1), jax.random.bits(key, (2,), jnp.uint32)
    return slope_mismatch(
        stopping.prepared(), state, jnp.zeros(_BATCH), stream, 1, epsilon, jnp.ones(_BATCH, bool)
    )


def _ito_drift(sigma: Array, prices: Array, time: Array) -> Array:
    return prices * (sigma**2).sum(axis=1) / 2


def _proportional(sigma: Array, prices: Array, time: Array) -> Array:
    return prices[:, None] * sigma
