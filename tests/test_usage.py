"""Names that nothing uses, and faults that hide in constraints and metrics."""

import pickle

import numpy as np
import pytest
import scipy.stats
import sympy
from support import simple

import wdrc_dsl as wd

SAMPLES = [-0.1, 0, 0.05, 0.1]
GRID = {"x": 5}


def messages(action):
    with pytest.warns(wd.WdrcWarning) as caught:
        action()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def with_radius_parameter():
    model = simple()[0]
    radius = model.parameter("theta", 0.05)
    model.ambiguity(wd.WassersteinBall(SAMPLES, radius=radius, p=1))
    return model


def test_one_warning_names_all_that_is_unused():
    model = wd.Model("shop", horizon=1)
    cap = model.parameter("cap", 2)
    model.parameter("prices", [1, 2])
    model.control("spare", bounds=(0, cap))
    model.disturbance("demand", support=(0, 1))
    model.minimize(model.control("order", bounds=(1, 2)))
    model.ambiguity(wd.Empirical([0.5]))
    [message] = messages(model.solve)
    assert message.startswith(
        "Nothing in 'shop' uses the parameter 'prices' or the control 'spare' or the "
        "disturbance 'demand'."
    )


@pytest.mark.parametrize(
    "place",
    ["domain", "support", "bound", "rule", "stage", "terminal", "constraint", "radius", "metric"],
)
def test_every_place_counts_as_a_use(place):
    model = wd.Model("places", horizon=1)
    scale = {place: model.parameter("k", [1, 1, 1])[1]}  # one entry of the vector is enough
    x = model.state("x", domain=(-1, scale.get("domain", 1)))
    u = model.control("u", bounds=(0, scale.get("bound", 1)))
    w = model.disturbance("w", support=(-1, scale.get("support", 1)))
    model.dynamics({x: scale.get("rule", 1) * x})
    model.minimize(scale.get("stage", 1) * w - u, terminal=scale.get("terminal", 1) * x)
    model.subject_to(2 * u <= scale.get("constraint", 1))
    radius, unit = scale.get("radius", 1) / 4, scale.get("metric", 1)
    model.ambiguity(
        wd.WassersteinBall([0], radius=radius, p=1, metric=lambda a, b: unit * abs(a - b))
    )
    solution = model.with_parameters(k=[0, 1, 0]).solve(grid=GRID)
    assert solution.value(x=1) == pytest.approx(0.25 - 0.5 + 1, abs=1e-6)


def test_a_look_up_and_the_bound_of_another_control_count_as_uses():
    model = wd.Model("indirect", horizon=2)
    capacity = model.control("capacity", bounds=(0, 1))
    output = model.control("output", bounds=(0, capacity))
    choice = model.control("choice", bounds=(0, 1), integer=True)
    price, bonus = model.parameter("price", [1, 2]), model.parameter("bonus", [0, 5])
    model.maximize(price[model.time] * output + bonus[choice])
    assert model.solve().value() == pytest.approx(13)


def test_the_radius_of_a_replaced_set_matters_only_when_it_is_given_a_value(tmp_path):
    average = with_radius_parameter().with_ambiguity(wd.Empirical(SAMPLES))
    average.solve(grid=GRID).save(tmp_path / "average.wdrc")
    loaded = wd.load(tmp_path / "average.wdrc").model
    again = average.with_ambiguity(wd.CVaR(SAMPLES, level=1))
    for model in average, again, loaded, pickle.loads(pickle.dumps(average)):
        model.solve(grid=GRID)
        [message] = messages(lambda model=model: model.with_parameters(theta=1))
        assert "the parameter 'theta'" in message and "was replaced" in message


def test_with_parameters_warns_of_the_parameters_that_it_sets():
    model = with_radius_parameter()
    model.parameter("idle", 1)
    model.with_parameters(theta=0.01)
    [message] = messages(lambda: model.with_parameters(theta=0.01, idle=2))
    assert "'idle'" in message and "'theta'" not in message
    [message] = messages(model.with_ambiguity(wd.Empirical(SAMPLES)).solve)
    assert "'idle'" in message and "'theta'" not in message


def test_an_unfinished_model_may_still_come_to_use_a_parameter():
    draft = wd.Model("draft", horizon=1)
    price = draft.parameter("price", 1)
    model = draft.with_parameters(price=3)
    model.minimize(price * model.control("u", bounds=(1, 2)))
    assert model.solve().value() == pytest.approx(3)


def test_repeated_solves_warn_once():
    model = with_radius_parameter()
    model.parameter("idle", 1)
    settings = {"at": {"x": 0}, "candidates": [0.01], "grid": GRID}
    truth = scipy.stats.uniform(-0.1, 0.2)
    assert len(messages(lambda: model.solve(grid=GRID).check())) == 1
    assert len(messages(lambda: wd.calibrate(model, folds=2, **settings))) == 1
    assert len(messages(lambda: wd.study(model, truth, datasets=2, **settings))) == 1


@pytest.mark.parametrize("other_use", ["objective", "support", "metric", None])
def test_calibration_returns_the_model_that_it_scored(other_use):
    model = wd.Model("shared", horizon=1)
    theta = model.parameter("theta", 2)
    two = {other_use: theta}
    w = model.disturbance("w", support=(-1, two.get("support", 2)))
    model.minimize(two.get("objective", 2) * w)
    unit = two.get("metric", 2)
    model.ambiguity(
        wd.WassersteinBall([-1, 0, 0, 1], radius=theta, p=1, metric=lambda a, b: unit * abs(a - b))
    )
    chosen = wd.calibrate(model, candidates=[0.5], folds=2).model
    # The radius 0.5 moves the mean by 0.5 / 2, and the cost is twice the mean.
    assert chosen.solve().value() == pytest.approx(0.5)
    if other_use is None:
        assert chosen.with_parameters(theta=1).solve().value() == pytest.approx(1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (sympy.Function("f"), "uses the undefined function f"),
        (lambda u: sympy.Piecewise((np.nan, u > 0), (u, True)), "is not a real number"),
    ],
)
def test_constraints_and_metrics_are_checked_like_other_expressions(fault, message):
    model, _, u, _ = simple()
    model.subject_to(fault(u) <= 1)
    with pytest.raises(wd.ModelError, match=f"the constraint .* {message}"):
        model.solve()
    ball = wd.WassersteinBall(SAMPLES, radius=0.1, p=1, metric=lambda a, b: fault(a - b))
    with pytest.raises(wd.ModelError, match=f"the metric {message}"):
        simple(ambiguity=ball)[0].solve()
