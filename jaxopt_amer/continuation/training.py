"""Fits a network by Levenberg-Marquardt, on NumPy's arrays or on JAX's.

One hidden layer has few enough weights for Gauss-Newton steps, of which a handful reach an
accuracy that takes thousands of first-order steps.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.continuation.network import (
    Inputs,
    Layers,
    Network,
    Outputs,
    ramp,
    ramp_and_slope,
    rows_of,
)
from jaxopt_amer.support.host import namespace, while_loop
from jaxopt_amer.support.numerics import standardisation
from jaxopt_amer.support.shapes import PerPath, Scalar
from jaxopt_amer.support.threads import Share

# Each step tries these multiples of the last damping that worked, until one gains.
_DAMPING_TRIALS = np.array([0.3, 1.5, 10.0, 300.0], np.float32)
_FIRST_DAMPING, _LEAST_DAMPING = np.float32(1e-4), np.float32(1e-7)
# After so many steps, one that gains less than this share is fitting noise, if there is much.
_SURE_STEPS, _LEAST_GAIN = 4, 0.005
# Near maturity the value bends more sharply than a few steps could make a gentle ramp do.
_KINK_SLOPES = np.array([2, -5, 13, -32], np.float32)
_KNEE = 0.5  # Relative to the typical size of a feature.
# NumPy forms the normal equations from so many samples at a time, which fit in a core's cache.
_SAMPLES_AT_ONCE = 1024


class Examples(NamedTuple):
    """What a network is fitted to on one date."""

    features: Float[Array, "features paths"]
    targets: Outputs
    weights: PerPath
    kink: Scalar
    """The first feature's value where the payoff bends, which a first fit looks for."""


class Search(NamedTuple):
    steps: Any
    may_stall: bool
    """Whether it stops once a step gains little."""
    share: Share = map


def refitted(start: Network, examples: Examples, search: Search) -> Network:
    """The weighted least-squares fit to new data, which sets out from the function of `start`."""
    features, targets, weights, kink = examples
    xp = namespace(features)
    weights = weights / xp.maximum(weights.sum(), 1e-30)
    knee = _knees(features, weights)
    flat, size = targets.reshape(-1, len(weights)), len(features) + 1
    centre, gain = standardisation(xp.vstack([rows_of(features, knee), flat]), weights)
    # An error counts the same in every output, so they share the widest one's scale.
    offset = centre[size:].reshape(targets.shape[:-1])
    scale = xp.where(gain[size:] > 0, 1 / gain[size:], 0).max()
    wanted = (targets - offset[..., None]) * xp.where(scale > 0, 1 / scale, 0)
    blank = Network(start.layers, knee, centre[:size], gain[:size], offset, scale, start.rivals)
    first = jax.tree.map(
        functools.partial(xp.where, start.scale > 0), _rescaled(start, blank), _kinked(blank, kink)
    )
    inputs = xp.vstack([blank.inputs(features), xp.ones_like(weights)])
    layers = _least_squares(first, inputs, wanted, xp.sqrt(weights), search)
    return dataclasses.replace(blank, layers=layers)


def _rescaled(old: Network, new: Network) -> Layers:
    """Layers that give the function of `old` under the scalings of `new`.

    A sharp ramp would otherwise slide off its kink as the data's centre and spread move.
    """
    xp = namespace(new.gain)
    ratio = xp.where(new.gain * old.gain > 0, old.gain / new.gain, 1)
    shift = (new.centre - old.centre) * old.gain

    def moved(weights: Array, more: Any = 0) -> Array:
        constant = weights[..., :-1] @ shift + weights[..., -1] + more
        return xp.concatenate([weights[..., :-1] * ratio, constant[..., None]], -1)

    unit = xp.where(new.scale > 0, 1 / new.scale, 0)
    inner, outer, direct = old.layers
    direct = moved(direct * old.scale, old.offset - new.offset)
    return Layers(moved(inner), outer * old.scale * unit, direct * unit)


