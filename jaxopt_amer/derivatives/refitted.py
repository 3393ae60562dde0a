"""Gamma where the spot moves the model's vols, and with them the best exercise rule.

A rule that stayed as it is would lose value to second order, which is just what gamma measures.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxopt_amer.continuation.value_network import ValueNetwork, prepared
from jaxopt_amer.derivatives.differences import Figure
from jaxopt_amer.derivatives.shifts import shifted
from jaxopt_amer.models.base import Model
from jaxopt_amer.montecarlo.interfaces import Policy
from jaxopt_amer.montecarlo.problem import Problem


def needs_refits(problem: Problem, policy: Policy) -> bool:
    moves_vols = hasattr(problem.model, "gamma_bumps")
    return moves_vols and problem.has_early_choice and policy.is_near_best


def refitted_gammas(
    deltas: Callable[[Problem, Model, Policy], Figure],
    problem: Problem,
    model: Any,
    policy: Policy,
    key: PRNGKeyArray,
) -> Figure:
    """The errors are on the safe side, as they take no credit for the common paths."""
    features = getattr(policy, "features", None)
    bumps, method = model.gamma_bumps(problem.times[-1]), ValueNetwork(features=features)

    def at(move: Any) -> Figure:
        moved = shifted(model, {"spot": move.reshape(model.spot.shape)})
        there = problem.under(moved)
        return Figure(*map(jnp.ravel, deltas(there, moved, prepared(method, there, key).run(None))))

    def row(move: Any) -> Figure:
        up, down = at(move), at(-move)
        parts = (up.value - down.value, jnp.hypot(up.stderr, down.stderr), up.bias + down.bias)
        return Figure(*(part / (2 * move.sum()) for part in parts))

    moves = np.eye(model.spot.size, dtype=bumps.dtype) * bumps[: model.spot.size]
    matrices = map(jnp.stack, zip(*map(row, moves), strict=True))
    return Figure(*((matrix + matrix.T) / 2 for matrix in matrices))
