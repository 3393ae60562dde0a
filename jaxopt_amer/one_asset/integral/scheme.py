"""Nodes, quadrature rules and interpolation matrices: constants, worked out once in NumPy."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre


class Scheme(NamedTuple):
    """How finely the boundary and the price are resolved."""

    nodes: int
    """Times at which the boundary is solved for."""
    boundary_points: int
    """Quadrature points in each node's equation."""
    price_points: int
    """Quadrature points in each of the price's two panels."""
    horizon: float
    """The boundary counts as flat after this many of its own relaxation times."""
    tolerance: float
    """Newton's method stops after a step this small, in standard deviations."""


class Tables(NamedTuple):
    """The linear parts of the boundary's equations. The unit of time is the horizon.

    A "point" is one quadrature point of one node. Sums over points are written as matrices
    because XLA runs a matrix product several times as fast as a reduction.
    """

    time_left: np.ndarray
    """At each node."""
    wait: np.ndarray
    """From each point's node to the point."""
    distance: np.ndarray
    """From the depths to the boundary's fall over each wait, in standard deviations."""
    integrate: np.ndarray
    """From values at the points to each node's integral."""
    differentiate: np.ndarray
    """From slopes in `distance` at the points to the flattened Jacobian of the integrals."""
    to_chebyshev: np.ndarray
    """From the depths to their Chebyshev coefficients."""


def gauss_legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]."""
    x, weights = legendre.leggauss(points)
    return (x + 1) / 2, weights / 2


@functools.cache
def tables(nodes: int, points: int) -> Tables:
    # Chebyshev-Lobatto points in the cube root of time. The shift keeps the first away from
    # expiry, where the boundary has a logarithmic singularity and little effect on the price.
    roots = np.sin(np.pi / 2 * (np.arange(1, nodes + 1) + 1.5) / (nodes + 1.5)) ** 2
    time_left = roots**3
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(2 * roots - 1, nodes - 1))
    # wait = sin² removes the square-root singularity at each end.
    x, weights = gauss_legendre(points)
    wait = np.outer(time_left, np.sin(np.pi / 2 * x) ** 2).ravel()
    weight = np.outer(time_left, np.pi / 2 * np.sin(np.pi * x) * weights).ravel()
    owner = np.repeat(np.eye(nodes), points, axis=0)
    then = owner @ time_left - wait
    basis = chebyshev.chebvander(2 * np.cbrt(then) - 1, nodes - 1) @ to_chebyshev
    distance = (basis * np.sqrt(then)[:, None] - owner * np.sqrt(time_left)) / np.sqrt(wait)[
        :, None
    ]
    integrate = owner.T * weight
    differentiate = (integrate[:, None] * distance.T).reshape(nodes**2, -1)
    return Tables(time_left, wait, distance, integrate, differentiate, to_chebyshev)
