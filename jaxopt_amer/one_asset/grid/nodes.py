"""The grid's price nodes, and operations along them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopt_amer.one_asset.grid.timeline import LEAST_SHARE, Timeline

Values = Float[Array, " nodes"]

_DEVIATIONS = 5.0
_WIDEST = 30.0


class Nodes(NamedTuple):
    """Ratios to the forward: 0, then exp(scale sinh(u)) for even steps in u. The middle is 1."""

    ratios: Values
    scale: Array
    spacing: Array

    def diffusion(self) -> tuple[Values, Values]:
        """The weights of the lower and upper neighbours in ½ ratio² ∂²/∂ratio².

        Both are positive on any mesh, and a value that is linear in the price stays put. The end
        nodes have none: the value is taken to be linear there.
        """
        inner, gaps = self.ratios[1:-1], jnp.diff(self.ratios)
        shared = inner / (gaps[:-1] + gaps[1:])
        return jnp.pad(shared * (inner / gaps[:-1]), 1), jnp.pad(shared * (inner / gaps[1:]), 1)

    def interpolate(self, values: Values, at: Values) -> Values:
        """Cubic between the nodes; linear in the first cell, which is wide, and beyond the last."""
        size = len(self.ratios)
        place = jnp.arcsinh(jnp.log(jax.lax.stop_gradient(at)) / self.scale) / self.spacing
        cell = jnp.clip(jnp.floor(place) + size // 2, 0, size - 2).astype(int)
        curved = (cell > 1) & (cell < size - 2)
        around = jnp.where(
            curved, cell + np.array([[0], [1], [-1], [2]]), cell + np.c_[[0, 1, 0, 1]]
        )
        x, differences = self.ratios[around], values[around]
        total = differences[0]
        for order in (1, 2, 3):
            used = curved | (order == 1)
            span = x[order:] - x[:-order]
            differences = jnp.diff(differences, axis=0) * (at - x[order - 1])
            differences /= jnp.where(span == 0, 1, span)
            total += jnp.where(used, differences[0], 0)
        return total


def place_nodes(levels: Timeline, size: int, margin: Array | float = 0.0) -> Nodes:
    """Nodes that cover where the price may go, and `margin` more in log price."""
    levels, margin = jax.lax.stop_gradient((levels, margin))
    variance, share = levels.variance.sum(), jnp.maximum(levels.share[-1], LEAST_SHARE)
    # Nodes any closer would turn rounding into gamma.
    least = max(1e-4, float(jnp.finfo(variance.dtype).eps) ** (1 / 3))
    deviation = jnp.maximum(jnp.sqrt(variance), least)
    reach = _DEVIATIONS * deviation
    # A dividend lowers the forward but not the spread around it, so the ratios fan out.
    fanned = -jnp.log(jnp.maximum(1 + jnp.expm1(-reach) / share, jnp.exp(-reach - 3) * share))
    width = jnp.minimum(jnp.where(share < 1, fanned, reach) + margin, _WIDEST)
    scale = 0.6 * deviation / jnp.sqrt(1 + deviation**2 / 4)
    half = size // 2
    spacing = jnp.arcsinh(width / scale) / half
    ratios = jnp.exp(scale * jnp.sinh(spacing * jnp.arange(-half, half + 1)))
    return Nodes(ratios.at[0].set(0), scale, spacing)


def smooth_maximum(held: Values, payoff: Values) -> Values:
    """The maximum, averaged over the cell in which the two cross.

    Otherwise the error would depend on where the kink falls between the nodes.
    """
    gap = held - payoff
    change = jnp.pad(jnp.abs(gap[3:] - gap[1:-2]) / 2, (2, 1))
    crosses = jnp.abs(gap) < change / 2
    averaged = (gap + change / 2) * ((gap + change / 2) / jnp.where(crosses, 2 * change, 1))
    return jnp.where(crosses, payoff + averaged, jnp.where(gap < 0, payoff, held))
