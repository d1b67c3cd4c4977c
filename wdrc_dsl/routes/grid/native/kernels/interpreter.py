"""Run a tape's instructions, on scalars or on a run of columns.

`instructions` describes their format, and `compiler.operations` says what each operation means. A
new operation needs one branch in `operate`. The other loops only speed up the common operations,
and carry out `LOOKUP`, which reads its table from the scalars.
"""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.compiler import operations as op
from wdrc_dsl.routes.grid.native.kernels import jit
from wdrc_dsl.routes.grid.native.kernels.groups import Floats1D, Ints2D
from wdrc_dsl.routes.grid.native.kernels.instructions import (
    ADDRESS,
    FIRST,
    OPERAND_COUNT,
    OPERATION,
    SECOND,
    TABLE_COLUMNS,
    TABLE_ENTRIES,
    TABLE_ROWS,
    TARGET,
    THIRD,
)
from wdrc_dsl.routes.grid.native.kernels.jit import kernel, unit, unsigned
from wdrc_dsl.routes.grid.native.kernels.workspace import Workspace


@kernel
def _maximum(a: float, b: float) -> float:
    """Return the larger number, or NaN if either is. It has no branch, so that loops vectorise."""
    return a if (a > b) | math.isnan(a) else b


@kernel
def _minimum(a: float, b: float) -> float:
    """Return the smaller number, or NaN if either is."""
    return a if (a < b) | math.isnan(a) else b


@unit
def operate(operation: int, a: float, b: float, c: float, address: int) -> float:
    """Return the result of one operation. This is the twin of `operations.NUMPY`."""
    if operation == op.ADD:
        return a + b
    if operation == op.MUL:
        return a * b
    if operation == op.GATE:
        return 0.0 if a == 0 else a * b
    if operation == op.MAX:
        return _maximum(a, b)
    if operation == op.MIN:
        return _minimum(a, b)
    if operation == op.DIV:
        return a / b
    if operation == op.POW:
        return a**b
    if operation == op.SQRT:
        return jit.sqrt(a)
    if operation == op.ABS:
        return abs(a)
    if operation == op.SIGN:
        return np.sign(a)
    if operation == op.FLOOR:
        return np.floor(a)
    if operation == op.MOD:
        return a % b
    if operation == op.EXP:
        return jit.exp(a)
    if operation == op.LOG:
        return jit.log(a)
    if operation == op.SIN:
        return jit.sin(a)
    if operation == op.COS:
        return jit.cos(a)
    if operation == op.TAN:
        return jit.tan(a)
    if operation == op.TANH:
        return math.tanh(a)
    if operation == op.ATAN2:
        return math.atan2(a, b)
    if operation == op.ERF:
        return math.erf(a)
    if operation == op.ERFC:
        return math.erfc(a)
    if operation == op.SNAP:
        return 0.0 if abs(a) < op.ROUNDING * b else a
    if operation == op.CALL:
        return jit.call_address(address, a, b, c)
    if operation == op.AND:
        return 0.0 if a == 0 or b == 0 else a * b
    if operation == op.SELECT:
        if math.isnan(a):
            return a
        return b if a != 0 else c
    if operation == op.LESS:
        holds = a < b
    elif operation == op.LESS_EQUAL:
        holds = a <= b
    elif operation == op.EQUAL:
        holds = a == b
    else:
        raise NotImplementedError("The tape has an operation that `operate` does not know.")
    if math.isnan(a) or math.isnan(b):
        return np.nan
    return 1.0 if holds else 0.0


@kernel
def look_up(scalars: Floats1D, start: int, row: float, column: float) -> float:
    """Return an entry of the table at `start`, or NaN. This is the twin of `TableValues`."""
    rows, columns = scalars[start + TABLE_ROWS], scalars[start + TABLE_COLUMNS]
    i, j = np.rint(row), np.rint(column)
    is_whole = abs(row - i) <= op.INDEX_TOLERANCE and abs(column - j) <= op.INDEX_TOLERANCE
    if not (is_whole and 0 <= i < rows and 0 <= j < columns):
        return np.nan
    return scalars[start + TABLE_ENTRIES + int(i * columns + j)]


