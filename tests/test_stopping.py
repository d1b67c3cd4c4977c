"""Rules for stopping, against closed forms and a brute force with linear programs."""

import pickle

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import wdrc_dsl as wd


def worst_mean(rewards, points, samples, radius):
    """Return the least mean reward in a ball of order 1 around equally likely samples."""
    count = len(samples)
    distances = abs(np.subtract.outer(samples, points))
    rows = np.kron(np.eye(count), np.ones(len(points)))
    weights = np.full(count, 1 / count)
    return linprog(np.tile(rewards, count), [distances.ravel()], [radius], rows, weights).fun


def walk(*rules, horizon=3, domain=(0, 4)):
    """Return a model whose integer state rises by 1 and earns 1 a stage, and 100 at the horizon."""
    model = wd.Model("walk", horizon=horizon)
    x = model.state("x", domain=domain, integer=True)
    u = model.control("u", bounds=(0, 1), integer=True)
    model.dynamics({x: x + 1})
    model.maximize(1 - u / 8, terminal=100)
    for rule in rules:
        model.stop(*rule(x, u, model.time))
    return model


def corridor(radius, p=1, horizon=3):
    """Return the chance that x' = drift + w stays at or below 1, where w is nominally 0."""
    model = wd.Model("corridor", horizon=horizon)
    x = model.state("x", domain=(-2, 1))
    w = model.disturbance("w", support=(-1, 1))
    model.dynamics({x: 0.2371 + w})
    model.stop(when=x > 1, value=0)
    model.maximize(0, terminal=1)
    model.ambiguity(wd.WassersteinBall([0.0], radius=radius, p=p))
    return model


def test_goal_and_ruin_under_a_ball_match_brute_force():
    samples, points, radius = np.array([-1, 1, 1, 2]), np.arange(-2, 3), 0.3
    model = wd.Model("bets", horizon=3, discount=0.9)
    x = model.state("x", domain=(0, 5), integer=True)
    u = model.control("u", bounds=(1, sympy.Min(x, 2)), integer=True)  # There is none at 0.
    w = model.disturbance("w", support=(-2, 2), integer=True)
    model.dynamics({x: x + u * w})
    model.stop(when=x >= 5, value=x)  # This pays for the overshoot, beyond the domain.
    model.stop(when=x <= 0, value=2 * x - 1)
    model.maximize(-sympy.log(x) / 10, terminal=x / 2)
    model.ambiguity(wd.WassersteinBall(samples, radius=radius, p=1))

    def value(x, later):
        return x if x >= 5 else 2 * x - 1 if x <= 0 else later[x]

    later = {x: x / 2 for x in range(1, 5)}
    for _ in range(3):
        later = {
            x: -np.log(x) / 10
            + 0.9
            * max(
                worst_mean([value(x + u * w, later) for w in points], points, samples, radius)
                for u in range(1, min(x, 2) + 1)
            )
            for x in later
        }
    solution = model.solve()
    expected = [value(x, later) for x in range(6)]
    assert solution.value(x=np.arange(6)) == pytest.approx(expected, abs=1e-9)
    assert model.evaluate(solution).value(x=np.arange(6)) == pytest.approx(expected, abs=1e-9)
    paths = solution.simulate({"x": 2}, paths=4000, noise="worst_case", seed=0)
    assert abs(paths.mean - expected[2]) < 4 * paths.standard_error


@pytest.mark.parametrize("p", [1, 2])
def test_the_adversary_finds_the_boundary_itself(p):
    exit_chance = (0.1 / (1 - 0.2371)) ** p
    solution = corridor(0.1, p).solve(grid={"x": 5})
    assert solution.value(x=0.3) == pytest.approx((1 - exit_chance) ** 3, abs=1e-8)
    assert solution.report.outside_probability == 0


