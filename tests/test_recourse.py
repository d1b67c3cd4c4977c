"""Recourse on the native back end and in the public calls, against independent answers."""

import itertools
import pickle

import numpy as np
import pytest
import scipy
from sympy import Eq, Max, Min, Piecewise, log

import wdrc_dsl as wd

DEMANDS = np.array([2.0, 4.0, 5.0, 9.0])


def worst_expectation(losses, points, samples, radius):
    """Return the largest mean loss over a ball of order 1, by the primal transport program."""
    count, size = len(samples), len(points)
    costs = abs(np.subtract.outer(samples, points)).ravel()
    marginals = np.kron(np.eye(count), np.ones(size))
    result = scipy.optimize.linprog(
        -np.tile(losses, count), [costs], [radius], marginals, np.full(count, 1 / count)
    )
    return -result.fun


def newsvendor(ambiguity, most_rush=10):
    """Order at 1 before the demand is seen, or rush at 3 after it."""
    model = wd.Model("newsvendor", horizon=1)
    order = model.control("order", bounds=(0, 10))
    demand = model.disturbance("demand", support=(0, 10))
    rush = model.recourse("rush", bounds=(0, most_rush))
    model.subject_to(order + rush >= demand)
    model.minimize(order + 3 * rush)
    model.ambiguity(ambiguity)
    return model


def reservoir(ambiguity, late=True, **timing):
    model = wd.Model("reservoir", **(timing or {"discount": 0.9}))
    level = model.state("level", domain=(0, 10))
    rain = model.disturbance("rain", support=(0, 4))
    declare = model.recourse if late else model.control
    release = declare("release", bounds=(0, Min(level + rain, 5) if late else Min(level, 5)))
    model.dynamics({level: Min(level + rain - release, 10)})
    model.minimize((3 - release) ** 2)
    model.ambiguity(ambiguity)
    return model


@pytest.mark.parametrize(("radius", "expected"), [(0, 25_000 / 3), (5, 28_750 / 3)])
def test_hydro_thermal_with_its_balance_as_an_equality(radius, expected):
    model = wd.Model("hydro-thermal", horizon=3)
    price = model.parameter("price", [50, 100, 150])
    storage = model.state("storage", domain=(0, 200))
    inflow = model.disturbance("inflow", support=(0, 100))
    hydro = model.recourse("hydro", bounds=(0, storage + inflow))
    thermal = model.recourse("thermal", bounds=(0, None))
    model.subject_to(Eq(hydro + thermal, 150))
    model.dynamics({storage: Min(storage + inflow - hydro, 200)})
    model.minimize(price[model.time] * thermal)
    model.ambiguity(wd.WassersteinBall([0, 50, 100], radius=radius, p=1))
    solution = model.solve(grid={"storage": 5})
    assert solution.value(storage=200) == pytest.approx(expected)
    last = solution.stage(2).policy(storage=30, inflow=[0, 100])
    assert last["hydro"] == pytest.approx([30, 130])
    assert last["thermal"] == pytest.approx([120, 20])


@pytest.mark.parametrize("radius", [0, 0.7])
def test_newsvendor_is_exact(radius):
    solution = newsvendor(wd.WassersteinBall(DEMANDS, radius=radius, p=1)).solve()
    points = np.arange(11.0)
    costs = [
        order + worst_expectation(3 * np.maximum(points - order, 0), points, DEMANDS, radius)
        for order in points
    ]
    assert solution.value() == pytest.approx(min(costs))
    assert solution.report.inner_maximum == "exact"
    order = solution.policy()["order"]
    assert list(solution.policy()) == ["order"]
    assert solution.policy(demand=[1, 10])["rush"] == pytest.approx([0, 10 - order])


def test_controls_that_leave_no_recourse_are_excluded():
    # The samples need an order of 9 - 1, and the support one of 10 - 1.
    assert newsvendor(wd.Empirical(DEMANDS), 1).solve().policy()["order"] == pytest.approx(8)
    ball = wd.WassersteinBall(DEMANDS, radius=0.01, p=1)
    assert newsvendor(ball, 1).solve().policy()["order"] == pytest.approx(9)


def test_a_loss_that_is_not_convex_is_not_called_exact():
    model = wd.Model("two depots", horizon=1)
    place = model.disturbance("place", support=(0, 1))
    depot = model.recourse("depot", bounds=(0, 1), integer=True)
    model.minimize(abs(place - depot))
    model.ambiguity(wd.WassersteinBall([0.1, 0.8], radius=0.5, p=1))
    solution = model.solve()
    assert solution.value() == pytest.approx(0.5)  # The corners and samples alone give 0.2.
    assert solution.report.inner_maximum == "grid"


