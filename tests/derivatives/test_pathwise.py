import _reference
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.derivatives.pathwise import DERIVATIVES

ROW = {"strike": 100, "maturity": 1, "dates": 4}
SCHEDULE = ja.Bermudan(maturity=1, dates=4)
STOCK = ja.BlackScholes(spot=100, rate=0.05, vol=0.3)


class Waits(ja.Policy):
    def exercises(self, problem, date, state):
        return jnp.zeros(state.shape[-1], bool)


def test_a_geometric_put_matches_its_one_asset_reduction(key):
    spot, vol = np.array([90.0, 100.0, 115.0]), np.array([0.2, 0.3, 0.45])
    correlation = np.array([[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]])
    option = ja.Option(ja.Put(strike=100, on=ja.GeometricMean()), SCHEDULE)
    model = ja.BlackScholes(spot=spot, rate=0.06, vol=vol, correlation=correlation)
    policy = ja.ValueNetwork().fit(option, model, key=key)
    found = ja.sensitivities(policy, option, model, key=key, paths=2**18)
    reduction = jax.jit(jax.grad(lambda inputs: _reference.geometric_reduction(ROW, *inputs)))
    *exact, by_entry = reduction((spot, vol, 0.06, correlation))
    for name, truth in zip(DERIVATIVES, [*exact, by_entry + by_entry.T], strict=True):
        estimate = getattr(found, name)
        assert np.all(np.abs(estimate.value - truth) <= 4 * estimate.stderr), name
        assert np.all(estimate.stderr <= 0.03 * np.abs(truth)), name
    assert "correlation 2, 3" in repr(found)


def test_standard_errors_match_the_scatter_over_seeds():
    option = ja.Option(lambda prices: 100 - prices[0], SCHEDULE)
    keys = jax.random.split(jax.random.key(0), 100)
    runs = [ja.sensitivities(Waits(), option, STOCK, key=key, paths=4096).vega for key in keys]
    scatter = np.std([run.value for run in runs], ddof=1)
    assert np.mean([run.stderr for run in runs]) == pytest.approx(scatter, rel=3.5 / np.sqrt(200))


@pytest.mark.parametrize(
    "payoff",
    [
        lambda prices: jnp.where(prices[0] < 95, 1.0, 0.0),
        ja.KnockOut(ja.Put(strike=100), lower=70),
    ],
    ids=["digital", "barrier"],
)
def test_a_payoff_that_jumps_is_refused(payoff, key):
    with pytest.raises(ValueError, match="jumps"):
        ja.sensitivities(Waits(), ja.Option(payoff, SCHEDULE), STOCK, key=key)


def test_full_correlation_has_no_sensitivity_and_says_so(key):
    option = ja.Option(ja.Put(strike=100, on=ja.Mean()), ja.European(maturity=1))
    model = ja.BlackScholes(spot=[100, 100], rate=0.05, vol=0.3, correlation=1)
    found = ja.sensitivities(Waits(), option, model, key=key)
    assert np.isnan(found.correlation.value)
    assert np.all(found.delta.value < 0)
    assert "edge" in found.caveats[-1]
