"""Parametric exercise boundaries."""

from jaxopt_amer.primal.boundaries.base import Boundary
from jaxopt_amer.primal.boundaries.closed_form import exponential_boundary_value
from jaxopt_amer.primal.boundaries.families import (
    CarrBoundary,
    ConstantBoundary,
    ExponentialBoundary,
    LinearBoundary,
    PiecewiseBoundary,
    PolynomialBoundary,
    ShiftedExponentialBoundary,
)
from jaxopt_amer.primal.boundaries.neural import NeuralBoundary
from jaxopt_amer.primal.boundaries.search import BoundarySearch
from jaxopt_amer.primal.boundaries.splash import splash_gradient
from jaxopt_amer.primal.boundaries.value import boundary_value

__all__ = [
    "Boundary",
    "BoundarySearch",
    "CarrBoundary",
    "ConstantBoundary",
    "ExponentialBoundary",
    "LinearBoundary",
    "NeuralBoundary",
    "PiecewiseBoundary",
    "PolynomialBoundary",
    "ShiftedExponentialBoundary",
    "boundary_value",
    "exponential_boundary_value",
    "splash_gradient",
]
