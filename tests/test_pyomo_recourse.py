"""Recourse on the Pyomo back end, against linear programs that are written here."""

import numpy as np
import pytest
from scipy.optimize import linprog

import wdrc_dsl as wd

YIELDS = np.array([2.5, 3.0, 20.0])
PLANTING = np.array([150.0, 230.0, 260.0])


def farmer(ambiguity):
    model = wd.Model("farmer", horizon=1)
    acres = model.control("acres", 3, bounds=(0, None))
    weather = model.disturbance("weather", support=(0.6, 1.4))
    sell = model.recourse("sell", 4, bounds=(0, None))
    buy = model.recourse("buy", 2, bounds=(0, None))
    crop = [YIELDS[k] * weather * acres[k] for k in range(3)]
    model.subject_to(
        sum(acres) <= 500,
        crop[0] + buy[0] - sell[0] >= 200,
        crop[1] + buy[1] - sell[1] >= 240,
        sell[2] + sell[3] <= crop[2],
        sell[2] <= 6000,
    )
    model.maximize(sell @ [170, 150, 36, 10] - buy @ [238, 210] - acres @ PLANTING)
    model.ambiguity(ambiguity)
    return model


def two_stage_optimum(first, second, rows, points, samples, radius=None, penalty=None, p=1):
    """Solve the dual of the worst case on points, with a copy of the recourse for each.

    `first` and `second` are (costs, bounds). ``rows(w)`` gives A, B and b of ``A u + B r <= b``.
    The columns are u, each point's r, the multiplier and each sample's epigraph.
    """
    (c, u_bounds), (d, r_bounds) = first, second
    m, n, count = len(c), len(d), len(samples)
    multiplier = m + n * len(points)
    matrix, sides = [], []
    for j, point in enumerate(points):
        a, b, side = rows(point)
        block = np.zeros((len(side) + count, multiplier + 1 + count))
        own = slice(m + n * j, m + n * (j + 1))
        block[:-count, :m], block[:-count, own] = a, b
        block[-count:, own] = d
        block[-count:, multiplier] = -(abs(point - samples).reshape(count, -1).sum(axis=1) ** p)
        block[-count:, multiplier + 1 :] = -np.eye(count)
        matrix.append(block)
        sides += [*side, *np.zeros(count)]
    costs = np.r_[c, np.zeros(n * len(points)), (radius or 0) ** p, np.full(count, 1 / count)]
    price = (0, None) if penalty is None else (penalty, penalty)
    bounds = [*u_bounds, *r_bounds * len(points), price, *[(None, None)] * count]
    result = linprog(costs, np.vstack(matrix), sides, bounds=bounds)
    assert result.success
    return result.fun, result.x[:m]


def farmer_optimum(points, **size):
    def rows(weather):
        a = np.vstack([-np.diag(YIELDS * weather), np.ones(3)])
        b = [[1, 0, 0, 0, -1, 0], [0, 1, 0, 0, 0, -1], [0, 0, 1, 1, 0, 0], [0] * 6]
        return a, b, [-200, -240, 0, 500]

    bounds = [(0, None), (0, None), (0, 6000), (0, None), (0, None), (0, None)]
    second = [-170, -150, -36, -10, 238, 210], bounds
    samples = np.array([0.8, 1.0, 1.2])
    cost, acres = two_stage_optimum(
        (PLANTING, [(0, None)] * 3), second, rows, points, samples, **size
    )
    return -cost, acres


@pytest.mark.parametrize("size", [{"radius": 0.05}, {"radius": 0.3}, {"penalty": 2.6e5}])
def test_the_farmer_against_an_adversary(size):
    kind = wd.WassersteinBall if "radius" in size else wd.WassersteinPenalty
    model = farmer(kind([0.8, 1.0, 1.2], p=1, **size))
    solution = model.solve()
    profit, acres = farmer_optimum(np.linspace(0.6, 1.4, 17), **size)
    assert solution.report.backend == "pyomo"
    assert solution.value() == pytest.approx(profit, rel=1e-9)
    assert solution.policy()["acres"] == pytest.approx(acres, abs=1e-5)
