"""Many independent copies of one model, as a single program.

Copy k has its own variables x_k and its own values p_k of some Params. The program is

    minimise sum_k f(x_k; p_k)    subject to g(x_k; p_k) <= 0 or = 0, for each k.

Its derivatives are block diagonal. Pyomo builds only one copy, whatever their number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.routes.grid.pyomo.numeric import NumericModel

_Result = TypeVar("_Result")


class Copies(NumericModel):
    """`count` copies of a model. Row k of `rows` holds copy k's values of the `varying` Params."""

    def __init__(self, original: NumericModel, varying: Sequence[ParamData], count: int) -> None:
        self._original, self._count = original, count
        self._places = original.inputs_of(varying)
        self.rows: Floats = np.zeros((count, len(varying)))
        self.variables = original.variables * count
        self.constraints = original.constraints * count
        self.is_integer = np.tile(original.is_integer, count)
        self.is_equality = np.tile(original.is_equality, count)
        self._width, self._height = len(original.variables), len(original.constraints)

    def positions(self, components: Sequence[VarData | ConstraintData]) -> Ints:
        """Return the columns of some variables, or the rows of some constraints, copy by copy."""
        are_rows = any(isinstance(component, ConstraintData) for component in components)
        stride = self._height if are_rows else self._width
        return self._repeated(self._original.positions(components), stride)

    def read_parameters(self) -> None:
        self._original.read_parameters()

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*self._each(self._original.bounds), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def values(self, x: Floats) -> tuple[float, Floats]:
        costs, residuals = zip(*self._each(self._original.values, x), strict=True)
        return sum(costs), np.concatenate(residuals)

    def first_derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradients, entries = zip(*self._each(self._original.first_derivatives, x), strict=True)
        return np.concatenate(gradients), np.concatenate(entries)

    def hessian(self, x: Floats, duals: Floats, factor: float) -> Floats:
        def of_copy(own_x: Floats, own_duals: Floats) -> Floats:
            return self._original.hessian(own_x, own_duals, factor)

        return np.concatenate(self._each(of_copy, x, duals))

    @cached_property
    def jacobian_structure(self) -> tuple[Ints, Ints]:
        rows, columns = self._original.jacobian_structure
        return self._repeated(rows, self._height), self._repeated(columns, self._width)

    @cached_property
    def hessian_structure(self) -> tuple[Ints, Ints]:
        rows, columns = self._original.hessian_structure
        return self._repeated(rows, self._width), self._repeated(columns, self._width)

    def _repeated(self, indices: Ints, stride: int) -> Ints:
        return (stride * np.arange(self._count)[:, None] + indices).ravel()

    def _each(self, function: Callable[..., _Result], *arrays: Floats) -> list[_Result]:
        """Return a function of the original for each copy, at its parts of the arrays."""
        parts = [array.reshape(self._count, len(array) // self._count) for array in arrays]
        results = []
        for row, *own_parts in zip(self.rows, *parts, strict=True):
            self._original.set_inputs(self._places, row)
            results.append(function(*own_parts))
        return results
