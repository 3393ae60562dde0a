import functools

import _valleys
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_amer as ja
from jaxopt_amer.optim.regression import Regression

HESSIAN = np.array([[1.0, 99.0], [99.0, 10_000.0]])
MINIMUM = np.array([3.0, -0.02])
STARTS = np.array([[0.0, 0.0], [5.0, 0.01], [1.0, -0.05], [4.0, 0.03]])


def run(optimizer, params, gradient, inputs):
    def step(carry, item):
        params, state = carry
        updates, state = optimizer.update(gradient(params, item), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, optimizer.init(params)), inputs)
    return state, path


def bowl(params, noise):
    return HESSIAN @ (params - MINIMUM) + noise


def noise(steps, seed=0):
    return np.random.default_rng(seed).normal(size=(steps, 2)) * [0.1, 10.0]


@jax.jit
def on_given_gradients(starts, gradients):
    """Each row is (weight of the bowl, an addition to the gradient)."""

    def gradient(params, row):
        return row[0] * bowl(params, 0) + row[1:]

    return run(ja.affine_invariant(starts), starts[0], gradient, gradients)


@pytest.mark.parametrize("steps", [10, 100_000])
def test_the_recursion_equals_the_batch_fit(steps):
    generator = np.random.default_rng(1)
    # Like an optimizer's iterates, the points crowd together as time goes on.
    points = 1 + generator.normal(size=(steps, 3)) / np.arange(1, steps + 1)[:, None] ** 0.3
    slopes = points @ generator.normal(size=(3, 3)) + generator.normal(size=(steps, 3))
    first = jax.jit(functools.partial(Regression.of, invert=True))(points[:4], slopes[:4])
    fit, _ = jax.lax.scan(lambda f, row: f.including(*row), first, (points[4:], slopes[4:]))

    rows = np.column_stack([points, np.ones(steps)])
    batch = np.linalg.lstsq(rows, slopes)[0]
    residuals = slopes - rows @ batch
    np.testing.assert_allclose(fit.hessian, batch[:3], rtol=1e-8)
    np.testing.assert_allclose(fit.mean_gradient - fit.mean_point @ fit.hessian, batch[3], 1e-7)
    np.testing.assert_allclose(fit.inverse, np.linalg.inv(batch[:3]), rtol=1e-7)
    np.testing.assert_allclose(
        fit.root.T @ np.cov(points.T, ddof=0) @ fit.root * steps, np.eye(3), atol=1e-6
    )
    np.testing.assert_allclose(fit.scatter, residuals.T @ residuals, rtol=1e-7)


@functools.partial(jax.jit, static_argnums=0)
def mapped_run(safeguard, matrix, shift, shocks):
    inverse = jnp.linalg.inv(matrix)

    def gradient(params, shock):
        original = inverse @ (params - shift)
        # With safeguards on, the objective is not convex, so that they come into play.
        ripple = 3 * jnp.sin(2 * original[0]) * np.array([1.0, 0.0])
        return (bowl(original, shock) + safeguard * ripple) @ inverse

    starts = STARTS @ matrix.T + shift
    state, path = run(ja.affine_invariant(starts, safeguard=safeguard), starts[0], gradient, shocks)
    return (jnp.vstack([path, ja.averaged_params(state)]) - shift) @ inverse.T


@pytest.mark.parametrize("safeguard", [True, False])
@given(seed=st.integers(0, 2**32 - 1))
def test_iterates_map_under_an_affine_change(safeguard, seed):
    generator = np.random.default_rng(seed)
    scales = 10 ** generator.uniform(-3, 3, size=(2, 1))
    matrix, shift = scales * generator.normal(size=(2, 2)), scales[:, 0] * generator.normal(size=2)
    shocks = noise(40, seed) * (1 if safeguard else 0.1)
    plain = mapped_run(safeguard, np.eye(2), np.zeros(2), shocks)
    np.testing.assert_allclose(mapped_run(safeguard, matrix, shift, shocks), plain, atol=1e-7)


