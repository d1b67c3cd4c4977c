"""A model's numbers, shifted and scaled for a solver.

A solver's tolerances are absolute, and HiGHS drops small coefficients. So no solver sees the user's
units. It sees the variables y, the objective F and the residuals G of

    x_j = origin_j + y_j / weight_j,
    F(y) = (f(x) - f(origin)) / unit,
    G_i(y) = row_weight_i * g_i(x),

where the origin is the start and `unit` is a typical difference of costs. The weights make a step
of 1 in any y_j cost about one unit. They follow from the derivatives at the origin, going back
from the objective through the rows that define auxiliary variables:

    weight_j = max(|dF/dx_j|,  sqrt(|d2F/dx_j2|),  1 / width of the bounds,
                   max over the defining rows i of row_weight_i * |dg_i/dx_j|),

and a defining row has the weight of the variable that it defines. Every other row is a constraint,
and is scaled to have coefficients of about 1. An integer variable is shifted, but never scaled.

A change of the user's units or origins leaves the scaled model as it was.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Bools, Floats, Ints
from wdrc_dsl.routes.grid.pyomo.builder import Definition
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel

#: No scaled coefficient exceeds this, so that rounding stays below the solvers' tolerances.
_LARGEST_COEFFICIENT = 1e4
#: The unit of a variable is at least this share of its size, since rounding hides smaller steps.
_FINEST_UNIT = 1e-11
#: A constraint is scaled so that its terms are at most this large. Their rounding error must not
#: make it look infeasible.
_LARGEST_TERMS = 1e5


class Roles(NamedTuple):
    """What the parts of a model are for.

    An `Optimum` reports the `decisions`, and the duals of the `cost_rows`. Those rows are in units
    of cost, and so are the other variables in them. `definitions` has the rows that define
    auxiliary variables. The `constants` never change.
    """

    decisions: Sequence[VarData]
    cost_rows: Sequence[ConstraintData] = ()
    definitions: Sequence[Definition] = ()
    constants: Sequence[ParamData] = ()


class ScaledModel:
    """The scaled form of a model. `centre_on` reads its Params, and chooses the scaling.

    For a model that `is_curved`, the derivatives at the origin say little about the rows elsewhere.
    """

    def __init__(self, numeric: NumericModel, roles: Roles, is_curved: bool) -> None:
        self.numeric, self._is_curved = numeric, is_curved
        self.decisions = numeric.positions(roles.decisions)
        self.cost_rows = numeric.positions(roles.cost_rows)
        self._defining_rows = numeric.positions([d.row for d in roles.definitions])
        self._defined = numeric.positions([d.variable for d in roles.definitions])
        # In a model of several copies, each definition has several rows.
        self._senses = np.resize([d.sense for d in roles.definitions], len(self._defined))

        rows, columns = numeric.jacobian_structure
        row_count, column_count = len(numeric.constraints), len(numeric.variables)
        #: For each row, the variable that it defines, or -1.
        self._heads = np.full(row_count, -1)
        self._heads[self._defining_rows] = self._defined
        self._is_head_entry = self._heads[rows] == columns
        self.is_constraint = self._heads < 0
        self.is_constraint[self.cost_rows] = False
        in_cost_row = np.isin(rows, self.cost_rows)
        self._cost_columns = np.setdiff1d(columns[in_cost_row], self.decisions)
        self._passes_weight = (self._heads[rows] >= 0) & ~self._is_head_entry & ~in_cost_row

        self.origin: Floats = np.zeros(column_count)
        self.weights: Floats = np.ones(column_count)
        self.row_weights: Floats = np.ones(row_count)
        self.unit, self.cost_at_origin = 1.0, 0.0

    def centre_on(self, start: Floats | None, unit: float) -> None:
        """Scale the model about a value of the decisions, for costs of about `unit`."""
        numeric = self.numeric
        numeric.read_parameters()
        lower, upper = numeric.bounds()
        x = np.zeros(len(lower))
        if start is not None:
            x[self.decisions] = _finite(start)
        x = np.where(numeric.is_integer, np.rint(x), x)
        self.origin, self.unit = self._completed(x), unit
        cost, residuals = numeric.values(self.origin)
        self.cost_at_origin = cost if np.isfinite(cost) else 0.0
        gradient, entries = (abs(_finite(a)) for a in numeric.first_derivatives(self.origin))

        widths = _finite(upper - lower)
        weights = np.maximum(gradient / unit, _ratio(1.0, widths))
        weights[self._cost_columns] = 1 / unit
        weights, row_weights = self._spread_backwards(weights, entries)
        weights = np.maximum(weights, self._curvature_weights(row_weights))
        self.weights = self._with_the_rest(weights, entries, abs(_finite(residuals)))
        self.row_weights = self._row_weights(entries, abs(_finite(residuals)))

    def point(self, y: Floats) -> Floats:
        """Return the model's own variables."""
        return self.origin + y / self.weights

    def bounds(self, reach: float = np.inf) -> tuple[Floats, Floats]:
        """Return the bounds of y. A decision's open sides end at `reach`."""
        lower, upper = ((end - self.origin) * self.weights for end in self.numeric.bounds())
        decided = self.decisions
        lower[decided] = np.where(np.isinf(lower[decided]), -reach, lower[decided])
        upper[decided] = np.where(np.isinf(upper[decided]), reach, upper[decided])
        return lower, upper

    def values(self, y: Floats) -> tuple[float, Floats]:
        """Return F and G."""
        cost, residuals = self.numeric.values(self.point(y))
        return (cost - self.cost_at_origin) / self.unit, residuals * self.row_weights

    def first_derivatives(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the gradient of F, and the entries of the Jacobian of G."""
        rows, columns = self.numeric.jacobian_structure
        gradient, entries = self.numeric.first_derivatives(self.point(y))
        scaled_entries = entries * self.row_weights[rows] / self.weights[columns]
        return gradient / (self.unit * self.weights), scaled_entries

    def hessian(self, y: Floats, duals: Floats, factor: float) -> Floats:
        """Return the entries of the Hessian of ``factor * F + duals . G``."""
        rows, columns = self.numeric.hessian_structure
        entries = self.numeric.hessian(self.point(y), duals * self.row_weights, factor / self.unit)
        return entries / (self.weights[rows] * self.weights[columns])

    def _completed(self, x: Floats) -> Floats:
        """Return the point with every auxiliary variable just meeting the rows that define it."""
        columns = self._defined
        # Each round settles one more level of variables that define one another.
        for _ in range(len(columns)):
            _, residuals = self.numeric.values(x)
            _, entries = self.numeric.first_derivatives(x)
            slopes = self._head_slopes(abs(entries))[self._defining_rows]
            moves = np.full(len(x), -np.inf)
            np.maximum.at(moves, columns, _ratio(_finite(residuals[self._defining_rows]), slopes))
            previous = x[columns]
            x[columns] += self._senses * moves[columns]
            if (abs(x[columns] - previous) <= _FINEST_UNIT * abs(previous)).all():
                break
        return x

    def _head_slopes(self, entries: Floats) -> Floats:
        """Return each row's coefficient of the variable that it defines, or zero."""
        rows, _ = self.numeric.jacobian_structure
        return _largest_by(
            rows[self._is_head_entry], entries[self._is_head_entry], len(self._heads)
        )

    def _spread_backwards(self, weights: Floats, entries: Floats) -> tuple[Floats, Floats]:
        """Pass weights from auxiliary variables to their rows, and on to those rows' variables."""
        rows, columns = (index[self._passes_weight] for index in self.numeric.jacobian_structure)
        slopes, passing = self._head_slopes(entries), entries[self._passes_weight]
        while True:  # No variable defines itself, so this ends.
            row_weights = _ratio(weights[self._heads], slopes)
            passed = _largest_by(columns, row_weights[rows] * passing, len(weights))
            if (passed <= weights).all():
                return weights, row_weights
            weights = np.maximum(weights, passed)

    def _curvature_weights(self, row_weights: Floats) -> Floats:
        """Return the root of each variable's second derivative, in units of cost."""
        rows, columns = self.numeric.hessian_structure
        # The rows are averaged, since most are copies for different disturbance points.
        duals = row_weights / max(len(self.cost_rows), 1)
        entries = abs(_finite(self.numeric.hessian(self.origin, duals, 1 / self.unit)))
        diagonal = rows == columns
        return np.sqrt(_largest_by(rows[diagonal], entries[diagonal], len(self.origin)))

    def _with_the_rest(self, weights: Floats, entries: Floats, residuals: Floats) -> Floats:
        """Weight the variables that do not affect the cost here, by the rows that they are in."""
        numeric = self.numeric
        weights = np.where(numeric.is_integer, 1.0, weights)
        weights = weights_through_rows(weights, *numeric.jacobian_structure, entries, residuals)
        weights /= np.maximum(1, _FINEST_UNIT * abs(self.origin) * weights)
        return np.where(numeric.is_integer, 1.0, weights)

    def _row_weights(self, entries: Floats, residuals: Floats) -> Floats:
        rows, columns = self.numeric.jacobian_structure
        count, coefficients = len(residuals), entries / self.weights[columns]
        highest = _largest_by(rows, coefficients, count)

        # A constraint's highest and lowest coefficients end up equally far from 1.
        lowest = _ratio(1.0, _largest_by(rows, _ratio(1.0, coefficients), count))
        sizes = np.sqrt(highest * lowest)
        if self._is_curved:
            sizes = np.maximum(highest, residuals)
        terms = _largest_by(rows, entries * abs(self.origin[columns]), count)
        sizes = np.maximum(sizes, terms / _LARGEST_TERMS)

        defined_sizes = self._head_slopes(coefficients)
        defined_sizes[self.cost_rows] = self.unit
        sizes = np.where(self.is_constraint, sizes, defined_sizes)
        sizes = np.maximum(sizes, highest / _LARGEST_COEFFICIENT)
        # A row without variables is met or not, whatever its weight.
        return 1 / np.where(sizes > 0, sizes, np.maximum(residuals, 1))


def weights_through_rows(
    weights: Floats, rows: Ints, columns: Ints, entries: Floats, residuals: Floats
) -> Floats:
    """Return the weights with none left at zero, given the magnitudes of a matrix and its rows.

    A variable is weighted so that it moves a row as much as the weighted variables there do. In a
    row without any, a step of 1 should close the residual.
    """
    while not weights.all():
        missing: Bools = weights == 0
        row_sizes = _largest_by(rows, _ratio(entries, weights[columns]), len(residuals))
        found = _largest_by(columns, _ratio(entries, row_sizes[rows]), len(weights))
        if not found[missing].any():
            found = _largest_by(columns, _ratio(entries, residuals[rows]), len(weights))
        if not found[missing].any():
            found[missing.argmax()] = 1.0
        weights = np.where(missing, found, weights)
    return weights


def _largest_by(groups: Ints, values: Floats, count: int) -> Floats:
    """Return the largest value in each of `count` groups, or zero."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def _ratio(top: Floats | float, bottom: Floats) -> Floats:
    """Return the quotients, with zero where `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)


def _finite(values: Floats) -> Floats:
    """Return the values with zero in place of NaN and infinity, which give no scale."""
    return np.where(np.isfinite(values), values, 0.0)
