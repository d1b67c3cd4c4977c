"""The Bellman step of a problem whose ambiguity set changes with the time or the state.

Each set has a step of its own, for the problem in which that set always applies. A sweep splits the
points among these steps, and puts their results back in order. So a back end sees one set only, and
whatever it carries from one state or sweep to the next, such as the last worst case, stays valid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.grid.threads import run_side_by_side
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.seasons import Rows, gather
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

#: If each set's sweep is shorter than this, the threads take whole sets and not parts of each.
_BRIEF_SECONDS = 0.02


class _Group(NamedTuple):
    """The points at which one set applies, and their rows among all the points."""

    rows: Rows
    set_index: int
    points: Floats


class _Part(NamedTuple):
    """The sweep of one set's step, at some rows of the points."""

    rows: Rows
    sweep: Sweep


class SeasonalStep(BellmanStep):
    """Hands each point to the step of its set. `make_step` builds those when they are needed.

    With `side_by_side`, the steps of different sets may run in different threads.
    """

    def __init__(
        self,
        program: StageProgram,
        neighbours: bool,
        make_step: Callable[[StageProgram], BellmanStep],
        side_by_side: bool,
    ) -> None:
        super().__init__(program, neighbours)
        self._make_step, self._side_by_side = make_step, side_by_side
        self._steps: dict[int, BellmanStep] = {}
        self._grouped: tuple[Floats, list[_Group]] | None = None
        # How long the last sweep took, by the set, the number of points and the kind of sweep.
        self._seconds: dict[tuple[object, ...], float] = {}
        # The shares of the current sweep that earlier sets have done, and that this set will do.
        self._done, self._current = 0.0, 1.0

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=True)

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        return self._sweep(points, cost_to_go, time, start, effort, optimise=False)

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        problem = self.program.problem
        recourse = np.empty((len(points), len(problem.r)))
        for rows, index in problem.set_groups(time, points):
            known = points[rows], controls[rows], disturbances[rows]
            own_cost = cost_to_go.with_set(index)
            recourse[rows] = self._step(index).best_recourse(*known, own_cost, time, effort)
        return recourse

    def findings(self) -> Findings:
        return Findings.join([step.findings() for step in self._steps.values()])

    def _sweep(
        self,
        points: Floats,
        cost_to_go: CostToGo,
        time: int,
        start: Start,
        effort: Effort,
        optimise: bool,
    ) -> Sweep:
        groups, kind = self._groups(time, points), (optimise, effort.rough, type(cost_to_go))
        parts: dict[int, _Part] = {}

        def solve(rows: Rows, index: int, own_points: Floats) -> None:
            step = self._step(index)
            operator = step.bellman_operator if optimise else step.policy_operator
            own_start, began = _start_of(start, rows, index), perf_counter()
            sweep = operator(own_points, cost_to_go.with_set(index), time, own_start, effort)
            self._seconds[index, len(own_points), kind] = perf_counter() - began
            parts[index] = _Part(rows, sweep)

        counts = {group.set_index: len(group.points) for group in groups}
        longest = max(self._seconds.get((*item, kind), np.inf) for item in counts.items())
        self._done, self._current = 0.0, 0.0
        if self._side_by_side and len(groups) > 1 and longest < _BRIEF_SECONDS:
            run_side_by_side([partial(solve, *group) for group in groups], self.tick)
        else:
            for group in groups:
                self._current = len(group.points) / max(len(points), 1)
                solve(*group)
                self._done += self._current
        return replace(_in_order(list(parts.values()), len(points)), hint=parts)

    def _groups(self, time: int, points: Floats) -> list[_Group]:
        """Return the problem's groups of points, which most sweeps share with the one before."""
        problem = self.program.problem
        if problem.selector is None or problem.selector.uses_time:
            return _split(problem, time, points)
        if self._grouped is None or not np.array_equal(self._grouped[0], points):
            kept = points.copy()
            self._grouped = kept, _split(problem, time, kept)
        return self._grouped[1]

    def _step(self, index: int) -> BellmanStep:
        if index not in self._steps:
            self._steps[index] = step = self._make_step(self.program.by_set[index])
            step.tick = lambda share: self.tick(self._done + share * self._current)
        return self._steps[index]


def _split(problem: Problem, time: int, points: Floats) -> list[_Group]:
    return [_Group(rows, index, points[rows]) for rows, index in problem.set_groups(time, points)]


def _start_of(start: Start, rows: Rows, index: int) -> Start:
    """Return where one set's step starts. A worst case carries over only within the same set."""
    if start is None:
        return None
    if not isinstance(start, Sweep):
        return start[rows]
    earlier = start.hint.get(index) if isinstance(start.hint, dict) else None
    if earlier is None or not _are_same(earlier.rows, rows):
        return start.controls[rows]
    return replace(earlier.sweep, controls=start.controls[rows])


def _are_same(first: Rows, second: Rows) -> bool:
    if isinstance(first, slice) or isinstance(second, slice):
        return isinstance(first, slice) and isinstance(second, slice)  # Both are all the rows.
    return first is second or np.array_equal(first, second)


def _in_order(parts: Sequence[_Part], count: int) -> Sweep:
    """Return the sweeps at groups of `count` rows as one."""
    first = parts[0].sweep
    if len(parts) == 1:
        return first
    values, infeasible = np.empty(count), np.empty(count, dtype=bool)
    controls = np.empty((count, first.controls.shape[1]))
    for rows, sweep in parts:
        values[rows], controls[rows] = sweep.values, sweep.controls
        infeasible[rows] = sweep.infeasible
    worst = gather([(rows, sweep.worst) for rows, sweep in parts], count)
    return Sweep(values, controls, worst, infeasible)
