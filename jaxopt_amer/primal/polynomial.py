"""Least-squares polynomials that stay sound on few, repeated or collinear samples."""

import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopt_amer.support.numerics import standardisation
from jaxopt_amer.support.shapes import PerPath, Scalar

Variables = Float[Array, "variables samples"]

MOST_TERMS = 2_000


class Polynomial(eqx.Module):
    """All monomials up to a total `degree`, in standardised variables."""

    coefficients: Float[Array, "*outputs terms"]
    centre: Float[Array, " variables"]
    gain: Float[Array, " variables"]
    degree: int = eqx.field(static=True)

    @staticmethod
    def fit(
        variables: Variables, targets: PerPath, included: Bool[Array, " samples"], degree: int
    ) -> "Polynomial":
        """The best fit on the included samples. Directions that they do not span are left at 0."""
        weights = included.astype(targets.dtype) / jnp.maximum(included.sum(), 1)
        centre, gain = standardisation(variables, weights)
        terms = jnp.where(included, _monomials(variables, centre, gain, degree), 0)
        return Polynomial(_least_squares(terms, targets), centre, gain, degree)

    def __call__(self, variables: Variables) -> PerPath:
        return self.coefficients @ _monomials(variables, self.centre, self.gain, self.degree)

    def through(self, point: Variables, value: Scalar) -> "Polynomial":
        """The same polynomial plus a constant, so that it takes `value` at the one `point`."""
        coefficients = self.coefficients.at[..., 0].add(value - self(point)[..., 0])
        return Polynomial(coefficients, self.centre, self.gain, self.degree)


def term_count(variables: int, degree: int) -> int:
    """The size of the basis, which is refused if it is too large to fit."""
    terms = math.comb(variables + degree, degree)
    if terms > MOST_TERMS:
        raise ValueError(
            f"degree = {degree} in {variables} variables makes {terms:,} terms, and the limit is "
            f"{MOST_TERMS:,}. Lower the degree, pass a smaller basis, or use ValueNetwork."
        )
    return terms


def _least_squares(terms: Float[Array, "terms samples"], targets: PerPath) -> Array:
    gram = terms @ terms.T
    if terms.dtype == jnp.float64:
        return (targets @ terms.T) @ jnp.linalg.pinv(gram, rtol=1e-14, hermitian=True)
    # Normal equations lose twice the digits that QR does, which float32 cannot spare.
    # Whitening first wins them back.
    values, vectors = jnp.linalg.eigh(gram)
    floor = 8 * jnp.finfo(terms.dtype).eps * values[-1] + 1e-30
    whitening = vectors.T / jnp.sqrt(jnp.maximum(values, floor))[:, None]
    white = whitening @ terms
    solution = (targets @ white.T) @ jnp.linalg.pinv(white @ white.T, rtol=1e-4, hermitian=True)
    return solution @ whitening


def _monomials(
    variables: Variables, centre: Array, gain: Array, degree: int
) -> Float[Array, "terms samples"]:
    standard = (variables - centre[:, None]) * gain[:, None]
    padded = jnp.vstack([jnp.ones_like(standard[0]), standard])
    picks = np.array(list(itertools.combinations_with_replacement(range(len(padded)), degree)))
    terms = padded[picks[:, 0]]
    for column in picks.T[1:]:
        terms = terms * padded[column]
    return terms