def test_the_search_finds_the_control_that_just_reaches_a_goal():
    model = wd.Model("jump", horizon=2)
    x = model.state("x", domain=(0, 1))
    u = model.control("u", bounds=(0, 1))
    model.dynamics({x: x + u})
    model.stop(when=x >= 0.777, value=0)
    model.minimize(u + 1, terminal=50)
    solution, states = model.solve(grid={"x": 11}), np.array([0.1, 0.75, 0.7769])
    assert solution.value(x=states) == pytest.approx(1.777 - states, abs=1e-7)
    assert solution.value(x=0.7771) == 0
    paths = solution.simulate({"x": 0.13})
    assert paths.stopped_at.tolist() == [1] and paths.mean == pytest.approx(1.647)
    assert np.isnan(paths["x"][0, 2]) and np.isnan(paths["u"][0, 1])
    again = model.bellman(solution.stage(1))
    assert again.value(x=states) == pytest.approx(1.777 - states, abs=1e-7)


def test_a_model_may_be_undefined_where_it_has_stopped():
    model = wd.Model("roots", discount=0.5)
    x = model.state("x", domain=(-1, 1))
    model.dynamics({x: sympy.sqrt(x - 0.03) ** 3 / 2 - 2})
    model.stop(when=x <= 0.03, value=4)
    model.minimize(sympy.Piecewise((3 * x, x > 0.03)))
    solution = model.solve(grid={"x": 21})
    assert solution.value(x=[0.03, 0.031, 0.5]) == pytest.approx([4, 2.093, 3.5], abs=1e-6)
    restarted = model.solve(grid={"x": 21}, initial=solution)
    assert restarted.value(x=0.031) == pytest.approx(2.093, abs=1e-6)


def test_the_first_rule_that_holds_applies():
    low, high = (lambda x, u, t: (x >= 2, 10)), (lambda x, u, t: (x >= 3, 20))
    assert walk(low, high).solve().value(x=np.arange(5)).tolist() == [12, 11, 10, 10, 10]
    assert walk(high, low).solve().value(x=np.arange(5)).tolist() == [12, 11, 10, 20, 20]
    sell = lambda x, u, t: (u >= 1, 15)  # noqa: E731
    assert walk(low, sell).solve().value(x=np.arange(5)).tolist() == [16, 15, 10, 10, 10]
    assert walk(sell, low, domain=(0, 4)).solve().value(x=[0, 2]).tolist() == [17, 15]


def test_only_a_rule_on_the_state_applies_at_the_horizon():
    sell, goal = (lambda x, u, t: (u >= 1, -5)), (lambda x, u, t: (x >= 3, t))
    for rules in (sell, goal), (goal, sell):
        solution = walk(*rules).solve()
        assert solution.stage(3).value(x=[2, 3]).tolist() == [100, 3]
        assert solution.value(x=0) == 3 + 3
        assert solution.simulate({"x": 0}).total.tolist() == [6]
    deadline = walk(lambda x, u, t: (t >= 2, x), domain=(0, 1))
    with pytest.warns(wd.WdrcWarning, match="leaves the domain"):
        assert deadline.solve().value(x=0) == 2 + 2


def test_a_next_state_stops_once_it_is_clipped():
    model = wd.Model("overshoot", horizon=2)
    x = model.state("x", domain=(0, 4), integer=True)
    model.dynamics({x: x + 3})
    model.stop(when=sympy.Eq(x, 4), value=7)
    model.maximize(1)
    assert model.solve().value(x=[1, 2]).tolist() == [8, 8]


def test_a_boundary_may_depend_on_the_next_regime():
    transition = np.array([[0.7, 0.3], [0.4, 0.6]])
    model = wd.Model("floor", discount=0.9)
    x = model.state("x", domain=(0, 3), integer=True)
    z = model.markov_state("z", values=[0, 2], transition=transition)
    model.dynamics({x: x - 1})
    model.stop(when=x <= z, value=x - 3 * z)
    model.maximize(1)
    values = [np.array([0.0, -6.0])]
    for state in 1, 2, 3:
        going_on = 1 + 0.9 * transition @ values[-1]
        values.append(np.where(state <= np.array([0, 2]), state - 3 * np.array([0, 2]), going_on))
    solution = model.solve()
    assert solution.value(x=np.arange(4)[:, None], z=[0, 2]) == pytest.approx(np.array(values))
    paths = solution.simulate({"x": 3, "z": 2}, steps=5, paths=3000, seed=1)
    assert abs(paths.mean - values[3][1]) < 4 * paths.standard_error


