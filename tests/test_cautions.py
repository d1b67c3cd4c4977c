"""Where a method reaches its limit, the solve warns and `check` does not understate the error."""

import numpy as np
import pytest
import sympy

import wdrc_dsl as wd
from wdrc_dsl.routes.grid.native import exact


def overflow(samples=(0.5,)):
    """The recourse can put the stop off until w = 0.6037."""
    model = wd.Model("overflow", horizon=1)
    w = model.disturbance("w", support=(0, 1))
    r = model.recourse("r", bounds=(0, 1), integer=True)
    model.stop(w - 0.1 * r >= 0.5037, 1)
    model.minimize(0)
    model.ambiguity(wd.WassersteinBall(samples, radius=0.05, p=1))
    return model


def test_a_boundary_between_the_candidates_is_reported():
    with pytest.warns(wd.WdrcWarning, match="jumps between the points of 'w'"):
        solution = overflow().solve(grid={"w": np.linspace(0, 1, 41)})
    error = 0.05 / 0.1037 - solution.value()
    assert 0.01 < error <= solution.check().error


def test_a_boundary_that_is_all_but_reached_needs_no_warning():
    solution = overflow().solve()
    assert abs(0.05 / 0.1037 - solution.value()) <= solution.check().error < 1e-4


def test_a_stop_at_which_the_loss_does_not_jump_needs_no_warning():
    model = wd.Model("job search", discount=0.9)
    offer = model.disturbance("offer", support=(0, 10))
    accept = model.recourse("accept", bounds=(0, 1), integer=True)
    model.stop(accept >= 1, 10 * offer)
    model.maximize(3)
    model.ambiguity(wd.WassersteinBall([2, 8], radius=0.1, p=1))
    # The adversary lowers the offer of 8, and the offer of 2 is refused.
    assert model.solve().value() == pytest.approx((1.5 + 39) / 0.55, abs=0.01)


def test_a_missed_step_of_integer_recourse_is_reported():
    demands = np.random.default_rng(3).uniform(0, 10, 60)
    model = wd.Model("trucks", horizon=1)
    order = model.control("order", bounds=(0, 10))
    demand = model.disturbance("demand", support=(0, 10))
    trucks = model.recourse("trucks", bounds=(0, 12), integer=True)
    model.subject_to(order + trucks >= demand)
    model.minimize(order + 2 * trucks)
    model.ambiguity(wd.WassersteinBall(demands, radius=0, p=1))
    steps = np.maximum(demands[:, None] - np.arange(11), 0).ravel()
    needed = np.maximum(np.ceil(demands - steps[:, None] - 1e-12), 0)
    best = (steps + 2 * needed.mean(axis=1)).min()

    with pytest.warns(wd.WdrcWarning, match="more jumps in 'order'"):
        solution = model.solve()
    assert 1e-3 < solution.value() - best <= solution.check().error
    assert model.solve(grid={"order": 2001}).value() == pytest.approx(best, abs=1e-6)


def test_a_missed_step_of_a_floor_is_reported():
    model = wd.Model("lots", horizon=1)
    u = model.control("u", bounds=(0, 400.5))
    count = sympy.ceiling(u)
    model.minimize(count - u + sympy.sin(count**2) + sympy.cos(count**3) + u / 1e4)
    lots = np.arange(401)
    best = (np.sin(lots**2) + np.cos(lots**3) + lots / 1e4).min()
    with pytest.warns(wd.WdrcWarning, match="more jumps in 'u'"):
        solution = model.solve()
    assert 1e-3 < solution.value() - best <= solution.check().error


def test_every_condition_without_a_formula_is_solved():
    model = wd.Model("windows", horizon=1)
    u = model.control("u", bounds=(0, 3))
    level = u + sympy.exp(u)
    # Each window is too narrow for the scan, and has two conditions.
    windows = [(-k, (level >= k + 1.3) & (level <= k + 1.3001)) for k in range(1, 13)]
    model.minimize(sympy.Piecewise(*windows, (0, True)))
    assert model.solve().value() == -12


def cone_model(constrained):
    model = wd.Model("cone", horizon=1)
    x = model.state("x", domain=(0, 1))
    u = model.control("u", bounds=(-1, 1))
    w = model.disturbance("w", support=(-1, 1))
    model.dynamics({x: x + u})
    if constrained:
        model.subject_to(x <= 1.5)
    model.minimize(u**2 - (w - x) ** 2)
    model.ambiguity(wd.WassersteinBall([0.0, 0.4], radius=0.1, p=2))
    return model


@pytest.mark.parametrize("constrained", [False, True])
def test_a_failed_proof_is_reported_by_the_solve_and_by_a_query(constrained, monkeypatch):
    solution = cone_model(constrained).solve(grid={"x": 3})
    assert solution.report.inner_maximum == "exact"
    gain = exact.ConeOracle.gain
    monkeypatch.setattr(exact.ConeOracle, "gain", lambda *arguments: gain(*arguments) - 0.01)
    with pytest.warns(wd.WdrcWarning, match="left a gap"):
        solution.policy(x=0.3)
    with pytest.warns(wd.WdrcWarning, match="left a gap"):
        failed = cone_model(constrained).solve(grid={"x": 3})
    assert failed.report.inner_maximum == "local"
    assert failed.check().error == np.inf
