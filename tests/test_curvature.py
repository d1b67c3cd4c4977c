"""The curvature rules against CVXPY and sampled chords, and the cone programs against NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import sympy
from sympy import Abs, Eq, Max, Min, Piecewise, exp, log, sqrt

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.compiler.cones import Affine, Cone, ConeProgram, Status
from wdrc_dsl.compiler.conic import Epigraphs, Translation
from wdrc_dsl.compiler.curvature import Curvature, CurvatureAnalysis, name_node
from wdrc_dsl.compiler.graph import Graph
from wdrc_dsl.compiler.lowering import Lowering
from wdrc_dsl.compiler.pieces import NoPieces, concave_pieces

# The variables are x, y and z. The other two are fixed, and only the sign of k is known.
SYMBOLS = x, y, z, k, s = sympy.symbols("x y z k s", real=True)
BOX = np.array([[-2, -2, 0.5, 0.1, -1], [2, 3, 4, 2, 1]])
CONSTANT, AFFINE, UNKNOWN = Curvature.CONSTANT, Curvature.AFFINE, Curvature.UNKNOWN
CONVEX, CONCAVE = Curvature.CONVEX, Curvature.CONCAVE
CASES = [
    (sympy.sin(k * s), CONSTANT),
    (s * x + y / k - 3, AFFINE),
    (Max(z, -1) + Abs(x - 5), AFFINE),
    (Piecewise((x, s > 0), (2 * y, True)), AFFINE),
    (Max(x, y, s) + Abs(x - s * y), CONVEX),
    (Min(x, 2 * y, sqrt(z)), CONCAVE),
    (k * Max(x, 0) ** 2 + (x - s) ** 4, CONVEX),
    (x**2 + x * y + y**2, CONVEX),
    (sympy.expand((x - 2 * y + s) ** 2) + Abs(y), CONVEX),
    (x * (1 - x) + s * y, CONCAVE),
    ((x - y) * (y - x + k), CONCAVE),
    (z**3 + 1 / z + k / z**2 + z**1.5, CONVEX),
    ((z - 5) ** 3 + 1 / (z - 5), CONCAVE),
    (z**0.3 + log(z + Min(x, y) + 3), CONCAVE),
    (sqrt(x**2 + 4 * (y - s) ** 2 + k), CONVEX),
    (sqrt(x**2 + x * y + y**2), CONVEX),
    (sqrt((s * x) ** 2 + Max(y, 0) ** 2), CONVEX),
    (sqrt(20 - x**2 - y**2), CONCAVE),
    (exp(Abs(x) + y) + 2**x + sympy.cosh(y), CONVEX),
    (log(1 + exp(x) + k * exp(2 * y)), CONVEX),
    (Piecewise((x**2, s > 0), (Abs(y), True)), CONVEX),
    (x * y, UNKNOWN),
    (x**2 + 2.001 * x * y + y**2, UNKNOWN),
    (1e-18 * x**2 + 2.1 * x * y + 1e18 * y**2, UNKNOWN),
    (x**3, UNKNOWN),
    (1 / x, UNKNOWN),
    (s * x**2, UNKNOWN),
    ((x**2 - 1) ** 2, UNKNOWN),
    (sqrt(x**2 - 0.1 * y**2 + 1), UNKNOWN),
    (log(exp(x) - 0.001 * exp(y)) + x**2 - z**3, UNKNOWN),
    (Piecewise((1, x > 0), (0, True)), UNKNOWN),
]


def analysed(expression):
    lower = Lowering.over(SYMBOLS, {})
    node = lower(expression)
    return lower, node, CurvatureAnalysis(lower.graph, range(3), dict(enumerate(BOX.T)))


def values(graph, node, points):
    return np.broadcast_to(graph.evaluate([node], points.T)[0], len(points))


def assert_chords_agree(graph, node, curvature):
    first, second = np.random.default_rng(0).uniform(*BOX, (2, 500, 5))
    second[:, 3:] = first[:, 3:]
    a, b, middle = (values(graph, node, p) for p in (first, second, (first + second) / 2))
    excess, slack = (a + b) / 2 - middle, 1e-9 * (1 + abs(a) + abs(b))
    assert CONVEX not in curvature or not (excess < -slack).any()
    assert CONCAVE not in curvature or not (excess > slack).any()


@pytest.mark.parametrize(("expression", "expected"), CASES, ids=str)
def test_usual_forms(expression, expected):
    lower, node, analysis = analysed(expression)
    assert analysis.curvature(node) == expected
    assert_chords_agree(lower.graph, node, expected)


def random_pair(random, graph, variables, depth):
    """Return one random expression, as a node and in CVXPY."""
    if depth == 0:
        j, shift = random.integers(3), random.normal()
        return graph.apply(op.ADD, int(j), graph.constant(shift)), variables[j] + shift
    (a, left), (b, right) = (random_pair(random, graph, variables, depth - 1) for _ in range(2))
    choices = [
        (graph.apply(op.ADD, a, b), left + right),
        (graph.subtract(a, graph.scale(2, b)), left - 2 * right),
        (graph.apply(op.MAX, a, b), cp.maximum(left, right)),
        (graph.apply(op.MIN, a, b), cp.minimum(left, right)),
        (graph.apply(op.ABS, a), cp.abs(left)),
        (graph.apply(op.MUL, a, a), cp.square(left)),
        (graph.apply(op.EXP, a), cp.exp(left)),
        (graph.apply(op.SQRT, a), cp.sqrt(left)),
        (graph.apply(op.LOG, a), cp.log(left)),
    ]
    return choices[random.integers(len(choices))]


def test_random_expressions_prove_all_that_cvxpy_does_and_nothing_false():
    random, variables, proved = np.random.default_rng(1), [cp.Variable() for _ in range(3)], 0
    for trial in range(150):
        graph = Graph(5)
        node, peer = random_pair(random, graph, variables, 2 + trial % 2)
        found = CurvatureAnalysis(graph, range(3), dict(enumerate(BOX.T))).curvature(node)
        assert_chords_agree(graph, node, found)
        points = random.uniform(*BOX, (200, 5))
        if np.isfinite(values(graph, node, points)).all():
            assert CONVEX in found or not peer.is_convex(), peer
            assert CONCAVE in found or not peer.is_concave(), peer
        proved += found != UNKNOWN
    assert proved > 50


@pytest.mark.parametrize(
    ("expression", "wanted", "name"),
    [
        (x**2 + k * Max(sympy.sin(y), z - 3), CONVEX, "sin(y)"),
        (Abs(x) + 3 * sqrt(z), CONVEX, "sqrt(z)"),
        (log(z) + exp(x + y), CONCAVE, "exp(x + y)"),
        (z + (x**2 - 1) ** 2, CONVEX, "(x**2 - 1)**2"),
        (z + s * Abs(x), CONVEX, "s*Abs(x)"),
    ],
    ids=str,
)
def test_the_obstacle_is_named(expression, wanted, name):
    lower, node, analysis = analysed(expression)
    assert name_node(lower, [expression], analysis.obstacle(node, wanted)) == name


def test_depth_is_no_limit():
    graph, node = Graph(1), 0
    for step in range(2000):
        node = graph.apply(op.MAX, graph.scale(0.9, node), graph.scale(-step, 0))
    analysis = CurvatureAnalysis(graph, [0], {})
    assert analysis.curvature(node) == CONVEX
    program = ConeProgram()
    point = program.variable()
    program.require(Cone.ZERO, [point + 1.0])
    bound = Translation(analysis, Epigraphs(program), {0: point}, [])(node)
    assert program.minimise(bound).bound == pytest.approx(1999, rel=1e-6)


@pytest.mark.parametrize(
    ("expression", "curvature"), [c for c in CASES if c[1] != UNKNOWN], ids=str
)
def test_a_cone_program_has_the_expression_as_its_tightest_bound(expression, curvature):
    lower, node, analysis = analysed(expression)
    points, references = np.random.default_rng(2).uniform(*BOX, (2, 6, 5))
    program = ConeProgram(copies=len(points))
    variables = {j: 2.0 * program.variable() + references[:, j] for j in range(3)}
    program.require(Cone.ZERO, [variables[j] - points[:, j] for j in range(3)])
    bound = Translation(analysis, Epigraphs(program), variables, points.T)(node)
    solution = program.minimise(-bound if curvature == CONCAVE else bound)
    assert solution.status == Status.SOLVED
    assert solution.value(bound) == pytest.approx(values(lower.graph, node, points), 1e-6, 1e-6)


def test_statuses_prices_and_shared_variables():
    program = ConeProgram(copies=3)
    level = program.variable(shared=True)
    floors = program.require(Cone.NONNEGATIVE, [1e9 * (level - np.array([1.0, 5.0, 2.0]))])
    solution = program.minimise(1e-9 * level)
    assert solution.bound == pytest.approx(15e-9)
    assert solution.prices(floors) * 1e18 == pytest.approx([0, 3, 0], abs=1e-6)
    assert program.minimise(-level).status == Status.UNBOUNDED
    program.require_total(Affine(1.0, {}) - level)
    assert program.minimise(level).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "expression",
    [
        Max(x, y) + Abs(x - z) - Abs(y),
        Min(Max(x, y), Max(z - 2, -x)) - x**2,
        Max(x, z) - x**2 + x * y - y**2 + (y - s) * Piecewise((k, x > 0), (-1, True)),
        s * Abs(x) + sqrt(Max(x, y, 0)) - exp(Min(x, y)),
        Piecewise((z, (x > s) & (y <= 1)), (-Abs(x), (x + y < 0) | Eq(z, 1)), (0.5, True)),
        Piecewise((1, x**2 + y**2 <= 2), (0, True)) + Piecewise((k, Abs(x) > z), (y, True)),
        Piecewise((Abs(x), s > 0), (Min(x, y), True)) + sympy.Heaviside(y - 1),
    ],
    ids=str,
)
def test_the_largest_piece_that_applies_is_the_expression(expression):
    lower, node, analysis = analysed(expression)
    graph, points = lower.graph, np.random.default_rng(3).uniform(*BOX, (2000, 5))
    points[:500, :3] = np.clip(points[:500, :3].round(), 1 - 3 * np.array([1, 1, 0]), 2)
    largest = np.full(len(points), -np.inf)
    for value, conditions in concave_pieces(analysis, node, most=100):
        assert all(CONCAVE in analysis.curvature(n) for n in [value, *dict(conditions)])
        applies = np.ones(len(points), dtype=bool)
        for margin, strict in conditions:
            applies &= (np.greater if strict else np.greater_equal)(
                values(graph, margin, points), 0
            )
        largest = np.where(applies, np.maximum(largest, values(graph, value, points)), largest)
    assert largest == pytest.approx(values(graph, node, points))


def test_pieces_are_capped():
    _, node, analysis = analysed(sum(Abs(x - j / 10) for j in range(8)))
    with pytest.raises(NoPieces) as caught:
        concave_pieces(analysis, node, most=100)
    assert caught.value.too_many
