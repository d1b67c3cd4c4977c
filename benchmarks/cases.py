"""The models that the benchmarks declare."""

import runpy
from pathlib import Path

import numpy as np
import sympy

import wdrc_dsl as wd

MODELS = Path(__file__).parent.parent / "models"
RETURNS = np.array([1.114, 0.962, 1.203, 1.047, 1.131, 0.905, 1.088, 1.176, 1.019, 1.155])
DEMANDS = np.array([8, 12, 15, 17, 19, 21, 24, 26, 30, 38])


def example(name: str) -> dict:
    """Return the variables of a shipped model's file."""
    return runpy.run_path(str(MODELS / f"{name}.py"))


def investment(
    returns: np.ndarray = RETURNS, radius: float = 0.02, horizon: int | None = None
) -> wd.Model:
    """Declare the investment model."""
    model = wd.Model("investment", discount=0.9, horizon=horizon)
    x = model.state("x", domain=(0, 1.4))
    consume = model.control("consume", bounds=(0, x))
    risky = model.control("risky", bounds=(0, x - consume))
    w = model.disturbance("w", support=(0.6, 1.6))
    eta = model.parameter("eta", 1.02)
    model.dynamics({x: eta * (x - risky - consume) + w * risky})
    model.maximize(consume - 0.25 * consume**2)
    model.ambiguity(wd.WassersteinBall(returns, radius=radius, p=1))
    return model


def inventory(states: int) -> wd.Model:
    """Declare an inventory model in which any order that fits may be placed."""
    model = wd.Model("inventory", discount=0.95)
    stock = model.state("stock", domain=(0, states - 1), integer=True)
    order = model.control("order", bounds=(0, states - 1 - stock), integer=True)
    demand = model.disturbance("demand", support=(0, 60), integer=True)
    left, lost = sympy.Max(stock + order - demand, 0), sympy.Max(demand - stock - order, 0)
    model.dynamics({stock: left})
    model.minimize(sympy.Piecewise((60, order > 0), (0, True)) + order + 0.1 * left + 8 * lost)
    model.ambiguity(wd.WassersteinBall(DEMANDS, radius=0, p=1))
    return model


def hydro(radius: float, inflow_is_a_state: bool) -> wd.Model:
    """Declare a reservoir whose release is chosen after the inflow is seen, in one of two ways."""
    model = wd.Model("hydro", discount=0.95)
    storage = model.state("storage", domain=(0, 60))
    if inflow_is_a_state:
        inflow = model.state("inflow", domain=(0, 20), integer=True)
        model.dynamics({inflow: model.disturbance("next_inflow", support=(0, 20), integer=True)})
        release = model.control("release", bounds=(0, storage + inflow))
    else:
        inflow = model.disturbance("inflow", support=(0, 20), integer=True)
        release = model.recourse("release", bounds=(0, storage + inflow))
    model.dynamics({storage: sympy.Min(storage + inflow - release, 60)})
    model.minimize(sympy.Max(15 - release, 0) ** 2)
    model.ambiguity(wd.WassersteinBall(np.arange(21), radius=radius, p=1))
    return model


def three_states() -> wd.Model:
    """Declare a nonlinear model of three states."""
    model = wd.Model("three states", discount=0.95)
    x, y, z = (model.state(name, domain=(-1, 1)) for name in "xyz")
    u, w = model.control("u", bounds=(-1, 1)), model.disturbance("w", support=(-0.3, 0.3))
    turned = sympy.tanh(0.9 * z - 0.2 * sympy.sin(3 * x) + 0.4 * u + w)
    model.dynamics({x: 0.85 * x + 0.15 * y, y: 0.8 * y + 0.2 * z * sympy.cos(x), z: turned})
    model.minimize(x**2 + 0.3 * y**2 + 0.1 * z**2 + 0.05 * u**2)
    model.ambiguity(wd.WassersteinBall(np.linspace(-0.15, 0.2, 10), radius=0.02, p=1))
    return model


def dense_matrices(states: int = 200, inputs: int = 50) -> tuple[np.ndarray, ...]:
    """Return A, B, Xi, Q, R and samples of a dense random system."""
    random = np.random.default_rng(0)
    a, q = random.normal(size=(2, states, states)) / states**0.5
    b, xi = random.normal(size=(2, states, inputs)) / states**0.5
    return 0.9 * a, b, xi, q @ q.T + np.eye(states), np.eye(inputs) + 0.01, xi[:10]


def dense(a, b, xi, q, r, samples) -> wd.Model:
    """Declare a linear-quadratic model with penalty 100."""
    model = wd.Model("dense", discount=0.9)
    x, u, w = model.state("x", len(a)), model.control("u", len(r)), model.disturbance("w", len(r))
    model.dynamics({x: a @ x + b @ u + xi @ w})
    model.minimize(x @ q @ x + u @ r @ u)
    model.ambiguity(wd.WassersteinPenalty(samples, penalty=100, p=2))
    return model
