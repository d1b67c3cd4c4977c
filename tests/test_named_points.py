"""The search tries the points that a model names. Closed forms and brute force check it."""

import itertools

import numpy as np
import pytest
import sympy
from sympy import Abs, Eq, Heaviside, Max, Min, Ne, Piecewise

import wdrc_dsl as wd

STATES = np.array([-0.83, -0.31, 0.07, 0.7])


def charge(amount, condition):
    return Piecewise((amount, condition), (0, True))


def one_stage(cost, size=None, bounds=(-2.1, 2.3), **options):
    """Solve min over u of cost(x, u), at nodes that are not round."""
    m = wd.Model("one stage", horizon=1)
    x, u = m.state("x", domain=(-0.83, 0.7)), m.control("u", size, bounds=bounds)
    m.dynamics({x: x})
    m.minimize(cost(x, u))
    return m.solve(grid={"x": STATES}, **options)


@pytest.mark.parametrize(
    "fixed_cost",
    [
        lambda g: Piecewise((0, Eq(g, 0)), (1, True)),
        lambda g: charge(1, Ne(g, 0)),
        lambda g: charge(1, Abs(g) > 0),
        lambda g: charge(1, (g > 0) | (g < 0)),
        lambda g: Abs(sympy.sign(g)),
        lambda g: 1 - sympy.KroneckerDelta(g, 0),
    ],
)
@pytest.mark.parametrize("slope", [1, -3])
def test_an_equality_is_hit_at_and_between_nodes(fixed_cost, slope):
    solution = one_stage(lambda x, u: fixed_cost(x + slope * u - 0.1) + 0.1 * u**2)
    assert solution.value(x=STATES) == pytest.approx(0.1 * ((0.1 - STATES) / slope) ** 2)
    between = np.random.default_rng(0).uniform(-0.8, 0.7, 30)
    assert solution.policy(x=between)["u"] == pytest.approx((0.1 - between) / slope, abs=1e-13)


def test_a_simulation_is_not_charged_for_rounding():
    solution = one_stage(lambda x, u: charge(1, Ne(x + 3 * u, 0.1)) + 0.1 * u**2)
    for x in np.random.default_rng(0).uniform(-0.8, 0.7, 10):
        total = solution.simulate({"x": x}, paths=1).total
        assert total == pytest.approx(0.1 * ((0.1 - x) / 3) ** 2)


@pytest.mark.parametrize(
    "window",
    [
        lambda v: (v > 0.3) & (v < 0.301),
        lambda v: Abs(v - 0.3005) < 0.0005,
        lambda v: (v - 0.3005) ** 2 < 0.0005**2,
        lambda v: sympy.expand((v - 0.3) * (v - 0.301)) < 0,
        lambda v: Max(0.3 - v, v - 0.301) < 0,
        lambda v: Abs(v - 0.3) + Abs(v - 0.301) + v / 1e9 < 0.001 + 1e-9,
        lambda v: sympy.exp(-((v - 0.3005) ** 2)) > np.exp(-(0.0005**2)),
        lambda v: sympy.cos(v - 0.3005) > np.cos(0.0005),
        lambda v: (v**3 + v > 0.327) & (v**3 + v < 0.301**3 + 0.301),
    ],
)
@pytest.mark.parametrize(("target", "best"), [(-1, 0.3), (1, 0.301), (0.3003, 0.3003)])
def test_a_narrow_window_is_searched_at_both_ends_and_inside(window, target, best):
    solution = one_stage(lambda x, u: Abs(x + u - target) - charge(5, window(x + u)))
    assert solution.value(x=STATES) == pytest.approx(abs(best - target) - 5, abs=1e-8)


@pytest.mark.parametrize("bonus", [lambda g: charge(1, g >= 0), Heaviside, sympy.sign])
def test_a_jump_that_barely_pays_is_taken(bonus):
    drop = 2 if bonus is sympy.sign else 1
    solution = one_stage(lambda x, u: 0.999 * drop * (x + u) ** 2 - bonus(x + u - 1))
    assert solution.value(x=STATES) == pytest.approx(0.999 * drop - 1, abs=1e-9)


def test_a_named_node_of_the_scan_does_not_hide_the_minimum_beside_it():
    solution = one_stage(
        lambda x, u: charge(1e-3, Ne(u, 0)) + Min(Abs(u - 0.004), 0.004), bounds=(-1, 1)
    )
    assert solution.value(x=0.07) == pytest.approx(1e-3)


@pytest.mark.parametrize(("size", "backend"), [(2, "pyomo"), (3, "native"), (4, "native")])
def test_fixed_costs_of_several_controls_against_every_subset(size, backend):
    generator = np.random.default_rng(size)
    matrix, slopes = np.eye(size) + 0.3 * generator.normal(size=(size, size)), np.arange(size) - 0.7

    def cost(x, u):
        error = matrix @ u - 0.5 * slopes * x
        return error @ error + sum(charge(0.03, Ne(entry, 0)) for entry in u)

    def best(x):
        costs = []
        for used in itertools.product([False, True], repeat=size):
            columns, target = matrix * used, 0.5 * slopes * x
            error = columns @ np.linalg.lstsq(columns, target, rcond=None)[0] - target
            costs.append(error @ error + 0.03 * sum(used))
        return min(costs)

    solution = one_stage(cost, size, backend=backend)
    assert solution.value(x=STATES) == pytest.approx([best(x) for x in STATES], abs=1e-7)


