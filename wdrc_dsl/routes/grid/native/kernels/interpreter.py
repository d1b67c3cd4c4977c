"""Run tape instructions, on scalars or on a run of columns."""

from __future__ import annotations

import math

import numpy as np

from wdrc_dsl.arrays import Floats, Ints
from wdrc_dsl.compiler import operations as op
from wdrc_dsl.routes.grid.native.kernels.jit import call_address, kernel, unit
from wdrc_dsl.routes.grid.native.kernels.workspace import Work


@kernel
def _larger(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@kernel
def _smaller(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@kernel
def _operate(code: int, a: float, b: float, c: float, address: int) -> float:
    """The twin of `operations.NUMPY`."""
    if code <= op.MUL:
        return a + b if code == op.ADD else a * b
    if code == op.GATE:
        return 0.0 if a == 0 else a * b
    if code == op.MAX:
        return _larger(a, b)
    if code == op.MIN:
        return _smaller(a, b)
    if code == op.DIV:
        return a / b
    if code == op.POW:
        return a**b
    if code == op.SQRT:
        return math.sqrt(a)
    if code == op.ABS:
        return abs(a)
    if code == op.SIGN:
        return np.sign(a)
    if code == op.FLOOR:
        return np.floor(a)
    if code == op.MOD:
        return a % b
    if code == op.EXP:
        return math.exp(a)
    if code == op.LOG:
        return math.log(a)
    if code == op.SIN:
        return math.sin(a)
    if code == op.COS:
        return math.cos(a)
    if code == op.TAN:
        return math.tan(a)
    if code == op.TANH:
        return math.tanh(a)
    if code == op.ATAN2:
        return math.atan2(a, b)
    if code == op.ERF:
        return math.erf(a)
    if code == op.ERFC:
        return math.erfc(a)
    if code == op.SNAP:
        return 0.0 if abs(a) < op.ROUNDING * b else a
    if code == op.CALL:
        return call_address(address, a, b, c)
    if code == op.AND:
        return 0.0 if (a == 0) | (b == 0) else a * b
    if code == op.SELECT:
        return a if a != a else (b if a != 0 else c)
    if (a != a) | (b != b):
        return np.nan
    return 1.0 if (a == b and code != op.LESS) or (a < b and code != op.EQUAL) else 0.0


@unit
def _apply(k: Work, code: int, a: float, b: float, c: float, address: int) -> float:
    return _operate(code, a, b, c, address)


def run_tape(code: Ints, scalars: Floats) -> None:
    """Run scalar instructions without a workspace: an entry point of its own."""
    for line in code:
        a, b, c = scalars[~line[2]], scalars[~line[3]], scalars[~line[4]]
        scalars[~line[1]] = _operate(line[0], a, b, c, line[5])


@kernel
def run_scalars(k: Work, code: Ints, start: int, stop: int, scalars: Floats) -> None:
    """Run the instructions from `start` to `stop`, whose operands are all scalars."""
    for line in range(start, stop):
        operation = code[line, 0]
        a, b = scalars[~code[line, 2]], scalars[~code[line, 3]]
        if operation == op.ADD:
            value = a + b
        elif operation == op.MUL:
            value = a * b
        elif operation == op.SELECT and a == a:
            value = b if a != 0 else scalars[~code[line, 4]]
        elif operation == op.LESS and a - b == a - b:
            value = 1.0 if a < b else 0.0
        else:
            value = _apply(k, operation, a, b, scalars[~code[line, 4]], code[line, 5])
        scalars[~code[line, 1]] = value


@kernel
def read(k: Work, operand: int, column: int) -> float:
    """Return an operand's value in a column."""
    return k.rows[operand, column] if operand >= 0 else k.scalars[~operand]


@unit
def run_columns(k: Work, outcomes: int, start: int, stop: int) -> None:
    """Run the outcome code, or else the point code, on a run of columns.

    The common operations have loops that vectorise.
    """
    code = k.outcome_code if outcomes else k.point_code
    rows, first, last = k.rows, np.uint64(start), np.uint64(stop)
    for line in range(len(code)):
        operation, second = code[line, 0], code[line, 3]
        out = rows[code[line, 1]]
        if operation > op.MIN:
            for j in range(start, stop):
                x, y, z = read(k, code[line, 2], j), read(k, second, j), read(k, code[line, 4], j)
                out[j] = _apply(k, operation, x, y, z, code[line, 5])
            continue
        a = rows[code[line, 2]]
        if second < 0:
            s = k.scalars[~second]
            if operation <= op.MUL:
                factor, term = (1.0, s) if operation == op.ADD else (s, 0.0)
                for i in range(first, last):
                    out[i] = a[i] * factor + term
            else:
                for i in range(first, last):
                    out[i] = _larger(a[i], s) if operation == op.MAX else _smaller(a[i], s)
            continue
        b = rows[second]
        if operation <= op.MUL:
            for i in range(first, last):
                out[i] = a[i] + b[i] if operation == op.ADD else a[i] * b[i]
        else:
            for i in range(first, last):
                out[i] = _larger(a[i], b[i]) if operation == op.MAX else _smaller(a[i], b[i])