@pytest.mark.parametrize("timing", [{"horizon": 3}, {"discount": 0.6}])
def test_integer_recourse_and_control_against_brute_force(timing):
    samples, radius, values = np.array([0, 1, 1, 3]), 0.4, np.arange(4)
    model = wd.Model("spares", **timing)
    stock = model.state("stock", domain=(0, 3), integer=True)
    order = model.control("order", bounds=(0, 3 - stock), integer=True)
    need = model.disturbance("need", support=(0, 3), integer=True)
    used = model.recourse("used", bounds=(0, Min(need, stock + order)), integer=True)
    model.dynamics({stock: stock + order - used})
    model.minimize(order**2 + 1.5 * (need - used) ** 2 + 0.2 * stock)
    model.ambiguity(wd.WassersteinBall(samples, radius=radius, p=1))
    solution = model.solve(tol=1e-9)

    def bellman(future):
        result = np.full(4, np.inf)
        for x, u in itertools.product(values, values):
            if x + u <= 3:
                losses = [
                    min(1.5 * (w - r) ** 2 + future[x + u - r] for r in range(min(w, x + u) + 1))
                    for w in values
                ]
                cost = u**2 + 0.2 * x + worst_expectation(losses, values, samples, radius)
                result[x] = min(result[x], cost)
        return result

    found = solution.value(stock=values)
    if "horizon" in timing:
        assert found == pytest.approx(bellman(bellman(bellman(np.zeros(4)))))
    else:
        assert found == pytest.approx(bellman(0.6 * found))
    assert solution.report.inner_maximum == "exact"
    assert solution.policy(stock=3, need=2)["used"].__class__ is int


@pytest.mark.parametrize(
    "ambiguity",
    [
        wd.Empirical([0.5, 1, 3.5]),
        wd.WassersteinBall([0.5, 1, 3.5], radius=0.3, p=2),
        wd.WassersteinPenalty([0.5, 1, 3.5], penalty=4, p=2),
        wd.KLBall([0.5, 1, 3.5], radius=0.1),
    ],
    ids=lambda ambiguity: type(ambiguity).__name__,
)
def test_recourse_is_never_worse_than_the_same_control_chosen_early(ambiguity):
    levels, options = np.linspace(0, 10, 11), {"grid": {"level": 11, "rain": 9}}
    late = reservoir(ambiguity).solve(**options).value(level=levels)
    early = reservoir(ambiguity, late=False).solve(**options).value(level=levels)
    assert (late <= early + 1e-6).all()
    assert late[0] < early[0] - 1


def test_evaluate_keeps_the_recourse_of_a_solution_under_other_samples():
    grid, test = {"level": 101}, [0.0, 0.5]
    trained = reservoir(wd.Empirical([3, 4]), horizon=2).solve(grid=grid)
    model = reservoir(wd.Empirical(test), horizon=2)
    totals = []
    for first, second in itertools.product(test, test):
        release = trained.policy(level=3, rain=first)["release"]
        totals.append((3 - release) ** 2 + max(3 - (3 + first - release + second), 0) ** 2)
    evaluated = model.evaluate(trained)
    assert evaluated.value(level=3) == pytest.approx(np.mean(totals), abs=1e-6)
    assert evaluated.value(level=3) > model.solve(grid=grid).value(level=3) + 1
    assert evaluated.policy(level=3, rain=0.5) == pytest.approx(trained.policy(level=3, rain=0.5))


def test_evaluate_takes_rules_for_the_recourse_or_finds_the_best(tmp_path):
    model = newsvendor(wd.Empirical(DEMANDS))
    order, demand = model._problem.u[0], model._problem.w[0]
    shortage = np.maximum(DEMANDS - 4, 0).mean()
    assert model.evaluate({"order": 4}).value() == pytest.approx(4 + 3 * shortage)
    generous = model.evaluate({"order": 4, "rush": Max(demand - order, 0) + 1})
    generous.save(tmp_path / "rule.wdrc")
    for solution in generous, wd.load(tmp_path / "rule.wdrc"), pickle.loads(pickle.dumps(generous)):
        assert solution.value() == pytest.approx(7 + 3 * shortage)
        assert solution.policy(demand=6) == {"order": 4, "rush": 3}
    with pytest.raises(wd.SolveError, match="order = 4, demand = 9: it gives rush = 1"):
        model.evaluate({"order": 4, "rush": 1})


