"""Finite horizons, integers, Markov states and robust constraints."""

import itertools

import numpy as np
import pytest
import quantecon
import sympy
from support import cost_matrix, shipped, simple, worst_case_lp

import wdrc_dsl as wd

SAMPLES = np.array([0, 1, 1, 3])
CHAIN = np.array([[0.8, 0.2], [0.35, 0.65]])


def finite(seed, ambiguity, horizon=None):
    """Return a random model on 5 x 2 states, 3 controls and 5 disturbances, and its tables."""
    a = np.random.default_rng(seed).integers(1, 9, 6).tolist()
    model = wd.Model("finite", discount=0.8, horizon=horizon)
    x = model.state("x", domain=(-2, 2), integer=True)
    z = model.markov_state("z", [2, -1], CHAIN)
    u = model.control("u", bounds=(0, 2), integer=True)
    w = model.disturbance("w", support=(0, 4), integer=True)
    rule = sympy.Mod(a[0] * x + a[1] * u + w * w + z, 5) - 2
    cost = sympy.sin(a[2] * x + a[3] * u * z + a[4] * w) + u / a[5]
    model.dynamics({x: rule})
    model.minimize(cost, terminal=horizon and x * z)
    model.ambiguity(ambiguity)
    axes = np.meshgrid(range(-2, 3), [2, -1], range(3), range(5), indexing="ij")
    following, costs = sympy.lambdify([x, z, u, w], [rule + 2, cost])(*axes)
    return model, following, costs


STATES = {"x": np.arange(-2, 3)[:, None], "z": [2, -1]}


def brute_force_step(values, following, costs, p):
    expected, moving = values @ CHAIN.T, cost_matrix(SAMPLES, np.arange(5), p)
    result = np.empty((5, 2, 3))
    for x, z, u in np.ndindex(result.shape):
        losses = costs[x, z, u] + 0.8 * expected[following[x, z, u], z]
        result[x, z, u] = worst_case_lp(losses, moving, budget=0.7**p)
    return result.min(axis=2)


@pytest.mark.parametrize("seed", range(6))
def test_finite_models_against_the_transport_lp(seed):
    p = 1 + seed % 2
    ball = wd.WassersteinBall(SAMPLES, radius=0.7, p=p)
    model, *tables = finite(seed, ball)
    solution = model.solve(tol=1e-10)
    values = solution.value(STATES)
    assert solution.report.inner_maximum == "exact"
    assert brute_force_step(values, *tables, p) == pytest.approx(values, abs=1e-9)
    values, staged = STATES["x"] * np.array([2.0, -1]), finite(seed, ball, horizon=2)[0].solve()
    for stage in (1, 0):
        values = brute_force_step(values, *tables, p)
        assert staged.stage(stage).value(STATES) == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_radius_zero_against_quantecon(seed):
    model, following, costs = finite(seed, wd.WassersteinBall(SAMPLES, radius=0, p=1))
    moves = np.zeros((5, 2, 3, 5, 2))
    for x, z, u, w in itertools.product(range(5), range(2), range(3), SAMPLES):
        moves[x, z, u, following[x, z, u, w]] += CHAIN[z] / 4
    rewards = -costs[..., SAMPLES].mean(axis=-1).reshape(10, 3)
    peer = quantecon.markov.DiscreteDP(rewards, moves.reshape(10, 3, 10), 0.8).solve()
    solution = model.solve()
    assert solution.value(STATES).ravel() == pytest.approx(-peer.v, abs=1e-9)
    assert solution.policy(STATES)["u"].ravel().tolist() == peer.sigma.tolist()


def test_inventory_orders_up_to_a_level():
    stock = np.arange(41)
    order = shipped("inventory").solve().policy(stock=stock)["order"]
    reorder = stock[order > 0].max()
    assert 0 < reorder < order[0] - 5
    assert order.tolist() == np.where(stock <= reorder, order[0] - stock, 0).tolist()


def test_long_integer_ranges_against_plain_value_iteration():
    stock, demands = np.arange(121), np.array([2, 3, 3, 4, 4, 5, 5, 6, 7, 9])
    left, lost = (np.maximum(sign * (stock[:, None] - demands), 0) for sign in (1, -1))
    order, values = stock - stock[:, None], np.zeros(121)
    buying = np.where(order < 0, np.inf, 90 * (order > 0) + order)
    for _ in range(600):
        values = (buying + (0.3 * left + 8 * lost + 0.95 * values[left]).mean(axis=1)).min(axis=1)
    model = shipped("inventory").with_parameters(capacity=120, fixed_cost=90, radius=0)
    assert model.solve().value(stock=stock) == pytest.approx(values, abs=1e-8)


def test_the_machine_is_replaced_sooner_in_a_busy_market():
    replace = (
        shipped("machine").solve().policy(wear=np.arange(21)[:, None], market=[1, 2])["replace"]
    )
    assert (np.diff(replace, axis=0) >= 0).all()
    assert 0 < replace[:, 0].sum() < replace[:, 1].sum() < 21


def test_the_battery_is_saved_for_high_prices():
    promise = shipped("battery").solve().policy(charge=6, price=[30, 60])["promise"]
    assert promise[0] < 6 < promise[1]


def test_a_long_horizon_tends_to_the_infinite_one():
    long, forever = (simple(horizon=t)[0].solve(grid={"x": 21}) for t in (200, None))
    assert long.report.method == "backward_induction"
    assert long.value(x=[-1, 0.3]) == pytest.approx(forever.value(x=[-1, 0.3]), abs=2e-6)
    assert long.policy(x=0.33)["u"] == pytest.approx(forever.policy(x=0.33)["u"], abs=1e-4)


