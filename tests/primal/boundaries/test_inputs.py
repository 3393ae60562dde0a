"""Whatever a user passes is used, named or refused."""

import _boundaries
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_amer as ja
from jaxopt_amer.primal.boundaries.base import checked_boundary

PUT, STOCK = _boundaries.source_put()
BERMUDAN = ja.Option(PUT.payoff, ja.Bermudan(maturity=1, dates=4))
SMALL = {"paths": 1024, "steps": 4}


class Parabola(ja.Boundary):
    depth: float
    floor: float = 0.0
    asset: int = 0

    def h(self, prices, time, option, model):
        """NaN below `floor`."""
        price = self.floor + jnp.sqrt(prices - self.floor)[self.asset] ** 2
        return price - option.payoff.strike + self.depth * jnp.sqrt(1.01 - time)


def test_a_diffusion_is_watched_in_its_own_steps(key):
    model = ja.Diffusion(
        spot=100, drift=lambda x, t: 150 * (100 - x), diffusion=lambda x, t: 100, steps=1000
    )
    found = ja.boundary_value(ja.ConstantBoundary(level=1), PUT, model, key=key, paths=2048)
    # Euler's scheme settles at a variance of σ² / (2κ - κ² Δt).
    wanted = 100 / np.sqrt(300 - 150**2 / 1000) / np.sqrt(2 * np.pi)
    assert abs(found.value - wanted) < 4 * found.stderr
    assert "stepped approximately, in 1,000 steps" in found.caveats[1]


def test_few_paying_paths_and_few_touches_are_named(key):
    def caveats(function, strike, exercise, **settings):
        option = ja.Option(ja.Put(strike=strike), exercise)
        found = function(Parabola(strike / 4), option, STOCK, key=key, **settings)
        return " ".join(found.caveats)

    for function, exercise, settings in (
        (ja.boundary_value, BERMUDAN.exercise, {"paths": 1024}),
        (ja.boundary_value, PUT.exercise, SMALL),
        (ja.splash_gradient, PUT.exercise, SMALL),
    ):
        assert "Only" not in caveats(function, 100, exercise, **settings)
        remote = caveats(function, 25, exercise, **settings)
        assert "Only 0 of 1,024 paths paid" in remote
    assert "Only 0 of 1,024 paths touched" in remote


def test_a_whole_number_is_a_parameter_where_a_float_is_declared(key):
    whole, real = (
        ja.splash_gradient(Parabola(depth), PUT, STOCK, key=key, **SMALL) for depth in (30, 30.0)
    )
    assert whole.value.depth == real.value.depth != 0
    assert whole.value.asset is None
    assert checked_boundary(Parabola(np.array([1, 2]))).depth.dtype == float


def test_a_users_class_starts_from_its_defaults_or_is_refused_with_the_remedy():
    class Usual(Parabola):
        depth: float = 30

    assert ja.BoundarySearch(Usual).boundary.depth == 30
    with pytest.raises(ValueError, match=r"Pass an instance: Parabola\(depth=\.\.\."):
        ja.BoundarySearch(Parabola)


def test_an_index_past_the_assets_is_refused_even_under_jit(key):
    def value(depth):
        return ja.boundary_value(Parabola(depth, asset=1), PUT, STOCK, key=key).value

    for run in (value, jax.jit(value)):
        with pytest.raises(ValueError, match=r"count from 0.*here 1 of them"):
            run(30.0)


def test_a_nan_in_h_never_means_wait(key):
    broken = Parabola(60.0, floor=70.0)
    for function, option, settings in (
        (ja.boundary_value, BERMUDAN, {"paths": 1024}),
        (ja.boundary_value, PUT, SMALL),
        (ja.splash_gradient, PUT, SMALL),
    ):
        with pytest.raises(ValueError, match="NaN"):
            function(broken, option, STOCK, key=key, **settings)
    with pytest.raises(ValueError, match="is NaN at time"):
        ja.BoundarySearch(broken).fit(BERMUDAN, STOCK, key=key)


def test_accumulated_gradients_reach_an_optimizer_that_wants_the_value(key):
    optimizer = optax.chain(optax.adam(1.0), optax.contrib.reduce_on_plateau(patience=100))
    search = ja.BoundarySearch(
        ja.ConstantBoundary(level=60), optimizer=optax.MultiSteps(optimizer, 2), iterations=200
    )
    assert 78 < search.fit(BERMUDAN, STOCK, key=key).boundary.level < 86


def test_settings_that_have_no_effect_are_named(key):
    with pytest.warns(UserWarning, match="band has no effect"):
        ja.boundary_value(Parabola(30.0), PUT, STOCK, key=key, band=0, **SMALL)
    with pytest.warns(UserWarning, match="steps = 4 has no effect"):
        ja.boundary_value(Parabola(30.0), BERMUDAN, STOCK, key=key, **SMALL)
    with pytest.warns(UserWarning, match="splashes = 4 has no effect"):
        ja.BoundarySearch(splashes=4)
    with pytest.warns(UserWarning, match="continuous = False has no effect"):
        ja.BoundarySearch(gradient="splash", continuous=False)


def test_the_closed_form_refuses_a_subclass_with_another_curve():
    class Rising(ja.ConstantBoundary):
        def curve(self, time, option, model):
            return self.level + 10 * time

    with pytest.raises(ValueError, match="but got Rising"):
        ja.exponential_boundary_value(Rising(level=80), PUT, STOCK)
