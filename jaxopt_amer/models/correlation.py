"""Checks a correlation and applies its symmetric root, which exists even at full correlation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.support.inputs import CORRELATION, Numbers, real
from jaxopt_amer.support.numerics import safe_sqrt
from jaxopt_amer.support.settings import entry_point
from jaxopt_amer.support.tracing import is_traced

Matrix = Float[Array, "assets assets"]

# Wide enough for a singular matrix that was rounded to float32.
_SLACK = 1e-6
_MOST_ASSETS_WRITTEN_OUT = 6


def checked_correlation(value: Numbers, assets: int, kind: str = "assets") -> Array:
    """One number for every pair, or a positive semidefinite matrix with a unit diagonal."""
    correlation = real("correlation", value, CORRELATION, ranks=(0, 2))
    if correlation.ndim == 2 and correlation.shape != (assets, assets):
        raise ValueError(
            f"correlation has shape {correlation.shape}, but the model has {assets} {kind}. "
            f"Give one number or a {assets} by {assets} matrix."
        )
    if is_traced(value):
        return jnp.where(_is_possible(correlation, assets), correlation, jnp.nan)
    _raise_if_impossible(np.asarray(value, float), assets, kind)
    return correlation


def correlate(root: Array, normals: Float[Array, "assets paths"]) -> Float[Array, "assets paths"]:
    """Correlated normals from independent ones, given `correlation_root`."""
    if root.ndim == 2 and len(root) <= _MOST_ASSETS_WRITTEN_OUT:
        # Written out, a small product becomes part of the kernel that reads it.
        return functools.reduce(jnp.add, (root[:, j, None] * row for j, row in enumerate(normals)))
    if root.ndim == 2:
        return root @ normals
    own, common = root
    return own * normals + common * normals.sum(axis=0)


def correlation_root(correlation: Array, assets: int) -> Array:
    """The root as a matrix or, for one number, as (a, b) in a·I + b·11ᵀ, which applies in O(d)."""
    if correlation.ndim == 2:
        return matrix_root(correlation)
    own = safe_sqrt(1 - correlation)
    return jnp.stack([own, (safe_sqrt(1 + (assets - 1) * correlation) - own) / assets])


def is_singular(correlation: Array, assets: int) -> Array:
    if correlation.ndim == 2:
        return jnp.linalg.eigvalsh(jax.lax.stop_gradient(correlation))[0] < _SLACK * assets
    return (assets > 1) & (jnp.minimum(1 - correlation, 1 + (assets - 1) * correlation) < _SLACK)


def _spectrum(matrix: Matrix) -> tuple[Float[Array, " assets"], Matrix]:
    values, vectors = jnp.linalg.eigh(matrix)
    # The root would magnify the rounding noise in a zero eigenvalue.
    noise = 4 * jnp.finfo(values.dtype).eps * values[-1]
    return safe_sqrt(jnp.where(values < noise, 0, values)), vectors


@jax.custom_jvp
def matrix_root(matrix: Matrix) -> Matrix:
    roots, vectors = _spectrum(matrix)
    return (vectors * roots) @ vectors.T


@matrix_root.defjvp
@entry_point
def matrix_root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Solves R dR + dR R = dC. Autodiff through eigh fails at repeated eigenvalues.
    roots, vectors = _spectrum(primals[0])
    sums = roots[:, None] + roots
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    rotated = change / jnp.where(sums > 0, sums, jnp.inf)
    return (vectors * roots) @ vectors.T, vectors @ rotated @ vectors.T


def _is_possible(correlation: Array, assets: int) -> Array:
    correlation = jax.lax.stop_gradient(correlation)
    if correlation.ndim == 0:
        return 1 + (assets - 1) * correlation >= -_SLACK
    flaw = jnp.maximum(abs(correlation - correlation.T), abs(jnp.diag(correlation) - 1))
    return (flaw.max() <= _SLACK) & (jnp.linalg.eigvalsh(correlation)[0] >= -_SLACK * assets)


def _raise_if_impossible(correlation: np.ndarray, assets: int, kind: str) -> None:
    if correlation.ndim == 0:
        if 1 + (assets - 1) * correlation < -_SLACK:
            raise ValueError(
                f"correlation = {correlation:g} is impossible between all of {assets} {kind}. "
                f"It must be at least {-1 / (assets - 1):.6g}."
            )
    elif np.abs(np.diag(correlation) - 1).max() > _SLACK:
        raise ValueError(
            f"correlation must have ones on its diagonal, but has {np.diag(correlation)}. "
            "If it is a covariance, divide it by the vols."
        )
    elif np.abs(correlation - correlation.T).max() > _SLACK:
        row, column = divmod(int(np.abs(correlation - correlation.T).argmax()), assets)
        raise ValueError(
            f"correlation must be symmetric, but entry ({row}, {column}) is "
            f"{correlation[row, column]:g} and ({column}, {row}) is {correlation[column, row]:g}."
        )
    elif (lowest := np.linalg.eigvalsh(correlation)[0]) < -_SLACK * assets:
        raise ValueError(
            f"correlation is not positive semidefinite: its lowest eigenvalue is {lowest:.3g}. "
            f"No {kind} can be correlated so; shrink the entries off the diagonal."
        )
