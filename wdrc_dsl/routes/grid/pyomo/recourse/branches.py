"""The best recourse where some of it decides on stopping: the best over its values."""

from __future__ import annotations

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.pyomo.evaluator import StageEvaluator, finite_evaluator
from wdrc_dsl.routes.grid.pyomo.recourse.responses import NoRecourse, Responder, Responses
from wdrc_dsl.routes.grid.pyomo.recourse.workshop import Workshop
from wdrc_dsl.routes.grid.pyomo.solvers import INFEASIBLE
from wdrc_dsl.routes.stage.cost_to_go import CostToGo


def make_responder(workshop: Workshop, cost_to_go: CostToGo, time: int) -> Responder:
    """Return what finds the best recourse at a time, against a cost to go."""
    evaluator = finite_evaluator(workshop.program, cost_to_go, time)
    if workshop.branches:
        return _BranchingResponder(workshop, evaluator)
    return Responder(workshop, evaluator)


class _BranchingResponder(Responder):
    def __init__(self, workshop: Workshop, evaluator: StageEvaluator) -> None:
        super().__init__(workshop, evaluator)
        cost_to_go, time = evaluator.cost_to_go, evaluator.time
        self._branches = [make_responder(own, cost_to_go, time) for own in workshop.branches]

    def respond(self, cases: Floats, strict: bool = True) -> Responses:
        found = []
        for branch in self._branches:
            branch.allowed_gap = self.allowed_gap
            found.append(branch.respond(cases, strict=False))
        recourse, losses, gaps = map(np.array, zip(*found, strict=True))
        is_feasible = ~np.isnan(recourse).any(axis=-1)
        if strict and not is_feasible.any(axis=0).all():
            raise NoRecourse(INFEASIBLE, cases[is_feasible.any(axis=0).argmin()])
        best = np.where(is_feasible, losses, np.inf).argmin(axis=0), np.arange(len(cases))
        return Responses(recourse[best], losses[best], gaps.max(axis=0))