@kernel
def run_scalars(code: Ints2D, start: int, stop: int, scalars: Floats1D) -> None:
    """Run the instructions from `start` to `stop`, whose operands are all scalars."""
    for line in range(start, stop):
        operation = code[line, OPERATION]
        a, b = scalars[~code[line, FIRST]], scalars[~code[line, SECOND]]
        if operation == op.ADD:
            value = a + b
        elif operation == op.MUL:
            value = a * b
        elif operation == op.SELECT and not math.isnan(a):
            value = b if a != 0 else scalars[~code[line, THIRD]]
        elif operation == op.LESS and not math.isnan(a - b):
            value = 1.0 if a < b else 0.0
        elif operation == op.LOOKUP:
            column = b if code[line, OPERAND_COUNT] == 2 else 0.0
            value = look_up(scalars, code[line, ADDRESS], a, column)
        else:
            value = operate(operation, a, b, scalars[~code[line, THIRD]], code[line, ADDRESS])
        scalars[~code[line, TARGET]] = value


def run_tape(code: Ints2D, scalars: Floats1D) -> None:
    """Run a whole tape of scalars. This is an entry point, for callers without a workspace."""
    run_scalars(code, 0, len(code), scalars)


@kernel
def read(work: Workspace, location: int, column: int) -> float:
    """Return the value at a location, for the disturbance point in a column."""
    return work.rows[location, column] if location >= 0 else work.scalars[~location]


@unit
def run_columns(work: Workspace, code: Ints2D, start: int, stop: int) -> None:
    """Run the point code or the outcome code on the columns from `start` to `stop`."""
    rows, first, last = work.rows, unsigned(start), unsigned(stop)
    for line in range(len(code)):
        operation, second = code[line, OPERATION], code[line, SECOND]
        out = rows[code[line, TARGET]]
        if operation == op.LOOKUP:
            for j in range(start, stop):
                x = read(work, code[line, FIRST], j)
                y = read(work, second, j) if code[line, OPERAND_COUNT] == 2 else 0.0
                out[j] = look_up(work.scalars, code[line, ADDRESS], x, y)
            continue
        is_arithmetic = (operation == op.ADD) | (operation == op.MUL)
        if not (is_arithmetic | (operation == op.MAX) | (operation == op.MIN)):
            for j in range(start, stop):
                x, y = read(work, code[line, FIRST], j), read(work, second, j)
                z = read(work, code[line, THIRD], j)
                out[j] = operate(operation, x, y, z, code[line, ADDRESS])
            continue
        a = rows[code[line, FIRST]]  # These four commute, so the tape can put a row first.
        if second < 0:
            s = work.scalars[~second]
            if is_arithmetic:
                factor, term = (1.0, s) if operation == op.ADD else (s, 0.0)
                for i in range(first, last):
                    out[i] = a[i] * factor + term
            else:
                for i in range(first, last):
                    out[i] = _maximum(a[i], s) if operation == op.MAX else _minimum(a[i], s)
            continue
        b = rows[second]
        if is_arithmetic:
            for i in range(first, last):
                out[i] = a[i] + b[i] if operation == op.ADD else a[i] * b[i]
        else:
            for i in range(first, last):
                out[i] = _maximum(a[i], b[i]) if operation == op.MAX else _minimum(a[i], b[i])


@kernel
def copy_point(work: Workspace, source: int, target: int) -> None:
    """Copy a disturbance point to another column, with its loss and the point code's results."""
    rows = work.rows
    for row in range(work.tape.point_rows):
        rows[row, target] = rows[row, source]
    work.loss[target] = work.loss[source]
