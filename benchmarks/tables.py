"""Measure how time grows with the horizon, and with the depth of a shared expression.

``python benchmarks/tables.py`` declares and solves a battery that trades at hourly prices, for a
year and for a tenth of it. The year should take at most 15 times as long, and under 10 seconds.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np

import wdrc_dsl as wd

YEAR, NODES = 8760, 11


def battery(hours: int, uncertain: bool) -> wd.Model:
    """A battery with a quadratic cost of wear. An adversary may disturb the price."""
    hour = np.arange(hours)
    prices = 50 + 20 * np.sin(2 * np.pi * hour / 24) + np.random.default_rng(0).normal(0, 5, hours)
    model = wd.Model("battery", horizon=hours)
    level = model.state("level", domain=(0, 10))
    charge = model.control("charge", bounds=(-level, 10 - level))
    price = model.parameter("price", prices)[model.time]
    if uncertain:
        price += model.disturbance("error", support=(-10, 10))
        model.ambiguity(wd.WassersteinBall([-4, -1, 0, 2, 3], radius=0.5, p=1))
    model.dynamics({level: level + charge})
    model.minimize(price * charge + 2 * charge**2)
    return model


def logistic(steps: int) -> wd.Model:
    """Choose the start of the logistic map, each step of which uses the one before twice."""
    model = wd.Model("logistic", horizon=1)
    start = population = model.control("start", bounds=(0.1, 0.9))
    for _ in range(steps):
        population = 2.5 * population * (1 - population)
    model.minimize(start**2 + population)
    return model


def seconds(job: Callable[[], object]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def battery_seconds(hours: int, uncertain: bool) -> dict[str, float]:
    """Return the time of each thing that a user does with the battery."""
    began = time.perf_counter()
    model = battery(hours, uncertain)
    solution = model.solve(grid={"level": NODES}, progress=False)
    return {
        "declare and solve": time.perf_counter() - began,
        "explain": seconds(lambda: model.explain(grid={"level": NODES})),
        "simulate": seconds(lambda: solution.simulate({"level": 5}, paths=10, seed=0)),
        "to_frame": seconds(solution.to_frame),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", wd.WdrcWarning)
    for uncertain in False, True:
        battery_seconds(3, uncertain)  # This loads the kernels.
        tenth, year = battery_seconds(YEAR // 10, uncertain), battery_seconds(YEAR, uncertain)
        print("battery, Wasserstein ball" if uncertain else "battery, known prices")
        for task, long in year.items():
            print(f"  {task}: {tenth[task]:.3f} s, a year {long:.3f} s ({long / tenth[task]:.1f}x)")
    short, long = (seconds(lambda n=steps: logistic(n).solve()) for steps in (50, 500))
    print(f"logistic map: 50 steps {short:.2f} s, 500 steps {long:.2f} s ({long / short:.1f}x)")
