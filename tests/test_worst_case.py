"""The inner maximum against the primal transport LP."""

import numpy as np
import pytest
import sympy
from support import cost_matrix, static, transport_lp, worst_case_lp

import wdrc_dsl as wd


def bumpy(seed, size):
    """Return a nonconvex loss as a sympy builder and as a NumPy function."""
    a, b = np.random.default_rng(seed).uniform(-4, 4, (2, size))
    return (
        lambda w: sympy.sin(a @ w) + (b @ w) ** 2 / 10,
        lambda points: np.sin(points @ a) + (points @ b) ** 2 / 10,
    )


@pytest.mark.filterwarnings("ignore:The grid of")
@pytest.mark.parametrize("seed", range(48))
def test_ball_and_penalty_equal_the_primal_lp(seed):
    random = np.random.default_rng(seed)
    size, p = 1 + seed % 2, [1, 1.5, 2, 3][seed // 2 % 4]
    metric = ["euclidean", "manhattan", "chebyshev"][seed % 3]
    samples = random.uniform(-1, 1, (random.integers(1, 9), size))
    weights = random.dirichlet(np.ones(len(samples)))
    nodes = np.linspace(-1, 1, 31 if size == 1 else 7)
    grid = np.stack(np.meshgrid(*[nodes] * size), -1).reshape(-1, size)
    points = np.vstack([grid, samples])
    symbolic, numeric = bumpy(seed, size)
    costs, common = cost_matrix(samples, points, p, metric), {"p": p, "metric": metric}

    radius = random.choice([0.01, 0.2, 0.6, 5])
    ball = wd.WassersteinBall(samples, radius=radius, weights=weights, **common)
    solution = static(symbolic, ball, size).solve(grid={"w": [nodes] * size})
    expected = worst_case_lp(numeric(points), costs, weights, radius**p)
    assert solution.value() == pytest.approx(expected, abs=1e-8)

    worst = solution.worst_case()
    assert len(worst.weights) <= len(samples) + 1
    assert worst.weights @ numeric(worst.atoms) == pytest.approx(expected, abs=1e-8)
    moved = transport_lp(cost_matrix(samples, worst.atoms, p, metric), weights, worst.weights)
    assert moved <= radius**p + 1e-9
    dual = weights @ (numeric(points) - worst.multiplier * costs).max(axis=1)
    assert dual + worst.multiplier * radius**p == pytest.approx(expected, abs=1e-8)

    price = random.uniform(0, 3)
    penalty = wd.WassersteinPenalty(samples, penalty=price, weights=weights, **common)
    value = static(symbolic, penalty, size).solve(grid={"w": [nodes] * size}).value()
    assert value == pytest.approx(worst_case_lp(numeric(points), costs, weights, None, price))


@pytest.mark.parametrize("p", [1, 2])
def test_warm_starts_between_states_stay_exact(p):
    samples, nodes = np.array([-0.6, -0.1, 0.05, 0.7]), np.linspace(-1, 1, 21)
    model = wd.Model("sweep", discount=0)
    x, w = model.state("x", domain=(0, 9)), model.disturbance("w", support=(-1, 1))
    model.dynamics({x: x})
    model.minimize(sympy.sin(x * w + x))
    model.ambiguity(wd.WassersteinBall(samples, radius=0.25, p=p))
    states, points = np.linspace(0, 9, 40), np.union1d(nodes, samples)
    costs = cost_matrix(samples, points, p)
    expected = [worst_case_lp(np.sin(x * points + x), costs, budget=0.25**p) for x in states]
    solution = model.solve(grid={"x": 40, "w": nodes})
    assert solution.value(x=states) == pytest.approx(expected, abs=1e-8)


def test_symbolic_metric():
    samples, nodes = np.array([0.8, 1.1, 1.5]), np.linspace(0.5, 2, 16)
    ball = wd.WassersteinBall(samples, radius=0.1, p=2, metric=lambda a, b: abs(sympy.log(a / b)))
    model = static(lambda w: -sympy.log(w), ball, support=(0.5, 2))
    points = np.union1d(nodes, samples)
    costs = np.log(samples[:, None] / points) ** 2
    on_nodes = worst_case_lp(-np.log(points), costs, budget=0.01)
    assert model.solve(grid={"w": nodes}).value() == pytest.approx(on_nodes, abs=1e-8)
    assert model.solve().value() == pytest.approx(0.1 - np.log(samples).mean(), abs=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
@pytest.mark.parametrize("p", [1, 2])
def test_default_points_in_two_dimensions(p, metric):
    slope, samples = np.array([1.0, -0.6]), np.random.default_rng(0).uniform(-0.3, 0.3, (6, 2))
    model = wd.Model("plane", discount=0)
    x, w = model.state("x", domain=(0, 1)), model.disturbance("w", 2, support=(-1, 1))
    model.dynamics({x: x})
    model.minimize(slope @ w)
    model.ambiguity(wd.WassersteinBall(samples, radius=0.01, p=p, metric=metric))
    dual_norm = np.linalg.norm(slope, {"euclidean": 2, "manhattan": np.inf, "chebyshev": 1}[metric])
    premium = model.solve(grid={"x": 2}).value(x=0) - samples.mean(axis=0) @ slope
    assert premium == pytest.approx(0.01 * dual_norm, rel=0.02)


def test_a_coarse_array_of_points_is_flagged():
    model = static(lambda w: w, wd.WassersteinBall([0.0], radius=0.01, p=2))
    with pytest.warns(wd.WdrcWarning, match="grid of 'w'.*coarse"):
        model.solve(grid={"w": np.linspace(-1, 1, 5)})


def test_a_function_that_is_no_metric_is_refused():
    ball = wd.WassersteinBall([0.0], radius=0.1, p=1, metric=lambda a, b: a - b)
    with pytest.raises(wd.ModelError, match="metric is -"):
        static(lambda w: w, ball).solve()
