"""Recourse, stops, averages and seasons, alone and together, against a brute force."""

import pickle
import warnings
from dataclasses import replace
from itertools import combinations, product

import brute_force
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from brute_force import DEMANDS, FEATURES, TIMINGS, declare, random_case, random_set
from support import worst_case_lp

import wdrc_dsl as wd

TOLERANCE = 1e-5  # ten times the iteration error that `solve` allows by default


def solve(case, model=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no policy keeps the constraints", wd.WdrcWarning)
        return (model or declare(case)).solve(**options)


def costs_of(case, solution):
    """Return a solution's costs by stage, stock and regime."""
    x, m = np.meshgrid(brute_force.STOCKS, case.regimes, indexing="ij")
    stages = [solution.stage(t) for t in range(case.horizon)] if case.horizon else [solution]
    return case.sign * np.array([stage.value(case.named(x, m)) for stage in stages])


def policy_of(case, solution, costs):
    """Return a solution's policy at the feasible states, in the form that the oracle takes."""
    policy = {}
    for t, x, m in np.argwhere(np.isfinite(costs)).tolist():
        stage = solution.stage(t) if case.horizon else solution
        order = stage.policy(case.named(x, m))["u"]
        if np.isnan(order):
            assert brute_force.stopped_by_state(case, t, x, m)
            continue
        policy[t, x, m] = int(order)
        if "recourse" in case.features:
            demands = case.set_at(t, x, m).possible_demands()
            rushes = stage.policy(**case.named(x, m), w=demands)["r"]
            policy.update({(t, x, m, w): int(r) for w, r in zip(demands, rushes, strict=True)})
    return policy


def assert_agrees(case, solution, expected, policy=None):
    costs, average = expected
    found = costs_of(case, solution)
    if average is None:
        np.testing.assert_allclose(found, costs, atol=TOLERANCE)
    else:
        assert case.sign * solution.average == pytest.approx(average, abs=TOLERANCE)
        # Relative values need not be unique, so they are held to their equation.
        stepped = brute_force.step(case, found[0], policy=policy)
        np.testing.assert_allclose(stepped, found[0] + average, atol=10 * TOLERANCE)


def assert_optimal(case, **options):
    """Check the value, and that the returned policy achieves it."""
    expected = brute_force.solve(case)
    solution = solve(case, **options)
    assert_agrees(case, solution, expected)
    costs, average = expected
    achieved, achieved_average = brute_force.solve(case, policy_of(case, solution, costs))
    if average is None:
        np.testing.assert_allclose(achieved, costs, atol=TOLERANCE)
    else:
        assert achieved_average == pytest.approx(average, abs=TOLERANCE)


@pytest.mark.parametrize("kind", ["ball", "penalty"])
def test_the_oracles_worst_case_is_that_of_the_primal_lp(kind):
    rng = np.random.default_rng(0)
    for _ in range(25):
        chosen, losses = random_set(rng, kind), rng.normal(0, 3, len(DEMANDS))
        limit = {"budget": chosen.size**chosen.p} if kind == "ball" else {"penalty": chosen.size}
        expected = worst_case_lp(losses, chosen.transport_costs(), chosen.weights, **limit)
        assert chosen.worst_case(losses) == pytest.approx(expected, abs=1e-9)


def can_combine(features):
    """A model has one kind of timing, and one that stops has no long-run average."""
    one_timing = len(set(features) & set(TIMINGS)) <= 1
    return one_timing and not {"stop", "average"} <= set(features)


ALONE = [(feature,) for feature in FEATURES]
PAIRS = [pair for pair in combinations(FEATURES, 2) if can_combine(pair)]
TOGETHER = [
    ("recourse", "stop", "seasons", "markov", "constraint"),
    ("recourse", "stop", "seasons", "markov", "constraint", "horizon"),
    ("recourse", "stop", "seasons", "markov", "constraint", "total"),
    ("recourse", "seasons", "markov", "constraint", "average"),
]


@pytest.mark.parametrize("kind", ["empirical", "ball", "penalty"])
@pytest.mark.parametrize("features", ALONE, ids="+".join)
def test_each_feature_alone(features, kind):
    assert_optimal(random_case(0, features, kind))


@pytest.mark.parametrize("features", PAIRS + TOGETHER, ids="+".join)
def test_features_together(features):
    assert_optimal(random_case(1, features, "mixed" if "seasons" in features else "ball"))


@pytest.mark.parametrize(
    ("features", "remedy"),
    [(("stop", "average"), "discount=1"), (("horizon", "average"), "horizon")],
)
def test_features_that_cannot_combine_are_refused(features, remedy):
    with pytest.raises(wd.ModelError, match=remedy):
        declare(random_case(0, features, "ball")).solve()


@pytest.mark.parametrize("other", ["stop", "seasons", "markov", *TIMINGS])
def test_recourse_does_no_worse_than_the_same_control_chosen_early(other):
    case = random_case(3, ("recourse", other), "ball")
    late, early = solve(case), solve(case, declare(case, early=True))
    if other == "average":
        gains = case.sign * np.array(early.average - late.average)
    else:
        gains = costs_of(case, early) - costs_of(case, late)
    assert gains.min() >= -TOLERANCE
    assert gains.max() > TOLERANCE


@pytest.fixture(
    scope="module",
    params=[
        ("recourse",),
        ("stop",),
        ("seasons",),
        ("total",),
        ("average",),
        ("recourse", "stop", "seasons", "markov", "horizon"),
    ],
    ids="+".join,
)
def solved(request):
    """Return a case with a ball, its solution, and the oracle's answer."""
    case = random_case(4, request.param, "ball")
    return case, solve(case), brute_force.solve(case)


def first_state(case):
    """Return the arguments of a state from which no rule on states stops."""
    return case.named(2, 0)


def test_evaluate_a_solution(solved):
    case, solution, expected = solved
    assert_agrees(case, solution.model.evaluate(solution), expected)


def test_evaluate_a_rule(solved):
    case, solution, _ = solved
    # A rush order alone cannot cover the largest demand at an empty stock.
    order = 1 if "recourse" in case.features else 0
    keys = product(range(case.horizon or 1), brute_force.STOCKS, case.regimes)
    policy = dict.fromkeys(keys, order)
    evaluated = solution.model.evaluate({"u": order})
    assert_agrees(case, evaluated, brute_force.solve(case, policy), policy)


def test_bellman(solved):
    case, solution, _ = solved
    if case.horizon:
        stepped = solution.model.bellman(solution.stage(1))
        expected = brute_force.step(case, costs_of(case, solution)[1])
    else:
        stepped = solution.model.bellman(solution)
        expected = brute_force.step(case, costs_of(case, solution)[0])
    found = [case.sign * stepped.value(case.named(x, m)) for x, m in case.states]
    np.testing.assert_allclose(found, expected.ravel(), atol=TOLERANCE)


def test_check_finds_no_error_in_a_discrete_model(solved):
    _, solution, _ = solved
    assert solution.check().error < 10 * TOLERANCE


def test_simulating_the_worst_case_gives_the_value(solved):
    case, solution, (costs, average) = solved
    paths = solution.simulate(
        first_state(case), steps=case.horizon or 60, paths=400, noise="worst_case", seed=0
    )
    spread = 4 * paths.total.std() / np.sqrt(400) + TOLERANCE
    if average is None:
        assert case.sign * paths.mean == pytest.approx(costs[0, 2, 0], abs=spread)
    else:
        # The first and the last state add their relative values to the total.
        assert case.sign * paths.mean == pytest.approx(average, abs=(spread + np.ptp(costs)) / 60)


def test_saving_and_pickling(solved, tmp_path):
    case, solution, expected = solved
    solution.save(tmp_path / "random.wdrc")
    for copy in [wd.load(tmp_path / "random.wdrc"), pickle.loads(pickle.dumps(solution))]:
        assert_agrees(case, copy, expected)
        assert policy_of(case, copy, expected[0]) == policy_of(case, solution, expected[0])
        assert_agrees(case, solve(case, copy.model), expected)
        assert copy.model.to_latex() == solution.model.to_latex()


def test_the_table_and_the_plot_show_the_value(solved):
    case, solution, _ = solved
    values = case.sign * costs_of(case, solution)[0]
    table = solution.to_frame()
    if "t" in table:
        table = table[table["t"] == 0]
    regimes = table["m"].astype(int) if "m" in table else 0
    np.testing.assert_allclose(table["value"], values[table["x"].astype(int), regimes])

    _, axes = plt.subplots()
    solution.plot("value", ax=axes)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), values[:, 0])
    for what in [None, "policy"]:
        solution.plot(what)
    solution.plot("worst_case", at=first_state(case))
    plt.close("all")


