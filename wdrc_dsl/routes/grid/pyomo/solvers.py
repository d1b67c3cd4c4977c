"""What the solvers of a Pyomo model share, and the one that a user names.

Every status is checked: a solver returns an optimum or raises a `SolverFailure`.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel

#: The causes of failure that callers act on. The first two are also Pyomo's words for them.
INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
NOT_CONVEX = "not convex"


class SolverFailure(Exception):
    """A solve gave no optimum. The `cause` is one of the three above, or a phrase for the user."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


class Optimum(NamedTuple):
    """The least cost, the chosen variables, and the chosen rows' duals if the solver has them."""

    cost: float
    values: Floats
    duals: Floats | None


class Solver(ABC):
    """Solves one model again and again as its Params change.

    It is made from the model, and from the chosen variables and rows that an `Optimum` reports.
    """

    @abstractmethod
    def solve(self, start: Floats | None = None) -> Optimum:
        """Return the optimum. A local solver begins with the chosen variables at `start`."""


class DirectSolver(Solver):
    """A solver that is handed the model's numbers, without Pyomo's interfaces."""

    def __init__(
        self, model: pyo.ConcreteModel, variables: Sequence[VarData], rows: Sequence[ConstraintData]
    ) -> None:
        self._numeric = NumericModel(model)
        self._chosen_columns = self._numeric.positions(variables)
        self._chosen_rows = self._numeric.positions(rows)

    def _initial_point(self, start: Floats | None) -> Floats:
        """Return a value for every variable: `start` for the chosen ones, and zero for the rest."""
        x = np.zeros(len(self._numeric.variables))
        if start is not None:
            x[self._chosen_columns] = start
        return x


class NamedSolver(Solver):
    """Any solver that Pyomo's ``SolverFactory`` knows."""

    def __init__(
        self,
        model: pyo.ConcreteModel,
        variables: Sequence[VarData],
        rows: Sequence[ConstraintData],
        name: str,
    ) -> None:
        self._model, self._variables, self._rows, self._name = model, variables, rows, name
        with LoggingIntercept(module="pyomo", level=logging.ERROR):
            self._solver = pyo.SolverFactory(name)
            if not self._solver.available(exception_flag=False):
                raise ModelError(
                    f"Pyomo cannot find the solver '{name}'. Install it, or omit solver."
                )
        self._objective = next(model.component_data_objects(pyo.Objective))
        self._duals: Mapping[ConstraintData, float] = {}
        has_integers = any(variable.is_integer() for variable in variables)
        # Pyomo returns duals only under the name "dual", which the user may have taken.
        if not has_integers and not hasattr(model, "dual"):
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            self._duals = model.dual

    def solve(self, start: Floats | None = None) -> Optimum:
        if start is not None:
            for variable, value in zip(self._variables, start, strict=True):
                variable.set_value(float(value), skip_validation=True)
        self._run()
        cost = int(self._objective.sense) * pyo.value(self._objective)
        # A variable that the solver never saw has no value.
        values = np.array([variable.value or 0.0 for variable in self._variables])
        duals = None
        if all(row in self._duals for row in self._rows):
            duals = np.abs([self._duals[row] for row in self._rows])
        return Optimum(cost, values, duals)

    def _run(self) -> None:
        """Solve the model, and load the optimum into it."""
        try:
            results = self._solver.solve(self._model, load_solutions=False)
        except Exception as error:
            raise SolverFailure(f"the solver '{self._name}' failed: {error}") from error
        if not pyo.check_optimal_termination(results):
            condition = str(results.solver.termination_condition)
            if condition in (INFEASIBLE, UNBOUNDED):
                raise SolverFailure(condition)
            raise SolverFailure(f"'{self._name}' stopped with '{condition}'")
        self._model.solutions.load_from(results)
