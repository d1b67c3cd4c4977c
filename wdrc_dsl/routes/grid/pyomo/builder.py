"""Add components to a Pyomo model under names that cannot collide."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats
from wdrc_dsl.language.problem import Block
from wdrc_dsl.routes.grid.pyomo.expressions import ABOVE, Expression, Sense, at_most, degree, equal

_Component = TypeVar("_Component")


def unit_for(size: float) -> float:
    """Return the power of ten in which to measure a variable of some size.

    This is for exported models. HiGHS regularises a quadratic program, which visibly biases
    variables in the hundreds.
    """
    if size >= 10:
        return 10 ** math.floor(math.log10(size))
    return 1


def store(parameter: pyo.Param, values: Floats) -> None:
    """Set all the entries of a Param that is indexed from zero."""
    parameter.store_values(dict(enumerate(values.tolist())), check=False)


class Definition(NamedTuple):
    """A row that holds an auxiliary variable above or below an expression, as `sense` says."""

    variable: VarData
    row: ConstraintData
    sense: Sense


class Builder:
    """A model under construction.

    With its `definitions`, a start for the controls can be completed to a feasible point.
    """

    def __init__(self, name: str) -> None:
        self.model = pyo.ConcreteModel(name=name)
        self.definitions: list[Definition] = []

    def add(self, name: str, component: _Component) -> _Component:
        """Add a component. A name that is taken, or that Pyomo uses, gains an underscore."""
        while hasattr(self.model, name):
            name += "_"
        self.model.add_component(name, component)
        return component

    def add_parameter(
        self, name: str, *indices: Iterable[object], doc: str | None = None
    ) -> pyo.Param:
        """Add a mutable Param of zeros."""
        sets = [list(index) for index in indices]
        parameter = pyo.Param(*sets, initialize=0.0, mutable=True, within=pyo.Any, doc=doc)
        return self.add(name, parameter)

    def add_parameter_block(self, block: Block) -> list[ParamData]:
        """Add one of the user's names as a Param, and return its entries."""
        return _entries(self.add_parameter(block.name, *map(range, block.shape)), block)

    def add_variable_block(self, block: Block) -> list[VarData]:
        """Add one of the user's names as a Var, and return its entries."""
        domain = pyo.Integers if block.symbols[0].is_integer else pyo.Reals
        variable = pyo.Var(*map(range, block.shape), domain=domain)
        return _entries(self.add(block.name, variable), block)

    def add_bound(
        self, rows: pyo.ConstraintList, variable: VarData, expression: Expression, sense: Sense
    ) -> ConstraintData:
        """Add to `rows` that the variable lies above or below an expression."""
        if sense == ABOVE:
            row = rows.add(at_most(expression, variable))
        else:
            row = rows.add(at_most(variable, expression))
        self.definitions.append(Definition(variable, row, sense))
        return row

    def bound_of(self, terms: Sequence[Expression], sense: Sense, size: float) -> Expression:
        """Return a multiple of a new variable that lies above or below terms of about `size`."""
        variables, rows = self._auxiliary
        variable, unit = variables.add(), unit_for(size)
        for term in terms:
            self.add_bound(rows, variable, term / unit, sense)
        return unit * variable

    def variable_for(self, expression: Expression) -> Expression:
        """Return a new variable that equals the expression, or the expression if it is fixed."""
        if degree(expression) == 0:
            return expression
        variables, rows = self._auxiliary
        variable = variables.add()
        self.define(variable, rows.add(equal(expression, variable)))
        return variable

    def define(self, variable: VarData, row: ConstraintData) -> None:
        """Record that the right side of a row is a positive multiple of a variable."""
        self.definitions.append(Definition(variable, row, ABOVE))

    @cached_property
    def _auxiliary(self) -> tuple[pyo.VarList, pyo.ConstraintList]:
        """The auxiliary variables and their rows, which join the model when first needed."""
        variables = self.add("auxiliary", pyo.VarList(doc="for maxima and next states"))
        return variables, self.add("auxiliary_rows", pyo.ConstraintList())


def _entries(component: pyo.Var | pyo.Param, block: Block) -> list[VarData | ParamData]:
    if not block.shape:
        return [component]
    return [component[index] for index in np.ndindex(block.shape)]
