from pathlib import Path

import matplotlib
import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer import plot

matplotlib.use("Agg")


class FirstBelow80(ja.Policy):
    def exercises(self, problem, date, state):
        return problem.prices(state)[0] < 80


def draw(assets, **named):
    option = ja.Option(ja.Put(strike=100, on=ja.Minimum()), ja.Bermudan(maturity=1, dates=4))
    model = ja.BlackScholes(spot=np.full(assets, 100), rate=0.05, vol=0.3)
    mesh = plot.exercise_region(FirstBelow80(), option, model, **named).collections[0]
    corners = mesh.get_coordinates()
    return mesh.get_array(), (corners[:-1, :-1] + corners[1:, 1:]) / 2


def test_one_asset_is_drawn_against_time():
    with pytest.warns(UserWarning, match="date = 2 is not used"):
        regions, centres = draw(1, date=2)
    for date, edge in ((1, 80), (-1, 100)):
        first_above = np.argmax(regions[:, date] != 2)
        assert centres[first_above - 1, date, 1] < edge < centres[first_above, date, 1]


def test_two_assets_are_drawn_with_the_first_across():
    regions, centres = draw(2)
    assert centres[..., 0][regions == 2].max() < 80 < centres[..., 0][regions == 1].min()


def test_more_assets_are_refused():
    with pytest.raises(ValueError, match="one or two"):
        draw(3)


def test_the_boundary_of_a_put_rises_to_the_strike():
    put = ja.Option(ja.Put(strike=100), ja.American(maturity=1))
    (line,) = plot.exercise_boundary(put, ja.BlackScholes(spot=100, rate=0.07, vol=0.3)).lines
    assert line.get_label() == "Exercise below"
    assert 70 < line.get_ydata()[0] < line.get_ydata()[-1] == pytest.approx(100)


def test_convergence_draws_a_fits_history():
    fitted = ja.load(Path(__file__).parent / "data/saved/v1/chaos-martingale.put.json")
    np.testing.assert_array_equal(
        plot.convergence(fitted).lines[1].get_ydata(), fitted.history.value
    )