def _kinked(network: Network, kink: Scalar) -> Layers:
    """The layers with a few sharp ramps where the first feature is `kink`."""
    width, size = (inner := network.layers.inner).shape
    slopes = _KINK_SLOPES[: width // 4, None]
    units = np.linspace(0, width - 1, len(slopes) + 2).round().astype(int)[1:-1]
    steepness = np.zeros((width, 1), np.float32)
    steepness[units] = slopes
    first, last = np.eye(size, dtype=np.float32)[[0, -1]]
    across = first + last * ((network.centre[0] - kink) * network.gain[0])
    inner = namespace(across).where(steepness != 0, steepness * across, inner)
    return network.layers._replace(inner=inner)


def _knees(features: Array, weights: PerPath) -> Float[Array, " features"]:
    """Half of each feature's geometric mean, unless it reaches zero, as a variance can.

    The value is smooth there, so a logarithm would only stretch the noise. It stays nearly linear.
    """
    xp, sizes = namespace(features), abs(features)
    floor = (1 / 50 + 8 * xp.minimum(100 * ((sizes == 0) @ weights), 1)) * (sizes @ weights)
    return _KNEE * xp.maximum(xp.exp(xp.log(sizes + 1e-20) @ weights), floor)


def _least_squares(
    start: Layers, inputs: Inputs, targets: Outputs, roots: PerPath, search: Search
) -> Layers:
    """Every output is linear in the same regressors, so their weights are eliminated from each
    step together. Many outputs then cost little more than one. `roots` are the weights' roots."""
    (width, size), outputs, xp = start.inner.shape, start.outer.shape[:-1], namespace(inputs)
    steps, may_stall, share = search
    targets, cut = targets.reshape(-1, len(roots)), width * size
    length = _SAMPLES_AT_ONCE if xp is np else len(roots)
    parts = [slice(first, first + length) for first in range(0, len(roots), length)]

    def residuals_of(inner: Array, linear: Array) -> Array:
        fitted = linear[:, :width] @ ramp(inner @ inputs) + linear[:, width:] @ inputs
        return (targets - fitted) * roots

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        inner, linear, residuals, damping, done = carry

        def products(part: slice) -> tuple[Array, Array]:
            rows = _regressors(inner, inputs[:, part], roots[part])
            return rows @ rows.T, rows @ residuals[:, part].T

        gram, pulls = (
            functools.reduce(xp.add, x) for x in zip(*share(products, parts), strict=True)
        )
        outer = xp.repeat(linear[:, :width], size, axis=1)
        overlap = outer.T @ outer
        # Halfway to Marquardt's scaling, so that a ramp of little weight can still move.
        weight = xp.concatenate([xp.diag(overlap), xp.ones_like(linear[0])])
        ridge = xp.sqrt(xp.diag(gram) * weight + 1e-4)

        def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
            *best, trial = state
            damping = dampings[trial]
            own, mixed = gram[cut:, cut:], gram[cut:, :cut]
            solved = _solve(own, damping * ridge[cut:], xp.hstack([mixed, pulls[cut:]]))
            coupling, alone = solved[:, :cut], solved[:, cut:]
            curvature = (gram[:cut, :cut] - mixed.T @ coupling) * overlap
            slope = ((pulls[:cut] - mixed.T @ alone) * outer.T).sum(axis=1)
            move = _solve(curvature, damping * ridge[:cut], slope)
            moved = inner + move.reshape(width, size), linear + alone.T - outer * move @ coupling.T
            loss = ((left := residuals_of(*moved)) ** 2).sum()
            pairs = zip([*moved, left, damping, loss], best, strict=True)
            return *(xp.where(loss < before, *pair) for pair in pairs), trial + 1

        dampings = xp.maximum(damping * _DAMPING_TRIALS, _LEAST_DAMPING)
        before = (residuals**2).sum()
        best = while_loop(
            lambda best: (best[-1] < len(dampings)) & ~(best[-2] < before),
            attempt,
            (inner, linear, residuals, dampings[-1], before, np.int32(0)),
        )
        is_stalled = (best[4] > (1 - _LEAST_GAIN) * before) & (done >= _SURE_STEPS) & may_stall
        return *best[:4], xp.where(is_stalled, steps, done + 1).astype(np.int32)

    linear = xp.concatenate([start.outer, start.direct], axis=-1).reshape(len(targets), -1)
    first = (start.inner, linear, residuals_of(start.inner, linear), _FIRST_DAMPING, np.int32(0))
    inner, linear, *_ = while_loop(lambda carry: carry[-1] < steps, improve, first)
    return Layers(inner, *xp.split(linear.reshape(*outputs, -1), [width], -1))


def _solve(matrix: Array, ridge: Array, right: Array) -> Any:
    """NaN where the matrix is singular, so that the step is not taken."""
    matrix = matrix + namespace(matrix).diag(ridge)
    if isinstance(matrix, jax.Array):
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), right)
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right * np.nan


def _regressors(inner: Array, inputs: Inputs, roots: PerPath) -> Float[Array, "regressors samples"]:
    """Each ramp's slope in its own weights, then the ramps, then the inputs."""
    (ramps, slopes), weighted = ramp_and_slope(inner @ inputs), inputs * roots
    own = (slopes[:, None] * weighted).reshape(-1, len(roots))
    return namespace(inputs).vstack([own, ramps * roots, weighted])
