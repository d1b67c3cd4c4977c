"""What the solvers of a Pyomo model share, and the one that a user names.

Every status is checked: a solver returns an optimum or raises a `Failure`.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.numeric import Numeric

INFEASIBLE, UNBOUNDED, NOT_CONVEX = "infeasible", "unbounded", "not convex"


class Failure(Exception):
    """A solve gave no optimum; the argument is the cause."""


class Optimum(NamedTuple):
    """The least cost, the wanted variables, and the wanted rows' duals if the solver has them."""

    cost: float
    values: Floats
    duals: Floats | None


class Solver:
    """Solves one model again and again as its Params change."""

    def __init__(self, model: Any, variables: Sequence[Any], rows: Sequence[Any]) -> None:
        self._model, self._variables, self._rows = model, variables, rows

    def solve(self, start: Floats | None = None) -> Optimum:
        """Return the optimum; a local solver begins with the wanted variables at `start`."""
        raise NotImplementedError


class Direct(Solver):
    """A solver that is handed the model's numbers, without Pyomo's interfaces."""

    def __init__(self, model: Any, variables: Sequence[Any], rows: Sequence[Any]) -> None:
        self._numeric = numeric = Numeric(model)
        self._index = {
            id(v): i
            for group in (numeric.variables, numeric.constraints)
            for i, v in enumerate(group)
        }
        self._columns, self._wanted = self._indices(variables), self._indices(rows)

    def _indices(self, components: Sequence[Any]) -> Any:
        return np.array([self._index[id(component)] for component in components], dtype=np.int64)


class Named(Solver):
    """Any solver that Pyomo's ``SolverFactory`` knows."""

    def __init__(
        self, model: Any, variables: Sequence[Any], rows: Sequence[Any], name: str
    ) -> None:
        super().__init__(model, variables, rows)
        with LoggingIntercept(module="pyomo", level=logging.ERROR):
            self._solver, self._name = pyo.SolverFactory(name), name
            if not self._solver.available(exception_flag=False):
                raise ModelError(
                    f"Pyomo cannot find the solver '{name}'. Install it, or omit solver."
                )
        self._objective = next(model.component_data_objects(pyo.Objective))
        self._duals: Mapping[Any, float] = {}
        if not any(v.is_integer() for v in variables) and not hasattr(model, "dual"):
            self._duals = model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def solve(self, start: Floats | None = None) -> Optimum:
        for variable, value in zip(self._variables, [] if start is None else start, strict=False):
            variable.set_value(float(value), skip_validation=True)
        try:
            results = self._solver.solve(self._model, load_solutions=False)
        except Exception as error:
            raise Failure(f"the solver '{self._name}' failed: {error}") from error
        condition = str(results.solver.termination_condition)
        if not pyo.check_optimal_termination(results):
            known = condition in (INFEASIBLE, UNBOUNDED)
            raise Failure(condition if known else f"'{self._name}' stopped with '{condition}'")
        self._model.solutions.load_from(results)
        values = np.array([variable.value or 0.0 for variable in self._variables])
        known = all(row in self._duals for row in self._rows)
        duals = np.abs([self._duals[row] for row in self._rows]) if known else None
        return Optimum(int(self._objective.sense) * pyo.value(self._objective), values, duals)
