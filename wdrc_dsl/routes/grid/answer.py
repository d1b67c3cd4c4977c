"""The answer of the grid route."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, largest
from wdrc_dsl.compiler.functions import stage_function
from wdrc_dsl.routes.answer import Answer, Distributions, Policy
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.step import BellmanStep, Effort, Future

StepFactory = Callable[[Discretisation], BellmanStep]

_QUERY_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class Table:
    """One stage at the nodes: costs to go, controls, and the future they were chosen against."""

    time: int
    values: Floats
    controls: Floats
    future: Future


class GridAnswer(Answer):
    """Interpolates values. Between nodes it solves the step again, so controls stay feasible.

    If `policy` is given, the tables hold that policy's worst-case value.
    """

    def __init__(
        self,
        grid: Discretisation,
        tables: tuple[Table, ...],
        make_step: StepFactory,
        policy: Policy | None = None,
    ) -> None:
        self.problem, self.grid, self.tables, self.policy = grid.problem, grid, tables, policy
        self._make_step = make_step
        self._steps = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return GridAnswer, (self.grid, self.tables, self._make_step, self.policy)

    @property
    def stage_count(self) -> int | None:
        return None if self.problem.horizon is None else len(self.tables)

    @property
    def box(self) -> Floats:
        return self.grid.mesh.box

    def table(self, stage: int) -> Table:
        """Return the table of a stage."""
        return self.tables[0 if self.stage_count is None else stage]

    def time(self, stage: int) -> int:
        return self.tables[0].time + stage

    def values(self, points: Floats, stage: int) -> Floats:
        last = self.tables[-1]
        if stage == self.stage_count and not isinstance(last.future, np.ndarray):
            return stage_function(self.problem, [last.future], last.time + 1)(points)[:, 0]
        costs = last.future if stage == self.stage_count else self.table(stage).values
        return self.problem.sign * self.grid.mesh.interpolate(costs, points) + 0.0

    def controls(self, points: Floats, stage: int) -> Floats:
        table, mesh = self.table(stage), self.grid.mesh
        if self.policy is not None:
            return self.policy.controls(points, table.time)
        nodes = mesh.nearest(points)
        controls, values = table.controls[nodes], table.values[nodes]
        between = np.flatnonzero((points != mesh.points[nodes]).any(axis=1))
        effort = Effort(1e-11 * min(largest(table.values), 1e3))
        for start in range(0, len(between), _QUERY_CHUNK):
            rows = between[start : start + _QUERY_CHUNK]
            sweep = self._step.bellman_operator(
                points[rows], table.future, table.time, controls[rows], effort
            )
            controls[rows], values[rows] = sweep.controls, sweep.values
        if self.problem.has_robust_constraints:
            controls[np.isinf(values)] = np.nan
        return controls

    def worst_case(self, points: Floats, controls: Floats, stage: int) -> Distributions:
        table = self.table(stage)
        return self._step.policy_operator(
            points, table.future, table.time, controls, Effort(0.0)
        ).worst

    def settings(self) -> Mapping[str, Any]:
        axes, nodes = iter(self.grid.mesh.axes), {}
        for state in self.problem.states:
            own = [
                _request(axis, state.integer) for axis in itertools.islice(axes, len(state.symbols))
            ]
            nodes[state.name] = own if state.shape else own[0]
        return {"grid": {**self.grid.grid, **nodes}, "outside": self.grid.outside}

    @property
    def _step(self) -> BellmanStep:
        if not hasattr(self._steps, "step"):
            self._steps.step = self._make_step(self.grid)
        return self._steps.step


def _request(nodes: Floats, integer: bool) -> Floats | int | None:
    """Return the entry of `grid` that gives these nodes; two in an array would mean a range."""
    return nodes if len(nodes) > 2 - integer else len(nodes) if len(nodes) == 2 else None
