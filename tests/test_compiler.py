"""The compiler against sympy's own evaluation and derivatives, linear programs and brute force."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import wdrc_dsl as wd
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.conjuncts import conjuncts
from wdrc_dsl.compiler.derivatives import gradient
from wdrc_dsl.compiler.feasibility import (
    checked_on_points,
    nested_intervals,
    support_cases,
    violations,
)
from wdrc_dsl.compiler.functions import compile_function, distances
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.compiler.quadratic import DegreeError, Polynomials
from wdrc_dsl.language.dense import Dot, Exponential, Numbers
from wdrc_dsl.language.problem import Distance

x, y, z, p = sympy.symbols("x y z p", real=True)
VARIABLES = (x, y, z)

# Each of these is real and finite for all real a and b, so they can be nested at random.
DIFFERENTIABLE = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b / 3,
    lambda a, b: a / (2 + sympy.sin(b)),
    lambda a, b: a**3 + sympy.exp(b) ** -2,
    lambda a, b: sympy.cos(a) ** 9 + (1 + b**2) ** -2,
    lambda a, b: sympy.tan(sympy.tanh(a)) + b,
    lambda a, b: sympy.atan2(a, 2 + sympy.cos(b)),
    lambda a, b: sympy.atan(a) + sympy.sinh(b / 9) * sympy.cosh(a / 9),
    lambda a, b: sympy.Piecewise((a, x < y), (b, True)),
]
OTHERS = [
    lambda a, b: sympy.sqrt(1 + a**2) + sympy.log(1 + b**2),
    lambda a, b: (1 + a**2) ** sympy.sin(b),
    lambda a, b: sympy.Max(a, b, 0.3, evaluate=False) - sympy.Min(a, z, evaluate=False),
    lambda a, b: sympy.Abs(a) * sympy.sign(b),
    lambda a, b: sympy.floor(a) + sympy.ceiling(b),
    lambda a, b: sympy.Mod(a, 0.7, evaluate=False) + b,
    lambda a, b: sympy.erf(a) + sympy.erfc(b) * sympy.pi,
    lambda a, b: sympy.asin(sympy.sin(a) / 2) + sympy.acos(sympy.cos(b) / 2),
    lambda a, b: (
        sympy.sec(sympy.sin(a)) + sympy.csc(2 + sympy.sin(b)) + sympy.cot(2 + sympy.sin(a))
    ),
    lambda a, b: sympy.gamma(2 + sympy.sin(a)) + sympy.besselj(1, b),
    lambda a, b: sympy.Piecewise(
        (a, (x <= z) & (y > 0)), (b, sympy.Eq(sympy.floor(z), 0)), (1, True)
    ),
]


def random_expression(rng, outer, forms):
    """Return `outer` applied to two of the forms, each of two variables with random weights."""

    def leaf():
        return float(rng.uniform(0.3, 1)) * VARIABLES[rng.integers(3)] + float(rng.uniform(-1, 1))

    first, second = (forms[index](leaf(), leaf()) for index in rng.integers(len(forms), size=2))
    return outer(first, second)


def sympy_values(expression, points):
    """Evaluate by substitution, in sympy's own arithmetic."""
    rows = [dict(zip(VARIABLES, map(sympy.Float, point), strict=True)) for point in points]
    return np.array([float(expression.xreplace(row)) for row in rows])


def graph_values(graph, nodes, points):
    """Return one row for each node, with its value at each point."""
    values = graph.evaluate(nodes, list(np.transpose(points).astype(float)))
    return np.array([np.broadcast_to(value, len(points)) for value in values])


def lowered(expression):
    lower = Lowering.over(VARIABLES, {p: 2.0})
    return lower.graph, lower(expression)


def compiled_values(expression, points):
    graph, node = lowered(expression)
    return graph_values(graph, [node], points)[0]


def random_points(seed, count=20):
    return np.random.default_rng(seed).uniform(-1.5, 1.5, (count, 3))


# Lowering and evaluation


