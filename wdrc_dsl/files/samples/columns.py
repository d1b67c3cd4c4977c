"""Choose the columns of a table: those asked for, or those that hold data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum

import numpy as np

from wdrc_dsl.errors import DataError
from wdrc_dsl.files.samples import names
from wdrc_dsl.files.samples.cells import Kind, is_damaged_number, is_number, kind_of, to_number
from wdrc_dsl.files.samples.grid import counted, error_at, show
from wdrc_dsl.files.samples.table import Table

#: A message lists at most this many columns.
_MOST_COLUMNS_LISTED = 20


class Role(Enum):
    """What a column is for. An unclear one may be an index or data."""

    DATA = "data"
    LABEL = "label"
    UNCLEAR = "unclear"


def requested(table: Table, columns: Sequence[str | int]) -> list[int]:
    """Return the positions of columns given by name or position."""
    positions, width = [], len(table.columns)
    for column in columns:
        if isinstance(column, str):
            position = _find(table, column)
        else:
            position = column % width if -width <= column < width else None
        if position is None:
            fix = "Choose among these, or give a position from 0."
            if not table.header.names:
                fix = "It has no header, so add one or give a position from 0."
            raise DataError(f"{_where(table)}: no column {column!r}; {_contents(table)}. {fix}")
        positions.append(position)
    return positions


def data_columns(table: Table) -> list[int]:
    """Return the positions of the columns that hold neither labels nor an index."""
    data, unclear = _sort_out(table)
    if unclear:
        raise _unclear(table, unclear[0], "Say which columns to read, with `columns`.")
    if not data:
        raise DataError(
            f"{_where(table)}: no column of samples; {_contents(table)}, which look like dates, "
            "labels or an index. Add the samples, or say which columns to read, with `columns`."
        )
    return data


def for_layout(table: Table, layout: Mapping[str, Sequence[str]]) -> list[int]:
    """Return the positions of the entries of a model's disturbances."""
    labels = [label for entries in layout.values() for label in entries]
    found = [_find(table, label) for label in labels]
    matched = [position for position in found if position is not None]
    if len(set(matched)) == len(labels):
        return matched
    data, unclear = _sort_out(table)
    needs = f"the model needs {len(labels)}: {', '.join(labels)}"
    if len(data) == len(labels):
        if all(at in (None, position) for at, position in zip(found, data, strict=True)):
            return data
        # A header that counts z1, z2 from 1 names the entries z[0], z[1] in the same order.
        if any(
            [names.key(table.name(j)) for j in data]
            == [names.key(f"{name}{k}") for k in range(1, len(labels) + 1)]
            for name in layout
        ):
            return data
        needs += ", and the names that match are at other positions"
    elif unclear:
        fix = f"Name the columns in a header; {needs}."
        raise _unclear(table, unclear[0], fix)
    raise DataError(
        f"{_where(table)}: {_contents(table)}, with data in {len(data)}, but {needs}. "
        "Give the columns these names, or keep only these columns in this order."
    )


def _where(table: Table) -> str:
    return f"{table.source}, line {table.header.line}" if table.header.line else table.source


def _contents(table: Table) -> str:
    width = len(table.columns)
    labels = [table.label(j) for j in range(min(width, _MOST_COLUMNS_LISTED))]
    if width > _MOST_COLUMNS_LISTED:
        labels.append("...")
    return f"the file has {counted(width, 'column')} ({', '.join(labels)})"


def _unclear(table: Table, position: int, fix: str) -> DataError:
    first = show(", ".join(table.columns[position][:3]))
    label = table.label(position)
    return table.error(0, f"column {label}, which starts {first}, may be an index or data. {fix}")


def _find(table: Table, name: str) -> int | None:
    header = table.header
    found = names.find(name, header.names)
    if not found:
        found = names.find(name, header.upper)
    if len(found) > 1:
        listed = " and ".join(f"{table.label(j)} at position {j}" for j in found)
        message = f"{name!r} matches {listed}. Rename one, or give its position."
        raise error_at(table.source, header.line or 1, message)
    return found[0] if found else None


def _sort_out(table: Table) -> tuple[list[int], list[int]]:
    """Return the positions of the data columns and of the unclear ones."""
    numeric = [j for j in range(len(table.columns)) if _is_numeric(table, j)]
    if table.row_word == "row" and not table.header.names:
        return numeric, []  # A plain array is data throughout.
    roles = {j: _role(table, j, j == numeric[0], len(numeric) == 1) for j in numeric}
    return (
        [j for j in numeric if roles[j] is Role.DATA],
        [j for j in numeric if roles[j] is Role.UNCLEAR],
    )


def _is_numeric(table: Table, position: int) -> bool:
    """Tell whether a column is meant to hold numbers, even if they are damaged or missing."""
    name = table.name(position)
    filled = [cell for cell in table.columns[position] if cell]
    if names.is_notes_name(name):
        return False
    if not filled:
        return bool(name) and not names.is_index_name(name)
    words = [cell for cell in filled[:200] if kind_of(cell) is not Kind.MISSING]
    if words and all(kind_of(cell) is Kind.DATE for cell in words):
        return False
    if any(map(is_number, filled)):
        return True
    damaged = 2 * sum(map(is_damaged_number, words)) >= len(words)
    return damaged and not (name and names.is_index_name(name))


def _role(table: Table, position: int, leading: bool, alone: bool) -> Role:
    name, header = table.name(position), table.header
    if position < len(header.upper) and names.is_calendar_name(header.upper[position]):
        name = header.upper[position]
    numbers = [_either(cell) for cell in table.columns[position][:10_000]]
    values = np.array([number for number in numbers if number is not None and abs(number) < 1e300])
    steps = np.diff(values)
    whole = bool(np.all(values == np.round(values)))
    ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    counting = whole and ordered and bool(np.all(np.abs(steps) == 1))
    if names.is_calendar_name(name):
        return Role.LABEL if whole or ordered else Role.UNCLEAR
    if len(table.columns) == 1:
        return Role.DATA
    if header.names and names.is_counter_name(name) and (name or position == 0):
        if (ordered and (whole or not alone)) or (whole and not name.lower().startswith("time")):
            return Role.LABEL
        return Role.DATA if alone else Role.UNCLEAR
    if alone:
        return Role.DATA
    if name and names.is_index_name(name) and ordered:
        even = len(steps) > 1 and bool(np.allclose(steps, steps[0]))
        if even or (counting and values[0] in (0, 1)):
            return Role.LABEL
        return Role.UNCLEAR if len(values) >= 5 else Role.DATA
    if counting and len(values) >= (3 if leading and not name else 5):
        return Role.UNCLEAR
    dated = whole and len(values) >= 3 and bool(np.all((values > 19e6) & (values < 21e6)))
    regular = len(values) >= 10 and (whole or bool(np.allclose(steps, steps[0])))
    return Role.UNCLEAR if leading and not name and ordered and (dated or regular) else Role.DATA


def _either(cell: str) -> float | None:
    value = to_number(cell, ".")
    return to_number(cell, ",") if value is None else value
