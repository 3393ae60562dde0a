"""The functions of a user's own arrays: signed rewards, the floor, and what they say."""

import warnings

import jax
import numpy as np
import optax
import pytest

import jaxopt_amer as ja

PATHS = 4096
TIMES = np.array([0.25, 0.5, 0.75, 1.0])


def falling(seed):
    """Brownian motion with drift -1, which is best stopped at once, for -0.25."""
    normals = np.random.default_rng(seed).normal(size=(PATHS, 4))
    return normals, 0.5 * normals.cumsum(axis=1) - TIMES


def with_today(normals, rewards, today=-np.inf):
    return normals, np.pad(rewards, ((0, 0), (1, 0)), constant_values=today)


def reloaded(fitted, folder):
    ja.save(folder / "fitted.json", fitted)
    return ja.load(folder / "fitted.json")


@pytest.mark.parametrize("target", ["cash_flows", "values"])
def test_a_signed_rule_stops_for_a_loss_and_remembers_it(target, tmp_path):
    (_, old), (_, new) = falling(0), falling(1)
    policy = ja.LongstaffSchwartz(degree=1, target=target).fit_paths(old, old, signed=True)
    found = reloaded(policy, tmp_path).value_paths(new, new)
    assert abs(found.value + 0.25) < 4 * found.stderr
    forbidden = policy.value_paths(new, np.where(TIMES < 0.5, -np.inf, new))
    assert abs(forbidden.value + 0.5) < 4 * forbidden.stderr


def test_a_signed_martingale_bounds_a_loss_and_remembers_it(tmp_path):
    with warnings.catch_warnings(action="error"):
        fitted = ja.WienerChaos(degree=1, steps=100).fit_paths(
            *with_today(*falling(0)), signed=True
        )
    found = reloaded(fitted, tmp_path).value_paths(*with_today(*falling(1)))
    assert abs(found.value + 0.25) < 4 * found.stderr
    assert fitted.value_paths(*with_today(*falling(1), today=-0.1)).value == pytest.approx(-0.1)


def test_the_chaos_functions_take_signed_rewards():
    exact, (normals, rewards) = np.full(4, 0.5), with_today(*falling(0))
    settings = {"degree": 1, "signed": True}
    assert ja.chaos_objective(exact, normals, rewards, **settings) == pytest.approx(-0.25)
    hedge = ja.chaos_martingale(exact, normals, rewards, **settings)
    np.testing.assert_allclose(hedge[:, 1:], rewards[:, 1:] + TIMES, atol=1e-12)
    with pytest.raises(ValueError, match="-inf in its last column"):
        ja.chaos_value_and_grad(exact, normals, rewards[:, ::-1], **settings)


def test_the_floor_and_few_paying_paths_are_named():
    normals, rewards = falling(0)
    with pytest.warns(UserWarning, match="floored at zero.*signed=True"):
        policy = ja.LongstaffSchwartz(degree=1).fit_paths(rewards, rewards)
    with warnings.catch_warnings(action="error"):
        assert not policy.value_paths(rewards, np.maximum(rewards, 0)).caveats
    with pytest.warns(UserWarning, match="floored"):
        assert "Only 0 of" in policy.value_paths(rewards, rewards - 9).caveats[0]
    with pytest.warns(UserWarning, match="floored"):
        found = ja.ChaosMartingale(np.zeros(4), degree=1).value_paths(
            *with_today(normals, rewards - 9, today=0)
        )
    assert "Only 0 of" in found.caveats[0]


def test_settings_that_have_no_effect_are_named():
    _, rewards = falling(0)
    with pytest.warns(UserWarning, match="degree = 3 has no effect"):
        ja.LongstaffSchwartz(degree=3, basis=abs)
    with pytest.warns(UserWarning, match="paths = 10 has no effect"):
        ja.LongstaffSchwartz(degree=1, paths=10).fit_paths(rewards, abs(rewards))


def test_a_large_reward_with_little_noise_keeps_its_digits_in_float32(float32):
    normals = np.random.default_rng(0).normal(size=(10**6, 1))
    found = ja.ChaosMartingale(np.zeros(1), degree=1).value_paths(
        *with_today(normals, 1000.3 + 0.1 * normals, today=0)
    )
    assert found.stderr == pytest.approx(1e-4, rel=0.01)
    assert abs(found.value - 1000.3) < 4 * found.stderr


def test_the_polyak_fit_runs_under_debug_nans():
    with jax.debug_nans():
        method = ja.WienerChaos(degree=1, descent="polyak")
        found = method.fit_paths(*with_today(*falling(0)), signed=True).in_sample
    assert abs(found.value + 0.25) < 4 * found.stderr < 0.04


def test_a_plain_transformation_gets_the_keywords_that_it_names():
    def update(gradient, state, params, *, value):
        return -0.2 * gradient * (value < 1), state

    optimizer = optax.GradientTransformation(lambda params: (), update)
    method = ja.WienerChaos(degree=1, optimizer=optimizer, steps=50)
    found = method.fit_paths(*with_today(*falling(0)), signed=True).in_sample
    assert abs(found.value + 0.25) < 4 * found.stderr
