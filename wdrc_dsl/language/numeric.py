"""Checks on the numbers in a declaration: the values of parameters, and Markov chains."""

from __future__ import annotations

from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import ModelError

#: A row of a transition matrix may miss a sum of 1 by this much. It is then rescaled.
_ROW_SUM_TOLERANCE = 1e-8
#: It may also miss by this many rounding errors of the matrix's own number type.
_ROW_SUM_ROUNDINGS = 8


def finite_array(value: Any, what: str) -> Floats:
    """Return a finite number, vector or matrix as a read-only array. An error calls it `what`."""
    try:
        # NumPy would read the text "1" as a number.
        array = None if isinstance(value, str) else frozen(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim > 2 or array.size == 0 or not np.isfinite(array).all():
        raise ModelError(f"{what} must be a finite number, vector or matrix, not {value!r}.")
    return array


def checked_chain(values: Any, transition: Any) -> tuple[Floats, Floats]:
    """Return the values of a Markov state, and its transition matrix with rows that sum to 1."""
    levels = finite_array(values, "its values")
    matrix = finite_array(transition, "its transition")
    if levels.ndim != 1 or len(np.unique(levels)) != len(levels):
        raise ModelError(f"its values must be a list of distinct numbers, not {values!r}.")
    if matrix.shape != (len(levels), len(levels)):
        raise ModelError(f"{len(levels)} values need a square matrix, not shape {matrix.shape}.")
    has_negative = (matrix < 0).any(axis=1)
    tolerance, given = _ROW_SUM_TOLERANCE, np.asarray(transition).dtype
    if given.kind == "f":  # Single precision cannot be that exact.
        tolerance = max(tolerance, _ROW_SUM_ROUNDINGS * float(np.finfo(given).eps))
    has_wrong_sum = abs(matrix.sum(axis=1) - 1) > tolerance
    bad_rows = np.flatnonzero(has_negative | has_wrong_sum)
    if bad_rows.size:
        row = bad_rows[0]
        raise ModelError(
            f"row {row} of its transition is {matrix[row]}. "
            "Each row must be probabilities that sum to 1."
        )
    return levels, frozen(matrix / matrix.sum(axis=1, keepdims=True))
