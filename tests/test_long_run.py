"""Undiscounted totals and long-run averages, against closed forms and plain iteration with LPs."""

import itertools
import pickle

import numpy as np
import pytest
import scipy
import sympy

import wdrc_dsl as wd

METHODS = ["policy_iteration", "value_iteration", "modified_policy_iteration"]


def worst_mean(losses, weights, radius):
    """The largest mean of losses at 0, 1, 2, ... within a ball of order 1, by the primal LP."""
    n = len(losses)
    distances = abs(np.arange(n)[:, None] - np.arange(n)).reshape(1, -1)
    rows = np.kron(np.eye(n), np.ones(n))
    found = scipy.optimize.linprog(-np.tile(losses, n), distances, [radius], rows, weights)
    return -found.fun


def regulator(ambiguity, target=0.0, slope=0.0, constant=0.0, **timing):
    model = wd.Model("regulator", **timing)
    x, u, w = model.state("x", domain=(-5, 5)), model.control("u"), model.disturbance("w")
    model.dynamics({x: x + u + w})
    model.minimize((x - target) ** 2 + u**2 + slope * u + constant)
    model.ambiguity(ambiguity)
    return model


def gambler(ambiguity, goal=20, integer=True, ruin=0):
    model = wd.Model("gambler", discount=1)
    x = model.state("x", domain=(0, goal), integer=integer)
    stake = model.control("stake", bounds=(0, sympy.Min(x, goal - x)), integer=integer)
    win = model.disturbance("win", support=(0, 1), integer=True)
    model.dynamics({x: x + stake * (2 * win - 1)})
    model.stop(x >= goal, 1)
    model.stop(x <= ruin, 0)
    model.maximize(0)
    model.ambiguity(ambiguity)
    return model


def coin(chance):
    return wd.Empirical([0, 1], weights=[1 - chance, chance])


def table_model(moves, costs, **timing):
    """A deterministic model: the action a takes the state s to moves[s][a], at costs[s][a]."""
    model = wd.Model("table", **timing)
    s = model.state("s", domain=(0, len(moves) - 1), integer=True)
    a = model.control("a", bounds=(0, len(moves[0]) - 1), integer=True)

    def entry(table):
        cases = [(v, sympy.Eq(s, i) & sympy.Eq(a, j)) for (i, j), v in np.ndenumerate(table)]
        return sympy.Piecewise(*cases, (0, True))

    model.dynamics({s: entry(np.array(moves))})
    model.minimize(entry(np.array(costs, dtype=float)))
    return model


def seasonal_stock(radius):
    """Stock with a season of three stages, which makes every chain periodic."""
    model = wd.Model("stock", average=True)
    x = model.state("x", domain=(0, 2), integer=True)
    season = model.state("season", domain=(0, 2), integer=True)
    order = model.control("order", bounds=(0, 2 - x), integer=True)
    demand = model.disturbance("demand", support=(0, 2), integer=True)
    left = x + order - demand
    model.dynamics({x: sympy.Max(left, 0), season: sympy.Mod(season + 1, 3)})
    model.minimize((1 + season) * order + sympy.Max(0.3 * left, -4 * left))
    model.ambiguity(wd.WassersteinBall([0, 1, 2], weights=[0.3, 0.5, 0.2], radius=radius, p=1))
    return model


@pytest.mark.parametrize(
    ("timing", "message"),
    [
        ({"average": True, "horizon": 3}, "or the horizon"),
        ({"average": True, "discount": 0.9}, "or the discount"),
        ({"average": "yes"}, "True or False"),
        ({}, "average=True"),
    ],
)
def test_timing_mistakes(timing, message):
    with pytest.raises(wd.ModelError, match=message):
        regulator(wd.Empirical([0]), **timing).solve()


def test_an_average_cannot_stop_and_a_total_has_no_average():
    model = table_model([[0]], [[1]], average=True)
    model.stop(sympy.true)
    with pytest.raises(wd.ModelError, match="discount=1"):
        model.solve()
    with pytest.raises(wd.ModelError, match="average=True"):
        _ = regulator(wd.Empirical([0]), discount=0.9).solve().average


