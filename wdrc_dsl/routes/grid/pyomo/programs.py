"""The programs of one solve. Each is built once, for a number of points, and then updated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.discretisation import Discretisation
from wdrc_dsl.routes.grid.pyomo.form import Form, Terms
from wdrc_dsl.routes.grid.pyomo.highs import Highs
from wdrc_dsl.routes.grid.pyomo.ipopt import Ipopt
from wdrc_dsl.routes.grid.pyomo.plans import PlanProgram
from wdrc_dsl.routes.grid.pyomo.program import Program
from wdrc_dsl.routes.grid.pyomo.solvers import Named, Solver
from wdrc_dsl.routes.grid.pyomo.tables import Envelope
from wdrc_dsl.routes.grid.step import Future

_IPOPT = ("ipopt", "cyipopt")


class Programs:
    """Builds programs on demand, and pairs each with its solver."""

    def __init__(self, grid: Discretisation) -> None:
        self.terms, self._grid = Terms(grid), grid
        self._quadratic: dict[Form, bool] = {}
        self._built: dict[tuple[Form, int], tuple[Program, Solver, int]] = {}
        self._plans: PlanProgram | None = None

    def convex_form(self, future: Future, envelope: Envelope | None) -> Form | None:
        """Return a form in which the step is a linear or quadratic program, if there is one."""
        if self._grid.solver in _IPOPT:
            return None
        if not isinstance(future, np.ndarray):
            sides = (True, True), (False, True), (True, False), (False, False)
            forms = [Form(future, True, clipped=clipped) for clipped in sides]
        else:
            forms = [Form(None, True, trend) for trend in (0, *envelope.trends)] if envelope else []
        return next(filter(self._is_quadratic, forms), None)

    def get(self, form: Form, slots: int) -> tuple[Program, Solver, int]:
        """Return a program with at least `slots` points beside the samples, and how many."""
        slots = _capacity(slots)
        if (form, slots) not in self._built:
            lists = np.arange(len(self._grid.problem.noise.weights))[:, None]
            program = Program(self.terms, form, lists, slots)
            wanted = program.controls + [program.multiplier] * (program.multiplier is not None)
            if form.convex or self._grid.solver not in (None, "highs", *_IPOPT):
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
                self._grid.problem.noise, _capacity(slots + 1), self._linear_solver
            )
        return self._plans

    def _linear_solver(self, model: Any, variables: Sequence[Any], rows: Sequence[Any]) -> Solver:
        if self._grid.solver in (None, "highs", *_IPOPT):
            return Highs(model, variables, rows)
        return Named(model, variables, rows, str(self._grid.solver))

    def _is_quadratic(self, form: Form) -> bool:
        if form not in self._quadratic:
            lists = np.zeros((len(self._grid.problem.noise.weights), 1), dtype=np.int64)
            self._quadratic[form] = Program(self.terms, form, lists, 0).is_quadratic
        return self._quadratic[form]

    def _require_ipopt_can(self) -> None:
        cause = "the step is not provably a linear or convex quadratic program"
        if any(symbol.is_integer for symbol in self._grid.problem.u):
            raise ModelError(
                "with integer controls the Pyomo back end needs a linear or quadratic program with "
                "a convex value, and this step is not one. Use backend='native'."
            )
        if self._grid.solver == "highs":
            raise ModelError(f"{cause}, so HiGHS cannot solve it. Omit solver, to use Ipopt.")


def _capacity(slots: int) -> int:
    """Round up to one of a few sizes, so that few programs are built and none is much too large."""
    return max(6, math.ceil(1.5 ** math.ceil(math.log(slots, 1.5)))) if slots else 0