def test_the_statement_shows_each_feature(solved):
    case, solution, _ = solved
    statement = solution.model.to_latex()
    marks = {"recourse": "_{r}", "stop": "stop if", "average": r"\lim", "seasons": r"\bmod"}
    for feature, mark in marks.items():
        assert (mark in statement) == (feature in case.features)
    assert statement.count("{") == statement.count("}")


def with_radius(case, radius, samples):
    """Return the case with these samples and this radius in each of its sets."""
    weights = np.full(len(samples), 1 / len(samples))
    sets = [replace(each, samples=samples, weights=weights, size=radius) for each in case.sets]
    return replace(case, sets=sets)


def test_calibrate_and_study(solved):
    case, _, _ = solved
    samples = np.tile(DEMANDS, 6)
    model = declare(with_radius(case, 0.3, samples))
    options = {"at": first_state(case), "candidates": [0.1, 0.5], "jobs": 1}

    calibration = wd.calibrate(model, folds=2, **options)
    chosen = with_radius(case, calibration.best, samples)
    assert_agrees(chosen, calibration.model.solve(), brute_force.solve(chosen))

    study = wd.study(model, DEMANDS, sizes=[24], datasets=2, **options)
    assert not study.failures
    # Under the true distribution, no trained policy can beat the optimal one.
    costs, average = brute_force.solve(with_radius(case, 0, DEMANDS))
    best = costs[0, 2, 0] if average is None else average
    tested = case.sign * study.to_frame()["out_of_sample"]
    assert tested.min() >= best - TOLERANCE
    assert tested.min() <= best + 0.25 * abs(best)


