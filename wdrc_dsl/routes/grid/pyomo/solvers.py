"""What the solvers of a Pyomo model share.

Every solver works on the scaled model, and every status is checked: a solver returns an optimum or
raises a `SolverFailure`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats, largest
from wdrc_dsl.routes.grid.pyomo.expressions import degree
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.scaling import Roles, ScaledModel

#: The causes of failure that callers act on.
INFEASIBLE = "infeasible"
LOCALLY_INFEASIBLE = "locally infeasible"
UNBOUNDED = "unbounded"
NOT_CONVEX = "not convex"

#: A solution may break a scaled row by this much, plus the given share of its largest variable.
_FEASIBILITY_TOLERANCE = 1e-5
_ROUNDING_SHARE = 1e-10
#: A variable has reached its provisional bound at this share of it.
_AT_THE_LIMIT = 0.99
#: A curved model is solved again about its solution if a weight there differs by this factor.
_STALE_WEIGHT = 1e3
_MOST_SCALINGS = 4
#: The search for a feasible integer point, which need not end, gets this many nodes.
_FEASIBILITY_NODES = 10_000
# These are statuses of ``scipy.optimize.milp``.
_MILP_SOLVED = 0
_MILP_INFEASIBLE = 2


class SolverFailure(Exception):
    """A solve gave no optimum. The `cause` is one of the four above, or a phrase for the user."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


class Optimum(NamedTuple):
    """The least cost, the decisions, and the duals of the cost rows if the solver has them.

    It is `at_limit` if a provisional bound holds a decision back.
    """

    cost: float
    values: Floats
    duals: Floats | None
    at_limit: bool


class ScaledOptimum(NamedTuple):
    """The same for the scaled model, with all its variables and the duals of its cost rows."""

    cost: float
    y: Floats
    duals: Floats | None


class Solver(ABC):
    """Solves one model again and again as its Params change."""

    def __init__(self, numeric: NumericModel, roles: Roles, is_curved: bool) -> None:
        self._numeric = numeric
        self._scaled = ScaledModel(self._numeric, roles, is_curved)
        self._is_curved = is_curved

    def solve(
        self, start: Floats | None = None, unit: float = 1.0, reach: float = np.inf
    ) -> Optimum:
        """Return the optimum, starting from some decisions, for costs that differ by about `unit`.

        Open decisions get a provisional bound, at `reach` scaled units from the start.
        """
        scaled = self._scaled
        scaled.centre_on(start, unit)
        optimum = self._solve_as_scaled(reach)
        if not self._is_curved:
            return optimum
        for _ in range(_MOST_SCALINGS):
            # The weights came from derivatives at the start, and may not suit the solution.
            weights = scaled.weights[scaled.decisions]
            scaled.centre_on(optimum.values, unit)
            change = largest(np.log(scaled.weights[scaled.decisions] / weights))
            if optimum.at_limit or change < np.log(_STALE_WEIGHT):
                break
            optimum = self._solve_as_scaled(reach)
        return optimum

    @abstractmethod
    def _solve_scaled(self, lower: Floats, upper: Floats) -> ScaledOptimum:
        """Solve the scaled model within these bounds, starting from zero."""

    def _solve_as_scaled(self, reach: float) -> Optimum:
        """Solve the model in its present scaling, check the solution, and undo the scaling."""
        scaled = self._scaled
        lower, upper = scaled.bounds(reach)
        if (lower > upper + _FEASIBILITY_TOLERANCE).any():
            raise SolverFailure(INFEASIBLE)
        cost, y, duals = self._solve_scaled(np.minimum(lower, upper), upper)
        _, residuals = scaled.values(y)
        excess = np.where(self._numeric.is_equality, abs(residuals), residuals)
        allowed = _FEASIBILITY_TOLERANCE + _ROUNDING_SHARE * largest(y)
        if (excess[scaled.is_constraint] > allowed).any():
            raise SolverFailure("the solver's controls break a constraint")
        if duals is not None:
            duals = duals * scaled.row_weights[scaled.cost_rows] * scaled.unit
        at_limit = largest(y[scaled.decisions]) >= _AT_THE_LIMIT * reach
        decisions = scaled.point(y)[scaled.decisions]
        return Optimum(scaled.cost_at_origin + scaled.unit * cost, decisions, duals, at_limit)

    def _infeasibility(self) -> SolverFailure:
        """Return the failure for a solver that found no feasible point, which may be no proof."""
        if self._is_linear_row.all() or self._linear_status() == _MILP_INFEASIBLE:
            return SolverFailure(INFEASIBLE)
        return SolverFailure(LOCALLY_INFEASIBLE)

    def _infeasibility_or_unboundedness(self) -> SolverFailure:
        """Return the failure for a solver that could not tell the two apart."""
        status = self._linear_status()
        if status == _MILP_INFEASIBLE:
            return SolverFailure(INFEASIBLE)
        if status == _MILP_SOLVED and self._is_linear_row.all():
            return SolverFailure(UNBOUNDED)
        return SolverFailure("it is infeasible or unbounded, and the solver cannot tell which")

    def _linear_status(self) -> int:
        """Return the status of a search for any point that meets the bounds and linear rows."""
        numeric, scaled = self._numeric, self._scaled
        origin = np.zeros(len(numeric.variables))
        _, residuals = scaled.values(origin)
        _, entries = scaled.first_derivatives(origin)
        shape = len(residuals), len(origin)
        matrix = scipy.sparse.csr_matrix((entries, numeric.jacobian_structure), shape=shape)
        kept = self._is_linear_row & np.isfinite(residuals)
        lower = np.where(numeric.is_equality, -residuals, -np.inf)
        result = scipy.optimize.milp(
            origin,
            constraints=scipy.optimize.LinearConstraint(
                matrix[kept], lower[kept], -residuals[kept]
            ),
            integrality=numeric.is_integer,
            bounds=scipy.optimize.Bounds(*scaled.bounds()),
            options={"node_limit": _FEASIBILITY_NODES},
        )
        return int(result.status)

    @cached_property
    def _is_linear_row(self) -> Bools:
        rows = self._numeric.constraints
        return np.array([max(map(degree, row.expr.args)) <= 1 for row in rows], dtype=bool)