def test_constraints_do_not_bind_after_a_stop():
    model = wd.Model("exit", horizon=2)
    x = model.state("x", domain=(0, 2))
    u = model.control("u", bounds=(0.7, 1))
    model.dynamics({x: x + u})
    model.subject_to(x <= 1.5)
    model.stop(when=x >= 1.5, value=0)
    model.minimize(u, terminal=9)
    assert model.solve(grid={"x": 21}).value(x=[1.2, 1.9]) == pytest.approx([0.7, 0])


def test_a_stopped_state_has_no_policy(tmp_path):
    solution = walk(lambda x, u, t: (x >= 3, 7)).solve()
    solution.save(tmp_path / "walk.wdrc")
    for copy in wd.load(tmp_path / "walk.wdrc"), pickle.loads(pickle.dumps(solution)):
        assert copy.policy(x=2) == {"u": 0} and np.isnan(copy.policy(x=3)["u"])
        assert copy.value(x=[2, 3]).tolist() == [8, 7]
    assert solution.to_frame()["stopped"].tolist() == [False, False, False, True, True]
    with pytest.raises(wd.DataError, match="has stopped at x = 4"):
        solution.worst_case(x=4)


def test_a_stop_that_can_never_be_reached_is_refused():
    model = corridor(0.1)
    model.stop(when=model._problem.x[0] >= 5, value=1)
    message = r"x >= 5 can never be reached.*t from 0 to 3.*'x' stays between -2 and 1.237.*'w'"
    with pytest.raises(wd.ModelError, match=message):
        model.solve()
    with pytest.raises(wd.ModelError, match="'u' stays between 0 and 1"):
        walk(lambda x, u, t: (u >= 2, 0)).solve()
    with pytest.raises(wd.ModelError, match="t >= 4 can never"):
        walk(lambda x, u, t: (t >= 4, 0)).solve()


def test_milder_samples_do_not_make_a_stop_unreachable():
    mild = corridor(0.1).with_ambiguity(wd.Empirical([0.0]))
    assert mild.solve(grid={"x": 5}).value(x=0) == 1


def test_rounding_does_not_carry_a_state_past_its_boundary():
    model = wd.Model("steps", horizon=4)
    x = model.state("x", domain=(0, 0.7))
    w = model.disturbance("w")
    model.dynamics({x: x + w})
    model.stop(when=x <= 0, value=1)
    model.maximize(0)
    model.ambiguity(wd.Empirical([-0.1]))
    solution = model.solve(grid={"x": np.arange(8) * 0.1})
    assert solution.simulate({"x": 0.4}).stopped_at.tolist() == [4]
    assert solution.stage(3).value(x=0.1) == 1


@pytest.mark.parametrize(("metric", "dual_norm"), [("euclidean", 1.25), ("chebyshev", 1.75)])
def test_the_adversary_finds_the_nearest_point_of_a_slanted_boundary(metric, dual_norm):
    model = wd.Model("slant", horizon=2)
    x = model.state("x", domain=(-2, 1))
    w = model.disturbance("w", 2, support=(-1, 1))
    model.dynamics({x: 0.5371 + w[0] + 0.75 * w[1]})
    model.stop(when=x > 1, value=0)
    model.maximize(0, terminal=1)
    model.ambiguity(wd.WassersteinBall([[0, 0]], radius=0.1, p=1, metric=metric))
    expected = (1 - 0.1 * dual_norm / (1 - 0.5371)) ** 2
    assert model.solve(grid={"x": 3}).value(x=0) == pytest.approx(expected, abs=1e-7)


def test_a_rule_that_the_grid_blurs_is_reported():
    model = wd.Model("late", horizon=2)
    x = model.state("x", domain=(0, 1))
    sell = model.control("sell", bounds=(0, 1), integer=True)
    model.dynamics({x: x / 2})
    model.stop(when=sell >= 1, value=x)
    model.stop(when=x <= 0.1, value=0)
    model.maximize(0)
    with pytest.warns(wd.WdrcWarning, match="interpolated across its boundary"):
        model.solve()
