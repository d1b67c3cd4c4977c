"""How the state moves among the nodes under a solved policy and its adversary.

Let P_t be the transition matrix of stage t, with next states clipped to the grid, and a the
discount. An error b_t that arises in each stage adds up backwards to

    e_t = b_t + a * P_t e_(t+1),

and a distribution m_0 of first states moves forwards as m_(t+1) = a * P_t' m_t. The discounted
visits m_t say how much an error at each node matters at the start: m_0 . e_0 = sum_t m_t . b_t.
Both serve only for estimates, so on a long horizon one stage stands for a run of its neighbours.
For a model of the long-run average, the errors and the visits are averages too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from wdrc_dsl.arrays import Floats, largest, spread
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.grid.backends import make_step
from wdrc_dsl.routes.grid.chains import long_run_average, recurrent_nodes
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.linear import solve_discounted
from wdrc_dsl.routes.grid.queries import RestrictedQueries
from wdrc_dsl.routes.grid.table import RestrictedCost, StageTable
from wdrc_dsl.routes.grid.transition import Transitions
from wdrc_dsl.routes.stage.seasons import nominal_distributions
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Sweep

#: By default, the transitions of at most so many stages are worked out.
USUAL_RUNS = 12
#: Worst cases are found to this share of the values' range, and linear systems to this residual.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive `tables`, for which the transitions of one of them, `table`, stand."""

    tables: Sequence[StageTable]
    table: StageTable
    grid: Discretisation
    find_worst: Callable[[StageTable], Distributions]

    @cached_property
    def sweep(self) -> Sweep:
        """The stage's controls with their worst case."""
        table, mesh = self.table, self.grid.mesh
        costs = table.cost.at(mesh.points)
        return Sweep(costs, table.controls, self.find_worst(table), np.isinf(costs))

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.grid, self.table.time)

    def matrix(self) -> scipy.sparse.csr_array:
        """Return the discounted transition matrix."""
        return self.grid.problem.discount * self.transitions.sparse_matrix(self.sweep)


class Flow:
    """The transitions of some solved stages. They are divided into at most so many `runs`."""

    def __init__(
        self, grid: Discretisation, tables: Sequence[StageTable], runs: int = USUAL_RUNS
    ) -> None:
        self.grid, self._tables = grid, tables
        self._clipped = grid if grid.outside == "clip" else replace(grid, outside="clip")
        self._length = math.ceil(len(tables) / runs)

    def accumulate(self, errors: Callable[[Run], Floats]) -> Floats:
        """Return the total error at the first stage's nodes, from those that each stage adds."""
        total: Floats = np.zeros(self.grid.mesh.size)
        for run in self.runs(backwards=True):
            added = errors(run)
            if not (added.any() or total.any()):
                continue
            if self.grid.problem.horizon is None:
                return self._sum_for_ever(self._stationary_matrix(run), added)
            if len(run.tables) == 1 and not total.any():
                total = added
                continue
            matrix = run.matrix()
            for _ in run.tables:
                total = added + matrix @ total
        return total

    def visits(self, start: Floats) -> Iterator[tuple[StageTable, Floats]]:
        """Yield each stage with its discounted visits to the nodes, from a first distribution."""
        for run in self.runs():
            if self.grid.problem.horizon is None:
                yield run.table, self._sum_for_ever(self._stationary_matrix(run).T.tocsr(), start)
                return
            transpose = run.matrix().T.tocsr()
            for table in run.tables:
                yield table, start
                start = transpose @ start

    def runs(self, backwards: bool = False) -> Iterator[Run]:
        """Yield the runs of stages. Each is made anew, so that only one takes memory."""
        firsts = range(0, len(self._tables), self._length)
        for first in reversed(firsts) if backwards else firsts:
            tables = self._tables[first : first + self._length]
            yield Run(tables, tables[(len(tables) - 1) // 2], self._clipped, self._worst_cases)

    def _worst_cases(self, table: StageTable) -> Distributions:
        nodes, problem = self.grid.mesh.points, self.grid.problem
        if problem.is_nominal and not problem.r:
            return nominal_distributions(
                problem, table.time, self.grid.stopping.stand_ins(nodes, table.time)
            )
        if isinstance(table.cost, RestrictedCost):
            return self._queries.worst_case(table, nodes, table.controls)
        effort = Effort(_TOLERANCE * spread(table.cost.costs))
        sweep = self._step.policy_operator(
            nodes, table.cost_to_go, table.time, table.controls, effort
        )
        return sweep.worst

    @cached_property
    def _queries(self) -> RestrictedQueries:
        return RestrictedQueries(self.grid, None)

    @cached_property
    def _step(self) -> BellmanStep:
        return make_step(self.grid, neighbours=True)

    def _stationary_matrix(self, run: Run) -> scipy.sparse.csr_array:
        """Return the matrix of an infinite horizon. A total ends where its chain comes to rest."""
        matrix = run.matrix()
        if not run.table.is_total:
            return matrix
        return (matrix * ~recurrent_nodes(matrix)[:, None]).tocsr()

    def _sum_for_ever(self, matrix: scipy.sparse.csr_array, first: Floats) -> Floats:
        banded = len(self.grid.mesh.axes) <= 1
        if self.grid.problem.average:
            return np.maximum(long_run_average(matrix, first, banded), 0)
        if self.grid.problem.discount == 1 and not self._tables[0].is_total:
            return first  # One Bellman step has no policy to follow for ever.
        return np.maximum(solve_discounted(matrix, first, _TOLERANCE * largest(first), banded), 0)
