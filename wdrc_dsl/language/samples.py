"""Checks on samples and their weights, and their arrangement into one (N, d) array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wdrc_dsl.arrays import Floats, frozen
from wdrc_dsl.errors import DataError

Samples = Floats | dict[str, Floats]


def clean_samples(samples: Any) -> Samples:
    """Return a checked, read-only copy: an array, or a dict of arrays by column name."""
    if not (isinstance(samples, Mapping) or hasattr(samples, "columns")):
        return _numbers(samples, "the samples")
    names = list(getattr(samples, "columns", samples))
    if not names:
        raise DataError("the samples are empty. Give at least one row.")
    if names == list(range(len(names))) and not isinstance(samples, Mapping):
        return _numbers(samples, "the samples")
    columns = {str(name): _numbers(samples[name], f"the samples of '{name}'") for name in names}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"the samples' columns differ in length: {lengths}.")
    return columns


def count_samples(samples: Samples) -> int:
    """Return the number of rows."""
    return len(next(iter(samples.values())) if isinstance(samples, dict) else samples)


def clean_weights(weights: Any, count: int) -> Floats:
    """Return the weights of `count` samples, scaled to sum to one."""
    if weights is None:
        return frozen(np.full(count, 1 / count))
    array = _numbers(weights, "the weights")
    if array.shape != (count,):
        raise DataError(f"the weights have shape {array.shape}, but there are {count} samples.")
    if (array < 0).any():
        row = int(np.argmax(array < 0))
        raise DataError(f"row {row} of the weights is {array[row]:g}. Weights cannot be negative.")
    if not array.any():
        raise DataError("the weights are all zero. At least one must be positive.")
    return frozen(array / array.sum())


def arrange_samples(samples: Samples, layout: Mapping[str, Sequence[str]]) -> Floats:
    """Return the (N, d) array for disturbances given as name to the names of its entries."""
    labels = [label for entries in layout.values() for label in entries]
    if isinstance(samples, dict):
        return np.hstack([_columns(samples, name, entries) for name, entries in layout.items()])
    array = samples[:, None] if samples.ndim == 1 else samples
    if array.shape[1] != len(labels):
        advice = " Pass the transpose, if columns are samples." * (len(array) == len(labels))
        raise DataError(
            f"the samples have shape {samples.shape}, but the disturbance ({', '.join(layout)}) "
            f"needs (N, {len(labels)}): one row a sample.{advice}"
        )
    return array


def _columns(samples: dict[str, Floats], name: str, labels: Sequence[str]) -> Floats:
    if name in samples:
        return arrange_samples(samples[name], {name: labels})
    if all(label in samples for label in labels):
        return np.hstack([arrange_samples(samples[label], {label: [label]}) for label in labels])
    raise DataError(
        f"the samples have no column for the disturbance '{name}'; they have {list(samples)}. "
        "Rename a column, or pass an array."
    )


def _numbers(values: Any, what: str) -> Floats:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "mM":
            raise TypeError
        array = frozen(values)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be real numbers{_first_bad_row(values)}.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{what} have shape {array.shape}. Give a list, or one row a sample.")
    if array.size == 0:
        raise DataError(f"{what} are empty. Give at least one row.")
    bad = ~np.isfinite(array.reshape(len(array), -1)).all(axis=1)
    if bad.any():
        row = int(np.argmax(bad))
        raise DataError(
            f"row {row} of {what} is {array[row]}. Remove or fill NaN and infinite values "
            "(rows count from 0)."
        )
    return array


def _first_bad_row(values: Any) -> str:
    if isinstance(values, str) or not np.iterable(values):
        return f", not {values!r}"
    shapes = set()
    for index, row in enumerate(values):
        try:
            shapes.add(np.shape(np.asarray(row).astype(float, casting="same_kind")))
        except (TypeError, ValueError):
            return f", but row {index} is {row!r}"
        if len(shapes) > 1:
            return f" in rows of one length, but row {index} is {row!r}"
    return ""
