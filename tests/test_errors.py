"""Bad input gets an error in the user's names."""

import dataclasses

import numpy as np
import pytest
import sympy
from support import simple, static

import wdrc_dsl as wd


def test_mistakes_are_reported_together():
    model = wd.Model("broken", discount=1.2)
    stock = model.state("stock", domain=(0, 1))
    model.state("price", domain=(2, 1))
    model.control("stock")
    model.dynamics({stock: stock + sympy.Symbol("ghost") + simple()[1]})
    with pytest.raises(wd.ModelError) as caught:
        model.solve()
    for part in (
        "discount in [0, 1], not 1.2",
        "'stock' is declared twice",
        "'price' has no dynamics",
        "undeclared symbol 'ghost'",
        "'x', a symbol of another model",
        "no objective",
        "(2, 1) of 'price' is empty",
    ):
        assert part in str(caught.value)


def test_a_namesake_from_another_model_is_not_accepted():
    foreign = simple()[1]
    with pytest.raises(wd.ModelError, match="'x', a symbol of another model"):
        simple(cost=lambda x, u, w: (x - foreign) ** 2)[0].solve()


def test_scopes():
    model, x, u, w = simple()
    model.control("late", bounds=(w, model.time))
    model.dynamics({u: x})
    with pytest.raises(wd.ModelError) as caught:
        model.explain()
    for part in ("cannot depend on 'w'", "needs a horizon", "'u', which is not"):
        assert part in str(caught.value)


def test_a_state_without_a_feasible_control():
    model = wd.Model("empty bounds", discount=0.9)
    x = model.state("x", domain=(-1, 1))
    u = model.control("u", bounds=(x + 0.5, 1))
    model.dynamics({x: x / 2})
    model.minimize(u)
    with pytest.raises(wd.ModelError, match=r"no feasible control \(u\) exists at x = 1\b"):
        model.solve(grid={"x": 5})


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "empty"),
        ([0.0, np.nan], "row 1"),
        ([0.0, None], "row 1"),
        ([0.0, 0.1, "a"], "row 2"),
        ([[0.0], [0.1, 0.2]], "row 1"),
        ([[0.0, 0.1, 0.1]], r"shape \(1, 3\).*transpose"),
        ([0.0, 0.1, 0.7], "row 2.*w = 0.7.*support"),
        ({"v": [0.0]}, "no column for the disturbance 'w'"),
    ],
)
def test_bad_samples(samples, message):
    for make in wd.Empirical, lambda rows: wd.WassersteinBall(rows, radius=0.1, p=1):
        with pytest.raises(wd.DataError, match=message):
            simple(ambiguity=make(samples))[0].solve()


@pytest.mark.parametrize(
    "settings",
    [{"radius": -1}, {"radius": np.nan}, {"p": 0.5}, {"metric": "l2"}, {"weights": [-1]}],
)
def test_bad_sets(settings):
    with pytest.raises(wd.WdrcError, match=next(iter(settings))):
        wd.WassersteinBall([0.0], **{"radius": 0.1, "p": 1, **settings})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"method": "backward_induction"}, "policy_iteration"),
        ({"grid": {"y": 5}}, "'y'.*x, u, w"),
        ({"grid": {"x": 1}}, "at least 2"),
        ({"grid": {"x": [1, 0, 2]}}, "increasing"),
        ({"grid": {"w": [-1, 0, 1]}}, "beyond its support"),
        ({"tol": 0}, "tol"),
        ({"sweeps": 0}, "sweeps"),
        ({"outside": "wrap"}, "outside"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(wd.ModelError, match=message):
        simple()[0].solve(**options)


@pytest.mark.parametrize("part", ["domain", "support"])
def test_unbounded_variables_show_the_fix(part):
    with pytest.raises(wd.ModelError, match=rf"is unbounded.*{part}=\(low, high\).*grid="):
        simple(**{part: None})[0].solve()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": lambda x, u, w: sympy.log(x)}, r"log\(x\) is NaN at x = -1"),
        ({"cost": lambda x, u, w: sympy.Piecewise((u, x > 0))}, "is NaN at x = -1, u ="),
        ({"cost": lambda x, u, w: u * sympy.log(u), "bounds": (0, 1)}, "NaN at x = -1, u = 0"),
        ({"rule": lambda x, u, w: sympy.sqrt(w)}, "next 'x' is NaN.*w = -0"),
        ({"cost": lambda x, u, w: sympy.log(u), "bounds": (0, 1)}, "infinitely good.*u = 0"),
    ],
)
def test_nan_names_the_point(changes, message):
    with pytest.raises(wd.SolveError, match=message):
        simple(**changes)[0].solve()


def test_too_large_is_refused_before_any_work():
    with pytest.raises(wd.SolveError, match=r"1\.0e\+13 nodes.*TB.*grid of 'x'"):
        simple()[0].solve(grid={"x": 10**13})
    with pytest.raises(wd.SolveError, match="points of 'w'"):
        static(sympy.sin, wd.WassersteinBall([0], radius=1, p=1)).solve(grid={"w": 10**13})


def test_bad_queries():
    solution = simple()[0].solve(grid={"x": 5})
    for ask in (solution.value, solution.policy, solution.worst_case):
        with pytest.raises(wd.DataError, match=r"x = 1\.5 is outside the domain \(-1, 1\)"):
            ask(x=[0, 1.5])
    for states, message in [({}, "'x' is missing"), ({"y": 0}, "'y' is not"), (0.5, "by name")]:
        with pytest.raises(wd.DataError, match=message):
            solution.value(states)
    with pytest.raises(wd.DataError, match="finite"):
        solution.value(x=np.nan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.report = None


def test_bad_parameters():
    model = simple()[0]
    model.parameter("gain", [1, 2])
    with pytest.raises(wd.ModelError, match=r"no parameter 'gian'.*gain"):
        model.with_parameters(gian=1)
    with pytest.raises(wd.ModelError, match=r"'gain' has shape \(2,\)"):
        model.with_parameters(gain=1)
