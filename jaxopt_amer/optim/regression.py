"""A running least-squares fit of gradients on the points where they were taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopt_amer.support.shapes import Scalar

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]


class Regression(NamedTuple):
    """gradient ≈ mean_gradient + (point - mean_point) @ hessian, by weighted least squares.

    Centring, and keeping a root of the precision, spare the digits that the plain recursion loses
    as the points crowd together.

    Attributes:
        weight: the sum of the observations' weights. The latest has weight 1.
        root: times its transpose, the inverse of the points' sums of squares and products.
        inverse: the inverse of `hessian`, or None where it is not tracked.
        scatter: the residuals' sums of squares and products.
    """

    weight: Scalar
    mean_point: Vector
    mean_gradient: Vector
    hessian: Matrix
    root: Matrix
    inverse: Matrix | None
    scatter: Matrix

    @staticmethod
    def of(
        points: Float[Array, "n p"], gradients: Float[Array, "n p"], *, invert: bool
    ) -> "Regression":
        """The batch fit, from which the recursion starts."""
        means = points.mean(axis=0), gradients.mean(axis=0)
        points, gradients = points - means[0], gradients - means[1]
        root = jnp.linalg.inv(jnp.linalg.cholesky(points.T @ points)).T
        hessian = root @ root.T @ points.T @ gradients
        residuals = gradients - points @ hessian
        inverse = jnp.linalg.pinv(hessian) if invert else None
        weight = jnp.asarray(len(points), points.dtype)
        return Regression(weight, *means, hessian, root, inverse, residuals.T @ residuals)

    def faded(self, factor: Scalar) -> "Regression":
        """The same fit, with the weight of every observation multiplied by `factor`."""
        return self._replace(
            weight=factor * self.weight,
            root=self.root / jnp.sqrt(factor),
            scatter=factor * self.scatter,
        )

    def including(self, point: Vector, gradient: Vector) -> tuple["Regression", Vector]:
        """The fit with one more observation, in O(p²) operations, and the error of its forecast.

        Where the line is true, such errors are uncorrelated, and as large as the noise.
        """
        weight = self.weight + 1
        offset, change = point - self.mean_point, gradient - self.mean_gradient
        share = jnp.sqrt(self.weight / weight)
        standard = share * offset @ self.root
        growth = jnp.sqrt(1 + standard @ standard)
        surprise, pull = share * (change - offset @ self.hessian), self.root @ standard
        surprise, pull = surprise / growth, pull / growth
        hessian, inverse = self.hessian + jnp.outer(pull, surprise), self.inverse
        return Regression(
            weight,
            self.mean_point + offset / weight,
            self.mean_gradient + change / weight,
            hessian,
            self.root - jnp.outer(pull, standard) / (1 + growth),
            None if inverse is None else _updated_inverse(inverse, hessian, pull, surprise),
            self.scatter + jnp.outer(surprise, surprise),
        ), surprise


def _updated_inverse(inverse: Matrix, matrix: Matrix, column: Vector, row: Vector) -> Matrix:
    """The inverse of `matrix`, which has just gained the outer product of `column` and `row`."""
    left, right = inverse @ column, row @ inverse
    inverse = inverse - jnp.outer(left, right) / (1 + row @ left)
    # A fit that passes close to singular costs the recursion digits that it never wins back.
    probe = jnp.cos(jnp.arange(len(matrix), dtype=matrix.dtype))
    sound = jnp.abs(inverse @ (matrix @ probe) - probe).max() < jnp.finfo(matrix.dtype).eps ** 0.5
    return jax.lax.cond(sound, lambda: inverse, lambda: jnp.linalg.pinv(matrix))