def test_the_published_form_follows_its_formula():
    shocks = noise(40) / 10
    *path, average = np.asarray(mapped_run(False, np.eye(2), np.zeros(2), shocks))
    points = np.vstack([STARTS[0], path])
    np.testing.assert_allclose(points[:4], STARTS, atol=1e-14)
    slopes = (points[:-1] - MINIMUM) @ HESSIAN + shocks
    for n in range(4, 41):
        rows = np.column_stack([points[:n], np.ones(n)])
        inverse = np.linalg.inv(np.linalg.lstsq(rows, slopes[:n])[0][:2])
        step = n**-0.6 * (inverse + inverse.T) / 2 @ slopes[n - 1]
        np.testing.assert_allclose(points[n], points[n - 1] - step, rtol=1e-7)
    np.testing.assert_allclose(average, points[4:].mean(axis=0))


def test_it_is_efficient_on_a_pytree_in_a_chain_under_vmap():
    starts = {"a": jnp.asarray(STARTS[:, 0]), "b": (jnp.asarray(STARTS[:, 1:]),)}
    optimizer = optax.chain(optax.zero_nans(), ja.affine_invariant(starts))

    def gradient(params, shock):
        slope = bowl(jnp.hstack([params["a"], *params["b"]]), shock)
        return {"a": slope[0], "b": (slope[1:],)}

    def answer(shocks):
        state, _ = run(optimizer, jax.tree.map(lambda x: x[0], starts), gradient, shocks)
        return jnp.hstack(jax.tree.leaves(ja.averaged_params(state)))

    errors = np.asarray(jax.jit(jax.vmap(answer))(noise(64_000).reshape(64, -1, 2))) - MINIMUM
    least_possible = np.trace(np.linalg.solve(HESSIAN, np.diag([0.01, 100.0]))) / 1000
    assert np.mean(np.sum(errors @ HESSIAN * errors, axis=1)) < 2 * least_possible


def test_a_box_gives_the_constrained_minimum():
    starts = STARTS * [0.4, 1]
    optimizer = ja.affine_invariant(starts, lower=-1.0, upper=np.array([2.0, np.inf]), recency=2)
    state, path = run(optimizer, jnp.asarray(starts[0]), bowl, noise(2000) / 10)
    assert np.max(path[:, 0]) <= 2 + 1e-12
    # Clipping the Newton step would end at (2, -0.02).
    np.testing.assert_allclose(ja.averaged_params(state), [2.0, -0.0101], rtol=0.002)


@pytest.mark.parametrize(
    ("steps", "row"),
    [
        (slice(0, 8), [-1, 0, 0]),
        (slice(0, 8), [0, 0, 0]),
        (slice(2, 3), [1, np.nan, 0]),
        (slice(50, 60), [1, np.nan, np.inf]),
    ],
    ids=["indefinite", "zero", "NaN at a start point", "NaN later"],
)
def test_it_recovers_from_bad_gradients(steps, row):
    rows = np.column_stack([np.ones(3000), noise(3000) / 10])
    rows[steps] = row
    state, path = on_given_gradients(STARTS, rows)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, path)))
    assert state.skipped == np.isnan(rows).any(axis=1).sum()
    error = np.asarray(path[-1]) - MINIMUM
    assert error @ HESSIAN @ error < 1e-2


def test_the_published_form_survives_a_singular_first_fit():
    shocks = noise(40) / 10
    shocks[:4] = -(STARTS - MINIMUM) @ HESSIAN
    assert np.isfinite(mapped_run(False, np.eye(2), np.zeros(2), shocks)).all()


def test_it_works_in_float32(float32):
    hessian, minimum, starts, shocks = map(np.float32, (HESSIAN, MINIMUM, STARTS, noise(3000) / 10))
    optimizer = ja.affine_invariant(starts)
    state, _ = run(optimizer, starts[0], lambda x, shock: hessian @ (x - minimum) + shock, shocks)
    assert ja.averaged_params(state).dtype == np.float32
    np.testing.assert_allclose(ja.averaged_params(state), MINIMUM, rtol=0.03)


