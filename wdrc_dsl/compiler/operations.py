"""The numeric operations of a graph, and what each means in NumPy.

Conditions are 0 or 1, and NaN if an operand is. `SELECT` looks at the chosen branch alone,
and `GATE` is a product that is zero whenever its first factor is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

(
    INPUT, CONSTANT, ADD, MUL, MAX, MIN, DIV, POW, SQRT, ABS, SIGN, FLOOR, MOD, EXP, LOG,
    SIN, COS, TAN, TANH, ATAN2, ERF, ERFC, LESS, LESS_EQUAL, EQUAL, AND, SELECT, SNAP, GATE, CALL,
) = range(30)  # fmt: skip

#: The name of each operation, indexed by its code.
NAMES = (
    "input", "constant", "add", "mul", "max", "min", "div", "pow", "sqrt", "abs", "sign", "floor",
    "mod", "exp", "log", "sin", "cos", "tan", "tanh", "atan2", "erf", "erfc", "less", "less_equal",
    "equal", "and", "select", "snap", "gate", "call",
)  # fmt: skip

#: A sum this small, relative to its terms, is rounding error: `SNAP` makes it zero.
ROUNDING = 1e-13


def _condition(test: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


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
    ERF: lambda a: scipy.special.erf(a),
    ERFC: lambda a: scipy.special.erfc(a),
    LESS: _condition(np.less),
    LESS_EQUAL: _condition(np.less_equal),
    EQUAL: _condition(np.equal),
    AND: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    SELECT: lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    GATE: lambda a, b: np.where(a == 0, 0.0, a * b),
    SNAP: lambda a, size: np.where(np.abs(a) < ROUNDING * size, 0.0, a),
}
