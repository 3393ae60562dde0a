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

AMERICAN_PRICE = 9.209497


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


def bias_orders(model: ja.Model) -> dict[str, float]:
    """The power of Δt in each gradient's bias.

    With one asset the only error is the chord's in time, whose slope a splash feels too. With
    several, the tangent plane adds its own, for which Alcalá-Burgos (2016) gives the splash's √Δt.
    """
    return {"splash": 1.5, "autodiff": 2} if model.assets == 1 else {"splash": 0.5, "autodiff": 1}


def extrapolated(runs: dict[int, tuple[Any, Any]], order: float) -> tuple[Any, Any]:
    """The value at Δt = 0 and its standard error, from those for each number of steps."""
    values, errors = np.array([*runs.values()]).transpose(1, 2, 0)
    sizes = np.array([*runs], float) ** -order
    design = np.stack([1 / errors, sizes / errors], axis=-1)
    weights = np.linalg.pinv(design)[:, 0]
    return (weights * values / errors).sum(axis=1), np.linalg.norm(weights, axis=1)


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

    def h(self, prices: Array, time: Array, option: Any, model: Any) -> Array:
        return (1 + time / 2) ** 2 - jnp.sum((prices - self.centre) ** 2)


class KnownSolution(eqx.Module):
    """d ln X = σ dW, with the reward u + lift (T - t) h, where u solves the backward equation.

    So u is the rule's value whatever the lift. Without one, any stopping rule would look right.
    """

    sigma: Array
    frequency: Array
    lift: Array

    @staticmethod
    def of(assets: int, lift: float, scale: float = 1.0) -> "KnownSolution":
        sigma = scale * np.array([[0.3, 0, 0], [0.09, 0.27, 0], [0.06, -0.09, 0.24]])
        numbers = (sigma[:assets, :assets], np.array([2.0, -1.4, 1.0])[:assets], float(lift))
        return KnownSolution(*map(jnp.asarray, numbers))

    @property
    def ball(self) -> Ball:
        return Ball(jnp.full(len(self.sigma), 3.0))

    def solution(self, prices: Array, time: Any) -> Array:
        decay = jnp.exp(-(1 - time) * jnp.sum((self.frequency @ self.sigma) ** 2) / 2)
        return decay * jnp.cos(self.frequency @ jnp.log(jnp.maximum(prices, 1e-9)))

    def __call__(self, prices: Array, time: Array) -> Array:
        gap = self.ball.h(prices, time, None, None)
        return self.solution(prices, time) + self.lift * (1 - time) * gap

    def error(self, key: Array, **settings: Any) -> ja.Estimate:
        """That of `normal_derivative`, at one point of today's boundary."""
        centre, direction = self.ball.centre, np.array([2.0, 1.0, -2.0])[: len(self.sigma)]
        outward = direction / np.linalg.norm(direction)
        parts = (_ito_drift, _proportional)
        drift, diffusion = (jax.tree_util.Partial(part, self.sigma) for part in parts)
        model = ja.Diffusion(spot=centre, drift=drift, diffusion=diffusion, steps=1)
        option = ja.Option(ja.Reward(self), ja.American(maturity=1))
        point = {"prices": centre + outward, "time": 0.0}
        found = ja.normal_derivative(self.ball, option, model, key=key, **point, **settings)
        exact = -outward @ jax.grad(self.solution)(centre + outward, 0.0)
        return ja.Estimate(found.value - exact, found.stderr)


def _ito_drift(sigma: Array, prices: Array, time: Array) -> Array:
    return prices * (sigma**2).sum(axis=1) / 2


def _proportional(sigma: Array, prices: Array, time: Array) -> Array:
    return prices[:, None] * sigma