@pytest.mark.parametrize("method", METHODS)
def test_average_of_a_periodic_chain_solves_its_equation(method):
    solution = seasonal_stock(0.2).solve(method)
    for x, season in itertools.product(range(3), range(3)):
        options = []
        for order in range(3 - x):
            left = x + order - np.arange(3)
            later = solution.value(x=np.maximum(left, 0), season=(season + 1) % 3)
            losses = (1 + season) * order + np.maximum(0.3 * left, -4 * left) + later
            options.append(worst_mean(losses, [0.3, 0.5, 0.2], 0.2))
        gain = min(options) - solution.value(x=x, season=season)
        assert gain == pytest.approx(solution.average, abs=1e-5)
    assert solution.to_frame()["value"].min() == 0


def test_an_average_is_evaluated_simulated_shown_and_saved(tmp_path):
    model = seasonal_stock(0)
    solution = model.solve()
    assert model.evaluate(solution).average == pytest.approx(solution.average, abs=1e-9)
    assert model.evaluate({"order": 0}).average == pytest.approx(4 * 0.9, abs=1e-9)
    paths = solution.simulate({"x": 0, "season": 0}, steps=300, paths=50, seed=0)
    assert abs(paths.mean - solution.average) < 4 * paths.standard_error + 0.01
    assert paths.total.mean() == pytest.approx(300 * paths.mean)
    assert f"average {solution.average:.6g}" in str(solution)
    solution.save(tmp_path / "stock.wdrc")
    for copy in wd.load(tmp_path / "stock.wdrc"), pickle.loads(pickle.dumps(solution)):
        assert copy.average == solution.average
    step = model.bellman(solution)
    assert step.value(x=1, season=1) == pytest.approx(
        solution.value(x=1, season=1) + solution.average
    )
    assert step.report.error_bound == np.inf


def test_an_average_that_depends_on_the_start_names_two_states():
    model = wd.Model("traps", average=True)
    x = model.state("x", domain=(0, 2), integer=True)
    w = model.disturbance("w", support=(0, 1), integer=True)
    model.dynamics({x: sympy.Piecewise((2 * w, sympy.Eq(x, 1)), (x, True))})
    model.minimize(x + w)
    model.ambiguity(wd.WassersteinBall([0, 1], radius=0.1, p=1))
    with pytest.raises(wd.SolveError, match=r"0\.6 from x = 0, but 2\.6 from x = 2"):
        model.solve()


def test_a_costly_way_out_does_not_make_the_average_depend_on_the_start():
    model = table_model([[0, 0], [1, 0]], [[1, 1], [1.001, 1e5]], average=True)
    solution = model.solve()
    assert solution.average == pytest.approx(1, abs=1e-8)
    assert solution.policy(s=1) == {"a": 1}


def test_regulator_on_a_grid_has_the_average_of_the_closed_form():
    model = regulator(wd.Empirical([-1, 1.5]), target=1, slope=0.5, average=True)
    exact = model.solve()
    # The mean control cancels the mean noise, and P, the golden ratio, weighs its variance.
    assert exact.average == pytest.approx(0.25**2 - 0.5 * 0.25 + 1.25**2 * (1 + 5**0.5) / 2)
    found = model.solve("policy_iteration", grid={"u": (-7, 7)}, accuracy=1e-3)
    assert abs(found.average - exact.average) <= found.report.estimated_error <= 1e-3
    assert found.value(x=[-2, 1, 3]) == pytest.approx(exact.value(x=[-2, 1, 3]), abs=5e-3)


@pytest.mark.parametrize(
    "ambiguity",
    [wd.WassersteinPenalty([0, 2], penalty=6, p=2), wd.WassersteinBall([0, 2], radius=0.2, p=2)],
)
def test_closed_form_average_is_the_limit_of_discounted_values(ambiguity):
    average = regulator(ambiguity, 1, 0.5, average=True).solve()
    discounted = regulator(ambiguity, 1, 0.5, discount=1 - 1e-6).solve()
    assert average.average == pytest.approx(1e-6 * discounted.value(x=0), rel=1e-5)
    assert average.offset == pytest.approx(discounted.offset, abs=1e-4)