def test_two_conditions_that_meet_name_a_point_of_the_earlier_control():
    def cost(x, u):
        return u @ u + charge(5, Ne(u[0] + u[1], x)) + charge(5, Ne(u[1], 2 * u[0] + 0.3))

    first = (STATES - 0.3) / 3
    expected = first**2 + (STATES - first) ** 2
    assert one_stage(cost, 2).value(x=STATES) == pytest.approx(expected)


def test_conditions_in_the_dynamics_and_the_terminal_term_with_an_integer_control():
    m = wd.Model("docking", horizon=1)
    x, u = m.state("x", domain=(-9, 9)), m.control("u", bounds=(-2, 2.1))
    gear = m.control("gear", bounds=(1, 3), integer=True)
    v = m.control("v", bounds=(0, 1))
    m.dynamics({x: x + gear * u + charge(3, (v > 0.51) & (v < 0.511))})
    m.minimize(u**2 + 0.1 * gear + v, terminal=charge(50, Ne(x, 7.3)))
    expected = min((4.3 / k) ** 2 + 0.1 * k + 0.51 for k in (1, 2, 3) if 4.3 / k <= 2.1)
    assert m.solve(grid={"x": 3}).value(x=0) == pytest.approx(expected)


def test_full_trucks_are_tried():
    solution = one_stage(
        lambda x, u: sympy.ceiling(u / 0.037) - 27.1 * u + 0.1 * (u - 1 - x) ** 2, bounds=(0, 2)
    )
    loads = 0.037 * np.arange(55)[:, None]
    expected = (loads / 0.037 - 27.1 * loads + 0.1 * (loads - 1 - STATES) ** 2).min(axis=0)
    assert solution.value(x=STATES) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("count", [7, 200])
def test_a_condition_on_the_disturbance_names_a_point_for_each_sample(count):
    samples = np.random.default_rng(count).uniform(0, 1, count)
    m = wd.Model("shortage", horizon=1)
    u, w = m.control("u", bounds=(0, 1)), m.disturbance("w", support=(0, 1))
    m.minimize((u - 0.2) ** 2 + charge(0.5, u < w))
    m.ambiguity(wd.Empirical(samples))
    expected = min((u - 0.2) ** 2 + 0.5 * (u < samples).mean() for u in [0.2, *samples])
    assert m.solve().value() == pytest.approx(expected, abs=1e-9)


def test_a_named_point_at_which_the_model_is_undefined_is_left_out():
    solution = one_stage(lambda x, u: Piecewise((1 + u, u > 0.123), (2 - u, u < 0.123)))
    assert solution.value(x=0.07) == pytest.approx(1.123)


@pytest.mark.parametrize("method", ["policy_iteration", "modified_policy_iteration"])
def test_a_menu_cost_against_value_iteration_on_the_nodes(method):
    nodes, shocks = np.linspace(-2, 2, 41), np.array([-0.1, 0, 0.1])
    m = wd.Model("menu cost", discount=0.95)
    x, w = m.state("x", domain=(-2, 2)), m.disturbance("w", support=(-0.1, 0.1))
    u = m.control("u", bounds=(-2 - x, 2 - x))
    m.dynamics({x: Min(2, Max(-2, x + u + w))})
    m.minimize((x + u) ** 2 + charge(0.5, Ne(u, 0)))
    m.ambiguity(wd.Empirical(shocks))

    def bellman(values):
        kept = nodes**2 + 0.95 * np.interp(nodes[:, None] + shocks, nodes, values).mean(axis=1)
        return np.minimum(kept, kept.min() + 0.5)

    expected = np.zeros_like(nodes)
    for _ in range(500):
        expected = bellman(expected)
    solution = m.solve(method=method, grid={"x": 41})
    assert solution.value(x=nodes) == pytest.approx(expected, abs=2e-6)
    assert solution.policy(x=0.137)["u"] == 0


def test_pyomo_tries_the_named_points():
    solution = one_stage(lambda x, u: (u - x) ** 2 + charge(0.3, Ne(u, 0)), backend="pyomo")
    assert solution.value(x=STATES) == pytest.approx(np.minimum(STATES**2, 0.3), abs=1e-7)
    solution = one_stage(lambda x, u: u**2 - charge(1, (u > 0.3) & (u < 0.31)), backend="pyomo")
    assert solution.value(x=STATES) == pytest.approx(0.09 - 1, abs=1e-7)


def test_many_controls_with_a_continuous_piecewise_cost_need_no_scan():
    def cost(x, u):
        return sum(Piecewise((v**2, Abs(v) < 1), (2 * Abs(v) - 1, True)) + v * x for v in u)

    solution = one_stage(cost, 9)
    assert solution.value(x=STATES) == pytest.approx(-9 * STATES**2 / 4, abs=1e-6)


@pytest.mark.parametrize("size", [7, 9])
def test_many_controls_with_jumps_warn(size):
    with pytest.warns(wd.WdrcWarning, match="far from the optimum: a condition on a control"):
        one_stage(lambda x, u: sum((v - x) ** 2 + charge(0.3, Ne(v, 0)) for v in u), size)


def test_a_small_disc_in_two_controls_is_found():
    def cost(x, u):
        return u @ u - charge(2, (u[0] - 0.6) ** 2 + (u[1] - 0.8) ** 2 < 0.01**2)

    assert one_stage(cost, 2).value(x=0.07) == pytest.approx(0.99**2 - 2, abs=1e-7)
