"""The controller, on made-up pilots."""

import numpy as np
import pytest

import jaxopt_amer as ja
from jaxopt_amer.bracketing.controller import FIRST, Controller
from jaxopt_amer.bracketing.cost import Cost
from jaxopt_amer.bracketing.status import status_of
from jaxopt_amer.bracketing.stepping_bias import Bias
from jaxopt_amer.montecarlo.bounds import Bounds

FEW_DATES, MANY_DATES = Cost(steps=10, fitted=10, factors=1), Cost(steps=60, fitted=60, factors=1)


def pilot(gap=0.0, stderr=0.001, paying=2048, allowance=0.0):
    """Of 2,048 paths, for a price of 100, which the default tolerance gives a width of 0.1."""
    lower, upper = (
        ja.Estimate(np.float64(100 + way * gap / 2), np.float64(stderr)) for way in (-1, 1)
    )
    return Bounds(lower, upper, lower, None, None, np.full(1, allowance), 2048, paying, 0)


def efforts(cost, found):
    controller = Controller(1e-3, cost)
    tried = [controller.first()]
    while effort := controller.next(tried[-1], found):
        tried.append(effort)
    return [(effort.network.width, effort.network.steps, effort.inner_draws) for effort in tried]


def test_a_narrow_gap_keeps_the_first_fit():
    assert efforts(FEW_DATES, pilot(gap=0.04)) == efforts(MANY_DATES, pilot()) == [(24, 5, 64)]


def test_many_factors_take_more_inner_draws_on_long_steps_and_fewer_on_short_ones():
    assert efforts(FEW_DATES._replace(factors=5), pilot()) == [(24, 15, 128)]
    assert efforts(MANY_DATES._replace(factors=5), pilot()) == [(24, 15, 32)]


def test_on_a_fine_grid_a_raised_budget_buys_inner_draws():
    cost = Cost(steps=2000, fitted=100, factors=5, is_any_time=True)
    draws = [Controller(1e-3, cost, most).first().inner_draws for most in (None, 2000, 100_000)]
    assert draws == [16, 16, 32]


def test_a_wide_gap_brings_larger_fits_and_on_many_dates_first_a_longer_search():
    assert efforts(FEW_DATES, pilot(gap=0.07)) == [(24, 5, 64), (32, 8, 256), (48, 10, 512)]
    assert efforts(MANY_DATES, pilot(gap=0.06))[:2] == [(24, 5, 64), (24, 15, 64)]


def test_a_gap_that_leaves_some_room_is_kept_where_more_paths_cost_less_than_a_fit():
    assert len(efforts(FEW_DATES, pilot(gap=0.06, stderr=0.01))) == 1
    assert len(efforts(FEW_DATES, pilot(gap=0.06, stderr=0.2))) > 1


def test_what_covers_exercise_between_dates_brings_no_larger_fit():
    assert len(efforts(FEW_DATES, pilot(gap=0.08, allowance=0.075))) == 1


def test_costly_draws_get_a_larger_fit_only_if_the_interval_is_far_too_wide():
    costly = FEW_DATES._replace(weight=20.0)
    assert len(efforts(costly, pilot(gap=0.06))) == 1
    assert len(efforts(costly, pilot(gap=0.3))) == 3


def test_the_paths_go_as_the_variance_and_grow_until_enough_pay():
    controller = Controller(1e-3, FEW_DATES)
    usual, noisy, rare = (
        controller.paths(64, found)[0]
        for found in (pilot(stderr=0.05), pilot(stderr=0.1), pilot(stderr=0.05, paying=1))
    )
    assert usual == pytest.approx(2.2 * 2048 * (2 * 1.96 * 0.05 / 0.1) ** 2, abs=1024)
    assert (noisy, rare) == pytest.approx((4 * usual, 60 * 2048), abs=4096)


def test_the_steps_rise_only_for_a_bias_that_is_both_sure_and_large():
    def factor(bias, stderr):
        return Controller(1e-3, FEW_DATES).more_steps(64, pilot(), Bias(bias, stderr, True, 0.5))

    assert [factor(0.02, 0), factor(0.3, 0.2), factor(-0.09, 0), factor(9, 0)] == [0, 0, 4, 8]


def test_a_budget_caps_the_paths_and_costly_draws_get_less_of_it():
    found = pilot(stderr=0.15)
    assert not Controller(1e-3, FEW_DATES).paths(64, found)[1]
    assert Controller(1e-3, FEW_DATES._replace(weight=8.0)).paths(64, found) == (49 * 1024, True)
    assert Controller(1e-3, FEW_DATES, max_paths=5000).paths(64, found) == (5000, True)


@pytest.mark.parametrize(
    ("found", "is_capped", "status"),
    [
        (pilot(gap=0.09), True, "met"),
        (pilot(gap=0.2), False, "gap"),
        (pilot(gap=0.2, allowance=0.15), False, "dates"),
        (pilot(stderr=0.1), True, "paths"),
        (pilot(gap=0.08, stderr=0.01), True, "paths"),
        (pilot(stderr=0.1), False, "noise"),
        (pilot(paying=5), False, "few_paid"),
    ],
)
def test_the_status_names_what_stood_in_the_way(found, is_capped, status):
    assert status_of(found, 1e-3, is_capped) == status


def test_the_first_effort_is_that_of_the_default_methods():
    assert (ja.ValueNetwork().size, ja.ValueMartingale().inner_draws) == FIRST
