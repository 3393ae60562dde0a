"""Curved valleys whose least value is zero, and runs of the optimizer on noisy gradients."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxopt_amer as ja

Loss = Callable[[Array], Array]
VALLEYS: dict[str, tuple[Loss, list[float]]] = {
    "Rosenbrock": (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1]),
    "cube": (lambda x: 100 * (x[1] - x[0] ** 3) ** 2 + (1 - x[0]) ** 2, [-1.2, 1]),
    "sine": (lambda x: 100 * (x[1] - jnp.sin(x[0])) ** 2 + x[0] ** 2 / 4, [4.7, -1]),
    "ring": (lambda x: 100 * (x @ x - 1) ** 2 + (x[0] - 1) ** 2 + x[1] ** 2, [-0.6, 0.9]),
}


def start_sets(first: list[float], sets: int, seed: int) -> np.ndarray:
    """Each has `first`, then twice as many points as parameters, spread by 0.1 to 1."""
    generator, size = np.random.default_rng(seed), len(first)
    moves = (
        generator.normal(size=(sets, 2 * size, size)) * np.geomspace(0.1, 1, sets)[:, None, None]
    )
    return first + np.insert(moves, 0, 0, axis=1)


@eqx.filter_jit
def descents(
    loss: Loss, starts: Array, noise: Array, key: Array, steps: int, **settings: Any
) -> Any:
    """For each set of start points: the last state, and the answer after each step."""

    def one_run(starts: Array, key: Array) -> Any:
        optimizer = ja.affine_invariant(starts, **settings)

        def step(carry: Any, shock: Array) -> Any:
            point, state = carry
            update, state = optimizer.update(jax.grad(loss)(point) + noise * shock, state, point)
            return (point + update, state), ja.averaged_params(state)

        shocks = jax.random.normal(key, (steps, starts.shape[1]), starts.dtype)
        (_, state), answers = jax.lax.scan(step, (starts[0], optimizer.init(starts[0])), shocks)
        return state, answers

    return jax.lax.map(lambda run: one_run(*run), (starts, jax.random.split(key, len(starts))))


def hessian_errors(size: int, sets: int, seed: int, steps: int = 5000) -> np.ndarray:
    """Relative, in the Frobenius norm, on a quadratic of unit scale with gradient noise 0.1."""
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    hessian = axes * np.geomspace(0.5, 2, size) @ axes.T
    starts = np.random.default_rng(seed + 1).normal(size=(sets, 2 * size + 1, size))
    loss = jax.tree_util.Partial(_quadratic, hessian)
    states, _ = descents(loss, starts, np.asarray(0.1), jax.random.key(seed), steps)
    errors = np.asarray(jax.vmap(ja.hessian_estimate)(states)) - hessian
    return np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(hessian)


def _quadratic(hessian: Array, point: Array) -> Array:
    return point @ hessian @ point / 2
