"""The two ways to read a sample file: by column, and for a model.

Both open the file as rows of cells (`formats`, `text`), find the samples among the rows (`layout`),
choose the columns (`columns`) and convert them (`values`).
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from math import isclose
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError, warn
from wdrc_dsl.files.samples import names
from wdrc_dsl.files.samples.columns import Layout, data_columns, for_layout, requested
from wdrc_dsl.files.samples.formats import open_table
from wdrc_dsl.files.samples.layout import find_samples
from wdrc_dsl.files.samples.table import Table, show
from wdrc_dsl.files.samples.values import mark_codes, to_samples


def read_samples(
    path: str | os.PathLike[str],
    columns: str | int | Sequence[str | int] | None = None,
    *,
    missing: Literal["error", "drop"] = "error",
    na_values: str | float | Iterable[str | float] = (),
) -> Floats:
    """Read samples from a CSV, TSV, text, .xlsx or .npy file.

    Parameters
    ----------
    path : str or path-like
        A file of up to 20 MB and 1,000,000 cells, with one sample per row.
    columns : str, int or sequence of them, optional
        Names, or positions from 0 among all the file's columns, in the wanted order. By
        default, the numeric columns other than dates, times and indices.
    missing : {"error", "drop"}
        Whether a row that lacks a value in these columns is an error, or is left out with a
        warning that says how many were.
    na_values : str, float or iterable of them
        Codes for a missing value, besides an empty cell and the usual marks such as ``NA``.
        A number matches however it is written, and text matches exactly.

    Returns
    -------
    numpy.ndarray
        Floats of shape (N, d), or (N,) for one column.

    Raises
    ------
    DataError
        If the file is unreadable or ambiguous, or a value is missing and not to be dropped.

    Examples
    --------
    >>> import pathlib, tempfile, warnings
    >>> import wdrc_dsl as wd
    >>> with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
    ...     path = pathlib.Path(folder, "flows.csv")
    ...     _ = path.write_text("year,flow\\n1871,1120\\n1872,-999\\n1873,963\\n")
    ...     wd.read_samples(path, "flow", missing="drop", na_values=[-999]).tolist()
    [1120.0, 963.0]
    """
    wanted = [] if columns is None else _as_list(columns, Integral)
    if wanted is None or (columns is not None and not wanted) or isinstance(columns, set):
        raise DataError(f"`columns` must be a name, a position or a list of them, not {columns!r}.")
    samples = _read(path, wanted, None, missing, na_values)
    return samples[:, 0] if samples.shape[1] == 1 else samples


def read_for(
    path: str | os.PathLike[str], layout: Layout, missing: str = "error", na_values: object = ()
) -> Floats:
    """Read an (N, d) array for the disturbances in `layout`, which maps names to entry labels."""
    labels = [label for entries in layout.values() for label in entries]
    return _read(path, labels, layout, missing, na_values)


def _as_list(given: Any, number_type: type) -> list[Any] | None:
    """Return one or several strings and numbers as a list, or None if there is anything else."""
    is_single = isinstance(given, str | bytes | Mapping) or not np.iterable(given)
    items = [given] if is_single else list(given)
    valid = all(isinstance(x, (str, number_type)) and not isinstance(x, bool) for x in items)
    return items if valid else None


def _read(
    path: object, wanted: Sequence[Any], layout: Layout | None, missing: str, na_values: object
) -> Floats:
    """Return the wanted columns, or else those with data, as an (N, d) array."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Samples are read from a file's path, not from a {type(path).__name__}.")
    if missing not in ("error", "drop"):
        raise DataError(f'`missing` must be "error" or "drop", not {missing!r}.')
    codes = _as_list(na_values, Real)
    if codes is None:
        raise DataError(f"`na_values` must be a list of numbers and text, not {na_values!r}.")
    expects_pairs = len(set(wanted)) > 1 or 1 in wanted
    table = open_table(Path(os.path.expanduser(path)), expects_pairs)
    numeric_codes = mark_codes(table, codes)
    if not table.is_array:
        find_samples(table, drop=missing == "drop")
    if layout is None:
        positions = [requested(table, column) for column in wanted] or data_columns(table)
    else:
        positions = for_layout(table, layout)
    samples = to_samples(table, positions, numeric_codes, drop=missing == "drop")
    _warn_of_doubts(table, samples, [name for name in wanted if isinstance(name, str)])
    return samples


def _warn_of_doubts(table: Table, samples: Floats, asked: list[str]) -> None:
    """Warn of everything that may have been taken wrongly."""
    header, upper = table.header, table.upper_names
    is_under_title = len(upper) == 1 and " " in upper[0]
    if upper and not is_under_title and not any(names.find(name, header.cells) for name in asked):
        fix = "If it stands for a sample, fill in its numbers."
        table.doubt(header, f"took {show(*header.cells)} for the header. {fix}")
    # Only a sum of several terms of one sign stands out: centred data match by chance.
    has_terms = len(samples) > 5 and samples.min() >= 0 and np.count_nonzero(samples, 0).min() > 4
    ends_in_sum = has_terms and all(isclose(sum(x[:-1]), x[-1]) for x in samples.T.tolist())
    if ends_in_sum and not table.is_array:
        message = "the last row is the sum of the others, and was read as a sample."
        table.doubt(table.rows[-1], f"{message} Delete it if it is a total.")
    for doubt in table.doubts:
        warn(doubt)