def test_time_in_every_expression():
    model = wd.Model("seasons", horizon=3)
    t, prices = model.time, model.parameter("prices", [3, 1, 2])
    x = model.state("x", domain=(0, 9), integer=True)
    u = model.control("u", bounds=(0, t + 1), integer=True)
    model.dynamics({x: sympy.Min(x + u + sympy.Mod(t, 2), 9)})
    model.maximize(-prices[t] * u, terminal=(t - 0.5) * x)
    solution = model.solve()
    assert [solution.stage(t).policy(x=0)["u"] for t in range(3)] == [0, 2, 3]
    assert solution.value(x=0) == 2.5 * 6 - 8
    assert model.evaluate(solution).value(x=0) == solution.value(x=0)
    assert model.evaluate({u: t}).value(x=0) == 2.5 * 4 - 5
    assert model.bellman(solution.stage(1)).value(x=0) == solution.value(x=0)
    with pytest.raises(wd.DataError, match="from 0 to 3"):
        solution.stage(4)
    with pytest.raises(wd.ModelError, match="backward_induction"):
        model.solve("policy_iteration")


def test_mixed_integer_and_continuous_controls():
    model = wd.Model("units", discount=0)
    need = model.state("need", domain=(0, 6))
    output = model.control("output", bounds=(0, None))
    units = model.control("units", bounds=(0, None), integer=True)
    model.subject_to(output <= 1.5 * units, units < 4)
    model.dynamics({need: need})
    model.minimize(units + (need - output) ** 2)
    needs, counts = np.linspace(0, 6, 201), np.arange(4)[:, None]
    expected = (counts + np.maximum(needs - 1.5 * counts, 0) ** 2).min(axis=0)
    assert model.solve().value(need=needs) == pytest.approx(expected, abs=1e-7)


def test_a_relaxed_solution_is_only_a_start():
    def choosing(integer):
        model = wd.Model("choice", discount=0.5)
        x, u = model.state("x", domain=(0, 1)), model.control("u", bounds=(0, 1), integer=integer)
        model.dynamics({x: x})
        model.minimize((u - 0.4) ** 2)
        return model

    assert choosing(True).solve(initial=choosing(False).solve()).value(x=0) == pytest.approx(0.32)


def test_infeasible_states_of_a_later_stage_are_reported():
    model, x, _, w = simple(horizon=2)
    model.subject_to(model.time * (x + w) <= 0.95)
    with pytest.warns(wd.WdrcWarning, match="x = 1, t = 1, no policy"):
        assert model.solve(grid={"x": 5}).stage(1).value(x=1) == np.inf


def test_integers_are_checked():
    model = wd.Model("halves", discount=0.5)
    k = model.state("k", domain=(0, 4), integer=True)
    model.dynamics({k: k / 2})
    model.minimize(k)
    with pytest.raises(wd.ModelError, match=r"'k' moves to 0\.5 at k = 1"):
        model.solve()
    endless = wd.Model("endless", horizon=1)
    endless.minimize(endless.control("n", bounds=(None, 3), integer=True))
    with pytest.raises(wd.ModelError, match="'n' is unbounded"):
        endless.solve()
    machine = shipped("machine")
    with pytest.raises(wd.DataError, match=r"row 1.*integer"):
        machine.with_ambiguity(wd.Empirical([1, 1.5])).solve()
    for state in ({"wear": 1.5, "market": 1}, {"wear": 1, "market": 1.5}):
        with pytest.raises(wd.DataError, match=r"not 1\.5"):
            machine.solve().value(state)
    model.markov_state("z", [0, 1], [[0.5, 0.6], [1, 0]])
    with pytest.raises(wd.ModelError, match=r"'z': row 0.*sum to 1"):
        model.solve()


@pytest.mark.parametrize(("radius", "edge"), [(0, 1.0), (0.01, 0.8)])
@pytest.mark.parametrize("method", ["policy_iteration", "value_iteration"])
def test_states_that_cannot_keep_a_robust_constraint(radius, edge, method):
    # 2x - 1 + w <= x holds up to the edge, for each w that can occur. From beyond it x escapes.
    ambiguity = wd.WassersteinBall([0], radius=radius, p=1)
    model, x, u, w = simple(domain=(-2, 2), rule=lambda x, u, w: 2 * x + u + w, ambiguity=ambiguity)
    model.subject_to(abs(2 * x + u + w) <= 2)
    with pytest.warns(wd.WdrcWarning, match="no policy keeps the constraints"):
        solution = model.solve(method, grid={"x": 41})
    nodes = np.linspace(-2, 2, 41)
    viable = abs(nodes) < edge + 0.01
    assert np.isfinite(solution.value(x=nodes)).tolist() == viable.tolist()
    assert solution.report.infeasible_states == (~viable).sum()
    assert solution.value(x=edge + 0.05) == np.inf
    assert solution.policy(x=edge)["u"] == pytest.approx(-1)
    with pytest.raises(wd.SolveError, match=r"no control keeps the constraints from x = 1\.2"):
        solution.policy(x=1.2)


def test_a_curved_robust_constraint_is_called_an_approximation():
    model, _, u, w = simple(discount=0)
    model.subject_to(u >= 0.5 - w**2)
    solution = model.solve()
    assert solution.policy(x=0)["u"] == pytest.approx(0.5)
    assert "approximation" in str(solution.report)
    model.subject_to(u <= w)
    with pytest.raises(wd.SolveError, match="from every node"):
        model.solve()
