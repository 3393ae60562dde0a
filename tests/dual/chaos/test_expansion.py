import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import hermite_e

import jaxopt_amer as ja
from jaxopt_amer.dual.chaos.basis import product_tables
from jaxopt_amer.dual.chaos.expansion import Expansion


def naive_basis(indices, normals):
    """The paths × coefficients matrix, from NumPy's Hermite polynomials."""
    top = indices.max()
    scales = np.sqrt([math.factorial(k) for k in range(top + 1)])
    values = hermite_e.hermevander(normals.reshape(len(normals), -1), top) / scales
    flat = indices.reshape(len(indices), -1)
    return values[:, np.arange(flat.shape[1]), flat].prod(axis=-1)


def naive_martingale(coefficients, indices, normals):
    steps = normals.shape[1]
    known = [indices[:, date:].sum(axis=(1, 2)) == 0 for date in range(steps + 1)]
    return naive_basis(indices, normals) @ (np.array(known) * coefficients).T


def quadrature(variables, nodes):
    """A product rule that is exact up to degree 2·nodes - 1 in each normal."""
    points, weights = hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=variables)))
    return points[grid], (weights / weights.sum())[grid].prod(axis=1)


@pytest.mark.parametrize(
    ("degree", "steps", "factors", "size"),
    [(1, 1, 1, 1), (2, 3, 5, 135), (3, 6, 5, 5455), (3, 9, 5, 17_295), (2, 9, 40, 65_340)],
)
def test_coefficient_count(degree, steps, factors, size):
    assert ja.chaos_size(degree=degree, steps=steps, factors=factors) == size


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_matches_a_naive_enumeration(degree):
    indices = ja.chaos_indices(degree=degree, steps=3, factors=2)
    every = itertools.product(range(degree + 1), repeat=6)
    wanted = [index for index in every if 1 <= sum(index) <= degree]
    assert sorted(map(tuple, indices.reshape(-1, 6))) == wanted

    random = np.random.default_rng(degree)
    coefficients, normals = random.normal(size=len(wanted)), random.normal(size=(50, 3, 2))
    found = ja.chaos_martingale(coefficients, normals, degree=degree)
    np.testing.assert_allclose(found, naive_martingale(coefficients, indices, normals), atol=1e-10)


@pytest.mark.parametrize(("degree", "steps", "factors"), [(2, 7, 29), (1, 130, 1), (9, 1, 2)])
def test_panels_and_extreme_shapes(degree, steps, factors):
    indices = ja.chaos_indices(degree=degree, steps=steps, factors=factors)
    random = np.random.default_rng(0)
    coefficients = random.normal(size=len(indices))
    normals, payoffs = random.normal(size=(3, steps, factors)), random.random((3, steps + 1))
    hedged = payoffs - naive_martingale(coefficients, indices, normals)
    known = [indices[:, date:].sum(axis=(1, 2)) == 0 for date in hedged.argmax(axis=1)]
    value, gradient = ja.chaos_value_and_grad(coefficients, normals, payoffs, degree=degree)
    np.testing.assert_allclose(value, hedged.max(axis=1).mean(), rtol=1e-10)
    wanted = -(naive_basis(indices, normals) * known).mean(axis=0)
    np.testing.assert_allclose(gradient, wanted, atol=1e-10)


def test_basis_is_orthonormal():
    points, weights = quadrature(variables=4, nodes=5)
    normals = points.reshape(-1, 2, 2)
    size = ja.chaos_size(degree=4, steps=2, factors=2)
    basis = jax.vmap(lambda c: ja.chaos_martingale(c, normals, degree=4)[:, -1])(np.eye(size))
    with_constant = np.vstack([np.ones(len(points)), basis])
    np.testing.assert_allclose(
        (with_constant * weights) @ with_constant.T, np.eye(size + 1), atol=1e-10
    )
    table = jax.jit(product_tables, static_argnums=1)(points.T, 4)[-1]
    np.testing.assert_allclose(table, with_constant, atol=1e-10)


@pytest.mark.parametrize("late", [False, True])
def test_each_increment_has_conditional_mean_zero(late):
    points, weights = quadrature(variables=6, nodes=3)
    normals = points.reshape(-1, 3, 2)
    payoffs = np.pad(np.maximum(normals.sum(axis=2).cumsum(axis=1) - 0.1, 0), ((0, 0), (1, 0)))
    coefficients = np.random.default_rng(0).normal(size=ja.chaos_size(degree=4, steps=3, factors=2))
    martingale = np.asarray(
        ja.chaos_martingale(coefficients, normals, payoffs if late else None, degree=4)
    )
    assert martingale[:, -1].std() > 1
    for date in range(4):
        by_past = (9**date, -1)
        ends, chances = martingale[:, -1].reshape(by_past), weights.reshape(by_past)
        expected = np.average(ends, weights=chances, axis=1)
        now = martingale[:, date].reshape(by_past)
        np.testing.assert_allclose(now - expected[:, None], 0, atol=1e-10)


def test_late_start_drops_the_moves_before_the_first_payoff():
    random = np.random.default_rng(0)
    coefficients, normals = random.normal(size=27), random.normal(size=(50, 3, 2))
    payoffs = (random.random((50, 4)) < 0.3).astype(float)
    first = np.where(payoffs.any(axis=1), payoffs.argmax(axis=1), 3)
    assert set(first) == {0, 1, 2, 3}
    full = np.asarray(ja.chaos_martingale(coefficients, normals, degree=2))
    stopped = np.take_along_axis(full, np.minimum(np.arange(4), first[:, None]), axis=1)
    late = ja.chaos_martingale(coefficients, normals, payoffs, degree=2)
    np.testing.assert_allclose(late, full - stopped, atol=1e-12)


def test_memory_is_far_below_the_paths_by_coefficients_matrix():
    expansion = Expansion(2, 9, 40)
    shapes = [(expansion.size,), (4096, 9, 40), (4096, 10)]
    arrays = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    compiled = jax.jit(lambda *a: ja.chaos_value_and_grad(*a, degree=2)).lower(*arrays).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * expansion.block * expansion.size / 10
