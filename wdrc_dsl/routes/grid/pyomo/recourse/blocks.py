"""The program of the recourse at many points at once.

A *case* is a row (x, u, w) of a state, controls and a disturbance. Its program is

    minimise over r    cost(x, u, w, r) + discount * v(f(x, u, w, r)),

within the bounds and constraints of the recourse r. A block of cases is solved as one program.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy

from wdrc_dsl.arrays import Floats
from wdrc_dsl.routes.grid.pyomo.cache import ModelCache
from wdrc_dsl.routes.grid.pyomo.formulation import Formulation
from wdrc_dsl.routes.grid.pyomo.loss_model import LossModel
from wdrc_dsl.routes.grid.pyomo.named import NamedSolver
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.recourse.copies import Copies
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.solvers import Solver

#: A block has about so many variables and rows. A larger one is no faster for each case.
_BLOCK_SIZE = 4000
#: HiGHS is given the squares of a quadratic cost through a dense factorisation, and Ipopt needs
#: more iterations for more cases. So those blocks have about so many variables.
_CURVED_BLOCK_SIZE = 150
#: The solvers of so many lengths of a block are kept, each with its last basis.
_KEPT_SOLVERS = 8


class RecourseModel(LossModel):
    """The model of one case, with the means to solve blocks of cases."""

    def __init__(self, models: ModelCache, formulation: Formulation) -> None:
        super().__init__(models.probe.program, models.probe, formulation, count=1, given=True)
        self._models = models
        self._add_objective(self._loss_at(0))
        symbols, problem = self._symbols_at(0), self._problem
        self._case = [symbols[symbol] for symbol in problem.coordinates + problem.u + problem.w]
        self._roles = Roles(self.recourse, (), self.builder.definitions, self._constants)
        self._numeric = NumericModel(self.model, self._constants)
        self._solvers: dict[int, tuple[Copies, Solver]] = {}
        self._named: Solver | None = None

    @property
    def block_length(self) -> int:
        """The most cases in a block. Branching on the integers of several would multiply."""
        numeric = self._numeric
        if self._models.is_named or numeric.is_integer.any():
            return 1
        squares, _ = numeric.hessian_structure
        if len(squares) > 0 or not self._formulation.convex:
            return max(1, _CURVED_BLOCK_SIZE // len(numeric.variables))
        return max(1, _BLOCK_SIZE // (len(numeric.variables) + len(numeric.constraints)))

    def wrong_sign_in(self, values_of: Callable[[sympy.Expr], Floats]) -> sympy.Expr | None:
        """Return a coefficient whose sign makes an epigraph invalid in some case, if any does."""
        for coefficient, _, sign in self._context.assumed_signs:
            if (sign * values_of(coefficient) < 0).any():
                return coefficient
        return None

    def solve(self, cases: Floats, start: Floats, unit: float) -> Floats:
        """Return the best recourse in a block of cases, or raise the solver's failure."""
        if self._models.is_named:
            for parameter, value in zip(self._case, cases[0].tolist(), strict=True):
                parameter.set_value(value)
            solver = self._named_solver()
        else:
            copies, solver = self._block_solver(len(cases))
            copies.rows = cases
        return np.reshape(solver.solve(start.ravel(), unit).values, start.shape)

    def _named_solver(self) -> Solver:
        if self._named is None:
            name, is_curved = str(self._models.solver_name), not self._formulation.convex
            self._named = NamedSolver(self.builder, self._roles, name, is_curved)
        return self._named

    def _block_solver(self, length: int) -> tuple[Copies, Solver]:
        if length not in self._solvers:
            if len(self._solvers) == _KEPT_SOLVERS:
                self._solvers.clear()
            copies = Copies(self._numeric, self._case, length)
            solver = self._models.direct_solver(copies, self._roles, self._formulation.convex)
            self._solvers[length] = copies, solver
        return self._solvers[length]


class RecourseModels:
    """Builds the model of one case for each formulation, on demand."""

    def __init__(self, models: ModelCache) -> None:
        self._models = models
        self._built: dict[Formulation, RecourseModel] = {}

    def __getitem__(self, formulation: Formulation) -> RecourseModel:
        if formulation not in self._built:
            self._built[formulation] = RecourseModel(self._models, formulation)
        return self._built[formulation]

    def first_quadratic(self, formulations: list[Formulation]) -> Formulation | None:
        """Return the first formulation that gives a linear or quadratic program, if any does."""
        for formulation in formulations:
            if self[formulation].is_quadratic:
                return formulation
        return None

    def distrust_sign(self, coefficient: sympy.Expr) -> None:
        """Drop the models that rely on a coefficient's sign, which has turned out to change."""
        self._models.distrust_sign(coefficient)
        self._built.clear()
