"""`check` covers the true error or calls it unknown, and a solve warns of what it can foresee."""

import math
import re

import numpy as np
import pytest
import sympy
from known_values import FAMILIES, measure
from support import shipped, simple, static

import wdrc_dsl as wd

leaving_is_fine = pytest.mark.filterwarnings("ignore:From some nodes")


def test_check_covers_the_true_error_and_is_close_to_it():
    pairs = [pair for family in FAMILIES for seed in range(4) for pair in measure(family, seed)]
    estimated, true = np.transpose(pairs)
    assert np.isfinite(estimated).mean() >= 0.95
    assert (estimated >= true).mean() >= 0.95
    assert np.median(estimated / np.maximum(true, 1e-300)) <= 4


@pytest.mark.parametrize("unit, origin", [(1e-9, 0), (1e9, 0), (1, 1e3)])
def test_check_does_not_depend_on_the_units_of_the_value(unit, origin):
    plain = simple()[0].solve(grid={"x": 11}).check()
    model = simple(cost=lambda x, u, w: unit * (x**2 + u**2) + origin)[0]
    other = model.solve(grid={"x": 11}).check()
    assert other.error / unit == pytest.approx(plain.error, rel=0.02)
    assert other.refine == plain.refine == "states"


def test_an_unfinished_iteration_counts():
    model = shipped("machine")
    rough = model.solve("value_iteration", tol=5.0)
    true = abs(rough.to_frame()["value"] - model.solve().to_frame()["value"]).max()
    assert 0.01 < true <= rough.check().error <= 4 * true


def assert_unknown(check, reason):
    assert check.error == math.inf
    assert "Estimated error: unknown" in str(check) and reason in str(check)


def test_a_singular_edge_is_covered():
    model = wd.Model("cake", discount=0.96)
    x = model.state("x", domain=(1e-3, 2.5))
    c = model.control("c", bounds=(0, x))
    model.dynamics({x: x - c})
    model.maximize(-2 / sympy.sqrt(c))
    with pytest.warns(wd.WdrcWarning, match=r"'x' below 0\.001.*serious"):
        solution = model.solve()
    assert solution.check({"x": 1}).error >= abs(solution.value(x=1) + 454.642)


@leaving_is_fine
def test_a_domain_that_cannot_be_widened_is_unknown_where_the_state_leaves_it():
    def rule(x, u, w):
        return sympy.Piecewise((x - 0.1, x < 0.3), (0.8, True))

    model = simple(domain=(0, 1), rule=rule, cost=lambda x, u, w: sympy.sqrt(x) + u**2 + w)[0]
    solution = model.solve(grid={"x": 11})
    assert_unknown(solution.check({"x": 0.2}), "'x' below 0")
    assert solution.check({"x": 0.8}).error < 1e-3


def test_a_local_worst_case_is_unknown():
    ball = wd.WassersteinBall([[0, 0, 0]], radius=0.3, p=2)
    with pytest.warns(wd.WdrcWarning) as caught:
        solution = static(lambda w: sympy.sin(5 * w.sum()), ball, 3).solve(accuracy=0.1)
    assert solution.report.inner_maximum == "local" and not solution.report.converged
    assert any("not reached" in str(warning.message) for warning in caught)
    assert_unknown(solution.check(), "local maximum")


def growing(factor=1.2, reward=lambda x: x, returns=(1.0,)):
    model = wd.Model("growing", discount=0.95)
    x, u = model.state("x", domain=(0, 1)), model.control("u", bounds=(0, 1))
    model.dynamics({x: factor * model.disturbance("w", support=(0, 3)) * x + u})
    model.maximize(reward(x) - u**2)
    model.ambiguity(wd.Empirical(returns))
    return model


@leaving_is_fine
def test_a_value_that_grows_with_the_domain_is_unknown():
    assert_unknown(growing().solve(grid={"x": 21}).check({"x": 0.5}), "not seen to converge")


@pytest.mark.parametrize(
    "model",
    [
        growing(),
        growing(1.04, reward=lambda x: -(x**2)),  # 1.04**2 * 0.95 > 1
        growing(1.1, returns=(0.3, 1.7)),  # The mean grows, although almost every path decays.
    ],
)
def test_extrapolation_does_not_hide_an_infinite_value(model):
    with pytest.raises(wd.SolveError, match=r"is infinite|without bound"):
        model.solve(outside="extrapolate", grid={"x": 11})


def test_extrapolation_still_solves_slow_growth():
    with pytest.warns(wd.WdrcWarning, match="harmless"):
        solution = growing(1.04, reward=lambda x: -x).solve(outside="extrapolate")
    assert solution.value(x=1) == pytest.approx(-1 / (1 - 0.95 * 1.04), rel=1e-6)


def test_an_infinite_value_is_unknown_but_its_finite_states_are_not():
    model, x, u, w = simple(rule=lambda x, u, w: x, bounds=(0, 0.5))
    model.subject_to(x + w - u <= 0.3)
    with pytest.warns(wd.WdrcWarning, match="infinite"):
        solution = model.solve(grid={"x": 41})
    assert_unknown(solution.check(), "infinite")
    assert_unknown(solution.check({"x": 0.9}), "infinite")
    assert abs(solution.value(x=-0.53) - 2.809) <= solution.check({"x": -0.53}).error < 0.05


def drifting(top):
    """Return a model whose state x drifts upwards for ever, at a cost that stops rising at top."""
    model = wd.Model("drifting", discount=0.9)
    x, y = model.state("x", domain=(0, 1)), model.state("y", domain=(0, 1))
    model.dynamics({x: x + 0.1, y: y / 2})
    model.minimize(sympy.Min(x, top) + y)
    return model


def test_the_warning_of_leaving_names_the_side_and_the_size():
    with pytest.warns(wd.WdrcWarning, match=r"'x' above 1 by up to 0\.1.*serious") as caught:
        solution = drifting(top=1e3).solve()
    message = str(caught[0].message)
    assert "'y'" not in message
    true = 10 + 0.1 * 0.9 / 0.01 - solution.value(x=1, y=0)
    estimate = float(re.search(r"roughly (\S+) at worst", message)[1])
    assert true / 10 <= estimate <= true * 10
    with pytest.warns(wd.WdrcWarning, match="harmless"):
        drifting(top=0.5).solve()


def test_a_default_grid_that_is_too_coarse_warns():
    model = wd.Model("six states", horizon=3)
    x = model.state("x", 6, domain=(-5, 5))
    model.dynamics({x: 0.9 * x})
    model.minimize(x @ x)
    with pytest.warns(wd.WdrcWarning, match=r"5 nodes an axis is too coarse.*accuracy="):
        model.solve("backward_induction")
    assert model.solve("backward_induction", grid={"x": 5}).report.notes == ()