def test_pyomo_agrees_or_names_the_native_back_end(solved):
    case, _, expected = solved
    try:
        solution = solve(case, backend="pyomo")
    except wd.ModelError as refusal:
        assert "backend='native'" in str(refusal)
    else:
        assert_agrees(case, solution, expected)


def test_to_pyomo_agrees_or_names_the_native_back_end(solved):
    case, solution, _ = solved
    if case.stops:
        with pytest.raises(wd.ModelError, match="backend='native'"):
            solution.model.to_pyomo(first_state(case))
        return
    program = solution.model.to_pyomo(first_state(case))
    pyo.SolverFactory("highs").solve(program)
    expected = brute_force.step(case, np.zeros((len(brute_force.STOCKS), 1)))[2, 0]
    assert case.sign * pyo.value(program.objective) == pytest.approx(expected)


def test_a_stop_that_the_adversary_may_miss_with_recourse():
    model = wd.Model("ruin", horizon=1)
    loss = model.disturbance("loss", support=(0, 100))
    cover = model.recourse("cover", bounds=(0, 1), integer=True)
    model.stop(when=loss - cover > 2.123, value=1)
    model.minimize(0)
    model.ambiguity(wd.WassersteinBall([1], radius=0.5, p=1))
    with pytest.warns(wd.WdrcWarning, match="jumps between the points of 'loss'.*accuracy="):
        model.solve(grid={"loss": np.linspace(0, 100, 41)})
    # The adversary moves as much mass as it can from 1 to 3.123.
    assert model.solve(accuracy=0.01).value() == pytest.approx(0.5 / 2.123, abs=0.01)