def test_traced_collinear_points_give_nan():
    state, _ = on_given_gradients(STARTS[:, :1] * [1.0, 2.0], np.ones((3000, 3)))
    assert np.isnan(ja.averaged_params(state)).all()


@pytest.mark.parametrize(
    ("starts", "keywords", "message"),
    [
        (STARTS[:, :1] * [1.0, 0.3] + [80, 0.1], {}, "collinear"),
        (STARTS * [1.0, 0.0], {}, "span 1 of the 2"),
        (STARTS[:2], {}, "at least 3"),
        ({"a": np.ones(3), "b": np.ones(4)}, {}, "leading axis"),
        (STARTS * np.nan, {}, "start_points must be finite"),
        (STARTS, {"upper": 4.5}, "widen the box"),
        (STARTS, {"lower": np.zeros(3)}, "lower must be one number"),
        (STARTS, {"max_step": 0}, "max_step must be positive"),
    ],
)
def test_bad_settings_are_refused(starts, keywords, message):
    with pytest.raises(ValueError, match=message):
        ja.affine_invariant(starts, **keywords)


def test_misuse_is_explained():
    optimizer = ja.affine_invariant(STARTS)
    with pytest.raises(ValueError, match="Begin at"):
        optimizer.init(STARTS)
    with pytest.raises(ValueError, match="needs params"):
        optimizer.update(STARTS[0], optimizer.init(STARTS[0]))
    with pytest.raises(ValueError, match="holds 0"):
        ja.averaged_params(optax.EmptyState())


def test_it_can_be_built_inside_jit_and_takes_extra_arguments():
    starts = {"x": jnp.array([0.0, 1.0])}
    optimizer = optax.inject_hyperparams(ja.affine_invariant)(starts, lower=-5.0, max_step=10.0)
    update, params = jax.jit(optimizer.update), {"x": jnp.zeros(())}
    state = optimizer.init(params)
    for _ in range(2):
        updates, state = update({"x": 2 * (params["x"] - 3)}, state, params)
        params = optax.apply_updates(params, updates)
    assert params["x"] == pytest.approx(1 + 2 * 2**-0.6)
    plain = ja.affine_invariant(starts)
    first = jax.jit(plain.update)(
        params, state.inner_state._replace(count=jnp.int32(0)), params, value=1.0
    )
    assert first[0]["x"] == pytest.approx(1 - params["x"])


@pytest.mark.parametrize("valley", ["Rosenbrock", "ring"])
def test_it_follows_a_curved_valley(valley, key):
    loss, first = _valleys.VALLEYS[valley]
    starts = _valleys.start_sets(first, 8, seed=0)
    exact, noisy = (
        jax.vmap(loss)(_valleys.descents(loss, starts, np.asarray(noise), key, 5000)[1][:, -1])
        for noise in (0.0, 1.0)
    )
    assert exact.max() < 1e-6
    assert np.median(noisy) < 1e-2


def test_it_follows_a_valley_in_float32(float32, key):
    loss, first = _valleys.VALLEYS["Rosenbrock"]
    starts = np.float32(_valleys.start_sets(first, 4, seed=1))
    answers = _valleys.descents(loss, starts, np.float32([0.0]), key, 5000)[1][:, -1]
    assert jax.vmap(loss)(answers).max() < 1e-6


def test_the_hessian_of_a_noisy_quadratic():
    assert _valleys.hessian_errors(2, sets=8, seed=0).max() < 0.1


def test_the_hessian_is_in_the_users_units_and_waits_for_the_start_points():
    optimizer = optax.chain(optax.identity(), ja.affine_invariant(STARTS))
    assert np.isnan(ja.hessian_estimate(optimizer.init(STARTS[0]))).all()
    state, _ = run(optimizer, jnp.asarray(STARTS[0]), bowl, 0 * noise(10))
    np.testing.assert_allclose(jax.jit(ja.hessian_estimate)(state), HESSIAN, rtol=1e-8)
