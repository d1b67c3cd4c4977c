"""What NumPy's functions mean for arrays of sympy expressions.

Most of them only add, multiply and rearrange, and so work on such arrays as they are. Those here
would otherwise compare entries, or call a method that sympy's expressions lack. Each takes arrays
of objects, and has the arguments of NumPy's function of the same name.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.shared import distinct_parts

Objects = NDArray[np.object_]

#: Sympy compares all pairs of a maximum's arguments, which is slow beyond this many nodes in all.
_MOST_COMPARED_NODES = 16


def _extremum(kind: Any) -> Callable[..., sympy.Expr]:
    """Return sympy's Max or Min, in a form that simplifies only where that is quick."""

    @wraps(kind, assigned=["__name__"], updated=[])
    def extremum(*entries: sympy.Expr) -> sympy.Expr:
        nodes = list(itertools.islice(distinct_parts(entries), _MOST_COMPARED_NODES + 1))
        is_quick = len(nodes) <= _MOST_COMPARED_NODES or all(entry.is_Number for entry in entries)
        return kind(*entries, evaluate=is_quick)

    return extremum


_maximum, _minimum = _extremum(sympy.Max), _extremum(sympy.Min)

#: What each NumPy function behind a Python operator does to single entries.
OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": lambda a, b: sympy.floor(a / b),
    "power": operator.pow,
    "float_power": operator.pow,
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "remainder": sympy.Mod,
    "negative": operator.neg,
    "positive": operator.pos,
    "conjugate": operator.pos,
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "greater": sympy.Gt,
    "greater_equal": sympy.Ge,
    "equal": sympy.Eq,
    "not_equal": sympy.Ne,
    "bitwise_and": lambda a, b: sympy.And(_condition(a), _condition(b)),
    "bitwise_or": lambda a, b: sympy.Or(_condition(a), _condition(b)),
    "invert": lambda a: sympy.Not(_condition(a)),
    "logical_and": lambda a, b: sympy.And(_condition(a), _condition(b)),
    "logical_or": lambda a, b: sympy.Or(_condition(a), _condition(b)),
    "logical_not": lambda a: sympy.Not(_condition(a)),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "log1p": lambda a: sympy.log(1 + a),
    "expm1": lambda a: sympy.exp(a) - 1,
    "log2": lambda a: sympy.log(a, 2),
    "log10": lambda a: sympy.log(a, 10),
}
#: Sympy's counterpart of each other NumPy function that acts on single entries.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tan": sympy.tan,
    "sinh": sympy.sinh,
    "cosh": sympy.cosh,
    "tanh": sympy.tanh,
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "sign": sympy.sign,
    "floor": sympy.floor,
    "arcsin": sympy.asin,
    "arccos": sympy.acos,
    "arctan": sympy.atan,
    "arctan2": sympy.atan2,
    "arcsinh": sympy.asinh,
    "arccosh": sympy.acosh,
    "arctanh": sympy.atanh,
    "absolute": sympy.Abs,
    "fabs": sympy.Abs,
    "ceil": sympy.ceiling,
    "maximum": _maximum,
    "minimum": _minimum,
}
#: These ask which entries are true or equal, and Python would answer for the symbols themselves.
NEED_VALUES = frozenset(
    {
        "nonzero", "flatnonzero", "count_nonzero", "argwhere", "trim_zeros", "array_equal",
        "array_equiv", "isin", "extract", "compress", "select", "piecewise",
    }
)  # fmt: skip


def _condition(entry: sympy.Basic) -> sympy.Basic:
    """Return an entry as a condition. As in NumPy, a number is true unless it is zero."""
    return sympy.Ne(entry, 0) if isinstance(entry, sympy.Expr) else entry


def _reduction(combine: Callable[..., sympy.Basic]) -> Callable[..., Objects]:
    """Return the function that combines all entries, or those along an axis."""

    def reduce(array: Objects, axis: Any = None, *, keepdims: bool = False) -> Objects:
        axes = np.arange(array.ndim) if axis is None else np.atleast_1d(axis)
        last = np.moveaxis(array, tuple(axes), range(-len(axes), 0))
        result = np.empty(last.shape[: -len(axes)], dtype=object)
        for index in np.ndindex(result.shape):
            result[index] = combine(*last[index].flat)
        return np.expand_dims(result, tuple(axes)) if keepdims else result

    return reduce


def _norm(array: Objects, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Objects:
    is_of_matrix = array.ndim == 2 and (axis is None or np.ndim(axis) > 0)
    if is_of_matrix and ord not in (None, "fro"):
        raise ModelError(
            f"np.linalg.norm with ord={ord!r} does not take a matrix of symbols. Give an axis, or "
            "use the Frobenius norm."
        )

    def norm(*entries: sympy.Expr) -> sympy.Expr:
        if ord in (None, "fro", 2):
            return sympy.sqrt(sympy.Add(*(entry**2 for entry in entries)))
        if ord == np.inf:
            return _maximum(*map(sympy.Abs, entries))
        if ord == -np.inf:
            return _minimum(*map(sympy.Abs, entries))
        if ord == 0:
            return sympy.Add(*(_chosen(entry, sympy.S.One, sympy.S.Zero) for entry in entries))
        order = sympy.nsimplify(ord, rational=True)
        return sympy.Add(*(sympy.Abs(entry) ** order for entry in entries)) ** (1 / order)

    return _reduction(norm)(array, axis, keepdims=keepdims)


def _chosen(test: sympy.Basic, if_true: sympy.Expr, if_false: sympy.Expr) -> sympy.Expr:
    return sympy.Piecewise((if_true, _condition(test)), (if_false, True))


def where(tests: Objects, if_true: Objects, if_false: Objects) -> Objects:
    """Return, for each test, the entry of one array or of the other."""
    return np.frompyfunc(_chosen, 3, 1)(tests, if_true, if_false)


def _standard_deviation(array: Objects, axis: Any = None, **options: Any) -> Objects:
    return np.frompyfunc(sympy.sqrt, 1, 1)(np.var(array, axis, **options))


#: The functions of one array and some options, such as an axis.
REDUCTIONS: dict[str, Callable[..., Objects]] = {
    "sum": _reduction(sympy.Add),
    "prod": _reduction(sympy.Mul),
    "mean": _reduction(lambda *entries: sympy.Add(*entries) / len(entries)),
    "max": _reduction(_maximum),
    "amax": _reduction(_maximum),
    "min": _reduction(_minimum),
    "amin": _reduction(_minimum),
    "all": _reduction(lambda *entries: sympy.And(*map(_condition, entries))),
    "any": _reduction(lambda *entries: sympy.Or(*map(_condition, entries))),
    "norm": _norm,
    "std": _standard_deviation,
}
