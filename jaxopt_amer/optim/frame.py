"""The coordinates in which the start points have mean zero and unit covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxopt_amer.optim.regression import Matrix, Vector
from jaxopt_amer.support.inputs import real
from jaxopt_amer.support.tracing import is_traced


class Frame(NamedTuple):
    """point = centre + axes @ coordinates.

    An affine map of the start points only rotates these coordinates. So whatever is computed in
    them from lengths and eigenvalues is affine invariant.
    """

    centre: Vector
    axes: Matrix
    inverse: Matrix

    @staticmethod
    def of(points: Float[Array, "n p"]) -> "Frame":
        """Raises if concrete points do not span the space. Traced ones give NaN instead."""
        numpy = jnp if is_traced(points) else np
        points = numpy.asarray(points)  # pyright: ignore[reportAssignmentType]
        centre, spread = points.mean(axis=0), points.std(axis=0)
        spread = numpy.where(spread > 0, spread, 1)
        standard = (points - centre) / (spread * len(points) ** 0.5)
        _, sizes, directions = numpy.linalg.svd(standard, full_matrices=False)
        rounding = 16 * jnp.finfo(points.dtype).eps * (1 + abs(points) / spread).max()
        if numpy is np and not sizes[-1] > rounding:
            raise ValueError(
                f"start_points are collinear: they span {int((sizes > rounding).sum())} of the "
                f"{points.shape[1]} dimensions of the parameters, so no Hessian can be fitted. "
                "Vary each parameter independently of the others."
            )
        sizes = numpy.where(sizes > rounding, sizes, np.nan)
        axes = spread[:, None] * directions.T * sizes
        return Frame(*map(jnp.asarray, (centre, axes, directions / spread / sizes[:, None])))

    def coordinates(self, point: Vector) -> Vector:
        return self.inverse @ (point - self.centre)


def stacked_rows(start_points: PyTree) -> Float[Array, "n p"]:
    """One row for each start point, in the order of `ravel_pytree`."""
    leaves = jax.tree.leaves(start_points)
    shapes = [np.shape(leaf) for leaf in leaves]
    if not leaves or not all(shapes) or len({shape[0] for shape in shapes}) != 1:
        raise ValueError(
            "start_points must hold the parameters stacked on a leading axis of one length, but "
            f"its leaves have shapes {shapes}. Use jax.tree.map(lambda *x: jnp.stack(x), *points)."
        )
    numpy = jnp if is_traced(start_points) else np
    rows = numpy.hstack([numpy.asarray(x).reshape(shapes[0][0], -1) for x in leaves])
    if len(rows) <= rows.shape[1]:
        raise ValueError(
            f"start_points has {len(rows)} points, but {rows.shape[1]} parameters need at least "
            f"{rows.shape[1] + 1}. Add more."
        )
    checked = real("start_points", rows, ranks=(2,))
    # Concrete points stay on the host, so that they can be checked even inside `jit`.
    return checked if numpy is jnp else rows.astype(checked.dtype)  # pyright: ignore[reportReturnType]
