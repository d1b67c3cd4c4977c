"""The numeric operations of a graph, and what each means in NumPy.

Most operations are the NumPy function of the same name. The others are:

    INPUT, CONSTANT          the leaves of a graph, which have no operands
    LESS, LESS_EQUAL, EQUAL  a condition: 1 if it holds, 0 if not, and NaN if an operand is NaN
    AND(left, right)         0 if either condition is 0, and otherwise their product
    SELECT(test, yes, no)    the branch that the condition chooses, even if the other is NaN
    SNAP(total, size)        0 if |total| < ROUNDING * size, and otherwise the total
    GATE(gate, value)        gate * value, but 0 if the gate is 0, even if the value is NaN
    CALL(...)                a Python function, which the node holds
    LOOKUP(i), LOOKUP(i, j)  an entry of the `TableValues` that the node holds, or NaN if none

The codes are plain integers, because the compiled kernels use them too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from wdrc_dsl.arrays import Bools, Floats

(
    INPUT, CONSTANT, ADD, MUL, MAX, MIN, DIV, POW, SQRT, ABS, SIGN, FLOOR, MOD, EXP, LOG,
    SIN, COS, TAN, TANH, ATAN2, ERF, ERFC, LESS, LESS_EQUAL, EQUAL, AND, SELECT, SNAP, GATE, CALL,
    LOOKUP,
) = range(31)  # fmt: skip

#: The name of each operation, indexed by its code.
NAMES = (
    "input", "constant", "add", "mul", "max", "min", "div", "pow", "sqrt", "abs", "sign", "floor",
    "mod", "exp", "log", "sin", "cos", "tan", "tanh", "atan2", "erf", "erfc", "less", "less_equal",
    "equal", "and", "select", "snap", "gate", "call", "lookup",
)  # fmt: skip

#: A sum this small, relative to its terms, is rounding error: `SNAP` makes it zero.
ROUNDING = 4e-15
#: An index this close to a whole number counts as that number.
INDEX_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class TableValues:
    """The vector or matrix of a `LOOKUP`, which is called with indices. Messages use `label`."""

    label: str
    values: Floats

    def has_entry(self, index: Floats, axis: int) -> Bools:
        """Return where an index is a whole number within an axis."""
        nearest = np.rint(index)
        with np.errstate(invalid="ignore"):
            is_whole = np.abs(index - nearest) <= INDEX_TOLERANCE
        return is_whole & (nearest >= 0) & (nearest < self.values.shape[axis])

    def __call__(self, *indices: Floats) -> Floats:
        found: Any = True
        for axis, index in enumerate(indices):
            found = found & self.has_entry(index, axis)
        positions = tuple(np.where(found, np.rint(index), 0).astype(int) for index in indices)
        return np.where(found, self.values[positions], np.nan)


def _condition(test: np.ufunc) -> Callable[[Floats, Floats], Floats]:
    """Return a comparison that gives 1 or 0, or NaN where an operand is NaN."""

    def compare(left: Floats, right: Floats) -> Floats:
        return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))

    return compare


def _and(left: Floats, right: Floats) -> Floats:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _select(test: Floats, if_true: Floats, if_false: Floats) -> Floats:
    chosen = np.where(test != 0, if_true, if_false)
    return np.where(np.isnan(test), np.nan, chosen)


def _gate(gate: Floats, value: Floats) -> Floats:
    return np.where(gate == 0, 0.0, gate * value)


def _snap(total: Floats, size: Floats) -> Floats:
    return np.where(np.abs(total) < ROUNDING * size, 0.0, total)


#: The function that computes each operation, except for `INPUT`, `CONSTANT`, `CALL` and `LOOKUP`.
NUMPY: dict[int, Callable[..., Any]] = {
    ADD: np.add,
    MUL: np.multiply,
    MAX: np.maximum,
    MIN: np.minimum,
    DIV: np.divide,
    POW: np.power,
    SQRT: np.sqrt,
    ABS: np.abs,
    SIGN: np.sign,
    FLOOR: np.floor,
    MOD: np.mod,
    EXP: np.exp,
    LOG: np.log,
    SIN: np.sin,
    COS: np.cos,
    TAN: np.tan,
    TANH: np.tanh,
    ATAN2: np.arctan2,
    # The lambdas put off the slow import of scipy.special until it is needed.
    ERF: lambda value: scipy.special.erf(value),
    ERFC: lambda value: scipy.special.erfc(value),
    LESS: _condition(np.less),
    LESS_EQUAL: _condition(np.less_equal),
    EQUAL: _condition(np.equal),
    AND: _and,
    SELECT: _select,
    GATE: _gate,
    SNAP: _snap,
}
