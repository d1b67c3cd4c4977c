"""Feasible sets and constrained values, against closed forms, convex programs and brute force."""

import functools
import itertools
import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
import sympy
from sympy import Eq, Max, Min, Piecewise, oo

import wdrc_dsl as wd

pytestmark = pytest.mark.filterwarnings(r"ignore:From \d+ of \d+ nodes")

A, B = np.array([[1, 0.5], [0, 1]]), np.array([0.125, 0.5])


def edges(solution, low, high, **others):
    """Return where the value of the state `x` changes between finite and infinite."""
    x = np.linspace(low, high, 8001)
    finite = np.isfinite(solution.value(x=x, **others))
    return x[1:][finite[1:] != finite[:-1]]


def cart(noise=0.0, on_next=False, unit=(1.0, 1.0)):
    """Return a double integrator in a box, with its two states in the given units."""
    model, unit = wd.Model("cart", discount=0.9), np.array(unit)
    x = model.state("x", 2, domain=(-5 * unit, 5 * unit))
    push = model.control("u", bounds=(-1, 1))
    model.minimize((x / unit) @ (x / unit) + push**2)
    if noise:
        push = push + model.disturbance("w", support=(-noise, noise))
        model.ambiguity(wd.WassersteinBall([0], radius=noise / 10, p=1))
    following = (A @ (x / unit) + B * push) * unit
    model.dynamics({x: following})
    kept = following if on_next else x
    model.subject_to(kept >= -5 * unit, kept <= 5 * unit)
    return model


@functools.cache
def solved_cart(nodes, noise=0.0):
    return cart(noise).solve(grid={"x": nodes, "w": 3} if noise else {"x": nodes})


def cart_by_program(start):
    x, u = cp.Variable((2, 61)), cp.Variable((1, 60))
    cost = (cp.sum(cp.square(x[:, :-1]), axis=0) + cp.square(u[0])) @ 0.9 ** np.arange(60)
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B[:, None] @ u]
    return cp.Problem(cp.Minimize(cost), [*rules, cp.abs(x) <= 5, cp.abs(u) <= 1]).solve("CLARABEL")


def braking_excess(states, brake):
    """Return how far beyond the box the cart gets under full braking."""
    t = 0.5 * np.arange(20)[:, None]
    position, speed = states.T
    forward, backward = (s * (position + speed * t) - brake * t**2 / 2 for s in (1, -1))
    return np.maximum(forward, backward).max(axis=0) - 5


def walk(cost=None, terminal=None, ambiguity=None, reach=1.0, **timing):
    """Return a model of one state that a bounded control moves, and its symbols."""
    model = wd.Model("walk", **timing)
    x, u = model.state("x", domain=(-5, 5)), model.control("u", bounds=(-reach, reach))
    w = 0
    if ambiguity is not None:
        w = model.disturbance("w", support=(-0.5, 0.5))
        model.ambiguity(ambiguity)
    model.dynamics({x: x + u + w})
    model.minimize(cost(x, u) if cost else u**2, terminal=terminal(x) if terminal else None)
    return model, x, u, w


def test_values_converge_to_a_quadratic_program():
    starts = np.array([[-4, 0], [0, 3.0], [2.9, 2]])  # From the last two the cart nears the wall.
    exact = np.array([cart_by_program(start) for start in starts])
    coarse, fine = (abs(solved_cart(n).value(x=starts) / exact - 1).max() for n in (38, 76))
    assert fine < 0.02
    assert fine < coarse / 2


@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_set_converges_to_the_braking_distance(noise):
    states = np.random.default_rng(0).uniform(-5, 5, (20_000, 2))
    excess = braking_excess(states, 1 - noise)
    errors = []
    for nodes in 19, 38:
        wrong = np.isfinite(solved_cart(nodes, noise).value(x=states)) != (excess <= 0)
        errors.append(abs(excess[wrong]).max())
    assert errors[1] < min(0.1, errors[0] / 2)


def test_an_uneven_mesh():
    nodes = 5 * np.sinh(1.5 * np.linspace(-1, 1, 41)) / np.sinh(1.5)
    solution = cart(on_next=True).solve(grid={"x": nodes})
    assert solution.value(x=[0, 3]) == pytest.approx(cart_by_program([0, 3]), rel=0.02)
    assert np.isfinite(solution.value(x=[[0, 3], [0, 3.3]])).tolist() == [True, False]


