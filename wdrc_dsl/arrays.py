"""Array type aliases and the small helpers that every layer shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def frozen(values: ArrayLike) -> Floats:
    """Return a read-only float copy."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def product(axes: Sequence[NDArray[Any]]) -> Floats:
    """Return the Cartesian product as rows, with the last axis varying fastest."""
    if not axes:
        return np.zeros((1, 0))  # The product of no sets has one element, the empty row.
    columns = np.meshgrid(*axes, indexing="ij", copy=False)
    return np.stack(columns, axis=-1, dtype=float).reshape(-1, len(axes))


def largest(values: Floats) -> float:
    """Return the largest magnitude among the finite values, or zero."""
    return float(np.abs(values).max(where=np.isfinite(values), initial=0))
