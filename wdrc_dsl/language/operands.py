"""Turn the operands of an operation on vectors into arrays, and apply it to their entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import matmul, number
from wdrc_dsl.language.numpy_functions import FUNCTIONS, NEED_VALUES, OPERATORS, REDUCTIONS, where
from wdrc_dsl.language.shared import compact

#: These only build an expression. Sympy's other functions also search their arguments.
_ARITHMETIC = frozenset({"add", "subtract", "multiply", "divide", "negative", "positive"})
_REDUCTION_OPTIONS = frozenset({"axis", "keepdims", "ord", "ddof"})


def numbers_or_objects(value: Any) -> NDArray[Any]:
    """Return a value as a float array if it holds numbers alone, else as an object array."""
    if isinstance(value, sympy.MatrixBase):
        value = value.tolist()
    elif hasattr(value, "toarray"):  # It is a sparse matrix.
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise ModelError(f"the rows of {value!r} differ in length.") from None
    if array.dtype.kind in "biuf":  # These are Booleans, integers and floats.
        return array.astype(float, copy=False)
    return objects(array)


def objects(array: NDArray[Any]) -> NDArray[np.object_]:
    """Return a copy of an array in which every entry is a sympy object."""
    result = np.empty(array.shape, dtype=object)
    for index, entry in np.ndenumerate(array):
        result[index] = _expression(entry)
    return result


def entrywise(name: str, count: int) -> np.ufunc:
    """Return NumPy's function called `name`, for `count` arrays of sympy expressions."""
    function: Callable[..., Any] | None = OPERATORS.get(name, FUNCTIONS.get(name))
    if function is None:
        raise ModelError(f"np.{name} does not take symbols. Use sympy's function on each entry.")
    if name in _ARITHMETIC:
        return np.frompyfunc(function, count, 1)
    return np.frompyfunc(lambda *entries: function(*map(compact, entries)), count, 1)


def apply_to_arrays(name: str, arrays: Sequence[NDArray[Any]], operands: Sequence[Any]) -> Any:
    """Apply NumPy's function called `name`. An error shows the `operands` behind the arrays."""
    if name == "matmul":
        return matmul(*arrays)
    function = entrywise(name, len(arrays))
    shapes = [array.shape for array in arrays]
    ranks = {len(shape) for shape in shapes}
    has_column = any(shape[1:] == (1,) for shape in shapes)
    if ranks == {1, 2} and has_column:
        # NumPy would broadcast a column against a vector into a matrix, which nobody means.
        arrays = [array.ravel() for array in arrays]
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        raise ModelError(
            f"cannot {name} {operands[0]} and {operands[1]}: their shapes are "
            f"{shapes[0]} and {shapes[1]}."
        ) from None
    return function(*(array if array.dtype == object else objects(array) for array in arrays))


def call_ufunc_method(
    name: str, method: str, arrays: Sequence[NDArray[Any]], options: dict[str, Any]
) -> Any:
    """Carry out a call such as ``np.maximum.accumulate(x)``, or an assignment such as a += x."""
    (target,) = options.pop("out", (None,))
    if method == "__call__" and not options and getattr(target, "dtype", None) == np.dtype(object):
        target[...] = apply_to_arrays(name, arrays, arrays)
        return target
    if method == "at" or target is not None:
        raise ModelError(
            "an array of numbers cannot hold symbols, so it cannot be changed in place. Write "
            "a = a + x for a += x, or start from np.zeros(n, dtype=object)."
        )
    if method == "__call__":
        raise ModelError(f"np.{name} takes no option '{min(options)}' with symbols.")
    return getattr(entrywise(name, 2), method)(*map(objects, arrays), **options)


def call_function(
    function: Callable[..., Any], arguments: Sequence[Any], options: Mapping[str, Any]
) -> Any:
    """Call one of NumPy's functions, such as np.concatenate, on arrays of expressions."""
    name = function.__name__
    advice = (
        f"np.{name} does not take symbols in this way. Write it with arithmetic, np.maximum, "
        "np.minimum and np.where, or with sympy's functions on the entries."
    )
    if name in NEED_VALUES:
        raise ModelError(advice)
    try:
        result = _own_version(name, arguments, options)
        if result is None:
            result = function(*arguments, **options)
    except (TypeError, AttributeError) as error:  # NumPy compared entries, or wanted floats.
        raise ModelError(advice) from error
    if isinstance(result, np.ndarray) and result.dtype == object:
        return objects(result)  # NumPy may have put in plain numbers.
    return result


def _own_version(name: str, arguments: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Return the result of a function that NumPy's own code cannot compute, or else None."""
    given = {key: value for key, value in options.items() if value is not None}
    if name in REDUCTIONS and arguments and given.keys() <= _REDUCTION_OPTIONS:
        first, *others = arguments
        return REDUCTIONS[name](objects(np.asarray(first)), *others, **given)
    if name == "where":
        return where(*(objects(numbers_or_objects(argument)) for argument in arguments))
    if name == "clip":
        return _clip(*arguments, **given)
    if name == "dot" and not given:
        arrays = [numbers_or_objects(argument) for argument in arguments]
        if all(array.ndim in (1, 2) for array in arrays):
            return matmul(*arrays)
    return None


def _clip(
    array: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    """Clip an array. NumPy has two names for each end."""
    for name, end in ("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max):
        if end is not None:
            arrays = [numbers_or_objects(array), numbers_or_objects(end)]
            array = apply_to_arrays(name, arrays, arrays)
    return array


def _expression(entry: Any) -> sympy.Basic:
    """Return one entry as a sympy object. Text is refused, since sympy would run it as code."""
    if isinstance(entry, sympy.Basic):
        return entry
    if isinstance(entry, int | float | np.integer | np.floating | np.bool_):
        return number(float(entry))
    if isinstance(entry, str):
        raise ModelError(f"'{entry}' is text. Write the expression with the model's symbols.")
    try:
        return sympy.sympify(entry, strict=True)
    except sympy.SympifyError:
        raise ModelError(f"{entry!r} is neither a number nor a sympy expression.") from None