def test_each_operation_has_a_name_and_a_meaning():
    assert [getattr(op, name.upper()) for name in op.NAMES] == list(range(len(op.NAMES)))
    assert set(range(len(op.NAMES))) - set(op.NUMPY) == {op.INPUT, op.CONSTANT, op.CALL, op.LOOKUP}


def test_random_expressions_agree_with_sympy_and_cover_every_operation():
    rng = np.random.default_rng(0)
    forms = DIFFERENTIABLE + OTHERS
    covered = set()
    for seed, outer in enumerate(forms):
        expression = random_expression(rng, outer, forms)
        graph, node = lowered(expression)
        points = random_points(seed, count=4)
        expected = sympy_values(expression, points)
        assert_allclose(graph_values(graph, [node], points)[0], expected, rtol=1e-11, atol=1e-12)
        covered |= {op.NAMES[graph.nodes[used].code] for used in graph.needed([node])}
    assert set(op.NAMES) - covered == {"gate", "lookup"}  # These need a derivative or a table.


@pytest.mark.parametrize(
    "condition",
    [
        x < y,
        x <= y,
        x > y,
        x >= y,
        sympy.Eq(x, y),
        sympy.Ne(x, y),
        (x < y) | (z > 0),
        ~((x < y) & (z > 0)),
        sympy.Xor(x < y, z > 0),
        sympy.Implies(x < y, z > 0),
        sympy.ITE(x > 0, y > 0, z > 0),
    ],
    ids=str,
)
def test_conditions_agree_with_sympy_at_ties_too(condition):
    points = list(itertools.product([0, 1], repeat=3))
    expected = [bool(condition.subs(zip(VARIABLES, point, strict=True))) for point in points]
    assert_array_equal(compiled_values(condition, points), expected)


def test_steps_sums_and_functions_that_scipy_lacks():
    k = sympy.Symbol("k", integer=True)
    expression = (
        sympy.Heaviside(x)
        + sympy.KroneckerDelta(x, y)
        + sympy.Sum(z**k, (k, 1, 3))
        + sympy.polylog(2, z)
    )
    points = [(0, 0, 0.5), (1, 0, 0.25), (-1, -1, -0.5)]
    assert_allclose(compiled_values(expression, points), sympy_values(expression, points))


def test_dense_products_and_matrix_exponentials():
    points = random_points(1)
    dot = Dot(Numbers([0.5, 0, -2]), sympy.Tuple(x, y, z * p))
    assert_allclose(compiled_values(dot, points), points @ [0.5, 0, -4])
    matrix = sympy.Tuple(0, 1, -p, -1)
    entries = [compiled_values(Exponential(matrix, place), points)[0] for place in range(4)]
    assert_allclose(entries, scipy.linalg.expm([[0, 1], [-2, -1]]).ravel())


def test_undefined_values_are_nan_unless_their_branch_is_not_taken():
    points = [(-1, 0, 0), (4, 0, 0)]
    root = sympy.sqrt(x)
    assert_array_equal(compiled_values(root, points), [np.nan, 2])
    assert_array_equal(compiled_values(sympy.Piecewise((root, x > 0), (7, True)), points), [7, 2])
    assert_array_equal(compiled_values(sympy.Piecewise((1, x > 0)), points), [np.nan, 1])
    undecided = sympy.Piecewise((1, root > 1), (0, True))
    assert_array_equal(compiled_values(undecided, points), [np.nan, 1])
    assert np.isnan(compiled_values(sympy.LambertW(x), points)[0])  # It is complex there.


def test_rounding_spoils_neither_a_floor_nor_a_root():
    assert 49 * (1 / 49) < 1
    assert compiled_values(sympy.floor(x / 49), [(49, 0, 0)]) == 1
    assert 0.3 - 0.1 - 0.2 < 0
    assert compiled_values(sympy.sqrt(x - y - z), [(0.3, 0.1, 0.2)]) == 0
    assert np.isnan(compiled_values(sympy.sqrt(x - y - z), [(0.3, 0.1, 0.2 + 1e-10)]))


