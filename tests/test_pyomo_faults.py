"""The Pyomo back end says what it found, and no more than that."""

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from sympy import Eq, Max, Piecewise

import wdrc_dsl as wd
from wdrc_dsl.routes.grid.pyomo import exchange


def one_stage(**control):
    model = wd.Model("one stage", horizon=1)
    return model, model.control("u", **control)


def newsvendor(p=2, unit=1.0):
    model, u = one_stage(bounds=(0, 200 * unit))
    w = model.disturbance("w", support=(0, 200 * unit))
    model.minimize((Max(u - w, 0) + 3 * Max(w - u, 0)) / unit)
    model.ambiguity(wd.WassersteinBall(unit * np.arange(10, 101, 10), radius=2 * unit, p=p))
    return model


@pytest.mark.parametrize(("y", "x"), [(0, -1), (0, 1), (1, 0), (-1, 0), (-1e-9, -2), (0, 0)])
def test_angles_in_every_quadrant(y, x):
    model, u = one_stage(bounds=(0, 1))
    w = model.disturbance("w", 3, support=(-2, 2))
    model.minimize(u + sympy.atan2(w[0], w[1]) + sympy.acos(w[2]))
    model.ambiguity(wd.Empirical([[y, x, -1]]))
    program = model.to_pyomo({})
    pyo.SolverFactory("highs").solve(program)
    expected = np.arctan2(y, x) + np.pi
    assert pyo.value(program.objective) == pytest.approx(expected)
    assert model.solve(backend="pyomo").value() == pytest.approx(expected)


@pytest.mark.parametrize("solver", [None, "appsi_highs"])
@pytest.mark.parametrize(("total", "cause"), [(7, "infeasible"), (8, "unbounded")])
def test_an_integer_program_with_an_open_control(total, cause, solver):
    model, u = one_stage()
    k = model.control("k", 2, bounds=(0, 5), integer=True)
    model.minimize(u + k.sum())
    model.subject_to(Eq(3 * k[0] + 5 * k[1], total))
    with pytest.raises(wd.SolveError, match=f"is {cause}:"):
        model.solve(backend="pyomo", solver=solver)


def test_local_infeasibility_is_not_a_proof():
    model, u = one_stage()
    model.minimize(u**2)
    model.subject_to((u**2 - 1) ** 2 + sympy.exp(u) <= 0.1)
    with pytest.raises(wd.SolveError, match="does not prove"):
        model.solve(backend="pyomo")


def test_a_coefficient_that_changes_sign_between_probes():
    model, u = one_stage(bounds=(-1, 2))
    x = model.state("x", domain=(0, 1))
    model.dynamics({x: x})
    model.minimize((1e8 * (x - 0.5) ** 2 - 1) * abs(u))
    assert model.solve(backend="pyomo", grid={"x": 3}).value(x=0.5) == pytest.approx(-2)
    assert not hasattr(model.to_pyomo({"x": 0.5}), "auxiliary")


def test_the_exchange_method_warns_when_its_rounds_run_out(monkeypatch):
    monkeypatch.setattr(exchange, "_MOST_ROUNDS", 1)
    with pytest.warns(wd.WdrcWarning, match="ran out of rounds"):
        solution = newsvendor().solve(backend="pyomo")
    assert 0 < solution.value() - 40.4641 <= solution.report.violation
    worst, u = solution.worst_case(), solution.policy()["u"]
    losses = np.maximum(u - worst.atoms, 3 * (worst.atoms - u)).ravel()
    assert worst.weights @ losses == pytest.approx(solution.value())


def test_a_high_order_in_a_small_unit():
    expected = newsvendor(p=100).solve(backend="native").value()
    assert newsvendor(100, 1e-6).solve(backend="pyomo").value() == pytest.approx(expected, rel=1e-5)


def test_no_solver_is_credited_without_a_solve():
    model, u = one_stage(bounds=(1, 1))
    model.minimize(u)
    assert "HiGHS" not in str(model.solve(backend="pyomo").report)


def test_a_fixed_cost_on_a_continuous_control():
    model, u = one_stage(bounds=(-1, 2.3))
    model.minimize((u - 0.3) ** 2 + Piecewise((0, Eq(u, 0)), (0.5, True)))
    assert model.solve(backend="pyomo").value() == pytest.approx(0.09)
    model, u = one_stage()
    model.minimize((u - 0.3) ** 2 + Piecewise((0, u > 9), (500, True)))
    with pytest.warns(wd.WdrcWarning, match="far from the optimum.*makes the cost jump"):
        assert model.solve(backend="pyomo").check().error == np.inf


@pytest.mark.parametrize(("size", "upper"), [(1, None), (8, 2)])
def test_a_jump_that_cannot_be_searched_is_solved_locally_with_a_warning(size, upper):
    model, u = one_stage(size=size, bounds=(0, upper))
    model.minimize(sum(Piecewise((0.1, entry > 0), (0, True)) + (entry - 1) ** 2 for entry in u))
    with pytest.warns(wd.WdrcWarning, match="makes the cost jump") as caught:
        assert model.solve().value() == pytest.approx(0.1 * size)
    assert len(caught) == 1


def test_a_stop_that_cannot_be_searched_is_refused():
    model, u = one_stage()
    model.stop(u >= 9, 0)
    model.minimize(1 + u**2, terminal=1)
    with pytest.raises(wd.ModelError, match="makes the cost jump"):
        model.solve(backend="pyomo")
