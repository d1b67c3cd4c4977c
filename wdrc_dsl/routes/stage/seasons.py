"""The Bellman step of a problem whose ambiguity set changes with the time or the state.

Each set has a step of its own, for the problem in which that set always applies. A sweep splits the
points among these steps, and puts their results back in order. So a back end sees one set only, and
whatever it carries from one state or sweep to the next, such as the last worst case, stays valid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.language.problem import Problem
from wdrc_dsl.routes.answer import Distributions
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep

Rows = slice | Ints


class _Part(NamedTuple):
    """The sweep of one set's step, at some rows of the points."""

    rows: Rows
    sweep: Sweep


class SeasonalStep(BellmanStep):
    """Hands each point to the step of its set. `make_step` builds those when they are needed."""

    def __init__(
        self,
        program: StageProgram,
        neighbours: bool,
        make_step: Callable[[StageProgram], BellmanStep],
    ) -> None:
        super().__init__(program, neighbours)
        self._make_step = make_step
        self._steps: dict[int, BellmanStep] = {}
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
        parts: dict[int, _Part] = {}
        self._done = 0.0
        for rows, index in self.program.problem.set_groups(time, points):
            step, own_points = self._step(index), points[rows]
            operator = step.bellman_operator if optimise else step.policy_operator
            self._current = len(own_points) / max(len(points), 1)
            own_start = _start_of(start, rows, index)
            sweep = operator(own_points, cost_to_go.with_set(index), time, own_start, effort)
            parts[index] = _Part(rows, sweep)
            self._done += self._current
        return replace(_in_order(list(parts.values()), len(points)), hint=parts)

    def _step(self, index: int) -> BellmanStep:
        if index not in self._steps:
            self._steps[index] = step = self._make_step(self.program.by_set[index])
            step.tick = lambda share: self.tick(self._done + share * self._current)
        return self._steps[index]


def nominal_distributions(problem: Problem, time: int, points: Floats) -> Distributions:
    """Return at each point the samples' own distribution, for the set that applies there."""
    parts = [
        (rows, Distributions.nominal(noise, len(points[rows])))
        for rows, noise in problem.noise_groups(time, points)
    ]
    return gather(parts, len(points))


def gather(parts: Sequence[tuple[Rows, Distributions]], count: int) -> Distributions:
    """Return distributions at groups of `count` rows as one, padded with atoms of no weight."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    size = max(part.weights.shape[1] for _, part in parts)
    atoms = np.empty((count, size, first.atoms.shape[2]))
    weights, multipliers = np.zeros((count, size)), np.empty(count)
    recourse = None
    if first.recourse is not None:
        recourse = np.empty((count, size, first.recourse.shape[2]))
    for rows, part in parts:
        own_size = part.weights.shape[1]
        repeating_last: Rows = slice(None)
        if own_size < size:
            repeating_last = np.minimum(np.arange(size), own_size - 1)
        atoms[rows] = part.atoms[:, repeating_last]
        weights[rows, :own_size] = part.weights
        multipliers[rows] = part.multipliers
        if recourse is not None and part.recourse is not None:
            recourse[rows] = part.recourse[:, repeating_last]
    return Distributions(atoms, weights, multipliers, recourse)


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
    return np.array_equal(first, second)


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
