"""The Pyomo step of a problem, which tries each value of the controls that decide on stopping."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator
from wdrc_dsl.routes.grid.pyomo.log import NOTHING_SOLVED, InfeasibleStep, Log
from wdrc_dsl.routes.grid.pyomo.recourse.step import RecourseStep
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE
from wdrc_dsl.routes.grid.pyomo.step import PyomoStep
from wdrc_dsl.routes.grid.pyomo.switches import against_gate, cases, control_switches, is_fixed
from wdrc_dsl.routes.stage.cost_to_go import CostToGo
from wdrc_dsl.routes.stage.program import StageProgram
from wdrc_dsl.routes.stage.step import BellmanStep, Effort, Findings, Start, Sweep


def pyomo_step(program: StageProgram, solver: str | None, neighbours: bool) -> BellmanStep:
    """Return the step that suits a program."""
    refusal = against_gate(program.problem)
    if refusal is not None:
        raise ModelError(f"{refusal}. Use backend='native'.")
    if control_switches(program.problem):
        return EnumeratingStep(program, solver)
    return single_step(program, solver, neighbours)


def single_step(
    program: StageProgram, solver: str | None, neighbours: bool = False
) -> PyomoStep | RecourseStep:
    """Return the step that chooses all the controls by one program."""
    if program.problem.recourse:
        return RecourseStep(program, solver, neighbours)
    return PyomoStep(program, solver, neighbours)


class EnumeratingStep(BellmanStep):
    """Takes the best of one step for each value of the switches; see `switches`."""

    def __init__(self, program: StageProgram, solver: str | None) -> None:
        super().__init__(program)
        self._whole = single_step(program, solver)
        programs = cases(program, control_switches(program.problem))
        self._cases = [single_step(case, solver) for case in programs]
        self._found: list[Findings] = []

    def bellman_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        if self.program.problem.horizon is None:  # Only the last sweep decides the answer.
            self._found = []
        best: dict[int, Sweep] = {}
        failures: dict[int, InfeasibleStep] = {}

        def solve(step: BellmanStep, rows: Ints) -> None:
            """Solve a case at some states. It may be infeasible at some, which halving finds."""
            try:
                sweep = step.bellman_operator(points[rows], cost_to_go, time, None, effort)
            except InfeasibleStep as failure:
                if len(rows) == 1:
                    failures[int(rows[0])] = failure
                    return
                for half in np.array_split(rows, 2):
                    solve(step, half)
                return
            self._found.append(step.findings())
            sweep = replace(sweep, hint=None)
            for place, row in enumerate(rows.tolist()):
                if row not in best or sweep.values[place] < best[row].values[0]:
                    best[row] = sweep[place : place + 1]

        for index, step in enumerate(self._cases):
            rows, problem = np.arange(len(points)), step.program.problem
            if all(is_fixed(problem, control) for control in problem.u):
                evaluator = StageEvaluator(step.program, cost_to_go, time)
                rows = np.flatnonzero(evaluator.project(points, None).violations == 0)
            if len(rows) > 0:
                solve(step, rows)
            self.tick(index / len(self._cases))
        for row, point in enumerate(points):
            if row not in best:
                log = Log(self.program.problem, None)
                raise failures.get(row) or log.error(INFEASIBLE, point, time)
        return Sweep.join([best[row] for row in range(len(points))])

    def policy_operator(
        self, points: Floats, cost_to_go: CostToGo, time: int, start: Start, effort: Effort
    ) -> Sweep:
        controls = start.controls if isinstance(start, Sweep) else start
        sweep = self._whole.policy_operator(points, cost_to_go, time, controls, effort)
        return replace(sweep, hint=None)

    def best_recourse(
        self,
        points: Floats,
        controls: Floats,
        disturbances: Floats,
        cost_to_go: CostToGo,
        time: int,
        effort: Effort,
    ) -> Floats:
        return self._whole.best_recourse(points, controls, disturbances, cost_to_go, time, effort)

    def findings(self) -> Findings:
        if not self._found:
            return self._whole.findings()
        notes = [note for part in self._found for note in part.notes]
        if any(note != NOTHING_SOLVED for note in notes):
            notes = [note for note in notes if note != NOTHING_SOLVED]
        return Findings(
            tuple(dict.fromkeys(notes)),
            max(part.violation or 0.0 for part in self._found),
            any(part.local for part in self._found),
        )
