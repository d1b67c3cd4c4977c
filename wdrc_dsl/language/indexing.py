"""Index an array of expressions by any mix of numbers, slices and expressions, as NumPy would."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from wdrc_dsl.errors import ModelError
from wdrc_dsl.language.dense import is_parameter
from wdrc_dsl.language.lookup import Choice, LookUp, Table, is_position
from wdrc_dsl.language.operands import objects


class NoEntry(ModelError, IndexError):
    """An index that is a plain number lies beyond a vector or matrix."""


class Indexer:
    """Looks up the entries of one array. It reads the array once, however often it is used."""

    def __init__(self, name: str, array: NDArray[np.object_]) -> None:
        entries = array.ravel().tolist()
        is_numeric = all(isinstance(entry, sympy.Expr) for entry in entries)
        if not (entries and is_numeric and array.ndim <= 2):
            raise ModelError(
                "only a vector or matrix of numbers or expressions can be indexed by a symbol. For "
                "a condition, look up first and then compare, as in p[model.time] > 0."
            )
        self._table = Table(name, array.shape, entries)
        #: The entries if they hold variables. The table then has their positions.
        self._choices: list[sympy.Expr] = []
        if not all(map(is_parameter, self._table.free_symbols)):
            self._choices = entries
            positions = list(map(sympy.Integer, range(len(entries))))
            self._table = Table(str(self._table), array.shape, positions)

    def __getitem__(self, key: Sequence[Any]) -> Any:
        """Return an entry, or an array of them. `key` has an item for each axis."""
        shape = self._table.shape
        if len(key) != len(shape):
            raise NoEntry(f"{self._table.label} has shape {shape}, but {len(key)} indices.")
        indices = [self._indices(item, length) for item, length in zip(key, shape, strict=True)]
        function = np.frompyfunc(self._entry, len(shape), 1)
        if len(shape) == 2 and any(isinstance(item, slice) for item in key):
            return function.outer(*indices)
        return function(*indices)

    def _indices(self, item: Any, length: int) -> NDArray[np.object_]:
        """Return one item of a key as an array. A negative number counts from the end."""
        given = np.arange(length)[item] if isinstance(item, slice) else np.asarray(item)
        if given.dtype == bool:
            given = np.flatnonzero(given)
        indices = objects(given)
        for place, index in np.ndenumerate(indices):
            if not isinstance(index, sympy.Expr):
                raise ModelError(f"the condition {index} is no index. Use np.where.")
            if index.is_Integer and -length <= index < 0:
                indices[place] = index + length
            elif index.is_number and not is_position(index, length):
                raise NoEntry(
                    f"{self._table.label} has no entry at {index}: the index must be a whole "
                    f"number from 0 to {length - 1}."
                )
        return indices

    def _entry(self, *indices: sympy.Expr) -> sympy.Expr:
        found = LookUp(self._table, *indices)
        return Choice(found, *self._choices) if self._choices else found


def is_symbolic(item: Any) -> bool:
    """Return whether an item of a key holds an expression, so that NumPy cannot take it."""
    if isinstance(item, slice):
        if any(map(is_symbolic, (item.start, item.stop, item.step))):
            raise ModelError(
                "the ends of a slice must be numbers. For the three entries from i on, write "
                "p[[i, i + 1, i + 2]]."
            )
        return False
    parts = np.asarray(item).flat
    return any(isinstance(part, sympy.Basic) and not part.is_Integer for part in parts)


def is_whole_axis(item: Any) -> bool:
    """Return whether an item of a key is the slice ``:``."""
    return isinstance(item, slice) and item == slice(None)


def key_text(key: Sequence[Any]) -> str:
    """Return a key of numbers and slices as the user wrote it, such as ``[0,1:]``."""
    texts = []
    for item in key:
        if isinstance(item, slice):
            ends = ["" if end is None else str(end) for end in (item.start, item.stop, item.step)]
            texts.append(":".join(ends).removesuffix(":"))
        else:
            texts.append(str(item) if np.ndim(item) == 0 else "...")
    return f"[{','.join(texts)}]"
