import matplotlib
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer import plot

matplotlib.use("Agg")


class FirstBelow80(ja.Policy):
    def exercises(self, problem, date, state):
        return problem.prices(state)[0] < 80


def draw(assets):
    option = ja.Option(ja.Put(strike=100, on=ja.Minimum()), ja.Bermudan(maturity=1, dates=4))
    model = ja.BlackScholes(spot=np.full(assets, 100), rate=0.05, vol=0.3)
    mesh = plot.exercise_region(FirstBelow80(), option, model).collections[0]
    return mesh.get_array(), mesh.get_coordinates()[:-1, :-1]


def test_one_asset_is_drawn_against_time():
    regions, corners = draw(1)
    assert corners[:, 1, 1][regions[:, 1] == 2].max() == pytest.approx(80, abs=0.5)
    assert corners[:, -1, 1][regions[:, -1] == 2].max() == pytest.approx(100, abs=0.6)


def test_two_assets_are_drawn_with_the_first_across():
    regions, corners = draw(2)
    assert corners[..., 0][regions == 2].max() == pytest.approx(80, abs=0.5)


def test_more_assets_are_refused():
    with pytest.raises(ValueError, match="one or two"):
        draw(3)
