"""What can be written in a model, and sympy's traps."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy
from support import simple

import wdrc_dsl as wd

FUNCTIONS = """sin cos tan sinh cosh tanh asin acos atan asinh atanh sec exp log sqrt erf erfc gamma
floor ceiling sign Abs LambertW Heaviside"""


def stage_value(build, at, size=None):
    """Return an expression of the state, as the solver and as a policy evaluate it."""
    model = wd.Model("expression", horizon=1)
    x = model.state("x", size, domain=(np.asarray(at), np.asarray(at) + 0.5))
    u = model.control("u", bounds=(-1e9, 1e9))
    model.dynamics({x: x})
    expression = build(model, x)
    model.minimize(expression)
    solution = model.evaluate({u: expression}, grid={"x": 2})
    assert solution.policy(x=at)["u"] == pytest.approx(solution.value(x=at), rel=1e-13)
    return solution.value(x=at)


@pytest.mark.parametrize(
    "build",
    [
        *(getattr(sympy, name) for name in FUNCTIONS.split()),
        lambda x: sympy.besselj(1, x) + sympy.elliptic_k(x / 2) + sympy.log(x, 2),
        lambda x: x**-2 + x**2.5 + 2**x + x**11 + sympy.Mod(-7 * x, 2) + sympy.atan2(x, -1),
        lambda x: sympy.Max(x, 0.5, 1 - x) - sympy.Min(x, 0.2) + x / 3,
        lambda x: sympy.Piecewise((1, (x > 0.3) & (x < 0.35)), (x, (x < 0) | ~(x > 1)), (2, True)),
        lambda x: sympy.Piecewise((sympy.log(x - 1), x > 1), (4, sympy.Ne(x, 0)), (5, True)),
        lambda x: sympy.Sum(x ** sympy.Symbol("k"), (sympy.Symbol("k"), 1, 3)),
    ],
)
def test_functions_agree_with_sympy(build):
    expected = float(build(sympy.Float(0.4)).doit())
    assert stage_value(lambda model, x: build(x), 0.4) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["e", "beta", "gamma", "lambda", "x y", "pi", "sin", "self", "θ"])
def test_awkward_names(name):
    value = stage_value(lambda model, x: model.parameter(name, 3.0) * sympy.E * sympy.sin(x), 1.0)
    assert value == pytest.approx(3 * math.e * math.sin(1))


def test_floats_keep_all_their_bits():
    tricky = 0.1 + 0.2
    assert stage_value(lambda model, x: tricky * x, 1.0) == tricky


@pytest.mark.parametrize("size", [3, 10])
def test_vectors_behave_as_arrays(size):
    random = np.random.default_rng(size)
    a, b, at = random.normal(size=(size, size)), random.normal(size=size), random.random(size)

    def formula(x, a, b):
        mixed = (2 * x - b / 2 + np.ones(size) * x[0] + x**2 / 3) @ (a @ x + b)
        return mixed + x @ a @ x + (b * x)[:2].sum() + np.sum(np.sin(-x)) + (a.T @ (1 - x))[-1]

    expected = pytest.approx(formula(at, a, b))
    assert stage_value(lambda model, x: formula(x, a, b), at, size) == expected
    assert expected == stage_value(
        lambda model, x: formula(x, model.parameter("a", a), model.parameter("b", b)), at, size
    )


def test_sympy_columns_do_not_broadcast_into_matrices():
    x = wd.Model("m", discount=0.5).state("x", 2)
    assert (x + sympy.Matrix([1, 2])).shape == (x + np.ones((2, 1))).shape == (2,)
    assert list(sympy.Matrix([[0, 1], [1, 0]]) @ x) == [x[1], x[0]]
    assert isinstance(x[0], sympy.Symbol) and x[0].is_real
    with pytest.raises(wd.ModelError, match=r"shapes are \(2,\) and \(3,\)"):
        x + np.ones(3)


def test_constant_expressions():
    model = simple(rule=lambda x, u, w: 0.5, cost=lambda x, u, w: 2)[0]
    with pytest.warns(wd.WdrcWarning, match="uses the control 'u' or the disturbance 'w'"):
        solution = model.solve()
    assert solution.value(x=np.zeros((2, 3))) == pytest.approx(np.full((2, 3), 20))


@pytest.mark.parametrize(
    ("write", "advice"),
    [
        (lambda x, v: 0 <= x <= 1, "two constraints"),
        (lambda x, v: max(x, 0), "sympy.Max"),
        (lambda x, v: 1 if x > 0 else 0, "sympy.Piecewise"),
        (lambda x, v: np.sin(x), r"sympy.sin\(x\)"),
        (lambda x, v: math.log(x), "sympy.log"),
        (lambda x, v: 0 <= v <= 1, "two constraints"),
        (lambda x, v: sympy.Max(v, 0), "np.maximum"),
    ],
)
def test_python_idioms_say_what_to_write(write, advice):
    model = wd.Model("m", discount=0.5)
    with pytest.raises(wd.ModelError, match=advice):
        write(model.state("x"), model.state("v", 2))


def test_double_equals_is_caught():
    model, _, u, _ = simple()
    model.subject_to(u == 1)
    with pytest.raises(wd.ModelError, match=r"sympy\.Eq"):
        model.solve()
    with pytest.warns(wd.WdrcWarning, match=r"sympy\.Eq\(u, 0\)"):
        simple(cost=lambda x, u, w: sympy.Piecewise((0, u == 0), (1, True)))


def test_an_infinitely_bad_cost_is_never_chosen():
    model = simple(bounds=(0, 1), discount=0, cost=lambda x, u, w: -sympy.log(u * (1 - u)))[0]
    assert model.solve().policy(x=0)["u"] == pytest.approx(0.5, abs=1e-4)


def test_rounding_at_a_bound_does_not_make_a_root_nan():
    model = wd.Model("roots", discount=0)
    x = model.state("x", domain=(0.1, 1.7))
    b = model.control("b", bounds=(0, x))
    a = model.control("a", bounds=(0, x - b))
    model.dynamics({x: x})
    model.maximize(sympy.sqrt(a) + sympy.sqrt(b) + sympy.sqrt(x - a - b))
    assert model.solve().value(x=1.7) == pytest.approx((3 * 1.7) ** 0.5, abs=1e-6)


def test_samples_by_name_and_joint_disturbances():
    model = wd.Model("joint", horizon=1)
    a, b = model.disturbance("a"), model.disturbance("b", 2)
    model.minimize(100 * a + 10 * b[0] + b[1])
    for samples in (
        [[1, 2, 3]],
        {"b": [[2, 3]], "a": [1]},
        pd.DataFrame({"b[1]": [3], "a": [1], "b[0]": [2]}),
    ):
        assert model.with_ambiguity(wd.Empirical(samples)).solve().value() == 123
