"""Products of orthonormal Hermite polynomials, and the order in which they are listed.

A product of degree at most p is named by a sorted word of p letters. Each letter is a variable,
counted from 1, or 0 for padding: (0, 2, 2, 5) is h₂(x₂) h₁(x₅). Words are ordered by their last
letter, then by the one before, so the products of the first k variables always come first.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Words = Int[np.ndarray, "products degree"]


def product_count(variables: int, degree: int) -> int:
    """How many products there are, the constant included."""
    return math.comb(variables + degree, degree)


def words(variables: int, degree: int) -> Words:
    """Every product, in order. The first is the constant."""
    found = np.zeros((1, 0), np.int32)
    for length in range(degree):
        runs = [product_count(last, length) for last in range(variables + 1)]
        stems = np.concatenate([found[:run] for run in runs])
        found = np.column_stack([stems, np.repeat(np.arange(variables + 1, dtype=np.int32), runs)])
    return found


def position(listed: Words) -> Int[np.ndarray, " products"]:
    """Where each word stands among all the words of its length."""
    found = np.zeros(len(listed), np.int32)
    for length, letters in enumerate(listed.T, start=1):
        before = [0, *(product_count(last, length) for last in range(letters.max()))]
        found += np.array(before, np.int32)[letters]
    return found


def last_power(listed: Words) -> Int[np.ndarray, " products"]:
    """The degree of each product in its last variable."""
    return ((listed == listed[:, -1:]) & (listed > 0)).sum(axis=1, dtype=np.int32)


def hermite(x: Float[Array, "variables paths"], degree: int) -> list[Array]:
    """h₀(x), ..., h_degree(x), scaled to unit variance under the standard normal."""
    found = [jnp.ones_like(x), x]
    for k in range(1, degree):
        found.append((x * found[k] - math.sqrt(k) * found[k - 1]) / math.sqrt(k + 1))
    return found[: degree + 1]


def product_tables(x: Float[Array, "variables paths"], degree: int) -> list[Array]:
    """For each bound 0, ..., `degree`, the products up to it, with shape (products, paths)."""
    ones = jnp.ones_like(x[:1])
    tables = [ones, jnp.vstack([ones, x])]
    powers = jnp.vstack(hermite(x, degree))
    for bound in range(2, degree + 1):
        listed = words(len(x), bound)
        last = listed[:, -1:]
        others = np.sort(np.where(listed == last, 0, listed), axis=1)[:, 1:]
        power = last_power(listed) * len(x) + np.maximum(last[:, 0] - 1, 0)
        tables.append(tables[-1][position(others)] * powers[power])
    return tables[: degree + 1]
