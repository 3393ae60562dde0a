"""A running least-squares fit of gradients on the points where they were taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]


class Regression(NamedTuple):
    """gradient ≈ (point, 1) @ coefficients. The first p rows estimate the Hessian.

    Attributes:
        precision: (XᵀX)⁻¹, where X has a row (point, 1) for each observation.
        inverse: the inverse of the Hessian estimate, or None where it is not tracked.
        scatter: the residuals' sums of squares and products.
    """

    coefficients: Float[Array, "p+1 p"]
    precision: Float[Array, "p+1 p+1"]
    inverse: Matrix | None
    scatter: Matrix

    @staticmethod
    def of(
        points: Float[Array, "n p"], gradients: Float[Array, "n p"], *, invert: bool
    ) -> "Regression":
        """The batch fit, from which the recursion starts."""
        rows = jnp.hstack([points, jnp.ones_like(points[:, :1])])
        precision = jnp.linalg.inv(rows.T @ rows)
        coefficients = precision @ rows.T @ gradients
        residuals = gradients - rows @ coefficients
        inverse = jnp.linalg.pinv(coefficients[:-1]) if invert else None
        return Regression(coefficients, precision, inverse, residuals.T @ residuals)

    @property
    def hessian(self) -> Matrix:
        return self.coefficients[:-1]

    def including(self, point: Vector, gradient: Vector) -> "Regression":
        """The fit with one more observation, in O(p²) operations."""
        row = jnp.append(point, 1)
        leverage = self.precision @ row
        shrink = 1 / (1 + row @ leverage)
        surprise = gradient - row @ self.coefficients
        coefficients = self.coefficients + jnp.outer(shrink * leverage, surprise)
        inverse = self.inverse
        if inverse is not None:
            inverse = _updated_inverse(inverse, coefficients[:-1], shrink * leverage[:-1], surprise)
        return Regression(
            coefficients,
            # The product of a vector with itself keeps the matrix exactly symmetric.
            self.precision - shrink * jnp.outer(leverage, leverage),
            inverse,
            self.scatter + shrink * jnp.outer(surprise, surprise),
        )


def _updated_inverse(inverse: Matrix, matrix: Matrix, column: Vector, row: Vector) -> Matrix:
    """The inverse of `matrix`, which has just gained the outer product of `column` and `row`."""
    left, right = inverse @ column, row @ inverse
    inverse = inverse - jnp.outer(left, right) / (1 + row @ left)
    # A fit that passes close to singular costs the recursion digits that it never wins back.
    probe = jnp.cos(jnp.arange(len(matrix), dtype=matrix.dtype))
    sound = jnp.abs(inverse @ (matrix @ probe) - probe).max() < jnp.finfo(matrix.dtype).eps ** 0.5
    return jax.lax.cond(sound, lambda: inverse, lambda: jnp.linalg.pinv(matrix))
