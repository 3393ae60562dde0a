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
