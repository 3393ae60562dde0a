import contextlib
import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxopt_amer as ja


@contextlib.contextmanager
def counted(stage="jaxpr_to_mlir_module"):
    """Gathers the names of the programs that are traced for compiling, or reach another stage."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith(f"{stage}_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def max_call(key, dates=9, spot=100.0, strike=100.0, vol=0.2):
    option = ja.Option(
        ja.Call(strike=strike, on=ja.Maximum()), ja.Bermudan(maturity=3, dates=dates)
    )
    model = ja.BlackScholes(spot=[spot, 100], rate=0.05, vol=vol, dividend_yield=0.1)
    return ja.bracket(option, model, key=key, tolerance=0.005)


def test_new_numbers_compile_nothing_and_a_few_more_dates_only_their_grid(key):
    max_call(key)
    with counted() as names:
        max_call(key, spot=90, strike=np.float32(105), vol=0.3)
    assert names == []
    with counted() as names:
        max_call(key, dates=11)
    assert set(names) <= {"jit(_build)"}


def test_what_is_compiled_ahead_is_what_the_fit_and_the_valuation_need(key):
    option = ja.Option(ja.Put(strike=100, on=ja.Minimum()), ja.Bermudan(maturity=1, dates=2))
    model = ja.BlackScholes(spot=[100] * 3, rate=0.05, vol=0.2)
    with counted("backend_compile") as names:
        ja.bracket(option, model, key=key, paths=1024, primal=ja.ValueNetwork(width=7))
    # All else runs on the host.
    assert set(names) <= {f"jit(_{x})" for x in ("build", "onward", "examples", "block_samples")}
    assert len(names) == len(set(names)) >= 2


@pytest.mark.slow
def test_a_fit_also_runs_with_jit_switched_off(key):
    contract = ja.Option(ja.Put(strike=100), ja.Bermudan(maturity=1, dates=1)), put()[1]
    method = ja.ValueNetwork(width=2, paths=256, inner_draws=2, steps=0)
    with jax.disable_jit():
        found = method.fit(*contract, key=key).networks.offset
    np.testing.assert_allclose(found, method.fit(*contract, key=key).networks.offset, rtol=1e-4)


def put(spot=100.0, exercise=ja.American, payoff=ja.Put, rate=0.05, dividend_yield=0.0):
    model = ja.BlackScholes(spot=spot, rate=rate, vol=0.25, dividend_yield=dividend_yield)
    return ja.Option(payoff(strike=100), exercise(maturity=1)), model


@pytest.mark.parametrize(
    "changes",
    [{}, {"spot": 60}, {"payoff": ja.Call, "dividend_yield": 0.08}, {"exercise": ja.European}],
)
def test_the_short_way_gives_the_traced_price(changes):
    contract = put(**changes)
    found = ja.price(*contract)
    assert (found.shape, found.dtype) == ((), np.float64)
    assert float(found) == pytest.approx(float(jax.jit(ja.price)(*contract)), rel=1e-13)
    with counted() as names:
        ja.price(*put(**changes | {"spot": 91}))
    assert names == []


def test_the_short_way_leaves_two_boundaries_to_the_grid():
    contract = put(rate=-0.01, dividend_yield=-0.03)
    assert ja.price(*contract) == ja.price(*contract, ja.FiniteDifference())


def test_quickly_built_objects_are_like_any_other():
    for made in (*put(), put()[0].payoff, put()[0].exercise):
        assert type(made) is getattr(ja, type(made).__name__)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(made))
        assert pickle.loads(pickle.dumps(made)) == copy.deepcopy(made) == made
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(made, dataclasses.fields(made)[0].name, 1)