@pytest.mark.parametrize("unit", [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(unit):
    states = np.random.default_rng(1).uniform(-5, 5, (500, 2))
    scaled = cart(unit=unit).solve(grid={"x": 19}).value(x=states * unit)
    assert scaled == pytest.approx(solved_cart(19).value(x=states), rel=1e-4)


@pytest.mark.parametrize("noise", [0, 0.2])
def test_paths_keep_the_constraints(noise):
    solution = solved_cart(38, noise)
    states = np.random.default_rng(2).uniform(-5, 5, (400, 2))
    inside = np.isfinite(solution.value(x=states))
    extremes = [-noise, noise] if noise else "empirical"
    paths = solution.simulate(
        {"x": states[inside]}, paths=inside.sum(), steps=20, noise=extremes, seed=0
    )
    assert abs(paths["x"]).max() <= 5 + 1e-8
    for state in states[~inside][:5]:
        with pytest.raises(wd.SolveError, match="no control keeps the constraints"):
            solution.policy(x=state)


def test_the_other_calls_agree_with_the_solve(tmp_path):
    model, solution = cart(), solved_cart(19)
    states = np.random.default_rng(3).uniform(-5, 5, (300, 2))
    values = solution.value(x=states)
    inside = states[np.isfinite(values)]
    solution.save(tmp_path / "cart.wdrc")
    for copy in wd.load(tmp_path / "cart.wdrc"), pickle.loads(pickle.dumps(solution)):
        assert copy.value(x=states).tolist() == values.tolist()
        assert copy.policy(x=inside)["u"].tolist() == solution.policy(x=inside)["u"].tolist()
    table = solution.to_frame()
    assert (np.isinf(table["value"]) == np.isnan(table["u"])).all()
    assert np.isinf(table["value"]).sum() == solution.report.infeasible_states
    assert model.solve(initial=solution, grid={"x": 19}).value(x=states) == pytest.approx(
        values, rel=1e-3
    )
    deep = states[braking_excess(states, 1) < -1]
    for other in model.evaluate(solution), model.bellman(solution):
        assert other.value(x=deep) == pytest.approx(solution.value(x=deep), rel=0.01)
        assert other.value(x=[4.5, 3]) == np.inf


def test_the_warning_calls_the_set_approximate():
    with pytest.warns(wd.WdrcWarning, match="approximate, and may be slightly too large"):
        assert "approximate" in str(cart().solve(grid={"x": 11}).report)


@pytest.mark.parametrize("form", ["constraint", "cost"])
def test_riding_a_limit_between_nodes(form):
    def cost(x, u):
        return Piecewise(((x - 2) ** 2, x <= 0.73), (oo, True)) if form == "cost" else (x - 2) ** 2

    model, x, u, _ = walk(cost, discount=0.9)
    if form == "constraint":
        model.subject_to(x <= 0.73)
    solution, exact = model.solve(grid={"x": 101}), 4 + 9 * 1.27**2
    assert solution.value(x=[0, 0.7301]) == pytest.approx([exact, np.inf], rel=2e-3)
    assert solution.simulate({"x": 0}, steps=150).total == pytest.approx([exact])
    rule = model.evaluate({u: Max(-1, Min(1, 0.73 - x))}, grid={"x": 101})
    assert rule.value(x=0) == pytest.approx(exact, rel=2e-3)


def test_a_limit_at_the_end_of_the_domain_is_not_clipped_away():
    model, x, _, _ = walk(lambda x, u: -u, horizon=3)
    model.subject_to(x <= 5)
    assert model.solve().value(x=4.5) == pytest.approx(-1.5)  # The last step is free.


@pytest.mark.parametrize("target", [0.3, 0])
def test_a_terminal_constraint(target):
    def terminal(x):
        return Piecewise((0, abs(x) <= target if target else Eq(x, 0)), (oo, True))

    solution = walk(terminal=terminal, horizon=4)[0].solve(grid={"x": 90})
    for stage in range(4):
        reach = target + 4 - stage
        assert edges(solution.stage(stage), -5, 5) == pytest.approx([-reach, reach], abs=5e-3)
    assert solution.value(x=3.9) == pytest.approx((3.9 - target) ** 2 / 4, rel=1e-3)
    assert solution.simulate({"x": 3.9}).mean == pytest.approx((3.9 - target) ** 2 / 4, rel=1e-3)


@pytest.mark.parametrize(
    ("ambiguity", "push"),
    [
        (wd.Empirical([-0.1, 0.2]), 0.2),
        (wd.KLBall([-0.1, 0.2], radius=0.1), 0.2),
        (wd.TotalVariationBall([-0.1, 0.2], radius=0.1), 0.2),
        (wd.CVaR([-0.1, 0.2], level=0.5), 0.2),
        (wd.WassersteinBall([-0.1, 0.2], radius=0.1, p=2), 0.5),
        (wd.WassersteinPenalty([-0.1, 0.2], penalty=50, p=1), 0.5),
    ],
)
def test_a_falling_ceiling_under_each_set(ambiguity, push):
    # The ceiling can fall by 2 a stage, down to -2, and the state by 1 less the push.
    model, x, _, _ = walk(lambda x, u: x**2, ambiguity=ambiguity, horizon=3)
    falls = [[1, 0, 0], [0.5, 0.5, 0], [0, 0.5, 0.5]]
    model.subject_to(x <= model.markov_state("z", [-2, 0, 2], falls))
    solution = model.solve(grid={"x": 20})
    for steps, z in enumerate([-2, 0, 2]):
        assert edges(solution, -5, 5, z=z) == pytest.approx([-2 + steps * (1 - push)], abs=2e-3)


def test_an_unstable_state_gains_nothing_by_escaping():
    model = wd.Model("unstable", discount=0.9)
    x, u = model.state("x", domain=(-2, 2)), model.control("u", bounds=(-1, 1))
    model.dynamics({x: 2 * x + u})
    model.maximize(x)
    model.subject_to(abs(x) <= 1.7)
    solution = model.solve(grid={"x": 150})
    assert edges(solution, -2, 2) == pytest.approx([-1, 1], abs=0.02)
    assert solution.value(x=0) == pytest.approx(9, rel=0.02)
    assert solution.simulate({"x": 0}, steps=60)["x"].max() <= 1


@pytest.mark.parametrize(("interest", "rent"), [(0, 0), (0.05, 0.05)])
def test_log_utility_down_to_zero(interest, rent):
    model = wd.Model("cake", discount=0.9)
    x = model.state("x", domain=(0, 2))
    c = model.control("c", bounds=(0, x))
    model.dynamics({x: (1 + interest) * (x - c) - rent})
    model.maximize(sympy.log(c))
    solution, least = model.solve(grid={"x": 201}), rent / interest if rent else 0
    exact = 10 * np.log(0.1 * (1.5 - least)) + 90 * np.log(0.9 * (1 + interest))
    assert solution.value(x=[least / 2, 1.5]) == pytest.approx([-np.inf, exact], rel=3e-3)
    assert edges(solution, 0, 2) == pytest.approx([least], abs=0.01)
    assert solution.simulate({"x": 1.5}, steps=100).mean == pytest.approx(exact, rel=0.05)


def test_a_car_that_must_come_to_rest_before_a_wall():
    model = wd.Model("car", discount=0.9)
    x, v = model.state("x", domain=(0, 10)), model.state("v", domain=(0, 4))
    u = model.control("u", bounds=(-1, 1))
    model.dynamics({x: x + v / 4 + u / 32, v: v + u / 4})
    model.subject_to(x <= 10, v >= 0, v <= 4)
    model.minimize(u**2 - x)
    solution = model.solve(grid={"x": 30, "v": 30})
    for speed in 2, 3:
        assert edges(solution, 0, 10, v=speed) == pytest.approx([10 - speed**2 / 2], abs=0.1)


def test_a_budget_equality():
    model = wd.Model("budget", discount=0.9)
    x = model.state("x", domain=(0, 20))
    c, k = model.control("c", bounds=(1, None)), model.control("k", bounds=(0, 18))
    model.subject_to(Eq(c + k, x))
    model.dynamics({x: 1.1 * k + 0.1})
    model.maximize(sympy.sqrt(c))
    solution = model.solve(grid={"x": 40}, backend="native")
    assert edges(solution, 0, 20) == pytest.approx([10], abs=0.1)


def test_an_obstacle_thinner_than_a_cell_is_never_landed_on():
    model, x, _, _ = walk(lambda x, u: (x - 0.5) ** 2, discount=0.5)
    model.subject_to(abs(x - 0.5) >= 0.1)
    solution = model.solve(grid={"x": 11})
    assert solution.value(x=0.5) == np.inf
    assert abs(solution.simulate({"x": 3}, steps=8)["x"] - 0.5).min() >= 0.1 - 1e-9


def test_integer_states_are_exact():
    model = wd.Model("queue", horizon=3)
    x = model.state("x", domain=(0, 6), integer=True)
    u = model.control("u", bounds=(0, Min(x, 1)), integer=True)
    w = model.disturbance("w", support=(0, 3), integer=True)
    model.dynamics({x: Min(x - u + w, 6)})
    model.minimize(x + 3 * u)
    model.subject_to(x <= 5, u >= x - 4)
    model.ambiguity(wd.Empirical([0, 2]))

    def brute(x, t):
        if t == 3 or x > 5:
            return 0 if t == 3 else np.inf
        choices = range(max(0, x - 4), min(x, 1) + 1)
        return min(
            x + 3 * u + np.mean([brute(min(x - u + w, 6), t + 1) for w in (0, 2)]) for u in choices
        )

    solution = model.solve()
    for t, state in itertools.product(range(3), range(7)):
        assert solution.stage(t).value(x=state) == pytest.approx(brute(state, t))
    assert "approximate" not in str(solution.report)


def test_a_limit_that_changes_with_time():
    model, x, _, _ = walk(horizon=3)
    model.subject_to(x >= model.parameter("floor", [-9, -9, 2.2])[model.time])
    solution = model.solve(grid={"x": 60})
    assert edges(solution, -5, 5) == pytest.approx([0.2], abs=2e-3)
    assert solution.value(x=1) == pytest.approx(2 * 0.6**2, rel=0.02)


def test_nothing_feasible_is_an_error():
    model = wd.Model("drift", discount=0.9)
    x = model.state("x", domain=(0, 1))
    model.dynamics({x: x + 0.01})  # This is a tenth of a cell.
    model.minimize(x)
    model.subject_to(x <= 1)
    with pytest.raises(wd.SolveError, match="from every node"):
        model.solve(grid={"x": 11})


def test_a_set_thinner_than_a_cell_is_reported():
    model, *_ = walk(terminal=lambda x: Piecewise((0, Eq(x, 0)), (oo, True)), reach=0.1, horizon=2)
    with pytest.warns(wd.WdrcWarning, match="thinner than a cell"):
        model.solve(grid={"x": 11})


def test_pyomo_refuses_a_feasible_set():
    with pytest.raises(wd.SolveError, match="backend='native'"):
        cart().solve(backend="pyomo", grid={"x": 3})


def test_a_constraint_that_turns_curved_is_called_an_approximation():
    model, _, u, w = walk(lambda x, u: u**2, ambiguity=wd.Empirical([0]), horizon=2)
    model.subject_to(u >= Piecewise((w, model.time < 1), (0.1 - w**2, True)))
    with pytest.warns(wd.WdrcWarning, match="leaves the domain"):
        assert "not affine" in str(model.solve(grid={"x": 3}).report)


def test_a_rule_that_breaks_its_bounds_between_nodes():
    model = wd.Model("wave", discount=0.5)
    x, u = model.state("x", domain=(0, 2)), model.control("u", bounds=(-1e-9, 1e-9))
    model.dynamics({x: x / 2})
    model.minimize(x + u)
    solution = model.evaluate({u: 2e-9 * sympy.sin(sympy.pi * x)}, grid={"x": 3})
    with pytest.raises(wd.ModelError, match=r"not feasible at x = 0\.5"):
        solution.policy(x=0.5)
    with pytest.raises(wd.ModelError, match=r"not feasible at x = 0\.5"):
        solution.simulate({"x": 2}, steps=3)


def test_plots_show_the_set():
    solution = solved_cart(38)
    for panel in solution.plot("feasible"), *solution.plot():
        boundary = np.vstack([path.vertices for path in panel.collections[-1].get_paths()])
        assert abs(braking_excess(boundary, 1)).max() < 0.2
    model, x, _, _ = walk(lambda x, u: x**2, discount=0.5)
    model.subject_to(x <= 1.3)
    x, height = model.solve(grid={"x": 5}).plot("feasible").lines[-1].get_data()
    assert x[np.isfinite(height)].max() == pytest.approx(1.3, abs=0.03)
    plt.close("all")


def test_an_exported_step_keeps_the_next_state_within_its_constraints():
    model = wd.Model("ceiling", discount=0.5)
    x, u = model.state("x", domain=(0, 1)), model.control("u", bounds=(0, 2))
    model.dynamics({x: x + u})
    model.subject_to(x <= 1)
    model.maximize(u)
    program = model.to_pyomo({"x": 0.25}, model.solve(grid={"x": 5}))
    pyo.SolverFactory("highs").solve(program)
    assert (pyo.value(program.objective), program.u.value) == pytest.approx((0.75, 0.75))
