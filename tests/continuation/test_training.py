"""The least squares behind each date's network, on NumPy's arrays and on JAX's."""

import jax
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.continuation.network import Network
from jaxopt_amer.continuation.training import Examples, Search, refitted
from jaxopt_amer.support.host import hosted
from jaxopt_amer.support.threads import sharing

fit = hosted(refitted)


def smooth(features):
    return np.logaddexp(features[0] - 100, 5 * features[1]).astype(np.float32)


def examples(noise=0.0, seed=0):
    random = np.random.default_rng(seed)
    features = np.float32([100, 1])[:, None] * random.lognormal(0, 0.2, (2, 4096)).astype("f")
    targets = smooth(features) + noise * random.normal(size=4096).astype("f")
    return Examples(features, targets, np.ones(4096, "f"), np.float32(100))


def error(network):
    fresh = examples(seed=1)
    return float(np.std(network(fresh.features) - fresh.targets) / np.std(fresh.targets))


def test_the_host_and_a_compiled_program_find_the_same_function():
    start, data = Network.untrained(2, 12), examples()
    on_host = fit(start, data, Search(20, True, map))
    compiled = jax.jit(lambda data: fit(start, data, Search(20, True, map)))(data)
    assert isinstance(on_host.offset, np.ndarray | np.floating)
    assert {leaf.dtype for leaf in jax.tree.leaves(on_host)} == {np.dtype(np.float32)}
    assert error(on_host) < 0.005
    assert error(on_host) == pytest.approx(error(compiled), rel=0.2)


def test_sharing_the_work_among_cores_changes_no_bit(monkeypatch):
    monkeypatch.setattr("jaxopt_amer.support.threads.core_count", lambda: 3)
    start, data = Network.untrained(2, 12), examples(0.1)
    with sharing() as share:
        shared = fit(start, data, Search(8, True, share))
    jax.tree.map(np.testing.assert_array_equal, shared, fit(start, data, Search(8, True, map)))


def test_a_search_stops_once_it_only_fits_noise():
    steps = []

    def counting(task, items):
        steps.append(task)
        return map(task, items)

    network = fit(Network.untrained(2, 12), examples(1.0), Search(200, True, counting))
    assert 5 <= len(steps) < 20
    assert error(network) < 0.015
    steps.clear()
    fit(Network.untrained(2, 12), examples(1.0), Search(30, False, counting))
    assert len(steps) == 30


@pytest.mark.parametrize("target", [0.0, 7.0])
def test_samples_that_all_coincide_give_their_value(target):
    ones = np.ones((2, 256), np.float32)
    network = fit(
        Network.untrained(2, 4),
        Examples(ones, target * ones[0], ones[0], 1.0),
        Search(3, True, map),
    )
    np.testing.assert_allclose(network(ones), target)


def test_sums_of_powers_hedge_a_maximum_better_than_ranks_do(key, monkeypatch):
    call = ja.Option(ja.Call(strike=100, on=ja.Maximum()), ja.Bermudan(maturity=3, dates=40))
    stocks = ja.BlackScholes(spot=[100] * 5, rate=0.05, vol=0.2, dividend_yield=0.1)

    def found():
        return ja.bracket(
            call, stocks, key=key, paths=4096, dual=ja.ValueMartingale(inner_draws=128)
        )

    sums = found()
    monkeypatch.setattr("jaxopt_amer.montecarlo.option_problem.rivals_under", lambda _: "ranks")
    ranks = found()
    assert sums.lower.stderr < 0.85 * ranks.lower.stderr
    assert max(sums.lower.value, ranks.lower.value) < min(sums.interval()[1], ranks.interval()[1])