@pytest.mark.parametrize(
    "expression",
    [sympy.Function("f")(x), sympy.I * x, sympy.Derivative(sympy.Function("f")(x), x)],
    ids=str,
)
def test_what_cannot_be_evaluated_is_refused(expression):
    with pytest.raises(wd.ModelError, match="cannot be evaluated as a real number"):
        lowered(expression)


def test_functions_broadcast_and_need_no_unused_trailing_array():
    function = compile_function([x * y + p, sympy.S.One], VARIABLES, {p: 2.0})
    first, second = np.arange(3.0), np.arange(4.0)
    result = function(first.reshape(3, 1, 1), second.reshape(4, 1))
    assert_array_equal(result[..., 0], np.outer(first, second) + 2)
    assert_array_equal(result[..., 1], np.ones((3, 4)))


def test_distances():
    first, second = np.array([3.0, 0.0]), np.array([0.0, 4.0])
    for metric, expected in {"euclidean": 5, "manhattan": 7, "chebyshev": 4}.items():
        assert distances(first, second, metric, {}) == expected
    weighted = Distance((x,), (y,), p * abs(x - y))
    assert distances(first[:1], second[1:], weighted, {p: 3.0}) == 3


# Sharing and constant folding


def test_equal_operations_share_a_node():
    graph = Graph(2)
    assert graph.apply(op.ADD, 0, 1) == graph.apply(op.ADD, 1, 0)
    assert graph.apply(op.DIV, 0, 1) != graph.apply(op.DIV, 1, 0)
    assert graph.constant(-0.0) == graph.constant(0)
    assert graph.constant(0.1 + 0.2) != graph.constant(0.3)
    graph, node = lowered(sympy.sin(x + y) * sympy.exp(sympy.sin(x + y)))
    codes = [op.NAMES[graph.nodes[used].code] for used in graph.needed([node])]
    assert codes == ["input", "input", "add", "sin", "exp", "mul"]


def test_constants_and_neutral_operands_are_folded():
    graph, node = lowered(sympy.exp(p) / 3 + sympy.gamma(p + 2))
    assert graph.value(node) == pytest.approx(math.exp(2) / 3 + 6, rel=1e-15)
    for expression in (
        x + (p - 2),
        x * (p - 1),
        sympy.Piecewise((y, p < 0), (x, True)),
        sympy.Piecewise((x, p > 0), (y, True)),
    ):
        assert lowered(expression)[1] == VARIABLES.index(x)


def test_zero_times_infinity_is_nan_except_through_a_gate():
    graph = Graph(1)
    zero = graph.constant(0)
    nodes = [graph.apply(op.MUL, zero, 0), graph.apply(op.GATE, zero, 0)]
    assert_array_equal(graph.evaluate(nodes, [np.inf]), [np.nan, 0])


def test_a_sum_combines_its_earliest_inputs_first():
    graph = Graph(3)
    total = graph.combine(op.ADD, [2, 0, 1])
    assert graph.apply(op.ADD, 0, 1) in graph.nodes[total].operands


def test_substitution_agrees_with_sympy():
    expression = sympy.gamma(2 + y) * x + sympy.Max(y, z)
    graph, node = lowered(expression)
    substituted = graph.substitute(node, {VARIABLES.index(y): graph.constant(0.5)})
    assert [graph.depends_on(substituted, index) for index in range(3)] == [True, False, True]
    points = random_points(2, count=5)
    expected = sympy_values(expression.subs(y, 0.5), points)
    assert_allclose(graph_values(graph, [substituted], points)[0], expected)


# Derivatives


def assert_gradient_agrees(expression, points):
    graph, node = lowered(expression)
    derivatives = gradient(graph, node)
    nodes = [derivatives.get(index, graph.constant(0)) for index in range(3)]
    expected = [sympy_values(sympy.diff(expression, variable), points) for variable in VARIABLES]
    assert_allclose(graph_values(graph, nodes, points), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(len(DIFFERENTIABLE)))
def test_gradients_of_random_expressions_agree_with_sympy(seed):
    rng = np.random.default_rng(seed)
    expression = random_expression(rng, DIFFERENTIABLE[seed], DIFFERENTIABLE)
    assert_gradient_agrees(expression, random_points(seed, count=3))


