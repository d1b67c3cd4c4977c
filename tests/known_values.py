"""Families of random models whose values are known without a grid.

Each takes a random generator and returns a `Case`. To measure how well `check` does on more of
them than the tests use, run `benchmarks/accuracy.py --coverage`.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import sympy
from support import growth_value

import wdrc_dsl as wd


class Case(NamedTuple):
    """A model with the options to solve it, and its true value as a function of the state 'x'."""

    model: wd.Model
    options: dict
    truth: Callable
    box: tuple


def nodes(random, low=12, high=120):
    return int(np.exp(random.uniform(np.log(low), np.log(high))))


def growth(random):
    """A closed form, with a logarithm that is steep at the lower edge."""
    alpha, discount = random.uniform(0.3, 0.5), random.uniform(0.8, 0.95)
    shocks, box = random.uniform(-0.1, 0.1, 3), (random.uniform(0.03, 0.15), 2)
    model = wd.Model("growth", discount=discount)
    x = model.state("x", domain=box)
    c, z = model.control("c", bounds=(0, x)), model.disturbance("z", support=(-0.5, 0.5))
    model.dynamics({x: sympy.exp(z) * (x - c) ** alpha})
    model.maximize(sympy.log(c))
    model.ambiguity(wd.Empirical(shocks))
    truth = functools.partial(growth_value, mean=shocks.mean(), a=alpha, b=discount)
    return Case(model, {"grid": {"x": nodes(random)}}, truth, box)


def regulator(random, size=1):
    """A linear-quadratic game with a penalty, whose Riccati solution is the truth."""
    a = random.uniform(0.3, 0.7) * np.eye(size) + random.uniform(-0.1, 0.1, (size, size))
    b, c = random.uniform(0.3, 1, (2, size))
    samples, discount = random.uniform(-0.3, 0.3, 2), random.uniform(0.7, 0.9)
    robust, weight = size == 1, random.uniform(0.5, 2)
    model = wd.Model("regulator", discount=discount)
    x, u, w = model.state("x", size, domain=(-2, 2)), model.control("u"), model.disturbance("w")
    model.dynamics({x: a @ x + b * u + c * w})
    model.minimize(x @ x + weight * u**2)
    penalty = wd.WassersteinPenalty(samples, penalty=random.uniform(8, 20), p=2)
    model.ambiguity(penalty if robust else wd.Empirical(samples))
    exact = model.solve()
    grid = {"x": nodes(random) if size == 1 else nodes(random, 7, 14), "u": [-4, 4]}
    if robust:
        grid["w"] = [-1, 1]
    options = {"method": "policy_iteration", "grid": grid}
    return Case(model, options, lambda x: exact.value(x=x), ([-2] * size, [2] * size))


def two_state_regulator(random):
    return regulator(random, size=2)


def cake(random):
    """A closed form c * x**power, whose slope is infinite at the edge of the domain."""
    power, discount = random.uniform(0.4, 0.8), random.uniform(0.6, 0.9)
    model = wd.Model("cake", discount=discount)
    x = model.state("x", domain=(0, 1))
    share = model.control("share", bounds=(0, 1))
    model.dynamics({x: x * (1 - share)})
    model.maximize((share * x) ** power)
    factor = (1 - discount ** (1 / (1 - power))) ** (power - 1)
    return Case(model, {"grid": {"x": nodes(random)}}, lambda x: factor * x**power, (0, 1))


def put(random):
    """An American put on a binomial tree, whose value has many kinks."""
    stages, strike, up = (
        int(random.integers(2, 8)),
        random.uniform(35, 45),
        random.uniform(1.05, 1.15),
    )
    model = american_put(stages, strike, 0.98, wd.Empirical([up, 1 / up]), top=120)

    def truth(x):
        value = np.maximum(
            strike - np.multiply.outer(x, up ** np.arange(-stages, stages + 1, 2.0)), 0
        )
        for stage in reversed(range(stages)):
            prices = np.multiply.outer(x, up ** np.arange(-stage, stage + 1, 2.0))
            value = np.maximum(strike - prices, 0.98 * (value[..., 1:] + value[..., :-1]) / 2)
        return value[..., 0]

    return Case(model, {"grid": {"x": nodes(random, 20, 200)}}, truth, (0, 120))


def american_put(stages, strike, discount, returns, top):
    """Exercise pays once, since it sends the price to `top`, where the put is worthless."""
    model = wd.Model("put", horizon=stages, discount=discount)
    x, w = model.state("x", domain=(0, top)), model.disturbance("w", support=(0, 3))
    exercise = model.control("exercise", bounds=(0, 1), integer=True)
    model.dynamics({x: exercise * top + (1 - exercise) * sympy.Min(x * w, top)})
    model.maximize(exercise * (strike - x), terminal=sympy.Max(strike - x, 0))
    model.ambiguity(returns)
    return model


def longstaff_schwartz():
    """Return the textbook put with 50 dates, whose value at 36 is 4.478."""
    rate, volatility, step = 0.06, 0.2, 1 / 50
    normal, weights = np.polynomial.hermite_e.hermegauss(31)
    returns = np.exp((rate - volatility**2 / 2) * step + volatility * step**0.5 * normal)
    noise = wd.Empirical(returns, weights / weights.sum())
    return american_put(50, 40, np.exp(-rate * step), noise, top=100)


def inventory(random):
    """Whole batches against a few demands. The truth is a search of the whole tree."""
    stages, batch, demands = 3, random.uniform(1, 2), random.uniform(0.2, 1.5, 2)
    shortage, fixed = random.uniform(2, 6), random.uniform(0.2, 1)
    model = wd.Model("inventory", horizon=stages)
    x, w = model.state("x", domain=(-3, 4)), model.disturbance("w", support=(0, 2))
    order = model.control("order", bounds=(0, 1), integer=True)
    left = x + batch * order - w
    model.dynamics({x: sympy.Min(4, sympy.Max(-3, left))})
    model.minimize(fixed * order + sympy.Max(left, -shortage * left))
    model.ambiguity(wd.Empirical(demands))

    def truth(x, stage=0):
        if stage == stages:
            return 0
        costs = np.zeros((2, *np.shape(x)))
        for order, demand in itertools.product((0, 1), demands):
            left = x + batch * order - demand
            cost = fixed * order + np.maximum(left, -shortage * left)
            costs[order] += (cost + truth(np.clip(left, -3, 4), stage + 1)) / 2
        return costs.min(axis=0)

    return Case(model, {"grid": {"x": nodes(random)}}, truth, (-3, 4))


def asset_management(terminal, returns, top, stages=3):
    """Split wealth between two assets. `terminal` gives the final cost of wealth."""
    model = wd.Model("asset management", horizon=stages)
    x = model.state("x", domain=(0, top))
    stocks, r = model.control("stocks", bounds=(0, x)), model.disturbance("r", 2, support=(1, 1.4))
    model.dynamics({x: r[0] * stocks + r[1] * (x - stocks)})
    model.minimize(0, terminal=terminal(x))
    model.ambiguity(wd.Empirical(returns))
    return model


def birge_louveaux(unit=1.0):
    """Return the textbook asset management model, whose value at 55 is 1.51408 units."""
    returns = [[1.25, 1.14], [1.06, 1.12]]
    return asset_management(lambda x: unit * sympy.Max(80 - x, 4 * (80 - x)), returns, top=120)


def assets(random):
    """A policy that steers to the kinks of a convex value, which are found stage by stage."""
    goal = random.uniform(70, 90)
    returns = np.array([[1.25, 1.14], [1.06, 1.12]]) + random.uniform(-0.02, 0.02, (2, 2))
    model = asset_management(lambda x: sympy.Max(goal - x, 4 * (goal - x) - 30, 0), returns, 120)
    kinks, values = np.array([0, goal - 10, goal, 1e3]), np.array([4 * goal - 30, 10, 0, 0])
    for _ in range(3):
        # An optimal split is all in one asset, or puts one outcome on a kink. So the new kinks are
        # among the wealths at which two of these hold at once.
        both = np.linalg.solve(returns, np.array(list(itertools.product(kinks, kinks))).T).sum(
            axis=0
        )
        wealth = np.unique(np.clip([*both, *np.ravel(kinks / returns.reshape(-1, 1)), 1e3], 0, 1e3))
        spread, safe = returns[:, 0] - returns[:, 1], wealth[:, None] * returns[:, 1]
        stocks = ((kinks[:, None, None] - safe) / spread).swapaxes(0, 1).reshape(len(wealth), -1)
        stocks = np.clip(stocks, 0, wealth[:, None])
        costs = np.interp(safe[:, None] + stocks[..., None] * spread, kinks, values)
        kinks, values = wealth, costs.mean(axis=2).min(axis=1)
        bends = abs(np.diff(np.diff(values) / np.diff(kinks))) > 1e-7
        kinks, values = kinks[[True, *bends, True]], values[[True, *bends, True]]
    truth = functools.partial(np.interp, xp=kinks, fp=values)
    return Case(model, {"grid": {"x": nodes(random, 30, 200)}}, truth, (0, 120))


def narrow_domain(random):
    """A regulator whose state often leaves the domain."""
    model = wd.Model("narrow", discount=random.uniform(0.7, 0.9))
    edge = random.uniform(0.8, 1.2)
    x, u, w = model.state("x", domain=(-edge, edge)), model.control("u"), model.disturbance("w")
    model.dynamics({x: random.uniform(0.5, 0.8) * x + 0.3 * u + w})
    model.minimize(x**2 + u**2)
    model.ambiguity(wd.Empirical([-0.6, random.uniform(0.3, 0.7)]))
    exact = model.solve()
    options = {"method": "policy_iteration", "grid": {"x": nodes(random), "u": [-4, 4]}}
    return Case(model, options, lambda x: exact.value(x=x), (-edge, edge))


def shifted_mean(random):
    """A linear loss in a ball of order 2, whose worst case shifts the mean by the radius."""
    size = int(random.integers(1, 3))
    slopes, samples = random.uniform(0.5, 2, size), random.uniform(-0.3, 0.3, (2, size))
    radius = random.uniform(0.02, 0.2)
    model = wd.Model("shifted", horizon=2)
    x, w = model.state("x", domain=(1, 2)), model.disturbance("w", size, support=(-1, 1))
    model.dynamics({x: x})
    model.minimize(x * (slopes @ w))
    model.ambiguity(wd.WassersteinBall(samples, radius=radius, p=2))
    factor = 2 * (slopes @ samples.mean(axis=0) + radius * np.linalg.norm(slopes))
    return Case(model, {"grid": {"x": 5}}, lambda x: factor * x, (1, 2))


FAMILIES = [
    growth,
    regulator,
    two_state_regulator,
    cake,
    put,
    inventory,
    assets,
    narrow_domain,
    shifted_mean,
]


def double_integrator():
    """Return a model with state constraints, whose values are `DOUBLE_INTEGRATOR_VALUES`."""
    model = wd.Model("double integrator", discount=0.95)
    x, push = model.state("x", 2, domain=(-5, 5)), model.control("u", bounds=(-1, 1))
    following = np.array([[1, 0.1], [0, 1]]) @ x + np.array([0.005, 0.1]) * push
    model.dynamics({x: following})
    model.minimize(x @ x + push**2)
    model.subject_to(following >= -5, following <= 5)
    return model


#: By a quadratic program over a long horizon.
DOUBLE_INTEGRATOR_VALUES = {(1, 0): 12.0146, (3, 0): 109.778, (0, 1.5): 34.0406}


def dense_points(box):
    low, high = np.array(box, dtype=float)
    shares = scipy.stats.qmc.Halton(low.size, scramble=False).random(4000)
    points = np.vstack([low + shares * (high - low), np.atleast_1d(high)])
    return points if low.ndim else points[:, 0]


def draw(family, seed):
    """Return a random case, and a random state at which its value is not flat."""
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    case = family(random)
    return case, random.uniform(*{put: (25, 50), assets: (35, 60)}.get(family, case.box))


def measure(family, seed):
    """Return (estimated, true) errors of a random case: everywhere, and at a random state."""
    (model, options, truth, box), point = draw(family, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wd.WdrcWarning)
        solution = model.solve(**options)
    points = dense_points(box)
    errors = abs(solution.value(x=points) - truth(points))
    return [
        (solution.check().error, errors.max()),
        (solution.check({"x": point}).error, abs(solution.value(x=point) - truth(point))),
    ]
