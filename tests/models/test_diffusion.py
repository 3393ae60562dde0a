import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja


def test_a_step_follows_eulers_scheme():
    matrix = np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]])
    model = ja.Diffusion(
        spot=[1, -2], drift=lambda x, t: t * x, diffusion=lambda x, t: x[0] * matrix
    )
    state, normals = np.array([[1.0, 3.0], [-2.0, 0.5]]), np.arange(6.0).reshape(3, 2)
    stepped = jax.jit(lambda: model.step(state, normals, jnp.asarray(2.0), jnp.asarray(2.25)))()
    np.testing.assert_allclose(stepped, 1.5 * state + 0.5 * state[0] * (matrix @ normals))
    assert (model.assets, model.factors, model.exact) == (2, 3, False)


@pytest.mark.parametrize(
    ("name", "function"),
    [("drift", lambda x, t: jnp.ones(3)), ("diffusion", lambda x, t: jnp.eye(3)), ("drift", 0.1)],
)
def test_a_bad_coefficient_is_refused(name, function):
    good = {"drift": lambda x, t: 0.0, "diffusion": lambda x, t: x}
    with pytest.raises(ValueError, match=f"{name} must"):
        ja.Diffusion(spot=[1, 2], **good | {name: function})


def walked(step, start, steps):
    """The state after even steps over a quarter of a year."""
    times = jnp.linspace(0, 0.25, steps + 1)
    return jax.lax.fori_loop(0, steps, lambda k, x: step(x, times[k], times[k + 1]), start)


def test_a_drift_below_float32s_last_digit_adds_up_with_or_without_noise(float32, key):
    model = ja.Diffusion(
        spot=[100, 100], drift=lambda x, t: 0.02, diffusion=lambda x, t: jnp.array([0.5, 0])
    )

    def step(state, start, end):
        normals = jax.random.normal(jax.random.fold_in(key, (1e6 * end).astype(int)), (2, 128))
        return model.step(state, jnp.hstack([normals, -normals]), start, end)

    noisy, calm = np.asarray(walked(step, jnp.full((2, 256), 100.0), 2000), float)
    pairs = noisy.reshape(2, -1).mean(axis=0)
    assert abs(pairs.mean() - 100.005) < 4 * pairs.std() / len(pairs) ** 0.5 < 1e-4
    # Each step's rounding has a standard deviation of half a digit at most.
    assert abs(calm[0] - 100.005) < 4 * 2000**0.5 * np.spacing(np.float32(100)) / 2


def test_hestons_variance_and_a_seasoned_average_move_in_tiny_steps_too(float32):
    model = ja.Heston(
        spot=100,
        rate=0,
        variance=0.04,
        reversion=0.01,
        long_variance=0.045,
        vol_of_vol=0,
        correlation=0,
    )
    calm = jnp.zeros((2, 1))
    state = walked(lambda x, *ends: model.step(x, calm, *ends), model.start()[:, None], 10_000)
    assert float(state[1, 0]) - 0.04 == pytest.approx(-0.005 * np.expm1(-0.0025), rel=0.1)

    average, price = ja.RunningAverage(elapsed=4.75, so_far=100), jnp.full((1, 1), 100.5)
    memory = walked(lambda x, *ends: average.accrue(x, price, price, *ends), price - 0.5, 10_000)
    assert float(memory[0, 0]) - 100 == pytest.approx(0.025, rel=0.1)
