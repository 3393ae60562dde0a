import jax
import numpy as np
import pytest

import jaxopt_amer as ja


def test_strict_promotion_changes_no_result(key):
    def results():
        def american(spot):
            option = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
            return ja.price(option, ja.BlackScholes(spot=spot, rate=0.07, vol=0.3))

        put = ja.Option(ja.Put(strike=100), ja.Bermudan(maturity=1, dates=4))
        result = ja.bracket(put, ja.BlackScholes(spot=100, rate=0.07, vol=0.3), key=key)
        book = ja.price_book(type="put", spot=[90, 100], strike=100, maturity=1, rate=0.07, vol=0.3)
        return [jax.grad(jax.jit(american))(100.0), result.price, *book["price"]]

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = results()
        with pytest.raises(ValueError, match="rank_promotion"):
            jax.numpy.ones((2, 2)) + jax.numpy.ones(2)
    np.testing.assert_allclose(strict, results())
