"""The control behind pathwise Greeks."""

import numpy as np
from scipy import stats

import jaxopt_amer as ja
from jaxopt_amer.derivatives.pathwise import _counterpart


def test_the_counterpart_of_a_normal_is_normal_and_cancels_its_square():
    normals = np.tile(stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), (2, 1)).astype("f")
    other = np.asarray(_counterpart(normals))
    np.testing.assert_allclose(np.sort(other), normals, atol=2e-3)
    assert np.corrcoef(other[0] ** 2, normals[0] ** 2)[0, 1] < -0.4


def test_a_max_calls_deltas_are_sure_and_add_up_to_the_slope_of_its_price(key):
    call = ja.Option(ja.Call(strike=100, on=ja.Maximum()), ja.Bermudan(maturity=3, dates=9))

    def stocks(spot):
        return ja.BlackScholes(spot=[spot] * 5, rate=0.05, vol=0.2, dividend_yield=0.1)

    down, here, up = (ja.bracket(call, stocks(spot), key=key) for spot in (96.0, 100.0, 104.0))
    delta = ja.sensitivities(here.policy, call, stocks(100.0), key=key, paths=100_000).delta
    # With a step's mirror image alone, the error is 0.00057.
    assert delta.stderr.max() < 0.00045
    assert abs(delta.value.sum() - (up.price - down.price) / 8) < 0.005