@pytest.mark.parametrize("samples", [[0.5], [0, 1]])
def test_closed_form_total_is_the_limit_of_long_horizons(samples):
    ambiguity = wd.WassersteinPenalty(samples, penalty=6, p=2)
    average = regulator(ambiguity, 1, average=True).solve().average
    total = regulator(ambiguity, 1, constant=-average, discount=1).solve()
    nearly = regulator(ambiguity, 1, constant=-average, discount=1 - 1e-7).solve()
    assert total.value(x=[-2, 3]) == pytest.approx(nearly.value(x=[-2, 3]), abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"method": "policy_iteration", "grid": {"u": (-6, 6)}}])
def test_an_infinite_total_names_the_average(options):
    model = regulator(wd.Empirical([-1, 1]), discount=1)
    with pytest.raises(wd.SolveError, match=r"infinite .*x = .*1\.6.*average=True"):
        model.solve(**options)


def test_closed_form_evaluates_an_average_and_refuses_a_mode_that_never_decays():
    model = regulator(wd.Empirical([-1, 1]), average=True)
    x = model._problem.x[0]
    assert model.evaluate({"u": -x}).average == pytest.approx(2)
    with pytest.raises(wd.SolveError, match="'x' that never decays"):
        model.evaluate({"u": 0})


def test_noise_free_total_on_both_routes():
    model = regulator(wd.Empirical([0]), discount=1)
    exact = 4 * (1 + 5**0.5) / 2
    assert model.solve().value(x=2) == pytest.approx(exact)
    found = model.solve("policy_iteration", grid={"u": (-6, 6)})
    assert 0 < found.value(x=2) - exact < 5e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("initial", [None, 1, -3])
def test_the_gambler_stakes_something_from_any_first_value(method, initial):
    ball = wd.WassersteinBall([0, 1], radius=0.1, p=1)  # The worst chance of a win is 0.4.
    solution = gambler(ball).solve(method, initial=initial)
    assert solution.value(x=[5, 10, 15]) == pytest.approx([0.16, 0.4, 0.64], abs=1e-9)
    assert solution.policy(x=np.arange(1, 20))["stake"].min() >= 1


def test_a_favourable_game_is_played_timidly():
    solution = gambler(coin(0.55)).solve()
    odds = 0.45 / 0.55
    assert solution.value(x=3) == pytest.approx((1 - odds**3) / (1 - odds**20), abs=1e-9)
    assert gambler(coin(0.55)).evaluate({"stake": 0}).value(x=3) == 0


def test_the_gambler_stakes_something_between_nodes(tmp_path):
    solution = gambler(coin(0.4), integer=False).solve(grid={"x": 41})
    assert solution.value(x=[5, 10, 15]) == pytest.approx([0.16, 0.4, 0.64], abs=1e-6)
    solution.save(tmp_path / "gambler.wdrc")
    fortunes = [*np.linspace(0.3, 19.7, 40), 9.998, 4.99]
    assert wd.load(tmp_path / "gambler.wdrc").policy(x=fortunes)["stake"].min() > 1e-3
    paths = solution.simulate({"x": 6.7}, steps=20, paths=100, seed=0)
    assert abs(paths.mean - solution.value(x=6.7)) < 3 * paths.standard_error


def test_waiting_on_an_edge_between_nodes_is_warned_of():
    with pytest.warns(UserWarning, match="Put a node on that edge"):
        gambler(coin(0.4), integer=False, ruin=1e-3).solve(grid={"x": 21})


@pytest.mark.parametrize("method", METHODS)
def test_a_gain_that_must_be_paid_for_later_is_not_taken(method):
    # From 0 one may wait, or gain 1 and then pay 2. A finite horizon would gain in its last stage.
    model = table_model([[0, 1], [2, 2], [2, 2]], [[0, -1], [2, 2], [0, 0]], discount=1)
    solution = model.solve(method, initial=-5)
    assert solution.value(s=[0, 1, 2]) == pytest.approx([0, 2, 0], abs=1e-9)


