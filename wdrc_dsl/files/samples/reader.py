"""The two ways to read a sample file: by column, and for a model."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from wdrc_dsl.arrays import Floats
from wdrc_dsl.errors import DataError, warn
from wdrc_dsl.files.samples import formats, names
from wdrc_dsl.files.samples.columns import data_columns, for_layout, requested
from wdrc_dsl.files.samples.grid import show
from wdrc_dsl.files.samples.numbers import to_floats
from wdrc_dsl.files.samples.table import Table, from_array, from_grid
from wdrc_dsl.files.samples.text import split_text


def read_samples(
    path: str | os.PathLike[str], columns: str | int | Sequence[str | int] | None = None
) -> Floats:
    """Read samples from a CSV, TSV, text, .xlsx or .npy file.

    Parameters
    ----------
    path : str or path-like
        A file of up to 20 MB and 1,000,000 cells, with one sample per row.
    columns : str, int or sequence of them, optional
        Names, or positions from 0 among all the file's columns, in the wanted order. By
        default, the numeric columns other than dates, times and indices.

    Returns
    -------
    numpy.ndarray
        Floats of shape (N, d), or (N,) for one column.

    Raises
    ------
    DataError
        If a value is missing or the file is unreadable or ambiguous.
    """
    wanted = _as_list(columns)
    table = _open(path, expects_pairs=len(set(wanted)) > 1 or 1 in wanted)
    positions = requested(table, wanted) if wanted else data_columns(table)
    samples = _values(table, positions, [name for name in wanted if isinstance(name, str)])
    return samples[:, 0] if len(positions) == 1 else samples


def read_for(path: str | os.PathLike[str], layout: Mapping[str, Sequence[str]]) -> Floats:
    """Read an (N, d) array for the disturbances in `layout`, which maps names to entry labels."""
    labels = [label for entries in layout.values() for label in entries]
    table = _open(path, expects_pairs=len(labels) > 1)
    return _values(table, for_layout(table, layout), labels)


def _as_list(columns: object) -> list[str | int]:
    if columns is None:
        return []
    if isinstance(columns, Iterable) and not isinstance(columns, str | bytes | set):
        items = list(columns)
    else:
        items = [columns]
    valid = [x for x in items if isinstance(x, str | int | np.integer) and not isinstance(x, bool)]
    if not items or len(valid) < len(items):
        raise DataError(f"`columns` must be a name, a position or a list of them, not {columns!r}.")
    return [item if isinstance(item, str) else int(item) for item in valid]


def _open(path: str | os.PathLike[str], expects_pairs: bool) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Samples are read from a file's path, not from a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    source, content = str(file), formats.read_bytes(file)
    if content.startswith(formats.NPY_SIGNATURE):
        return from_array(source, formats.load_array(source, content))
    if content.startswith(formats.ZIP_SIGNATURE):
        return from_grid(formats.load_workbook(source, content))
    return from_grid(split_text(source, formats.decode(source, content), expects_pairs))


def _values(table: Table, positions: list[int], asked: list[str]) -> Floats:
    """Convert the chosen columns, and warn of lines that may have been taken wrongly."""
    samples = np.column_stack([to_floats(table, position) for position in positions])
    header, source = table.header, table.source
    if table.gaps:
        more = f" and {len(table.gaps) - 1} more" if len(table.gaps) > 1 else ""
        warn(
            f"{source}: skipped blank line {table.gaps[0]}{more} among the samples. "
            "Fill it in if a value is missing there, or else delete it."
        )
    confirmed = any(names.find(name, header.names) for name in asked)
    under_title = len(header.upper) == 1 and " " in header.upper[0]
    if header.upper and not under_title and not confirmed:
        warn(
            f"{source}, line {header.line}: took {show(','.join(header.names))} for the header. "
            "If it stands for a sample, fill in its numbers."
        )
    if len(samples) > 5 and table.row_word == "line" and _ends_in_sum(samples):
        warn(
            f"{source}, line {table.lines[-1]}: the last row is the sum of the others, and was "
            "read as a sample. Delete it if it is a total."
        )
    return samples


def _ends_in_sum(samples: np.ndarray) -> bool:
    # Only a sum of several terms of one sign stands out: centred data match by chance.
    return all(
        column.min() >= 0
        and np.count_nonzero(column) > 4
        and math.isclose(sum(column[:-1].tolist()), column[-1])
        for column in samples.T
    )
