"""Solve a Pyomo model with a solver that the user names.

Such a solver reads the model through Pyomo. So the model gains a scaled copy of its variables, rows
and objective, whose origins and weights are mutable Params, and the originals are switched off.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr import replace_expressions
from pyomo.opt import TerminationCondition

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import ModelError
from wdrc_dsl.routes.grid.pyomo.builder import Builder, store
from wdrc_dsl.routes.grid.pyomo.expressions import Expression, at_most, equal
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel
from wdrc_dsl.routes.grid.pyomo.scaling import Roles
from wdrc_dsl.routes.grid.pyomo.solvers import ScaledOptimum, Solver, SolverFailure

_WITHOUT_OPTIMUM = TerminationCondition.unbounded, TerminationCondition.infeasibleOrUnbounded


class NamedSolver(Solver):
    """Any solver that Pyomo's ``SolverFactory`` knows."""

    def __init__(self, builder: Builder, roles: Roles, name: str, is_curved: bool) -> None:
        with LoggingIntercept(module="pyomo", level=logging.ERROR):
            self._solver = pyo.SolverFactory(name)
            if not self._solver.available(exception_flag=False):
                raise ModelError(
                    f"Pyomo cannot find the solver '{name}'. Install it, or omit solver."
                )
        super().__init__(NumericModel(builder.model, roles.constants), roles, is_curved)
        self._model, self._name = builder.model, name
        self._add_scaled_copy(builder)
        self._duals: Mapping[ConstraintData, float] = {}
        # Pyomo returns duals only under the name "dual", which the user may have taken.
        if not self._numeric.is_integer.any() and not hasattr(self._model, "dual"):
            self._model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            self._duals = self._model.dual

    def _add_scaled_copy(self, builder: Builder) -> None:
        numeric = self._numeric
        objective = next(self._model.component_data_objects(pyo.Objective))
        columns, rows = range(len(numeric.variables)), range(len(numeric.constraints))
        self._origin = builder.add_parameter("origin", columns)
        self._step = builder.add_parameter("step", columns)
        self._row_weight = builder.add_parameter("row_weight", rows)
        self._cost_weight = builder.add_parameter("cost_weight")
        self._cost_at_origin = builder.add_parameter("cost_at_origin")
        self._y = builder.add("scaled_variable", pyo.Var(columns))
        self._rows = builder.add("scaled_row", pyo.Constraint(rows))

        substitutes = {}
        for j, variable in enumerate(numeric.variables):
            self._y[j].domain = variable.domain
            substitutes[id(variable)] = self._origin[j] + self._step[j] * self._y[j]

        def in_y(expression: Expression) -> Expression:
            return replace_expressions(expression, substitutes)

        for i, row in enumerate(numeric.constraints):
            left, right = map(in_y, row.expr.args)
            relation = equal if row.equality else at_most
            self._rows[i] = relation(self._row_weight[i] * (left - right), 0)
            row.deactivate()
        cost = int(objective.sense) * in_y(objective.expr) - self._cost_at_origin
        builder.add("scaled_objective", pyo.Objective(expr=self._cost_weight * cost))
        objective.deactivate()

    def _solve_scaled(self, lower: Floats, upper: Floats) -> ScaledOptimum:
        scaled = self._scaled
        store(self._origin, scaled.origin)
        store(self._step, 1 / scaled.weights)
        store(self._row_weight, scaled.row_weights)
        self._cost_weight.set_value(float(1 / scaled.unit))
        self._cost_at_origin.set_value(float(scaled.cost_at_origin))
        for variable, low, high in zip(self._y.values(), lower, upper, strict=True):
            variable.bounds = float(low), float(high)
            # A variable that the solver never sees keeps this value.
            variable.set_value(float(np.clip(0, low, high)), skip_validation=True)
        self._run()
        y = np.array([variable.value for variable in self._y.values()], dtype=float)
        cost_rows, duals = [self._rows[i] for i in scaled.cost_rows.tolist()], None
        if all(row in self._duals for row in cost_rows):
            duals = np.abs([self._duals[row] for row in cost_rows])
        cost, _ = scaled.values(y)
        return ScaledOptimum(cost, y, duals)

    def _run(self) -> None:
        """Solve the model, and load the optimum into it."""
        try:
            results = self._solver.solve(self._model, load_solutions=False)
        except Exception as error:
            raise SolverFailure(f"the solver '{self._name}' failed: {error}") from error
        if not pyo.check_optimal_termination(results):
            condition = results.solver.termination_condition
            if condition == TerminationCondition.infeasible:
                raise self._infeasibility()
            if condition in _WITHOUT_OPTIMUM:
                raise self._infeasibility_or_unboundedness()
            raise SolverFailure(f"'{self._name}' stopped with '{condition}'")
        self._model.solutions.load_from(results)
