import _reference
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja

ROWS = _reference.rows("bermudan_put")
# Longstaff and Schwartz (2001), section 1.
EIGHT_PATHS = np.array(
    [
        [1.09, 1.16, 1.22, 0.93, 1.11, 0.76, 0.92, 0.88],
        [1.08, 1.26, 1.07, 0.97, 1.56, 0.77, 0.84, 1.22],
        [1.34, 1.54, 1.03, 0.92, 1.52, 0.90, 1.01, 1.34],
    ]
).T
EIGHT_PAYOFFS = np.maximum(1.1 - EIGHT_PATHS, 0) * np.exp(-0.06 * np.arange(1, 4))


@pytest.mark.parametrize(
    "method",
    [ja.LongstaffSchwartz(degree=2), ja.LongstaffSchwartz(basis=lambda x: [1.0, x, x**2])],
)
def test_the_papers_eight_paths(method):
    policy = method.fit_paths(EIGHT_PATHS, EIGHT_PAYOFFS)
    assert policy.in_sample.value == pytest.approx(0.1144, abs=5e-5)
    assert policy.value_paths(EIGHT_PATHS, EIGHT_PAYOFFS).value == pytest.approx(0.1144, abs=5e-5)


@pytest.mark.parametrize("row", ROWS[::3], ids=lambda row: str(row["price"]))
def test_fresh_paths_come_close_to_the_exact_price(row, key):
    contract = _reference.bermudan_put(row)
    policy = ja.LongstaffSchwartz().fit(*contract, key=key)
    bound = ja.lower_bound(policy, *contract, key=key, paths=400_000)
    assert -0.01 - 3 * bound.stderr < bound.value - row["price"] < 3 * bound.stderr


def test_tsitsiklis_van_roy_regresses_values_on_all_paths():
    policy = ja.LongstaffSchwartz(degree=2, target="values").fit_paths(EIGHT_PATHS, EIGHT_PAYOFFS)
    value = EIGHT_PAYOFFS[:, 2]
    for date in (1, 0):
        prices, payoff = EIGHT_PATHS[:, date], EIGHT_PAYOFFS[:, date]
        continuation = np.polyval(np.polyfit(prices, value, 2), prices)
        fitted = jax.tree.map(lambda leaf, date=date: leaf[date], policy.polynomials)
        np.testing.assert_allclose(fitted(prices[None]), continuation, atol=1e-10)
        value = np.where(payoff > 0, np.maximum(payoff, continuation), continuation)


def test_a_raw_power_basis_is_sound_in_float32(float32, key):
    option = ja.Option(ja.Put(strike=4e5), ja.Bermudan(maturity=1, dates=50))
    stock = ja.BlackScholes(spot=3.6e5, rate=0.06, vol=0.2)
    method = ja.LongstaffSchwartz(basis=lambda x: jnp.hstack([x, x**2, x**3]))
    bound = ja.lower_bound(method.fit(option, stock, key=key), option, stock, key=key, paths=10**6)
    assert abs(bound.value - 1e4 * ROWS[0]["price"]) < 100 + 3 * bound.stderr


@pytest.mark.parametrize("spot", [80, 4000])
def test_few_or_no_paths_in_the_money(spot, key):
    option, stock = _reference.bermudan_put(ROWS[0] | {"spot": spot})
    policy = ja.LongstaffSchwartz().fit(option, stock, key=key)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(policy))
    assert not policy.informed[:5].any()
    assert 0 <= ja.lower_bound(policy, option, stock, key=key).value < 1e-3


def test_bad_requests_name_their_cause(key):
    with pytest.raises(ValueError, match=r"states has shape \(8, 3\) and payoffs \(3, 8\)"):
        ja.LongstaffSchwartz().fit_paths(EIGHT_PATHS, EIGHT_PAYOFFS.T)
    with pytest.raises(ValueError, match="makes 15,504 terms"):
        ja.LongstaffSchwartz(degree=15).fit(*_reference.max_call(5, 100), key=key)
    with pytest.raises(ValueError, match=r"1,000,000,000 paths.*GB"):
        ja.LongstaffSchwartz(paths=10**9).fit(*_reference.max_call(5, 100), key=key)
    own = ja.LongstaffSchwartz(degree=2).fit_paths(EIGHT_PATHS, EIGHT_PAYOFFS)
    with pytest.raises(ValueError, match="value_paths"):
        ja.lower_bound(own, *_reference.bermudan_put(ROWS[0]), key=key)