def test_a_wrong_fixed_point_at_the_cap_has_an_unknown_error():
    model = table_model([[1, 0], [1, 1]], [[5, 0], [0, 0]], discount=1)
    with pytest.warns(UserWarning, match="cap"):
        solution = model.solve(initial=9, max_iterations=1)
    assert solution.report.error_bound == np.inf
    assert model.solve(initial=9).value(s=0) == 0


def test_a_sale_is_made_between_nodes_although_interpolation_favours_waiting():
    model = wd.Model("sale", discount=1)
    x = model.state("x", domain=(1, 2))
    sell = model.control("sell", bounds=(0, 1), integer=True)
    model.dynamics({x: x})
    model.stop(sell >= 1, x**2)
    model.maximize(0)
    assert model.solve(grid={"x": 5}).policy(x=np.linspace(1, 2, 14))["sell"].all()


def test_the_rounding_error_of_a_search_is_no_cost_for_ever():
    model = wd.Model("tracking", discount=1)
    x, u = model.state("x", domain=(0, 1)), model.control("u", bounds=(-1, 2))
    model.dynamics({x: 0.5 * x + 0.1 * u})
    model.minimize(abs(u - sympy.sin(x + 0.3)))
    assert model.solve(grid={"x": 21}).value(x=0.5) == pytest.approx(0, abs=1e-12)


def test_a_tiny_cost_for_ever_is_worse_than_a_large_one_once():
    solution = table_model([[0, 1], [1, 1]], [[1e-7, 1], [0, 0]], discount=1).solve()
    assert solution.value(s=0) == pytest.approx(1)


def test_a_rare_gain_is_waited_for():
    model = wd.Model("patience", discount=1)
    leave = model.control("leave", bounds=(0, 1), integer=True)
    luck = model.disturbance("luck", support=(0, 1), integer=True)
    model.stop(leave >= 1, 0.5)
    model.stop(luck >= 1, 1)
    model.maximize(0)
    model.ambiguity(coin(1e-7))
    assert model.solve().value() == pytest.approx(1, abs=1e-6)


def test_a_total_that_is_infinite_from_some_states_says_which():
    model = table_model(
        [[0, 0], [0, 2], [2, 2], [2, 3]], [[0, 0], [3, 0], [1, 1], [0, 5]], discount=1
    )
    with pytest.warns(UserWarning, match=r"infinite from 2 of 4 nodes\. From s = 2"):
        solution = model.solve()
    assert solution.value(s=[0, 1, 2, 3]).tolist() == [0, 3, np.inf, np.inf]
    with pytest.raises(wd.SolveError, match="From s = 1, it can go on for ever"):
        table_model([[0, 0], [0, 1]], [[0, 0], [0, -1]], discount=1).solve()


def test_an_adversary_that_can_prevent_the_stop_makes_the_total_infinite():
    def rolls_until_a_six(radius):
        model = wd.Model("die", discount=1)
        roll = model.disturbance("roll", support=(1, 6), integer=True)
        model.minimize(1)
        model.stop(roll >= 6, 1)
        model.ambiguity(wd.WassersteinBall(np.arange(1, 7), radius=radius, p=1))
        return model.solve().value()

    chance = -worst_mean(-np.eye(6)[5], np.full(6, 1 / 6), 0.05)
    assert rolls_until_a_six(0.05) == pytest.approx(1 / chance)
    with pytest.raises(wd.SolveError, match=r"no stop is reached.*average=True"):
        rolls_until_a_six(0.2)


@pytest.mark.parametrize("room", [4, 15])
def test_policy_iteration_does_not_cycle_between_recourse_and_an_adversary(room):
    model = wd.Model("buffer", average=True)
    x = model.state("x", domain=(0, room), integer=True)
    w = model.disturbance("w", support=(0, 2), integer=True)
    limits = sympy.Max(0, x + w - room), sympy.Min(x + w, 3)
    release = model.recourse("release", bounds=limits, integer=True)
    model.dynamics({x: x + w - release})
    model.minimize((release - 1) ** 2)
    model.ambiguity(wd.CVaR([0, 1, 2], level=0.5))
    # The worst mean inflow is 5/3, so two stages in three must release 2 and not 1.
    assert model.solve().average == pytest.approx(2 / 3, abs=1e-8)
