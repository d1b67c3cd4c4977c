"""The same work in other libraries. Values are rewards on even nodes of [0, 1.4]."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import quantecon
import rsome
import scipy.sparse
from cases import DEMANDS, RETURNS
from pyomo.common.tee import capture_output
from rsome import dro, eco_solver


def _segments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and intercepts of a concave table that is flat beyond its last node."""
    nodes = np.linspace(0, 1.4, len(values))
    slopes = np.append(np.diff(values) / np.diff(nodes), 0)
    return slopes, values - slopes * nodes


def cvxpy_sweep(values: np.ndarray) -> Callable[[], np.ndarray]:
    """Return one Bellman sweep by a program with the state as its parameter, compiled ahead."""
    slopes, intercepts = _segments(values)
    points = np.append(RETURNS, [0.6, 1.6])  # exact for a concave value and p = 1
    x, price = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
    consume, risky = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    worst, future = cp.Variable(len(RETURNS)), cp.Variable(len(points))
    following = 1.02 * (x - consume - risky) + points * risky
    rows = [
        consume + risky <= x,
        future[:, None] <= following[:, None] @ slopes[None] + intercepts[None],
        worst[:, None] <= 0.9 * future[None] + price * abs(RETURNS[:, None] - points),
    ]
    reward = consume - consume**2 / 4 + cp.mean(worst) - 0.02 * price
    step = cp.Problem(cp.Maximize(reward), rows)

    def solve(state: float) -> float:
        x.value = state
        return step.solve("CLARABEL")

    solve(1.0)
    return lambda: np.array([solve(state) for state in np.linspace(0, 1.4, len(values))])


def rsome_step(values: np.ndarray, x: float) -> float:
    """Return one state's Bellman step, declared and solved in RSOME."""
    model = dro.Model(len(RETURNS))
    w, moved, ball = model.rvar(), model.rvar(), model.ambiguity()
    for scenario, sample in enumerate(RETURNS):
        ball[scenario].suppset(w >= 0.6, w <= 1.6, abs(w - sample) <= moved)
    ball.exptset(rsome.E(moved) <= 0.02)
    ball.probset(model.p == 1 / len(RETURNS))
    consume, risky, square, future = (model.dvar() for _ in range(4))
    future.adapt(w)
    future.adapt(moved)
    for scenario in range(len(RETURNS)):
        future.adapt(scenario)
    model.maxinf(rsome.E(consume - 0.25 * square + 0.9 * future), ball)
    slopes, intercepts = _segments(values)
    model.st(future <= slopes * (1.02 * (x - consume - risky) + w * risky) + intercepts)
    model.st(consume >= 0, risky >= 0, consume + risky <= x, rsome.square(consume) <= square)
    with capture_output(capture_fd=True):  # ECOS prints from C
        model.solve(eco_solver, display=False)
    return model.get()


def quantecon_inventory(states: int) -> np.ndarray:
    """Return the costs of `cases.inventory` from DiscreteDP, building its sparse arrays."""
    stock, level = np.triu_indices(states)
    balance = np.arange(states)[:, None] - DEMANDS
    left = np.maximum(balance, 0)
    holding = (0.1 * left + 8 * np.maximum(-balance, 0)).mean(axis=1)
    starts = np.arange(0, left.size + 1, len(DEMANDS))
    chances = np.full(left.size, 1 / len(DEMANDS))
    moves = scipy.sparse.csr_matrix((chances, left.ravel(), starts), shape=(states, states))
    order = level - stock
    rewards = -(60 * (order > 0) + order + holding[level])
    return -quantecon.markov.DiscreteDP(rewards, moves[level], 0.95, stock, order).solve().v
