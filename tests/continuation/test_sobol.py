import numpy as np
import pytest
from scipy.stats import qmc

from jaxopt_amer.continuation import sobol


def missing(*_):
    raise OSError


@pytest.mark.parametrize(("dimensions", "points"), [(1, 1), (5, 32), (300, 512)])
@pytest.mark.parametrize("load", [np.load, missing], ids=["from the table", "without it"])
def test_the_points_are_scipys(dimensions, points, load, monkeypatch):
    wanted, plain = (
        (qmc.Sobol(dimensions, bits=32, rng=0, scramble=x).random(points) * 2.0**32).astype("u4")
        for x in (True, False)
    )
    wanted = np.column_stack([plain[:, :1], (wanted ^ wanted[0])[:, 1:]])
    monkeypatch.setattr(np, "load", load)
    found = sobol.sobol_bits.__wrapped__(dimensions, points, 1)
    np.testing.assert_array_equal(found, wanted)
