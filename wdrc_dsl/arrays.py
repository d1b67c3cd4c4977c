"""Array type aliases and the small helpers that every layer shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_ROUNDING = 4e-15  # A few operations can change a number by this share of its size.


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


def spread(values: Floats) -> float:
    """Return the range of the finite values, or zero. Unlike `largest`, it ignores their origin."""
    finite = values[np.isfinite(values)]
    return float(finite.max() - finite.min()) if finite.size else 0.0


def edge_slack(box: Floats, share: float) -> Floats:
    """Return how far a number may lie beyond the (2, n) ends of a box, and still count as inside.

    That is a share of the width, plus the rounding of numbers as far from zero as the ends are.
    """
    low, high = box
    return share * (high - low) + _ROUNDING * np.maximum(abs(low), abs(high))


def evenly_chosen(count: int, most: int) -> Ints:
    """Return at most `most` evenly spread indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.int64))


def repeated_rows(first: Floats, second: Floats, count: int) -> tuple[Floats, Floats]:
    """Return two vectors as matrices with so many equal rows."""
    return np.tile(first, (count, 1)), np.tile(second, (count, 1))
