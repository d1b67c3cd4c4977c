"""Sympy's special functions as functions of real arrays.

SciPy computes a function if it has it, and otherwise mpmath does. Their conventions differ from
sympy's mostly at whole numbers, where a general formula meets a pole: binomial(0, 2) is 0, but is
a quotient of infinite values of the gamma function. At such points, and next to zero, sympy
itself gives the value. Where that is complex or undefined, the result is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import sympy

from wdrc_dsl.arrays import Floats

#: Sympy is slow, so this many of its values are kept.
_REMEMBERED_VALUES = 4096
#: Beyond this size of an argument, sympy's exact arithmetic could take very long.
_LARGEST_EXACT_ARGUMENT = 1e4
#: This close to zero, a general formula may lose most of its digits.
_NEAR_ZERO = 1e-8
#: Sympy computes with this many digits, so that those of a float survive.
_DIGITS = 40

#: The functions for which sympy's own translation into SciPy has other values, or overflows.
_TRANSLATIONS: dict[Any, Callable[..., Floats]] = {
    sympy.factorial: lambda x: scipy.special.gamma(x + 1),
    sympy.binomial: lambda n, k: scipy.special.binom(n, k),
    sympy.loggamma: lambda x: scipy.special.loggamma(x),
    sympy.Ci: lambda x: np.where(x < 0, np.nan, scipy.special.sici(x)[1]),
    sympy.RisingFactorial: lambda x, k: scipy.special.poch(x, k),
    sympy.FallingFactorial: lambda x, k: scipy.special.poch(x - k + 1, k),
}


@lru_cache(maxsize=128)
def numeric_function(kind: Any, count: int) -> Callable[..., Floats]:
    """Return a sympy function of `count` arguments as a function of arrays that broadcast."""
    general = _TRANSLATIONS.get(kind) or _library_function(kind, count)

    def real_function(*arguments: Floats) -> Floats:
        arrays = np.broadcast_arrays(*(np.asarray(argument, float) for argument in arguments))
        with np.errstate(all="ignore"):
            values = general(*arrays)
        result = np.where(np.imag(values) == 0, np.real(values), np.nan).astype(float)
        points = np.stack(arrays, axis=-1)
        is_whole = points == np.rint(points)
        is_special = (is_whole & ((points <= 0) | ~np.isfinite(result)[..., None])).any(axis=-1)
        is_special |= (np.abs(points) < _NEAR_ZERO).any(axis=-1)
        is_special &= (np.abs(points) <= _LARGEST_EXACT_ARGUMENT).all(axis=-1)
        for index in map(tuple, np.argwhere(is_special)):
            exact = _sympy_value(kind, *points[index].tolist())
            if exact is not None:
                result[index] = exact
        return result

    return real_function


@lru_cache(maxsize=8)
def matrix_exponential(entries: tuple[float, ...]) -> Floats:
    """Return the exponential of a square matrix that is given in row order."""
    size = math.isqrt(len(entries))
    return scipy.linalg.expm(np.array(entries, float).reshape(size, size))


def _library_function(kind: Any, count: int) -> Callable[..., Any]:
    """Return the function from SciPy, or else from mpmath. Its values may be complex."""
    arguments = sympy.symbols(f"a:{count}", cls=sympy.Dummy)
    # Only a trial call shows whether the library has the function, and takes arrays.
    trial_values = [np.ones(2)] * count
    try:
        function = sympy.lambdify(arguments, kind(*arguments), ["scipy", "numpy"])
        with np.errstate(all="ignore"):
            function(*trial_values)
        return function
    except (NameError, TypeError, ValueError, NotImplementedError):
        scalar_function = sympy.lambdify(arguments, kind(*arguments), "mpmath")

    def value(*values: float) -> complex:
        try:
            return complex(scalar_function(*values))
        except (ValueError, ZeroDivisionError, TypeError):  # These are mpmath's poles and gaps.
            return math.nan

    value(*[0.5] * count)
    return np.vectorize(value, otypes=[complex])


@lru_cache(maxsize=_REMEMBERED_VALUES)
def _sympy_value(kind: Any, *arguments: float) -> float | None:
    """Return sympy's value at a point, or None if it has no opinion or only a pole of no sign."""
    if hasattr(kind, "_imp_"):  # The user gave the function's code.
        return None
    exact = [sympy.Integer(a) if a.is_integer() else sympy.Float(a, _DIGITS) for a in arguments]
    try:
        value = kind(*exact).evalf(_DIGITS)
    except (ValueError, TypeError, ArithmeticError):
        return None
    if value.is_Number:
        return float(value)
    return None
