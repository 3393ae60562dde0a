import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_amer as ja
from jaxopt_amer.one_asset.engine import Greeks
from jaxopt_amer.one_asset.inversion import ImpliedVol


def made_up_bracket(caveats=()):
    lower, upper = (ja.Estimate(jnp.array(x), jnp.array(0.002)) for x in (13.9, 13.91))
    return ja.Bracket(lower, upper, None, None, jnp.ones(1), jnp.ones(1), 4096, caveats)


def test_inputs_show_their_numbers():
    stock = ja.BlackScholes(spot=[90, 110.5], rate=0.05, vol=0.2)
    assert repr(stock) == (
        "BlackScholes(spot=[90, 110.5], rate=0.05, vol=0.2, dividend_yield=0, correlation=0)"
    )
    option = ja.Option(ja.Call(strike=100, on=ja.Maximum()), ja.American(maturity=0.5))
    assert repr(option) == (
        "Option(payoff=Call(on=Maximum(), strike=100), exercise=American(maturity=0.5))"
    )


def test_long_and_traced_arrays_show_their_shape():
    assert "spot=f64[500]" in repr(ja.BlackScholes(spot=np.ones(500), rate=0.05, vol=0.2))
    keyed = jax.tree_util.Partial(lambda key, prices: prices[0], jax.random.key(0))
    assert "key<" in repr(ja.Put(strike=1, on=keyed))
    shown = []
    jax.eval_shape(lambda x: shown.append(repr(ja.ConstantBoundary(level=x))), 80.0)
    assert shown == ["ConstantBoundary(level=f64[])"]


def test_a_bracket_has_the_same_figures_as_text_and_as_a_table():
    result = made_up_bracket(("Grids of <50 dates.",))
    assert repr(result).splitlines() == [
        "Lower bound   13.9000 ± 0.0020",
        "Upper bound   13.9100 ± 0.0020",
        "95% interval  [13.8961, 13.9139] from 4,096 paths",
        "Price         13.9050",
        "Note: Grids of <50 dates.",
    ]
    page = result._repr_html_()
    assert "[13.8961, 13.9139]" in page
    assert "<p>Note: Grids of &lt;50 dates.</p>" in page


def test_a_batch_of_results_prints_as_arrays():
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), made_up_bracket())
    assert "lower=Estimate(value=[13.9, 13.9], stderr=[0.002, 0.002]" in repr(batch)
    assert batch._repr_html_() is None
    assert "delta=[1, 1]" in repr(Greeks(*jnp.ones((7, 2))))


def test_one_asset_results_read_as_words_and_numbers():
    assert repr(Greeks(*-jnp.arange(7.0))).splitlines()[:2] == [
        "price          0",
        "delta         -1",
    ]
    unsolved = ImpliedVol(jnp.array(jnp.nan), jnp.array(1))
    assert repr(unsolved) == "ImpliedVol(vol=nan, status=BELOW_MINIMUM)"


def test_a_gradient_has_a_row_for_each_parameter():
    value, stderr = (ja.LinearBoundary(level=x, slope=2 * x) for x in (0.25, 0.01))
    gradient = ja.Estimate(value, stderr)
    assert repr(gradient) == "level  0.250 ± 0.010\nslope  0.500 ± 0.020"
    assert gradient._repr_html_().count("<tr>") == 2
    assert "f64[99]" in repr(ja.Estimate(jnp.ones(99), jnp.ones(99)))
