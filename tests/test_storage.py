import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.montecarlo.domain import problem_for
from jaxopt_amer.montecarlo.option_problem import OptionProblem

SAVED = Path(__file__).parent / "data" / "saved" / "v1"
DATES = ja.Bermudan(maturity=1, dates=3)
PUT = (ja.Option(ja.Put(strike=100), DATES), ja.BlackScholes(spot=100, rate=0.07, vol=0.3))
THREE = ja.BlackScholes(spot=[90, 100, 110], rate=0.05, vol=[0.2, 0.3, 0.4], dividend_yield=0.1)
MAX_CALL = (ja.Option(ja.Call(strike=100, on=ja.Maximum()), DATES), THREE)
HESTON = ja.Heston(
    spot=100,
    rate=0.05,
    variance=0.04,
    reversion=1,
    long_variance=0.05,
    vol_of_vol=0.5,
    correlation=-0.5,
    steps=3,
)
ASIAN = ja.KnockOut(ja.Put(strike=100, on=ja.RunningAverage(steps=3)), upper=150)
# Between them, these meet every set of features that a saved fit can depend on.
CONTRACTS = {
    "put": PUT,
    "max_call": MAX_CALL,
    "min_put": (ja.Option(ja.Put(strike=100, on=ja.Minimum()), DATES), THREE),
    "basket": (ja.Option(ja.Put(strike=100, on=ja.Mean()), DATES), THREE),
    "even_basket": (
        ja.Option(ja.Put(strike=100, on=ja.Mean()), DATES),
        ja.BlackScholes(spot=[100, 100], rate=0.05, vol=0.3),
    ),
    "spread": (
        ja.Option(ja.Call(strike=0, on=ja.Spread()), DATES),
        ja.BlackScholes(spot=[100, 100], rate=0.05, vol=0.3, dividend_yield=0.1),
    ),
    "function": (ja.Option(lambda prices: prices[1] - 100, DATES), THREE),
    "heston_asian": (ja.Option(ASIAN, DATES), HESTON),
}


class Below(ja.Policy):
    level: jax.Array
    notes: dict

    def exercises(self, problem, date, state):
        return problem.prices(state)[0] < self.level


def squares(prices):
    return jnp.hstack([prices, prices**2])


@eqx.filter_jit
def behaviour(saved, option, model):
    """What a saved thing does on fixed states, whatever later happens to the random numbers."""
    problem = OptionProblem.of(option, model)
    normals = 2 * np.sin(np.arange(problem.steps * problem.factors * 64.0) ** 2)
    normals = normals.reshape(problem.steps, problem.factors, 64)
    state = problem.advance(0, problem.start(64), normals[0])
    if isinstance(model, ja.Heston):  # A scheme is no part of a saved fit, so these are fixed.
        state = jnp.asarray(json.loads((SAVED / "heston-states.json").read_text()))
    if isinstance(saved, ja.Boundary):
        return saved.h(problem.prices(state)[:, 1], problem.times[1], option, model)
    if isinstance(saved, ja.ChaosMartingale):
        paths = type("Paths", (), {"normals": jnp.asarray(normals), "payoffs": jnp.ones((4, 64))})
        return saved.increments(problem, paths).std()
    policy = getattr(saved, "policy", saved)
    if hasattr(policy, "continuation"):
        return policy.continuation(problem, 1, state).mean()
    return (policy.exercises(problem, jnp.array(1), state) * problem.payoff(1, state)).mean()


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.*.json")), ids=lambda path: path.stem)
def test_files_of_version_1_open_and_behave_as_they_did(path, tmp_path):
    loaded = ja.load(path)
    expected = json.loads((SAVED / "expected.json").read_text())[path.stem]
    assert float(behaviour(loaded, *CONTRACTS[path.stem.split(".")[1]])) == pytest.approx(
        expected, rel=1e-4
    )
    ja.save(tmp_path / "again.json", loaded)
    assert eqx.tree_equal(ja.load(tmp_path / "again.json"), loaded)