def test_simulation_tables_and_plots_show_the_recourse():
    model = reservoir(wd.Empirical([0.5, 1, 3.5]), horizon=3)
    solution = model.solve(grid={"level": 41})
    paths = solution.simulate({"level": 2}, paths=2000, seed=0)
    following = np.minimum(paths["level"][:, :-1] + paths["rain"] - paths["release"], 10)
    assert paths["level"][:, 1:] == pytest.approx(following)
    assert abs(paths.mean - solution.value(level=2)) < 4 * paths.standard_error
    table = solution.stage(2).to_frame()
    assert list(table) == ["level", "rain", "release", "value"]
    expected = np.minimum(table.level + table.rain, 3).to_numpy()
    assert table.release.to_numpy() == pytest.approx(expected, abs=1e-4)
    assert "release" in repr(solution)
    assert "recourse: release" in model.explain()
    panel = solution.stage(2).plot("release", at={"level": 1})
    rain, release = panel.lines[0].get_data()
    assert release == pytest.approx(np.minimum(1 + rain, 3), abs=1e-4)
    assert [panel.get_xlabel() for panel in solution.plot()] == ["level", "rain"]
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_the_grid_gives_an_open_recourse_its_range():
    model = wd.Model("tracking", horizon=1)
    target = model.disturbance("target")
    move = model.recourse("move")
    model.minimize((move - target) ** 2 + move**2)
    model.ambiguity(wd.Empirical([1, 4]))
    with pytest.raises(wd.ModelError, match="'move' is unbounded"):
        model.solve(backend="native")
    assert model.solve(grid={"move": [-5, 5]}).value() == pytest.approx(17 / 4)
    with pytest.warns(wd.WdrcWarning, match="recourse 'move' reaches 1"):
        model.solve(grid={"move": [-1, 1]})


def test_a_control_that_switches_the_cost_of_the_recourse_is_found_at_its_point():
    model = wd.Model("rebate", horizon=1)
    booked = model.control("booked", bounds=(0, 10))
    demand = model.disturbance("demand")
    bought = model.recourse("bought", bounds=(demand, 10))
    price = Piecewise((1, (booked >= 3.3) & (booked <= 3.31)), (2, True))
    model.minimize(0.1 * booked + price * bought)
    model.ambiguity(wd.Empirical(DEMANDS))
    assert model.solve().value() == pytest.approx(0.33 + DEMANDS.mean())


def test_a_control_is_tried_where_integer_recourse_steps():
    loads = np.random.default_rng(2).uniform(0, 30, 5)
    model = wd.Model("trucks", horizon=1)
    rail, load = model.control("rail", bounds=(0, 30)), model.disturbance("load")
    trucks = model.recourse("trucks", bounds=(0, 40), integer=True)
    model.subject_to(rail + trucks >= load)
    model.minimize(0.66 * rail + trucks)
    model.ambiguity(wd.Empirical(loads))
    steps = np.maximum(loads[:, None] - np.arange(31), 0).ravel()
    needed = np.maximum(np.ceil(loads - steps[:, None] - 1e-9), 0)
    assert model.solve().value() == pytest.approx((0.66 * steps + needed.mean(axis=1)).min())


def tank(most_supply, horizon=2):
    model = wd.Model("tank", horizon=horizon)
    level = model.state("level", domain=(0, 10))
    draw = model.disturbance("draw", support=(0, 4))
    supply = model.recourse("supply", bounds=(0, most_supply))
    model.subject_to(level + supply >= draw)
    model.dynamics({level: Min(level + supply - draw, 10)})
    model.minimize(supply)
    model.ambiguity(wd.Empirical([1, 3]))
    return model


def test_states_without_a_way_out_are_infeasible():
    with pytest.warns(wd.WdrcWarning, match=r"no recourse 'supply' .* level = 0, t = 1, draw = "):
        solution = tank(0.9).solve(grid={"level": 21})
    assert solution.value(level=4.15) == np.inf  # Two draws of 3 need 6 - 2 * 0.9.
    assert solution.value(level=4.25) < np.inf
    # These paths ride the edge of the feasible set.
    paths = solution.simulate({"level": 4.25}, noise=[3.0], paths=2, seed=0)
    assert paths.total == pytest.approx(6 - 4.25)
    assert solution.policy(level=4.25, draw=3)["supply"] == pytest.approx(0.85, abs=0.051)
    with pytest.raises(
        wd.SolveError, match=r"no recourse 'supply' .* level = 2.5, t = 1, draw = 4"
    ):
        solution.stage(1).policy(level=2.5, draw=4)
    with pytest.raises(wd.SolveError, match=r"no policy keeps .* level = 4\."):
        solution.policy(level=4, draw=1)


def test_errors_are_in_the_users_names():
    with pytest.raises(wd.SolveError, match=r"no recourse 'supply' .* level = 0, t = 4, draw = "):
        tank(0.5, horizon=5).solve(grid={"level": 11})
    solution = tank(4).solve(grid={"level": 11})
    with pytest.raises(wd.DataError, match="'draw' is not a state"):
        solution.value(level=1, draw=1)
    with pytest.raises(wd.DataError, match="do not broadcast"):
        solution.policy(level=[1, 2], draw=[1, 2, 3])

    model = wd.Model("two", horizon=1)
    first, second = model.disturbance("first"), model.disturbance("second")
    share = model.recourse("share", bounds=(0, 1))
    model.minimize(share * log(first + second))
    model.ambiguity(wd.Empirical([[1, 2]]))
    with pytest.raises(wd.DataError, match="disturbance 'second' is missing"):
        model.solve().policy(first=1)
    with pytest.raises(wd.SolveError, match="NaN at first = -3, second = 2, share = 0"):
        model.with_ambiguity(wd.Empirical([[-3, 2]])).solve()
