"""Shipped models against values that were computed without this library."""

import numpy as np
import pytest
from support import INVESTMENT, WEALTH, growth_value, names, shipped

import wdrc_dsl as wd

METHODS = ["value_iteration", "policy_iteration", "modified_policy_iteration"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", INVESTMENT["cases"], ids=lambda case: case["radius"])
def test_investment(case, method):
    model = shipped("investment").with_parameters(radius=case["radius"])
    solution = model.solve(method, grid={"x": 71})
    assert (solution.report.method, solution.report.converged) == (method, True)
    error = abs(solution.value(x=WEALTH) - case["value"]).max()
    assert error <= solution.report.error_bound + 2e-8  # the reference's own error
    assert solution.report.error_bound <= 1e-6
    assert solution.policy(x=WEALTH)["consume"] == pytest.approx(case["consume"], abs=1e-3)


def test_growth_matches_its_closed_form():
    example = names("growth")
    solution, y = example["model"].solve(), np.linspace(0.2, 2, 13)
    mean = np.mean(example["shocks"]) - 0.01
    assert solution.value(y=y) == pytest.approx(growth_value(y, mean), abs=2e-3)
    assert solution.policy(y=y)["c"] == pytest.approx((1 - 0.4 * 0.96) * y, rel=5e-3)


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("count", [3, 10, 200])
def test_default_points_capture_the_premium(p, count):
    shocks = np.random.default_rng(count).uniform(-0.2, 0.2, count)
    growth = shipped("growth")
    plain, robust = (
        growth.with_ambiguity(wd.WassersteinBall(shocks, radius=radius, p=p)).solve().value(y=1)
        for radius in (0, 0.01)
    )
    assert plain - robust == pytest.approx(27.418361 - 27.028750, rel=0.02)


def test_default_points_capture_a_penalty():
    # The value is linear in the mean shock, so the adversary shifts it by slope / (2 * penalty).
    example, penalty = names("growth"), 30
    slope = 0.96 / (1 - 0.4 * 0.96)
    plain = example["model"].with_parameters(radius=0).solve().value(y=1)
    robust = wd.WassersteinPenalty(example["shocks"], penalty=penalty, p=2)
    loss = plain - example["model"].with_ambiguity(robust).solve().value(y=1)
    assert loss == pytest.approx(slope**2 / (4 * penalty) / 0.04, rel=0.02)


def test_reservoir_hedges_on_the_nile():
    example = names("reservoir")
    assert np.ravel(example["inflows"])[:28].mean() == pytest.approx(1098, abs=0.5)
    robust = example["model"].solve()
    plain = example["model"].with_parameters(radius=0).solve()
    assert robust.value(storage=1200) > plain.value(storage=1200)
    assert robust.policy(storage=1200)["release"] < plain.policy(storage=1200)["release"] < 950


def test_pendulum_is_held_upright():
    solution = shipped("pendulum").solve()
    assert solution.value(angle=0, speed=0) < 0.05 * solution.value(angle=3, speed=0)
    assert solution.policy(angle=0.2, speed=0)["torque"] < -9.81 * np.sin(0.2)
