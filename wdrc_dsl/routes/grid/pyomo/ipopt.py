"""Solve a smooth Pyomo model with Ipopt, through cyipopt."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.errors import SolveError
from wdrc_dsl.routes.grid.pyomo.builder import Definition
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.solvers import (
    INFEASIBLE,
    UNBOUNDED,
    DirectSolver,
    Optimum,
    SolverFailure,
)

_COMMON_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-8, "bound_relax_factor": 0.0}
#: The first attempt stays near the start. Later ones move more freely, and ask for less accuracy.
_ATTEMPTS: list[dict[str, object]] = [
    {"mu_strategy": "adaptive", "bound_push": 1e-3, "slack_bound_push": 1e-3, "max_iter": 60},
    {"mu_init": 1e-5, "bound_push": 1e-4, "slack_bound_push": 1e-4, "max_iter": 100},
    {"tol": 1e-6, "acceptable_tol": 1e-4, "bound_relax_factor": 1e-9, "max_iter": 500},
    {"tol": 1e-5, "hessian_approximation": "limited-memory", "max_iter": 1000},
]

# These are Ipopt's return codes.
_SOLVED = 0
_SOLVED_ACCEPTABLY = 1
_LOCALLY_INFEASIBLE = 2
_DIVERGING = 4

#: Costs are scaled to about 1, so one below this means that the program is unbounded.
_UNBOUNDED_COST = -1e12
#: This stands in for an infinite derivative.
_STEEPEST_DERIVATIVE = 1e12
#: A start is completed through this many levels of auxiliary variables that define one another.
_NESTING_LEVELS = 6


class Ipopt(DirectSolver):
    """Solves smooth programs. The optimum is local."""

    def __init__(
        self,
        model: pyo.ConcreteModel,
        variables: Sequence[VarData],
        rows: Sequence[ConstraintData],
        definitions: Sequence[Definition],
    ) -> None:
        try:
            import cyipopt
        except ImportError:
            raise SolveError(
                "this step is not a linear or convex quadratic program, so it needs Ipopt. From "
                'the project\'s folder run: pip install ".[ipopt]" (or: conda install -c '
                "conda-forge cyipopt). Or use backend='native'."
            ) from None
        super().__init__(model, variables, rows)
        self._new_problem = cyipopt.Problem
        self._defined_columns = self._numeric.positions([d.variable for d in definitions])
        self._defining_rows = self._numeric.positions([d.row for d in definitions])
        self._senses = np.array([d.sense for d in definitions])

    def solve(self, start: Floats | None = None) -> Optimum:
        numeric = self._numeric
        numeric.read_parameters()
        lower, upper = numeric.bounds()
        if (lower > upper).any():
            raise SolverFailure(INFEASIBLE)
        row_lower = np.where(numeric.is_equality, 0.0, -np.inf)
        row_upper = np.zeros(len(row_lower))
        initial = self._completed(start)
        for options in _ATTEMPTS:
            problem = self._new_problem(
                len(initial),
                len(row_lower),
                _Callbacks(numeric),
                lower,
                upper,
                row_lower,
                row_upper,
            )
            for name, value in (_COMMON_OPTIONS | options).items():
                problem.add_option(name, value)
            x, info = problem.solve(initial)
            status, cost = info["status"], info["obj_val"]
            if status in (_SOLVED, _SOLVED_ACCEPTABLY):
                return Optimum(cost, x[self._chosen_columns], info["mult_g"][self._chosen_rows])
            if status == _DIVERGING or cost < _UNBOUNDED_COST:
                raise SolverFailure(UNBOUNDED)
        if status == _LOCALLY_INFEASIBLE:
            raise SolverFailure(INFEASIBLE)
        raise SolverFailure(f"Ipopt stopped with '{info['status_msg'].decode()}'")

    def _completed(self, start: Floats | None) -> Floats:
        """Return a point at which every auxiliary variable just meets the rows that define it."""
        x, columns = self._initial_point(start), self._defined_columns
        for _ in range(_NESTING_LEVELS):
            _, residuals = self._numeric.values(x)
            residuals = np.nan_to_num(residuals[self._defining_rows], posinf=0, neginf=0)
            largest_residual = np.full(len(x), -np.inf)
            np.maximum.at(largest_residual, columns, residuals)
            x[columns] += self._senses * largest_residual[columns]
        return x


class _Callbacks:
    """A model's functions, under the names by which cyipopt calls them."""

    def __init__(self, numeric: NumericModel) -> None:
        self._numeric = numeric

    def objective(self, x: Floats) -> float:
        objective, _ = self._numeric.values(x)
        return objective

    def constraints(self, x: Floats) -> Floats:
        _, residuals = self._numeric.values(x)
        return residuals

    def gradient(self, x: Floats) -> Floats:
        gradient, _ = self._numeric.first_derivatives(x)
        return _finite(gradient)

    def jacobian(self, x: Floats) -> Floats:
        _, jacobian = self._numeric.first_derivatives(x)
        return _finite(jacobian)

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        return _finite(self._numeric.hessian(x, duals, factor))

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._numeric.jacobian_structure

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._numeric.hessian_structure


def _finite(derivatives: Floats) -> Floats:
    """Return derivatives without NaN or infinity, which Ipopt's linear solver does not survive.

    A square root has an infinite derivative at zero, and that is often a bound.
    """
    if np.isfinite(derivatives).all():
        return derivatives
    return np.nan_to_num(derivatives, posinf=_STEEPEST_DERIVATIVE, neginf=-_STEEPEST_DERIVATIVE)
