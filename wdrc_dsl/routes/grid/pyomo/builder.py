"""Add components to a Pyomo model under names that cannot collide."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from wdrc_dsl.language.problem import Block
from wdrc_dsl.routes.grid.pyomo.translate import at_most, degree, equal


def unit_for(size: float) -> float:
    """Return the power of ten in which to measure a variable of some size.

    HiGHS regularises a quadratic program, which visibly biases variables in the hundreds.
    """
    return 10 ** math.floor(math.log10(size)) if size >= 10 else 1


class Builder:
    """A model under construction.

    `definitions` lists (variable, row, sense): the row holds the auxiliary variable above (1) or
    below (-1) an expression. That lets a start for the controls be completed to a feasible one.
    """

    def __init__(self, name: str) -> None:
        self.model = pyo.ConcreteModel(name=name)
        self.definitions: list[tuple[Any, Any, int]] = []
        self._auxiliary: Any = None
        self._auxiliary_rows: Any = None

    def add(self, name: str, component: Any) -> Any:
        """Add a component. A name that is taken, or that Pyomo uses, gains an underscore."""
        while hasattr(self.model, name):
            name += "_"
        self.model.add_component(name, component)
        return component

    def parameter(self, name: str, *indices: Iterable[Any], doc: str | None = None) -> Any:
        """Add a mutable Param of zeros."""
        sets = map(list, indices)
        return self.add(
            name, pyo.Param(*sets, initialize=0.0, mutable=True, within=pyo.Any, doc=doc)
        )

    def block(self, block: Block, variable: bool) -> list[Any]:
        """Add a user's name as a Var or a Param, and return its entries."""
        sets = [range(length) for length in block.shape]
        if variable:
            domain = pyo.Integers if block.symbols[0].is_integer else pyo.Reals
            component = self.add(block.name, pyo.Var(*sets, domain=domain))
        else:
            component = self.parameter(block.name, *sets)
        return [component[index] for index in np.ndindex(block.shape)] if sets else [component]

    def hold(self, rows: Any, variable: Any, expression: Any, sense: int = 1) -> Any:
        """Add to `rows` that the variable is at least (1) or at most (-1) an expression."""
        pair = (expression, variable) if sense > 0 else (variable, expression)
        row = rows.add(at_most(*pair))
        self.definitions.append((variable, row, sense))
        return row

    def envelope(self, terms: Sequence[Any], sense: int, size: float) -> Any:
        """Return a multiple of a new variable that is at least (1) or at most (-1) each term."""
        variable, unit = self._new_auxiliary(), unit_for(size)
        for term in terms:
            self.hold(self._auxiliary_rows, variable, term / unit, sense)
        return unit * variable

    def define(self, expression: Any) -> Any:
        """Return a variable that equals the expression, or the expression if it is fixed."""
        if degree(expression) == 0:
            return expression
        variable = self._new_auxiliary()
        self.definitions.append(
            (variable, self._auxiliary_rows.add(equal(expression, variable)), 1)
        )
        return variable

    def _new_auxiliary(self) -> Any:
        if self._auxiliary is None:
            self._auxiliary = self.add("auxiliary", pyo.VarList(doc="for maxima and next states"))
            self._auxiliary_rows = self.add("auxiliary_rows", pyo.ConstraintList())
        return self._auxiliary.add()
