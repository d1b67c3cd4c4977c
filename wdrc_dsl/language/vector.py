"""Vectors and matrices of sympy expressions that behave as NumPy arrays do."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import matmul, number

#: What each NumPy function behind a Python operator does to single entries.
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
#: Sympy's counterpart of each other NumPy function that a vector accepts.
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
    "absolute": sympy.Abs,
    "ceil": sympy.ceiling,
    "maximum": sympy.Max,
    "minimum": sympy.Min,
}


def _operator(name: str) -> Callable[[Vector, Any], Vector]:
    """Return the method for ``vector <operator> other``, given NumPy's name for the operator."""

    def method(self: Vector, other: Any) -> Vector:
        return apply_ufunc(name, self, other)

    return method


def _reflected(name: str) -> Callable[[Vector, Any], Vector]:
    """Return the method for ``other <operator> vector``."""

    def method(self: Vector, other: Any) -> Vector:
        return apply_ufunc(name, other, self)

    return method


class Vector:
    """A 1-D array of sympy expressions, or a 2-D one for a matrix parameter.

    Arithmetic, comparisons and NumPy's elementary functions act on each entry, and ``@`` is the
    matrix product. A result without axes, such as ``x[0]`` or ``x @ x``, is a sympy expression.
    """

    def __init__(self, entries: NDArray[np.object_]) -> None:
        self._entries = entries

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self._entries.shape

    @property
    def size(self) -> int:
        """The number of entries."""
        return self._entries.size

    @property
    def T(self) -> Vector:
        """The transpose."""
        return Vector(self._entries.T)

    # np.sum and np.mean call the next two methods, and pass the arguments that go unused here.
    def sum(self, axis: int | None = None, out: None = None) -> sympy.Expr | Vector:
        """Return the sum of the entries, or the sums along an axis."""
        if axis is None or self._entries.ndim == 1:
            return sympy.Add(*self._entries.flat)
        return _wrap(self._entries.sum(axis))

    def mean(self, axis: None = None, dtype: None = None, out: None = None) -> sympy.Expr:
        """Return the mean of the entries."""
        return sympy.Add(*self._entries.flat) / self.size

    def dot(self, other: Any) -> sympy.Expr | Vector:
        """Return ``self @ other``."""
        return self @ other

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[sympy.Expr | Vector]:
        return map(_wrap, self._entries)

    def __getitem__(self, index: Any) -> sympy.Expr | Vector:
        if isinstance(index, sympy.Basic) and not index.is_Integer:
            # A table looked up by a symbol, such as a price by `model.time`.
            branches = [(entry, sympy.Eq(index, position)) for position, entry in enumerate(self)]
            return sympy.Piecewise(*branches)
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

    def __neg__(self) -> Vector:
        return apply_ufunc("negative", self)

    def __pos__(self) -> Vector:
        return self

    def __abs__(self) -> Vector:
        return apply_ufunc("absolute", self)

    def __matmul__(self, other: Any) -> sympy.Expr | Vector:
        return apply_ufunc("matmul", self, other)

    def __rmatmul__(self, other: Any) -> sympy.Expr | Vector:
        return apply_ufunc("matmul", other, self)

    __add__, __radd__ = _operator("add"), _reflected("add")
    __sub__, __rsub__ = _operator("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _operator("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _operator("divide"), _reflected("divide")
    __pow__, __rpow__ = _operator("power"), _reflected("power")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__ = _operator("equal")  # type: ignore[assignment]
    # A vector is a key in the dict of dynamics, so it stays hashable although == builds equations.
    __hash__ = object.__hash__


class _NotScalar(ModelError, sympy.SympifyError):
    """A vector was given to sympy, which takes only scalars."""

    def __init__(self, vector: Vector) -> None:
        self.expr = vector
        self.base_exc = None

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
    elif hasattr(value, "toarray"):  # It is a sparse matrix.
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise ModelError(f"the rows of {value!r} differ in length.") from None
    if array.dtype.kind in "biuf":  # These are Booleans, integers and floats.
        return array.astype(float, copy=False)
    return _objects(array)


def entries(value: Any) -> NDArray[np.object_]:
    """Return a scalar, sequence, array, vector or sympy column as an array of expressions."""
    array = _objects(as_array(value))
    is_row_or_column = array.ndim == 2 and 1 in array.shape
    return array.ravel() if is_row_or_column else array


def apply_ufunc(name: str, *operands: Any) -> sympy.Expr | Vector:
    """Apply the NumPy function called `name` to symbolic operands."""
    arrays = [as_array(operand) for operand in operands]
    if name == "matmul":
        return _wrap(matmul(*arrays))
    if name == "square":
        return apply_ufunc("power", operands[0], 2)
    function = _OPERATORS.get(name, FUNCTIONS.get(name))
    if function is None:
        raise ModelError(f"np.{name} does not take symbols. Use sympy's function on each entry.")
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
    symbolic = [array if array.dtype == object else _objects(array) for array in arrays]
    elementwise = np.frompyfunc(function, len(arrays), 1)
    return _wrap(elementwise(*symbolic))


def _objects(array: NDArray[Any]) -> NDArray[np.object_]:
    """Return a copy of an array in which every entry is a sympy object."""
    result = np.empty(array.shape, dtype=object)
    for index, entry in np.ndenumerate(array):
        result[index] = _expression(entry)
    return result


def _expression(entry: Any) -> sympy.Basic:
    """Return one entry as a sympy object. Text is refused, since sympy would run it as code."""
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


def _wrap(value: Any) -> sympy.Expr | Vector:
    """Return an array as a `Vector`, and a scalar as the expression itself."""
    if not isinstance(value, np.ndarray):
        return value
    if value.ndim == 0:
        return value.item()
    return Vector(value)
