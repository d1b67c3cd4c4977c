"""Vectors and matrices of sympy expressions that behave as NumPy arrays do."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import Dot, Numbers, number

_LONGEST_WRITTEN_SUM = 8

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "remainder": sympy.Mod,
    "negative": operator.neg,
    "positive": operator.pos,
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "greater": sympy.Gt,
    "greater_equal": sympy.Ge,
    "equal": sympy.Eq,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(sympy, n) for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{n: getattr(sympy, n) for n in ("exp", "log", "sqrt", "sign", "floor")},
    **{f"arc{n}": getattr(sympy, f"a{n}") for n in ("sin", "cos", "tan", "tan2")},
    "absolute": sympy.Abs,
    "ceil": sympy.ceiling,
    "maximum": sympy.Max,
    "minimum": sympy.Min,
}


def _binary(name: str, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        return apply_ufunc(name, *((other, self) if swapped else (self, other)))

    return method


class Vector:
    """A 1-D array of sympy expressions, or a 2-D one for a matrix parameter."""

    def __init__(self, entries: NDArray[np.object_]) -> None:
        self._entries = entries

    @property
    def shape(self) -> tuple[int, ...]:
        return self._entries.shape

    @property
    def size(self) -> int:
        return self._entries.size

    @property
    def T(self) -> Vector:
        return Vector(self._entries.T)

    def sum(self, axis: int | None = None, out: None = None) -> Any:
        """Return the sum of the entries, or the sums along an axis."""
        if axis is None or self._entries.ndim == 1:
            return sympy.Add(*self._entries.flat)
        return _wrap(self._entries.sum(axis))

    def mean(self, axis: None = None, dtype: None = None, out: None = None) -> sympy.Expr:
        """Return the mean of the entries."""
        return self.sum() / self.size

    def dot(self, other: Any) -> Any:
        """Return ``self @ other``."""
        return self @ other

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return map(_wrap, self._entries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, sympy.Basic) and not index.is_Integer:
            # A table looked up by a symbol, such as a price by `model.time`.
            rows = [(entry, sympy.Eq(index, i)) for i, entry in enumerate(self)]
            return sympy.Piecewise(*rows)
        return _wrap(self._entries[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.object_]:
        return self._entries.copy()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return apply_ufunc(ufunc.__name__, *inputs)

    def _sympy_(self) -> sympy.Basic:
        # Sympy's operators catch this error and hand the operation back to the vector.
        raise _NotScalar(self)

    def __bool__(self) -> bool:
        raise ModelError(
            f"{self} has no truth value. Write a chain such as 0 <= u <= 1 as two constraints, "
            "and a branch with sympy.Piecewise."
        )

    def __repr__(self) -> str:
        return np.array2string(self._entries, separator=", ", threshold=8, formatter={"all": str})

    def __neg__(self) -> Any:
        return apply_ufunc("negative", self)

    def __pos__(self) -> Vector:
        return self

    def __abs__(self) -> Any:
        return apply_ufunc("absolute", self)

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
    __matmul__, __rmatmul__ = _binary("matmul"), _binary("matmul", True)
    __lt__, __le__ = _binary("less"), _binary("less_equal")
    __gt__, __ge__ = _binary("greater"), _binary("greater_equal")
    __eq__ = _binary("equal")
    __hash__ = object.__hash__


class _NotScalar(ModelError, sympy.SympifyError):
    def __init__(self, vector: Vector) -> None:
        self.expr, self.base_exc = vector, None

    def __str__(self) -> str:
        return (
            f"sympy's functions take scalars, but {self.expr} is a vector. Use an entry, a NumPy "
            "function such as np.sin or np.maximum, or == for an equality between vectors."
        )


def as_array(value: Any) -> NDArray[Any]:
    """Return an operand as a float array if it holds numbers alone, else as an object array."""
    if isinstance(value, Vector):
        return value._entries
    if isinstance(value, sympy.MatrixBase):
        value = value.tolist()
    elif hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise ModelError(f"the rows of {value!r} differ in length.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    return _objects(array)


def entries(value: Any) -> NDArray[np.object_]:
    """Return a scalar, sequence, array, vector or sympy column as an array of expressions."""
    array = _objects(as_array(value))
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def apply_ufunc(name: str, *operands: Any) -> Any:
    """Apply the NumPy function called `name` to symbolic operands."""
    arrays = [as_array(operand) for operand in operands]
    if name == "matmul":
        return _wrap(_matmul(*arrays))
    if name == "square":
        return apply_ufunc("power", operands[0], 2)
    function = _OPERATORS.get(name) or FUNCTIONS.get(name)
    if function is None:
        raise ModelError(f"np.{name} does not take symbols. Use sympy's function on each entry.")
    shapes = [array.shape for array in arrays]
    ranks = {len(shape) for shape in shapes}
    if ranks == {1, 2} and any(shape[1:] == (1,) for shape in shapes):
        # NumPy would broadcast a column against a vector into a matrix, which nobody means.
        arrays = [array.ravel() for array in arrays]
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        raise ModelError(
            f"cannot {name} {operands[0]} and {operands[1]}: their shapes are "
            f"{shapes[0]} and {shapes[1]}."
        ) from None
    return _wrap(np.frompyfunc(function, len(arrays), 1)(*map(_boxed, arrays)))


def _boxed(array: NDArray[Any]) -> NDArray[np.object_]:
    return array if array.dtype == object else _objects(array)


def _objects(array: NDArray[Any]) -> NDArray[np.object_]:
    result = np.empty(array.shape, dtype=object)
    for index, entry in np.ndenumerate(array):
        result[index] = _expression(entry)
    return result


def _expression(entry: Any) -> sympy.Basic:
    if isinstance(entry, sympy.Basic):
        return entry
    if isinstance(entry, int | float | np.integer | np.floating):
        return number(float(entry))
    if isinstance(entry, str):
        raise ModelError(f"'{entry}' is text. Write the expression with the model's symbols.")
    try:
        return sympy.sympify(entry, strict=True)
    except sympy.SympifyError:
        raise ModelError(f"{entry!r} is neither a number nor a sympy expression.") from None


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return Vector(value) if value.ndim else value.item()
    return value


def _matmul(left: NDArray[Any], right: NDArray[Any]) -> NDArray[np.object_]:
    if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[0]:
        raise ModelError(
            f"cannot multiply shapes {left.shape} and {right.shape} with @. The inner sizes "
            "must agree; use * for a scalar."
        )
    rows, columns = _operands(np.atleast_2d(left)), _operands(np.atleast_2d(right.T))
    result = np.empty((len(rows), len(columns)), dtype=object)
    for i, j in np.ndindex(result.shape):
        result[i, j] = _inner(rows[i], columns[j])
    return result.reshape(left.shape[:-1] + right.shape[1:])


def _operands(matrix: NDArray[Any]) -> list[sympy.Basic]:
    if matrix.dtype == object:
        return [sympy.Tuple(*row, sympify=False) for row in matrix]
    if not np.isfinite(matrix).all():
        raise ModelError(f"a matrix of shape {matrix.shape} used with @ holds NaN or infinity.")
    return [Numbers(row) for row in matrix]


def _inner(left: sympy.Basic, right: sympy.Basic) -> sympy.Expr:
    if isinstance(right, Numbers):
        left, right = right, left
    dot = Dot(left, right)
    length = np.count_nonzero(left.values) if isinstance(left, Numbers) else len(left)
    return dot if length > _LONGEST_WRITTEN_SUM else sympy.Add(*(a * b for a, b in dot.pairs()))