def test_gradients_of_roots_logarithms_powers_and_absolute_values():
    expression = sympy.sqrt(x) * sympy.log(y) + x**y + z**1.5 + abs(x - z)
    assert_gradient_agrees(expression, random_points(3, count=6) + 2)


def test_a_branch_that_is_not_taken_adds_no_nan_to_the_gradient():
    expression = sympy.Piecewise((y * sympy.sqrt(x), x > 0), (x * y, True))
    assert_gradient_agrees(expression, [(-1, 2, 0), (4, 2, 0)])


def test_second_derivatives_agree_with_sympy():
    expression = sympy.sin(x * y) * sympy.exp(z * x) / (2 + y**2)
    graph, node = lowered(expression)
    points = random_points(4, count=3)
    for row, first in gradient(graph, node).items():
        second = gradient(graph, first)
        expected = [sympy_values(expression.diff(VARIABLES[row], v), points) for v in VARIABLES]
        assert_allclose(graph_values(graph, [second[0], second[1], second[2]], points), expected)


def test_steps_and_fixed_inputs_have_no_entry_in_the_gradient():
    assert gradient(*lowered(sympy.floor(x) + sympy.sign(y) + z)).keys() == {2}
    graph = Graph(0)
    graph.add_input(varies=True)
    graph.add_input(varies=False)
    derivatives = gradient(graph, graph.apply(op.MUL, 0, 1))
    assert derivatives == {0: 1}


def test_an_operation_without_a_rule_is_refused():
    with pytest.raises(NotImplementedError, match="has no derivative"):
        gradient(*lowered(sympy.gamma(x)))


# Affine parts and conjuncts


@pytest.mark.parametrize(
    "expression",
    [x, sympy.sin(y), 3 * x - y, (x + z) * sympy.exp(y) - x / 7, (2 * x - 1) / (2 + y**2) + x * z],
    ids=str,
)
def test_affine_parts_are_the_derivative_and_the_value_at_zero(expression):
    graph, node = lowered(expression)
    parts = graph.affine(node, 0)
    assert not any(graph.depends_on(part, 0) for part in parts)
    points = random_points(5, count=4)
    expected = [sympy_values(part, points) for part in (expression.diff(x), expression.subs(x, 0))]
    assert_allclose(graph_values(graph, parts, points), expected)


@pytest.mark.parametrize(
    "expression", [x**2, y / x, abs(x), x * (x + y), y * sympy.sin(x) + x], ids=str
)
def test_other_expressions_have_no_affine_parts(expression):
    graph, node = lowered(expression)
    assert graph.affine(node, 0) is None


@pytest.mark.parametrize(
    ("expression", "count"),
    [
        (sympy.Max(x, y, z) - 1, 3),
        (abs(x) + 2 * abs(y - z) - 1, 4),
        (1 - 3 * sympy.Min(x, y), 2),
        (abs(sympy.Max(x, y)), 3),
        (sympy.Min(x, y), 1),
        (1 - abs(x), 1),
        (z * sympy.Max(x, y), 1),
    ],
    ids=str,
)
def test_the_largest_conjunct_is_the_residual(expression, count):
    graph, node = lowered(expression)
    parts = list(conjuncts(graph, node))
    assert len(parts) == count
    points = random_points(6, count=10)
    largest = graph_values(graph, parts, points).max(axis=0)
    assert_allclose(largest, sympy_values(expression, points))


def test_a_long_sum_of_absolute_values_is_not_split_without_limit():
    graph, node = lowered(sum(abs(x - shift) for shift in range(20)))
    parts = list(conjuncts(graph, node))
    assert len(parts) <= 64
    points = 10 * random_points(7)
    expected = abs(points[:, :1] - np.arange(20)).sum(axis=1)
    assert_allclose(graph_values(graph, parts, points).max(axis=0), expected)


# Nested intervals, with the state x and the controls y and z


def levels_at(residuals, points):
    """Return the lower ends, upper ends and violations, each with one row for each level."""
    lower = Lowering.over(VARIABLES, {})
    levels = nested_intervals(lower.graph, [lower(residual) for residual in residuals], [1, 2])
    return (
        graph_values(lower.graph, [getattr(level, part) for level in levels], points)
        for part in ("lower", "upper", "violation")
    )


