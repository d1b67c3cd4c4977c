"""The programs of one solve. Each is built once, for a number of points, and then updated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.form import Form, Terms
from wdrc_dsl.routes.grid.pyomo.highs import Highs
from wdrc_dsl.routes.grid.pyomo.ipopt import Ipopt
from wdrc_dsl.routes.grid.pyomo.plans import PlanProgram
from wdrc_dsl.routes.grid.pyomo.program import Program
from wdrc_dsl.routes.grid.pyomo.solvers import Named, Solver
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.stage.cost_to_go import CostToGo, ExpressionCost
from wdrc_dsl.routes.stage.program import StageProgram

_IPOPT = ("ipopt", "cyipopt")


class Programs:
    """Builds programs on demand, and pairs each with its solver."""

    def __init__(self, stage_program: StageProgram, solver: str | None) -> None:
        self._solver_name = solver
        self.terms, self._stage_program = Terms(stage_program), stage_program
        self._quadratic: dict[Form, bool] = {}
        self._built: dict[tuple[Form, int], tuple[Program, Solver, int]] = {}
        self._plans: PlanProgram | None = None

    def convex_form(self, cost_to_go: CostToGo, envelope: Envelope | None) -> Form | None:
        """Return a form in which the step is a linear or quadratic program, if there is one."""
        if self._solver_name in _IPOPT:
            return None
        if isinstance(cost_to_go, ExpressionCost):
            sides = (True, True), (False, True), (True, False), (False, False)
            forms = [Form(cost_to_go, True, clipped=clipped) for clipped in sides]
        else:
            trends = (0, *envelope.trends) if envelope else ()
            forms = [Form.of(cost_to_go, True, trend) for trend in trends]
        return next(filter(self._is_quadratic, forms), None)

    def get(self, form: Form, slots: int) -> tuple[Program, Solver, int]:
        """Return a program with at least `slots` points beside the samples, and how many."""
        slots = _capacity(slots)
        if (form, slots) not in self._built:
            lists = np.arange(len(self._stage_program.noise.weights))[:, None]
            program = Program(self.terms, form, lists, slots)
            wanted = program.controls + [program.multiplier] * (program.multiplier is not None)
            if form.convex or self._solver_name not in (None, "highs", *_IPOPT):
                solver = self._linear_solver(program.model, wanted, program.rows)
            else:
                self._require_ipopt_can()
                solver = Ipopt(program.model, wanted, program.rows, program.definitions)
            self._built[form, slots] = program, solver, slots
        return self._built[form, slots]

    def plans(self, slots: int) -> PlanProgram:
        """Return the program over transport plans, with at least `slots` points."""
        if self._plans is None or self._plans.slots < slots:
            self._plans = PlanProgram(
                self._stage_program.noise, _capacity(slots + 1), self._linear_solver
            )
        return self._plans

    def _linear_solver(self, model: Any, variables: Sequence[Any], rows: Sequence[Any]) -> Solver:
        if self._solver_name in (None, "highs", *_IPOPT):
            return Highs(model, variables, rows)
        return Named(model, variables, rows, str(self._solver_name))

    def _is_quadratic(self, form: Form) -> bool:
        if form not in self._quadratic:
            lists = np.zeros((len(self._stage_program.noise.weights), 1), dtype=np.int64)
            self._quadratic[form] = Program(self.terms, form, lists, 0).is_quadratic
        return self._quadratic[form]

    def _require_ipopt_can(self) -> None:
        cause = "the step is not provably a linear or convex quadratic program"
        if any(symbol.is_integer for symbol in self._stage_program.problem.u):
            raise ModelError(
                "with integer controls the Pyomo back end needs a linear or quadratic program with "
                "a convex value, and this step is not one. Use backend='native'."
            )
        if self._solver_name == "highs":
            raise ModelError(f"{cause}, so HiGHS cannot solve it. Omit solver, to use Ipopt.")


def _capacity(slots: int) -> int:
    """Round up to one of a few sizes, so that few programs are built and none is much too large."""
    return max(6, math.ceil(1.5 ** math.ceil(math.log(slots, 1.5)))) if slots else 0
