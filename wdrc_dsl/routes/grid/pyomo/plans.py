"""The worst case of a fixed control: a linear program over transport plans, dual to the step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.routes.grid.pyomo.builder import Builder
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.solvers import Solver
from wdrc_dsl.routes.grid.pyomo.translate import at_most


class PlanProgram:
    """Chooses how much mass moves from the samples to each of `slots` points."""

    def __init__(
        self,
        noise: Noise,
        slots: int,
        make_solver: Callable[[Any, Sequence[Any], Sequence[Any]], Solver],
    ) -> None:
        self._noise, self.slots = noise, slots
        builder, points, samples = (
            Builder("transport plan"),
            range(slots),
            range(len(noise.weights)),
        )
        self._gain, self._cost = (builder.parameter(name, points) for name in ("gain", "cost"))
        self._owned = builder.parameter("owned", points, samples)
        mass = builder.add("mass", pyo.Var(points, bounds=(0, None)))
        rows = builder.add("rows", pyo.ConstraintList())
        for i, weight in enumerate(noise.weights.tolist()):
            rows.add(at_most(sum(self._owned[j, i] * mass[j] for j in points), weight))
        rows.add(at_most(sum(self._cost[j] * mass[j] for j in points), 1))
        gained = sum(self._gain[j] * mass[j] for j in points)
        builder.add("objective", pyo.Objective(expr=gained, sense=pyo.maximize))
        self._solver = make_solver(builder.model, list(mass.values()), [])

    def solve(self, pool: Pool, losses: Floats) -> tuple[float, Floats, Floats]:
        """Return the worst-case loss, with its N + 1 atoms and weights."""
        noise, count = self._noise, len(self._noise.weights)
        owners, costs = pool.owners[count:], pool.costs[count:]
        gains = losses[count:] - losses[owners] - (noise.penalty or 0) * costs
        unit, budget = abs(gains).max() or 1.0, noise.budget or np.inf
        self._owned.store_values(0.0)
        self._owned.store_values({(j, i): 1.0 for j, i in enumerate(owners.tolist())})
        self._gain.store_values(dict(enumerate((gains / unit).tolist())))
        self._cost.store_values(dict(enumerate((costs / budget).tolist())))
        optimum = self._solver.solve()
        moved = np.maximum(optimum.values, 0)
        mass = np.append(noise.weights - np.bincount(owners, moved, count), moved)
        # At a vertex every sample has one point, but for one sample that has two.
        order = np.lexsort((-mass, pool.owners))
        firsts = order[np.searchsorted(pool.owners[order], np.arange(count))]
        rest = np.setdiff1d(order, firsts)
        second = rest[mass[rest].argmax()]
        weights = np.append(noise.weights, mass[second])
        weights[pool.owners[second]] -= mass[second]
        value = float(noise.weights @ losses[:count] + gains @ moved)
        return value, pool.points[[*firsts, second]], weights
