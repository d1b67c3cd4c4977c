"""The worst case of a fixed control: a linear program over transport plans.

Sample s_i has the weight q_i. Each added point w_j of a pool belongs to one sample o(j), and moving
a unit of mass there costs c_j. With the loss l, the mass m_j that moves to w_j solves

    maximise    sum_j gain_j * m_j,    where gain_j = l(w_j) - l(s_o(j)) - penalty * c_j,
    subject to  sum of m_j over the points of sample i <= q_i    for each i,
                sum_j c_j * m_j <= budget,    m >= 0.

A ball has no penalty, and a penalty has no budget. The worst-case loss is the optimum plus
``sum_i q_i * l(s_i)``. This program is the dual of the stage model at a fixed control. Only the
budget links the N samples, so a vertex splits at most one of them and has at most N + 1 atoms (Gao
and Kleywegt, "Distributionally robust stochastic optimization with Wasserstein distance", 2023).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.language.noise import Noise
from wdrc_dsl.routes.grid.pyomo.builder import Builder, store
from wdrc_dsl.routes.grid.pyomo.expressions import at_most
from wdrc_dsl.routes.grid.pyomo.pool import Pool
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.solvers import Solver

_MakeSolver = Callable[[Builder, Roles], Solver]


class WorstCase(NamedTuple):
    """The worst-case expected loss, and the N + 1 atoms and weights that attain it."""

    value: float
    atoms: Floats
    weights: Floats


class TransportPlanModel:
    """Chooses how much mass moves from the samples to each of `slots` points."""

    def __init__(self, noise: Noise, slots: int, make_solver: _MakeSolver) -> None:
        self._noise, self.slots = noise, slots
        builder = Builder("transport plan")
        points, samples = range(slots), range(len(noise.weights))
        self._gain = builder.add_parameter("gain", points)
        self._budget_share = builder.add_parameter("cost", points)
        self._owned = builder.add_parameter("owned", points, samples)
        self._most_mass = builder.add_parameter("most_mass", points)
        mass = builder.add("mass", pyo.Var(points))
        for j in points:
            mass[j].bounds = 0, self._most_mass[j]
        rows = builder.add("rows", pyo.ConstraintList())
        for i, weight in enumerate(noise.weights.tolist()):
            rows.add(at_most(sum(self._owned[j, i] * mass[j] for j in points), weight))
        rows.add(at_most(sum(self._budget_share[j] * mass[j] for j in points), 1))
        total_gain = sum(self._gain[j] * mass[j] for j in points)
        builder.add("objective", pyo.Objective(expr=total_gain, sense=pyo.maximize))
        self._solver = make_solver(builder, Roles(list(mass.values())))

    def solve(self, pool: Pool, losses: Floats) -> WorstCase:
        """Return the worst case on a pool with `slots` added points, given each point's loss."""
        noise, count = self._noise, pool.sample_count
        owners, costs = pool.owners[count:], pool.transport_costs[count:]
        gains = losses[count:] - losses[owners]
        if noise.penalty is not None:
            gains = gains - costs
        shares = costs if noise.spends_budget else np.zeros(len(costs))
        # The rows imply these bounds, which tell the solver the scale of each mass.
        most_mass = noise.weights[owners] / np.maximum(1, shares * noise.weights[owners])
        self._owned.store_values(0.0)
        self._owned.store_values({(j, i): 1.0 for j, i in enumerate(owners.tolist())})
        store(self._gain, gains)
        store(self._budget_share, shares)
        store(self._most_mass, most_mass)

        unit = largest(gains * most_mass) or 1.0
        moved = np.maximum(self._solver.solve(unit=unit).values, 0)
        stayed = noise.weights - np.bincount(owners, moved, count)
        value = float(noise.weights @ losses[:count] + gains @ moved)
        return WorstCase(value, *self._distribution(pool, np.append(stayed, moved)))

    def _distribution(self, pool: Pool, masses: Floats) -> tuple[Floats, Floats]:
        """Return a vertex's atoms and weights: each sample's heaviest point, and one more."""
        order = np.lexsort((-masses, pool.owners))  # By owner, and then by falling mass.
        heaviest = order[np.searchsorted(pool.owners[order], np.arange(pool.sample_count))]
        others = np.setdiff1d(order, heaviest)
        split = others[masses[others].argmax()]
        weights = np.append(self._noise.weights, masses[split])
        weights[pool.owners[split]] -= masses[split]
        return pool.points[[*heaviest, split]], weights
