import _boundaries
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja

PUT, STOCK = _boundaries.source_put()
BOUNDARY = ja.ExponentialBoundary(level=80, growth=0.1)
BERMUDAN = ja.Option(PUT.payoff, ja.Bermudan(maturity=1, dates=10))


class OwnBoundary(ja.Boundary):
    level: float

    def h(self, prices, time, option, model):
        return prices[0] - self.level * jnp.exp(0.1 * time)


def test_each_variance_reduction_keeps_the_mean_and_cuts_the_error(key):
    errors = {}
    for antithetic, control in np.ndindex(2, 2):
        found = ja.boundary_value(
            BOUNDARY, PUT, STOCK, key=key, steps=16, antithetic=antithetic, control=control
        )
        assert abs(found.value - 8.847957) < 4 * found.stderr
        errors[antithetic, control] = found.stderr
    assert errors[1, 1] < errors[0, 1] < errors[0, 0] / 5
    assert errors[1, 0] < errors[0, 0]


def test_a_call_on_a_geometric_mean_matches_the_closed_form(key):
    payoff = ja.Call(strike=100, on=ja.GeometricMean(weights=[0.7, 0.3]))
    option = ja.Option(payoff, ja.American(maturity=2))
    model = ja.BlackScholes(
        spot=[95, 110], rate=0.03, vol=[0.3, 0.2], dividend_yield=0.08, correlation=-0.4
    )
    crossing = ja.ExponentialBoundary(level=135, growth=-0.2)
    found = ja.boundary_value(crossing, option, model, key=key, steps=32)
    exact = ja.exponential_boundary_value(crossing, option, model)
    assert abs(found.value - exact) < 4 * found.stderr


def test_an_own_boundary_works_on_a_diffusion(key):
    model = ja.Diffusion(
        spot=100, rate=0.07, drift=lambda x, t: 0.07 * x, diffusion=lambda x, t: 0.3 * x
    )
    found = ja.boundary_value(OwnBoundary(80.0), PUT, model, key=key, paths=50_000)
    assert abs(found.value - 8.847957) < 4 * found.stderr
    assert "linearised" in found.caveats[0]


def test_on_dates_the_hard_rule_is_the_policy_and_a_narrow_band_is_close(key):
    class Rule(ja.Policy):
        def exercises(self, problem, date, state):
            return problem.level(state) <= 80 * jnp.exp(0.1 * problem.times[date])

    hard, narrow, wide = (
        float(ja.boundary_value(BOUNDARY, BERMUDAN, STOCK, key=key, band=band).value)
        for band in (0, 0.1, 2)
    )
    bound = ja.lower_bound(Rule(), BERMUDAN, STOCK, key=key)
    assert hard == pytest.approx(float(bound.value), rel=1e-10)
    assert abs(narrow - hard) < 0.005 < 0.03 < abs(wide - hard)


@pytest.mark.parametrize(
    ("boundary", "wanted"),
    [
        (ja.ConstantBoundary(level=80), 80),
        (ja.LinearBoundary(level=70, slope=20), 85),
        (ja.ShiftedExponentialBoundary(level=2, growth=4, shift=50), 50 + 2 * np.exp(3)),
        (ja.PolynomialBoundary(coefficients=[70, 4, 16]), 82),
        (ja.PiecewiseBoundary(levels=[70, 80, 90, 100]), 85),
        # The perpetual put is exercised at 2rK / (2r + σ²).
        (ja.CarrBoundary(decay=2), 100 / np.e + (1 - 1 / np.e) * 14 / 0.23),
    ],
    ids=lambda item: type(item).__name__,
)
def test_families_follow_their_formulas(boundary, wanted):
    curve = jax.jit(lambda: boundary.curve(jnp.asarray(0.75), PUT, STOCK))()
    assert curve == pytest.approx(wanted)


def test_the_carr_call_runs_between_its_limits():
    call = ja.Option(ja.Call(strike=100), ja.American(maturity=1))
    model = ja.BlackScholes(spot=100, rate=0.06, dividend_yield=0.04, vol=0.2)
    curve = jax.jit(lambda decay: ja.CarrBoundary(decay=decay).curve(0.0, call, model))
    assert curve(0.0) == pytest.approx(150)
    assert curve(99.0) == pytest.approx(100 * 3**0.5 / (3**0.5 - 1))


def test_a_traced_bad_input_spoils_only_its_own_element(key):
    def value(vol):
        model = ja.BlackScholes(spot=100, rate=0.07, vol=vol)
        return ja.boundary_value(BOUNDARY, PUT, model, key=key, paths=256, steps=4).value

    good, still, bad = jax.jit(jax.vmap(value))(jnp.array([0.3, 0.0, -0.3]))
    assert 6 < good < 12
    assert still == 0
    assert np.isnan(bad)


DIVIDENDS = ja.BlackScholes(
    spot=100, rate=0.05, vol=0.2, dividends=ja.CashDividends(times=[0.5], amounts=[2])
)
CHANGING = ja.BlackScholes(
    spot=100, rate=0.05, vol=ja.PiecewiseConstant(times=[0.5], values=[0.2, 0.3])
)
STACK = ja.ConstantBoundary(level=[70, 80])


@pytest.mark.parametrize(
    ("function", "arguments", "keywords", "message"),
    [
        (ja.splash_gradient, (BOUNDARY, BERMUDAN, STOCK), {}, "needs continuous exercise"),
        (ja.splash_gradient, (BOUNDARY, PUT, CHANGING), {}, "constant parameters"),
        (ja.splash_gradient, (BOUNDARY, PUT, STOCK), {"epsilon": 0}, "epsilon must be positive"),
        (ja.splash_gradient, (BOUNDARY, PUT, STOCK), {"splashes": 10**9}, "GB of memory"),
        (ja.boundary_value, (BOUNDARY, PUT, DIVIDENDS), {}, "no dated dividends"),
        (ja.boundary_value, (BOUNDARY, BERMUDAN, DIVIDENDS), {"control": True}, "control = True"),
        (ja.boundary_value, (80.0, PUT, STOCK), {}, "must be a Boundary"),
        (ja.boundary_value, (STACK, PUT, STOCK), {}, "must return one number"),
        (ja.boundary_value, (BOUNDARY, PUT, STOCK), {"steps": 0}, "steps must be at least 1"),
    ],
)
def test_bad_requests_are_refused(function, arguments, keywords, message, key):
    with pytest.raises(ValueError, match=message):
        function(*arguments, key=key, **keywords)


@pytest.mark.parametrize(
    ("payoff", "start", "message"),
    [
        (ja.Put(strike=100, on=ja.RunningAverage()), None, "depends on the path"),
        (ja.KnockOut(ja.Put(strike=100), lower=70), None, "depends on the path"),
        (ja.Put(strike=100), 0.5, "exercise starts later"),
    ],
)
def test_what_a_boundary_cannot_see_is_refused(payoff, start, message, key):
    option = ja.Option(payoff, ja.American(maturity=1, start=start))
    stock = ja.BlackScholes(spot=100, rate=0.07, vol=0.3)
    with pytest.raises(ValueError, match=message):
        ja.boundary_value(ja.ConstantBoundary(level=80), option, stock, key=key)
