import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import jaxopt_amer as ja
from jaxopt_amer.dual.chaos import objective as passes
from jaxopt_amer.dual.chaos.expansion import Expansion
from jaxopt_amer.dual.chaos.samples import Stored

STEPS, SIZE = 3, 83


def sample(paths, seed=0):
    """A call on a random walk. 2,500 paths end in a short block."""
    normals = np.random.default_rng(seed).normal(size=(paths, STEPS, 2))
    walk = np.pad(normals.sum(axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
    return normals, np.maximum(walk - 0.5, 0) * 0.8 ** np.arange(STEPS + 1)


NORMALS, PAYOFFS = sample(2500)
seeds = st.integers(0, 2**32 - 1)
sharpnesses = st.floats(0.1, 1e4)


def point(seed):
    return 0.1 * np.random.default_rng(seed).normal(size=SIZE)


def objective(coefficients, sharpness=math.inf, **settings):
    return ja.chaos_objective(
        coefficients, NORMALS, PAYOFFS, degree=3, sharpness=sharpness, **settings
    )


def started(payoffs):
    dates = np.maximum.accumulate(payoffs > 0, axis=1)
    dates[:, -1] = True
    return dates


@pytest.mark.parametrize(
    ("settings", "dates"),
    [
        ({}, started(PAYOFFS)),
        ({"late_start": False}, True),
        ({"late_start": False, "over": "started"}, started(PAYOFFS)),
        ({"over": "paying"}, (PAYOFFS > 0) | (np.arange(STEPS + 1) == STEPS)),
    ],
)
def test_values_follow_their_definitions(settings, dates):
    start = PAYOFFS if settings.get("late_start", True) else None
    martingale = ja.chaos_martingale(point(0), NORMALS, start, degree=3)
    hedged = np.where(dates, PAYOFFS - martingale, -np.inf)
    assert objective(point(0), **settings) == pytest.approx(hedged.max(axis=1).mean(), rel=1e-12)
    smooth = logsumexp(3 * hedged, axis=1).mean() / 3
    assert objective(point(0), 3.0, **settings) == pytest.approx(smooth, rel=1e-12)


@given(seeds, seeds, st.floats(0, 1), sharpnesses | st.just(math.inf))
def test_convex(first, second, share, sharpness):
    ends = point(first), point(second)
    between = objective(share * ends[0] + (1 - share) * ends[1], sharpness)
    chord = share * objective(ends[0], sharpness) + (1 - share) * objective(ends[1], sharpness)
    assert between <= chord + 1e-12


@given(seeds, sharpnesses)
def test_smooth_lies_just_above_hard(seed, sharpness):
    hard, smooth = objective(point(seed)), objective(point(seed), sharpness)
    assert hard <= smooth <= hard + math.log(STEPS + 1) / sharpness


@pytest.mark.parametrize("late_start", [True, False])
@pytest.mark.parametrize("sharpness", [math.inf, 4.0])
def test_three_gradients_agree(sharpness, late_start):
    def value(coefficients):
        return objective(coefficients, sharpness, late_start=late_start)

    found, analytic = ja.chaos_value_and_grad(
        point(1), NORMALS, PAYOFFS, degree=3, sharpness=sharpness, late_start=late_start
    )
    assert found == pytest.approx(float(value(point(1))), rel=1e-12)
    assert np.abs(analytic).max() > 0.05
    np.testing.assert_allclose(analytic, jax.grad(value)(point(1)), atol=1e-12)
    differences = [(value(point(1) + h) - value(point(1) - h)) / 2e-7 for h in 1e-7 * np.eye(SIZE)]
    np.testing.assert_allclose(analytic, differences, atol=1e-7)


def test_jit_and_vmap_with_a_bad_element():
    points, betas = np.stack([point(0), point(1), point(2)]), np.array([math.inf, 2.0, -1.0])
    found = jax.jit(jax.vmap(objective))(points, betas)
    np.testing.assert_allclose(found[:2], [objective(point(0)), objective(point(1), 2.0)])
    assert np.isnan(found[2])


def test_a_late_start_keeps_the_expected_maximum_from_the_first_payoff():
    normals, payoffs = sample(400_000, seed=1)
    full = payoffs - np.asarray(ja.chaos_martingale(point(0), normals, degree=3))
    late = payoffs - np.asarray(ja.chaos_martingale(point(0), normals, payoffs, degree=3))
    late_maximum = np.where(started(payoffs), late, -np.inf).max(axis=1)
    difference = np.where(started(payoffs), full, -np.inf).max(axis=1) - late_maximum
    stderr = difference.std() / math.sqrt(len(difference))
    assert 0 < stderr < 0.002
    assert abs(difference.mean()) < 3.5 * stderr
    assert (full.max(axis=1) - late_maximum).mean() > 20 * stderr


def test_float32_agrees(float32):
    found = objective(point(0), 4.0)
    assert found.dtype == np.float32
    with jax.enable_x64(True):
        assert float(found) == pytest.approx(float(objective(point(0), 4.0)), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coefficients": np.zeros(5)}, r"coefficients has shape \(5,\).*83 coefficients"),
        ({"payoffs": PAYOFFS[:, 1:]}, "a column for today"),
        ({"normals": NORMALS[:, 0, 0]}, "normals must be a matrix"),
        ({"degree": 0}, "degree must be at least 1"),
        ({"sharpness": 0.0}, "sharpness must be positive"),
        ({"over": "some"}, "over must be one of"),
        ({"late_start": "no"}, "late_start must be True or False"),
    ],
)
def test_bad_input(change, message):
    good = {"coefficients": point(0), "normals": NORMALS, "payoffs": PAYOFFS, "degree": 3}
    with pytest.raises(ValueError, match=message):
        ja.chaos_objective(**good | change)


def test_the_cores_shares_add_up_to_one_sweep(monkeypatch):
    monkeypatch.setattr(passes, "core_count", lambda: 3)
    random = np.random.default_rng(0)
    sample = Stored.of(random.normal(size=(200, 2, 1)), random.random((200, 3)), 8, np.dtype(float))
    given = (passes.Objective(Expansion(2, 2, 1), True, "started"), random.normal(size=5))
    shared, whole = (
        run(*given, np.array(4.0), sample) for run in (passes.whole_pass, passes.sweep)
    )
    np.testing.assert_allclose(
        *(np.hstack(jax.tree.leaves(x)) for x in (shared, whole)), rtol=1e-12
    )