def test_nested_intervals_are_the_projections_of_a_polytope():
    rng = np.random.default_rng(8)
    outcomes = set()
    for _ in range(20):
        matrix = np.vstack([rng.normal(size=(5, 3)), np.eye(3)[1:], -np.eye(3)[1:]])
        limits = np.append(rng.uniform(0.1, 1, 5), [2] * 4)
        residuals = list(matrix @ VARIABLES - limits)
        state = rng.uniform(-2, 2)

        def extremes(index, fixed, matrix=matrix, limits=limits):
            bounds = [(value, value) for value in fixed] + [(None, None)] * (3 - len(fixed))
            costs = (np.eye(3)[index], -np.eye(3)[index])
            results = [linprog(cost, matrix, limits, bounds=bounds) for cost in costs]
            return [result.x[index] for result in results if result.success]

        first_range = extremes(1, [state])
        middle = np.mean(first_range) if first_range else 0.0
        lows, highs, violation = levels_at(residuals, [(state, middle, 0)])
        feasible = bool(violation[0, 0] == 0 and lows[0, 0] <= highs[0, 0])
        assert feasible == bool(first_range)
        outcomes.add(feasible)
        if feasible:
            assert_allclose([lows[0, 0], highs[0, 0]], first_range, atol=1e-8)
            assert_allclose([lows[1, 0], highs[1, 0]], extremes(2, [state, middle]), atol=1e-8)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "residuals",
    [
        [abs(y) + abs(z) - 1.1, x - 0.6],
        [x * z - y + 0.1],
        [x * y - 0.3, y * z - 0.4],
        [y**2 + z**2 - 1.1, y**2 - x - 0.1, z - y - 0.1],
        [sympy.Max(y - x, 2 * z) - 0.1, -sympy.Min(y, z) - 0.8],
    ],
    ids=str,
)
def test_the_levels_admit_just_the_feasible_points(residuals):
    points = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=3)))
    function = np.vectorize(
        sympy.lambdify(VARIABLES, sympy.Max(*residuals, evaluate=False), "math")
    )
    expected = function(*points.T) <= 0
    lows, highs, violation = levels_at(residuals, points)
    controls = points.T[1:]
    inside = (lows[:2] <= controls) & (controls <= highs[:2])
    assert_array_equal(inside.all(axis=0) & (violation == 0).all(axis=0), expected)
    assert 0 < expected.sum() < len(points)


# Robust constraints


def constrained(residual, support=(-1, 2), integer=False):
    """Return a problem with the bounds -3 <= u <= 3 and the constraint residual(u, w) <= 0."""
    model = wd.Model("constrained", horizon=1)
    u = model.control("u", bounds=(-3, 3))
    w = model.disturbance("w", support=support, integer=integer)
    model.minimize(u + w)
    model.subject_to(residual(u, w) <= 0)
    model.ambiguity(wd.Empirical([0, 1]))
    return model._problem


@pytest.mark.parametrize(
    ("residual", "cases"),
    [
        (lambda u, w: u + w, [2]),
        (lambda u, w: u - w, [-1]),
        (lambda u, w: u * w - 1, [-1, 2]),
        (lambda u, w: abs(u - w) - 2, [-1, 2]),
        (lambda u, w: u - w**2, np.linspace(-1, 2, 257)),
    ],
)
def test_robust_constraints_against_a_fine_grid(residual, cases):
    problem = constrained(residual)
    found = support_cases(problem, problem.constraints[0], problem.support)
    assert_array_equal(sorted(case[problem.w[0]] for case in found), cases)
    is_exact = len(cases) <= 2
    assert bool(checked_on_points(problem)) != is_exact

    controls = np.linspace(-4, 4, 17)[:, None]
    ordinary, robust = violations(problem, np.zeros((17, 0)), controls, problem.support).T
    assert_array_equal(ordinary, np.maximum(abs(controls[:, 0]) - 3, 0))
    worst = residual(controls, np.linspace(-1, 2, 3001)).max(axis=1)
    # On the grid, w comes within half a step of 0, where -w**2 is largest.
    assert_allclose(robust, np.maximum(worst, 0), atol=1e-12 if is_exact else (1.5 / 256) ** 2)


