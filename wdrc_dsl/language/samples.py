"""Checks on samples and their weights, and their arrangement into one (N, d) array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import DataError

#: An array with one row for each sample, or such arrays by column name.
Samples = Floats | dict[str, Floats]


def clean_samples(samples: Any) -> Samples:
    """Return a checked, read-only copy: an array, or a dict of arrays by column name."""
    if not (isinstance(samples, Mapping) or hasattr(samples, "columns")):
        return _numbers(samples, "the samples")
    names = list(getattr(samples, "columns", samples))
    if not names:
        raise DataError("the samples are empty. Give at least one row.")
    has_default_names = names == list(range(len(names)))  # A DataFrame numbers unnamed columns.
    if has_default_names and not isinstance(samples, Mapping):
        return _numbers(samples, "the samples")
    columns = {str(name): _numbers(samples[name], f"the samples of '{name}'") for name in names}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"the samples' columns differ in length: {lengths}.")
    return columns


def count_samples(samples: Samples) -> int:
    """Return the number of rows."""
    if isinstance(samples, dict):
        first_column = next(iter(samples.values()))
        return len(first_column)
    return len(samples)


def clean_weights(weights: Any, count: int) -> Floats:
    """Return the weights of `count` samples, scaled to sum to one."""
    if weights is None:
        return frozen(np.full(count, 1 / count))
    array = _numbers(weights, "the weights")
    if array.shape != (count,):
        raise DataError(f"the weights have shape {array.shape}, but there are {count} samples.")
    if (array < 0).any():
        row = np.flatnonzero(array < 0)[0]
        raise DataError(f"row {row} of the weights is {array[row]:g}. Weights cannot be negative.")
    if not array.any():
        raise DataError("the weights are all zero. At least one must be positive.")
    return frozen(array / array.sum())


def arrange_samples(samples: Samples, layout: Mapping[str, Sequence[str]]) -> Floats:
    """Return the (N, d) array of samples. `layout` maps each disturbance to its entries' names."""
    labels = [label for entries in layout.values() for label in entries]
    if isinstance(samples, dict):
        return np.hstack([_columns(samples, name, entries) for name, entries in layout.items()])
    array = samples[:, None] if samples.ndim == 1 else samples
    if array.shape[1] != len(labels):
        advice = ""
        if len(array) == len(labels):
            advice = " Pass the transpose, if columns are samples."
        raise DataError(
            f"the samples have shape {samples.shape}, but the disturbance ({', '.join(layout)}) "
            f"needs (N, {len(labels)}): one row a sample.{advice}"
        )
    return array


def _columns(samples: dict[str, Floats], name: str, labels: Sequence[str]) -> Floats:
    """Return one disturbance's columns, found under its own name or those of its entries."""
    if name in samples:
        return arrange_samples(samples[name], {name: labels})
    if all(label in samples for label in labels):
        return np.hstack([arrange_samples(samples[label], {label: [label]}) for label in labels])
    raise DataError(
        f"the samples have no column for the disturbance '{name}'; they have {list(samples)}. "
        "Rename a column, or pass an array."
    )


def _numbers(values: Any, what: str) -> Floats:
    """Return finite real numbers as a read-only array. An error calls them `what`."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    array = _real_array(values)
    if array is None:
        raise DataError(f"{what} must be real numbers{_first_bad_row(values)}.")
    if array.ndim not in (1, 2):
        raise DataError(f"{what} have shape {array.shape}. Give a list, or one row a sample.")
    if array.size == 0:
        raise DataError(f"{what} are empty. Give at least one row.")
    row_is_finite = np.isfinite(array.reshape(len(array), -1)).all(axis=1)
    if not row_is_finite.all():
        row = np.flatnonzero(~row_is_finite)[0]
        raise DataError(
            f"row {row} of {what} is {array[row]}. Remove or fill NaN and infinite values "
            "(rows count from 0)."
        )
    return array


def _real_array(values: Any) -> Floats | None:
    """Return the values as read-only floats, or None if they are not real numbers."""
    try:
        # NumPy would turn complex numbers, durations ("m") and dates ("M") into floats.
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
            return None
        return frozen(values)
    except (TypeError, ValueError):
        return None


def _first_bad_row(values: Any) -> str:
    """Return the end of a sentence that says where the values fail to be an array of numbers."""
    if isinstance(values, str) or not np.iterable(values):
        return f", not {values!r}"
    shapes = set()
    for index, row in enumerate(values):
        try:
            numbers = np.asarray(row).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            return f", but row {index} is {row!r}"
        shapes.add(numbers.shape)
        if len(shapes) > 1:
            return f" in rows of one length, but row {index} is {row!r}"
    return ""
