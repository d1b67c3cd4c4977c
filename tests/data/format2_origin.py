"""The models behind format2_*.wdrc. Those files must stay as they are once format 2 is released."""

import runpy
import warnings
from pathlib import Path

from sympy import Piecewise

import wdrc_dsl as wd

HERE = Path(__file__).parent


def shipped(name):
    return runpy.run_path(str(HERE.parents[1] / "models" / f"{name}.py"))["model"]


def seasons():
    """Recourse, a look-up by the time, and a set for each stage."""
    model = shipped("hydro_thermal")
    stages = [([50, 100], 0), ([0, 50, 100], 5), ([0, 0, 50], 10)]
    sets = [wd.WassersteinBall(inflows, radius=radius, p=1) for inflows, radius in stages]
    return model.with_ambiguity(sets, by=model.time).solve(grid={"storage": 9})


def recourse():
    """A stop that the recourse decides, and no state."""
    return shipped("job_search").solve()


def stops():
    """Stops on a state, without a discount."""
    model = wd.Model("gambler", discount=1)
    capital = model.state("capital", domain=(0, 8), integer=True)
    stake = model.control("stake", bounds=(0, capital), integer=True)
    win = model.disturbance("win", support=(0, 1), integer=True)
    model.dynamics({capital: capital + stake * (2 * win - 1)})
    model.stop(when=capital >= 8, value=1)
    model.stop(when=capital <= 0)
    model.maximize(0)
    model.ambiguity(wd.Empirical([0, 1], weights=[0.6, 0.4]))
    return model.solve()


def average():
    """An average on a grid, and a matrix look-up."""
    model = wd.Model("replacement", average=True)
    age = model.state("age", domain=(0, 3), integer=True)
    renew = model.control("renew", bounds=(0, 1), integer=True)
    cost = model.parameter("cost", [[0, 5], [1, 5], [4, 5], [9, 5]])
    model.dynamics({age: Piecewise((0, renew >= 1), (3, age >= 3), (age + 1, True))})
    model.minimize(cost[age, renew])
    return model.solve()


def feasible():
    """An unstable state that can be held only between -1 and 1."""
    model = wd.Model("unstable", discount=0.5)
    x, u = model.state("x", domain=(-2, 2)), model.control("u", bounds=(-1, 1))
    model.dynamics({x: 2 * x + u})
    model.subject_to(x >= -2, x <= 2)
    model.minimize(u**2)
    with warnings.catch_warnings(action="ignore"):  # that some nodes are infeasible
        return model.solve(grid={"x": 17})


def riccati():
    """An average in closed form, about a far centre."""
    model = wd.Model("regulator", average=True)
    x, u, w = model.state("x"), model.control("u"), model.disturbance("w")
    model.dynamics({x: x + u + w})
    model.minimize((x - 1e8) ** 2 + u**2)
    model.ambiguity(wd.WassersteinPenalty([-1, 1], penalty=5, p=2))
    return model.solve()


if __name__ == "__main__":
    for solve in seasons, recourse, stops, average, feasible, riccati:
        solve().save(HERE / f"format2_{solve.__name__}.wdrc")