def test_an_integer_disturbance_is_checked_at_every_value():
    problem = constrained(lambda u, w: u - w**2, integer=True)
    found = support_cases(problem, problem.constraints[0], problem.support)
    assert [case[problem.w[0]] for case in found] == [-1, 0, 1, 2]
    assert checked_on_points(problem) == []


def test_only_the_worse_end_of_the_support_must_be_finite():
    problem = constrained(lambda u, w: u - w)
    (constraint,), (w,) = problem.constraints, problem.w
    assert support_cases(problem, constraint, np.array([[-1], [np.inf]])) == [{w: -1}]
    with pytest.raises(wd.ModelError, match="whole support of 'w', which is unbounded"):
        support_cases(problem, constraint, np.array([[-np.inf], [2]]))


# Quadratic forms


def assert_matrix_agrees(expression, polynomial):
    """Compare with sympy's Hessian of the polynomial, made homogeneous by a fourth variable."""
    one = sympy.Symbol("one")
    scaled = polynomial.xreplace({variable: variable / one for variable in VARIABLES})
    hessian = sympy.hessian(sympy.expand(one**2 * scaled), (*VARIABLES, one))
    matrix = Polynomials(VARIABLES, {p: 2.0}).quadratic(expression)
    assert_allclose(matrix, np.array(hessian, dtype=float) / 2, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_random_quadratics_agree_with_their_hessians(seed):
    rows = np.random.default_rng(seed).normal(size=(5, 4))
    a, b, c, d, e = rows @ (*VARIABLES, 1)
    expression = a * b - p * c**2 / 3 + sympy.sqrt(p) * (d + e * x)
    assert_matrix_agrees(expression, expression.subs(p, 2))


@pytest.mark.parametrize(
    ("expression", "polynomial"),
    [
        ((x + 1) ** 3 - x**3, 3 * x**2 + 3 * x + 1),
        ((x - y) ** p, (x - y) ** 2),
        (abs(x - y) ** 2.0, (x - y) ** 2),
        (sympy.sqrt(x**2 + y**2) ** p, x**2 + y**2),
        (sympy.Piecewise((abs(x), p < 1), (x * y, True)), x * y),
        (sympy.Sum((x - sympy.Symbol("k")) ** 2, ("k", 1, 2)), (x - 1) ** 2 + (x - 2) ** 2),
        (z * Dot(Numbers([1, 2]), sympy.Tuple(x, y + 1)), z * (x + 2 * y + 2)),
        (Dot(sympy.Tuple(x, y), sympy.Tuple(x, z)), x**2 + y * z),
    ],
    ids=str,
)
def test_quadratics_in_disguise(expression, polynomial):
    assert_matrix_agrees(expression, polynomial)


def test_affine_rows():
    polynomials = Polynomials(VARIABLES, {p: 0.0})
    assert_array_equal(polynomials.affine(2 * x - (z - 3) / 4), [2, 0, -0.25, 0.75])
    assert_array_equal(polynomials.affine((y + 1) ** 2 - y**2), [0, 2, 0, 1])
    assert_array_equal(polynomials.affine(x + p * sympy.sin(y)), [1, 0, 0, 0])
    with pytest.raises(DegreeError) as caught:
        polynomials.affine(x + y * z)
    assert caught.value.term == y * z


@pytest.mark.parametrize(
    "term",
    [
        x**3,
        x * y * z,
        1 / x,
        2**x,
        abs(x),
        sympy.Max(x, 0),
        sympy.sin(x),
        sympy.Piecewise((x, x > 0), (0, True)),
        sympy.log(p - 2),
    ],
    ids=str,
)
def test_a_term_that_is_not_quadratic_is_named(term):
    with pytest.raises(DegreeError) as caught:
        Polynomials(VARIABLES, {p: 2.0}).quadratic(y**2 + term)
    assert caught.value.term == term