def test_a_file_of_version_2_opens_and_behaves_as_it_did():
    loaded = ja.load(SAVED.parent / "v2" / "anchored-martingale.json")
    dividends = ja.CashDividends(times=[0.4], amounts=[2])
    model = ja.BlackScholes(spot=100, rate=0.07, vol=0.3, dividends=dividends)
    problem = problem_for(
        ja.Option(PUT[0].payoff, ja.American(maturity=1)), model, None, fit=loaded
    )
    states = jnp.log(jnp.array([[0.75, 1.0]]))
    values = jax.jit(lambda date: loaded.policy.value_at(problem, date)(states))
    expected = json.loads((SAVED.parent / "v2" / "expected.json").read_text())
    assert problem.steps == expected.pop("steps")
    for date, wanted in expected.items():
        np.testing.assert_allclose(values(int(date)), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "value"),
    [("swing-network", 23.220274), ("swing-regression", 23.181496), ("note-network", 98.360481)],
)
def test_rights_and_issuers_of_version_2_earn_what_they_did(name, value, key, float32):
    loaded, model = (
        ja.load(SAVED.parent / "v2" / f"{name}.json"),
        ja.BlackScholes(spot=100, rate=0.05, vol=0.3),
    )
    option = ja.Option(ja.Put(strike=100), ja.Bermudan(maturity=1, dates=6), rights=3, wait=0.3)
    bound = ja.lower_bound
    if name == "note-network":
        note = ja.CallableNote(coupon=2.5, strike=100, barrier=70, watches=8)
        option, bound = ja.Option(note, ja.Bermudan(maturity=1, dates=4)), ja.upper_bound
    assert float(bound(loaded, option, model, key=key, paths=4096).value) == pytest.approx(
        value, 1e-4
    )


def many(vol):
    return ja.BlackScholes(spot=[100] * 13, rate=0.05, vol=vol, dividend_yield=0.1)


NEWER = {
    "alike": (MAX_CALL[0], many(0.2)),
    "unlike": (CONTRACTS["min_put"][0], many(np.linspace(0.1, 0.4, 13))),
    "three": MAX_CALL,
}


@pytest.mark.parametrize("name", NEWER)
def test_files_of_version_3_open_and_behave_as_they_did(name):
    loaded = ja.load(SAVED.parent / "v3" / f"value-policy.{name}.json")
    expected = json.loads((SAVED.parent / "v3" / "expected.json").read_text())[name]
    assert float(behaviour(loaded, *NEWER[name])) == pytest.approx(expected, rel=1e-4)


def test_a_fit_on_many_alike_assets_serves_where_their_vols_are_listed():
    loaded = ja.load(SAVED.parent / "v3" / "value-policy.alike.json")
    listed = behaviour(loaded, MAX_CALL[0], many([0.2] * 13))
    assert float(listed) == pytest.approx(float(behaviour(loaded, *NEWER["alike"])), rel=1e-5)


def test_a_loaded_fit_values_its_own_contract_and_refuses_another(key):
    policy = ja.load(SAVED / "regression-policy.put.json")
    assert 8 < ja.lower_bound(policy, *PUT, key=key).value < 9.21
    with pytest.raises(ValueError, match="fitted for 1 assets, but the model has 3"):
        ja.lower_bound(policy, *MAX_CALL, key=key)
    with pytest.raises(ValueError, match="fitted for 3 dates after today"):
        ja.lower_bound(policy, ja.Option(PUT[0].payoff, ja.European(maturity=1)), PUT[1], key=key)


def test_a_float64_file_opens_in_float32(float32):
    assert ja.load(SAVED / "chaos-martingale.put.json").coefficients.dtype == np.float32


def test_own_classes_and_functions_must_be_passed_back(tmp_path):
    path = tmp_path / "own.json"
    prices = np.random.default_rng(0).uniform(80, 120, (50, 2))
    fitted = ja.LongstaffSchwartz(basis=squares).fit_paths(prices, np.maximum(100 - prices, 0))
    for saved, own in ((Below(jnp.array(80.0), {"tags": [1, (2.5,)]}), Below), (fitted, squares)):
        ja.save(path, saved)
        with pytest.raises(ValueError, match=rf"using=\[{own.__name__}\]"):
            ja.load(path)
        assert eqx.tree_equal(ja.load(path, using=[own]), saved)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4.*Upgrade"),
        (lambda text: text.replace('"degree": 3', '"degree": 2'), "checksum"),
        (lambda text: "type,spot\nput,100", "not written by"),
    ],
)
def test_a_bad_file_gets_a_clear_error(damage, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(damage((SAVED / "regression-policy.put.json").read_text()))
    with pytest.raises(ValueError, match=message):
        ja.load(path)


def test_a_failed_save_keeps_the_older_file(tmp_path):
    path = tmp_path / "policy.json"
    path.write_text("older")
    for unsavable in (ja.ValueNetwork(), Below(jnp.array(1.0), {"when": object()})):
        with pytest.raises(ValueError, match=r"must be a policy|cannot be saved"):
            ja.save(path, unsavable)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["older"]


def test_two_functions_of_one_name_cannot_both_be_used():
    with pytest.warns(UserWarning, match="two things named <lambda>"):
        ja.load(SAVED / "regression-policy.put.json", using=[lambda x: x, lambda x: -x])
