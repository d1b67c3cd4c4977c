"""Files of format 2 open, and give known values. data/format2_origin.py declares their models."""

import numpy as np
import pytest
from support import ROOT

import wdrc_dsl as wd


def opened(name):
    return wd.load(ROOT / f"tests/data/format2_{name}.wdrc")


def test_recourse_with_a_set_for_each_stage():
    solution = opened("seasons")
    assert solution.value(storage=200) == pytest.approx(9250)
    last = solution.stage(2)
    assert last.policy(storage=30, inflow=45)["hydro"] == pytest.approx(75)
    # The adversary takes the radius of 10 from the mean inflow of 50 / 3.
    assert last.value(storage=0) == pytest.approx(150 * (150 - (50 / 3 - 10)))
    assert solution.model.solve(grid={"storage": 5}).value(storage=200) == pytest.approx(9250)


def test_a_stop_by_recourse():
    solution = opened("recourse")
    assert 0.01 * (25 + 0.99 * solution.value()) == pytest.approx(45.128, abs=5e-4)
    assert solution.policy(offer=[45, 46])["accept"].tolist() == [0, 1]


def test_stops_without_a_discount():
    solution = opened("stops")
    for each in solution, solution.model.solve():
        assert each.value(capital=[0, 2, 4, 6, 8]) == pytest.approx([0, 0.16, 0.4, 0.64, 1])
    assert solution.policy(capital=4)["stake"] == 4


def test_an_average_with_a_look_up():
    solution = opened("average")
    # Renewing at the age of 2 costs 0 + 1 + 5 in three stages.
    assert solution.average == pytest.approx(2) == solution.model.solve().average
    assert solution.policy(age=[0, 1, 2, 3])["renew"].tolist() == [0, 0, 1, 1]


def test_a_feasible_set():
    solution = opened("feasible")
    # At x = 1, only u = -1 for ever holds the state.
    assert solution.value(x=[0, 1, 1.1, -1.5]) == pytest.approx([0, 2, np.inf, np.inf], abs=1e-5)
    assert np.isfinite(solution.value(x=0.9))


def test_a_closed_form_about_a_centre():
    solution = opened("riccati")
    assert solution.average == pytest.approx(2.63299316)
    assert solution.policy(x=1e8 + 1)["u"] == pytest.approx(-0.72474487)
